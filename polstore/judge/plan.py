"""Chooses the intervals to replay, from the probes and the auditor's secret seed."""

import random
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

from polstore.errors import Inconclusive
from polstore.judge import memory, sample
from polstore.judge.evidence import Plan
from polstore.options import Options
from polstore.progress import probes, shares
from polstore.progress.tracks import LOST, Tracks
from polstore.progress.way import Way
from polstore.proof import tracks as listing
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
    added: Callable[[Plan], Iterable[int]],
) -> Plan:
    """Return the intervals to replay. The sizes of the updates are noted in `curve`, for the page.

    Raises `Inconclusive` if the choice rests on tracks that the checkpoints contradict, around
    these intervals or those that the caller will have `added` to them.
    """
    total = proof.intervals
    cap = asked.intervals
    is_whole = asked.all or (cap or sample.USUAL) >= total
    is_probed = not is_whole and (cap is None or cap > _UNPROBED)
    # Any audit that shows its secret draws fixes the tracks, even if it does not read them.
    listed = _fixed_tracks(proof, seed, is_needed=is_probed) if asked.html or not is_whole else None
    tracks = Tracks.of(proof, way, listed) if is_probed else None
    found = None
    if (is_probed or asked.html) and len(way.kept) > 1:
        # A sample that is too small for the rule has no use for all the probes.
        draws = min((cap or sample.USUAL) * 2 // 5, _PROBED_CHUNKS) or 1
        seen = probes.probe(proof, way, retention, seed, draws, tracks)
        found = shares.measure(seen, len(way.kept) - 1)
        for (first, end), size in zip(pairwise(way.kept), found.sizes.tolist(), strict=True):
            curve[(first + end - 1) // 2].update = size
    if is_whole:
        return sample.everything(total)
    plan = sample.choose(way.kept, total, cap, found if is_probed else None, random.Random(seed))
    if tracks:
        tracks.confirm(_ends_of_spans(way.kept, {*plan.chosen, *added(plan)}))
    return plan


def _fixed_tracks(proof: Proof, seed: int, *, is_needed: bool) -> listing.Tracks | None:
    """Return the list of tracks that the first audit with this seed found, if it found any."""
    offered = listing.digest_for(proof.store, proof.root)
    listed = listing.read(proof.store, offered)
    fixed = memory.fix_tracks(proof.root, seed, offered if listed else None)
    if fixed != offered:
        listed = listing.read(proof.store, fixed)
    if fixed and is_needed and not listed:
        raise Inconclusive(LOST)
    return listed


def _ends_of_spans(kept: Sequence[int], intervals: Iterable[int]) -> set[int]:
    """Return the positions in `kept` of the checkpoints on both sides of those intervals."""
    last = len(kept) - 1
    following = {bisect_right(kept, index) for index in intervals}
    return {0, last} | {at - 1 for at in following} | {min(at, last) for at in following}


def for_reruns(between: Plan, checkpoints: int, total: int, seed: int) -> Plan:
    """Return the plan for a trainer's proof, given the one for the intervals between checkpoints.

    It adds the interval that leads to the first checkpoint, the last two, and for a few draws the
    interval before. A rerun then goes through both of a pair, which shows that the bytes that are
    not compared reach nothing.
    """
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
