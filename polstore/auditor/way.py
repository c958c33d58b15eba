"""The way from a proof's first weights to its last, measured on every chunk of the model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.tensors import as_numbers, from_raw
from polstore.store.arrays import Array, Raw
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Ref, Store, allocate

Floats = NDArray[np.float64]
# Hostile values are cut to this size, so that their squares can still be added up.
_LARGEST = 1e100


class Piece(NamedTuple):
    """One chunk of a tensor, or all of a tensor that is small enough to be inline."""

    key: str
    chunk: int = 0

    def source(self, checkpoint: d.Checkpoint, like: Array) -> str | bytes | None:
        """Its chunk's digest, or its inline bytes. None if the checkpoint has no such tensor."""
        array = checkpoint.arrays.get(self.key)
        if array is None or (array.dtype, array.shape) != (like.dtype, like.shape):
            return None
        return array.chunks[self.chunk] if array.chunks else array.inline


def pieces(key: str, array: Array) -> Iterator[Piece]:
    return (Piece(key, chunk) for chunk in range(len(array.chunks) or 1))


def as_floats(dtype: str, content: bytes | memoryview) -> NDArray[np.floating]:
    if dtype in ("float32", "float64"):
        return np.frombuffer(content, dtype)
    raw = Raw.of(dtype, (len(content) // DTYPES[dtype].width,), content)
    return as_numbers(from_raw(raw)).numpy()


def tamed(values: NDArray[np.floating]) -> Floats:
    """As float64, without NaN or infinities."""
    wide = values.astype(np.float64)
    if np.abs(wide).max(initial=0) <= _LARGEST:
        return wide
    return np.nan_to_num(wide, nan=_LARGEST).clip(-_LARGEST, _LARGEST)


def content_of(store: Store, like: Array, piece: Piece, source: str | bytes | None) -> memoryview:
    """The piece's bytes. State that an optimizer has not made yet reads as zeros."""
    start, end = like.grid.span(piece.chunk) if like.chunks else (0, like.nbytes)
    if not isinstance(source, str):
        return memoryview(source or bytes(end - start))
    store.read(Ref(source, like.grid.size), out := allocate(end - start))
    return out


class Change(NamedTuple):
    """How a piece's last values differ from its first: the squared distance, how many changed
    their sign, and how many were trained. Shrinking along with all the others is not training."""

    squares: float
    flips: int
    trained: int


def _change(first: Floats, last: Floats) -> Change:
    stride = len(first) // 1024 + 1
    some, later = first[::stride], last[::stride]
    shrinking = float(np.median(later[some != 0] / some[some != 0])) if some.any() else 1.0
    way = last - first
    trained = (np.abs(last - shrinking * first) > 2e-5 * np.abs(last)) & (way != 0)
    flips = np.count_nonzero(np.sign(first) != np.sign(last))
    return Change(float(way @ way), int(flips), int(np.count_nonzero(trained)))


class Way:
    """`last` is the last checkpoint that was kept. `changes` has the pieces that differ in it."""

    def __init__(self, proof: Proof, recipe: d.Recipe) -> None:
        self.kept = [index for index, link in enumerate(proof.links) if link.kept]
        self.first, self.last = (proof.checkpoint(proof.links[self.kept[at]]) for at in (0, -1))
        checks.check_checkpoint(recipe, self.last, proof.links[self.kept[-1]].step)
        self.changes: dict[Piece, Change] = {}
        for slot in recipe.tensors:
            like = self.last.arrays[slot.key]
            if slot.same_as or slot.role == "transient":
                continue
            for piece in pieces(slot.key, like):
                ends = [piece.source(checkpoint, like) for checkpoint in (self.first, self.last)]
                if ends[0] != ends[1]:
                    contents = (content_of(proof.store, like, piece, source) for source in ends)
                    with np.errstate(all="ignore"):
                        values = [tamed(as_floats(like.dtype, each)) for each in contents]
                        self.changes[piece] = _change(*values)

    @property
    def trained_values(self) -> int:
        return sum(change.trained for change in self.changes.values())
