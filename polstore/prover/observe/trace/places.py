"""Where tensors lie in memory, without keeping them alive."""

import weakref
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from polstore.proof.documents import is_dense

T = TypeVar("T")


def address_of(tensor: Tensor) -> int:
    """Return the address of the tensor's data, or 0 if it has no memory of its own."""
    try:
        return tensor.data_ptr()
    except RuntimeError:  # It is sparse, or wraps other tensors.
        return 0


class Place(NamedTuple):
    """The memory of a tensor, from the address `start` up to `end`, and its layout there."""

    storage: "weakref.ref[torch.UntypedStorage]"
    start: int
    end: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "Place":
        shape = tuple(tensor.shape)
        strides = tensor.stride()
        start = tensor.data_ptr()
        last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
        end = start + (last + 1) * tensor.itemsize
        return cls(weakref.ref(tensor.untyped_storage()), start, end, tensor.dtype, shape, strides)

    @property
    def is_dense(self) -> bool:
        return is_dense(self.shape, self.strides)

    def is_same(self, other: "Place") -> bool:
        """Whether both have the same addresses and layout. Their storages are not compared."""
        return self[1:] == other[1:]

    def holds(self, other: "Place") -> bool:
        """Whether `other` is this same place, or lies inside it and this place has no gaps."""
        inside = self.start <= other.start and other.end <= self.end
        return inside and (self.is_same(other) or self.is_dense)

    def overlaps(self, other: "Place") -> bool:
        return self.start < other.end and other.start < self.end

    def tensor(self) -> Tensor | None:
        """Return a tensor on this memory, or None if the memory has been freed or has moved."""
        if (storage := self.storage()) is None:
            return None
        offset = (self.start - storage.data_ptr()) // self.dtype.itemsize
        if not 0 <= offset * self.dtype.itemsize <= storage.nbytes() - (self.end - self.start):
            return None
        empty = torch.empty(0, dtype=self.dtype, device=storage.device)
        return empty.set_(storage, offset, self.shape, self.strides)


class Map(Generic[T]):
    """A mapping from places to values, searched by storage."""

    def __init__(self) -> None:
        self.by_storage: dict[int, list[tuple[Place, T]]] = {}

    def beside(self, place: Place) -> list[tuple[Place, T]]:
        """Return the entries on the same storage as `place`. The caller may change the list."""
        storage = place.storage()
        found = self.by_storage.get(id(storage))
        if not found or found[0][0].storage() is not storage:
            found = self.by_storage[id(storage)] = []
        return found

    def entries(self) -> Iterator[tuple[Place, T]]:
        for beside in self.by_storage.values():
            yield from beside

    def add(self, place: Place, thing: T) -> None:
        self.beside(place).append((place, thing))

    def around(self, place: Place) -> tuple[Place, T] | None:
        """Return the first entry whose place holds this one, if any."""
        if id(place.storage()) not in self.by_storage:
            return None
        return next((each for each in self.beside(place) if each[0].holds(place)), None)
