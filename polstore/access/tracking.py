"""`prepare`: writes a proof's tracks, with which an audit of a long run needs fewer requests."""

from collections.abc import Iterator, Sequence

import numpy as np

from polstore.errors import UsageError
from polstore.progress import sites
from polstore.progress.pieces import Piece, as_floats, content_of, pieces, prefetch, tamed
from polstore.progress.tracks import can_track, columns
from polstore.proof import documents as d
from polstore.proof import tracks
from polstore.proof.reader import Proof
from polstore.store import objects
from polstore.store.backends.interface import Progress
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Store

# Tracks are gathered for as many chunks at a time as fit into about this much memory.
_GROUP_BYTES = 128 << 20
# A track holds two overlapping samples, so up to 1.5 float32 values for each that is followed.
_BYTES_PER_VALUE = 6


class _Gatherer:
    """Copies the tracked values of a proof's chunks out of its kept checkpoints."""

    def __init__(self, proof: Proof) -> None:
        self._proof = proof
        self.links = [link for link in proof.links if link.kept]
        self._first = proof.checkpoint(self.links[0])
        self.last = proof.checkpoint(self.links[-1])

    def changing(self) -> list[Piece]:
        """Return the chunks that end otherwise than they began. The others need no track."""
        return [
            piece
            for key, array in self.last.arrays.items()
            if can_track(array)
            for piece in pieces(key, array)
            if piece.source(self._first, array) != piece.source(self.last, array)
        ]

    def _contents(self, group: Sequence[Piece], checkpoint: d.Checkpoint) -> Iterator[memoryview]:
        arrays = self.last.arrays
        store = self._proof.store
        sources = {piece: piece.source(checkpoint, arrays[piece.key]) for piece in group}
        prefetch(store, ((arrays[piece.key], source) for piece, source in sources.items()))
        for piece, source in sources.items():
            yield content_of(store, arrays[piece.key], piece, source)

    def gather(self, group: Sequence[Piece]) -> Iterator[objects.Piece]:
        """Yield the track of each chunk in the group, ready to be stored."""
        dtypes = [self.last.arrays[piece.key].dtype for piece in group]
        ends = self._contents(group, self._first), self._contents(group, self.last)
        positions = []
        for piece, dtype, *contents in zip(group, dtypes, *ends, strict=True):
            first, last = (tamed(as_floats(dtype, content)) for content in contents)
            held = columns(self._proof.root, piece, first, last, len(self.links))
            positions.append(held.positions)
        widths = [DTYPES[dtype].width for dtype in dtypes]
        gathered = [bytearray() for _ in group]
        for link in self.links:
            for number, content in enumerate(self._contents(group, self._proof.checkpoint(link))):
                values = np.frombuffer(content, f"V{widths[number]}")
                gathered[number] += values[positions[number]].tobytes()
        for track, width in zip(gathered, widths, strict=True):
            yield objects.Piece(memoryview(track), len(track), width)


def write_tracks(proof: Proof, target: Store, progress: Progress) -> tracks.Tracks:
    """Store the proof's tracks in `target`, in place of any that it had, and return their list."""
    gatherer = _Gatherer(proof.checkpoints() if proof.trainer else proof)
    checkpoints = len(gatherer.links)
    track_bytes = _BYTES_PER_VALUE * checkpoints * sites.values_to_follow(checkpoints)
    at_once = _GROUP_BYTES // max(track_bytes, proof.header.chunk_bytes) or 1
    changing = gatherer.changing()
    stored: dict[Piece, tuple[str, int]] = {}
    for start in range(0, len(changing), at_once):
        progress("Preparing for audits", start, len(changing))
        group = changing[start : start + at_once]
        made = list(gatherer.gather(group))
        for piece, track, digest in zip(group, made, target.put_chunks(made), strict=True):
            stored[piece] = digest, track.size
    arrays = gatherer.last.arrays
    keys = dict.fromkeys(piece.key for piece in stored)
    tensors = {key: tuple(map(stored.get, pieces(key, arrays[key]))) for key in keys}
    listed = tracks.Tracks(checkpoints, gatherer.links[-1].state, tensors)
    tracks.point_to(target, proof.root, target.put_document(listed))
    return listed


def prepare(store: Store, root: str, progress: Progress) -> tracks.Tracks:
    """Write the tracks of a finished proof into its own store."""
    store.backend.require_writable()
    proof = Proof.find(store, root)
    if not proof.tip.final:
        raise UsageError(
            f"the root {proof.root} is from the middle of a run. Give the run's last root, which "
            "`polstore log` marks as final."
        )
    with store.backend.lease():
        listed = write_tracks(proof, proof.store, progress)
        store.sync()
    return listed
