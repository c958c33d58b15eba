"""The one training step. The prover's self-check and the auditor's replay both run it."""

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from functools import partial
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor, nn

from polstore.arithmetic import optimizers as portable_updates
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.recipe.code import Code
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import devices, portable
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import State, gather_state
from polstore.recipe.state.tensors import placed, read_tensor, read_tensors, torch_dtype
from polstore.replay.own_code import OwnCode
from polstore.replay.traced import Fetch as Fetch
from polstore.replay.traced import Held, Traces, inputs_of
from polstore.store.arrays import Raw
from polstore.store.objects import Store

# Any kind of recipe for a pass: given the model's tensors and the batch's, it computes the loss.
Loss = Callable[[MutableMapping[str, Tensor], Sequence[Tensor]], Tensor]
_NARROW = ({"dtype": "float16"}, {"dtype": "bfloat16"})


def clip(parameters: Iterable[Tensor], operation: d.Clip) -> Tensor | None:
    """Clip the parameters' gradients as logged, and return their norm unless it is by value."""
    if operation.norm == "value":
        nn.utils.clip_grad_value_(parameters, operation.limit)
        return None
    return nn.utils.clip_grad_norm_(parameters, operation.limit, float(operation.norm))


def put_optimizer_state(
    optimizer: torch.optim.Optimizer, parameter: Tensor, field: str, value: Any
) -> None:
    """Place a piece of state where torch.optim would have made it."""
    if isinstance(value, Tensor):
        group = next(g for g in optimizer.param_groups if any(p is parameter for p in g["params"]))
        is_scalar = field in ("step", "mu_product")
        if not is_scalar or group.get("fused") or group.get("capturable"):
            strides = parameter.stride() if value.shape == parameter.shape else ()
            value = placed(value, strides, parameter.device)
    optimizer.state[parameter][field] = value


def _is_narrow(graph: d.Graph) -> bool:
    """Whether a graph computes in half precision."""
    if graph.code and graph.code.autocast:
        return True
    if any(node.op == "autocast" and any(node.args) for node in graph.nodes):
        return True
    return graph.traced and any(node.kwargs.get("dtype") in _NARROW for node in graph.nodes)


class Trainer:
    """Holds a training state, and takes logged steps from it.

    With `code`, the auditor's own model, optimizers and loss stand in for the recipe's.
    """

    def __init__(
        self,
        store: Store,
        header: d.Header,
        recipe: d.Recipe,
        graphs: Sequence[d.Graph],
        device: torch.device,
        code: Code | None = None,
    ) -> None:
        if header.arithmetic:
            portable.require_able(header.arithmetic, device)
        self.store = store
        self.header = header
        self.recipe = recipe
        self._graphs = graphs
        self.device = device
        self._code = OwnCode(code, recipe, device) if code else None
        self._slots = [slot for slot in recipe.tensors if slot.same_as is None]
        self._strides = [
            (slot, slot.layout.strides or d.usual_strides(slot.layout.shape))
            for slot in self._slots
        ]
        self._losses = {n: self._loss_for(g) for n, g in enumerate(graphs) if not g.traced}
        self._traces = Traces(store, header, recipe, graphs, device)
        self._generators = devices.generators(device)
        self.tensors: dict[str, Tensor] = {}
        self._parameters: dict[str, Tensor] = {}
        # An optimizer whose update is traced is None here.
        self._optimizers: list[Any] = []
        # The state that only traces use, by its keys.
        self._others: dict[str, Tensor] = {}
        self._groups: list[list[dict[str, Any]]] = []
        # Whether any pass since `load` drew random numbers.
        self.drew = False
        # Whether any pass since `load` computed in half precision.
        self.autocasts = False
        # Whether a trace since `load` worked out another size or whole number than the prover's.
        self.diverged = False
        # Whether a GradScaler found infinite gradients in the last step.
        self.overflowed = False
        # Called before each update with the gradients, by the names of their parameters.
        self.on_update: Callable[[dict[str, Tensor]], None] | None = None
        self._narrow = [_is_narrow(graph) for graph in graphs]

    @property
    def is_narrow(self) -> bool:
        """Whether any of the graphs computes in half precision."""
        return any(self._narrow)

    def _loss_for(self, graph: d.Graph) -> Loss:
        """Return the function that computes a graph's loss: the user's code, or the interpreter."""
        if graph.code and self._code:
            return partial(self._code.loss, graph.code)
        constants = [read_tensor(self.store, array) for array in graph.constants]
        return Program(graph, constants, self.device)

    def unload(self) -> None:
        """Drop the training state, to free its memory."""
        self.tensors = {}
        self._parameters = {}
        self._others = {}
        self._optimizers = []
        self._groups = []

    def load(self, checkpoint: d.Checkpoint) -> None:
        """Take up the state of that checkpoint."""
        self.unload()  # So that two states are never in memory.
        self.drew = self.autocasts = self.diverged = False
        tied = {slot.key for slot in self.recipe.tensors if slot.same_as}
        loaded = read_tensors(
            self.store, {k: a for k, a in checkpoint.arrays.items() if k not in tied}
        )
        for slot in self._slots:
            tensor = loaded.pop(slot.key)
            strides = slot.layout.strides if tensor.shape == slot.layout.shape else ()
            tensor = placed(tensor, strides, self.device)
            if self._code:
                tensor = self._code.adopt(slot.name, tensor)
            elif slot.role == "parameter":
                tensor = nn.Parameter(tensor, tensor.is_floating_point() or tensor.is_complex())
            self.tensors[slot.name] = tensor
        self._parameters = {
            s.name: self.tensors[s.name] for s in self._slots if s.role == "parameter"
        }
        self._make_optimizers()
        for key, value in [*loaded.items(), *checkpoint.values.items()]:
            self._put(key, value)

    def _make_optimizers(self) -> None:
        if self._code:
            self._optimizers = self._code.optimizers
            self._groups = self._code.groups
            self._code.group_state.forget()
        else:
            self._optimizers = [
                None if each.traced else optimizers.build(each, self._parameters, self.device)
                for each in self.recipe.optimizers
            ]
            self._groups = [each.param_groups if each else [] for each in self._optimizers]
        for optimizer, groups in zip(self._optimizers, self._groups, strict=True):
            if not optimizer:
                continue
            optimizer.param_groups = groups
            optimizer.state.clear()
            if self.header.arithmetic:
                setattr(optimizer, portable_updates.METHOD, portable_updates.replacement(optimizer))

    def _put(self, key: str, value: Any) -> None:
        """Put a checkpoint's entry that is not the model's where it belongs: in a parameter group,
        an optimizer, or the state that only traces use."""
        index, name, field = d.split_optimizer_key(key)
        if key.startswith("group/") and self._code:
            self._code.group_state.put(key, value)
        elif key.startswith(d.CARRIED) or self.recipe.optimizers[int(index)].traced:
            self._others[key] = value
        else:
            put_optimizer_state(self._optimizers[int(index)], self._parameters[name], field, value)

    def state(self) -> State:
        """Return the current state. Its tensors are the live ones, and not copies."""
        state = gather_state(self.recipe.tensors, self.tensors, self._optimizers)
        state.tensors.update(self._others)
        if self._code:
            self._code.group_state.add_to(state)
        return state

    def _forward(self, each: d.Pass, raws: Sequence[Raw]) -> Tensor:
        graph = self._graphs[each.graph]
        inputs = inputs_of(each.batch, raws)
        inputs += [read_tensor(self.store, scalar) for scalar in each.batch.scalars]
        frozen = set(graph.frozen)
        for name, parameter in self._parameters.items():
            parameter.requires_grad_(name not in frozen)
        return self._losses[each.graph](self.tensors, inputs)

    def _run_pass(self, number: int, each: d.Pass, fetch: Fetch) -> Tensor:
        """Run one logged forward pass under its seed, and its backward pass if it had one. Return
        the loss."""
        header = self.header
        seed = each.seed
        if header.nonce is not None:
            seed = seeds.for_pass(header.signer, header.nonce, number, each.rank, each.turn)
        if seed is not None:
            for generator in self._generators:
                generator.manual_seed(seed)
        raws = fetch(each)
        before = [generator.get_state() for generator in self._generators]
        loss = self._forward(each, raws)
        # Inside a caller's autocast block, this step's cast weights would live on into the next.
        torch.clear_autocast_cache()
        self.autocasts |= self._narrow[each.graph]
        self.drew |= not all(map(torch.equal, before, (g.get_state() for g in self._generators)))
        if each.factor is not None:
            loss.backward(torch.full_like(loss, each.factor))
        for name, tensor in self.tensors.items():
            if tensor.grad_fn is not None:
                self.tensors[name] = tensor.detach()
        return loss.detach()

    def _run_ranks(self, number: int, passes: Sequence[d.Pass], fetch: Fetch) -> list[Tensor]:
        """Run all ranks' passes between two reductions, one rank after another, and average their
        gradients as DDP does. Return the losses.

        Every rank starts from rank 0's buffers, and only rank 0's are kept.
        """
        parameters = list(self._parameters.values())
        ranks = self.header.ranks
        losses = []
        buffers = {n: t.clone() for n, t in self.tensors.items() if n not in self._parameters}
        start = [p.grad for p in parameters]
        total: dict[int, Tensor] = {}
        for rank in (*range(1, ranks), 0):
            for name, saved in buffers.items():
                self.tensors[name].copy_(saved)
            for parameter, gradient in zip(parameters, start, strict=True):
                parameter.grad = None if gradient is None else gradient.clone()
            losses += [self._run_pass(number, each, fetch) for each in passes if each.rank == rank]
            for index, parameter in enumerate(parameters):
                if parameter.grad is not None:
                    share = parameter.grad / ranks
                    total[index] = total[index] + share if index in total else share
        for index, parameter in enumerate(parameters):
            parameter.grad = total.get(index)
        return losses

    def _update(self, operation: d.Update, scaler: Any) -> None:
        """Step one optimizer with the logged settings, through the GradScaler if there is one."""
        index = operation.optimizer
        optimizer = self._optimizers[index]
        optimizer.param_groups = self._groups[index][: len(operation.settings)]
        described = self.recipe.optimizers[index].groups
        for group, source, changed in zip(
            optimizer.param_groups, described, operation.settings, strict=False
        ):
            if not self._code:  # What the last step set must not linger, as no checkpoint has it.
                group.update(optimizer.defaults)
            optimizers.apply(group, source.settings | changed, self.device)
        if self.on_update:
            names = (name for group in described for name in group.parameters)
            gradients = {name: self._parameters[name].grad for name in names}
            self.on_update({name: each for name, each in gradients.items() if each is not None})
        if scaler is None:
            optimizer.step()
        else:
            scaler.step(optimizer)

    def _run_traces(
        self, number: int, operations: Sequence[d.Operation], fetch: Fetch
    ) -> list[Tensor]:
        update = partial(self._update, scaler=None)
        held = Held(self.tensors, self._others, self._optimizers, update)
        done = self._traces.run(number, operations, held, fetch)
        self.drew |= done.drew
        self.diverged |= done.diverged
        self.autocasts |= any(
            self._narrow[op.graph] for op in operations if isinstance(op, d.Traced)
        )
        return done.losses

    def _lay_out_as_loaded(self) -> None:
        """Give each of the model's tensors the strides and offset that `load` would give it.

        A checkpoint holds no strides. If a step could see what the last one did to them, it would
        know where its interval began, and a prover chooses that freely.
        """
        if self._code:
            return
        for slot, strides in self._strides:
            tensor = self.tensors[slot.name]
            has_moved = tensor.stride() != strides or tensor.storage_offset()
            if has_moved and tensor.shape == slot.layout.shape and tensor.numel():
                laid = tensor.new_empty_strided(tensor.shape, strides)
                tensor.data = laid.copy_(tensor.detach())

    def step(self, number: int, step: d.Step, fetch: Fetch) -> list[Tensor]:
        """Take the step that leads on from checkpoint `number`, and return its losses."""
        self._lay_out_as_loaded()
        for first, end in step.zeroed:
            for slot in self.recipe.tensors[first:end]:
                if (parameter := self._parameters.get(slot.name)) is not None:
                    parameter.grad = torch.zeros_like(parameter)
        scaler = None
        if step.scale is not None:
            # A real scaler, so that the replay and not the log decides which steps are skipped.
            scaler = torch.amp.GradScaler(self.device.type, init_scale=step.scale)
            scaler.scale(torch.ones((), device=self.device))
        losses: list[Tensor] = []
        unreduced: list[d.Pass] = []
        default = devices.default_dtype(torch_dtype(self.recipe.default_dtype or "float32"))
        declared = [*takewhile(lambda op: not isinstance(op, d.Feed | d.Traced), step.operations)]
        with devices.Seeded(self._generators, 0), torch.enable_grad(), default:
            for operation in declared:
                if isinstance(operation, d.Pass) and self.header.ranks > 1:
                    unreduced.append(operation)
                elif isinstance(operation, d.Pass):
                    losses.append(self._run_pass(number, operation, fetch))
                elif isinstance(operation, d.Reduce):
                    losses += self._run_ranks(number, unreduced, fetch)
                    unreduced = []
                elif isinstance(operation, d.Clip):
                    clip(self._parameters.values(), operation)
                elif isinstance(operation, d.Update):
                    self._update(operation, scaler)
                elif isinstance(operation, d.Unscale) and scaler is not None:
                    scaler.unscale_(self._optimizers[operation.optimizer])
            if unreduced:
                losses += self._run_ranks(number, unreduced, fetch)
            if traced := step.operations[len(declared) :]:
                losses += self._run_traces(number, traced, fetch)
        self.overflowed = False
        if scaler is not None and any(isinstance(op, d.Update) for op in declared):
            scale = scaler.get_scale()
            scaler.update()
            self.overflowed = scaler.get_scale() < scale
        for parameter in self._parameters.values():
            parameter.grad = None
        return losses
