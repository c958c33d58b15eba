"""Tensors that a step reads and did not make: a loader's batches, constants and the rest."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore import limits
from polstore.prover.loading.position import Hint, Position, Rows
from polstore.prover.observe.live import Captured, LiveFeed
from polstore.prover.observe.trace.places import Place, address_of
from polstore.prover.writing.snapshot import to_host
from polstore.recipe import batch as batches
from polstore.recipe.state.tensors import memory_of, to_raw
from polstore.store.arrays import Array, make_arrays
from polstore.store.dtypes import is_float

# Up to this size, a tensor that is made anew in each step is recognised by its values.
_SMALL_BYTES = 1 << 14
# New constants may appear in this many steps. Any later ones are taken for batches.
_STEPS_WITH_NEW_CONSTANTS = 8


@dataclass(eq=False)
class Delivery:
    """A batch as a loader handed it out. `on_use` is called once a step has trained on it."""

    number: int
    tensors: list["weakref.ref[Tensor]"]
    hints: tuple[Hint, ...]
    on_use: Callable[[], None] | None

    def copy(self, keep: Callable[[Tensor], Tensor]) -> tuple[LiveFeed, list[int]]:
        """What is left of it, and the ids of those tensors."""
        alive = [tensor for weak in self.tensors if (tensor := weak()) is not None]
        return LiveFeed([*map(keep, alive)], self.hints), [*map(id, alive)]


class Deliveries:
    """Tells the tensors that came from a loader, for as long as the loop holds them."""

    def __init__(self, position: Position) -> None:
        self._position = position
        self._by_id: dict[int, tuple[weakref.ref[Tensor], Delivery]] = {}
        self._limit = 1024
        self._numbers = count()
        # Whether `run.batches` is in use, so that whatever else is fed loses the run its grade.
        self.are_ordered = False

    def add(
        self, batch: Any, hints: tuple[Hint, ...], on_use: Callable[[], None] | None
    ) -> list[Tensor]:
        """Returns the batch's tensors."""
        leaves: list[Any] = []
        batches.flatten(batch, leaves)
        usable = (t for t in leaves if isinstance(t, Tensor) and t.dim() and address_of(t))
        tensors = [*{id(tensor): tensor for tensor in usable}.values()]
        if (
            len(tensors) > limits.BATCH_TENSORS
            or sum(t.nbytes for t in tensors) > limits.BATCH_BYTES
        ):
            return []
        if len(self._by_id) > self._limit:
            self._by_id = {key: each for key, each in self._by_id.items() if each[0]() is not None}
            self._limit = max(self._limit, 2 * len(self._by_id))
        delivery = Delivery(next(self._numbers), [*map(weakref.ref, tensors)], hints, on_use)
        self._by_id |= {
            id(t): (w, delivery) for t, w in zip(tensors, delivery.tensors, strict=True)
        }
        self.are_ordered |= any(isinstance(h, Rows) or h.can_be_made_again for h in hints)
        return tensors

    def recent_hints(self) -> tuple[Hint, ...]:
        """For a tensor that may be a copy of one of the last batches."""
        return tuple(self._position.hints)

    def add_unknown(self, batch: Any) -> None:
        leaves: list[Any] = []
        batches.flatten(batch, leaves)
        if not any(isinstance(leaf, Tensor) and self.of(leaf) for leaf in leaves):
            self.add(batch, self.recent_hints(), None)

    def of(self, tensor: Tensor) -> Delivery | None:
        found = self._by_id.get(id(tensor))
        return found[1] if found and found[0]() is tensor else None


class _Seen(NamedTuple):
    place: Place
    version: int
    captured: Captured


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def contiguous_copy(tensor: Tensor) -> Tensor:
    plain = tensor.detach().resolve_conj().resolve_neg()
    return to_host(plain) if plain.is_contiguous() else to_host(plain.contiguous())


class Copies:
    """Copies of outside tensors. One that stays as it is from step to step is copied once.

    `first` are the model's tensors in the first checkpoint, as which an average begins. What
    a script `held` at the start is a constant for as long as it is unchanged, however seldom read.
    """

    def __init__(self, first: Iterable[Array], held: Iterable[Tensor], *, keep_data: bool) -> None:
        self._held = {id(each): (weakref.ref(each), _version(each)) for each in held}
        self._keep_data = keep_data
        self._first: defaultdict[tuple[int, ...], set[Array]] = defaultdict(set)
        for array in (each for each in first if is_float(each.dtype)):
            self._first[array.shape].add(array)
        # By the id of a storage, and the address in it.
        self._by_place: defaultdict[int, dict[int, _Seen]] = defaultdict(dict)
        self._by_values: dict[Hashable, Captured] = {}
        self._of_weights: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        self._steps_with_new_constants: set[int] = set()
        # Those of `torch.tensor(..., device=...)`.
        self.spelled: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def is_weight(self, tensor: Tensor) -> bool:
        """Whether it is another model's parameter, also if that has been detached."""
        if isinstance(tensor, torch.nn.Parameter):
            self._of_weights.add(tensor.untyped_storage())
        return tensor.untyped_storage() in self._of_weights

    def is_held(self, tensor: Tensor) -> bool:
        held, version = self._held.get(id(tensor), (None, 0))
        return bool(held and held() is tensor and version == _version(tensor))

    def _unchanged(self, tensor: Tensor, place: Place, version: int) -> Captured | None:
        seen = self._by_place[id(place.storage())].get(place.start)
        if not seen or seen.place.storage() is not place.storage() or not seen.place.is_same(place):
            return None
        # NumPy writes to memory that it shares without a trace. Such memory cannot be resized.
        is_guarded = seen.captured.is_weight or tensor.untyped_storage().resizable()
        if seen.version == version and is_guarded:
            return seen.captured
        copy = seen.captured.value
        return seen.captured if copy is not None and tensor.is_cpu and copy.equal(tensor) else None

    def take(self, tensor: Tensor, place: Place, step: int) -> Captured:
        version = _version(tensor)
        if (captured := self._unchanged(tensor, place, version)) is None:
            is_weight = self.is_weight(tensor)
            # Another model's weights are copied once, so they need no pinned memory.
            # What the loop has just spelled out came from the host, so a GPU is not busy with it.
            is_spelled = tensor.untyped_storage() in self.spelled and tensor.nbytes <= _SMALL_BYTES
            is_known = tensor.is_cpu or is_spelled
            waits = not tensor.is_cpu and (is_weight or is_spelled)
            copy = tensor.cpu().contiguous() if waits else contiguous_copy(tensor)
            captured = Captured(copy, is_weight)
            if is_known and copy.nbytes <= _SMALL_BYTES and not captured.is_weight:
                values = copy.dtype, copy.shape, bytes(memory_of(copy))
                captured = self._by_values.setdefault(values, captured)
            captured.was_held |= self.is_held(tensor)
            self._by_place[id(place.storage())][place.start] = _Seen(place, version, captured)
        if captured.last_step != step:
            captured.steps = captured.steps + 1
            captured.last_step = step
        return captured

    def clear(self) -> None:
        self._by_place.clear()

    def forget(self, place: Place) -> None:
        """Something has been written there. Through `.data`, that moves no version counter."""
        self._by_place.pop(id(place.storage()), None)

    def _is_first_weight(self, tensor: Tensor) -> bool:
        alike = self._first.get(tuple(tensor.shape)) if tensor.is_floating_point() else None
        if not alike:
            return False
        if tensor.is_pinned():  # It may still be on its way from the GPU.
            torch.cuda.synchronize()
        chunk_bytes = max(array.chunk_bytes for array in alike)
        return make_arrays({"": to_raw(tensor)}, chunk_bytes)[""] in alike

    def is_constant(self, captured: Captured, step: int, *, ordered: bool) -> bool:
        """Constants are public, so withheld data must never be taken for one."""
        if captured.is_weight or captured.is_constant or self._is_first_weight(captured.tensor):
            return True
        fresh = self._steps_with_new_constants
        is_allowed = (self._keep_data or ordered) and (
            step in fresh or len(fresh) < _STEPS_WITH_NEW_CONSTANTS
        )
        if is_allowed and (captured.steps > 1 or captured.was_held):
            captured.is_constant = True
            fresh.add(step)
        return captured.is_constant

    def sweep(self, step: int) -> None:
        """Let go of what no step since `step` has read."""

        def stays(captured: Captured) -> bool:
            return captured.last_step >= step or captured.is_constant or captured.is_weight

        self._by_values = {key: each for key, each in self._by_values.items() if stays(each)}
        for storage, beside in [*self._by_place.items()]:
            for start, seen in [*beside.items()]:
                if seen.place.storage() is None or not stays(seen.captured):
                    del beside[start]
            if not beside:
                del self._by_place[storage]
