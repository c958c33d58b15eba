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

# An array of up to this size is held in its document, and has no chunks.
INLINE_BYTES = 512
Shape = tuple[Count, ...]


class Raw(NamedTuple):
    """A tensor without torch: `read(start, end)` gives its little-endian bytes in C order."""

    dtype: str
    shape: tuple[int, ...]
    read: Callable[[int, int], Bytes]

    @classmethod
    def of(cls, dtype: str, shape: tuple[int, ...], data: Bytes) -> "Raw":
        """Return a tensor over bytes that are in memory, without copying them."""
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
    """Return a tensor's size in bytes.

    An unknown type or a tensor over the limits raises ValueError, which makes the document that
    holds it malformed.
    """
    if dtype not in DTYPES:
        raise ValueError(f"{dtype[:40]!r} is not an element type")
    if len(shape) > limits.TENSOR_RANK:
        raise ValueError(f"a tensor has more than the limit of {limits.TENSOR_RANK} axes")
    if prod(n or 1 for n in shape) * DTYPES[dtype].width > limits.TENSOR_BYTES:
        raise ValueError(f"a tensor is over the limit of {limits.TENSOR_BYTES} bytes")
    return prod(shape) * DTYPES[dtype].width


class Grid(NamedTuple):
    """How an array is cut into chunks.

    Its bytes are `lines` runs of `line` bytes each, and each run is cut into chunks of `size`
    bytes, of which the last is padded.
    """

    chunk_shape: tuple[int, ...]
    lines: int
    line: int
    size: int

    @classmethod
    @lru_cache(maxsize=4096)
    def even(cls, dtype: str, shape: tuple[int, ...], chunk_bytes: int) -> "Grid":
        """Return the grid for a tensor whose chunks may have up to `chunk_bytes`.

        It cuts the first axis whose slices fit, into equal parts so that little is padding.
        """
        width = DTYPES[dtype].width
        axis = next(a for a in range(len(shape)) if prod(shape[a + 1 :]) * width <= chunk_bytes)
        row = prod(shape[axis + 1 :]) * width
        parts = -(-shape[axis] // (chunk_bytes // row))
        rows = -(-shape[axis] // parts)
        chunk_shape = (*[1] * axis, rows, *shape[axis + 1 :])
        return cls(chunk_shape, prod(shape[:axis]), shape[axis] * row, rows * row)

    @property
    def per_line(self) -> int:
        """The number of chunks in each run of bytes."""
        return -(-self.line // self.size)

    @property
    def chunks(self) -> int:
        return self.lines * self.per_line

    def span(self, index: int) -> tuple[int, int]:
        """Return the start and end of the array's bytes that a chunk holds."""
        line, part = divmod(index, self.per_line)
        start = line * self.line + part * self.size
        return start, min(start + self.size, (line + 1) * self.line)

    def covering(self, start: int, end: int) -> range:
        """Return the indices of the chunks that hold the array's bytes from `start` up to `end`."""
        first, last = (
            at // self.line * self.per_line + at % self.line // self.size for at in (start, end - 1)
        )
        return range(first, last + 1 if end > start else first)


class Array(Document, frozen=True):
    """A tensor as a document names it: its type, its shape, and its bytes or their digests.

    A small array is `inline`. Any other has `chunks`, on the even grid for `chunk_bytes`.
    """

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
    """Return the size of chunk for a model of that many bytes, from 4 KiB to 1 MiB.

    Smaller models get smaller chunks, so that the chunks which an audit samples stay a small share,
    but not so small that there are thousands of files in a checkpoint.
    """
    return min(max(1 << (isqrt(model_bytes) * 48).bit_length() >> 1, 4096), 1 << 20)


def pieces(raw: Raw, grid: Grid, indices: Iterable[int]) -> Iterator[Piece]:
    """Yield the bytes of those chunks of a tensor, ready to be hashed or stored."""
    width = DTYPES[raw.dtype].width
    return (Piece(raw.read(*grid.span(index)), grid.size, width) for index in indices)


def make_arrays(
    raws: Mapping[str, Raw], chunk_bytes: int, sink: ChunkSink = digest_pieces
) -> dict[str, Array]:
    """Return an array for each tensor, and send all their chunks to `sink` in one call.

    By default the chunks are only hashed.
    """
    grids = {
        name: Grid.even(raw.dtype, raw.shape, chunk_bytes)
        for name, raw in raws.items()
        if raw.nbytes > INLINE_BYTES
    }
    all_pieces = (
        piece
        for name, grid in grids.items()
        for piece in pieces(raws[name], grid, range(grid.chunks))
    )
    digests = iter(sink(all_pieces))
    arrays = {}
    for name, raw in raws.items():
        if name in grids:
            chunks = tuple(islice(digests, grids[name].chunks))
            arrays[name] = Array(raw.dtype, raw.shape, None, chunk_bytes, chunks)
        else:
            arrays[name] = Array(raw.dtype, raw.shape, bytes(raw.whole()))
    return arrays


def holds(array: Array, raw: Raw) -> bool:
    """Return whether `raw` is, bit for bit, the tensor that `array` names. No chunk is fetched."""
    alike = (array.dtype, array.shape) == (raw.dtype, raw.shape)
    return alike and make_arrays({"": raw}, array.chunk_bytes)[""] == array


def read_into(store: Store, targets: Iterable[tuple[Array, memoryview]]) -> None:
    """Read each array's bytes into the buffer beside it, fetching all chunks together."""
    requests = []
    for array, out in targets:
        if array.inline is not None:
            out[:] = array.inline
        else:
            grid = array.grid
            requests += [(ref, out[slice(*grid.span(i))]) for i, ref in enumerate(array.refs())]
    store.read_chunks(requests)


class Reader:
    """A reader of parts of an array, which fetches only the chunks that it needs.

    It keeps the latest chunks decoded, up to `keep_bytes` of them.
    """

    def __init__(self, store: Store, array: Array, keep_bytes: int = 0) -> None:
        self._store = store
        self.array = array
        self._keep_bytes = keep_bytes
        self._grid = array.grid if array.chunks else None
        # By a chunk's index: the byte of the array at which it begins, and its content.
        self._decoded: dict[int, tuple[int, memoryview]] = {}

    def read(self, ranges: Iterable[tuple[int, int]]) -> bytes:
        """Return those ranges of the array's bytes, joined."""
        if (grid := self._grid) is None:
            return b"".join((self.array.inline or b"")[start:end] for start, end in ranges)
        parts = [(index, *span) for span in ranges for index in grid.covering(*span)]
        spans = {index: grid.span(index) for index, _, _ in parts if index not in self._decoded}
        fresh = {index: (start, allocate(end - start)) for index, (start, end) in spans.items()}
        self._store.read_chunks(
            [(Ref(self.array.chunks[index], grid.size), out) for index, (_, out) in fresh.items()]
        )
        self._decoded |= fresh
        slices = []
        for index, start, end in parts:
            begins, chunk = self._decoded[index]
            slices.append(chunk[max(start - begins, 0) : end - begins])
        while len(self._decoded) * grid.size > self._keep_bytes:
            del self._decoded[next(iter(self._decoded))]
        return b"".join(slices)

    def _row_spans(self, rows: Iterable[int]) -> list[tuple[int, int]]:
        size = self.array.nbytes // self.array.shape[0]
        return [(row * size, (row + 1) * size) for row in rows]

    def rows(self, rows: Iterable[int]) -> bytes:
        """Return the bytes of those rows along the first axis, joined."""
        return self.read(self._row_spans(rows))

    def refs_for(self, rows: Iterable[int]) -> list[Ref]:
        """Return the chunks that hold those rows and are not decoded yet."""
        if (grid := self._grid) is None:
            return []
        needed = {index for span in self._row_spans(rows) for index in grid.covering(*span)}
        return [Ref(self.array.chunks[index], grid.size) for index in needed - self._decoded.keys()]


def lazy(store: Store, array: Array) -> Raw:
    """Return a stored array as a tensor whose bytes are fetched each time they are read."""
    return Raw(array.dtype, array.shape, lambda *span: Reader(store, array).read([span]))


def zarr_metadata(array: Array, *, compressed: bool = True) -> dict[str, Any]:
    """Return the content of the array's zarr.json. An inline array is one uncompressed chunk."""
    data_type = zarr_type(array.dtype)
    chunk_shape = array.grid.chunk_shape if array.chunks else [max(n, 1) for n in array.shape]
    blosc = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
    codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if compressed and array.chunks:
        width = DTYPES[array.dtype].width
        codecs.append({"name": "blosc", "configuration": blosc | {"typesize": width}})
    fill_value: object = 0
    if data_type == "bool":
        fill_value = False
    elif "complex" in data_type:
        fill_value = [0, 0]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill_value,
        "codecs": codecs,
        "attributes": {} if data_type == array.dtype else {"torch_dtype": array.dtype},
    }
