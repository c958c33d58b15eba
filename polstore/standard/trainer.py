"""Takes a proof's steps with the auditor's own model and loss in place of its graphs."""

from collections.abc import Callable, MutableMapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor, nn
from torch.func import functional_call

from polstore.arithmetic import Undefined, table
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.recipe.kernels import devices
from polstore.recipe.kernels.casting import autocast
from polstore.recipe.state.tensors import from_raw, torch_dtype
from polstore.replay.traced import mean_loss
from polstore.replay.trainer import Fetch, Loss, Trainer
from polstore.standard import libraries, losses, model
from polstore.standard.method import Standard, batches_in
from polstore.standard.start import Constructor
from polstore.store.arrays import Raw
from polstore.store.objects import Store
from polstore.torch_private import TorchDispatchMode, without_modes

_DROPOUT = ("dropout_p", "dropout")


def _draws(func: Any, args: Any, kwargs: Any) -> bool:
    """Whether this call draws random numbers.

    Attention is tagged as random, but draws only with a rate of dropout.
    """
    if torch.Tag.nondeterministic_seeded not in func.tags:
        return False
    given = dict(zip((each.name for each in func._schema.arguments), args, strict=False)) | kwargs
    rates = [each.name for each in func._schema.arguments if each.name in _DROPOUT]
    return not rates or bool(given.get(rates[0]))


class _AsTraced(TorchDispatchMode):
    """A dispatch mode that computes as a recorded trace does.

    Each draw is seeded by `next_seed`, and sets `drew`. Arithmetic is portable if the run's was.
    """

    def __init__(self, device: torch.device, *, is_portable: bool) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._generators = devices.generators(device)
        self._is_portable = is_portable
        self.next_seed: Callable[[], int] = int
        self.drew = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _draws(func, args, kwargs):
            seed = self.next_seed()
            self.drew = True
            for generator in self._generators:
                generator.manual_seed(seed)
        if self._is_portable:
            # An operator with no portable definition runs as it is. If its result reached the
            # state, the comparison with the proof's trace would fail.
            with suppress(Undefined):
                return table.find(func)(*args, **kwargs)
        return func(*args, **kwargs)


class StandardTrainer(Trainer):
    """A trainer that replays steps with a library's model and a listed loss.

    Of a logged step it takes only the batches, the seeds, the clipping and the updates. `module` is
    the library's model, if that has been built already. Its own tensors are not used.
    """

    def __init__(
        self,
        store: Store,
        header: d.Header,
        recipe: d.Recipe,
        device: torch.device,
        standard: Standard,
        module: nn.Module | None = None,
    ) -> None:
        self._standard = standard
        self._method = standard.method
        if module is None:
            constructor = Constructor(standard.hint, recipe, is_portable=False)
            constructor.unusual(store, {}, lambda _: {})
            module = constructor.module
        with model.in_a_library("preparing its model"):
            self._module = _without_memory(module)
            self._is_causal = libraries.is_causal(standard.hint)
            losses.prepare(module, standard)
        code = d.Code(None, autocast=standard.method.autocast)
        super().__init__(
            store, header, recipe, [d.Graph(frozen=standard.frozen, code=code)], device
        )
        self._mode = _AsTraced(device, is_portable=bool(header.arithmetic))
        # The count of the current step's labels, if the method divides by that.
        self._labels: Tensor | None = None
        # By rank, what gives the next draw's seed, if the current step is a trace.
        self._seeds: dict[int, Callable[[], int]] = {}

    def _loss_for(self, graph: d.Graph) -> Loss:
        return self._loss

    def _loss(self, state: MutableMapping[str, Tensor], inputs: Sequence[Tensor]) -> Tensor:
        method = self._method
        tensors = {slot.name: state[slot.same_as or slot.name] for slot in self.recipe.tensors}

        def forward(*args: Any, **kwargs: Any) -> Any:
            return functional_call(self._module, tensors, args, kwargs, tie_weights=False)

        with autocast(self.device, torch_dtype(method.autocast) if method.autocast else None):
            batch = losses.named(method, [tensor.to(self.device) for tensor in inputs])
            return losses.loss_of(method, forward, batch, self._labels, is_causal=self._is_causal)

    def _run_pass(self, number: int, each: d.Pass, fetch: Fetch) -> Tensor:
        if self._seeds:
            self._mode.next_seed = self._seeds[each.rank]
        return super()._run_pass(number, each, fetch)

    def _update(self, operation: d.Update, scaler: Any) -> None:
        with without_modes():
            super()._update(operation, scaler)

    def count_labels(self, batches: Sequence[Sequence[Raw]]) -> int:
        named = (losses.named(self._method, [*map(from_raw, batch)]) for batch in batches)
        return sum(losses.count_labels(self._method, each["labels"]) for each in named)

    def _factor(self, batches: int) -> float:
        """Return what each loss is multiplied by, in a step with that many batches on all ranks.

        The ranks average their gradients, which a sum over labels must undo.
        """
        ranks = self.header.ranks
        return {
            "no": 1.0,
            "batches": ranks / batches,
            "full step": 1 / self._standard.full_step,
            "labels": float(ranks),
        }[self._method.divided]

    def _as_passes(self, step: d.Step, factor: float) -> list[d.Operation]:
        """Return the step's operations with that factor on each loss, and passes for traces."""
        if step.passes:
            return [
                replace(op, factor=factor * (step.scale or 1)) if isinstance(op, d.Pass) else op
                for op in step.operations
            ]
        passes: list[d.Operation] = []
        for parts in batches_in(step):
            layouts = tuple(layout for part in parts for layout in part.batch.tensors)
            passes.append(d.Pass(0, d.Batch("", layouts), factor, rank=parts[0].rank))
        clipping = [self._method.clip] if self._method.clip else []
        reduction = [d.Reduce()] if self.header.ranks > 1 else []
        updates = [op for op in step.operations if isinstance(op, d.Update)]
        return [*passes, *reduction, *clipping, *updates]

    def _seeds_of(self, number: int, traced: d.Traced) -> Callable[[], int]:
        """Return a function that gives the seed of each next draw in that trace.

        It takes the even positions, which a trace gives to its draws with gradients.
        """
        named = self.header.signer, self.header.nonce or 0, number, traced.stream
        return map(partial(seeds.for_traced_draw, *named), count(0, 2)).__next__

    def step(self, number: int, step: d.Step, fetch: Fetch) -> list[Tensor]:
        batches = [[raw for part in parts for raw in fetch(part)] for parts in batches_in(step)]
        factor = self._factor(len(batches))
        own = replace(step, operations=tuple(self._as_passes(step, factor)))
        fetched = dict(zip(map(id, own.passes), batches, strict=True))
        self._seeds = {each.rank: self._seeds_of(number, each) for each in step.traces}
        with model.in_a_library(f"step {number}"):
            if self._method.divided == "labels":
                self._labels = torch.tensor(float(self.count_labels(batches)), device=self.device)
            if not step.traces:
                return super().step(number, own, lambda each: fetched[id(each)])
            self._mode.drew = False
            with self._mode:
                found = super().step(number, own, lambda each: fetched[id(each)])
        self.drew |= self._mode.drew
        # A trace logs the mean of the losses that it ran backward from.
        return [torch.tensor(mean_loss(found) * factor, dtype=torch.float64)]


def _without_memory(module: nn.Module) -> nn.Module:
    """Free the module's tensors, and return it. Each keeps its shape, and holds one value.

    The trainer's own state stands in for them in every call.
    """
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data = tensor.new_zeros(()).expand(tensor.shape)
    return module
