"""Writes what torch.export gives as one list of nodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter, getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx, nn

from polstore.errors import NotReplayable
from polstore.proof.documents import Node
from polstore.recipe.exported.interpreter import SCOPES
from polstore.recipe.operators import accepted, arguments
from polstore.recipe.operators.accepted import CHECKED_FORMS
from polstore.recipe.state.live_model import Model
from polstore.torch_private import OpOverload, tree_leaves, tree_unflatten

WAYS_OUT = (
    "Ways out: express it in tensor operations (torch.where in place of `if`); move it out of "
    "loss_fn and into the batch; or record with capture=False, after which an auditor must read "
    "your code and run it with `verify --recipe FILE.py:NAME`."
)
# The key in an fx node's metadata for the attention kernels that were allowed when it was called.
ATTENTION = "polstore.attention"


class Captured(NamedTuple):
    """A loss as a list of nodes, and the values of the constants that those name."""

    nodes: tuple[Node, ...]
    constants: list[Tensor]


class Unaccepted(Exception):
    """Raised for an operator that is not on the accepted list. Its argument is the operator's
    name."""


def _name_of(target: Any) -> str:
    if isinstance(target, OpOverload):
        return CHECKED_FORMS.get(str(target), str(target))
    name = getattr(target, "__name__", str(target))
    return "getitem" if target is getitem else f"number.{name}"


class _Result:
    """Stands for what a node returns. Not a tuple, which fx would take apart."""

    def __init__(self, node: int) -> None:
        self.node = node


class _Flattener:
    """Writes an fx graph and its nested graphs as one list of nodes."""

    def __init__(self, device: torch.device, version: int) -> None:
        self._device = device
        self._version = version
        self._nodes: list[tuple[str, Any, Any, fx.Node | None]] = []
        self._just_closed: tuple[str, Any] | None = None

    def emit(
        self, op: str, *args: Any, kwargs: Any = None, source: fx.Node | None = None
    ) -> _Result:
        """Append a node, and return a stand-in for its result. `source` is the fx node that it came
        from, if any."""
        self._nodes.append((op, args, kwargs or {}, source))
        self._just_closed = None
        return _Result(len(self._nodes) - 1)

    def begin(self, op: str, *setting: Any) -> None:
        """Append the node that opens a scope, such as autocast."""
        follows_cuda = op == "autocast" and self._device.type == "cuda" and self._version > 1
        self.emit(op, *setting, kwargs={"lists": "cuda"} if follows_cuda else None)

    @contextmanager
    def scope(self, op: str, *setting: Any) -> Iterator[None]:
        """Put the nodes that the block emits into a scope, continuing an equal one that has just
        ended."""
        # Export cuts one autocast region into several, which would cast shared weights anew.
        if self._just_closed == (op, setting):
            self._nodes.pop()
            self._just_closed = None
        else:
            self.begin(op, *setting)
        yield
        self.emit("end")
        self._just_closed = op, setting

    def walk(self, module: fx.GraphModule, inputs: list[Any]) -> Any:
        """Emit the nodes of an fx graph with these inputs, and return its outputs."""
        results: dict[fx.Node, Any] = {}
        given = iter(inputs)
        for node in module.graph.nodes:
            args: Any = fx.node.map_arg(node.args, results.__getitem__)
            if node.op == "placeholder":
                results[node] = next(given)
            elif node.op == "get_attr":
                results[node] = attrgetter(node.target)(module)
            elif node.op == "output":
                return args[0]
            else:
                kwargs = fx.node.map_arg(node.kwargs, results.__getitem__)
                results[node] = self._call(node, args, kwargs)
        return None

    def _call(self, node: fx.Node, args: Any, kwargs: Any) -> Any:
        name = _name_of(node.target)
        if name == "number.wrap_with_autocast":
            device_type, dtype, enabled, _, body, *inputs = args
            if device_type != self._device.type:
                return self.walk(body, inputs)
            dtype = dtype or torch.get_autocast_dtype(device_type)
            with self.scope("autocast", dtype if enabled else None):
                return self.walk(body, inputs)
        if name == "number.wrap_with_set_grad_enabled":
            enabled, body, *inputs = args
            with self.scope("grad", enabled):
                return self.walk(body, inputs)
        if name == "getitem" and not isinstance(args[0], _Result):
            return args[0][args[1]]
        choice = node.meta.get("custom", {}).get(ATTENTION)
        if self._version > 1 and choice:
            with self.scope("attention", *choice):
                return self.emit(name, *args, kwargs=kwargs, source=node)
        return self.emit(name, *args, kwargs=kwargs, source=node)

    def _needed(self) -> list[int]:
        """Return the indices of the nodes that lead to the loss or have an effect. That leaves out
        export's guards, and metrics that only the prover looks at."""
        needed: set[int] = set()
        for index, (op, args, kwargs, source) in reversed(list(enumerate(self._nodes))):
            target: Any = source.target if source else None
            has_effect = isinstance(target, OpOverload) and (
                target._schema.is_mutable
                or torch.Tag.nondeterministic_seeded in target.tags
                or accepted.writes(op)
            )
            if index in needed or has_effect or op in (*SCOPES, "end", "assign", "return"):
                needed.add(index)
                found = tree_leaves([list(args), dict(kwargs)])
                needed.update(leaf.node for leaf in found if isinstance(leaf, _Result))
        return sorted(needed)

    def finish(self) -> Captured:
        """Return the needed nodes, renumbered and encoded."""
        numbers = {old: new for new, old in enumerate(self._needed())}
        nodes = []
        constants = []

        def reference(value: Any) -> Any:
            if not isinstance(value, _Result):
                raise NotReplayable(f"loss_fn passes {value!r} to an operator. {WAYS_OUT}")
            return {"ref": numbers[value.node]}

        for index in numbers:
            op, args, kwargs, source = self._nodes[index]
            if source and accepted.find(op) is None:
                raise Unaccepted(op)
            if op == "constant":
                constants.append(args[0].detach().clone())
                args = (len(constants) - 1,)
            encoded = {k: arguments.encode(v, reference, self._device) for k, v in kwargs.items()}
            nodes.append(Node(op, tuple(arguments.encode(args, reference, self._device)), encoded))
        return Captured(tuple(nodes), constants)


def ambient_autocast(kind: str) -> torch.dtype | None:
    """Return the dtype of the autocast that is in force for this type of device, if any."""
    enabled = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if enabled else None


def flatten(
    program: Any, root: nn.Module, model: Model, inputs: tuple[Tensor, ...], version: int
) -> Captured:
    """Return an exported program as a flat list of nodes, of only those kinds that a proof of that
    format version may have."""
    flat = _Flattener(model.device, version)
    names = {id(tensor): name for name, tensor in model.tensors().items()}
    given = []
    numbered = enumerate(inputs)

    def place(tensor: Tensor) -> dict[str, bool]:
        return {} if tensor.device.type == model.device.type else {"host": True}

    for spec in program.graph_signature.input_specs:
        if spec.kind.name == "USER_INPUT":
            number, tensor = next(numbered)
            given.append(flat.emit("input", number, kwargs=place(tensor)))
            continue
        is_constant = spec.kind.name == "CONSTANT_TENSOR"
        tensor = program.constants[spec.target] if is_constant else attrgetter(spec.target)(root)
        if not isinstance(tensor, Tensor):
            raise NotReplayable(f"loss_fn uses {spec.target}, which is not a tensor. {WAYS_OUT}")
        if name := names.get(id(tensor)):
            given.append(flat.emit("state", name))
        else:
            given.append(flat.emit("constant", tensor, kwargs=place(tensor)))
    if dtype := ambient_autocast(model.device.type):
        flat.begin("autocast", dtype)
    loss, assigned = tree_unflatten(
        flat.walk(program.graph_module, given), program.call_spec.out_spec
    )
    for name, value in assigned.items():
        flat.emit("assign", name, value)
    flat.emit("return", loss)
    return flat.finish()
