"""Finds each batch's graph: captures one when none fits, and checks it against the real loss."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore import limits
from polstore.errors import Inconclusive, NotReplayable
from polstore.proof import documents as d
from polstore.recipe import batch as batches
from polstore.recipe import checks, devices, operators
from polstore.recipe.capture import LossFunction, ambient_autocast, capture
from polstore.recipe.interpreter import Program, autocast
from polstore.recipe.model import Model
from polstore.recipe.tensors import dtype_name
from polstore.record.build import put_constants

# Python numbers in a batch become inputs if the loss allows it. Otherwise the graph fixes them.
_LIFTS: tuple[tuple[type, ...], ...] = ((float, int), (float,), ())
# A field that took this many values with no effect on the loss, such as a file name, is ignored.
_HARMLESS_VALUES = 8
_TRAINING, _REQUIRES_GRAD = attrgetter("training"), attrgetter("requires_grad")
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


@dataclass
class _Family:
    """The graphs for batches of one structure, with the model in one mode."""

    training: bytes
    autocast: torch.dtype | None
    lift: tuple[type, ...] | None = None
    graphs: list[int] = field(default_factory=list)
    fitting: dict[Hashable, int] = field(default_factory=dict)
    # The values that each field which is not a tensor has been seen to fit with.
    values: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    failure: str | None = None


class Call(NamedTuple):
    """A batch as loss_fn will get it. `graph` is None until one is known to fit."""

    batch: Any
    leaves: list[Any]
    inputs: list[Tensor]
    family: _Family
    variant: tuple[Hashable, tuple[tuple[int, int], ...]]
    graph: int | None
    nbytes: int


class Before(NamedTuple):
    """Copies of what a forward pass may change, from which a graph can repeat it."""

    batch: Any
    inputs: list[Tensor]
    buffers: dict[str, Tensor]
    seed: int


class Comparison(NamedTuple):
    """Two losses, and how far apart the buffers ended. All may be on their way from a GPU."""

    graph: Tensor
    real: Tensor
    buffers: Tensor
    tolerance: float

    def problem(self, *, exactly: bool = False) -> str | None:
        graph, real = float(self.graph), float(self.real)
        allowed = 0 if exactly else self.tolerance * (abs(real) + 1e-3)
        alike = graph == real or abs(graph - real) <= allowed or (graph != graph and real != real)
        if alike and float(self.buffers) > self.tolerance:
            return _BUFFERS_DIFFER
        return None if alike else _DIFFERS.format(graph, real)


class Graphs:
    """`twin` stands in for a model whose tensors are sharded. Its graphs cannot be run here."""

    def __init__(
        self,
        model: Model,
        loss_fn: LossFunction,
        recipe: Callable[[], d.Recipe],
        *,
        as_code: bool = False,
        twin: Model | None = None,
        ranks: int = 1,
    ) -> None:
        self._model, self._loss_fn, self._recipe = model, loss_fn, recipe
        self._as_code, self._twin = as_code, twin
        self._modules, self._parameters = [*model.modules.values()], [*model.parameters.values()]
        self._families: dict[Hashable, _Family] = {}
        # The rest of a Call, for batches that are nothing but their inputs, by form and modes.
        self._familiar: dict[Hashable, tuple[_Family, Any, int, int]] = {}
        self._programs: dict[int, Program] = {}
        self._kind = model.device.type
        self._exact, self._own_buffers = True, ranks == 1
        self.runnable = not as_code and twin is None
        self.all: list[tuple[d.Graph, list[Tensor]]] = []
        # The graphs that need no seed, and those after which the model needs no second look.
        self.never_draw: set[int] = set()
        self.never_write: set[int] = set()
        # Entered whenever loss_fn is called for our sake and not for training.
        self.rehearsal: Callable[[], AbstractContextManager[Any]] = nullcontext

    def prepare(self, batch: Any) -> Call:
        """This runs at every step, so a batch of a familiar form takes a short way."""
        modes = (
            bytes(map(_TRAINING, self._modules)),
            bytes(map(_REQUIRES_GRAD, self._parameters)),
            ambient_autocast(self._kind),
        )
        form, tensors = batches.flat_form(batch)
        if (known := self._familiar.get((form, modes))) and not known[0].failure:
            return Call(batch, tensors, tensors, *known)
        call = self._look_up(batch, modes)
        if call.nbytes > limits.BATCH_BYTES or len(call.inputs) > limits.BATCH_TENSORS:
            raise NotReplayable(
                f"a batch may have up to {limits.BATCH_TENSORS} tensors and "
                f"{limits.BATCH_BYTES} bytes. Split it, and accumulate gradients."
            )
        if form and call.graph is not None and [*map(id, call.inputs)] == [*map(id, tensors)]:
            self._familiar[form, modes] = call.family, call.variant, call.graph, call.nbytes
        return call

    def _look_up(self, batch: Any, modes: tuple[bytes, bytes, torch.dtype | None]) -> Call:
        leaves: list[Any] = []
        key = (
            batches.flatten(batch, leaves),
            *[(leaf.dtype, leaf.dim()) for leaf in leaves if isinstance(leaf, Tensor)],
            modes,
        )
        family = self._families.get(key) or self._families.setdefault(
            key, _Family(modes[0], modes[2])
        )
        if family.failure:
            raise NotReplayable(family.failure)
        fresh = family.lift is None
        if fresh:
            self._capture_first(family, batch, leaves)
        if family.lift:
            leaves = [batches.as_tensor(leaf, family.lift) for leaf in leaves]
            batch = batches.rebuild(batch, iter(leaves))
        inputs = [leaves[position] for position in batches.input_order(leaves)]
        fields = () if len(inputs) == len(leaves) else _fields(family, leaves)
        variant = tuple([tensor.shape for tensor in inputs]), fields
        if fresh and not self.runnable:
            family.fitting[variant] = family.graphs[0]
        nbytes = sum([tensor.nbytes for tensor in inputs])
        return Call(batch, leaves, inputs, family, variant, family.fitting.get(variant), nbytes)

    def _capture_first(self, family: _Family, batch: Any, leaves: list[Any]) -> None:
        failure, tried = (
            NotReplayable(
                f"a batch may hold up to {limits.BATCH_SCALARS} single numbers. Put the others "
                "in a vector."
            ),
            set(),
        )
        for lift in _LIFTS:
            lifted = [batches.as_tensor(leaf, lift) for leaf in leaves]
            scalars = sum(isinstance(leaf, Tensor) and not leaf.dim() for leaf in lifted)
            if scalars in tried or scalars > limits.BATCH_SCALARS:
                continue
            tried.add(scalars)
            try:
                family.graphs.append(self._capture(batch, lifted))
            except NotReplayable as error:
                failure = error
            else:
                family.lift = (
                    lift if any(a is not b for a, b in zip(leaves, lifted, strict=True)) else ()
                )
                return
        family.failure = str(failure)
        raise failure

    def _capture(self, batch: Any, leaves: list[Any]) -> int:
        """The index of the batch's graph, which may equal an earlier one."""
        model, constants = self._model, list[Tensor]()
        if self._as_code:
            positions = {id(leaves[at]): n for n, at in enumerate(batches.input_order(leaves))}
            dtype = ambient_autocast(self._kind)
            code = d.Code(
                batches.describe(batches.rebuild(batch, iter(leaves)), positions),
                tuple(name for name, module in model.modules.items() if not module.training),
                dtype_name(dtype) if dtype else None,
            )
            graph = d.Graph(frozen=model.frozen(), code=code)
        else:
            if self._twin:
                self._imitate(self._twin)
            with self.rehearsal():
                nodes, constants = capture(self._twin or model, self._loss_fn, batch, leaves)
            graph = d.Graph(nodes, put_constants(constants, None), model.frozen())
        known = [other for other, _ in self.all]
        if graph in known:
            return known.index(graph)
        if len(known) >= limits.GRAPHS:
            raise NotReplayable(
                f"loss_fn needs more than the limit of {limits.GRAPHS} graphs, as it depends on "
                "sizes or plain values that keep changing. Pad to fewer sizes, or pass tensors."
            )
        try:
            checks.check_recipe(self._recipe(), [*known, graph])
        except Inconclusive as problem:
            hint = "If they are part of the batch, pass them as tensors."
            raise NotReplayable(f"{problem} {hint}") from None
        if graph.nodes and not any(operators.draws(node.op) for node in graph.nodes):
            self.never_draw.add(len(known))
        if graph.nodes and not any(operators.writes(node.op) for node in graph.nodes):
            self.never_write.add(len(known))
        self.all.append((graph, constants))
        return len(known)

    def _imitate(self, twin: Model) -> None:
        for name, module in self._model.modules.items():
            twin.modules[name].training = module.training
        for name, parameter in self._model.parameters.items():
            twin.parameters[name].requires_grad_(parameter.requires_grad)

    def before(self, call: Call, seed: int) -> Before:
        copies = {id(tensor): tensor.detach().clone() for tensor in call.inputs}
        batch = batches.rebuild(call.batch, (copies.get(id(leaf), leaf) for leaf in call.leaves))
        buffers = {name: tensor.detach().clone() for name, tensor in self._model.buffers().items()}
        return Before(batch, [copies[id(tensor)] for tensor in call.inputs], buffers, seed)

    def compare(self, graph: int, before: Before, real: Tensor) -> Comparison:
        device, (document, constants) = self._model.device, self.all[graph]
        if graph not in self._programs:
            self._programs[graph] = Program(document, constants, device)
        state = self._model.parameters | {name: t.clone() for name, t in before.buffers.items()}
        try:
            # Gradients stay on, since kernels are chosen by that, but nothing is saved for them.
            with (
                devices.Seeded(devices.generators(device), before.seed),
                autocast(device, None),
                torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda packed: packed),
            ):
                loss = self._programs[graph](state, [t.clone() for t in before.inputs]).detach()
        except (RuntimeError, ValueError, IndexError):  # It is specialised to other sizes.
            loss = torch.tensor(torch.inf)
        coarse = any(node.op == "autocast" for node in document.nodes) or any(
            parameter.itemsize < 4 for parameter in self._parameters
        )
        gaps = [
            (state[name] - buffer).detach().norm() / (buffer.detach().norm() + 1e-3)
            for name, buffer in (self._model.buffers() if self._own_buffers else {}).items()
            if buffer.is_floating_point() and buffer.itemsize > 1 and buffer.layout == torch.strided
        ]
        gap = (
            torch.stack([g.float().to(device) for g in gaps]).nan_to_num(0).max()
            if gaps
            else torch.zeros(())
        )
        return Comparison(loss, real.detach().clone(), gap, 2e-2 if coarse else 1e-4)

    def has_drifted(self, call: Call, graph: int) -> bool:
        """Whether loss_fn and the graph disagree on that batch now. Leaves the model as it is."""
        model, before, buffers = self._model, self.before(call, 0), self._model.buffers()
        modes = [module.training for module in self._modules]

        def switch(training: Sequence[Any], tensors: dict[str, Tensor]) -> None:
            for module, mode in zip(self._modules, training, strict=True):
                module.training = bool(mode)
            for name, tensor in tensors.items():
                model.owners[name][0]._buffers[model.owners[name][1]] = tensor

        try:
            switch(call.family.training, {name: t.clone() for name, t in buffers.items()})
            with (
                self.rehearsal(),
                torch.enable_grad(),
                autocast(model.device, call.family.autocast),
            ):
                with devices.Seeded(devices.generators(model.device), 0):
                    real = batches.loss_of(self._loss_fn(model.module, self.before(call, 0).batch))
                return self.compare(graph, before, real).problem() is not None
        except Exception:  # It may need something that the loop has closed by now.
            return True
        finally:
            switch(modes, buffers)

    def _fitting(self, graphs: Sequence[int], before: Before, real: Tensor) -> int | None:
        for graph in graphs if self.runnable else ():
            if not self.compare(graph, before, real).problem(exactly=self._exact):
                return graph
        return None

    def settle(self, call: Call, before: Before, real: Tensor) -> int:
        """The graph for a batch of a new kind, now that its real loss is known."""
        family = call.family
        graph = self._fitting(family.graphs, before, real)
        if graph is None:
            leaves: list[Any] = []
            batches.flatten(before.batch, leaves)
            try:
                graph = self._capture(before.batch, leaves)
                if self.runnable:
                    comparison = self.compare(graph, before, real)
                    if problem := comparison.problem():
                        raise NotReplayable(f"{problem}.")
                    self._exact &= not comparison.problem(exactly=True)
            except NotReplayable as error:
                family.failure = str(error)
                raise
            family.graphs += [graph] * (graph not in family.graphs)
        family.fitting[call.variant] = graph
        for position, value in call.variant[1]:
            family.values[position].add(value)
        return graph


def _fields(family: _Family, leaves: list[Any]) -> tuple[tuple[int, int], ...]:
    """The fields that may steer the loss. A number always may, as `epoch` in `if epoch > 9`."""
    many = _HARMLESS_VALUES * len(family.graphs)
    return tuple(
        (position, hash(repr(leaf)))
        for position, leaf in enumerate(leaves)
        if isinstance(leaf, int | float)
        or (not isinstance(leaf, Tensor) and len(family.values[position]) <= many)
    )
