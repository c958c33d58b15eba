"""Searches all that a run was fed, a block of rows at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from polstore.access.finding.matchers import Hit, Matcher
from polstore.errors import Inconclusive
from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.store.arrays import Raw, lazy
from polstore.store.backends.interface import Progress

_BLOCK_BYTES = 16 << 20


class Sighting(NamedTuple):
    """A hit in a batch that the run was fed.

    `step` counts from 1, and `hit.row` is the row in the batch.
    """

    hit: Hit
    step: int
    rank: int
    dataset_row: int | None = None


def blocks(column: Raw) -> Iterator[tuple[int, Raw]]:
    """Yield a column in blocks of whole rows, each with the number of its first row."""
    rows = column.shape[0]
    size = column.nbytes // max(rows, 1)
    stride = max(_BLOCK_BYTES // max(size, 1), 1)
    for first in range(0, rows, stride):
        end = min(first + stride, rows)
        content = column.read(first * size, end * size)
        yield first, Raw.of(column.dtype, (end - first, *column.shape[1:]), content)


class Scan:
    """A search of every batch of a run. Iterating over it yields the sightings.

    A dataset is searched once, however many epochs the run had. Afterwards `batches` counts all the
    batches, `unread` those that could not be searched, and `obstacle` is why the first of those
    could not.
    """

    def __init__(
        self,
        proof: Proof,
        matcher: Matcher,
        fetched: Batches,
        own: data.LocalRows | None,
        progress: Progress,
    ) -> None:
        self._proof = proof
        self._matcher = matcher
        self._fetched = fetched
        self._own = own
        self._progress = progress
        self.batches = 0
        self.unread = 0
        self.obstacle: Inconclusive | None = None
        self._in_datasets: dict[int, dict[int, list[Hit]] | None] = {}

    def _columns(self, dataset: d.Dataset) -> Sequence[Raw] | None:
        """Return a dataset's columns from the auditor's copy or the proof, or else None."""
        if self._own and self._own.digest == dataset.digest:
            return self._own.columns
        if self._proof.header.keep_data:
            return [lazy(self._proof.store, array) for array in dict.fromkeys(dataset.columns)]
        return None

    def _search_dataset(self, index: int) -> dict[int, list[Hit]] | None:
        """Return the hits in a dataset by their row, or None if its rows are not at hand."""
        dataset = self._proof.datasets[index]
        found = defaultdict[int, list[Hit]](list)
        if (columns := self._columns(dataset)) is None:
            return None
        for column in columns:
            for first, block in blocks(column):
                self._progress("Searching the dataset", first, dataset.rows)
                for hit in self._matcher.search(block):
                    found[first + hit.row].append(hit)
        return dict(found)

    def _in_dataset(self, each: d.Fed) -> dict[int, list[Hit]] | None:
        """Return the hits by row in a batch's dataset, or None if that cannot be searched."""
        source = each.batch.source
        if source is None or source.dataset >= len(self._proof.datasets):
            return None
        if source.dataset not in self._in_datasets:
            self._in_datasets[source.dataset] = self._search_dataset(source.dataset)
        return self._in_datasets[source.dataset]

    def _in_batch(self, step: int, each: d.Fed) -> list[Sighting]:
        """Return the sightings in a batch. It is fetched only if its dataset cannot be searched."""
        proof = self._proof
        by_row = self._in_dataset(each)
        rows = data.indices(proof.header, proof.datasets, each) if each.batch.source else None
        if by_row is not None and rows is not None:
            return [
                Sighting(hit._replace(row=place), step, each.rank, row)
                for place, row in enumerate(rows)
                for hit in by_row.get(row, ())
            ]
        hits = (hit for tensor in self._fetched.fetch(each) for hit in self._matcher.search(tensor))
        return [Sighting(hit, step, each.rank, rows[hit.row] if rows else None) for hit in hits]

    def __iter__(self) -> Iterator[Sighting]:
        proof = self._proof
        for index, log in enumerate(proof.logs()):
            self._progress("Searching the steps", index, proof.intervals)
            loose = [each for each in log.fed if not each.batch.source]
            proof.store.prefetch(self._fetched.refs(loose))
            for number, step in enumerate(log.steps, proof.links[index].step + 1):
                for each in step.fed:
                    self.batches += 1
                    try:
                        yield from self._in_batch(number, each)
                    except Inconclusive as obstacle:
                        self.unread += 1
                        self.obstacle = self.obstacle or obstacle
