"""Notices weights, gradients and optimizer state changed behind the recorder's back.

Nothing here waits for a GPU.

Some changes go unseen if they begin after the self-check, and an audit that replays one does not
pass it:

- in a trace, a write that is no torch operator of the loop's thread;
- with a `loss_fn`, a tensor or a whole number outside the batch that changes and changes back
  within an interval;
- with a compiled or sharded model, or `capture=False`: a term added outside `loss_fn`, a write
  through `.data` to a gradient or to a few values, and on several ranks any change to buffers.
"""

from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from polstore.proof.documents import is_dense
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.optimizers import own_state
from polstore.recipe.state.tensors import memory_of

# How many bytes are watched at each of three places in a tensor.
_WINDOW = 64
_VERSION = attrgetter("_version")
_HOOKS = attrgetter("_backward_hooks", "_post_accumulate_grad_hooks")
# Marks the node of autograd that made a logged loss.
LOGGED = "polstore.logged"
OPTIMIZER_CHANGED = (
    "the optimizer's state changed outside optimizer.step. To reset it, end this run and record "
    "another with parent=run.root."
)
STEP_RAISED = "optimizer.step raised, and may have done part of its work."


def local(tensor: Tensor) -> Tensor:
    """Return this rank's shard of a sharded tensor, or any other tensor itself."""
    shard: Tensor = getattr(tensor, "_local_tensor", tensor)
    return shard


def _windows(tensor: Tensor) -> list[memoryview]:
    """Return views of a few bytes at the start, middle and end of a dense CPU tensor.

    Writes through `.data` move no version counter, so these bytes are watched directly.
    """
    strided = tensor.is_cpu and tensor.layout == torch.strided
    if not strided or not is_dense(tensor.shape, tensor.stride()):
        return []
    memory = memory_of(tensor.detach())
    starts = 0, len(memory) // 2, max(len(memory) - _WINDOW, 0)
    return [memory[start : start + _WINDOW] for start in starts]


class Tensors:
    """Detects changes to a model's parameters and, optionally, its buffers, which other ranks may
    overwrite."""

    def __init__(self, model: Model, *, buffers: bool) -> None:
        self._model = model
        self._buffers = buffers and bool(model.buffers())
        self._parameters = list(model.parameters.values())
        self._sharded = any(local(parameter) is not parameter for parameter in self._parameters)
        self._places: list[int] = []
        self._windows: list[list[memoryview]] = []
        self._flat: list[memoryview] = []
        self._marked = self._look()

    def _look(self) -> tuple[list[int], list[int], bytes]:
        """Return the tensors' addresses, their version counters and their watched bytes."""
        tensors = [*map(local, self._parameters)] if self._sharded else self._parameters
        places = [*map(Tensor.data_ptr, tensors)]
        if self._buffers:
            buffers = list(self._model.buffers().values())
            tensors = tensors + buffers
            places += [t.data_ptr() if t.layout is torch.strided else 0 for t in buffers]
        if places != self._places:
            self._places = places
            self._windows = [_windows(tensor) for tensor in tensors]
            self._flat = [window for windows in self._windows for window in windows]
        return places, [*map(_VERSION, tensors)], b"".join(self._flat)

    def mark(self) -> bool:
        """Accept the tensors as they are now. Returns whether any had changed."""
        before = self._marked
        self._marked = self._look()
        return before != self._marked

    def changed(self) -> str | None:
        """Return the name of a tensor that changed since the last mark, if any, and mark anew."""
        before = self._marked
        if not self.mark():
            return None
        at = 0
        after = self._marked
        for index, name in zip(range(len(self._places)), self._model.tensors(), strict=False):
            end = at + sum(map(len, self._windows[index]))
            old, new = (
                (places[index], versions[index], sampled[at:end])
                for places, versions, sampled in (before, after)
            )
            if old != new:
                return name
            at = end
        return "a tensor"


def gradients(parameters: Sequence[Tensor]) -> list[tuple[int, int] | None]:
    """Return a mark for each parameter's gradient, which changes when that does: its id and version
    counter, or None if there is no gradient."""
    return [None if (g := p.grad) is None else (id(g), g._version) for p in parameters]


def optimizer_state(optimizer: torch.optim.Optimizer) -> list[Any]:
    """Return marks of the optimizer's state, which compare unequal once that has changed."""
    return [
        (id(value), value._version) if isinstance(value, Tensor) else value
        for _, _, value in own_state(optimizer)
    ]


def has_hooks(parameters: Iterable[Tensor]) -> bool:
    """Whether any of these parameters has a hook that may change its gradient."""
    return any(map(any, map(_HOOKS, parameters)))


def has_unlogged_term(outputs: Any, parameters: Iterable[Tensor]) -> bool:
    """Whether a backward pass would reach a parameter by another way than through a logged loss."""
    losses = [outputs] if isinstance(outputs, Tensor) else outputs
    waiting = [loss.grad_fn for loss in losses if isinstance(loss, Tensor)]
    seen = set()
    leaves = set()
    while waiting:
        node: Any = waiting.pop()
        if node is not None and node not in seen and LOGGED not in node.metadata:
            seen.add(node)
            leaves.add(id(getattr(node, "variable", None)))
            waiting += [following for following, _ in node.next_functions]
    return bool(seen) and not leaves.isdisjoint(map(id, parameters))
