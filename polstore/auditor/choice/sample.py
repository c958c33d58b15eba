"""Chooses the intervals to replay. Takes scores and randomness, and returns a plan."""

import random
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from polstore.auditor.choice.probes import Floats, Probes

CONFIDENCE = 0.99
_NEIGHBOURS = 5


class Plan(NamedTuple):
    """Why each interval was chosen, and the smallest share of forged ones that would be noticed."""

    chosen: dict[int, str]
    coverage: float


def everything(total: int) -> Plan:
    return Plan(dict.fromkeys(range(total), "all"), 0.0)


def _standing_out(sizes: Floats) -> Floats:
    """Each size over the median of those around it. Early intervals are large in any run."""
    values = sizes.tolist()
    around = [
        median(values[max(i - _NEIGHBOURS, 0) : i + _NEIGHBOURS + 1]) for i in range(len(sizes))
    ]
    ratios: Floats = sizes / np.maximum(around, 1e-30)
    return ratios


def coverage(chances: Floats, draws: int, total: int) -> float:
    """The forger is assumed to know the chances, and to forge the intervals least likely drawn."""
    if len(chances) <= draws:
        return 0.0
    missed = (1 - np.minimum(np.cumsum(np.sort(chances)), 1)) ** draws
    enough = np.flatnonzero(missed <= 1 - CONFIDENCE)
    certain = len(chances) - draws + 1
    return min(int(enough[0]) + 1 if len(enough) else certain, certain) / total


def choose(total: int, count: int, probes: Probes | None, rng: random.Random) -> Plan:
    """The last, the first and the top one of each score make up to half. The rest are drawn."""
    picks: list[tuple[Sequence[int], str]] = [([total - 1], "last"), ([0], "first")]
    chances = np.full(total, 1 / total)
    if probes and len(probes.weights):
        spans = [range(*pair) for pair in pairwise([*probes.starts, probes.end])]
        scores = {
            "largest step toward the last weights": np.maximum(probes.line, 0),
            "largest change in weights": probes.weights,
            "oddest change in optimizer state": _standing_out(probes.optimizer),
            "oddest change in buffers": _standing_out(probes.buffers),
        }
        scores = {name: score for name, score in scores.items() if score.sum() > 0}
        for name, score in scores.items():
            taken = {index for indices, _ in picks for index in indices}
            ranked = (spans[i] for i in np.argsort(-score, kind="stable"))
            picks.append((next((span for span in ranked if not taken.issuperset(span)), ()), name))
        # A jump may be an honest step that amplifies something planted just before it.
        jumps = _standing_out(probes.weights)
        if (jump := int(jumps.argmax())) and jumps[jump] > 3:
            for span in spans[jump - 1 : jump + 1]:
                if not {index for indices, _ in picks for index in indices}.issuperset(span):
                    picks.append((span, "around a jump"))
        for score in scores.values():
            for span, share in zip(spans, score / score.sum(), strict=True):
                chances[span.start : span.stop] += share / len(span) / len(scores)
    picks = [pick for pick in picks if pick[0]][: (count + 1) // 2 if count > 1 else 0]
    chosen = {index: why for indices, why in reversed(picks) for index in indices}
    rest = [index for index in range(total) if index not in chosen]
    draws = min(count - len(picks), len(rest))
    weights = chances[rest] / (chances[rest].sum() or 1)
    # Sorting by these keys draws without replacement, and a larger count keeps the earlier draws.
    keys = [rng.expovariate(1) / weight for weight in weights]
    chosen |= {rest[i]: "drawn" for i in np.argsort(keys)[:draws]}
    return Plan(dict(sorted(chosen.items())), coverage(weights, draws, total))
