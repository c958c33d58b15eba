"""Runs a trace. It calls accepted operators on what its world gives it, and nothing else."""

import zlib
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from polstore import limits
from polstore.errors import Damaged
from polstore.proof import documents as d
from polstore.recipe.kernels import portable
from polstore.recipe.operators import accepted, arguments
from polstore.recipe.operators.calls import Call, NumberSlot, Ref, resolve
from polstore.recipe.operators.guards import guarded
from polstore.recipe.state.tensors import CPU
from polstore.recipe.trace import effects, flow, neutral

Gradients = list[Tensor | None]
# A trace that is running. At each "reduce" node it yields its gradients, and is sent their mean
# over all ranks. It returns the checksum of the numbers that it read from tensors.
Running = Generator[Gradients, Gradients, int]


class World(Protocol):
    """What a trace reads and changes. docs/format.md describes the nodes of the same names."""

    def state(self, key: str, strides: Sequence[int], *, host: bool = False) -> Tensor: ...
    def gradient(self, name: str) -> Tensor: ...
    def input(self, feed: int, position: int) -> Tensor: ...
    def seed(self, position: int) -> None: ...
    def assign(self, key: str, tensor: Tensor | None) -> None: ...
    def update(self, optimizer: int, gradients: Gradients, scaling: Gradients) -> None: ...
    def loss(self, loss: Tensor) -> None: ...


def checksum(numbers: Iterable[Any]) -> int:
    """Return the CRC-32 of the integers among `numbers`, or 0 if there are none."""
    whole = [int(number) for number in numbers if isinstance(number, int)]
    return zlib.crc32(repr(whole).encode()) if whole else 0


def _view(
    base: Tensor, dtype: torch.dtype, shape: list[int], strides: list[int], at: int
) -> Tensor:
    """Return another tensor on the memory of `base`, `at` bytes after its start."""
    storage = base.untyped_storage()
    start = base.storage_offset() * base.itemsize + at
    last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    inside = start >= 0 and start + (last + 1) * dtype.itemsize <= storage.nbytes()
    if not inside or start % dtype.itemsize or min([*shape, 1]) < 1 or min([*strides, 0]) < 0:
        raise ValueError("a view lies outside its storage")
    # A byte of a bool may be only 0 or 1.
    if (dtype == torch.bool) != (base.dtype == torch.bool) and dtype != torch.uint8:
        raise ValueError("a view reads other values as bools")
    view = torch.empty(0, dtype=dtype, device=base.device)
    return view.set_(storage, start // dtype.itemsize, shape, strides)


def _spread(tensor: Tensor, strides: list[int], offset: int) -> Tensor:
    """Return a copy with the prover's strides and offset, since kernels round by the layout."""
    span = 1 + sum((size - 1) * step for size, step in zip(tensor.shape, strides, strict=True))
    if not 0 <= offset < 64 or span > limits.SPREAD * max(tensor.numel(), 1):
        raise ValueError("a tensor is spread over too much memory")
    return tensor.new_zeros(offset + span).as_strided(tensor.shape, strides, offset).copy_(tensor)


def _flip_if(condition: bool, tensor: Tensor, axes: list[int]) -> Tensor:
    return tensor.flip(axes) if condition else tensor


def _tolist(tensor: Tensor) -> list[Any]:
    if tensor.numel() > limits.TRACE_SLOTS:
        raise ValueError("too many numbers are read at once")
    return tensor.reshape(-1).tolist()


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "view": _view,
    "spread": _spread,
    "flip_if": _flip_if,
    "tolist": _tolist,
    "size": lambda tensor, axis: Tensor.size(tensor, int(axis)),
    "item": lambda tensor: Tensor.item(tensor),
}
_RESHAPING = ("aten.view.default", "aten._unsafe_view.default")
_READS = ("tolist", "size", "item")


def _is_well_formed(node: d.Node, constants: int) -> bool:
    """Whether a node in `flow.OF_THE_WORLD` has arguments of the right form.

    The key or position that it names must be a literal, so that it can be checked before the trace
    runs.
    """
    match node.op, list(node.args):
        case ("state", [str(), list()]) | ("gradient", [str()]) | ("input", [int(), int()]):
            return True
        case "constant", [int(position)]:
            return 0 <= position < constants
        case ("seed" | "loss", [_]) | ("assign", [str(), _]) | ("reduce", [list()]):
            return True
        case "update", [int(), list(), list()]:
            return True
    return False


def function_for(
    node: d.Node, constants: int, *, is_portable: bool = False
) -> Callable[..., Any] | None:
    """Return the function that runs a node, or None for a node in `flow.OF_THE_WORLD`.

    `constants` is how many the graph has. A malformed node raises Damaged, and an operator that is
    not accepted raises Inconclusive.
    """
    if node.op in flow.OF_THE_WORLD:
        if not _is_well_formed(node, constants) or node.kwargs not in ({}, {"host": True}):
            raise arguments.malformed([node.op, *node.args])
        return None
    if node.op == "getitem" or node.op.startswith("number."):
        return accepted.require(node.op)
    if node.op in _FUNCTIONS:
        return _FUNCTIONS[node.op]
    if node.op in neutral.FUNCTIONS and not is_portable:
        return neutral.FUNCTIONS[node.op]
    if (op := effects.accepted(node.op)) is None:
        raise accepted.unaccepted(node.op)
    if node.op in _RESHAPING:
        return neutral.tolerant_view(op)
    if is_portable:
        return guarded(op, portable.function_for(op))
    return neutral.anywhere(op, guarded(op))


def is_accepted(name: str) -> bool:
    """Whether a trace may call the ATen operator of that name."""
    return name in neutral.FUNCTIONS or effects.accepted(name) is not None


class Trace:
    """A trace that is ready to run. Making one checks its form.

    `slots` is how many numbers it takes, `updates` lists the optimizers that it steps, in order,
    and `written_state` has the keys of the state that it may change in place.
    """

    def __init__(self, graph: d.Graph, device: torch.device, *, is_portable: bool = False) -> None:
        self._device = device
        self._calls: list[Call] = []
        self._last_use: dict[int, int] = {}
        self.slots = 0
        for index, node in enumerate(graph.nodes):
            function = function_for(node, len(graph.constants), is_portable=is_portable)
            if accepted.draws(node.op) and not flow.is_seeded(graph.nodes, index):
                raise Damaged(f"a trace in the proof draws with {node.op}, and gives it no seed.")
            args, kwargs = arguments.decode_all(node, self._decode_reference, device)
            self._calls.append(Call(node.op, function, args, kwargs, []))
        for index in range(len(self._calls)):
            self._calls[self._last_use.get(index, index)].dead.append(index)
        self.updates = [node.args[0] for node in graph.nodes if node.op == "update"]
        self._written = flow.written(graph)
        self.written_state = {
            graph.nodes[index].args[0]
            for index in self._written
            if graph.nodes[index].op == "state"
        }
        # These reads show whether a replay branched as the prover did. An input's size cannot
        # differ, so it is left out.
        self._watched = {
            index
            for index, node in enumerate(graph.nodes)
            if node.op in _READS and not flow.is_size_of_input(graph.nodes, node)
        }

    def _decode_reference(self, value: Mapping[str, Any]) -> Ref | NumberSlot:
        """Decode a `ref` or `slot` argument of the node that is being added, and note its use."""
        [(kind, number)] = value.items()
        if type(number) is int and kind == "ref" and 0 <= number < len(self._calls):
            self._last_use[number] = len(self._calls)
            return Ref(number)
        if type(number) is int and kind == "slot" and 0 <= number < limits.TRACE_SLOTS:
            self.slots = max(self.slots, number + 1)
            return NumberSlot(number)
        raise arguments.malformed(value)

    def _source(self, index: int, args: list[Any], world: World, constants: list[Tensor]) -> Any:
        """Return the tensor for an "input" or "constant" node, on the device that it asks for."""
        call = self._calls[index]
        device = CPU if call.kwargs else self._device
        if call.op == "input":
            return world.input(*args).to(device)
        constants[args[0]] = constants[args[0]].to(device)
        # A constant that changed in place would carry hidden state from step to step.
        return constants[args[0]].clone() if index in self._written else constants[args[0]]

    def run(self, world: World, constants: list[Tensor], fillings: Sequence[d.Filling]) -> Running:
        """Return a generator that runs the trace on `world`, with `fillings` in its slots.

        The items of `constants` are replaced as they move to their devices.
        """
        numbers = [float(number) if isinstance(number, str) else number for number in fillings]
        values: list[Any] = []
        read: list[Any] = []
        for index, (op, function, template, keywords, dead) in enumerate(self._calls):
            args = resolve(template, values, numbers)
            if function is not None:
                given = resolve(keywords.values(), values, numbers)
                values.append(function(*args, **dict(zip(keywords, given, strict=True))))
            elif op in ("input", "constant"):
                values.append(self._source(index, args, world, constants))
            elif op == "reduce":
                values.append((yield args[0]))
            else:
                values.append(getattr(world, op)(*args, **keywords))
            if index in self._watched:
                read += values[-1] if op == "tolist" else values[-1:]
            for node in dead:
                values[node] = None
        return checksum(read)
