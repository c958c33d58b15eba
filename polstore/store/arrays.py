"""Tensors as Zarr v3 arrays: metadata plus the digests of chunks on an even grid."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from math import isqrt, prod
from typing import Any, NamedTuple

from polstore import limits
from polstore.store.backends.interface import Bytes
from polstore.store.canonical import Count, Digest, Document
from polstore.store.dtypes import DTYPES, zarr_type
from polstore.store.objects import ChunkSink, Piece, Ref, Store, allocate, digest_pieces

INLINE_BYTES = 512
Shape = tuple[Count, ...]


class Raw(NamedTuple):
    """A tensor without torch: `read(start, end)` gives its little-endian bytes in C order."""

    dtype: str
    shape: tuple[int, ...]
    read: Callable[[int, int], Bytes]

    @classmethod
    def of(cls, dtype: str, shape: tuple[int, ...], data: Bytes) -> "Raw":
        view = memoryview(data)
        return cls(dtype, shape, lambda start, end: view[start:end])

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * DTYPES[self.dtype].width

    def whole(self) -> Bytes:
        return self.read(0, self.nbytes)


# Every checkpoint of a run has the same few shapes, and an audit reads them all.
@lru_cache(maxsize=4096)
def checked_nbytes(dtype: str, shape: tuple[int, ...]) -> int:
    """A tensor's size. Raises ValueError, which makes the document holding it malformed."""
    if dtype not in DTYPES:
        raise ValueError(f"{dtype[:40]!r} is not an element type")
    if len(shape) > limits.TENSOR_RANK:
        raise ValueError(f"a tensor has more than the limit of {limits.TENSOR_RANK} axes")
    if prod(n or 1 for n in shape) * DTYPES[dtype].width > limits.TENSOR_BYTES:
        raise ValueError(f"a tensor is over the limit of {limits.TENSOR_BYTES} bytes")
    return prod(shape) * DTYPES[dtype].width


class Grid(NamedTuple):
    """An array is `lines` runs of `line` bytes, and each run is cut into chunks of `size`."""

    chunk_shape: tuple[int, ...]
    lines: int
    line: int
    size: int

    @classmethod
    @lru_cache(maxsize=4096)
    def even(cls, dtype: str, shape: tuple[int, ...], chunk_bytes: int) -> "Grid":
        """Cut the first axis whose slices fit, into equal parts so that little is padding."""
        width = DTYPES[dtype].width
        axis = next(a for a in range(len(shape)) if prod(shape[a + 1 :]) * width <= chunk_bytes)
        row = prod(shape[axis + 1 :]) * width
        parts = -(-shape[axis] // (chunk_bytes // row))
        rows = -(-shape[axis] // parts)
        chunk_shape = (*[1] * axis, rows, *shape[axis + 1 :])
        return cls(chunk_shape, prod(shape[:axis]), shape[axis] * row, rows * row)

    @property
    def per_line(self) -> int:
        return -(-self.line // self.size)

    @property
    def chunks(self) -> int:
        return self.lines * self.per_line

    def span(self, index: int) -> tuple[int, int]:
        """Which of the array's bytes a chunk holds."""
        line, part = divmod(index, self.per_line)
        start = line * self.line + part * self.size
        return start, min(start + self.size, (line + 1) * self.line)

    def covering(self, start: int, end: int) -> range:
        first, last = (
            at // self.line * self.per_line + at % self.line // self.size for at in (start, end - 1)
        )
        return range(first, last + 1 if end > start else first)


class Array(Document, frozen=True):
    """A small array is `inline`. Any other has `chunks`, on the even grid for `chunk_bytes`."""

    dtype: str
    shape: Shape
    inline: bytes | None = None
    chunk_bytes: Count = 0
    chunks: tuple[Digest, ...] = ()

    def __post_init__(self) -> None:
        nbytes = checked_nbytes(self.dtype, self.shape)
        if self.inline is not None:
            chunked = self.chunks or self.chunk_bytes
            if len(self.inline) != nbytes or nbytes > INLINE_BYTES or chunked:
                raise ValueError("an inline array is too large or does not hold its bytes")
        elif not 1024 <= self.chunk_bytes <= limits.CHUNK_BYTES:
            raise ValueError(f"chunks must have 1024 to the limit of {limits.CHUNK_BYTES} bytes")
        elif not (nbytes and self.shape) or len(self.chunks) != self.grid.chunks:
            raise ValueError("an array's chunks do not fill its grid")

    @property
    def grid(self) -> Grid:
        return Grid.even(self.dtype, self.shape, self.chunk_bytes)

    @property
    def nbytes(self) -> int:
        return checked_nbytes(self.dtype, self.shape)

    def refs(self) -> list[Ref]:
        size = self.grid.size if self.chunks else 0
        return [Ref(digest, size) for digest in self.chunks]


def chunk_bytes_for(model_bytes: int) -> int:
    """1 MiB for large models. Smaller ones get smaller chunks, so that probes stay a small share,
    but not so small that there are thousands of files in a checkpoint."""
    return min(max(1 << (isqrt(model_bytes) * 48).bit_length() >> 1, 4096), 1 << 20)


def pieces(raw: Raw, grid: Grid, indices: Iterable[int]) -> Iterator[Piece]:
    width = DTYPES[raw.dtype].width
    return (Piece(raw.read(*grid.span(index)), grid.size, width) for index in indices)


def make_arrays(
    raws: Mapping[str, Raw], chunk_bytes: int, sink: ChunkSink = digest_pieces
) -> dict[str, Array]:
    """Describe tensors as arrays, sending their chunks to `sink`."""
    grids = {
        name: Grid.even(raw.dtype, raw.shape, chunk_bytes)
        for name, raw in raws.items()
        if raw.nbytes > INLINE_BYTES
    }
    digests = iter(sink(p for n, g in grids.items() for p in pieces(raws[n], g, range(g.chunks))))
    return {
        name: Array(
            raw.dtype, raw.shape, None, chunk_bytes, (*islice(digests, grids[name].chunks),)
        )
        if name in grids
        else Array(raw.dtype, raw.shape, bytes(raw.whole()))
        for name, raw in raws.items()
    }


def holds(array: Array, raw: Raw) -> bool:
    """Whether `raw` is, bit for bit, the tensor that `array` names. Reads no chunk."""
    alike = (array.dtype, array.shape) == (raw.dtype, raw.shape)
    return alike and make_arrays({"": raw}, array.chunk_bytes)[""] == array


def read_into(store: Store, targets: Iterable[tuple[Array, memoryview]]) -> None:
    requests = []
    for array, out in targets:
        if array.inline is not None:
            out[:] = array.inline
        else:
            grid = array.grid
            requests += [(ref, out[slice(*grid.span(i))]) for i, ref in enumerate(array.refs())]
    store.read_chunks(requests)


class Reader:
    """Reads parts of an array, fetching only their chunks and keeping the latest ones decoded."""

    def __init__(self, store: Store, array: Array, keep_bytes: int = 0) -> None:
        self._store = store
        self.array = array
        self._keep_bytes = keep_bytes
        self._grid = array.grid if array.chunks else None
        self._decoded: dict[int, tuple[int, memoryview]] = {}

    def read(self, ranges: Iterable[tuple[int, int]]) -> bytes:
        """Those ranges of the array's bytes, joined."""
        if (grid := self._grid) is None:
            return b"".join((self.array.inline or b"")[start:end] for start, end in ranges)
        parts = [(index, *span) for span in ranges for index in grid.covering(*span)]
        spans = {index: grid.span(index) for index, _, _ in parts if index not in self._decoded}
        fresh = {index: (start, allocate(end - start)) for index, (start, end) in spans.items()}
        self._store.read_chunks(
            [(Ref(self.array.chunks[index], grid.size), out) for index, (_, out) in fresh.items()]
        )
        self._decoded |= fresh
        joined = b"".join(
            chunk[max(start - begins, 0) : end - begins]
            for index, start, end in parts
            for begins, chunk in [self._decoded[index]]
        )
        while len(self._decoded) * grid.size > self._keep_bytes:
            del self._decoded[next(iter(self._decoded))]
        return joined

    def _row_spans(self, rows: Iterable[int]) -> list[tuple[int, int]]:
        size = self.array.nbytes // self.array.shape[0]
        return [(row * size, (row + 1) * size) for row in rows]

    def rows(self, rows: Iterable[int]) -> bytes:
        return self.read(self._row_spans(rows))

    def refs_for(self, rows: Iterable[int]) -> list[Ref]:
        if (grid := self._grid) is None:
            return []
        needed = {index for span in self._row_spans(rows) for index in grid.covering(*span)}
        return [Ref(self.array.chunks[index], grid.size) for index in needed - self._decoded.keys()]


def lazy(store: Store, array: Array) -> Raw:
    return Raw(array.dtype, array.shape, lambda *span: Reader(store, array).read([span]))


def zarr_metadata(array: Array, *, compressed: bool = True) -> dict[str, Any]:
    """The array's zarr.json. An inline array is one uncompressed chunk."""
    data_type = zarr_type(array.dtype)
    chunk_shape = array.grid.chunk_shape if array.chunks else [max(n, 1) for n in array.shape]
    blosc = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
    codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if compressed and array.chunks:
        width = DTYPES[array.dtype].width
        codecs.append({"name": "blosc", "configuration": blosc | {"typesize": width}})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": False if data_type == "bool" else [0, 0] if "complex" in data_type else 0,
        "codecs": codecs,
        "attributes": {} if data_type == array.dtype else {"torch_dtype": array.dtype},
    }
