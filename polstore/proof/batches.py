"""Fetching the batches that a log names, and checking them against what it says of them."""

from collections.abc import Callable, Iterable, Sequence

from polstore.errors import Inconclusive, Missing, Rejected
from polstore.proof import data
from polstore.proof.documents import Batch, Dataset, Fed, Header
from polstore.proof.reader import WithheldBatches
from polstore.store.arrays import Raw
from polstore.store.objects import Ref, Store, allocate


class NotOwn(Inconclusive):
    """A batch is not made of rows of the auditor's data."""


def _not_stored(each: Fed) -> list[Raw]:
    """Stand in for a script's loaders where there are none, by raising Inconclusive."""
    raise Inconclusive("its batches are not stored, and only the run's script can make them again.")


class Batches:
    """The source of a proof's batches for a replay.

    `own` is the auditor's copy of the data, and `private` is the prover's store of withheld data.
    `load` gives the batches that a script's loaders made.
    """

    def __init__(
        self,
        store: Store,
        header: Header,
        datasets: Sequence[Dataset],
        own: data.LocalRows | None = None,
        private: Store | None = None,
        load: Callable[[Fed], list[Raw]] = _not_stored,
    ) -> None:
        self._public = store
        self._header = header
        self._datasets = datasets
        self._own = own
        self._store = private or store
        self._load = load
        self._kept = header.keep_data or private is not None
        self._tables = [data.StoredRows(store, dataset).table for dataset in datasets]
        self._rows = [data.StoredRows(self._store, dataset) for dataset in datasets]

    def _indices(self, each: Fed) -> list[int]:
        return data.indices(self._header, self._datasets, each)

    def refs(self, passes: Iterable[Fed]) -> list[Ref]:
        """Return the objects that `fetch` will read for these passes, so they can be prefetched."""
        refs: list[Ref] = []
        wanted: dict[int, list[int]] = {}
        for each in passes:
            if each.batch.source:
                wanted.setdefault(each.batch.source.dataset, []).extend(self._indices(each))
            elif self._kept and not each.batch.loaded:
                refs.append(Ref(each.batch.digest, each.batch.nbytes))
        for dataset, rows in wanted.items():
            refs += self._tables[dataset].refs_for(rows)
            if self._kept and not self._own:
                refs += self._rows[dataset].refs_for(rows)
        return refs

    def row_table(self, each: Fed) -> bytes | None:
        """Return the digests that the proof gives for the batch's rows, joined, or None."""
        batch = each.batch
        if batch.source:
            rows = self._indices(each)
            return self._tables[batch.source.dataset].rows(rows)
        if batch.row_table:
            table = allocate(32 * batch.rows)
            self._public.read(Ref(batch.row_table, len(table)), table)
            return bytes(table)
        return None

    def _as_stored(self, each: Fed) -> list[Raw]:
        """Return the tensors of a batch that is stored as one chunk under its digest."""
        batch = each.batch
        out = allocate(each.batch.nbytes)
        try:
            self._store.read(Ref(batch.digest, batch.nbytes), out, optional=not self._kept)
        except Missing:
            if self._kept:
                raise
            raise WithheldBatches("the prover withheld the batches") from None
        return data.split(batch, out)

    def _columns(self, each: Fed, table: bytes | None) -> list[Raw]:
        """Return a batch's tensors, perhaps in another order than they were fed in.

        They come from the auditor's data if `table` names the rows, or else from the store.
        """
        if table is not None and self._own is not None:
            return self._own.take(self._require_own(each.batch, table))
        if each.batch.source and self._kept:
            return self._rows[each.batch.source.dataset].take(self._indices(each))
        return self._as_stored(each)

    def arrangement(self, each: Fed, expected: int) -> int:
        """Return the number of an order of the dataset's columns that gives the batch.

        That is `expected` if it gives the batch, and also if no order does.
        """
        columns = self._columns(each, self.row_table(each))
        numbers = [number for number, _ in data.fitting(each.batch, columns)]
        return expected if expected in numbers or not numbers else numbers[0]

    def fetch(self, each: Fed) -> list[Raw]:
        """Return a batch's tensors, checked against its digest, its dataset and any `own` data."""
        if each.batch.loaded:
            return self._load(each)
        batch = each.batch
        table = self.row_table(each)
        columns = self._columns(each, table)
        tensors = data.arrange(batch, columns) if table is not None else columns
        if tensors is None or (table is not None and data.row_digests(tensors) != table):
            raise Rejected(
                "a batch is not the rows of the dataset that the proof says it is, so the data, "
                "its order or the signer was changed after training."
            )
        if self._own is not None and table is None:
            self._require_own(batch, data.row_digests(tensors) if batch.rows else b"no rows")
        return tensors

    def _require_own(self, batch: Batch, table: bytes) -> list[int]:
        """Return where the rows with those digests are in the auditor's data, or raise NotOwn."""
        assert self._own is not None
        if (rows := self._own.find(table)) is not None:
            return rows
        ours, theirs = (
            [f"{column.dtype}{list(column.shape[1:])}" for column in columns]
            for columns in (self._own.columns, batch.tensors)
        )
        cause = (
            "The prover trained on other data, or changed it in the loader or before `run.loss`; "
            "augmentation can be checked only in a traced loop or inside `loss_fn`."
        )
        if sorted(ours) != sorted(theirs):
            cause = (
                f"Its rows hold {', '.join(theirs)}, and yours {', '.join(ours)}. Save yours with "
                "those types and shapes, in any order."
            )
        raise NotOwn(f"a batch is not made of rows of your --data. {cause}")
