"""Finds the tokens in a batch, whose tensors have no names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polstore.store.arrays import Raw

# The label of a position that no loss counts.
IGNORED = -100
WHOLE_TYPES = ("int64", "int32", "int16", "uint8", "uint16", "uint32", "bool")


def as_array(raw: Raw) -> NDArray[Any]:
    return np.frombuffer(raw.whole(), raw.dtype).reshape(raw.shape)


def sequences(batch: Sequence[Raw]) -> dict[int, NDArray[Any]]:
    """Return the batch's tensors that have a row of whole numbers for each sample, by place."""
    return {
        place: as_array(raw)
        for place, raw in enumerate(batch)
        if raw.dtype in WHOLE_TYPES and len(raw.shape) == 2 and raw.nbytes
    }


def is_binary(rows: NDArray[Any]) -> bool:
    """Return whether all the whole numbers are 0 or 1."""
    return bool(rows.min() >= 0 and rows.max() <= 1)


def is_mask(rows: NDArray[Any]) -> bool:
    """Return whether the rows are an attention mask: ones, padded with zeros on the same side.

    Padding on the left leaves the longest row whole, which tells such a mask from the token types
    of two segments.
    """
    if not is_binary(rows):
        return False
    changes = np.diff(rows.astype(np.int8))
    is_padded_right = rows[:, 0].all() and (changes <= 0).all()
    is_padded_left = rows[:, 0].any() and rows[:, -1].all() and (changes >= 0).all()
    return bool(is_padded_right or is_padded_left)


def are_positions(rows: NDArray[Any]) -> bool:
    """Return whether the rows are position ids: each value is zero, or one more than the last."""
    follows = (np.diff(rows) == 1) | (rows[:, 1:] == 0)
    return bool(not rows[:, 0].any() and follows.all() and not is_binary(rows))


def input_places(found: dict[int, NDArray[Any]]) -> list[int]:
    """Return the places of those `sequences` that could be a model's input tokens."""
    return [
        place
        for place, rows in found.items()
        if rows.min() >= 0 and not is_binary(rows) and not are_positions(rows)
    ]


def unpadded(rows: NDArray[Any], others: Sequence[NDArray[Any]]) -> NDArray[np.bool_]:
    """Return an array that is True where `rows` has a token, and False where it has padding.

    A mask among the `others` decides that. Without one, padding is a value that is repeated at the
    end of some row and stands nowhere but at the ends of rows, or the same at their beginnings.
    So a rare token that ends a row twice over is taken for padding, and the count can be low.
    """
    for other in others:
        if other.shape == rows.shape and is_mask(other):
            return other.astype(bool)
    for side in (slice(None, None, -1), slice(None)):
        turned = rows[:, side]
        repeated = turned[(turned[:, :1] == turned[:, 1:2]).any(axis=1), 0]
        for value in np.unique(repeated)[:4]:
            is_value = turned == value
            if (np.logical_and.accumulate(is_value, axis=1) == is_value).all():
                is_token: NDArray[np.bool_] = rows != value
                return is_token
    return np.ones(rows.shape, bool)


def count(batch: Sequence[Raw]) -> int | None:
    """Return the number of tokens in the batch's first input of tokens, not counting padding.

    The result is None if the batch has no such input.
    """
    found = sequences(batch)
    places = input_places(found)
    if not places:
        return None
    return int(unpadded(found[places[0]], list(found.values())).sum())
