"""Tracks, which let an auditor follow one chunk through a whole run in a single request.

A chunk's track is a copy of some of its values from every kept checkpoint. The root decides which
values, so the prover cannot choose them, and the auditor still picks the chunks in secret.

Nobody vouches for a track. The auditor compares it with the real checkpoints at both ends of each
span that it replays, so a span passes only if its replay holds and the tracks tell the truth about
it. A prover who lies in a track therefore gains no more than by forging that checkpoint. That
holds only while the tracks cannot change, so the auditor keeps their digest with the audit's seed.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from polstore.errors import Damaged, Inconclusive, Missing
from polstore.progress import sites
from polstore.progress.history import History
from polstore.progress.pieces import Floats, Piece, as_floats, tamed
from polstore.progress.way import Way
from polstore.proof import tracks as listing
from polstore.proof.reader import Proof
from polstore.store.arrays import Array
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Ref, allocate

LOST = (
    "this audit began with the store's summary of how the weights changed, which is now missing or "
    "damaged. The prover can restore it with `polstore prepare` or `push`. Or audit with --all."
)


class Columns(NamedTuple):
    """The positions in a chunk that its track holds: those of two samples, in rising order.

    `by_way` marks the sample that favours values which moved far, and `weights` says how many
    values each of those stands for. `uniform` marks the sample that favours none.
    """

    positions: np.ndarray
    by_way: np.ndarray
    weights: Floats
    uniform: np.ndarray


def can_track(array: Array) -> bool:
    """Whether the array has chunks, of a type in which models are trained."""
    return bool(array.chunks) and array.dtype in ("float16", "bfloat16", "float32", "float64")


def columns(root: str, piece: Piece, first: Floats, last: Floats, checkpoints: int) -> Columns:
    """Return the columns of a piece's track, given its values at both ends of the run."""
    stream = blake3(f"track {root} {piece.chunk} {piece.key}".encode()).digest(4 * len(first))
    draws = np.frombuffer(stream, "<u4") / 2**32
    count = sites.values_to_follow(checkpoints)
    chances = sites.chances_by_way(first, last, count)
    by_way = draws < chances
    uniform = draws < count / len(first)
    positions = np.flatnonzero(by_way | uniform)
    return Columns(positions, by_way[positions], 1 / chances[by_way], uniform[positions])


class Track(NamedTuple):
    """A track as it was read: a row of `values` for each kept checkpoint."""

    columns: Columns
    values: Floats


class Tracks:
    """Reads the tracks of one proof, and compares those that it has read with the checkpoints."""

    def __init__(self, proof: Proof, way: Way, listed: listing.Tracks) -> None:
        self._proof = proof
        self._arrays = way.last.arrays
        self._listed = listed
        self._read: dict[Piece, tuple[History, Track]] = {}

    @classmethod
    def of(cls, proof: Proof, way: Way, listed: listing.Tracks | None) -> "Tracks | None":
        """Return a reader for the listed tracks, or None unless they end where the audit does."""
        last = proof.links[way.kept[-1]].state
        if listed and (listed.checkpoints, listed.last) == (len(way.kept), last):
            return cls(proof, way, listed)
        return None

    def ref(self, piece: Piece) -> Ref | None:
        """Return the object that holds the piece's track, or None if the piece has no track."""
        own = self._listed.tensors.get(piece.key, ())
        track = own[piece.chunk] if piece.chunk < len(own) else None
        return Ref(*track) if track else None

    def read(self, piece: Piece, history: History) -> Track | None:
        """Return the piece's track, or None if it has none. `confirm` must follow."""
        ref = self.ref(piece)
        array = self._arrays.get(piece.key)
        # A trace may have kept another tensor under that key earlier in the run.
        if ref is None or array is None or array != history.arrays[piece.key]:
            return None
        if not can_track(array):
            return None
        first, last = history.ends(piece)
        held = columns(self._proof.root, piece, first, last, len(history))
        shape = (len(history), len(held.positions))
        size = shape[0] * shape[1] * DTYPES[array.dtype].width
        if ref.size != size:
            raise _untrue(piece)
        content = allocate(size)
        try:
            self._proof.store.read(ref, content)
        except (Damaged, Missing):
            # Nobody has signed a track, so its damage does not count against the proof.
            raise Inconclusive(LOST) from None
        rows = as_floats(array.dtype, content).reshape(shape)
        if not (finite := np.isfinite(rows).all(axis=1)).all():
            history.at(piece, int(finite.argmin()))  # Raises if the real weights are not finite.
        track = Track(held, tamed(rows))
        self._read[piece] = history, track
        return track

    def confirm(self, times: Iterable[int]) -> None:
        """Raise `Inconclusive` unless each track that was read is true at those times."""
        times = sorted(times)
        for piece, (history, _) in self._read.items():
            history.prefetch((piece, time) for time in times)
        for piece, (history, track) in self._read.items():
            for time in times:
                real = tamed(history.stored(piece, time)[track.columns.positions])
                if not np.array_equal(real, track.values[time]):
                    raise _untrue(piece)


def _untrue(piece: Piece) -> Inconclusive:
    return Inconclusive(
        f"the store's summary of how {piece.key} changed contradicts the checkpoints, so a sample "
        "of intervals cannot be chosen by it. Audit with --all."
    )
