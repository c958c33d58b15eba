"""Finds jumps in tensors that the probes do not follow, by bisection: a few reads for each.

Whatever a run did, each tensor came within half of its way to its last values in some span. In an
honest run that span covers a small part of the way.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polstore.progress.history import History
from polstore.progress.pieces import Floats, Piece

# Few values wander, so the share that counts as a jump grows with 1 / √values.
_JUMP = 0.3
_WANDERING = 3.0


@dataclass
class _Search:
    """A bisection. The piece has over half of its way left at the time `far`, and not at `near`."""

    piece: Piece
    distance: Callable[[Floats], float]
    values: int
    far: int
    near: int
    far_share: float = 1.0
    near_share: float = 0.0

    @property
    def middle(self) -> int:
        return (self.far + self.near) // 2

    @property
    def may_be_a_jump(self) -> bool:
        return self.far_share - self.near_share > _JUMP + _WANDERING / math.sqrt(self.values)


def _searches(history: History, piece: Piece, end: int) -> list[_Search]:
    """Return the searches for a piece: one by distance, and one by signs, which ignores scale."""
    if history.sources[piece][0] == history.sources[piece][end]:
        return []
    first = history.at(piece, 0)
    last = history.at(piece, end)
    way = float(np.linalg.norm(last - first))
    signs = np.sign(last)
    flips = int(np.count_nonzero(first * signs < 0))
    found = []
    if way:
        # A few values that make most of the way count as few.
        shares = ((last - first) / way) ** 2
        values = math.ceil(3 / float(shares @ shares))
        found.append(
            _Search(piece, lambda x: float(np.linalg.norm(x - last)) / way, values, 0, end)
        )
    if flips:
        found.append(_Search(piece, lambda x: float((x * signs < 0).sum()) / flips, flips, 0, end))
    return found


def find(
    history: History, suspects: Sequence[Piece], end: int | None = None
) -> dict[Piece, set[int]]:
    """Return the pieces that jumped on their way to the time `end`, with the spans of the jumps."""
    end = len(history) - 1 if end is None else end
    history.prefetch((piece, time) for piece in suspects for time in (0, end))
    searches = [search for piece in suspects for search in _searches(history, piece, end)]
    # A search ends as soon as all that is left of it is too small for a jump.
    while open_ones := [s for s in searches if s.may_be_a_jump and s.near - s.far > 1]:
        history.prefetch((search.piece, search.middle) for search in open_ones)
        for search in open_ones:
            share = search.distance(history.at(search.piece, search.middle))
            if share > 0.5:
                search.far = search.middle
                search.far_share = share
            else:
                search.near = search.middle
                search.near_share = share
    found: dict[Piece, set[int]] = {}
    for search in searches:
        if search.may_be_a_jump:
            found.setdefault(search.piece, set()).add(search.far)
    return found
