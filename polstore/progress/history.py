"""Reads chosen pieces of a proof's kept checkpoints. Each checkpoint's document is read once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from polstore.errors import Inconclusive
from polstore.progress.pieces import Floats, Piece, as_floats, content_of, tamed
from polstore.progress.way import Way
from polstore.proof.reader import Proof
from polstore.store.arrays import Array
from polstore.store.objects import Ref

# Documents are fetched this many at a time.
_WINDOW = 64


class History:
    """Every version of the `watched` pieces. A time is a position among the kept checkpoints.

    `changed` has, for each of the model's tensors, the spans in which any of it changed. A piece is
    read as the tensor in the last checkpoint would be, unless it is among the `others`.
    """

    def __init__(
        self,
        proof: Proof,
        way: Way,
        watched: Iterable[Piece],
        others: Mapping[str, Array] | None = None,
    ) -> None:
        self._store = proof.store
        self._arrays = {**way.last.arrays, **(others or {})}
        self._steps = [proof.links[index].step for index in way.kept]
        self._trained = way.roles.trained
        self.sources: dict[Piece, list[str | bytes | None]] = {piece: [] for piece in watched}
        self.changed: dict[str, list[int]] = {key: [] for key in way.roles.searched}
        links = [proof.links[index] for index in way.kept]
        before = way.first
        for time, link in enumerate(links):
            if time % _WINDOW == 0:
                self._store.prefetch(Ref(ahead.state) for ahead in links[time : time + 2 * _WINDOW])
            checkpoint = proof.checkpoint(link)
            way.roles.check(checkpoint, link.step)
            for piece, sources in self.sources.items():
                sources.append(piece.source(checkpoint, self._arrays[piece.key]))
            for key, spans in self.changed.items():
                if checkpoint.arrays.get(key) != before.arrays.get(key):
                    spans.append(time - 1)
            before = checkpoint

    def __len__(self) -> int:
        return len(self._steps)

    def prefetch(self, wanted: Iterable[tuple[Piece, int]]) -> None:
        sources = ((piece, self.sources[piece][time]) for piece, time in wanted)
        self._store.prefetch(
            Ref(source, self._arrays[piece.key].grid.size)
            for piece, source in sources
            if isinstance(source, str)
        )

    def _read(self, piece: Piece, time: int) -> np.ndarray:
        like = self._arrays[piece.key]
        content = content_of(self._store, like, piece, self.sources[piece][time])
        return as_floats(like.dtype, content)

    def _require_finite(self, piece: Piece, times: Sequence[int], values: np.ndarray) -> None:
        if piece.key in self._trained and not (finite := np.isfinite(values).all(axis=1)).all():
            step = self._steps[times[int(finite.argmin())]]
            raise Inconclusive(f"the weights at step {step} are NaN or infinite.")

    def at(self, piece: Piece, time: int) -> Floats:
        values = self._read(piece, time)
        self._require_finite(piece, [time], values[None])
        return tamed(values)

    def track(self, piece: Piece, coordinates: Any = slice(None)) -> Floats:
        """Those values of the piece, in a row for each time."""
        sources = self.sources[piece]
        times = range(len(self))
        rows: list[np.ndarray] = []
        for time in times:
            if time % (4 * _WINDOW) == 0:
                self.prefetch((piece, ahead) for ahead in times[time : time + 8 * _WINDOW])
            same = time > 0 and sources[time] == sources[time - 1]
            rows.append(rows[-1] if same else self._read(piece, time)[coordinates])
        values = np.stack(rows)
        self._require_finite(piece, times, values)
        return tamed(values)
