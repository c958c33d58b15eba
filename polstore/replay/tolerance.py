"""Judges an inexact replay. Takes numbers and returns a judgement.

Errors are relative to the update that the auditor's own replay made, so a forger gains nothing
from tiny steps. The tolerance comes from the drift that the auditor measures by replaying again
from nudged weights, and never from the prover. docs/evaluation.md has the honest audits that
these constants rest on.

The first nudge is one unit in the last place. If that does not account for the error, two opposite
nudges of 2^-18 of each weight follow, and then two such pairs of 2^-11, or of 2^-9 under autocast.
The largest drift counts, or the one that is usual among the tensors.

The floor is 1% of a tensor's update for weights and buffers and 3% for optimizer state, or that
share of its norm if that is smaller. Optimizer state must also agree value by value, to 10% in the
root mean square. Counters, whatever the replay leaves unchanged, and the state of optimizers that
share weights must be equal.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

# No error above this ever passes, and none below it is ever rejected.
CAP = 0.3
# The cap since format 2, where waypoints cut chaotic intervals into legs.
LEG_CAP = 0.2
# The cap for the grade `bound`.
BOUND_CAP = 0.05
# A tensor's tolerance allows so many times its drift.
DRIFT_FACTOR = 4.0
# A ReLU that flips under one machine's rounding may not flip under a nudge. The floor covers that.
FLOORS = {"weights": 0.01, "optimizer state": 0.03, "buffers": 0.01, "ratios": 0.1}
# An error is rejected only if it is over so many times the drift and the rounding.
REJECT_FACTOR = 3.0

# "ratios" is optimizer state again, with each value's error relative to that value. Adam and its
# kin divide by their state, so its smallest values steer a step as much as its largest.
Part = Literal["weights", "optimizer state", "buffers", "ratios"]
_PARTS: tuple[Part, ...] = ("weights", "optimizer state", "buffers")


class Measure(NamedTuple):
    """How one tensor of `size` values fared in a replay, in l2 norms.

    `update` is how far the replay moved it, `error` how far it ends from the claimed tensor, and
    `drift` how far from that of a nudged replay. `rounding` is one unit in the last place of each
    value.

    `norm` is the replayed tensor's. Emptying a huge momentum is a huge update, which must not make
    room for a planted one, so the floor is a share of the smaller of `norm` and `update`.

    `usual` is the drift of all tensors of its part, as a share of their update. It is needed since
    a few values may flip in a small tensor under another machine's rounding, and not under a nudge.
    """

    name: str
    part: Part
    size: int
    update: float
    error: float
    rounding: float
    # Counters, and whatever else no rounding can change.
    discrete: bool = False
    drift: float = 0.0
    norm: float = math.inf
    usual: float = 0.0

    @property
    def tolerance(self) -> float:
        """The largest error with which this tensor passes."""
        if self.discrete or self.update == self.drift == 0:
            return 0.0
        scale = min(self.update, self.norm)
        drift = max(DRIFT_FACTOR * self.drift, min(DRIFT_FACTOR * self.usual, LEG_CAP) * scale)
        return drift + FLOORS[self.part] * scale + self.rounding


class Judgement(NamedTuple):
    """Whether a replay passed, with the weights' `error` and `drift` relative to their update.

    `worst` is the tensor whose error is the largest share of its tolerance, and `tolerance_used` is
    that share.
    """

    passed: bool
    error: float
    drift: float
    worst: Measure
    tolerance_used: float


def _ratio(part: float, whole: float) -> float:
    """Return `part / whole`, where 0 / 0 is 0 and anything else over 0 is infinite."""
    if whole:
        return part / whole
    return 0.0 if part == 0 else math.inf


def cap_for(version: int) -> float:
    """Return the largest relative error that may pass in a proof of that format."""
    return CAP if version == 1 else LEG_CAP


def relative(measures: Sequence[Measure], amounts: Sequence[float]) -> float:
    """Return `amounts`, one for each tensor, as a single share of the tensors' updates.

    It is the larger of the overall share, and the mean of the tensors' own shares by size. The mean
    keeps one huge update from drowning out the rest.
    """
    overall = _ratio(math.hypot(*amounts), math.hypot(*(m.update for m in measures)))
    moving = [
        (m, amount) for m, amount in zip(measures, amounts, strict=True) if m.update or amount
    ]
    shares = sum(m.size * min(_ratio(amount, m.update), 1) for m, amount in moving)
    return max(overall, _ratio(shares, sum(m.size for m, _ in moving)))


def is_finite(measures: Sequence[Measure]) -> bool:
    return all(math.isfinite(m.update + m.error + m.drift + m.rounding) for m in measures)


def _with_usual_drift(measures: Sequence[Measure]) -> list[Measure]:
    """Return the measures with `usual` set to the mean relative drift of each one's part."""
    usual = {}
    for part in _PARTS:
        chosen = [m for m in measures if m.part == part and not m.discrete]
        shares = sum(m.size * min(_ratio(m.drift, m.update), 1) for m in chosen if m.update)
        usual[part] = _ratio(shares, sum(m.size for m in chosen if m.update))
    return [m._replace(usual=usual.get(m.part, 0.0)) for m in measures]


def judge(measures: Sequence[Measure], cap: float = CAP) -> Judgement:
    """Judge a replay. It passes if all is finite, the weights' relative error is within `cap`, and
    each tensor is within its own tolerance."""
    measures = _with_usual_drift(measures)
    weights = [m for m in measures if m.part == "weights"]
    error = relative(weights, [m.error for m in weights])
    worst = max(measures, key=lambda m: _ratio(m.error, m.tolerance))
    used = _ratio(worst.error, worst.tolerance)
    passed = is_finite(measures) and error <= cap and used <= 1
    return Judgement(passed, error, relative(weights, [m.drift for m in weights]), worst, used)


def beyond_doubt(measures: Sequence[Measure]) -> tuple[Part, float] | None:
    """Return the first part whose relative error is above `CAP` and far beyond its drift, and that
    error. None if there is no such part, or if a measure is not finite."""
    if not is_finite(measures):
        return None
    for part in _PARTS:
        chosen = [m for m in measures if m.part == part and not m.discrete]
        error = math.hypot(*(m.error for m in chosen))
        honest = math.hypot(*(m.drift + m.rounding for m in chosen))
        share = _ratio(error, math.hypot(*(m.update for m in chosen)))
        if share > CAP and error > REJECT_FACTOR * honest:
            return part, share
    return None
