"""Chooses the intervals to replay, from random draws and each span's progress toward the last
weights. A span is the intervals between two checkpoints that were kept."""

import math
import random
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

import numpy as np

from polstore.judge.evidence import Plan
from polstore.progress.pieces import Floats
from polstore.progress.shares import Progress

CONFIDENCE = 0.99
# The way to the last weights is cut into this many parts, and one draw is made from each.
LEVELS = 8
# A sample is filled up to this size with uniform draws.
USUAL = 20
# A sample that meets the progress rule has at least this many uniform draws.
_UNIFORM = 3


def everything(total: int) -> Plan:
    return Plan(dict.fromkeys(range(total), "all"), 0.0, 0.0)


def coverage(among: int, draws: int, total: int) -> float:
    """Return the share of `total` intervals that must be forged for `draws` uniform draws from
    `among` of them to hit one, with CONFIDENCE."""
    if among <= draws:
        return 0.0
    missed = 1.0
    for forged in range(1, among + 1):
        missed *= (among - draws - forged + 1) / (among - forged + 1)
        if missed <= 1 - CONFIDENCE:
            break
    return forged / total


def _progress_coverage(progress: Progress, shares: Floats) -> float:
    """Return the smallest forged share of the way that the draws would notice. `shares` are those
    of the spans left to chance. The forger is assumed to spread evenly, the hardest case."""
    draws = math.ceil(LEVELS * shares.sum())
    noticed = shares.sum() * (1 - (1 - CONFIDENCE) ** (1 / draws)) if draws else 0.0
    at_stake = progress.shares["progress"][shares > 0].sum()
    excused = max((approach.excused for approach in progress.approaches), default=0.0)
    return float(min(min(noticed, at_stake) + excused, 1))


def _draws(shares: Floats, rng: random.Random) -> Iterator[tuple[int, float]]:
    """Yield a random span from each equal part of the way, and the level drawn within its share."""
    ends = np.cumsum(shares)
    parts = math.ceil(LEVELS * ends[-1])
    for part in range(parts):
        level = (part + rng.random()) / parts * ends[-1]
        span = min(int(np.searchsorted(ends, level, side="right")), len(ends) - 1)
        yield span, float(ends[span] - level)


def _required(progress: Progress, rng: random.Random) -> tuple[dict[int, str], Floats]:
    """Return the spans that the progress rule asks for, the most telling first, each with its
    reason. Also returns the shares that were left to chance."""
    reasons = [*progress.shares]
    table = np.array([*progress.shares.values()])
    shares = table.max(axis=0)
    why = [reasons[row] for row in table.argmax(axis=0)]
    certain = {int(span): why[span] for span in np.flatnonzero(shares >= 1 / LEVELS)}
    certain |= progress.certain
    required = dict(sorted(certain.items(), key=lambda item: -min(shares[item[0]], 1)))
    levels = [(span, 0.0) for span in required if shares[span] >= 1 / LEVELS]
    left = np.where(shares >= 1 / LEVELS, 0, shares)
    # A span that is replayed anyway stays in the draw only for the stretch that it ends.
    for span in (*required, 0, len(shares) - 1):
        ending = [a.shares[span] for a in progress.approaches if a.since[span] < span]
        left[span] = min(left[span], max(ending, default=0))
    drawn = [*_draws(left, rng)]
    rng.shuffle(drawn)
    for span, _ in drawn:
        required.setdefault(span, why[span])
    for span, level in levels + drawn:
        for approach in progress.approaches:
            # A certain span's stretch is as likely as its own share of the approach makes it.
            if approach.shares[span] > (level or rng.random() / LEVELS):
                for earlier in reversed(range(approach.since[span], span)):
                    required.setdefault(earlier, "on the way to progress")
    return required, left


def choose(
    kept: Sequence[int], total: int, cap: int | None, progress: Progress | None, rng: random.Random
) -> Plan:
    """Return the plan: the ends, the spans that the progress rule asks for, and uniform draws.

    `kept` are the checkpoints in the store. A span between two counts as one toward `cap`. Without
    a cap, all that the rule asks for is replayed. For weights that keep wandering, as they do under
    a high constant rate, that can be the whole run.
    """
    spans = [range(start, end) for start, end in pairwise(kept)]
    picks: dict[range, str] = {range(total - 1, total): "last", range(1): "first"}
    needed = None
    left = np.zeros(len(spans))
    if progress:
        required, left = _required(progress, rng)
        # Every interval of the first and last span is replayed, since they are left out of draws.
        if kept[-1] == total:
            picks = {spans[-1]: "last", spans[0]: "first"}
        picks |= {spans[span]: why for span, why in required.items() if spans[span] not in picks}
        needed = min(len(picks) + _UNIFORM, total)
    met = needed is not None and needed <= (cap or needed)
    count = cap or (max(USUAL, needed) if needed and met else USUAL)
    if not met:
        room = (2 * count + 1) // 3 if count > 1 else 0
        picks = dict([*picks.items()][:room])
    chosen = {index: why for indices, why in reversed(picks.items()) for index in indices}
    rest = [index for index in range(total) if index not in chosen]
    # On a thin proof each draw costs half a span, and the rule's spans are many intervals already.
    wanted = max(USUAL - len(chosen), _UNIFORM) if met and not cap else count - len(picks)
    draws = min(wanted, len(rest))
    # Sorting by these keys draws without replacement, and a larger count keeps the earlier draws.
    keys = [rng.random() for _ in rest]
    chosen |= {rest[i]: "drawn" for i in np.argsort(keys)[:draws]}
    if len(chosen) == total:
        return Plan(dict(sorted(chosen.items())), 0.0, 0.0, needed)
    uniform = draws / len(rest)
    chances = dict.fromkeys(chain(*picks), 1.0) | dict.fromkeys(rest, uniform)
    for span, share in zip(spans, left.tolist(), strict=True):
        if met and share:
            chances |= dict.fromkeys(span, min(LEVELS * share + uniform, 1))
    shown = _progress_coverage(progress, left) if progress and met and kept[-1] == total else None
    chances = {index: chances[index] for index in chosen}
    missed = coverage(len(rest), draws, total)
    return Plan(dict(sorted(chosen.items())), missed, shown, needed, chances)
