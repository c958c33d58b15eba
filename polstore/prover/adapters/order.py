"""`seeded_order=True`: a framework's training loader gives way to `run.batches`."""

from collections.abc import Callable, Iterator
from typing import Any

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

_KEPT = ("drop_last", "num_workers", "pin_memory", "worker_init_fn")
_OF_WORKERS = ("prefetch_factor", "multiprocessing_context", "timeout")


def _why_not(loader: Any) -> str | None:
    """Only a loader that takes each row once in an epoch means the same in another order."""
    if not isinstance(loader, DataLoader):
        return f"is a {type(loader).__name__}, and no DataLoader"
    if isinstance(loader.dataset, IterableDataset):
        return "reads a stream, whose rows have no numbers"
    if loader.batch_size is None:
        return "has no batch_size of its own"
    # Lightning wraps a user's sampler in a subclass of the distributed one.
    sampler: Any = loader.sampler
    if type(sampler) not in (RandomSampler, SequentialSampler, DistributedSampler):
        return f"chooses its rows with a {type(sampler).__name__}"
    if type(sampler) is RandomSampler and (
        sampler.replacement or len(sampler) != len(sampler.data_source)
    ):
        return "draws its rows with replacement, or only some of them"
    return None


class Reordered:
    """The loader's batches in the seeded order of the run that is open when the first is fetched.

    A resumed run goes on where it was, so the framework must skip nothing. It may fetch that many
    batches `ahead` of training on them.
    """

    def __init__(
        self, loader: Any, run: Callable[[], Run | None], ranks: int, ahead: int = 1
    ) -> None:
        if reason := _why_not(loader):
            raise UsageError(
                f"seeded_order cannot replace the training loader, since that {reason}. Give it a "
                "dataset, a batch_size and no sampler, or leave seeded_order out."
            )
        self.dataset, self.batch_size = loader.dataset, loader.batch_size
        names = _KEPT + _OF_WORKERS if loader.num_workers else _KEPT
        self._options = {name: value for name in names if (value := getattr(loader, name))}
        self._collate, self._run, self._ranks, self._ahead = loader.collate_fn, run, ranks, ahead

    def __len__(self) -> int:
        drops = self._options.get("drop_last", False)
        return batches_in(len(self.dataset) // self._ranks, self.batch_size, drops)

    def __iter__(self) -> Iterator[Any]:
        run = self._run()
        assert run is not None
        epochs = run.batches(
            self.dataset, self.batch_size, collate_fn=self._collate, **self._options
        )
        epochs.allow_fetching_ahead(self._ahead)
        is_empty = True
        for batch in epochs:
            is_empty = False
            yield batch
        # The run was resumed after an epoch's last batch, and the framework has begun the next.
        if is_empty:
            yield from epochs
