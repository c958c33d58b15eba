"""Reads one chunk of a checkpoint's tensor as numbers."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polstore.proof import documents as d
from polstore.recipe.state.tensors import as_numbers, from_raw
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

    def span(self, array: Array) -> tuple[int, int]:
        """Return the range of the array's bytes that this piece covers."""
        return array.grid.span(self.chunk) if array.chunks else (0, array.nbytes)

    def source(self, checkpoint: d.Checkpoint, like: Array) -> str | bytes | None:
        """Return the chunk's digest or the inline bytes, or None if there is no such tensor."""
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
    """Return the values as float64, with NaN, infinities and huge values cut to a limit."""
    wide = values.astype(np.float64)
    if np.abs(wide).max(initial=0) <= _LARGEST:
        return wide
    return np.nan_to_num(wide, nan=_LARGEST).clip(-_LARGEST, _LARGEST)


def prefetch(store: Store, wanted: Iterable[tuple[Array, str | bytes | None]]) -> None:
    """Start fetching pieces for `content_of`. Each is given by its array and its source."""
    store.prefetch(
        Ref(source, like.grid.size) for like, source in wanted if isinstance(source, str)
    )


def content_of(store: Store, like: Array, piece: Piece, source: str | bytes | None) -> memoryview:
    """Return the piece's bytes. State that an optimizer has not made yet reads as zeros."""
    start, end = piece.span(like)
    if not isinstance(source, str):
        return memoryview(source or bytes(end - start))
    store.read(Ref(source, like.grid.size), out := allocate(end - start))
    return out
