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
from polstore.recipe import batch as batches
from polstore.recipe.state.tensors import memory_of, to_host, to_raw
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
        """Return a feed with `keep` of each tensor that is still alive, and those tensors' ids."""
        alive = [tensor for weak in self.tensors if (tensor := weak()) is not None]
        return LiveFeed([*map(keep, alive)], self.hints), [*map(id, alive)]


class Deliveries:
    """Remembers which tensors came from a loader, for as long as the loop holds them."""

    def __init__(self, position: Position) -> None:
        self._position = position
        self._by_id: dict[int, tuple[weakref.ref[Tensor], Delivery]] = {}
        # Entries of freed tensors are removed once there are more entries than this.
        self._limit = 1024
        self._numbers = count()
        # Whether `run.batches` is in use, so that whatever else is fed loses the run its grade.
        self.are_ordered = False

    def add(
        self, batch: Any, hints: tuple[Hint, ...], on_use: Callable[[], None] | None
    ) -> list[Tensor]:
        """Note a batch as delivered, and return its tensors. One that is over the limits is not
        noted, and gives an empty list."""
        leaves: list[Any] = []
        batches.flatten(batch, leaves)
        usable = (t for t in leaves if isinstance(t, Tensor) and t.dim() and address_of(t))
        tensors = [*{id(tensor): tensor for tensor in usable}.values()]
        nbytes = sum(tensor.nbytes for tensor in tensors)
        if len(tensors) > limits.BATCH_TENSORS or nbytes > limits.BATCH_BYTES:
            return []
        if len(self._by_id) > self._limit:
            self._by_id = {key: each for key, each in self._by_id.items() if each[0]() is not None}
            self._limit = max(self._limit, 2 * len(self._by_id))
        delivery = Delivery(next(self._numbers), [*map(weakref.ref, tensors)], hints, on_use)
        for tensor, weak in zip(tensors, delivery.tensors, strict=True):
            self._by_id[id(tensor)] = weak, delivery
        self.are_ordered |= any(isinstance(h, Rows) or h.can_be_made_again for h in hints)
        return tensors

    def recent_hints(self) -> tuple[Hint, ...]:
        """Return where the last few batches came from, for a tensor that may be a copy of one."""
        return tuple(self._position.hints)

    def add_unknown(self, batch: Any) -> None:
        """Note a batch as delivered, unless one of its tensors is known to be from a loader."""
        leaves: list[Any] = []
        batches.flatten(batch, leaves)
        if not any(isinstance(leaf, Tensor) and self.of(leaf) for leaf in leaves):
            self.add(batch, self.recent_hints(), None)

    def of(self, tensor: Tensor) -> Delivery | None:
        """Return the delivery that this very tensor came in, if any."""
        found = self._by_id.get(id(tensor))
        return found[1] if found and found[0]() is tensor else None


class _Seen(NamedTuple):
    """An outside tensor's copy, with the place and version counter that the tensor had then."""

    place: Place
    version: int
    captured: Captured


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def contiguous_copy(tensor: Tensor) -> Tensor:
    """Return a contiguous copy on the host. As with `to_host`, a GPU may still be making it."""
    plain = tensor.detach().resolve_conj().resolve_neg()
    return to_host(plain) if plain.is_contiguous() else to_host(plain.contiguous())


class Copies:
    """Copies of outside tensors. One that stays as it is from step to step is copied once.

    `first` are the model's tensors in the first checkpoint, from which an average of weights
    starts. A tensor that a script `held` at the start is a constant for as long as it is unchanged,
    however seldom it is read.
    """

    def __init__(self, first: Iterable[Array], held: Iterable[Tensor], *, keep_data: bool) -> None:
        self._held = {id(each): (weakref.ref(each), _version(each)) for each in held}
        self._keep_data = keep_data
        self._first: defaultdict[tuple[int, ...], set[Array]] = defaultdict(set)
        for array in first:
            if is_float(array.dtype):
                self._first[array.shape].add(array)
        # By the id of a storage, and the address in it.
        self._by_place: defaultdict[int, dict[int, _Seen]] = defaultdict(dict)
        self._by_values: dict[Hashable, Captured] = {}
        self._of_weights: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        self._steps_with_new_constants: set[int] = set()
        # The storages that `torch.tensor(..., device=...)` made.
        self.spelled: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def is_weight(self, tensor: Tensor) -> bool:
        """Whether this is another model's parameter, or shares memory with one that was seen
        before."""
        if isinstance(tensor, torch.nn.Parameter):
            self._of_weights.add(tensor.untyped_storage())
        return tensor.untyped_storage() in self._of_weights

    def is_held(self, tensor: Tensor) -> bool:
        """Whether a script held this tensor at the start, and it has not changed since."""
        held, version = self._held.get(id(tensor), (None, 0))
        return bool(held and held() is tensor and version == _version(tensor))

    def _unchanged(self, tensor: Tensor, place: Place, version: int) -> Captured | None:
        """Return the earlier copy of this tensor, if the tensor has not changed since."""
        seen = self._by_place[id(place.storage())].get(place.start)
        if not seen or seen.place.storage() is not place.storage() or not seen.place.is_same(place):
            return None
        # NumPy writes to memory that it shares without a trace. Such memory cannot be resized.
        is_guarded = seen.captured.is_weight or tensor.untyped_storage().resizable()
        if seen.version == version and is_guarded:
            return seen.captured
        copy = seen.captured.value
        is_equal = copy is not None and tensor.is_cpu and copy.equal(tensor)
        return seen.captured if is_equal else None

    def take(self, tensor: Tensor, place: Place, step: int) -> Captured:
        """Return a copy of the tensor, an earlier one if possible, and count it as read in that
        step."""
        version = _version(tensor)
        captured = self._unchanged(tensor, place, version)
        if captured is None:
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
            captured.steps += 1
            captured.last_step = step
        return captured

    def clear(self) -> None:
        self._by_place.clear()

    def forget(self, place: Place) -> None:
        """Drop the copies from that place's storage, after a write to it. A write through `.data`
        moves no version counter, so it would go unnoticed."""
        self._by_place.pop(id(place.storage()), None)

    def _is_first_weight(self, tensor: Tensor) -> bool:
        """Whether the tensor equals one of the model's in the first checkpoint."""
        alike = self._first.get(tuple(tensor.shape)) if tensor.is_floating_point() else None
        if not alike:
            return False
        if tensor.is_pinned():  # It may still be on its way from the GPU.
            torch.cuda.synchronize()
        chunk_bytes = max(array.chunk_bytes for array in alike)
        return make_arrays({"": to_raw(tensor)}, chunk_bytes)[""] in alike

    def is_constant(self, captured: Captured, step: int, *, ordered: bool) -> bool:
        """Decide whether to store a copy as a constant of the graph, and not as part of a batch.

        Constants are public, so withheld data must never be taken for one. `ordered` says that the
        batches come from `run.batches`.
        """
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
        """Drop the copies that no step since `step` has read, except for constants and weights."""

        def stays(captured: Captured) -> bool:
            return captured.last_step >= step or captured.is_constant or captured.is_weight

        self._by_values = {key: each for key, each in self._by_values.items() if stays(each)}
        for storage, beside in [*self._by_place.items()]:
            for start, seen in [*beside.items()]:
                if seen.place.storage() is None or not stays(seen.captured):
                    del beside[start]
            if not beside:
                del self._by_place[storage]
