"""Reads chosen pieces of a proof's kept checkpoints. Each checkpoint's document is read once."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from polstore.errors import Inconclusive
from polstore.progress.pieces import Floats, Piece, as_floats, content_of, prefetch, tamed
from polstore.progress.way import Way
from polstore.proof.reader import Proof
from polstore.store.arrays import Array
from polstore.store.objects import Ref

# Documents are fetched this many at a time.
_WINDOW = 64


class History:
    """Every version of the `watched` pieces. A time is a position among the kept checkpoints.

    `changed` has, for each of the model's tensors, the spans in which any of it changed. `arrays`
    gives the type and shape in which each tensor is read: that of the last checkpoint, unless the
    tensor is among the `others`.
    """

    def __init__(
        self,
        proof: Proof,
        way: Way,
        watched: Iterable[Piece],
        others: Mapping[str, Array] | None = None,
    ) -> None:
        self._store = proof.store
        self.arrays = {**way.last.arrays, **(others or {})}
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
                sources.append(piece.source(checkpoint, self.arrays[piece.key]))
            for key, spans in self.changed.items():
                if checkpoint.arrays.get(key) != before.arrays.get(key):
                    spans.append(time - 1)
            before = checkpoint

    def __len__(self) -> int:
        return len(self._steps)

    def prefetch(self, wanted: Iterable[tuple[Piece, int]]) -> None:
        """Start fetching each piece at its time."""
        sources = ((self.arrays[piece.key], self.sources[piece][time]) for piece, time in wanted)
        prefetch(self._store, sources)

    def stored(self, piece: Piece, time: int) -> np.ndarray:
        """Return the piece's values as they are stored, with any NaN or infinity."""
        like = self.arrays[piece.key]
        content = content_of(self._store, like, piece, self.sources[piece][time])
        return as_floats(like.dtype, content)

    def _measurable(self, piece: Piece, times: Sequence[int], rows: np.ndarray) -> Floats:
        """Return a piece's rows as finite numbers. Raise if trained weights are not finite."""
        finite = np.isfinite(rows).all(axis=1)
        if piece.key in self._trained and not finite.all():
            step = self._steps[times[int(finite.argmin())]]
            raise Inconclusive(f"the weights at step {step} are NaN or infinite.")
        return tamed(rows)

    def at(self, piece: Piece, time: int) -> Floats:
        """Return the piece's values at that time, as finite numbers."""
        values: Floats = self._measurable(piece, [time], self.stored(piece, time)[None])[0]
        return values

    def ends(self, piece: Piece) -> tuple[Floats, Floats]:
        """Return the piece's first and last values."""
        return self.at(piece, 0), self.at(piece, len(self) - 1)

    def follow(self, piece: Piece, positions: np.ndarray) -> Floats:
        """Return the piece's values at those positions, in a row for each time."""
        sources = self.sources[piece]
        times = range(len(self))
        rows: list[np.ndarray] = []
        for time in times:
            if time % (4 * _WINDOW) == 0:
                self.prefetch((piece, ahead) for ahead in times[time : time + 8 * _WINDOW])
            is_unchanged = time > 0 and sources[time] == sources[time - 1]
            rows.append(rows[-1] if is_unchanged else self.stored(piece, time)[positions])
        return self._measurable(piece, times, np.stack(rows))
