"""Reads a dataset once, to learn its digest, if it gives the same rows each time."""

import mmap
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset, default_collate

from polstore import disk, home
from polstore.proof.data import LocalRows
from polstore.prover.loading.seeding import random_state, seeded
from polstore.recipe import batch as batches
from polstore.recipe.state.tensors import to_raw
from polstore.store.arrays import Raw

# The seed under which to fetch a batch, and the numbers of its rows.
Job = tuple[int, list[int]]


def unchanged(batch: Any) -> Any:
    """Return the batch as it is. This is the `collate_fn` where a dataset gives whole batches."""
    return batch


def samples_of(dataset: Any, rows: Any) -> Any:
    """Return a dataset's samples at these rows, in one call if it has `__getitems__`."""
    several = getattr(dataset, "__getitems__", None)
    return several(rows) if several else [dataset[row] for row in rows]


class Fetcher(Dataset[Any]):
    """A dataset that gives a whole batch for a seed and rows. Every worker gives the same, so that
    a run can resume. `is_tensors` means a plain TensorDataset, which is indexed at once."""

    def __init__(self, dataset: Any, collate: Callable[[Any], Any] | None) -> None:
        self.dataset = dataset
        self._collate = collate or default_collate
        self.is_tensors = type(dataset) is TensorDataset and self._collate is default_collate

    def fetch(self, rows: list[int]) -> Any:
        if self.is_tensors:
            index = torch.tensor(rows, device="cpu")
            return [tensor[index].contiguous() for tensor in self.dataset.tensors]
        return self._collate(samples_of(self.dataset, rows))

    def __getitem__(self, job: Job) -> Any:
        seed, rows = job
        if self.is_tensors:
            return self.fetch(rows)
        with seeded(seed):
            return self.fetch(rows)


def _columns(batch: Any, rows: int) -> list[Raw] | None:
    """Return a batch's tensors other than scalars, or None unless it has some and each has `rows`
    rows."""
    leaves: list[Any] = []
    batches.flatten(batch, leaves)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.dim()]
    if not tensors or any(len(tensor) != rows for tensor in tensors):
        return None
    return [to_raw(tensor) for tensor in tensors]


def _may_vary(fetcher: Fetcher) -> bool:
    """Whether the dataset's first rows draw random numbers, differ when fetched twice, or are not
    columns of tensors."""
    rows = list(range(min(len(fetcher.dataset), 4)))
    with seeded(0):
        before = random_state()
        first = _columns(fetcher.fetch(rows), len(rows))
        after = random_state()
        second = _columns(fetcher.fetch(rows), len(rows))
    # Python's whole state, the position in NumPy's, and torch's whole state.
    drew = before[0] != after[0] or before[1][2] != after[1][2] or not before[2].equal(after[2])
    return drew or not first or not second or LocalRows(first).table != LocalRows(second).table


def _spool(loaded: Iterable[Any], jobs: Sequence[Job]) -> list[Raw] | None:
    """Write the batches to temporary files, and return all their rows as memory-mapped columns.
    Return None if the rows differ in type or shape, as padded ones do."""
    with ExitStack() as stack:
        kinds = None
        files: list[Any] = []
        for batch, (_, rows) in zip(loaded, jobs, strict=True):
            columns = _columns(batch, len(rows))
            found = [(column.dtype, column.shape[1:]) for column in columns or ()]
            if not columns or not all(c.nbytes for c in columns) or kinds not in (None, found):
                return None
            kinds = found
            folder = disk.make_folder(home.path())
            if not files:
                files = [stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in columns]
            for file, column in zip(files, columns, strict=True):
                file.write(column.whole())
                file.flush()
        mapped = [memoryview(mmap.mmap(f.fileno(), 0, access=mmap.ACCESS_READ)) for f in files]
    _, last_rows = jobs[-1]
    count = last_rows[-1] + 1
    return [
        Raw.of(dtype, (count, *shape), content)
        for (dtype, shape), content in zip(kinds or (), mapped, strict=True)
    ]


def scan(
    fetcher: Fetcher, size: int, load: Callable[[Sequence[Job]], Iterable[Any]]
) -> LocalRows | None:
    """Read a whole dataset and return its rows, or None unless they are fixed and of one shape.
    `load` fetches the batches of `size` rows."""
    count = len(fetcher.dataset)
    if fetcher.is_tensors:
        columns = _columns([t.cpu().contiguous() for t in fetcher.dataset.tensors], count)
    elif _may_vary(fetcher):
        columns = None
    else:
        jobs = [(at, list(range(at, min(at + size, count)))) for at in range(0, count, size)]
        columns = _spool(load(jobs), jobs)
    return LocalRows(columns) if columns else None
