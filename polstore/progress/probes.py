"""Reads the same few secret parts of every kept checkpoint, to see where a run moved and how."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from polstore.progress import jumps, sites
from polstore.progress.history import History
from polstore.progress.pieces import Floats, Piece
from polstore.progress.way import Way
from polstore.proof.reader import Proof
from polstore.store.arrays import Array
from polstore.store.dtypes import is_float

# Values kept of each probed chunk: as many as make this total over all checkpoints, within limits.
_VALUES = 1 << 20
_FEWEST = 128
_MOST = 1024
# How many probed chunks have their optimizer state read too, and how many carried tensors are.
_FOLLOWED = 3
_CARRIED = 4
# At how many random times the state that traces keep is looked at, and how many of its tensors.
_TIMES = 2
_SEARCHED = 256
# Given a key of optimizer state: how much of that state outlasts each span, if that is known.
Retention = Callable[[str], Floats | None]


class Inherited(NamedTuple):
    """State that a span takes over from the one before, in a row for each kept checkpoint.

    `squares` says that it is a running sum of squares, which a step divides by.
    """

    values: Floats
    retention: Floats | None = None
    squares: bool = False


class Track(NamedTuple):
    """Some weights, in a row for each kept checkpoint, and how many each of them stands for.

    `state` is their optimizer's, by field, if that was read.
    """

    values: Floats
    weights: Floats
    state: dict[str, Inherited]


class Probes(NamedTuple):
    """What the probes saw. Span i leads from the kept checkpoint i to the next.

    `jumps` has the spans in which one tensor jumped, with the tracks of a few such tensors.
    `carried` is other state that training reads, such as a buffer or a second model.
    """

    tracks: list[Track]
    carried: list[Inherited]
    jumps: set[int]
    jumped: list[tuple[Track, set[int]]]


class _Prober:
    def __init__(self, proof: Proof, way: Way, retention: Retention, seed: int, draws: int) -> None:
        self._proof = proof
        self._way = way
        self._retention = retention
        self._rng = rng = np.random.default_rng([seed, 1])
        self._count = min(max(_VALUES // len(way.kept), _FEWEST), _MOST)
        arrays = way.last.arrays
        # BatchNorm's statistics are noisy and follow the weights, and counters only count.
        learned = {
            key
            for key in arrays.keys() - way.roles.statistics
            if is_float(arrays[key].dtype) or arrays[key].chunks
        }
        self.scanned = sites.to_scan(way, learned, draws, rng)
        small = [p for p in way.changes if p.key in learned and not arrays[p.key].chunks]
        self.small = [small[i] for i in rng.permutation(len(small))[: self._count // 8]]
        self.suspects = sites.to_search(way, rng)
        watched = [*(drawn.piece for drawn in self.scanned), *self.small, *self.suspects]
        watched += [state for piece in watched for state in self._state_of(piece)]
        self.history = History(proof, way, watched)

    def prefetch(self, followed: int) -> None:
        """One checkpoint's chunks lie in one pack, so they are asked for together."""
        pieces = [drawn.piece for drawn in self.scanned]
        pieces += [state for piece in pieces[:followed] for state in self._state_of(piece)]
        self.history.prefetch(
            (piece, time) for time in range(len(self.history)) for piece in pieces
        )

    def idle_state(self) -> list[Piece]:
        """Optimizer state of weights that end as they began. A child proof could yet use it."""
        idle = (piece for piece in self.suspects if piece not in self._way.changes)
        return [state for piece in idle for state in self._state_of(piece)]

    def _state_of(self, piece: Piece) -> list[Piece]:
        return [*sites.state_of(piece, self._way).values()]

    def _some_values(self, piece: Piece, count: int) -> tuple[np.ndarray, Floats]:
        first, last = (self.history.at(piece, time) for time in (0, len(self.history) - 1))
        return sites.coordinates(first, last, count, self._rng)

    def _inherited(self, piece: Piece, count: int, history: History | None = None) -> Inherited:
        history = history or self.history
        size = len(history.at(piece, 0))
        values = history.track(piece, np.sort(self._rng.permutation(size)[:count]))
        retention = self._retention(piece.key) if piece.key.startswith("optimizer/") else None
        # Nothing says what a trainer's own files hold, so there the signs decide alone.
        could_be = retention is not None or piece.key.startswith("file/")
        return Inherited(values, retention, could_be and bool((values >= 0).all()))

    def track(self, piece: Piece, weight: float, *, followed: bool) -> Track:
        coordinates, weights = self._some_values(piece, self._count)
        fields = sites.state_of(piece, self._way) if followed else {}
        state = {field: self._inherited(own, self._count) for field, own in fields.items()}
        return Track(self.history.track(piece, coordinates), weight * weights, state)

    def small_tensors(self, *, followed: bool) -> Track:
        """The inline tensors side by side, as one track."""
        count = max(self._count // len(self.small), 8)
        values = []
        weights = []
        state: dict[str, list[Inherited]] = {}
        for piece in self.small:
            coordinates, own_weights = self._some_values(piece, count)
            values.append(self.history.track(piece, coordinates))
            weights.append(own_weights)
            for field, own in (sites.state_of(piece, self._way) if followed else {}).items():
                state.setdefault(field, []).append(self._inherited(own, count))
        joined = {field: _side_by_side(parts) for field, parts in state.items()}
        return Track(np.hstack(values), np.concatenate(weights), joined)

    def carried(self) -> list[Inherited]:
        """Changing tensors that training reads: buffers, and weights that end as they began."""
        changing = [
            piece
            for piece in self.suspects
            if piece.key in self._way.roles.read
            and self.history.changed[piece.key]
            and (piece.key not in self._way.roles.trained or piece not in self._way.changes)
        ]
        sizes = np.array([math.prod(self._way.last.arrays[p.key].shape) for p in changing], float)
        order = np.argsort(self._rng.exponential(size=len(sizes)) / sizes)
        return [self._inherited(changing[index], self._count) for index in order[:_CARRIED]]

    def _where_weights_move(self, tracks: Sequence[Track]) -> set[int]:
        """The span that goes furthest along the way, and some drawn by how far they go."""
        points = np.hstack([track.values * np.sqrt(track.weights) for track in tracks])
        with np.errstate(all="ignore"):
            along = np.nan_to_num(np.abs(np.diff(points @ (points[-1] - points[0]))), posinf=0)
        along = along / (along.max() or 1) + 1e-12
        drawn = self._rng.choice(len(along), _TIMES, p=along / along.sum())
        return {int(along.argmax()), *drawn.tolist()} - {0}

    def kept_by_traces(self, tracks: Sequence[Track]) -> tuple[list[Inherited], set[int]]:
        """A trace may keep any tensor for any time, and drop it before the end. So such state is
        looked for where the weights move. Returns some of it, and the spans in which any jumped."""
        proof = self._proof
        way = self._way
        keys = way.roles.read - {*way.roles.searched}
        arrays: dict[str, Array] = {}
        by_time: dict[int, list[Piece]] = {}
        for time in sorted(self._where_weights_move(tracks)) if keys and tracks else ():
            found = proof.checkpoint(proof.links[way.kept[time]]).arrays
            held = {key: found[key] for key in sorted(keys & found.keys()) if found[key].nbytes}
            by_time[time] = [
                Piece(key, int(self._rng.integers(len(held[key].chunks) or 1)))
                for key in self._by_size(held)[:_SEARCHED]
                if arrays.setdefault(key, held[key]).shape == held[key].shape
                and arrays[key].dtype == held[key].dtype
            ]
        if not (watched := {piece.key: piece for own in by_time.values() for piece in own}):
            return [], set()
        history = History(proof, way, chain(*by_time.values()), arrays)
        jumped = (jumps.find(history, own, time).values() for time, own in by_time.items())
        followed = (watched[key] for key in self._by_size(arrays)[:_CARRIED])
        state = [self._inherited(piece, self._count, history) for piece in followed]
        return state, set[int]().union(*chain(*jumped))

    def _by_size(self, arrays: Mapping[str, Array]) -> list[str]:
        """The keys in a random order, in which large tensors tend to come first."""
        return sorted(
            arrays, key=lambda key: self._rng.exponential() / math.prod(arrays[key].shape)
        )

    def rare_changes(self) -> set[int]:
        """A tensor that hardly ever changes shows in the digests alone, wherever the probes are."""
        rare = [s for s in self.history.changed.values() if 0 < len(s) <= len(self.history) / 20]
        if not rare:
            return set()
        rarest = min(rare, key=lambda spans: len(spans) + self._rng.random())
        return {rarest[0], rarest[self._rng.integers(len(rarest))]}


def _side_by_side(parts: Sequence[Inherited]) -> Inherited:
    known = [part.retention for part in parts if part.retention is not None]
    retention = np.max(known, axis=0) if len(known) == len(parts) else None
    values = np.hstack([part.values for part in parts])
    return Inherited(values, retention, all(part.squares for part in parts))


def probe(proof: Proof, way: Way, retention: Retention, seed: int, draws: int) -> Probes:
    """Follows up to `draws` chunks of the weights, and looks for jumps in many more."""
    prober = _Prober(proof, way, retention, seed, draws)
    followed = min(_FOLLOWED, draws // 2)
    prober.prefetch(followed)
    tracks = [
        prober.track(piece, weight, followed=number < followed)
        for number, (piece, weight) in enumerate(prober.scanned)
    ]
    if prober.small:
        tracks.append(prober.small_tensors(followed=len(tracks) < followed))
    found = jumps.find(prober.history, [*prober.suspects, *prober.idle_state()]) if followed else {}
    # The first span inherits nothing that the start does not explain.
    later = [(p, s - {0}) for p, s in found.items() if s - {0} and p.key in way.roles.state]
    jumped = [(prober.track(p, 1.0, followed=True), spans) for p, spans in later[:_CARRIED]]
    carried = prober.carried()
    kept, planted = prober.kept_by_traces(tracks) if followed else ([], set())
    certain = prober.rare_changes().union(planted, *found.values())
    return Probes(tracks, [*carried, *kept], certain, jumped)
