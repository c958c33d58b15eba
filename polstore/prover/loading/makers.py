"""Makes the batches of a user's own loader, so that each depends only on seeds and its place."""

import dataclasses
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import count, islice
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from polstore.errors import UsageError
from polstore.proof import seeds
from polstore.prover.loading import datasets, marks, seeding

# A batch, and the marks of its tensors.
Marked = tuple[Any, list[str]]
# The seed for a sampler's draws is renewed after this many batches.
_ROWS_AHEAD = 64
_END: Any = object()
# The methods by which a subclass of DataLoader could give other batches.
_ITERATING = ("__iter__", "_get_iterator")
# The options that are taken over from the user's DataLoader.
_KEPT = ("pin_memory", "pin_memory_device")
# The options that are taken over only if there are workers.
_OF_WORKERS = ("worker_init_fn", "prefetch_factor", "multiprocessing_context", "timeout")


class Epoch(NamedTuple):
    """One rank's pass over a loader. Its seeds derive from `origin`, a signer and a nonce."""

    origin: tuple[str, int]
    loader: int
    number: int
    rank: int

    def seed(self, purpose: str, place: int = 0, *, is_shared: bool = False) -> int:
        """Return the seed for one `purpose` at the batch numbered `place`. A seed that `is_shared`
        is the same on all ranks."""
        rank = 0 if is_shared else self.rank
        return seeds.for_adopted(*self.origin, self.loader, self.number, rank, purpose, place)


class Maker(ABC):
    """Makes the batches of one kind of loader under an epoch's seeds.

    Two makers for the same loader have an equal `identity`. A maker that `can_skip` starts at any
    batch for little cost. One that `goes_on` has a single epoch, however often a loop leaves it.
    """

    identity: Hashable
    can_skip = False
    goes_on = False

    @abstractmethod
    def batches(self, epoch: Epoch, first: int) -> Iterator[Marked]:
        """Yield the epoch's batches with their marks, from the one numbered `first` on."""


def _load(dataset: Any, like: DataLoader[Any], workers: int, **options: Any) -> Iterator[Marked]:
    """Iterate a dataset of whole batches, in a new DataLoader with the options of `like`."""
    names = _KEPT + _OF_WORKERS if workers else _KEPT
    options |= {name: value for name in names if (value := getattr(like, name, None))}
    options |= {"num_workers": workers, "collate_fn": datasets.unchanged}
    # A generator of its own, so that starting the workers draws nothing from the user's.
    options["generator"] = torch.Generator()
    return iter(DataLoader(dataset, batch_size=None, **options))


class _Fetches(Dataset[Marked]):
    """A dataset that gives a loader's whole batch for an epoch, a place in it and rows. It seeds
    itself from those, so every worker gives the same."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._dataset = loader.dataset
        self._collate = loader.collate_fn
        self._is_batched = loader.batch_sampler is not None
        parts = seeding.parts_of(self._dataset, self._collate)
        self._generators = seeding.generators_among(parts)

    def _samples(self, rows: Any) -> Any:
        if not self._is_batched:
            return self._dataset[rows]
        return datasets.samples_of(self._dataset, rows)

    def __getitem__(self, job: tuple[Epoch, int, Any]) -> Marked:
        epoch, place, rows = job
        seed = epoch.seed("fetch", place)
        seeding.reseed(self._generators, seed)
        with seeding.seeded(seed):
            return marks.marked(self._collate(self._samples(rows)))


class Indexed(Maker):
    """The maker for a DataLoader on a dataset with numbered rows. It can make any batch alone."""

    can_skip = True

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._loader = loader
        self.identity = id(loader.dataset), type(loader.sampler), loader.batch_size

    def _jobs(self, epoch: Epoch) -> Iterator[tuple[Epoch, int, Any]]:
        """Begin the epoch, and return an iterator of the epoch, place and rows of each batch, as
        the user's sampler draws them under our seeds."""
        loader = self._loader
        sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        parts = seeding.parts_of(sampler, loader.dataset)
        is_shared = seeding.shares_out(parts)
        seeding.begin_epoch(parts, epoch.number, epoch.seed("sampler", is_shared=is_shared))

        def all_rows() -> Iterator[Any]:
            # A generator, so that the sampler starts, and draws, only under the first seed.
            yield from sampler

        def jobs(rows: Iterator[Any]) -> Iterator[tuple[Epoch, int, Any]]:
            for first in count(0, _ROWS_AHEAD):
                with seeding.seeded(epoch.seed("order", first, is_shared=is_shared)):
                    # A sampler may fill one list again for each batch.
                    some = [[*r] if type(r) is list else r for r in islice(rows, _ROWS_AHEAD)]
                if not some:
                    return
                yield from ((epoch, place, r) for place, r in enumerate(some, first))

        return jobs(all_rows())

    def _fetch(self, jobs: Iterable[Any]) -> Iterator[Marked]:
        loader = self._loader
        return _load(_Fetches(loader), loader, loader.num_workers, sampler=jobs)

    def batches(self, epoch: Epoch, first: int) -> Iterator[Marked]:
        return self._fetch(islice(self._jobs(epoch), first, None))

    def first_batches(self, epochs: Iterable[Epoch]) -> list[Marked]:
        """Return the first batch of each of these epochs, starting the workers only once."""
        return [*self._fetch([job for each in epochs for job in islice(self._jobs(each), 1)])]


def _seeded_stream(make: Callable[[], Iterable[Any]], epoch: Epoch, first: int) -> Iterator[Marked]:
    """Yield the batches of `make()` from the one numbered `first` on, each made under its own seed.

    Earlier ones are made and dropped. The seeds are the same on all ranks, which divide the stream.
    """
    with seeding.seeded(epoch.seed("order", is_shared=True)):
        stream = iter(make())
    for place in count():
        with seeding.seeded(epoch.seed("fetch", place, is_shared=True)):
            batch = next(stream, _END)
        if batch is _END:
            return
        if place >= first:
            yield marks.marked(batch)


class _Collated(IterableDataset[Marked]):
    """A dataset of the whole batches in one epoch of a DataLoader on an iterable dataset."""

    def __init__(self, loader: DataLoader[Any], epoch: Epoch, first: int) -> None:
        self._dataset: Any = loader.dataset
        self._collate = loader.collate_fn
        self._size = loader.batch_size
        self._drop_last = loader.drop_last
        self._epoch = epoch
        self._first = first

    def _batches(self) -> Iterator[Any]:
        samples = iter(self._dataset)
        if self._size is None:
            yield from map(self._collate, samples)
            return
        while some := [*islice(samples, self._size)]:
            if len(some) == self._size or not self._drop_last:
                yield self._collate(some)

    def __iter__(self) -> Iterator[Marked]:
        parts = seeding.parts_of(self._dataset, self._collate)
        epoch = self._epoch
        seeding.begin_epoch(parts, epoch.number, epoch.seed("sampler", is_shared=True))
        return _seeded_stream(self._batches, epoch, self._first)


class Streamed(Maker):
    """The maker for a DataLoader on an iterable dataset.

    It uses at most one worker, since several would each take a part of the stream, and the batches
    would depend on their number.
    """

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._loader = loader
        self.identity = id(loader.dataset), loader.batch_size

    def batches(self, epoch: Epoch, first: int) -> Iterator[Marked]:
        loader = self._loader
        return _load(_Collated(loader, epoch, first), loader, min(loader.num_workers, 1))


class _StandIn:
    """An object with a loader's attributes, which iterates over other batches."""

    def __init__(self, loader: Any, batches: Iterator[Any]) -> None:
        self._loader = loader
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self._batches

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)


class Accelerated(Maker):
    """The maker for a loader that Accelerate has prepared.

    Accelerate still moves the batches to the device and marks the end of an epoch, but takes them
    from `inner`, the maker for the loader that it wraps.
    """

    def __init__(self, prepared: Any) -> None:
        self._prepared = prepared
        self.inner = adopt(prepared.base_dataloader)
        self.identity = self.inner.identity
        self.can_skip = self.inner.can_skip

    def batches(self, epoch: Epoch, first: int) -> Iterator[Marked]:
        prepared = self._prepared
        waiting = deque[list[str]]()

        def inner() -> Iterator[Any]:
            for batch, own in self.inner.batches(epoch, first):
                waiting.append(own)
                yield batch

        stand_in = _StandIn(prepared.base_dataloader, inner())
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(prepared, "base_dataloader", stand_in))
            # The ranks draw alike already, and need not meet for that.
            stack.enter_context(mock.patch.object(prepared, "rng_types", None))
            outer = iter(prepared)
            batch = next(outer, _END)
        while batch is not _END:
            yield batch, waiting.popleft()
            batch = next(outer, _END)


class Opaque(Maker):
    """The maker for any other iterable, such as a loader that the user wrote."""

    def __init__(self, iterable: Iterable[Any]) -> None:
        self._iterable = iterable
        self.identity = id(iterable)
        self.goes_on = isinstance(iterable, Iterator)

    def batches(self, epoch: Epoch, first: int) -> Iterator[Marked]:
        seed = epoch.seed("sampler", is_shared=True)
        seeding.begin_epoch(seeding.parts_of(self._iterable), epoch.number, seed)
        return _seeded_stream(lambda: self._iterable, epoch, first)


def _is_a_batch(result: Any) -> bool:
    """Whether a function's result is one batch, and not an iterable of batches."""
    if isinstance(result, list):
        return not all(isinstance(each, Mapping | tuple | list) for each in result)
    is_whole = isinstance(result, Tensor | np.ndarray | Mapping | tuple)
    return is_whole or dataclasses.is_dataclass(result) or not isinstance(result, Iterable)


class Called(Maker):
    """The maker for a function that returns an epoch's batches, or else one batch at each call."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self.identity = id(function)
        if hasattr(function, "__code__"):
            self.identity = function.__code__, id(getattr(function, "__self__", None))

    def _call(self, epoch: Epoch, place: int) -> Any:
        with seeding.seeded(epoch.seed("call", place)):
            return self._function()

    def batches(self, epoch: Epoch, first: int) -> Iterator[Marked]:
        result = self._call(epoch, 0)
        if not _is_a_batch(result):
            yield from adopt(result).batches(epoch, first)
            return
        # A function that gives another batch for the same seed keeps a place of its own. Every call
        # then counts, and none can be skipped.
        made = [marks.marked(result), marks.marked(self._call(epoch, 0))]
        keeps_its_place = made[0][1] != made[1][1]
        self.goes_on = True
        self.can_skip = not keeps_its_place
        if not keeps_its_place:
            made = made[:1]
        yield from made[first:]
        for place in count(len(made) if keeps_its_place else max(first, 1)):
            batch = self._call(epoch, place)
            if place >= first:
                yield marks.marked(batch)


def is_plain(loader: Any) -> bool:
    """Whether `loader` is a DataLoader that iterates as torch's own does."""
    kind = type(loader)
    return all(getattr(kind, name, None) is getattr(DataLoader, name) for name in _ITERATING)


def adopt(loader: Any) -> Maker:
    """Return the maker that fits a user's loader or function, or raise UsageError."""
    if is_plain(loader):
        return Streamed(loader) if isinstance(loader.dataset, IterableDataset) else Indexed(loader)
    if type(loader).__name__ == "DataLoaderShard" and not loader.skip_batches:
        return Accelerated(loader)
    is_of_samples = isinstance(loader, Dataset) and not isinstance(loader, IterableDataset)
    if isinstance(loader, Iterable) and not (is_of_samples or isinstance(loader, Tensor | Mapping)):
        return Opaque(loader)
    if callable(loader):
        return Called(loader)
    raise UsageError(
        "run.batches takes a loader or a function that gives batches. For a "
        f"{type(loader).__name__}, also give the batch_size."
    )
