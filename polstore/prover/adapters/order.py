"""`seeded_order=True`: a framework's training loader gives way to `run.batches`."""

from collections.abc import Callable, Iterator, Sized
from itertools import chain, islice, repeat
from typing import Any, cast

from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from polstore.errors import UsageError
from polstore.prover.loading.epochs import batches_in
from polstore.prover.run import Run

_ITERATING = ("__iter__", "_get_iterator")
_KEPT = ("drop_last", "num_workers", "pin_memory", "worker_init_fn")
_OF_WORKERS = ("prefetch_factor", "multiprocessing_context", "timeout")


def _why_not(loader: Any, ranks: int, is_partial: bool) -> str | None:
    """Only a loader that takes each row once in an epoch means the same in another order."""
    if not isinstance(loader, DataLoader):
        return f"is a {type(loader).__name__}, and no DataLoader"
    if any(getattr(type(loader), name) is not getattr(DataLoader, name) for name in _ITERATING):
        return f"is a {type(loader).__name__}, which iterates in its own way"
    if isinstance(loader.dataset, IterableDataset):
        return "reads a stream, whose rows have no numbers"
    if loader.batch_size is None:
        return "has no batch_size of its own"
    # Lightning wraps a user's sampler in a subclass of the distributed one.
    sampler: Any = loader.sampler
    rows = len(cast(Sized, loader.dataset))
    if type(sampler) is DistributedSampler:
        takes_all = len(cast(Sized, sampler.dataset)) == rows and sampler.num_replicas == ranks
        shuffles = sampler.shuffle
    elif type(sampler) in (RandomSampler, SequentialSampler):
        takes_all = len(sampler) == len(sampler.data_source) == rows
        shuffles = type(sampler) is RandomSampler
    else:
        return f"chooses its rows with a {type(sampler).__name__}"
    if not takes_all or getattr(sampler, "replacement", False):
        return "draws its rows with replacement, or only some of them"
    if is_partial and not shuffles:
        return "gives only its first rows, since the epochs are cut short"
    return None


class Reordered:
    """The loader's batches, in the seeded order of the run that is open when they are fetched.
    While none is, as in a search for a learning rate, they come from the loader itself.

    Each pass goes on where the last one ended, also in a resumed run, so the framework must skip
    nothing. It may fetch that many batches `ahead` of training on them. If the framework's epochs
    are cut short, the loader `is_partial`.
    """

    def __init__(
        self,
        loader: Any,
        latest_run: Callable[[], Run | None],
        ranks: int,
        *,
        ahead: int = 1,
        is_partial: bool = False,
    ) -> None:
        if reason := _why_not(loader, ranks, is_partial):
            raise UsageError(
                f"seeded_order cannot replace the training loader, since that {reason}. Use a "
                "plain DataLoader with a batch_size and shuffle=True, or leave seeded_order out."
            )
        self.dataset, self.batch_size = loader.dataset, loader.batch_size
        self._loader, self._latest_run, self._ranks, self._ahead = loader, latest_run, ranks, ahead
        self._run: Run | None = None
        self._batches: Iterator[Any] = iter(())

    def __len__(self) -> int:
        rows = len(self.dataset) // self._ranks
        return batches_in(rows, self.batch_size, self._loader.drop_last)

    def _endless(self, run: Run) -> Iterator[Any]:
        loader = self._loader
        names = _KEPT + _OF_WORKERS if loader.num_workers else _KEPT
        options = {name: value for name in names if (value := getattr(loader, name))}
        epochs = run.batches(self.dataset, self.batch_size, collate_fn=loader.collate_fn, **options)
        epochs.allow_fetching_ahead(self._ahead)
        return chain.from_iterable(repeat(epochs))

    def __iter__(self) -> Iterator[Any]:
        run = self._latest_run()
        if not (run and run.is_open):
            yield from islice(self._loader, len(self))
            return
        if run is not self._run:
            self._run, self._batches = run, self._endless(run)
        yield from islice(self._batches, len(self))
