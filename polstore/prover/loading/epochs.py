"""`run.batches(dataset, batch_size)`: a dataset's rows in a seeded order."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from polstore.errors import UsageError
from polstore.proof import seeds
from polstore.proof.data import LocalRows
from polstore.prover.loading import datasets, seeding
from polstore.prover.loading.position import Handed, Place, Position, Rows


def batches_in(rows: int, size: int, drop_last: bool) -> int:
    """Return how many batches of `size` an epoch of `rows` rows has."""
    return rows // size if drop_last else -(-rows // size)


class Epochs:
    """A dataset's batches in an order that derives from the run's seed. As with a DataLoader, each
    pass over it is the next epoch, or the rest of a resumed one."""

    def __init__(
        self, position: Position, dataset: Any, size: int | None, options: dict[str, Any]
    ) -> None:
        if isinstance(dataset, DataLoader):
            raise UsageError(
                "a DataLoader has its own options. Call run.batches(loader) with nothing else, or "
                "give loader.dataset."
            )
        if not isinstance(size, int) or size < 1:
            raise UsageError(f"batch_size must be a whole number from 1 up, not {size!r}.")
        self._streams = isinstance(dataset, IterableDataset)
        ordering = {
            name: options.pop(name, None) for name in ("sampler", "batch_sampler", "generator")
        }
        shuffled = options.pop("shuffle", True) or self._streams
        if not shuffled or any(value is not None for value in ordering.values()):
            raise UsageError(
                "run.batches chooses the order itself, so that an auditor can check it. Leave out "
                "shuffle, sampler and generator, or give it your own DataLoader."
            )
        if not self._streams and not len(dataset):
            raise UsageError("the dataset is empty.")
        options.pop("persistent_workers", None)
        self._position = position
        self.dataset = dataset
        self.batch_size = size
        self._collate = options.pop("collate_fn", None)
        self._drop_last = options.pop("drop_last", False)
        self._options = options
        self._fetcher = datasets.Fetcher(dataset, self._collate)

    def __len__(self) -> int:
        rows = len(self.dataset) // self._position.ranks
        return batches_in(rows, self.batch_size, self._drop_last)

    def allow_fetching_ahead(self, count: int) -> None:
        """Keep recognising batches even if `count` are fetched before a step takes the first."""
        self._position.remember_at_least(count)

    def _load(self, jobs: Sequence[datasets.Job]) -> Iterable[Any]:
        """Return the batches for `jobs`. A DataLoader is used only if the user gave options."""
        if not self._options:
            return map(self._fetcher.__getitem__, jobs)
        own: dict[str, Any] = {"collate_fn": datasets.unchanged, "generator": torch.Generator()}
        return DataLoader(self._fetcher, None, sampler=jobs, **own, **self._options)

    def _rows(self) -> LocalRows | None:
        """Return the dataset's rows, or None if they are not fixed. The result is cached."""
        for dataset, collate, rows in self._position.scanned:
            if dataset is self.dataset and collate is self._collate:
                return rows
        rows = datasets.scan(self._fetcher, self.batch_size, self._load)
        self._position.scanned.append((self.dataset, self._collate, rows))
        return rows

    def _seed(self, epoch: int, offset: int) -> int:
        return seeds.for_loader(*self._position.seed_of, epoch, self._position.rank, offset)

    def _indexed(self, name: str, epoch: int, offset: int) -> Iterator[tuple[int, Any]]:
        """Return (length, batch) for this rank's batches of an epoch, from row `offset` on."""
        position = self._position
        size = self.batch_size
        order = seeds.order(
            *position.seed_of, name, len(self.dataset), epoch, position.rank, position.ranks
        )
        shortest = size if self._drop_last else 1
        starts = range(offset, len(order) - shortest + 1, size)
        jobs = [
            (self._seed(epoch, start), order[start : start + size].tolist()) for start in starts
        ]
        return zip((len(rows) for _, rows in jobs), self._load(jobs), strict=True)

    def _streamed(self, epoch: int, offset: int) -> Iterator[tuple[int, Any]]:
        """Yield (batch size, batch) for this rank's batches of a stream, from row `offset` on.

        Every rank reads the whole stream and takes its turn. A resumed run skips ahead.
        """
        position = self._position
        size = self.batch_size
        seed = seeds.for_loader(*position.seed_of, epoch, 0, 0)
        own = {"collate_fn": self._collate, "generator": torch.Generator().manual_seed(seed)}
        with seeding.seeded(seed):
            stream = iter(
                DataLoader(self.dataset, size, drop_last=self._drop_last, **own, **self._options)
            )
        for number in count():
            with seeding.seeded(seed + number + 1):
                turns = list(islice(stream, position.ranks))
            if len(turns) < position.ranks:
                return
            if number * size >= offset:
                yield size, turns[position.rank]

    def __iter__(self) -> Iterator[Any]:
        return self._position.deliver(self._epoch())

    def _epoch(self) -> Iterator[Handed]:
        """Yield one epoch's batches, and note in the position where each came from."""
        position = self._position
        position.on_next()
        if self._streams:
            rows = None
            name = "stream"
        else:
            rows = self._rows()
            name = rows.digest if rows else f"{len(self.dataset)} rows"
        place = position.places.setdefault(name, Place())
        place.begin_pass()
        epoch = place.epoch
        offset = place.offset
        loaded = (
            self._streamed(epoch, offset) if self._streams else self._indexed(name, epoch, offset)
        )
        for length, batch in loaded:
            hints = (Rows(rows, epoch, place.offset),) if rows else ()
            position.hints += hints
            place.offset += length
            position.latest = place
            yield Handed(batch, hints, place.train_on)
            position.on_next()
        place.end_pass()
