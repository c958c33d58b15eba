"""Compares an exported graph with the user's real loss. Export fixes Python values and some sizes,
so the two can come apart."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from polstore import torch_private
from polstore.prover.observe.catalogue import Catalogue
from polstore.prover.observe.families import Call
from polstore.recipe import batch as batches
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import attention, devices
from polstore.recipe.kernels.casting import autocast
from polstore.recipe.state.live_model import Model

_BUFFERS_DIFFER = (
    "the captured graph leaves other buffers than loss_fn. A Python value, such as BatchNorm's "
    "momentum, may have changed. Keep it fixed, or record another run with parent=run.root"
)
_DIFFERS = (
    "the captured graph gives another loss than loss_fn ({:.6g} against {:.6g}). Likely causes: a "
    "Python value that changes, such as a loss weight (pass it in the batch); randomness from "
    "`random` or numpy (draw it with torch); a tensor that is not a buffer of the model and "
    "changes (register it); or dropout under torch.compile (set "
    "torch._inductor.config.fallback_random = True)"
)


class Before(NamedTuple):
    """Copies of the batch and the buffers before a forward pass, from which a graph can repeat it.

    With `is_late`, the copies were made after the pass, so buffers cannot be compared.
    """

    batch: Any
    inputs: list[Tensor]
    buffers: dict[str, Tensor]
    seed: int
    is_late: bool = False


class Comparison(NamedTuple):
    """The graph's loss, the real loss, and the largest relative gap between their buffers.

    The tensors may still be on a GPU. Only `problem` waits for them.
    """

    graph: Tensor
    real: Tensor
    buffers: Tensor
    tolerance: float

    def problem(self, *, exactly: bool = False) -> str | None:
        """Return a message if the losses or the buffers differ by more than the tolerance, or else
        None. With `exactly`, the losses must be equal."""
        graph = float(self.graph)
        real = float(self.real)
        allowed = 0 if exactly else self.tolerance * (abs(real) + 1e-3)
        both_nan = graph != graph and real != real
        if not (graph == real or abs(graph - real) <= allowed or both_nan):
            return _DIFFERS.format(graph, real)
        if float(self.buffers) > self.tolerance:
            return _BUFFERS_DIFFER
        return None


class Comparer:
    """Runs a catalogue's graphs beside the live model, and leaves that model as it is.

    Other ranks overwrite a model's buffers, so those are compared only with `own_buffers`.
    """

    def __init__(self, model: Model, catalogue: Catalogue, *, own_buffers: bool) -> None:
        self._model = model
        self._catalogue = catalogue
        self._own_buffers = own_buffers
        self._programs: dict[int, Program] = {}

    def before(self, call: Call, seed: int, *, is_late: bool = False) -> Before:
        """Copy the call's batch and the model's buffers, so that a graph can repeat the pass."""
        copies = {id(tensor): tensor.detach().clone() for tensor in call.inputs}
        batch = batches.rebuild(call.batch, (copies.get(id(leaf), leaf) for leaf in call.leaves))
        buffers = {name: tensor.detach().clone() for name, tensor in self._model.buffers().items()}
        return Before(batch, [copies[id(tensor)] for tensor in call.inputs], buffers, seed, is_late)

    def compare(self, graph: int, before: Before, real: Tensor) -> Comparison:
        """Run the graph from `before`, and compare it with the pass that gave the loss `real`."""
        model = self._model
        document, constants = self._catalogue.all[graph]
        if graph not in self._programs:
            self._programs[graph] = Program(document, constants, model.device)
        state = model.parameters | self._copies_of_written_weights()
        state |= {name: tensor.clone() for name, tensor in before.buffers.items()}
        try:
            # Gradients stay on, since kernels are chosen by that, but nothing is saved for them.
            with (
                devices.Seeded(devices.generators(model.device), before.seed),
                autocast(model.device, None),
                attention.as_usual(),
                torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda packed: packed),
            ):
                loss = self._programs[graph](state, [t.clone() for t in before.inputs]).detach()
        except (RuntimeError, ValueError, IndexError) as error:
            if devices.is_out_of_memory(error):
                raise
            loss = torch.tensor(torch.inf)  # The graph is specialised to other sizes.
        is_low_precision = any(node.op == "autocast" for node in document.nodes) or any(
            parameter.itemsize < 4 for parameter in model.parameters.values()
        )
        gap = torch.zeros(()) if before.is_late else self._largest_gap(state)
        return Comparison(loss, real.detach().clone(), gap, 2e-2 if is_low_precision else 1e-4)

    def _copies_of_written_weights(self) -> dict[str, Tensor]:
        return {
            name: nn.Parameter(weight.detach().clone(), weight.requires_grad)
            for name, weight in self._model.parameters.items()
            if name in self._catalogue.written
        }

    def _largest_gap(self, state: dict[str, Tensor]) -> Tensor:
        """Return the largest relative distance between a buffer in `state` and the model's own."""
        if not self._own_buffers:
            return torch.zeros(())
        gaps = [
            (state[name] - buffer).detach().norm() / (buffer.detach().norm() + 1e-3)
            for name, buffer in self._model.buffers().items()
            if buffer.is_floating_point() and buffer.itemsize > 1 and buffer.layout == torch.strided
        ]
        if not gaps:
            return torch.zeros(())
        return torch.stack([gap.float().to(self._model.device) for gap in gaps]).nan_to_num(0).max()

    @contextmanager
    def _as_at(self, call: Call) -> Iterator[None]:
        """Put the model into the modes that it had for that call. Whatever the block does to its
        buffers, or to weights that a graph writes, is undone afterwards."""
        model = self._model
        buffers = self._model.buffers()
        modes = [module.training for module in model.modules.values()]

        def switch(training: Sequence[Any], tensors: dict[str, Tensor]) -> None:
            for module, mode in zip(model.modules.values(), training, strict=True):
                module.training = bool(mode)
            for name, tensor in tensors.items():
                module, attribute = model.owners[name]
                module._buffers[attribute] = tensor

        saved = [
            (model.parameters[n], t.data) for n, t in self._copies_of_written_weights().items()
        ]
        versions = tuple(weight._version for weight, _ in saved)
        try:
            switch(call.family.training, {name: t.clone() for name, t in buffers.items()})
            with (
                torch.enable_grad(),
                autocast(model.device, call.family.autocast),
                attention.as_usual(),
                attention.chosen(call.family.attention),
            ):
                yield
        finally:
            switch(modes, buffers)
            for weight, values in saved:
                weight.data.copy_(values)
            torch_private.set_version_counters(tuple(w for w, _ in saved), versions)

    def call_again(self, call: Call, run: Callable[[Any], Any]) -> None:
        """Call `run` on a copy of an earlier call's batch, leaving the model as it is."""
        with self._as_at(call):
            run(self.before(call, 0).batch)

    def disagree_now(self, graph: int, call: Call, run: Callable[[Any], Any]) -> bool:
        """Return whether the graph and loss_fn disagree on an earlier batch, with the current
        weights. `run` calls loss_fn, and an error in it counts as disagreement."""
        before = self.before(call, 0)
        try:
            with self._as_at(call):
                _, real = run(self.before(call, 0).batch)
                return self.compare(graph, before, real).problem() is not None
        except Exception as error:
            if devices.is_out_of_memory(error):
                raise
            return True  # loss_fn may need something that the loop has closed by now.
