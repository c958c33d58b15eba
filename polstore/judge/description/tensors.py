"""Decodes where tensors come from: those of the first checkpoint, and a recipe's constants."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from polstore.judge.description.reading import Reading
from polstore.judge.description.series import Series
from polstore.judge.description.values import unpacked
from polstore.recipe.state.tensors import CPU, from_raw, to_raw, torch_dtype
from polstore.store.arrays import Array, Raw, lazy, make_arrays
from polstore.store.dtypes import is_float
from polstore.store.objects import Store


class Origin(IntEnum):
    """Where a described tensor comes from."""

    UNDESCRIBED = 0
    CHECKPOINT = 1  # The parent's. For a constant, the proof's own first one.
    AUDITOR = 2  # A file that the auditor brought.
    FILL = 3
    COUNT = 4
    MASK = 5  # One value on a diagonal, one above it and one below.
    SERIES = 6
    PACKED = 7
    ATTACHED = 8
    COPY = 9  # Optimizer state that begins as its weight.


# How many numbers each kind of pattern takes.
PATTERNS = {Origin.FILL: 1, Origin.COUNT: 0, Origin.MASK: 3}


class Item(NamedTuple):
    """A tensor on a `Shelf`. `source` is its file or its key. Only a stored one has an `array`."""

    source: str
    raw: Raw
    array: Array | None = None

    @classmethod
    def stored(cls, store: Store, key: str, array: Array) -> "Item":
        return cls(key, lazy(store, array), array)


class Shelf:
    """Tensors that the auditor has. One is picked by its place among those of its shape."""

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self.by_shape: defaultdict[tuple[int, ...], list[Item]] = defaultdict(list)
        for item in items:
            self.by_shape[item.raw.shape].append(item)
        self._arrays: dict[tuple[int, str, tuple[int, ...], int], Array | None] = {}

    def array(self, place: int, like: Array) -> Array | None:
        """Return the tensor at `place` among those of its shape, stored as `like` is. Returns None
        if only one of the two is of a float type."""
        key = place, like.dtype, like.shape, like.chunk_bytes
        if key not in self._arrays:
            self._arrays[key] = _cast(self.by_shape[like.shape][place], like)
        return self._arrays[key]


def _cast(item: Item, like: Array) -> Array | None:
    _, raw, array = item
    if array and (array.dtype, array.chunk_bytes) == (like.dtype, like.chunk_bytes):
        return array
    if is_float(raw.dtype) != is_float(like.dtype):
        return None
    return stored_like(like, raw if raw.dtype == like.dtype else from_raw(raw))


def stored_like(like: Array, tensor: Raw | Tensor) -> Array:
    """Return the array that the tensor would be stored as, in the type and chunks of `like`."""
    raw = to_raw(tensor.to(torch_dtype(like.dtype))) if isinstance(tensor, Tensor) else tensor
    return make_arrays({"": raw}, like.chunk_bytes or 1024)[""]


def pattern(origin: Origin, like: Array, numbers: Sequence[float]) -> Array:
    """Return the fill, count or mask that the numbers give, in the type and shape of `like`."""
    dtype = torch_dtype(like.dtype)
    if like.dtype == "int64":  # Its largest value is no float.
        numbers = [min(int(number), 2**63 - 1) for number in numbers]
    given = torch.tensor(numbers, dtype=dtype, device=CPU)
    if origin == Origin.FILL:
        return stored_like(like, given[0].expand(like.shape))
    if origin == Origin.COUNT:
        return stored_like(like, torch.arange(prod(like.shape), device=CPU).reshape(like.shape))
    rows, columns = (torch.arange(size, device=CPU) for size in like.shape[-2:])
    return stored_like(like, given[(columns - rows[:, None]).sign()].expand(like.shape))


class Account(NamedTuple):
    """A tensor's decoded origin. `array` is the tensor that this gives, if it gives one."""

    origin: Origin
    array: Array | None = None
    source: str = ""


def read(
    reading: Reading, part: str, likes: Sequence[Array], shelves: Mapping[Origin, Shelf]
) -> list[Account]:
    """Decode an account of each tensor in `likes`. Only their types and shapes are used, unless one
    is attached, and so paid for whole."""
    bits = reading.numbers
    accounts = []
    series = Series(bits)
    contents = Series(bits)
    with bits.part(f"the origins of tensors: {part}"):
        origins = [Origin(each) for each in series.wholes(len(likes))]
        picks = iter(series.wholes(sum(origin in shelves for origin in origins)))
        count = sum(PATTERNS.get(origin, 0) for origin in origins)
        fills = iter(series.read(count, is_whole=False).tolist())
    cursors: dict[tuple[Origin, tuple[int, ...]], int] = {}
    with bits.part(part):
        for origin, like in zip(origins, likes, strict=True):
            array = None
            source = ""
            if origin in shelves:
                items = shelves[origin].by_shape[like.shape]
                place = (cursors.get((origin, like.shape), 0) + next(picks)) % len(items)
                cursors[origin, like.shape] = place + 1
                array = shelves[origin].array(place, like)
                source = items[place].source
            elif origin in PATTERNS:
                array = pattern(origin, like, [next(fills) for _ in range(PATTERNS[origin])])
            elif origin == Origin.SERIES:
                values = contents.read(prod(like.shape), is_whole=not is_float(like.dtype))
                array = stored_like(like, torch.from_numpy(values).reshape(like.shape))
            elif origin == Origin.PACKED:
                array = stored_like(like, Raw.of(like.dtype, like.shape, unpacked(bits)))
            elif origin == Origin.ATTACHED:
                reading.attach(part, like.nbytes)
                array = like
            accounts.append(Account(origin, array, source))
    return accounts
