"""Turns a loss function into a graph of ATen calls, with torch.export."""

import io
import logging
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, fx, nn
from torch.utils.checkpoint import CheckpointFunction

from polstore.errors import NotReplayable, first_line
from polstore.prover.observe.flattening import ATTENTION, WAYS_OUT, Captured, Unaccepted, flatten
from polstore.prover.observe.recipes import LossFunction
from polstore.prover.users_code import users_line
from polstore.recipe import batch as batches
from polstore.recipe.kernels import attention, devices, switches
from polstore.recipe.state.live_model import Model
from polstore.store.objects import FORMAT


class Reading(NamedTuple):
    """What an export depends on besides the loss: the proof's format version, and whether training
    runs the loss compiled."""

    version: int = FORMAT
    is_compiled: bool = False


class _Loss(nn.Module):
    """The module that is exported. It returns the loss, and the buffers that the forward pass
    replaced by assignment."""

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
def _without_side_effects(model: Model) -> Iterator[None]:
    """Silence the block, and afterwards restore the modules' attributes and the CPU's generator.

    Export runs the user's Python on fake tensors, and none of its effects may stay.
    """
    attributes = [(module, dict(vars(module))) for module in model.modules.values()]
    disabled_level = logging.root.manager.disable
    generator = torch.get_rng_state()
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stderr(io.StringIO()),
            torch.compiler.set_stance("force_eager"),
            switches.as_export_expects(),
        ):
            yield
    finally:
        logging.disable(disabled_level)
        torch.set_rng_state(generator)
        for module, saved in attributes:
            vars(module).clear()
            vars(module).update(saved)


@contextmanager
def _without_custom_gradients() -> Iterator[None]:
    """Make a custom autograd.Function raise inside the block if it needs a gradient.

    Export would trace its forward pass, and silently lose its gradient.
    """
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


@contextmanager
def _noting_attention(*, is_compiled: bool) -> Iterator[None]:
    """Mark each attention node that is made in the block with the kernels allowed at that call.

    A loss may choose attention's kernel around any call, and export keeps nothing of that.
    """
    original = fx.Tracer.create_node

    def create_node(tracer: Any, kind: str, target: Any, *args: Any, **kwargs: Any) -> fx.Node:
        node = original(tracer, kind, target, *args, **kwargs)
        if str(target) == attention.OPERATOR:
            callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
            is_lean = "transformers.integrations.sdpa_attention" in callers and not is_compiled
            choice = attention.current()
            if is_lean:
                choice += (attention.LEAN,)
            node.meta["custom"] = {ATTENTION: choice} | node.meta.get("custom", {})
        return node

    with mock.patch.object(fx.Tracer, "create_node", create_node):
        yield


class _LineFinder(torch.overrides.TorchFunctionMode):
    """Finds the user's line that first calls an operator, which export's graph does not keep."""

    def __init__(self, op: str) -> None:
        super().__init__()
        self._names = op.split(".")[:2]
        self.line = ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self.line and getattr(func, "__name__", "").split(".")[0] in self._names:
            self.line = users_line(traceback.extract_stack())
        return func(*args, **(kwargs or {}))


def _export(root: _Loss, model: Model, inputs: tuple[Tensor, ...], dynamic: bool) -> Any:
    axes = tuple(dict.fromkeys(range(t.dim()), torch.export.Dim.AUTO) for t in inputs)
    with _without_side_effects(model), _without_custom_gradients(), torch.enable_grad():
        shapes = (axes,) if dynamic and inputs else None
        return torch.export.export(root, (inputs,), dynamic_shapes=shapes, strict=False)


def _export_for_any_size(root: _Loss, model: Model, inputs: tuple[Tensor, ...]) -> Any:
    """Export with dynamic sizes or, if that fails, for the sizes of these inputs."""
    try:
        return _export(root, model, inputs, dynamic=True)
    except NotReplayable:
        raise
    except Exception:
        return _export(root, model, inputs, dynamic=False)


def capture(
    model: Model,
    loss_fn: LossFunction,
    batch: Any,
    leaves: list[Any],
    reading: Reading | None = None,
) -> Captured:
    """Return the graph of `loss_fn` for a batch with the structure of `batch` and those leaves.

    Raises NotReplayable if the loss cannot be exported, or calls an operator that is not accepted.
    """
    positions = batches.input_order(leaves)
    reading = reading or Reading()

    def call(module: nn.Module, inputs: tuple[Tensor, ...]) -> Any:
        traced = dict(enumerate(leaves)) | dict(zip(positions, inputs, strict=True))
        return loss_fn(module, batches.rebuild(batch, iter(traced.values())))

    root = _Loss(model, call)
    # Copies, because export takes a tensor that is passed twice for one input.
    inputs = tuple(leaves[i].detach().clone() for i in positions)
    try:
        with _noting_attention(is_compiled=reading.is_compiled):
            program = _export_for_any_size(root, model, inputs)
    except Exception as error:
        if isinstance(error, NotReplayable) or devices.is_out_of_memory(error):
            raise
        cause = first_line(error)
        line = users_line(traceback.extract_tb(error.__traceback__))
        if "data-dependent" in cause or "DataDependent" in type(error).__name__:
            cause = "what it does next depends on a tensor's values"
        raise NotReplayable(f"loss_fn cannot be captured{line}: {cause}. {WAYS_OUT}") from error
    try:
        return flatten(program, root, model, inputs, reading.version)
    except Unaccepted as refused:
        op = str(refused).removeprefix("number.")
    with _LineFinder(op) as finder, suppress(Exception):
        _export(root, model, inputs, dynamic=False)
    raise NotReplayable(
        f"loss_fn calls {op}{finder.line}, which is not on the list of accepted operators. "
        f"{WAYS_OUT}"
    )
