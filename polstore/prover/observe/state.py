"""The live training state: a model, its optimizers, and what traced steps carry."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from polstore.proof import documents as d
from polstore.prover.observe.trace.carrying import Carrying
from polstore.prover.observe.trace.places import Place
from polstore.recipe.state.live_model import Model, State
from polstore.recipe.state.optimizers import own_state
from polstore.recipe.state.param_groups import GroupState
from polstore.recipe.state.tensors import dtype_name


def _tensors_in(value: Any, path: str) -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor in nested mappings and sequences, with its dotted path."""
    if isinstance(value, Tensor):
        yield path, value
    elif isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        for key, item in items:
            yield from _tensors_in(item, f"{path}.{key}")


class LiveState:
    """The tensors of a running loop that belong in a checkpoint, under their keys there.

    An optimizer is either `traced`, so that its operators are on the tape, or declared, so that a
    replay runs torch's own.
    """

    def __init__(
        self, model: Model, optimizers: Sequence[Any], described: Sequence[d.Optimizer]
    ) -> None:
        self.model = model
        self.optimizers = optimizers
        pairs = [*enumerate(zip(optimizers, described, strict=True))]
        self.traced = {index: own for index, (own, said) in pairs if said.traced}
        self._declared = [None if said.traced else own for _, (own, said) in pairs]
        self.groups = GroupState({})
        self.watch_groups(described)
        self.carrying = Carrying(model.parameters.values())
        self._slots = {slot.key: slot for slot in model.slots if not slot.same_as}
        self._index_weights()
        # Formats before 3 cannot say that a tensor was resized.
        self.may_resize = False
        # Whether a parameter may have been replaced since `weights` last looked.
        self._may_have_changed = False
        # Whether an optimizer had state for a parameter that was replaced. No replay can drop that.
        self.has_orphaned_state = False
        self._buffer_keys = [key for key in self._slots if key not in self._weights]
        self._modules = {*map(id, model.modules.values())}
        self._first_buffers = {(id(module), name) for module, name in model.owners.values()}
        self._gained: dict[tuple[int, str], Tensor] = {}

    def watch_groups(self, described: Sequence[d.Optimizer]) -> None:
        """Start anew to follow the optimizers that keep state in their parameter groups."""
        self.groups.close()
        pairs = enumerate(zip(self.optimizers, described, strict=True))
        self.groups = GroupState({index: own for index, (own, said) in pairs if said.group_state})

    def note_registration(self, *_: object) -> None:
        """Note that a parameter may have been replaced. Torch calls this hook whenever any module
        is given a parameter or a submodule."""
        self._may_have_changed = True

    def note_buffer(self, module: nn.Module, name: str, buffer: Tensor | None) -> None:
        """Note a buffer that the model gains. Torch calls this hook whenever any module is given
        one."""
        if torch.compiler.is_compiling():
            return
        place = id(module), name
        is_gained = id(module) in self._modules and place not in self._first_buffers
        if is_gained and buffer is not None and buffer.layout == torch.strided:
            self._gained[place] = buffer

    def gained_buffers(self) -> list[Tensor]:
        """Return the buffers that the model did not begin with, and has been given since the last
        call."""
        gained = self._gained
        self._gained = {}
        return [*gained.values()]

    def weights(self) -> dict[str, Tensor]:
        """Return the model's parameters by key, including any that the loop has swapped in."""
        if self._may_have_changed and self.may_resize:
            self._may_have_changed = False
            if replaced := self.model.take_up_replacements():
                self._index_weights()
                states = [getattr(optimizer, "state", {}) for optimizer in self.optimizers]
                if any(state.get(former) for state in states for former in replaced):
                    self.has_orphaned_state = True
        return self._weights

    def _index_weights(self) -> None:
        parameters = self.model.parameters
        self._names = {id(tensor): name for name, tensor in parameters.items()}
        self._weights = {f"model/{name}": tensor for name, tensor in parameters.items()}

    def of_traced_optimizers(self) -> dict[str, Tensor]:
        """Return the tensors in the traced optimizers' state, however nested. Their plain numbers
        are in the traces' slots instead."""
        found = {}
        for index, optimizer in self.traced.items():
            for owner, fields in optimizer.state.items():
                name = self._names.get(id(owner))
                if not name or not isinstance(fields, Mapping):
                    continue
                for field, value in fields.items():
                    key = d.optimizer_key(index, name, str(field).replace("/", "."))
                    if isinstance(value, Tensor):
                        found[key] = value
                    elif not isinstance(value, int | float):
                        found.update(_tensors_in(value, key))
        return {key: t for key, t in found.items() if t.layout == torch.strided and t.numel()}

    def on_tape(self, *, carried: bool = True) -> dict[str, Tensor]:
        """Return all state that a trace may read and change, by key.

        A declared optimizer's state is no part of that. Without `carried`, neither are the tensors
        that steps leave to later ones.
        """
        buffers = dict(zip(self._buffer_keys, self.model.buffers().values(), strict=True))
        tensors = self.weights() | buffers | self.of_traced_optimizers()
        return tensors | self.carrying.tensors() if carried else tensors

    def is_of_a_declared_optimizer(self, places: Iterable[Place]) -> bool:
        """Whether any of these places shares its storage with a declared optimizer's state."""
        storages = {id(place.storage()) for place in places}
        for optimizer in self._declared:
            if not optimizer:
                continue
            for _, _, value in own_state(optimizer):
                is_dense = isinstance(value, Tensor) and value.layout == torch.strided
                if is_dense and id(value.untyped_storage()) in storages:
                    return True
        return False

    def note_resizing(self, name: str, step: int) -> None:
        """Record that the model's tensor of that name has a new shape after that step."""
        self.model.note_resizing(name, step)
        self._slots = {slot.key: slot for slot in self.model.slots if not slot.same_as}

    def follow_shape(self, key: str, step: int) -> bool:
        """Record the tensor's shape after that step, if it has changed.

        Returns False for a change that the proof cannot express: of its dtype, or of its shape in
        an old format.
        """
        if (slot := self._slots.get(key)) is None:
            return True
        tensor = self.model.tensors()[slot.name]
        if dtype_name(tensor.dtype) != slot.layout.dtype:
            return False
        if tensor.shape != slot.layout.shape and self.may_resize:
            self.note_resizing(slot.name, step)
        return tensor.shape == self._slots[key].layout.shape

    def gather(self) -> State:
        """Return everything that a checkpoint holds. The tensors are not copied."""
        state = self.model.state(self._declared)
        state.tensors.update(self.of_traced_optimizers() | self.carrying.tensors())
        self.groups.add_to(state)
        return state

    def changing(self) -> dict[str, Tensor]:
        """Return the trained weights, the buffers and the optimizers' state, each tensor once."""
        tensors = {key: weight for key, weight in self._weights.items() if weight.requires_grad}
        tensors.update(zip(self._buffer_keys, self.model.buffers().values(), strict=True))
        for index, optimizer in enumerate(self._declared):
            if not optimizer:
                continue
            for parameter, field, value in own_state(optimizer):
                name = self._names.get(id(parameter))
                if name and isinstance(value, Tensor):
                    tensors[d.optimizer_key(index, name, field)] = value
        return tensors | self.of_traced_optimizers()
