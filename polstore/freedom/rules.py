"""Finds the rule behind a column: a ratio of counts of tokens, or a GradScaler's settings."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from polstore.freedom.code import Code, signed, whole
from polstore.judge.description.bits import Floats, narrowed
from polstore.judge.description.rules import (
    PARTS,
    ROUNDINGS,
    Scaler,
    Tokens,
    Weighing,
    claimed_overflows,
)
from polstore.recipe.state.tensors import as_numbers, from_raw
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

# The powers of a pass's own count and of its step's total: own, total, own / total, and so on.
_POWERS = ((1, 0), (0, 1), (1, -1), (-1, 0), (0, -1))
# For each step, the tensors of each of its passes.
Sample = Sequence[Sequence[Sequence[Raw]]]


def _ways_to_count(batches: Sequence[Sequence[Raw]]) -> Iterator[Tokens]:
    """Yield each way to count the batches' tokens. Padding is taken to be a usual marker, or the
    commonest value at either end of a row."""
    for index in range(min(map(len, batches))):
        raws = [batch[index] for batch in batches]
        if any(not raw.shape or not raw.nbytes or not DTYPES[raw.dtype].in_zarr for raw in raws):
            continue
        paddings: list[float | None] = [None, -100.0, -1.0, 0.0]
        rows = [as_numbers(from_raw(raw)).numpy().reshape(raw.shape[0], -1) for raw in raws]
        for end in (0, -1):
            at_the_end = np.concatenate([each[:, end] for each in rows])
            values, counts = np.unique(at_the_end, return_counts=True)
            paddings.append(float(values[counts.argmax()]))
        for part, padding in product(range(len(PARTS)), dict.fromkeys(paddings)):
            yield Tokens(index, part, padding)


def _weighings(tokens: Tokens, sample: Sample, numbers: Floats) -> Iterator[Weighing]:
    """Yield the rules that give the numbers, as far as float32 does, from this count of tokens."""
    counts = [[tokens.count_in(batch) for batch in step] for step in sample]
    numbers = numbers[: sum(map(len, counts))]
    for powers in _POWERS:
        bare = Weighing(tokens, (*powers, 0), 1.0, 0).of_counts(counts)
        ratios = numbers[bare != 0] / bare[bare != 0]
        if not len(ratios) or not ratios[0] or not np.allclose(ratios, ratios[0], 2.0**-20, 0):
            continue
        for power, rounding in product((1, -1), range(len(ROUNDINGS))):
            tried = Weighing(tokens, (*powers, power), float(f"{ratios[0] ** power:.5g}"), rounding)
            if np.array_equal(narrowed(tried.of_counts(counts)), narrowed(numbers)):
                yield tried


def weighing(sample: Sample, numbers: Floats) -> Code | None:
    """Return the code of a rule that gives these numbers for the sample's passes, or None. Numbers
    that are all equal show no rule."""
    batches = [batch for step in sample for batch in step]
    if len(batches) != len(numbers) or len(set(numbers)) < 2:
        return None
    first = sample[: 1 + 16 * len(sample) // len(batches)]
    for tokens in _ways_to_count(batches[:16]):
        if any(_weighings(tokens, first, numbers)):
            for found in _weighings(tokens, sample, numbers):
                padding: Code = ("0",) if tokens.padding is None else ("1", tokens.padding)
                counted = whole(tokens.tensor), whole(tokens.part), *padding
                return *counted, *map(signed, found.powers), found.constant, whole(found.rounding)
    return None


def scaler(scales: Floats) -> Code | None:
    """Return the code of a GradScaler's settings that give these scales, or None."""
    ratios = [float(f"{ratio:.5g}") for ratio in scales[1:] / scales[:-1]]
    changes = [step for step, ratio in enumerate(ratios) if ratio != 1]
    waits = (end - start for start, end in pairwise(changes) if ratios[end] > 1)
    period = next(waits, len(scales))
    # The scaler may have been counting before the run began.
    counted = period - changes[0] - 1 if changes and ratios[changes[0]] > 1 else 0
    for before in (counted, -len(scales)):
        found = Scaler(float(scales[0]), max([1.0, *ratios]), min([1.0, *ratios]), period, before)
        if math.isfinite(found.growth) and np.array_equal(
            found.scales(claimed_overflows(scales)), scales
        ):
            return found.scale, found.growth, found.backoff, whole(period), signed(before)
    return None
