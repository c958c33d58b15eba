"""The way from a proof's first weights to its last, measured on every chunk of the model."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polstore.progress.pieces import Floats, Piece, as_floats, content_of, pieces, tamed
from polstore.progress.roles import Roles
from polstore.proof import documents as d
from polstore.proof.reader import Proof


class Change(NamedTuple):
    """How a piece's last values differ from its first: the squared distance, how many changed
    their sign, and how many were trained. Shrinking along with all the others is not training."""

    squares: float
    flips: int
    trained: int


def _change(first: Floats, last: Floats) -> Change:
    stride = len(first) // 1024 + 1
    some = first[::stride]
    later = last[::stride]
    shrinking = float(np.median(later[some != 0] / some[some != 0])) if some.any() else 1.0
    way = last - first
    trained = (np.abs(last - shrinking * first) > 2e-5 * np.abs(last)) & (way != 0)
    flips = np.count_nonzero(np.sign(first) != np.sign(last))
    return Change(float(way @ way), int(flips), int(np.count_nonzero(trained)))


class Way:
    """Compares a proof's `first` checkpoint with the `last` one that was kept.

    `kept` has the numbers of the kept checkpoints, and `changes` the model's pieces that differ.
    """

    def __init__(self, proof: Proof, roles_in: Callable[[d.Checkpoint], Roles]) -> None:
        self.kept = [index for index, link in enumerate(proof.links) if link.kept]
        self.first, self.last = (proof.checkpoint(proof.links[self.kept[at]]) for at in (0, -1))
        self.roles = roles_in(self.last)
        self.roles.check(self.last, proof.links[self.kept[-1]].step)
        self.changes: dict[Piece, Change] = {}
        for key in self.roles.model:
            like = self.last.arrays[key]
            for piece in pieces(key, like):
                ends = [piece.source(checkpoint, like) for checkpoint in (self.first, self.last)]
                if ends[0] != ends[1]:
                    contents = (content_of(proof.store, like, piece, source) for source in ends)
                    with np.errstate(all="ignore"):
                        values = [tamed(as_floats(like.dtype, each)) for each in contents]
                        self.changes[piece] = _change(*values)

    def trained_values(self) -> Counter[str]:
        """Return for each tensor how many of its values were trained."""
        counts = Counter[str]()
        for piece, change in self.changes.items():
            counts[piece.key] += change.trained
        return counts
