"""Takes a step's traced part: gives each rank's trace its state, batches, seeds and updates."""

import math
from collections import deque
from collections.abc import Callable, Generator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore.errors import Damaged
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.proof.documents import usual_strides
from polstore.recipe.kernels import devices
from polstore.recipe.kernels.switches import filling_fresh_memory
from polstore.recipe.state.tensors import CPU, from_raw, placed, read_tensor
from polstore.recipe.trace.program import Gradients, Trace
from polstore.store.arrays import Raw
from polstore.store.objects import Store

# Gives the tensors of a logged batch.
Fetch = Callable[[d.Fed], Sequence[Raw]]
# What a GradScaler tells a fused optimizer.
SCALING = ("grad_scale", "found_inf")


def inputs_of(batch: d.Batch, raws: Sequence[Raw]) -> list[Tensor]:
    """Return a batch's tensors on the CPU, with the strides that were logged."""
    pairs = zip(raws, batch.tensors, strict=True)
    return [placed(from_raw(raw), layout.strides, CPU) for raw, layout in pairs]


class Held(NamedTuple):
    """A trainer's state: the model's `tensors` by name, the `others` by key, and its optimizers.
    `update` takes one logged optimizer step."""

    tensors: dict[str, Tensor]
    others: dict[str, Tensor]
    optimizers: Sequence[Any]
    update: Callable[[d.Update], None]


class Done(NamedTuple):
    """What the traces of a step gave: each trace's mean loss if it is finite, whether any `drew`
    random numbers, and whether any `diverged` by working out another size or whole number than the
    prover's."""

    losses: list[Tensor]
    drew: bool
    diverged: bool


class _World:
    """What one rank's trace reads and writes: the state, batches, seeds and updates. Only rank 0
    changes the state."""

    def __init__(
        self,
        traces: "Traces",
        held: Held,
        logged: d.Traced,
        batches: list[list[Tensor]],
        seed_of: Callable[[int], int],
        updates: deque[d.Update],
    ) -> None:
        self._recipe = traces.recipe
        self._names = traces.names
        self._device = traces.device
        self._held = held
        self._batches = batches
        self._seed_of = seed_of
        self._updates = updates
        self._leads = logged.rank == 0
        self._resized = traces.resized
        # What `state` gives: tensors as they were when the trace began.
        self._began: dict[str, Tensor] = {}
        self._assigned: set[str] = set()
        self.losses: list[Tensor] = []
        self.drew = self.diverged = False
        if not self._leads:
            for key in traces.trace(logged.graph).written_state:
                self._began[key] = self._get(key).clone()

    def _get(self, key: str) -> Tensor:
        name = self._names.get(key)
        return self._held.others[key] if name is None else self._held.tensors[name].detach()

    def _set(self, key: str, tensor: Tensor) -> None:
        if (name := self._names.get(key)) is None:
            self._held.others[key] = tensor
            return
        old = self._held.tensors[name]
        shape = tensor.shape if name in self._resized else old.shape
        if (tensor.dtype, tensor.shape, tensor.layout) != (old.dtype, shape, old.layout):
            raise ValueError(f"{name} is given a tensor of another type")
        old.data = tensor.to(self._device)

    def state(self, key: str, strides: Sequence[int], *, host: bool = False) -> Tensor:
        """Return the tensor `key` as it was when the trace began, with those strides, and on the
        CPU if `host`."""
        tensor = self._began[key] if key in self._began else self._get(key)
        device = CPU if host else self._device
        strides = tuple(strides) or usual_strides(tensor.shape)
        if (tensor.stride() != strides and tensor.numel()) or tensor.device.type != device.type:
            if not d.is_dense(tuple(tensor.shape), strides):
                raise ValueError(f"{key} is given strides that leave gaps or overlap")
            tensor = placed(tensor, strides, device)
            if self._leads and key not in self._assigned:
                self._set(key, tensor)
        self._began[key] = tensor
        return tensor

    def gradient(self, name: str) -> Tensor:
        if (gradient := self._held.tensors[name].grad) is None:
            raise ValueError(f"{name} has no gradient")
        return gradient if self._leads else gradient.clone()

    def input(self, feed: int, position: int) -> Tensor:
        return self._batches[feed][position]

    def seed(self, position: int) -> None:
        """Seed the device's generators for the trace's draw at `position`."""
        self.drew = True
        for generator in devices.generators(self._device):
            generator.manual_seed(self._seed_of(int(position)))

    def loss(self, loss: Tensor) -> None:
        self.losses.append(loss.reshape(()).clone())

    def _require_lead(self) -> None:
        if not self._leads:
            raise Damaged("a trace of another rank than the first changes the state.")

    def assign(self, key: str, tensor: Tensor | None) -> None:
        """Make `tensor` the state's value at `key`, or drop that key if it is None."""
        self._require_lead()
        if key not in self._began and (key in self._names or key in self._held.others):
            self._began[key] = self._get(key)
        self._assigned.add(key)
        if tensor is not None:
            self._set(key, Tensor.detach(tensor))
        elif self._held.others.pop(key, None) is None:
            raise ValueError(f"{key} cannot be dropped")

    def update(self, optimizer: int, gradients: Gradients, scaling: Gradients) -> None:
        """Take the next logged update with these gradients. `scaling` has the values of `SCALING`,
        if there is a GradScaler."""
        self._require_lead()
        logged = self._updates.popleft() if self._updates else None
        if logged is None or logged.optimizer != optimizer:
            raise Damaged("a step's updates are not those that its trace makes.")
        groups = self._recipe.optimizers[optimizer].groups[: len(logged.settings)]
        parameters = [self._held.tensors[name] for group in groups for name in group.parameters]
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        own = vars(self._held.optimizers[optimizer])
        own.update(zip(SCALING, scaling, strict=False))
        try:
            with filling_fresh_memory(False):
                self._held.update(logged)
        finally:
            for name in SCALING:
                own.pop(name, None)

    def finish(self) -> None:
        """Replace each assigned tensor by a dense copy, so that only values outlast the step: no
        shared memory, and no bytes outside a view."""
        for key in self._assigned:
            if key in self._names or key in self._held.others:
                tensor = self._get(key).resolve_conj().resolve_neg()
                self._set(key, tensor.to_dense().clone())


def _advance(
    running: Generator[Gradients, Gradients, Any], sent: Gradients | None
) -> Gradients | None:
    """Run a trace to its next reduction, and return its gradients there, or None if it ends. `sent`
    is the result of its last reduction."""
    try:
        return next(running) if sent is None else running.send(sent)
    except StopIteration:
        return None


def _run_ranks(running: Sequence[Generator[Gradients, Gradients, Any]]) -> None:
    """Run all ranks' traces to their ends. Each runs to its next reduction in turn, and their
    gradients are then averaged as by DistributedDataParallel."""
    count = len(running)
    mean: list[Tensor | None] | None = None
    while True:
        total: dict[int, Tensor] = {}
        lengths = set()
        for each in running:
            sent = None
            if mean is not None:
                sent = [t if t is None else t.clone() for t in mean]
            gradients = _advance(each, sent)
            lengths.add(None if gradients is None else len(gradients))
            for index, gradient in enumerate(gradients or ()):
                if gradient is not None:
                    share = gradient * (1 / count)
                    total[index] = total[index] + share if index in total else share
        if len(lengths) > 1:
            raise Damaged("the ranks' traces do not average the same gradients.")
        length = lengths.pop()
        if not length:
            return
        mean = [total.get(index) for index in range(length)]


class Traces:
    """A proof's traces, each made ready at its first use."""

    def __init__(
        self,
        store: Store,
        header: d.Header,
        recipe: d.Recipe,
        graphs: Sequence[d.Graph],
        device: torch.device,
    ) -> None:
        self._header = header
        self._graphs = graphs
        self.recipe = recipe
        self.device = device
        self.names = {slot.key: slot.name for slot in recipe.tensors if not slot.same_as}
        self.resized = {slot.name for slot in recipe.tensors if slot.resized}
        self.trace = cache(
            lambda index: Trace(graphs[index], device, is_portable=bool(header.arithmetic))
        )
        self._constant = cache(partial(read_tensor, store))

    def _start(self, logged: d.Traced, world: _World) -> Generator[Gradients, Gradients, None]:
        """Run one rank's trace, as a generator that yields its gradients at each reduction."""
        trace = self.trace(logged.graph)
        if len(logged.numbers) != trace.slots:
            raise Damaged("a step gives its trace more or fewer numbers than that has slots.")
        constants = [self._constant(array) for array in self._graphs[logged.graph].constants]
        versions = [constant._version for constant in constants]
        outcome = yield from trace.run(world, [*constants], logged.numbers)
        world.diverged = outcome != logged.outcome
        if versions != [constant._version for constant in constants]:
            raise Damaged("a trace changes one of its constants.")

    def run(self, number: int, operations: Sequence[d.Operation], held: Held, fetch: Fetch) -> Done:
        """Run the traced operations of the step `number` on the `held` state. What follows a run's
        last step draws as the next step would."""
        header = self._header
        done = Done([], False, False)
        updates = deque(op for op in operations if isinstance(op, d.Update))
        batches: list[list[Tensor]] = []
        ranks: list[tuple[d.Traced, _World]] = []
        for op in operations:
            if isinstance(op, d.Feed):
                batches.append(inputs_of(op.batch, fetch(op)))
            elif isinstance(op, d.Traced):
                named = header.signer, header.nonce or 0, number + op.turn, op.stream
                seed_of = partial(seeds.for_traced_draw, *named)
                ranks.append((op, _World(self, held, op, batches, seed_of, updates)))
                batches = []
            if len(ranks) == header.ranks:
                with filling_fresh_memory(True):
                    _run_ranks([self._start(*each) for each in ranks])
                for _, world in ranks:
                    world.finish()
                    mean = mean_loss(world.losses)
                    if math.isfinite(mean):
                        done.losses.append(torch.tensor(mean, dtype=torch.float64, device=CPU))
                    drew = done.drew or world.drew
                    diverged = done.diverged or world.diverged
                    done = done._replace(drew=drew, diverged=diverged)
                ranks = []
        if updates:
            raise Damaged("a step logs more updates than its trace makes.")
        return done


def mean_loss(losses: Sequence[Tensor | float]) -> float:
    return sum(map(float, losses)) / len(losses) if losses else math.nan
