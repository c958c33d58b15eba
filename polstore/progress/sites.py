"""Where to probe. The auditor has read both ends of the run whole, and so knows where it moved.

The draws are secret, and of several kinds, so that a forger can hide neither in a few chunks, nor
in a small tensor, nor beside a few huge values.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from polstore.progress.pieces import Floats, Piece, pieces
from polstore.progress.way import Way

# Probes of a longer run look at fewer pieces, so that what is kept of them stays bounded.
_DIGESTS = 1 << 21
_SUSPECTS = 256
_EXTRA_SUSPECTS = 16
# The values followed in one chunk make this total over all checkpoints, within these limits.
_VALUES = 1 << 20
_FEWEST_VALUES = 128
_MOST_VALUES = 1024


class Drawn(NamedTuple):
    """A piece to read in every checkpoint, and how many pieces of the model it stands for."""

    piece: Piece
    weight: float


def _shares(amounts: Sequence[float] | Floats) -> Floats:
    """Return the amounts scaled to a sum of 1, or equal shares if all are zero."""
    values = np.array(amounts, dtype=np.float64)
    return values / values.sum() if values.sum() > 0 else np.full(len(values), 1 / len(values))


def _kinds_of_draw(way: Way, among: Sequence[Piece]) -> list[Floats]:
    """Return four sets of chances for the pieces: by trained values, by distance, by changed
    signs, and alike for each tensor."""
    changes = [way.changes[piece] for piece in among]
    per_tensor = Counter(piece.key for piece in among)
    return [
        _shares([change.trained for change in changes]),
        _shares([change.squares for change in changes]),
        _shares([change.flips for change in changes]),
        _shares([1 / per_tensor[piece.key] for piece in among]),
    ]


def to_scan(way: Way, keys: Collection[str], draws: int, rng: np.random.Generator) -> list[Drawn]:
    """Draw chunks of those tensors to follow through the run, by each kind of draw in turn."""
    among = [p for p in way.changes if p.key in keys and way.last.arrays[p.key].chunks]
    if len(among) <= draws:
        return [Drawn(piece, 1.0) for piece in among]
    kinds = _kinds_of_draw(way, among)
    turns = [kinds[turn % len(kinds)] for turn in range(draws)]
    included = 1 - np.prod([1 - chances for chances in turns], axis=0)
    drawn = dict.fromkeys(int(rng.choice(len(among), p=chances)) for chances in turns)
    return [Drawn(among[index], 1 / float(included[index])) for index in drawn]


def to_search(way: Way, rng: np.random.Generator) -> list[Piece]:
    """Draw pieces to search for jumps: one of each tensor, and some more where the run moved."""
    by_tensor: dict[str, list[Piece]] = {}
    for piece in way.changes:
        by_tensor.setdefault(piece.key, []).append(piece)
    found = []
    for key in way.roles.searched:
        if (array := way.last.arrays[key]).nbytes:
            own = by_tensor.get(key) or [*pieces(key, array)]
            chances = _shares([way.changes[p].squares if p in way.changes else 1 for p in own])
            found.append(own[rng.choice(len(own), p=chances)])
    # Frozen tensors cost nothing to watch, but must not crowd out those that moved.
    shuffled = sorted(found, key=lambda piece: (piece not in way.changes, rng.random()))
    found = shuffled[: max(min(_SUSPECTS, _DIGESTS // len(way.kept)), 8)]
    if among := [*way.changes]:
        for chances in _kinds_of_draw(way, among)[:3]:
            found += [among[i] for i in rng.choice(len(among), _EXTRA_SUSPECTS // 3, p=chances)]
    return [*dict.fromkeys(found)]


def state_of(piece: Piece, way: Way) -> dict[str, Piece]:
    """Return the same chunk of each of the parameter's optimizer states, by field."""
    arrays = way.last.arrays
    return {
        field: Piece(key, piece.chunk % max(len(arrays[key].chunks), 1))
        for field, key in way.roles.state.get(piece.key, {}).items()
        if arrays[key].shape and arrays[piece.key].shape
    }


def values_to_follow(checkpoints: int) -> int:
    """Return how many values of a chunk to follow through a run with that many checkpoints."""
    return min(max(_VALUES // checkpoints, _FEWEST_VALUES), _MOST_VALUES)


def chances_by_way(first: Floats, last: Floats, count: int) -> Floats:
    """Return each value's chance to be in a sample of about `count`. Half of the sample is drawn
    by how far each value moved, and half uniformly."""
    if len(first) <= count:
        return np.ones(len(first))
    chances: Floats = np.minimum(count * (_shares((last - first) ** 2) + 1 / len(first)) / 2, 1)
    return chances


def coordinates(
    first: Floats, last: Floats, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """Draw about `count` positions in a piece. Return them, and how many each stands for."""
    if len(first) <= count:
        return np.arange(len(first)), np.ones(len(first))
    chances = chances_by_way(first, last, count)
    drawn = np.flatnonzero(rng.random(len(first)) < chances)
    return drawn, 1 / chances[drawn]
