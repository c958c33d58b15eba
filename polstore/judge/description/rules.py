"""Numbers that look chosen, but follow from the run: counts of tokens, and a GradScaler's scale."""

from collections.abc import Sequence
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from polstore.judge.description.bits import Bits, Floats, narrowed
from polstore.recipe.state.tensors import as_numbers, from_raw
from polstore.store.arrays import Raw

# A sequence is counted whole, or without the token that has no label. The last counts rows.
PARTS = (slice(None), slice(1, None), slice(None, -1), None)
# A loop may multiply its three terms in any order, and divide as CUDA does, by a reciprocal.
ROUNDINGS = (None, *product(permutations(range(3)), (False, True)))


class Tokens(NamedTuple):
    """A way to count a batch's tokens: those in one of the PARTS of each row of one `tensor` that
    are not `padding`. Without a `padding` their values are summed."""

    tensor: int
    part: int
    padding: float | None

    def count_in(self, batch: Sequence[Raw]) -> float:
        raw = batch[self.tensor]
        part = PARTS[self.part]
        if part is None:
            return raw.shape[0]
        tokens = as_numbers(from_raw(raw)).numpy().reshape(raw.shape[0], -1)[:, part]
        return float(tokens.sum() if self.padding is None else (tokens != self.padding).sum())


class Weighing(NamedTuple):
    """A rule for a number of each pass, such as its loss's factor. That is the product of the
    pass's count of tokens, its step's total and a constant, each to the power 1, 0 or -1."""

    tokens: Tokens
    powers: tuple[int, ...]
    constant: float
    rounding: int

    @classmethod
    def read(cls, bits: Bits) -> "Weighing":
        tokens = Tokens(bits.whole(), bits.whole(), bits.number() if bits.take(1) else None)
        return cls(tokens, tuple(bits.signed() for _ in range(3)), bits.number(), bits.whole())

    def of_counts(self, steps: Sequence[Sequence[float]]) -> Floats:
        """Return each pass's number. `steps` has the count of each pass in each step."""
        own = np.array([count for step in steps for count in step], float)
        total = np.repeat([float(sum(step)) for step in steps], [len(step) for step in steps])
        terms = own, total, np.full(len(own), self.constant)
        order, by_reciprocal = ROUNDINGS[self.rounding] or (range(3), False)
        rounded = narrowed if self.rounding else np.asarray
        values = np.ones(len(own))
        with np.errstate(all="ignore"):
            for term, power in ((rounded(terms[at]), self.powers[at]) for at in order):
                if power < 0:
                    values = rounded(values * rounded(1 / term) if by_reciprocal else values / term)
                elif power > 0:
                    values = rounded(values * term)
        return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


class Scaler(NamedTuple):
    """A GradScaler's settings. It may have `counted` steps toward its growth before the run."""

    scale: float
    growth: float
    backoff: float
    period: int
    counted: int

    @classmethod
    def read(cls, bits: Bits) -> "Scaler":
        return cls(bits.number(), bits.number(), bits.number(), bits.whole(), bits.signed())

    def scales(self, overflows: Sequence[bool]) -> Floats:
        """Return the first scale, and the scale after each step, given which steps overflowed."""
        scales = [self.scale]
        counted = self.counted
        for has_overflowed in overflows:
            counted = 0 if has_overflowed else counted + 1
            factor = self.backoff if has_overflowed else 1.0
            if counted == self.period:
                factor = self.growth
                counted = 0
            scales.append(float(np.float32(scales[-1] * factor)))
        return np.array(scales)


def claimed_overflows(scales: Floats) -> list[bool]:
    """Return for each step whether the logged scale falls after it. Like a checkpoint, each is a
    claim that the replay of its interval must bear out."""
    return [bool(change < 0) for change in np.diff(scales)]
