"""A live model and its optimizers, seen as named tensors."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from msgspec.structs import replace
from torch import Tensor, nn

from polstore.errors import NotReplayable
from polstore.proof.documents import OUTSIDE, Layout, Number, Optimizer, Recipe, Slot, optimizer_key
from polstore.recipe.state.optimizers import own_state
from polstore.recipe.state.tensors import dtype_name, layout_of

_WRAPPED = re.compile(r"(?<![^.])(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)(\.|$)")


class State(NamedTuple):
    """Everything that training changes, under the names it has in a checkpoint."""

    tensors: dict[str, Tensor]
    values: dict[str, Number]


def clean_name(name: str) -> str:
    """Return a name without what torch.compile, activation checkpointing and FSDP add to it."""
    return _WRAPPED.sub("", name).rstrip(".")


def unwrap(model: nn.Module) -> nn.Module:
    """Return the model inside torch.compile and DistributedDataParallel."""
    if isinstance(model, nn.parallel.DistributedDataParallel):
        return unwrap(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrap(inner)


def gather_state(
    slots: Sequence[Slot],
    tensors: Mapping[str, Tensor],
    optimizers: Sequence[torch.optim.Optimizer | None],
) -> State:
    """Return the model's tensors and the optimizers' state under their checkpoint keys, uncopied.

    Pass None in place of a traced optimizer, whose state is then left out.
    """
    state = State({slot.key: tensors[slot.same_as or slot.name] for slot in slots}, {})
    names = {id(tensors[slot.name]): slot.name for slot in slots if slot.same_as is None}
    for index, optimizer in enumerate(optimizers):
        if not optimizer:
            continue
        for parameter, field, value in own_state(optimizer):
            # A parameter that was added later has no slot, and has already caused a break.
            if id(parameter) not in names:
                continue
            key = optimizer_key(index, names[id(parameter)], field)
            if isinstance(value, Tensor):
                state.tensors[key] = value
            elif value is not None:
                state.values[key] = value
    return state


class Model:
    """A live module's parameters and buffers, under the names that a recipe gives them.

    `others` are tensors that are trained with the module. Any that it does not own count as further
    parameters. Buffers are looked up at each use, because a forward pass may replace them.
    """

    def __init__(self, model: nn.Module, others: Iterable[Tensor] = ()) -> None:
        self.module = unwrap(model)
        self.modules = {clean_name(n): m for n, m in self.module.named_modules()}
        self.slots: list[Slot] = []
        self.parameters: dict[str, Tensor] = {}
        # The name and tensor of each replaced parameter, by id. An optimizer may still hold it.
        self.former: dict[int, tuple[str, Tensor]] = {}
        # The module and the attribute that hold each tensor.
        self.owners: dict[str, tuple[nn.Module, str]] = {}
        first_name: dict[int, str] = {}
        for prefix, module in self.module.named_modules(remove_duplicate=False):
            for attribute, tensor in [*module._parameters.items(), *module._buffers.items()]:
                if tensor is not None:
                    name = clean_name(f"{prefix}.{attribute}".lstrip("."))
                    same_as = first_name.setdefault(id(tensor), name)
                    self._add(name, module, attribute, None if same_as == name else same_as)
        holder = nn.Module()
        for tensor in others:
            name = f"{OUTSIDE}{len(holder._parameters)}"
            if first_name.setdefault(id(tensor), name) == name:
                holder._parameters[name] = cast(nn.Parameter, tensor)
                self._add(name, holder, name, None)
        self._buffers = {
            name: (module._buffers, attribute)
            for name, (module, attribute) in self.owners.items()
            if name not in self.parameters
        }
        devices = {tensor.device for tensor in self.parameters.values()}
        if len(devices) != 1:
            raise NotReplayable(
                "the model's parameters must be on one device, and they are on "
                f"{', '.join(sorted(map(str, devices))) or 'none, as it has none'}."
            )
        self.device = devices.pop()
        usual = torch.get_default_dtype() == torch.float32
        self.default_dtype: Any = None if usual else dtype_name(torch.get_default_dtype())

    def _add(self, name: str, module: nn.Module, attribute: str, same_as: str | None) -> None:
        """Give a parameter or buffer a slot. `same_as` is the first name of a tied tensor."""
        is_parameter = attribute in module._parameters
        tensor: Any = (module._parameters if is_parameter else module._buffers)[attribute]
        if nn.parameter.is_lazy(tensor):
            raise NotReplayable(
                f"{name} is not initialised yet. Run the model once before recording."
            )
        role: Any = "buffer"
        if is_parameter:
            role = "parameter"
        elif attribute in module._non_persistent_buffers_set:
            role = "transient"
        if tensor.layout == torch.strided:
            layout = layout_of(tensor)
        else:
            layout = Layout(dtype_name(tensor.dtype), tuple(tensor.shape))
        self.slots.append(Slot(name, role, layout, same_as))
        if same_as is None:
            self.owners[name] = module, attribute
            if is_parameter:
                self.parameters[name] = tensor

    def take_up_replacements(self) -> list[Tensor]:
        """Switch to the parameters that have replaced others of the same name, and return the old
        ones. An output layer's weight is replaced so when embeddings are resized."""
        live = {clean_name(name): each for name, each in self.module.named_parameters()}
        present = {*map(id, live.values())}
        replaced = {
            name: former
            for name, former in self.parameters.items()
            if name in live and id(former) not in present
        }
        self.modules = {clean_name(n): m for n, m in self.module.named_modules()}
        for name in replaced:
            owner, _, attribute = name.rpartition(".")
            self.owners[name] = self.modules[owner], attribute
            self.parameters[name] = live[name]
            self.former[id(replaced[name])] = name, replaced[name]
        return [*replaced.values()]

    def note_resizing(self, name: str, step: int) -> None:
        """Record in the slots that the named tensor has its present shape from `step` on."""
        layout = layout_of(self.tensors()[name])
        self.slots[:] = [
            replace(slot, layout=layout, resized=step)
            if name in (slot.name, slot.same_as)
            else slot
            for slot in self.slots
        ]

    def buffers(self) -> dict[str, Tensor]:
        return {name: holder[key] for name, (holder, key) in self._buffers.items()}  # type: ignore[misc]

    def tensors(self) -> dict[str, Tensor]:
        """Return the parameters and buffers by name. A tied tensor appears under its first name."""
        return self.parameters | self.buffers()

    def state(self, optimizers: Sequence[torch.optim.Optimizer | None]) -> State:
        return gather_state(self.slots, self.tensors(), optimizers)

    def recipe(self, optimizers: tuple[Optimizer, ...]) -> Recipe:
        return Recipe(tuple(self.slots), optimizers, default_dtype=self.default_dtype)

    def frozen(self) -> tuple[str, ...]:
        """Return the names of the parameters that require no gradient."""
        return tuple(name for name, tensor in self.parameters.items() if not tensor.requires_grad)
