"""Where tensors lie in memory, without keeping them alive."""

import weakref
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from polstore.proof.documents import is_dense

T = TypeVar("T")


def address_of(tensor: Tensor) -> int:
    try:
        return tensor.data_ptr()
    except RuntimeError:  # It is sparse, or wraps other tensors.
        return 0


class Place(NamedTuple):
    """`start` and `end` are addresses."""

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
        return self[1:] == other[1:]

    def holds(self, other: "Place") -> bool:
        inside = self.start <= other.start and other.end <= self.end
        return inside and (self.is_same(other) or self.is_dense)

    def overlaps(self, other: "Place") -> bool:
        return self.start < other.end and other.start < self.end

    def tensor(self) -> Tensor | None:
        """A tensor in this place, unless its memory has been freed."""
        if (storage := self.storage()) is None:
            return None
        offset = (self.start - storage.data_ptr()) // self.dtype.itemsize
        if not 0 <= offset * self.dtype.itemsize <= storage.nbytes() - (self.end - self.start):
            return None
        empty = torch.empty(0, dtype=self.dtype, device=storage.device)
        return empty.set_(storage, offset, self.shape, self.strides)


class Map(Generic[T]):
    """Things by the places that they stand for."""

    def __init__(self) -> None:
        self.by_storage: dict[int, list[tuple[Place, T]]] = {}

    def beside(self, place: Place) -> list[tuple[Place, T]]:
        """All on the same storage. The list may be changed."""
        storage = place.storage()
        found = self.by_storage.get(id(storage))
        if not found or found[0][0].storage() is not storage:
            found = self.by_storage[id(storage)] = []
        return found

    def add(self, place: Place, thing: T) -> None:
        self.beside(place).append((place, thing))

    def around(self, place: Place) -> tuple[Place, T] | None:
        if id(place.storage()) not in self.by_storage:
            return None
        return next((each for each in self.beside(place) if each[0].holds(place)), None)
