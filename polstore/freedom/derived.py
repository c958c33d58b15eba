"""Numbers that look chosen, but follow from the run itself: counts of tokens, and a scaler's scale.

They are free if one short rule gives them in every interval that the audit replays. A prover who
departs from the rule elsewhere has forged that interval, and is caught as any forger is.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, permutations, product
from typing import NamedTuple

import numpy as np

from polstore.freedom.formulas import Floats
from polstore.freedom.series import SLACK, count_bits, number_bits
from polstore.recipe.tensors import as_numbers, from_raw
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

# Naming one of the expressions below, the padding token in it, and a constant factor.
_EXPRESSION_BITS = 64.0
# A sequence is counted whole, or without the token that has no label.
_PARTS = {"all": slice(None), "but the first": slice(1, None), "but the last": slice(None, -1)}


class WayToCount(NamedTuple):
    """Which tokens of which of a batch's tensors are counted. Without `padding` they are summed."""

    tensor: int
    part: str
    padding: float | None


def _tokens(raw: Raw) -> Floats:
    """A row for each of the batch's rows."""
    return as_numbers(from_raw(raw)).numpy().reshape(raw.shape[0], -1)


def ways_to_count(batches: Sequence[Sequence[Raw]]) -> list[WayToCount]:
    """Judging by a few batches. Padding is a usual marker, or the commonest value at either end."""
    ways = []
    for index in range(min(map(len, batches))):
        raws = [batch[index] for batch in batches]
        if any(not raw.shape or not raw.nbytes or not DTYPES[raw.dtype].in_zarr for raw in raws):
            continue
        paddings: set[float | None] = {None, -100, -1, 0}
        for end in (0, -1):
            ends = np.concatenate([_tokens(raw)[:, end] for raw in raws])
            values, counts = np.unique(ends, return_counts=True)
            paddings.add(float(values[counts.argmax()]))
        ways += [WayToCount(index, part, padding) for part in _PARTS for padding in paddings]
    return ways


def count(batch: Sequence[Raw], ways: Sequence[WayToCount]) -> Floats:
    """The batch's count in each of those ways, and last its number of rows."""
    tensors = {way.tensor for way in ways}
    tokens = {i: _tokens(batch[i]) for i in tensors if i < len(batch) and batch[i].nbytes}
    counts = []
    for way in ways:
        part = tokens[way.tensor][:, _PARTS[way.part]] if way.tensor in tokens else np.zeros(0)
        counts.append(part.sum() if way.padding is None else (part != way.padding).sum())
    return np.array([*counts, batch[0].shape[0] if batch and batch[0].shape else 0], np.float64)


# The powers of a pass's own count and of its step's total: own, total, own / total, and so on.
_EXPRESSIONS = ((1, 0), (0, 1), (1, -1), (-1, 0), (0, -1))


def _roundings(terms: Sequence[tuple[Floats | float, int]]) -> Iterator[np.ndarray]:
    """A product of terms to the power 1 or -1, in each way in which a loop may round it."""
    whole = np.prod(np.broadcast_arrays(*(np.power(x, float(n)) for x, n in terms)), axis=0)
    yield from (whole, whole.astype(np.float32))
    for order, by_reciprocal in product(permutations(terms), (False, True)):
        result: np.ndarray = np.ones(1, np.float32)
        for term, power in order:
            narrow = np.asarray(term, np.float32)
            if power == -1 and by_reciprocal:  # As CUDA divides by a number.
                result = result * (1 / narrow)
            elif power:
                result = result * narrow if power == 1 else result / narrow
        yield result


def _gives(numbers: Floats, terms: list[tuple[Floats | float, int]]) -> bool:
    """Whether those terms times a short decimal, or over one, give every bit of the numbers."""
    ratios = numbers / next(_roundings(terms))
    ratio = float(np.median(ratios))
    if not 0 < abs(ratio) < math.inf or not np.allclose(ratios, ratio, SLACK, 0):
        return False
    constants = (float(f"{ratio:.5g}"), 1), (float(f"{1 / ratio:.5g}"), -1)
    return any((numbers == given).all() for c in constants for given in _roundings([*terms, c]))


def expression_bits(numbers: Floats, own: Floats, total: Floats) -> float:
    """The length of an expression that gives each pass's number, or infinity if none does.

    `own` has a row of counts for each pass, and `total` those of its whole step.
    """
    # Equal numbers show nothing of a rule. A zero, from a batch with no token, gives no ratio.
    if len(set(numbers)) < 2 or np.signbit(numbers[numbers == 0]).any():
        return math.inf
    with np.errstate(all="ignore"):
        for (up, down), way in product(_EXPRESSIONS, range(own.shape[1])):
            used = (numbers != 0) | ((own if up else total)[:, way] != 0)
            if _gives(numbers[used], [(own[used, way], up), (total[used, way], down)]):
                return _EXPRESSION_BITS
    return math.inf


def scaler_bits(scales: Sequence[float | None], overflowed: Mapping[int, bool]) -> float:
    """The length of a GradScaler's settings, if they give these scales. Else infinity.

    The scale must shrink after the replayed steps that `overflowed`, and only after those, and
    grow whenever one and the same number of steps has passed since it last changed.
    """
    known = [scale for scale in scales if scale]
    if len(known) != len(scales) or not overflowed:
        return math.inf
    ratios = [after / before for before, after in pairwise(known)]
    if any(
        step < len(ratios) and (ratios[step] < 1) != found for step, found in overflowed.items()
    ):
        return math.inf
    changes = [step for step, ratio in enumerate(ratios) if ratio != 1]
    # The scaler may have been counting before the run began, so the first wait is free to differ.
    waits = [(end - start, ratios[end] > 1) for start, end in pairwise(changes)]
    periods = {wait for wait, grew in waits if grew}
    longest = max([wait for wait, _ in waits] + [len(ratios) - 1 - max(changes, default=0)])
    factors = {float(f"{ratio:.5g}") for ratio in ratios} - {1}
    for step in changes:
        if known[step + 1] != np.float32(known[step] * float(f"{ratios[step]:.5g}")):
            return math.inf
    if len(periods) > 1 or longest > min(periods, default=longest) or len(factors) > 2:
        return math.inf
    first_wait = count_bits(changes[0]) if changes else 0
    return sum(map(number_bits, [known[0], *factors])) + count_bits(longest) + first_wait
