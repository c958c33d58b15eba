"""Chooses the graph for each batch, and runs the user's loss under it.

A batch gets one of these choices:

- `Known`: a graph is known to fit, so the loss just runs.
- `Unconfirmed`: the same, for an exported graph. It is compared at the interval's end.
- `Confirming`: the same, in an interval's last step. The graph is compared at once.
- `Untried`: the batch has a new size or field, so its graph is settled once the loss is known.
- `Unrecorded`: no graph can express it. The loss runs, in an interval that is a break.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from polstore.errors import NotReplayable
from polstore.prover.observe.catalogue import Catalogue, Made, Maker
from polstore.prover.observe.comparison import Before, Comparer
from polstore.prover.observe.families import Call, Families
from polstore.prover.observe.recipes import Check, Choice, Forward, LossFunction, Rehearsal
from polstore.recipe import batch as batches
from polstore.recipe import devices
from polstore.recipe.model import Model

OnProblem = Callable[[str, NotReplayable | None], None]


@dataclass(frozen=True)
class UsersLoss:
    """The user's loss function, and the model as they call it, with any wrappers."""

    function: LossFunction
    called: nn.Module
    generators: list[torch.Generator]

    def run(self, batch: Any, seed: int | None) -> tuple[Any, Tensor] | None:
        """What it returned, and the loss in that. With a seed, its random draws follow from it."""
        if seed is None:
            result = self.function(self.called, batch)
        else:
            with devices.Seeded(self.generators, seed):
                result = self.function(self.called, batch)
        if result is None:  # Lightning's way to skip a batch.
            return None
        loss = batches.loss_of(result)
        if result is loss and loss._is_view():  # `loss /= 2` would drop a view's hook.
            result = loss = loss.clone()
        return result, loss


class Graphs:
    """Graphs that cannot be run beside the live model: code, or those of a sharded model's twin.

    With nothing to compare, each new kind of batch is simply captured.
    """

    def __init__(self, model: Model, loss: UsersLoss, catalogue: Catalogue, make: Maker) -> None:
        self.loss, self.catalogue, self._make = loss, catalogue, make
        self._families = Families(model, self._capture)
        self.rehearsal: Rehearsal = nullcontext
        self.pending: list[Check] = []

    @property
    def all(self) -> list[Made]:
        return self.catalogue.all

    def _capture(self, batch: Any, leaves: list[Any]) -> int:
        with self.rehearsal():
            made = self._make(batch, leaves)
        return self.catalogue.add(*made)

    def choose(self, batch: Any) -> Choice:
        call = self._families.place(batch)
        if call.graph is not None:
            return Known(self, call, call.graph)
        family = call.family
        try:
            # A new family's first graph was captured from this very batch.
            graph = self._capture(call.batch, call.leaves) if family.fitting else family.graphs[0]
        except NotReplayable as error:
            family.failure = str(error)
            raise
        family.fits(call.variant, graph)
        return Known(self, call, graph)

    def has_drifted(self) -> bool:
        return False

    def end_interval(self) -> None:
        self.pending = []


class ComparedGraphs(Graphs):
    """Exported graphs. Each is compared with the real loss when it is new, and once an interval."""

    def __init__(
        self,
        model: Model,
        loss: UsersLoss,
        catalogue: Catalogue,
        make: Maker,
        comparer: Comparer,
        on_problem: OnProblem,
    ) -> None:
        super().__init__(model, loss, catalogue, make)
        self.comparer, self.on_problem = comparer, on_problem
        # For each graph that this interval used and has not compared since, a batch.
        self.unconfirmed: dict[int, Call] = {}
        # Until a fresh graph is seen to round differently, an old one must fit in every bit.
        self._exact = True

    def choose(self, batch: Any) -> Choice:
        call = self._families.place(batch)
        return Untried(self, call) if call.graph is None else Unconfirmed(self, call, call.graph)

    def settle(self, call: Call, before: Before, real: Tensor) -> int:
        """The graph for a batch of a new kind: one of its family's if that fits, or a fresh one."""
        for graph in call.family.graphs:
            if not self.comparer.compare(graph, before, real).problem(exactly=self._exact):
                return graph
        leaves: list[Any] = []
        batches.flatten(before.batch, leaves)
        graph = self._capture(before.batch, leaves)
        comparison = self.comparer.compare(graph, before, real)
        if problem := comparison.problem():
            raise NotReplayable(f"{problem}.")
        if comparison.problem(exactly=True):
            self._exact = False
        return graph

    def has_drifted(self) -> bool:
        """Compares the graphs that the last step did not, which takes a forward pass each."""
        unconfirmed, self.unconfirmed = self.unconfirmed, {}
        with self.rehearsal():
            return any(
                self.comparer.disagree_now(graph, self.loss.function, call)
                for graph, call in unconfirmed.items()
            )

    def end_interval(self) -> None:
        self.pending, self.unconfirmed = [], {}


@dataclass(slots=True)
class Known:
    """A batch whose graph is known to fit."""

    graphs: Graphs
    call: Call
    graph: int

    @property
    def inputs(self) -> Sequence[Tensor]:
        return self.call.inputs

    def checked(self) -> Choice:
        return self

    def run(self, seed: int) -> Forward | None:
        catalogue = self.graphs.catalogue
        draws = self.graph not in catalogue.never_draw
        ran = self.graphs.loss.run(self.call.batch, seed if draws else None)
        return ran and Forward(*ran, self.graph, self.graph not in catalogue.never_write)


class Unconfirmed(Known):
    """A known graph that may have drifted. The interval's end will compare it with the loss."""

    graphs: ComparedGraphs

    def checked(self) -> Choice:
        return Confirming(self.graphs, self.call, self.graph)

    def run(self, seed: int) -> Forward | None:
        if forward := super().run(seed):
            self.graphs.unconfirmed[self.graph] = self.call
        return forward


class Confirming(Known):
    """A known graph, which is compared with the loss that training computes anyway."""

    graphs: ComparedGraphs

    def run(self, seed: int) -> Forward | None:
        graphs = self.graphs
        before = graphs.comparer.before(self.call, seed)
        if forward := super().run(seed):
            graphs.unconfirmed.pop(self.graph, None)
            comparison = graphs.comparer.compare(self.graph, before, forward.loss)
            if not comparison.real.is_cpu:
                graphs.pending.append(comparison)
            elif problem := comparison.problem():
                graphs.on_problem(f"{problem}.", None)
        return forward


@dataclass
class Untried:
    """A batch of a new kind. Only its real loss can tell which graph fits it."""

    graphs: ComparedGraphs
    call: Call
    # Whether the interval goes on after this pass, so that the graph has time to drift.
    may_drift: bool = True

    @property
    def inputs(self) -> Sequence[Tensor]:
        return self.call.inputs

    def checked(self) -> Choice:
        return Untried(self.graphs, self.call, may_drift=False)

    def run(self, seed: int) -> Forward | None:
        graphs, call = self.graphs, self.call
        before = graphs.comparer.before(call, seed)
        if not (ran := graphs.loss.run(call.batch, seed)):
            return None
        try:
            graph = graphs.settle(call, before, ran[1])
        except NotReplayable as error:
            call.family.failure = str(error)
            graphs.on_problem(str(error), error)
            return Forward(*ran, graph=0, may_write=True)
        call.family.fits(call.variant, graph)
        if self.may_drift:
            graphs.unconfirmed[graph] = call
        return Forward(*ran, graph, graph not in graphs.catalogue.never_write)


@dataclass
class Unrecorded:
    """A batch that no graph can express. Training goes on, and its interval is a break."""

    loss: UsersLoss
    batch: Any
    inputs: Sequence[Tensor] = ()

    def checked(self) -> Self:
        return self

    def run(self, seed: int) -> Forward | None:
        ran = self.loss.run(self.batch, None)
        return ran and Forward(*ran, graph=0, may_write=True)
