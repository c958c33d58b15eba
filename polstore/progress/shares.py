"""The progress rule: whatever else a forger does, the weights must get from the start to the end.

This gives each span between kept checkpoints its share of that way, by several measures. A share
is never divided by a total that the forger can raise, so decoys make an audit dearer but no weaker.
It takes what the probes saw, and returns numbers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polstore.progress.pieces import Floats
from polstore.progress.probes import Followed, Inherited, Probes

# A span that moves more than this share of the whole way is always replayed.
LARGE = 0.25
# With fewer changed signs than this, they are noise.
_FEWEST_FLIPS = 48
# Honest runs stray now and then, and come back after long. Such stretches are left out of the
# draws, the longest first, as far as they make no more than this share of the way.
_LONG = 4
_EXCUSED = 1 / 8
# Measures that honest noise can inflate are cut to these totals.
_UNDOING = 0.25
_UNKNOWN_STATE = 1.0
_HANDED_ON = 1 / 6


class Approach(NamedTuple):
    """How the least distance so far to the last weights falls, in one view of the weights.

    Span i lowers it by `shares[i]`, and ends a stretch that began with span `since[i]`.
    """

    shares: Floats
    since: np.ndarray
    excused: float


class Progress(NamedTuple):
    """What the rule measured.

    `certain` has the spans that must be replayed, each with its reason. `shares` has each span's
    share of the way, under each reason for counting it. `sizes` are the spans' raw lengths.
    """

    certain: dict[int, str]
    shares: dict[str, Floats]
    approaches: list[Approach]
    sizes: Floats


def _norms(rows: Floats) -> Floats:
    norms: Floats = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return norms


def _ratio(parts: Floats, wholes: Floats) -> Floats:
    """Divide elementwise, with 0 where the divisor is 0."""
    return np.divide(parts, wholes, out=np.zeros_like(parts), where=wholes != 0)


def _raw(chunk: Followed) -> Floats:
    """Return the values, scaled so that their distances estimate those in the whole model."""
    return chunk.values * np.sqrt(chunk.weights)


def _direction(chunk: Followed) -> Floats:
    """Return the values with each row scaled to one length, so that only its direction counts."""
    raw = _raw(chunk)
    return _ratio(raw, _norms(raw)[:, None]) * math.sqrt(chunk.weights.sum())


def _typical(chunk: Followed) -> Floats:
    """Return each value's gap to its last, in units of the chunk's typical way. Large gaps are cut
    off, so that each value counts alike."""
    gaps = chunk.values - chunk.values[-1]
    moved = np.abs(gaps[0][gaps[0] != 0])
    if not len(moved):
        return np.zeros(gaps.shape)
    typical: Floats = np.clip(gaps / np.median(moved), -3, 3)
    return typical


def _along(points: Floats) -> Floats:
    """Return each span's movement along the straight way, forward or back, as a share of it."""
    way = points[-1] - points[0]
    positions = points @ way
    return np.abs(np.diff(positions)) / (way @ way) if way.any() else np.zeros(len(points) - 1)


def _approach(distances: Floats, counting: np.ndarray | bool = True) -> Approach:
    """Return the `Approach`, given each checkpoint's distance to the last. Only the spans marked
    in `counting` get a share."""
    shares = -np.diff(np.minimum.accumulate(distances / distances[0]))
    ends = np.flatnonzero(shares > 0)
    since = np.arange(len(shares))
    since[ends] = np.concatenate([[0], ends[:-1] + 1])
    shares = np.where(counting, shares, 0)
    excused = 0.0
    for end in sorted(ends, key=lambda end: since[end] - end):
        if end - since[end] >= _LONG and excused + shares[end] <= _EXCUSED:
            excused += shares[end]
            shares[end] = 0
    return Approach(shares, since, excused)


def _undoing(points: Floats, along: Floats) -> Floats:
    """How much of the coming progress each span prepares, by undoing its sideways part in advance.

    Real steps can make all the progress, if forged ones keep them on course.
    """
    # Only the angles between moves count here, and a part of the values shows those.
    points = np.ascontiguousarray(points[:, :: points.shape[1] // 2048 + 1])
    moves = np.diff(points, axis=0)
    done = np.concatenate([[0], np.cumsum(along)])
    found = np.zeros(len(moves))
    horizon = 1
    while horizon < len(moves):
        ends = np.minimum(np.arange(1, len(points)) + horizon, len(moves))
        ahead = points[ends] - points[1:]
        undone = _ratio(-np.einsum("ij,ij->i", moves, ahead), _norms(ahead) ** 2).clip(0, 1)
        found = np.maximum(found, undone**2 * (done[ends] - done[1:]))
        horizon *= 4
    return found


class _Measured(NamedTuple):
    """The spans in one view of the weights: each one's size and progress, as shares of the way."""

    sizes: Floats
    along: Floats
    approach: Approach
    undoing: Floats


def _by_distance(points: Floats) -> _Measured | None:
    """Measure the spans by plain distance. Return None if the run ends where it began."""
    distances = _norms(points - points[-1])
    if not distances[0]:
        return None
    along = _along(points)
    sizes = _norms(np.diff(points, axis=0)) / distances[0]
    return _Measured(sizes, along, _approach(distances), _undoing(points, along))


def _by_direction(chunks: Sequence[Followed]) -> _Measured | None:
    """Measure the spans by how they turn each chunk, which no scaling of the weights can hide."""
    # A tensor that starts at zero has no direction at first, and one that only shrinks keeps it.
    turning = [_direction(chunk) for chunk in chunks if chunk.values[0].any()]
    turning = [points for points in turning if not np.allclose(points[0], points[-1], 1e-5, 0)]
    return _by_distance(np.hstack(turning)) if turning else None


def _by_signs(chunks: Sequence[Followed]) -> _Measured | None:
    """Measure the spans by the signs that they change. Return None if too few signs changed.

    Values near zero flicker, which is no progress. So a span counts by the signs that it settles
    for good, or by all that it turns if they agree beyond chance.
    """
    signs = np.sign(np.hstack([chunk.values for chunk in chunks]))
    weights = np.concatenate([chunk.weights for chunk in chunks])
    wrong = signs != signs[-1]
    if wrong[0].sum() < _FEWEST_FLIPS:
        return None
    way = weights[wrong[0]].sum()
    turned = np.diff(wrong.astype(np.float32), axis=0)
    last_wrong = len(signs) - 1 - wrong[::-1, wrong[0]].argmax(axis=0)
    settled = np.bincount(last_wrong, weights[wrong[0]], len(turned))

    def agree(turns: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(turns.sum(axis=1)) > 2 * np.sqrt(np.abs(turns).sum(axis=1)))

    on_the_way = turned[:, wrong[0]]
    together = np.where(agree(on_the_way), np.abs(on_the_way @ weights[wrong[0]]), 0)
    approach = _approach(wrong @ weights, agree(turned))
    sizes = np.abs(turned) @ weights / way
    return _Measured(sizes, np.maximum(settled, together) / way, approach, np.zeros(len(turned)))


def _retained(state: Inherited) -> Floats:
    """Return how much of the state outlasts each span: what the logs say, or more if the values
    show more."""
    before = state.values[:-1]
    after = state.values[1:]
    if state.squares:
        seen = np.quantile(np.where(before > 0, _ratio(after, before), 1), 0.1, axis=1)
    else:
        seen = _ratio(np.einsum("ij,ij->i", before, after), _norms(before) ** 2)
    logged = 0 if state.retention is None else state.retention
    retained: Floats = np.maximum(seen.clip(0, 1), logged)
    return retained


def _origins(state: Inherited, progress: Floats) -> Floats:
    """Return each span's share of the progress that later spans made with state which it added."""
    values = state.values
    retained = _retained(state)
    added = values[1:] - retained[:, None] * values[:-1]
    if state.squares:  # A step divides by each value, so the smallest count as much as any.
        worth = _ratio(np.ones_like(values), values) / np.maximum((values > 0).sum(1), 1)[:, None]
    else:
        worth = _ratio(values, _norms(values)[:, None] ** 2)
    # A child proof may go on with the last state, so whatever made that is owed a share too.
    found = np.zeros(len(progress))
    owed = _HANDED_ON * worth[-1]
    for span in reversed(range(len(progress))):
        found[span] = np.abs(added[span]) @ owed if state.squares else abs(added[span] @ owed)
        owed = retained[span] * owed + progress[span] * worth[span]
    return found if state.retention is not None else _cut_to(found, _UNKNOWN_STATE)


def _cut_to(shares: Floats, total: float) -> Floats:
    """Scale the shares down, if their sum is over `total`."""
    return shares * min(1, total / (shares.sum() or 1))


def _own_progress(chunk: Followed) -> Floats:
    """Return each span's share of this one chunk's way."""
    along = _along(_raw(chunk))
    if signs := _by_signs([chunk]):
        along = np.maximum(along, signs.along)
    return _cut_to(along, 1)


def _inherited(probes: Probes, along: Floats) -> Floats:
    """Return each span's share of the progress made with its state, by whichever kind of state
    gives it most."""
    found = [np.zeros(len(along))]
    for field in {field for chunk in probes.followed for field in chunk.state}:
        chunks = [chunk for chunk in probes.followed if field in chunk.state]
        found.append(np.mean([_origins(t.state[field], _own_progress(t)) for t in chunks], axis=0))
    found += [_origins(state, _cut_to(along, 1)) for state in probes.carried]
    for chunk, spans in probes.jumped:
        # Enough that a span which made all of the state is certain to be replayed.
        jump = np.isin(np.arange(len(along)), [*spans]) / 4
        found += [_origins(state, jump) for state in chunk.state.values()]
    largest: Floats = np.max(found, axis=0)
    return largest


def measure(probes: Probes, spans: int) -> Progress:
    """Return every span's shares of the way, and the spans that must be replayed in any case."""
    certain = dict.fromkeys(sorted(probes.jumps), "a jump in one tensor")
    views: list[_Measured] = []
    along = sizes = undoing = np.zeros(spans)
    with np.errstate(all="ignore"):
        if chunks := probes.followed:
            raw = np.hstack([*map(_raw, chunks)])
            found = _by_distance(raw), _by_direction(chunks), _by_signs(chunks)
            views = [view for view in found if view]
            sizes = _norms(np.diff(raw, axis=0))
            along = _along(np.hstack([*map(_typical, chunks)]))
        for view in views:
            along = np.maximum(along, view.along)
            undoing = np.maximum(undoing, view.undoing)
            for span in np.flatnonzero(view.sizes > LARGE).tolist():
                certain.setdefault(span, "a large move")
        shares = {
            "progress": np.max([along, *(view.approach.shares for view in views)], axis=0),
            "state that made progress": _inherited(probes, along),
            "preparing progress": _cut_to(undoing, _UNDOING),
        }
    # What cannot be measured is replayed.
    shares = {why: np.nan_to_num(values, nan=1, posinf=1) for why, values in shares.items()}
    return Progress(certain, shares, [view.approach for view in views], sizes)
