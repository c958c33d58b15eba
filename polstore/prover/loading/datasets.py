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

Job = tuple[int, list[int]]


class Fetcher(Dataset[Any]):
    """Gives a whole batch for a seed and rows, alike in any worker, so that a run can resume."""

    def __init__(self, dataset: Any, collate: Callable[[Any], Any] | None) -> None:
        self.dataset = dataset
        self._collate = collate or default_collate
        self.is_tensors = type(dataset) is TensorDataset and self._collate is default_collate

    def fetch(self, rows: list[int]) -> Any:
        if self.is_tensors:
            index = torch.tensor(rows, device="cpu")
            return [tensor[index].contiguous() for tensor in self.dataset.tensors]
        several = getattr(self.dataset, "__getitems__", None)
        return self._collate(several(rows) if several else [self.dataset[row] for row in rows])

    def __getitem__(self, job: Job) -> Any:
        if self.is_tensors:
            return self.fetch(job[1])
        with seeded(job[0]):
            return self.fetch(job[1])


def _columns(batch: Any, rows: int) -> list[Raw] | None:
    leaves: list[Any] = []
    batches.flatten(batch, leaves)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.dim()]
    return [*map(to_raw, tensors)] if tensors and all(len(t) == rows for t in tensors) else None


def _draws(fetcher: Fetcher) -> bool:
    rows = list(range(min(len(fetcher.dataset), 4)))
    with seeded(0):
        before = random_state()
        first = _columns(fetcher.fetch(rows), len(rows))
        after = random_state()
        second = _columns(fetcher.fetch(rows), len(rows))
    drew = before[0] != after[0] or before[1][2] != after[1][2] or not before[2].equal(after[2])
    return drew or not first or not second or LocalRows(first).table != LocalRows(second).table


def _spool(loaded: Iterable[Any], jobs: Sequence[Job]) -> list[Raw] | None:
    """The rows as columns in temporary files. None if they differ in shape, as padded ones do."""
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
            files = files or [
                stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in columns
            ]
            for file, column in zip(files, columns, strict=True):
                file.write(column.whole())
                file.flush()
        mapped = [memoryview(mmap.mmap(f.fileno(), 0, access=mmap.ACCESS_READ)) for f in files]
    count = jobs[-1][1][-1] + 1
    return [
        Raw.of(t, (count, *shape), m) for (t, shape), m in zip(kinds or (), mapped, strict=True)
    ]


def scan(
    fetcher: Fetcher, size: int, load: Callable[[Sequence[Job]], Iterable[Any]]
) -> LocalRows | None:
    count = len(fetcher.dataset)
    if fetcher.is_tensors:
        columns = _columns([t.cpu().contiguous() for t in fetcher.dataset.tensors], count)
    elif _draws(fetcher):
        columns = None
    else:
        jobs = [(at, list(range(at, min(at + size, count)))) for at in range(0, count, size)]
        columns = _spool(load(jobs), jobs)
    return LocalRows(columns) if columns else None
