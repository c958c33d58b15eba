"""`run.batches`: epochs in a seeded order, and where in them the run is."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, IterableDataset

from polstore.errors import UsageError
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.proof.data import LocalRows
from polstore.prover.loading import datasets

_SEEDS_AHEAD = 32


class Hint(NamedTuple):
    """Where a batch that was handed out lies in a dataset's order."""

    rows: LocalRows
    epoch: int
    offset: int


class Handed(NamedTuple):
    """A batch, where it lies, and what to call once it has been trained on."""

    batch: Any
    hints: tuple[Hint, ...] = ()
    on_use: Callable[[], None] | None = None


def _alone(handed: Iterator[Handed]) -> Iterator[Any]:
    return (each.batch for each in handed)


class Position:
    """How far the run has got in each dataset. `on_next` is called before each batch is made, and
    `deliver` hands an epoch's batches out."""

    def __init__(self, header: d.Header, rank: int, on_next: Callable[[], None]) -> None:
        assert header.nonce is not None
        self.seed_of, self.rank, self.ranks = (header.signer, header.nonce), rank, header.ranks
        self.on_next = on_next
        self.deliver: Callable[[Iterator[Handed]], Iterator[Any]] = _alone
        # For each dataset: its epoch, the rows of it handed out, and 1 if it was trained on.
        self.places: dict[str, list[int]] = {}
        self.latest = [0, 0, 0]
        self.started: set[str] = set()
        self.hints: deque[Hint] = deque(maxlen=4)
        self.scanned: deque[tuple[Any, Any, LocalRows | None]] = deque(maxlen=8)
        self._seeds: dict[tuple[int, int], int] = {}

    def seed_for(self, step: int, turn: int) -> int:
        """Worked out for many steps at a time, which is several times faster than one by one."""
        if (step, turn) not in self._seeds:
            self._seeds = {key: seed for key, seed in self._seeds.items() if key[0] >= step}
            for ahead in range(step, step + _SEEDS_AHEAD):
                self._seeds[ahead, turn] = seeds.for_pass(*self.seed_of, ahead, self.rank, turn)
        return self._seeds[step, turn]

    @property
    def epoch(self) -> int:
        return sum(epoch for epoch, _, trained in self.places.values() if trained)

    def fed(self) -> None:
        """The latest batch was for training. Epochs of a validation set do not count."""
        self.latest[2] = 1


def _identity(batch: Any) -> Any:
    return batch


def batches_in(rows: int, size: int, drop_last: bool) -> int:
    return rows // size if drop_last else -(-rows // size)


class Epochs:
    """Like a DataLoader: each pass over it is the next epoch, or the rest of a resumed one."""

    def __init__(
        self, position: Position, dataset: Any, size: int, options: dict[str, Any]
    ) -> None:
        if isinstance(dataset, DataLoader):
            raise UsageError("run.batches needs the dataset, not a DataLoader: loader.dataset.")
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
                "shuffle, sampler and generator, or loop over your own DataLoader."
            )
        if not self._streams and not len(dataset):
            raise UsageError("the dataset is empty.")
        options.pop("persistent_workers", None)
        self._position, self.dataset, self.batch_size = position, dataset, size
        self._collate, self._drop_last = (
            options.pop("collate_fn", None),
            options.pop("drop_last", False),
        )
        self._options, self._fetcher = options, datasets.Fetcher(dataset, self._collate)

    def __len__(self) -> int:
        rows = len(self.dataset) // self._position.ranks
        return batches_in(rows, self.batch_size, self._drop_last)

    def allow_fetching_ahead(self, count: int) -> None:
        """Batches are recognised as the dataset's even if that many are fetched before a pass."""
        at = self._position
        at.hints = deque(at.hints, max(count, at.hints.maxlen or 0))

    def _load(self, jobs: Sequence[datasets.Job]) -> Iterable[Any]:
        if not self._options:
            return map(self._fetcher.__getitem__, jobs)
        own: dict[str, Any] = {"collate_fn": _identity, "generator": torch.Generator()}
        return DataLoader(self._fetcher, None, sampler=jobs, **own, **self._options)

    def _rows(self) -> LocalRows | None:
        for dataset, collate, rows in self._position.scanned:
            if dataset is self.dataset and collate is self._collate:
                return rows
        rows = datasets.scan(self._fetcher, self.batch_size, self._load)
        self._position.scanned.append((self.dataset, self._collate, rows))
        return rows

    def _seed(self, epoch: int, offset: int) -> int:
        return seeds.for_loader(*self._position.seed_of, epoch, self._position.rank, offset)

    def _indexed(self, name: str, epoch: int, offset: int) -> Iterator[tuple[int, Any]]:
        at, size = self._position, self.batch_size
        order = seeds.order(*at.seed_of, name, len(self.dataset), epoch, at.rank, at.ranks)
        shortest = size if self._drop_last else 1
        starts = range(offset, len(order) - shortest + 1, size)
        jobs = [
            (self._seed(epoch, start), order[start : start + size].tolist()) for start in starts
        ]
        return zip((len(rows) for _, rows in jobs), self._load(jobs), strict=True)

    def _streamed(self, epoch: int, offset: int) -> Iterator[tuple[int, Any]]:
        """Every rank reads the whole stream and takes its turn. A resumed one skips ahead."""
        at, size = self._position, self.batch_size
        seed = seeds.for_loader(*at.seed_of, epoch, 0, 0)
        own = {"collate_fn": self._collate, "generator": torch.Generator().manual_seed(seed)}
        with datasets.seeded(seed):
            stream = iter(
                DataLoader(self.dataset, size, drop_last=self._drop_last, **own, **self._options)
            )
        for number in count():
            with datasets.seeded(seed + number + 1):
                turns = list(islice(stream, at.ranks))
            if len(turns) < at.ranks:
                return
            if number * size >= offset:
                yield size, turns[at.rank]

    def __iter__(self) -> Iterator[Any]:
        return self._position.deliver(self._epoch())

    def _epoch(self) -> Iterator[Handed]:
        at = self._position
        at.on_next()
        rows = None if self._streams else self._rows()
        name = rows.digest if rows else "stream" if self._streams else f"{len(self.dataset)} rows"
        place = at.places.setdefault(name, [0, 0, 0])
        if name in at.started and place[1]:  # The loop left the last epoch early.
            place[:2] = place[0] + 1, 0
        at.started.add(name)
        epoch = place[0]
        for length, batch in (
            self._streamed(*place[:2]) if self._streams else self._indexed(name, *place[:2])
        ):
            if rows:
                at.hints.append(Hint(rows, epoch, place[1]))
            place[1] += length
            at.latest = place
            hints = (at.hints[-1],) if rows else ()
            yield Handed(batch, hints, partial(place.__setitem__, 2, 1))
            at.on_next()
        place[:2] = epoch + 1, 0
