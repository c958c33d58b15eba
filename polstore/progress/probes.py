"""Reads the same few secret parts of every kept checkpoint, to see where a run moved and how."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from polstore.progress import jumps, sites
from polstore.progress.history import History
from polstore.progress.pieces import Floats, Piece
from polstore.progress.tracks import Tracks
from polstore.progress.way import Way
from polstore.proof.reader import Proof
from polstore.store.arrays import Array
from polstore.store.dtypes import is_float

# How many probed chunks have their optimizer state read too.
_WITH_STATE = 3
# How many carried tensors are followed.
_CARRIED = 4
# State that traces keep is looked for at this many random times, in up to this many tensors.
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


class Followed(NamedTuple):
    """Some weights, in a row for each kept checkpoint, and how many each of them stands for.

    `state` is their optimizer's, by field, if that was read.
    """

    values: Floats
    weights: Floats
    state: dict[str, Inherited]


class Probes(NamedTuple):
    """What the probes saw. Span i leads from the kept checkpoint i to the next.

    `jumps` has the spans in which one tensor jumped, and `jumped` follows a few such tensors.
    `carried` is other state that training reads, such as a buffer or a second model.
    """

    followed: list[Followed]
    carried: list[Inherited]
    jumps: set[int]
    jumped: list[tuple[Followed, set[int]]]


class _Prober:
    """Draws the secret places, and reads them from the tracks or else from the checkpoints."""

    def __init__(
        self,
        proof: Proof,
        way: Way,
        retention: Retention,
        seed: int,
        draws: int,
        tracks: Tracks | None,
    ) -> None:
        self._proof = proof
        self._way = way
        self._retention = retention
        self._tracks = tracks
        self._rng = rng = np.random.default_rng([seed, 1])
        self._count = sites.values_to_follow(len(way.kept))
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

    def prefetch(self, with_state: int) -> None:
        """Start fetching the scanned chunks, and the optimizer state of the first few."""
        pieces = [drawn.piece for drawn in self.scanned]
        pieces += [state for piece in pieces[:with_state] for state in self._state_of(piece)]
        if self._tracks:
            refs = {piece: self._tracks.ref(piece) for piece in pieces}
            self._proof.store.prefetch(ref for ref in refs.values() if ref)
            pieces = [piece for piece, ref in refs.items() if not ref]
        # One checkpoint's chunks lie in one pack, so they are asked for together.
        self.history.prefetch(
            (piece, time) for time in range(len(self.history)) for piece in pieces
        )

    def idle_state(self) -> list[Piece]:
        """Return the optimizer state of weights that end as they began. A child could use it."""
        idle = (piece for piece in self.suspects if piece not in self._way.changes)
        return [state for piece in idle for state in self._state_of(piece)]

    def _state_of(self, piece: Piece) -> list[Piece]:
        return [*sites.state_of(piece, self._way).values()]

    def _by_way(self, piece: Piece, count: int) -> tuple[Floats, Floats]:
        """Follow a sample of the piece's values that favours those which moved far. Return a row
        for each time, and how many values each column stands for."""
        if self._tracks and (track := self._tracks.read(piece, self.history)):
            return track.values[:, track.columns.by_way], track.columns.weights
        positions, weights = sites.coordinates(*self.history.ends(piece), count, self._rng)
        return self.history.follow(piece, positions), weights

    def _uniform(self, piece: Piece, count: int, history: History) -> Floats:
        """Follow a uniform sample of the piece's values. Return a row for each time."""
        if self._tracks and (track := self._tracks.read(piece, history)):
            return track.values[:, track.columns.uniform]
        size = len(history.at(piece, 0))
        return history.follow(piece, np.sort(self._rng.permutation(size)[:count]))

    def _inherited(self, piece: Piece, count: int, history: History | None = None) -> Inherited:
        values = self._uniform(piece, count, history or self.history)
        retention = self._retention(piece.key) if piece.key.startswith("optimizer/") else None
        # Nothing says what a trainer's own files hold, so there the signs decide alone.
        could_be_squares = retention is not None or piece.key.startswith("file/")
        return Inherited(values, retention, could_be_squares and bool((values >= 0).all()))

    def _state(self, piece: Piece, count: int) -> dict[str, Inherited]:
        fields = sites.state_of(piece, self._way)
        return {field: self._inherited(own, count) for field, own in fields.items()}

    def follow(self, piece: Piece, weight: float, *, with_state: bool) -> Followed:
        """Follow one chunk, which stands for `weight` chunks of the model."""
        values, weights = self._by_way(piece, self._count)
        state = self._state(piece, self._count) if with_state else {}
        return Followed(values, weight * weights, state)

    def small_tensors(self, *, with_state: bool) -> Followed:
        """Follow the inline tensors side by side, as if they were one chunk."""
        count = max(self._count // len(self.small), 8)
        values = []
        weights = []
        state: dict[str, list[Inherited]] = {}
        for piece in self.small:
            own_values, own_weights = self._by_way(piece, count)
            values.append(own_values)
            weights.append(own_weights)
            if with_state:
                for field, inherited in self._state(piece, count).items():
                    state.setdefault(field, []).append(inherited)
        joined = {field: _side_by_side(parts) for field, parts in state.items()}
        return Followed(np.hstack(values), np.concatenate(weights), joined)

    def carried(self) -> list[Inherited]:
        """Follow changing tensors that training reads: buffers, and weights that end unchanged."""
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

    def _where_weights_move(self, followed: Sequence[Followed]) -> set[int]:
        """Return the span that goes furthest along the way, and some drawn by how far they go."""
        points = np.hstack([each.values * np.sqrt(each.weights) for each in followed])
        with np.errstate(all="ignore"):
            along = np.nan_to_num(np.abs(np.diff(points @ (points[-1] - points[0]))), posinf=0)
        along = along / (along.max() or 1) + 1e-12
        drawn = self._rng.choice(len(along), _TIMES, p=along / along.sum())
        return {int(along.argmax()), *drawn.tolist()} - {0}

    def kept_by_traces(self, followed: Sequence[Followed]) -> tuple[list[Inherited], set[int]]:
        """Follow some of the state that traces keep. Return it, and the spans in which any jumped.

        A trace may keep any tensor for any time, and drop it before the end. So such state is
        looked for at the times when the weights move.
        """
        proof = self._proof
        way = self._way
        keys = way.roles.read - {*way.roles.searched}
        if not keys or not followed:
            return [], set()
        arrays: dict[str, Array] = {}
        by_time: dict[int, list[Piece]] = {}
        for time in sorted(self._where_weights_move(followed)):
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
        largest = (watched[key] for key in self._by_size(arrays)[:_CARRIED])
        state = [self._inherited(piece, self._count, history) for piece in largest]
        return state, set[int]().union(*chain(*jumped))

    def _by_size(self, arrays: Mapping[str, Array]) -> list[str]:
        """Return the keys in a random order, in which large tensors tend to come first."""
        return sorted(
            arrays, key=lambda key: self._rng.exponential() / math.prod(arrays[key].shape)
        )

    def rare_changes(self) -> set[int]:
        """Return spans that changed a tensor which hardly ever changes. The digests alone show it,
        wherever the probes are."""
        rare = [s for s in self.history.changed.values() if 0 < len(s) <= len(self.history) / 20]
        if not rare:
            return set()
        rarest = min(rare, key=lambda spans: len(spans) + self._rng.random())
        return {rarest[0], rarest[self._rng.integers(len(rarest))]}


def _side_by_side(parts: Sequence[Inherited]) -> Inherited:
    """Join the state of several tensors, as if they were one."""
    known = [part.retention for part in parts if part.retention is not None]
    retention = np.max(known, axis=0) if len(known) == len(parts) else None
    values = np.hstack([part.values for part in parts])
    return Inherited(values, retention, all(part.squares for part in parts))


def probe(
    proof: Proof,
    way: Way,
    retention: Retention,
    seed: int,
    draws: int,
    tracks: Tracks | None = None,
) -> Probes:
    """Follow up to `draws` chunks of the weights, and look for jumps in many more.

    What was read from `tracks` is only the prover's word, until the caller confirms it.
    """
    prober = _Prober(proof, way, retention, seed, draws, tracks)
    with_state = min(_WITH_STATE, draws // 2)
    prober.prefetch(with_state)
    followed = [
        prober.follow(piece, weight, with_state=number < with_state)
        for number, (piece, weight) in enumerate(prober.scanned)
    ]
    if prober.small:
        followed.append(prober.small_tensors(with_state=len(followed) < with_state))
    if not with_state:
        carried = prober.carried()
        return Probes(followed, carried, prober.rare_changes(), [])
    found = jumps.find(prober.history, [*prober.suspects, *prober.idle_state()])
    # The first span inherits nothing that the start does not explain.
    later = [
        (piece, spans - {0})
        for piece, spans in found.items()
        if spans - {0} and piece.key in way.roles.state
    ]
    jumped = [
        (prober.follow(piece, 1.0, with_state=True), spans) for piece, spans in later[:_CARRIED]
    ]
    carried = prober.carried()
    kept, planted = prober.kept_by_traces(followed)
    certain = prober.rare_changes().union(planted, *found.values())
    return Probes(followed, [*carried, *kept], certain, jumped)
