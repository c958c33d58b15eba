"""Chooses the intervals to replay, from the probes and the auditor's secret seed."""

import random
from itertools import pairwise

from polstore.judge import sample
from polstore.judge.evidence import Plan
from polstore.options import Options
from polstore.progress import probes, shares
from polstore.progress.way import Way
from polstore.proof.reader import Proof
from polstore.replay.notes import Point

# Samples of up to this size read no probes.
_UNPROBED = 4
_PROBED_CHUNKS = 8
_PAIRS = 3


def make(
    proof: Proof,
    way: Way,
    retention: probes.Retention,
    curve: list[Point],
    asked: Options,
    seed: int,
) -> Plan:
    """The sizes of the updates are noted in `curve`, for the page."""
    total = proof.intervals
    cap = asked.intervals
    found = None
    is_whole = asked.all or (cap or sample.USUAL) >= total
    is_probed = not is_whole and (cap is None or cap > _UNPROBED)
    if (is_probed or asked.html) and len(way.kept) > 1:
        # A sample that is too small for the rule has no use for all the probes.
        draws = min((cap or sample.USUAL) * 2 // 5, _PROBED_CHUNKS) or 1
        found = shares.measure(probes.probe(proof, way, retention, seed, draws), len(way.kept) - 1)
        for (first, end), size in zip(pairwise(way.kept), found.sizes.tolist(), strict=True):
            curve[(first + end - 1) // 2].update = size
    if is_whole:
        return sample.everything(total)
    return sample.choose(way.kept, total, cap, found if is_probed else None, random.Random(seed))


def for_reruns(between: Plan, checkpoints: int, total: int, seed: int) -> Plan:
    """Adds to the plan for the intervals between a trainer's checkpoints: the one that leads to the
    first, the last two, and for a few draws the one before. The rerun then goes through both, and
    so shows that the bytes which are not compared reach nothing."""
    chosen = {index + 1: why for index, why in between.chosen.items()}
    inner = [index for index in chosen if 2 < index < checkpoints - 1 and index - 1 not in chosen]
    added = {
        i - 1: "before a draw" for i in random.Random(seed).sample(inner, min(_PAIRS, len(inner)))
    }
    added |= dict.fromkeys(range(min(2, total)), "first")
    added |= dict.fromkeys(range(max(checkpoints - 1, 0), total), "last")
    if len(chosen := added | chosen) == total and between.progress_coverage == 0:
        return sample.everything(total)
    return between._replace(chosen=dict(sorted(chosen.items())))
