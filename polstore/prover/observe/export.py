"""Turns a loss function into a graph of ATen calls, with torch.export."""

import io
import logging
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from operator import attrgetter, getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx, nn
from torch.utils.checkpoint import CheckpointFunction

from polstore.errors import NotReplayable, first_line
from polstore.proof.documents import Node
from polstore.prover.observe.recipes import LossFunction
from polstore.prover.users_code import users_line
from polstore.recipe import arguments, operators
from polstore.recipe import batch as batches
from polstore.recipe.model import Model

WAYS_OUT = (
    "Ways out: express it in tensor operations (torch.where in place of `if`); move it out of "
    "loss_fn and into the batch; or record with capture=False, after which an auditor must read "
    "your code and run it with `verify --recipe FILE.py:NAME`."
)


class Captured(NamedTuple):
    nodes: tuple[Node, ...]
    constants: list[Tensor]


class _Loss(nn.Module):
    """Returns the loss, and the buffers that the forward pass replaced by assignment."""

    def __init__(self, model: Model, call: Callable[[nn.Module, tuple[Tensor, ...]], Any]) -> None:
        super().__init__()
        self.model = model.module
        self.run: Callable[..., Any] = lambda inputs: self._run(model, call, inputs)

    def _run(self, model: Model, call: Callable[..., Any], inputs: tuple[Tensor, ...]) -> Any:
        before = model.buffers()
        loss = batches.loss_of(call(self.model, inputs))
        assigned = {name: new for name, new in model.buffers().items() if new is not before[name]}
        for name in assigned:
            module, attribute = model.owners[name]
            module._buffers[attribute] = before[name]
        return loss, assigned

    def forward(self, inputs: tuple[Tensor, ...]) -> Any:
        return self.run(inputs)


@contextmanager
def _leaving_no_trace(model: Model) -> Iterator[None]:
    """Tracing runs the user's Python on fake tensors; none of its effects may stay."""
    attributes = [(module, dict(vars(module))) for module in model.modules.values()]
    quiet, generator = logging.root.manager.disable, torch.get_rng_state()
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stderr(io.StringIO()),
            torch.compiler.set_stance("force_eager"),
        ):
            yield
    finally:
        logging.disable(quiet)
        torch.set_rng_state(generator)
        for module, saved in attributes:
            vars(module).clear()
            vars(module).update(saved)


@contextmanager
def _without_custom_gradients() -> Iterator[None]:
    """Export would trace an autograd.Function's forward pass, and silently lose its gradient."""
    original = vars(torch.autograd.Function)["apply"]

    def apply(cls: Any, *args: Any, **kwargs: Any) -> Any:
        if cls is CheckpointFunction:  # It only saves memory.
            return args[0](*args[2:])
        if torch.is_grad_enabled() and any(getattr(arg, "requires_grad", False) for arg in args):
            raise RuntimeError(f"{cls.__name__} is a custom operator, with a gradient of its own")
        return original.__func__(cls, *args, **kwargs)

    torch.autograd.Function.apply = classmethod(apply)
    try:
        yield
    finally:
        torch.autograd.Function.apply = original


class _Finding(torch.overrides.TorchFunctionMode):
    """Notes the user's line that first calls an operator, which export's graph does not keep."""

    def __init__(self, op: str) -> None:
        super().__init__()
        self._names, self.line = op.split(".")[:2], ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self.line and getattr(func, "__name__", "").split(".")[0] in self._names:
            self.line = users_line(traceback.extract_stack())
        return func(*args, **(kwargs or {}))


class _Unaccepted(Exception):
    """Its argument is an operator that is not on the list."""


def _name_of(target: Any) -> str:
    if isinstance(target, torch._ops.OpOverload):
        return str(target)
    name = getattr(target, "__name__", str(target))
    return "getitem" if target is getitem else f"number.{name}"


class _Result:
    """Stands for what a node returns. Not a tuple, which fx would take apart."""

    def __init__(self, node: int) -> None:
        self.node = node


class _Flattener:
    """Writes an fx graph and its nested graphs as one list of nodes."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._nodes: list[tuple[str, Any, Any, fx.Node | None]] = []
        self._just_closed: tuple[str, Any] | None = None

    def emit(
        self, op: str, *args: Any, kwargs: Any = None, source: fx.Node | None = None
    ) -> _Result:
        self._nodes.append((op, args, kwargs or {}, source))
        self._just_closed = None
        return _Result(len(self._nodes) - 1)

    @contextmanager
    def scope(self, op: str, setting: Any) -> Iterator[None]:
        # Export cuts one autocast region into several, which would cast shared weights anew.
        if self._just_closed == (op, setting):
            self._nodes.pop()
            self._just_closed = None
        else:
            self.emit(op, setting)
        yield
        self.emit("end")
        self._just_closed = op, setting

    def walk(self, module: fx.GraphModule, inputs: list[Any]) -> Any:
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
                results[node] = self._call(
                    node, args, fx.node.map_arg(node.kwargs, results.__getitem__)
                )
        return None

    def _call(self, node: fx.Node, args: Any, kwargs: Any) -> Any:
        name = _name_of(node.target)
        if name == "number.wrap_with_autocast" and args[0] != self._device.type:
            return self.walk(args[4], args[5:])
        if name == "number.wrap_with_autocast":
            dtype = args[1] or torch.get_autocast_dtype(args[0])
            with self.scope("autocast", dtype if args[2] else None):
                return self.walk(args[4], args[5:])
        if name == "number.wrap_with_set_grad_enabled":
            with self.scope("grad", args[0]):
                return self.walk(args[1], args[2:])
        if name == "getitem" and not isinstance(args[0], _Result):
            return args[0][args[1]]
        return self.emit(name, *args, kwargs=kwargs, source=node)

    def _needed(self) -> list[int]:
        """Without export's guards and the metrics that only the prover looks at."""
        needed: set[int] = set()
        for index, (op, args, kwargs, source) in reversed(list(enumerate(self._nodes))):
            target: Any = source.target if source else None
            has_effect = isinstance(target, torch._ops.OpOverload) and (
                target._schema.is_mutable
                or torch.Tag.nondeterministic_seeded in target.tags
                or operators.writes(op)
            )
            if (
                index in needed
                or has_effect
                or op in ("autocast", "grad", "end", "assign", "return")
            ):
                needed.add(index)
                found = torch.utils._pytree.tree_leaves([list(args), dict(kwargs)])
                needed.update(leaf.node for leaf in found if isinstance(leaf, _Result))
        return sorted(needed)

    def finish(self) -> Captured:
        numbers = {old: new for new, old in enumerate(self._needed())}
        nodes, constants = [], []

        def other(value: Any) -> Any:
            if not isinstance(value, _Result):
                raise NotReplayable(f"loss_fn passes {value!r} to an operator. {WAYS_OUT}")
            return {"ref": numbers[value.node]}

        for op, args, kwargs, source in (self._nodes[index] for index in numbers):
            if source and operators.find(op) is None:
                raise _Unaccepted(op)
            if op == "constant":
                constants.append(args[0].detach().clone())
                args = (len(constants) - 1,)
            encoded = {k: arguments.encode(v, other, self._device) for k, v in kwargs.items()}
            nodes.append(Node(op, tuple(arguments.encode(args, other, self._device)), encoded))
        return Captured(tuple(nodes), constants)


def ambient_autocast(kind: str) -> torch.dtype | None:
    enabled = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if enabled else None


def _export(root: _Loss, model: Model, inputs: tuple[Tensor, ...], dynamic: bool) -> Any:
    axes = tuple(dict.fromkeys(range(t.dim()), torch.export.Dim.AUTO) for t in inputs)
    with _leaving_no_trace(model), _without_custom_gradients(), torch.enable_grad():
        shapes = (axes,) if dynamic and inputs else None
        return torch.export.export(root, (inputs,), dynamic_shapes=shapes, strict=False)


def capture(model: Model, loss_fn: LossFunction, batch: Any, leaves: list[Any]) -> Captured:
    """The graph of `loss_fn` for a batch like `batch` with those leaves."""
    positions = batches.input_order(leaves)

    def call(module: nn.Module, inputs: tuple[Tensor, ...]) -> Any:
        traced = dict(enumerate(leaves)) | dict(zip(positions, inputs, strict=True))
        return loss_fn(module, batches.rebuild(batch, iter(traced.values())))

    # Copies, because export takes a tensor that is passed twice for one input.
    root, inputs = _Loss(model, call), tuple(leaves[i].detach().clone() for i in positions)
    try:
        try:
            program = _export(root, model, inputs, dynamic=True)
        except NotReplayable:
            raise
        except Exception:
            program = _export(root, model, inputs, dynamic=False)
    except NotReplayable:
        raise
    except Exception as error:
        cause, line = first_line(error), users_line(traceback.extract_tb(error.__traceback__))
        if "data-dependent" in cause or "DataDependent" in type(error).__name__:
            cause = "what it does next depends on a tensor's values"
        raise NotReplayable(f"loss_fn cannot be captured{line}: {cause}. {WAYS_OUT}") from error
    try:
        return _flatten(program, root, model, inputs)
    except _Unaccepted as refused:
        op = str(refused).removeprefix("number.")
    with _Finding(op) as finding, suppress(Exception):
        _export(root, model, inputs, dynamic=False)
    raise NotReplayable(
        f"loss_fn calls {op}{finding.line}, which is not on the list of accepted operators. "
        f"{WAYS_OUT}"
    )


def _flatten(program: Any, root: _Loss, model: Model, inputs: tuple[Tensor, ...]) -> Captured:
    flat = _Flattener(model.device)
    names = {id(tensor): name for name, tensor in model.tensors().items()}
    given, numbered = [], enumerate(inputs)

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
        flat.emit("autocast", dtype)
    loss, assigned = torch.utils._pytree.tree_unflatten(
        flat.walk(program.graph_module, given), program.call_spec.out_spec
    )
    for name, value in assigned.items():
        flat.emit("assign", name, value)
    flat.emit("return", loss)
    return flat.finish()
