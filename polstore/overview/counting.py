"""Counts a recipe's FLOPs for the logged sizes, as `torch.utils.flop_counter` would.

The graphs run on tensors without values. That fails for one whose sizes depend on its values, as in
a mixture of experts.
"""

import logging
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import devices
from polstore.recipe.operators import flops
from polstore.recipe.state.tensors import CPU, read_tensor, read_tensors, torch_dtype
from polstore.recipe.trace.program import Trace
from polstore.store.arrays import Array
from polstore.torch_private import FakeTensorMode, TorchDispatchMode

# About this many sizes are counted for one graph.
_SIZES = 6
# After this many counts in all, a trace keeps its logged FLOPs. Other graphs get 16 times as many.
_COUNTS = 24


class Call(NamedTuple):
    """A pass or a trace, with the batches that it takes."""

    operation: d.Pass | d.Traced
    batches: tuple[d.Batch, ...]

    @property
    def graph(self) -> Hashable:
        """The graph's index, and whether the call also runs backward."""
        has_backward = not isinstance(self.operation, d.Pass) or self.operation.factor is not None
        return self.operation.graph, has_backward

    @property
    def sizes(self) -> tuple[tuple[d.Layout, ...], ...]:
        return tuple(batch.tensors for batch in self.batches)


class _Counter(TorchDispatchMode):
    """A dispatch mode that adds up the FLOPs of the operators that run under it."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.total = 0

    def __enter__(self) -> Self:
        super().__enter__()  # type: ignore[no-untyped-call]
        return self

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if formula := flops.formula_for(func):
            self.total += formula(args, kwargs or {}, result)
        return result


def _blank(like: d.Layout | Array) -> Tensor:
    return torch.zeros(like.shape, dtype=torch_dtype(like.dtype))


class _World:
    """What a trace reads from and writes to. This one gives it zeros, and ignores its writes."""

    def __init__(self, state: dict[str, Array], batches: Sequence[d.Batch]) -> None:
        self._state = state
        self._batches = batches

    def state(self, key: str, strides: Sequence[int], *, host: bool = False) -> Tensor:
        blank = _blank(self._state[key])
        return blank.as_strided(blank.shape, strides) if strides else blank

    def gradient(self, name: str) -> Tensor:
        return _blank(self._state[f"model/{name}"])

    def input(self, feed: int, position: int) -> Tensor:
        return _blank(self._batches[feed].tensors[position])

    def _ignore(self, *_: Any, **__: Any) -> None: ...

    seed = assign = update = loss = _ignore


@contextmanager
def _without_values() -> Iterator[None]:
    """Run on fake tensors, without the traceback that torch logs for each operator that cannot."""
    logger = logging.getLogger("torch._subclasses.fake_tensor")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with FakeTensorMode(allow_non_fake_inputs=True, allow_fallback_kernels=False):
            yield
    finally:
        logger.disabled = was_disabled


class _Counting:
    """Runs a proof's calls to count their FLOPs. `counted` is how many it has tried."""

    def __init__(self, proof: Proof) -> None:
        assert proof.recipe is not None
        self._proof = proof
        self._recipe = proof.recipe
        self.counted = 0
        last = next(link for link in reversed(proof.links) if link.kept)
        self._state = proof.checkpoint(proof.links[0]).arrays | proof.checkpoint(last).arrays

    def _trace(self, traced: d.Traced, batches: Sequence[d.Batch]) -> None:
        graph = self._proof.graphs[traced.graph]
        constants = [_blank(array) for array in graph.constants]
        running = Trace(graph, CPU).run(_World(self._state, batches), constants, traced.numbers)
        with suppress(StopIteration):
            gradients = next(running)
            while True:
                gradients = running.send(gradients)

    def _pass(self, each: d.Pass, state: dict[str, Tensor], constants: list[Tensor]) -> None:
        graph = self._proof.graphs[each.graph]
        for slot in self._recipe.tensors:
            if slot.role == "parameter" and slot.name in state and slot.name not in graph.frozen:
                state[slot.name].requires_grad_(state[slot.name].is_floating_point())
        inputs = [*map(_blank, each.batch.tensors), *(_blank(x) + 1 for x in each.batch.scalars)]
        with torch.enable_grad():
            loss = Program(graph, constants, CPU)(state, inputs)
            if each.factor is not None:
                loss.backward()

    def _run(self, call: Call) -> int:
        """Return a call's FLOPs. A pass that fails on fake tensors runs on the real weights."""
        operation = call.operation
        store = self._proof.store
        if isinstance(operation, d.Traced):
            with _without_values(), _Counter() as counter:
                self._trace(operation, call.batches)
            return counter.total
        arrays = {s.name: self._state[s.key] for s in self._recipe.tensors if not s.same_as}
        constants = self._proof.graphs[operation.graph].constants
        with suppress(RuntimeError), _without_values(), _Counter() as counter:
            blanks = {name: _blank(array) for name, array in arrays.items()}
            self._pass(operation, blanks, [_blank(array) for array in constants])
            return counter.total
        # A pass cannot branch on values, so any batch routes as many tokens as the real one.
        state = read_tensors(store, arrays)
        held = [read_tensor(store, x) for x in constants]
        with devices.Seeded([torch.default_generator], 0), _Counter() as counter:
            self._pass(operation, state, held)
        return counter.total

    def count(self, call: Call) -> int | None:
        """Return a call's FLOPs, or None if it cannot be run."""
        self.counted += 1
        try:
            with devices.default_dtype(torch_dtype(self._recipe.default_dtype or "float32")):
                return self._run(call)
        except Exception:  # A graph may be hostile, and this count decides nothing.
            return None


def _terms(call: Call) -> list[float]:
    """Return the measures of a call's size that its FLOPs are a weighted sum of.

    A network's work grows with the rows, with their length, and under attention with its square.
    """
    terms = np.zeros(4)
    for batch in call.batches:
        shape = max((layout.shape for layout in batch.tensors), key=prod, default=()) or (1,)
        length = prod(shape[1:])
        terms += 1, shape[0], shape[0] * length, shape[0] * length**2
    return [*terms]


def _of_one_graph(counting: _Counting, calls: Sequence[Call]) -> Sequence[int | None]:
    """Return the FLOPs of one graph's calls, which all differ in size.

    A few are counted, and the rest are fitted to those. All are None if a count fails.
    """
    terms = np.array([_terms(call) for call in calls])
    by_size = np.argsort(terms[:, 2], kind="stable")
    chosen = {int(by_size[round(at)]) for at in np.linspace(0, len(calls) - 1, _SIZES)}
    # A last short batch is the only one with its number of rows.
    chosen |= {int(terms[:, 1].argmin())}
    counts = {}
    for at in sorted(chosen):
        count = counting.count(calls[at])
        if count is None:
            return [None] * len(calls)
        counts[at] = count
    scaled = terms / terms.max(axis=0).clip(1)
    weights = np.linalg.lstsq(scaled[[*counts]], np.array([*counts.values()], float))[0]
    return [counts.get(at, max(round(fitted), 0)) for at, fitted in enumerate(scaled @ weights)]


def count(proof: Proof, calls: Sequence[Call]) -> list[int | None]:
    """Return the FLOPs of each call, or None where they could not be counted.

    The number of counts is limited, so the commonest graphs are counted first.
    """
    by_graph = defaultdict[Hashable, list[Call]](list)
    for call in calls:
        by_graph[call.graph].append(call)
    counting = _Counting(proof)
    found: dict[Hashable, int | None] = {}
    for graph, own in sorted(by_graph.items(), key=lambda item: -len(item[1])):
        is_logged = isinstance(own[0].operation, d.Traced) and own[0].operation.flops is not None
        if counting.counted < (_COUNTS if is_logged else 16 * _COUNTS):
            distinct = {call.sizes: call for call in own}
            counts = _of_one_graph(counting, [*distinct.values()])
            found.update(zip(((graph, sizes) for sizes in distinct), counts, strict=True))
    return [found.get((call.graph, call.sizes)) for call in calls]
