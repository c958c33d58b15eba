"""Tracks, which let an auditor follow one chunk through a whole run in a single request.

A chunk's track is a copy of some of its values from every kept checkpoint. The root decides which
values, so the prover cannot choose them, and the auditor still picks the chunks in secret.

Nobody vouches for a track. The auditor compares it with the real checkpoints at both ends of each
span that it replays, so a span passes only if its replay holds and the tracks tell the truth about
it. A prover who lies in a track therefore gains no more than by forging that checkpoint.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from polstore.errors import Inconclusive, Missing
from polstore.progress import sites
from polstore.progress.history import History
from polstore.progress.pieces import Floats, Piece, as_floats, tamed
from polstore.progress.way import Way
from polstore.proof import tracks as listing
from polstore.proof.reader import Proof
from polstore.store.arrays import Array
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Ref, allocate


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
    """Whether the array has chunks, and one number in each element."""
    return bool(array.chunks) and not array.dtype.startswith("complex")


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
    def of(cls, proof: Proof, way: Way) -> "Tracks | None":
        """Return the store's tracks for the proof, if it has any that end where the audit does.

        Call it before asking for any secret chunk. The list then fixes every track before a
        server can learn which of them will be read.
        """
        if (digest := listing.digest_for(proof.store, proof.root)) is None:
            return None
        try:
            listed = proof.store.document(digest, listing.Tracks, optional=True)
        except Missing:
            return None
        return cls(proof, way, listed) if listed.checkpoints == len(way.kept) else None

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
        self._proof.store.read(ref, content := allocate(size))
        rows = as_floats(array.dtype, content).reshape(shape)
        track = Track(held, history.measurable(piece, range(len(history)), rows))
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
        "of intervals cannot be chosen by it. Ask the prover to run `polstore prepare` on the "
        "root, or audit with --all."
    )
