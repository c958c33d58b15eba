"""Says how the auditor's rows differ from the proof's, if only in type, scale or shape."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from math import prod

import torch
from torch import Tensor

from polstore.auditor.data.fitting import first_batch
from polstore.errors import Inconclusive
from polstore.files.datasets.conversions import luminance
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import from_raw
from polstore.store.arrays import Raw

_VALUES_AT_ONCE = 1 << 22
# Rounding to half precision leaves less than this between two forms of one row.
_ALIKE = 0.9999
# With fewer values than this, unrelated rows would seem alike.
_ENOUGH_VALUES = 6
Arrangement = Callable[[Tensor], Tensor]


def _blocks(column: Raw) -> Iterator[tuple[int, Tensor]]:
    """Yield a column's rows in blocks of float64, each with the index of its first row."""
    size = column.nbytes // column.shape[0]
    stride = _VALUES_AT_ONCE // prod(column.shape[1:]) + 1
    for start in range(0, column.shape[0], stride):
        rows = min(stride, column.shape[0] - start)
        data = column.read(start * size, (start + rows) * size)
        yield start, from_raw(Raw.of(column.dtype, (rows, *column.shape[1:]), data)).double()


def _row(column: Raw, index: int) -> Tensor:
    size = column.nbytes // column.shape[0]
    data = column.read(index * size, (index + 1) * size)
    return from_raw(Raw.of(column.dtype, column.shape[1:], data)).double()


def _arrangements(ours: Raw, theirs: Raw) -> Iterator[tuple[str, Arrangement]]:
    """Yield the ways to give our rows as many values as theirs, each with its advice in words."""
    own = ours.shape[1:]
    count = prod(theirs.shape[1:])
    if "complex" in ours.dtype + theirs.dtype:
        return
    if prod(own) == count:
        how = "" if own == theirs.shape[1:] else f"reshape it to {[*theirs.shape[1:]]}"
        yield how, lambda rows: rows
    if len(own) == 3 and prod(own) == count:
        yield "put its channels first", lambda rows: rows.movedim(-1, 1)
    if len(own) == 3 and prod(own[:2]) == count:
        yield "keep one channel", lambda rows: rows[..., 0]
        if own[2] == 3 and ours.dtype == "uint8":
            yield "turn it grey", lambda rows: torch.from_numpy(luminance(rows.numpy())).double()


def _standardised(rows: Tensor) -> Tensor:
    """Return the rows with mean 0 and norm 1, so that a dot product of two is their correlation."""
    return torch.nn.functional.normalize(rows - rows.mean(-1, keepdim=True), dim=-1)


def _spelled(values: Tensor) -> str:
    """Return one number for each channel as text, or a single number if they are all the same."""
    texts = [f"{value:.4g}" for value in values.tolist()]
    return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)}) by channel"


def _scaling(ours: Tensor, theirs: Tensor) -> list[str]:
    """Return, in words, the shift and the division that turn our row into theirs, where needed.

    Both tensors have the shape (channels, values).
    """
    divisor = ours.std(-1) / theirs.std(-1)
    shift = (ours.mean(-1) - theirs.mean(-1) * divisor).round(decimals=3) + 0.0
    steps = []
    if (shift.abs() > 0.002 * ours.abs().max()).any():
        steps.append(f"subtract {_spelled(shift)}")
    if ((divisor - 1).abs() > 0.002).any():
        steps.append(f"divide by {_spelled(divisor)}")
    return steps


def _find(own: Sequence[Raw], theirs: Raw) -> tuple[Raw, int, list[str]] | None:
    """Return our column and row that their first row was made from, and the steps that make it.

    Return None if no row of ours is alike.
    """
    channels = theirs.shape[1] if len(theirs.shape) == 4 and theirs.shape[1] <= 4 else 1
    wanted = _row(theirs, 0).reshape(channels, -1)
    for ours in own:
        for how, arrange in _arrangements(ours, theirs):
            for start, block in _blocks(ours):
                rows = arrange(block).reshape(len(block), channels, -1)
                likeness = (_standardised(rows) * _standardised(wanted)).sum(-1).amin(-1)
                best = int(likeness.nan_to_num().argmax())
                if likeness[best] > _ALIKE:
                    return ours, start + best, [how, *_scaling(rows[best], wanted)]
    return None


def _advice(ours: Raw, theirs: Raw, steps: list[str]) -> list[str]:
    """Return one clause on how to turn our column into theirs, or none if they do not differ."""
    steps = [step for step in steps if step]
    if ours.dtype != theirs.dtype:
        steps.insert(0, f"cast it to {theirs.dtype}")
    if not steps:
        return []
    return [f"for your {ours.dtype}{[*ours.shape[1:]]}, {', then '.join(steps)}"]


def explain(proof: Proof, own: Sequence[Raw]) -> str:
    """Return a sentence on how to cast, scale or reshape the auditor's rows into the proof's.

    Return "" if the first batch is withheld, or is like none of the auditor's rows.
    """
    tensors: list[Raw] = []
    with suppress(Inconclusive):
        if fed := first_batch(proof):
            tensors = Batches(proof.store, proof.header, proof.datasets).fetch(fed)
    rest = [column for column in own if column.nbytes]
    if not (tensors and rest):
        return ""
    largest, *others = sorted(tensors, key=lambda tensor: -prod(tensor.shape))
    if prod(largest.shape[1:]) < _ENOUGH_VALUES:
        return ""
    found = _find(rest, largest)
    if not found:
        return ""
    ours, index, steps = found
    changes = _advice(ours, largest, steps)
    rest.remove(ours)
    for theirs in others:
        wanted = _row(theirs, 0).flatten()
        for column in rest:
            if _row(column, index).flatten().equal(wanted):
                ways = [how for how, _ in _arrangements(column, theirs)]
                changes += _advice(column, theirs, ways[:1])
                rest.remove(column)
                break
    if not changes:
        return ""
    return f"Your row {index} is there but for type, scale or shape: {'; '.join(changes)}."
