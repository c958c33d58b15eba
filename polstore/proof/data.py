"""Datasets and batches as bytes: their digests, and finding a logged batch's rows again."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice, permutations, product

from blake3 import blake3

from polstore import _native
from polstore.errors import Damaged
from polstore.proof import seeds
from polstore.proof.documents import Batch, Chosen, Dataset, Fed, Header, Layout
from polstore.store import canonical
from polstore.store.arrays import Array, Raw, Reader, make_arrays
from polstore.store.dtypes import DTYPES
from polstore.store.objects import ChunkSink, Piece, Ref, Store, digest_pieces

# Small, so that fetching a few batches does not fetch the dataset.
CHUNK_BYTES = 1 << 16
# A reader keeps this much of each column decoded.
_DECODED_BYTES = 64 << 20
# At most this many orders of a batch's columns are tried: all those of six columns.
_MOST_ORDERS = 720


def _row_type(tensor: Raw | Layout | Array) -> str:
    """Return the element type and the shape of one row, as the text that a cell's digest covers."""
    return f"{tensor.dtype} {' '.join(map(str, tensor.shape[1:]))}\n"


def row_digests(columns: Sequence[Raw]) -> bytes:
    """Return the 32-byte digest of each row, joined.

    The columns' names and order do not count, so a file and a loader can agree.
    """
    rows = columns[0].shape[0]
    sizes = [column.nbytes // rows for column in columns]
    stride = max(1, min(1 << 16, (32 << 20) // max(sum(sizes), 1)))
    parts = []
    for start in range(0, rows, stride):
        end = min(start + stride, rows)
        tagged = [
            (_row_type(column).encode(), column.read(start * size, end * size))
            for column, size in zip(columns, sizes, strict=True)
        ]
        parts.append(_native.digest_rows(tagged, end - start))
    return b"".join(parts)


def table_array(table: bytes, sink: ChunkSink = digest_pieces) -> Array:
    """Return joined row digests as an array, and send its chunks to `sink`."""
    return make_arrays({"": Raw.of("uint8", (len(table) // 32, 32), table)}, CHUNK_BYTES, sink)[""]


def make_dataset(columns: Sequence[Raw], table: bytes, public: Store, data: Store) -> Dataset:
    """Store a dataset: its table in `public`, and its rows in `data`."""
    arrays = make_arrays({str(i): c for i, c in enumerate(columns)}, CHUNK_BYTES, data.put_chunks)
    if data is not public:
        # A small column would otherwise sit in the document for all to read.
        arrays = {name: _withhold(array, data) for name, array in arrays.items()}
    return Dataset(table_array(table, public.put_chunks), tuple(arrays.values()))


def _withhold(array: Array, data: Store) -> Array:
    """Return `array` with any inline bytes moved out of it, into a chunk in `data`."""
    if not array.inline:
        return array
    digests = data.put_chunks([Piece(array.inline, array.nbytes, DTYPES[array.dtype].width)])
    return Array(array.dtype, array.shape, None, CHUNK_BYTES, tuple(digests))


def joined(tensors: Sequence[Raw]) -> Piece:
    """Return a batch's tensors as one chunk, to be shuffled for the type of its largest tensor."""
    data = b"".join(tensor.whole() for tensor in tensors)
    widths = [DTYPES[tensor.dtype].width for tensor in sorted(tensors, key=lambda t: t.nbytes)]
    return Piece(data, len(data), widths[-1] if widths else 1)


def tensor_digest(tensor: Raw) -> str:
    """Return the digest of a tensor's type, shape and bytes."""
    about = f"{tensor.dtype} {' '.join(map(str, tensor.shape))}\n".encode()
    return blake3(about).update(tensor.whole()).hexdigest()


def loaded_digest(tensors: Iterable[str]) -> str:
    """Return the digest of a batch that a script's loader made, from those of its tensors."""
    return blake3(" ".join(tensors).encode()).hexdigest()


def split(batch: Batch, data: memoryview) -> list[Raw]:
    """Return a batch's tensors, cut from their joined bytes."""
    tensors = []
    at = 0
    for layout in batch.tensors:
        tensors.append(Raw.of(layout.dtype, layout.shape, data[at : at + layout.nbytes]))
        at += layout.nbytes
    return tensors


def _arrangements(batch: Batch, columns: Sequence[Raw]) -> Iterator[list[Raw]]:
    """Yield the orders of `columns` in which their types and row shapes match the batch's."""
    kinds = [_row_type(layout) for layout in batch.tensors]
    if sorted(kinds) == sorted(map(_row_type, columns)):
        alike = {kind: [c for c in columns if _row_type(c) == kind] for kind in kinds}
        # `product` exhausts its inputs first, so each is cut short beforehand.
        orders = [islice(permutations(group), _MOST_ORDERS) for group in alike.values()]
        for choice in product(*orders):
            queues = dict(zip(alike, map(iter, choice), strict=True))
            yield [next(queues[kind]) for kind in kinds]


def fitting(batch: Batch, columns: Sequence[Raw]) -> Iterator[tuple[int, list[Raw]]]:
    """Yield the number and the tensors of each order of columns that gives the batch's digest."""
    for number, tensors in enumerate(islice(_arrangements(batch, columns), _MOST_ORDERS)):
        if digest_pieces([joined(tensors)]) == [batch.digest]:
            yield number, tensors


def arrange(batch: Batch, columns: Sequence[Raw]) -> list[Raw] | None:
    """Return the columns in the order that gives the batch's digest, or None if none does."""
    return next((tensors for _, tensors in fitting(batch, columns)), None)


def indices(header: Header, datasets: Sequence[Dataset], each: Fed) -> list[int]:
    """Return the dataset's rows that a batch claims to be. Raise Damaged if they do not exist."""
    source = each.batch.source
    rows = []
    if source is not None and source.dataset < len(datasets):
        dataset = datasets[source.dataset]
        if isinstance(source, Chosen):
            rows = [index for index in source.indices if index < dataset.rows]
        elif header.nonce is not None:
            named = (header.signer, header.nonce, dataset.digest, dataset.rows)
            order = seeds.order(*named, source.epoch, each.rank, header.ranks)
            rows = order[source.offset : source.offset + each.batch.rows].tolist()
    if len(rows) != each.batch.rows:
        raise Damaged("a batch names rows that its dataset does not have.")
    return rows


class StoredRows:
    """A dataset in a store, read as needed."""

    def __init__(self, store: Store, dataset: Dataset) -> None:
        self.table = Reader(store, dataset.table, _DECODED_BYTES)
        self._columns = [Reader(store, array, _DECODED_BYTES) for array in dataset.columns]

    def take(self, rows: Sequence[int]) -> list[Raw]:
        """Return those rows of each column."""
        return [
            Raw.of(column.array.dtype, (len(rows), *column.array.shape[1:]), column.rows(rows))
            for column in self._columns
        ]

    def refs_for(self, rows: Sequence[int]) -> list[Ref]:
        """Return the chunks that `take` would have to fetch for those rows."""
        return [ref for column in self._columns for ref in column.refs_for(rows)]


class LocalRows:
    """A dataset that its holder has in memory or in a file."""

    def __init__(self, columns: Sequence[Raw]) -> None:
        self.columns = columns
        self.table = row_digests(columns)
        self.digest = canonical.digest_of(table_array(self.table))

    @cached_property
    def _positions(self) -> dict[bytes, int]:
        return {digest: row for row, digest in enumerate(each_row(self.table))}

    def find(self, table: bytes) -> list[int] | None:
        """Return the index of the row for each digest in `table`, or None if any is not here."""
        try:
            return [self._positions[digest] for digest in each_row(table)]
        except KeyError:
            return None

    def take(self, rows: Sequence[int]) -> list[Raw]:
        """Return those rows of each column."""
        taken = []
        for column in self.columns:
            size = column.nbytes // column.shape[0]
            data = b"".join(column.read(row * size, (row + 1) * size) for row in rows)
            taken.append(Raw.of(column.dtype, (len(rows), *column.shape[1:]), data))
        return taken


def each_row(table: bytes) -> list[bytes]:
    """Return the 32-byte digests that are joined in `table`."""
    return [table[at : at + 32] for at in range(0, len(table), 32)]
