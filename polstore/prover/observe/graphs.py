"""Chooses the graph for each batch, and runs the user's loss under it.

A batch gets one of these choices:

- `Known`: a graph is known to fit, so the loss just runs.
- `Unconfirmed`: the same, for an exported graph. It is compared by the interval's end.
- `Untried`: the batch has a new size or field, so its graph is settled once the loss is known.
- `Unrecorded`: no graph can express it. The loss runs, in an interval that is a break.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from polstore.errors import NotReplayable
from polstore.prover.alarms import if_memory_allows
from polstore.prover.observe.catalogue import Catalogue, Made, Maker
from polstore.prover.observe.comparison import Before, Comparer
from polstore.prover.observe.families import Call, Families
from polstore.prover.observe.fingerprint import Fingerprint
from polstore.prover.observe.recipes import Check, Choice, Forward, LossFunction, Rehearsal
from polstore.recipe import batch as batches
from polstore.recipe.kernels import devices
from polstore.recipe.state.live_model import Model, unwrap

OnProblem = Callable[[str, NotReplayable | None], None]
_NOTHING = nullcontext()
# Each new way takes an export. A loss that keeps finding new ones is better traced.
_MAX_WAYS = 8
_COMPARISON = "a comparison of loss_fn with its graph"


@dataclass(frozen=True)
class UsersLoss:
    """The user's loss function, and the model as they call it, with any wrappers."""

    function: LossFunction
    called: nn.Module
    generators: list[torch.Generator]

    def run(
        self,
        batch: Any,
        seed: int | None,
        watcher: Fingerprint | None = None,
        *,
        bare: bool = False,
    ) -> tuple[Any, Tensor] | None:
        """Call the loss function, and return its result and the loss in that, or None if it skips
        the batch.

        With a seed, its random draws follow from that seed. With `bare`, it gets the model without
        its wrappers, which may count their calls.
        """
        seeded = _NOTHING if seed is None else devices.Seeded(self.generators, seed)
        with seeded, watcher or _NOTHING:
            result = self.function(unwrap(self.called) if bare else self.called, batch)
        if result is None:  # Lightning's way to skip a batch.
            return None
        loss = batches.loss_of(result)
        if watcher:
            watcher.note(loss)
        if result is loss and loss._is_view():  # `loss /= 2` would drop a view's hook.
            result = loss = loss.clone()
        return result, loss


class Graphs:
    """A run's graphs, and the choice of one for each batch.

    This class serves graphs that cannot be run beside the live model: code, or those of a sharded
    model's twin. With nothing to compare, each new kind of batch is simply captured.
    """

    def __init__(self, model: Model, loss: UsersLoss, catalogue: Catalogue, make: Maker) -> None:
        self.loss = loss
        self.catalogue = catalogue
        self._make = make
        self._families = Families(model, self._capture)
        self.rehearsal: Rehearsal = nullcontext
        # The comparisons of this interval that nobody has read yet.
        self.pending: list[Check] = []

    @property
    def all(self) -> list[Made]:
        """Each graph so far, with its constants."""
        return self.catalogue.all

    def _capture(self, batch: Any, leaves: list[Any]) -> int:
        with self.rehearsal():
            made = self._make(batch, leaves)
        return self.catalogue.add(*made)

    def choose(self, batch: Any) -> Choice:
        """Return how to run the loss on this batch. Raises NotReplayable if no graph can express
        it."""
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
        """Whether a graph that this interval used no longer equals the user's loss."""
        return False

    def end_interval(self) -> None:
        """Forget what this interval left unchecked."""
        self.pending = []


class ComparedGraphs(Graphs):
    """Exported graphs. Each is compared with the real loss when it is new, and once an interval.

    Equal losses may have different gradients, so a graph also belongs to one way through the user's
    code, which a `Fingerprint` identifies. That is off unless `watched`, since it does not work on
    compiled code.
    """

    def __init__(
        self,
        model: Model,
        loss: UsersLoss,
        catalogue: Catalogue,
        make: Maker,
        comparer: Comparer,
        on_problem: OnProblem,
        *,
        watched: bool,
    ) -> None:
        super().__init__(model, loss, catalogue, make)
        self.comparer = comparer
        self.on_problem = on_problem
        self._watched = watched
        # For each graph that this interval used and has not compared since, a batch.
        self.unconfirmed: dict[int, Call] = {}
        # Until a fresh graph is seen to round differently, an old one must fit in every bit.
        self._exact = True

    def watcher(self) -> Fingerprint | None:
        """Return a new fingerprint for one call of the loss, unless this run takes none."""
        return Fingerprint() if self._watched else None

    def choose(self, batch: Any) -> Choice:
        call = self._families.place(batch)
        if len(call.family.ways) > _MAX_WAYS:
            raise NotReplayable(f"loss_fn has gone more than {_MAX_WAYS} different ways.")
        return Untried(self, call) if call.graph is None else Unconfirmed(self, call, call.graph)

    def _require_same_way(self, call: Call, way: int) -> None:
        """Raise NotReplayable unless loss_fn has the fingerprint `way` when it is called again.

        Capturing calls it again too, and would otherwise capture another way.
        """
        watcher = self.watcher()
        with self.rehearsal():
            self.comparer.call_again(
                call, partial(self.loss.run, seed=0, watcher=watcher, bare=True)
            )
        if watcher and watcher.of_the_loss != way:
            raise NotReplayable("loss_fn goes another way each time that it is called.")

    def settle(self, call: Call, before: Before, real: Tensor, watcher: Fingerprint | None) -> int:
        """Return the graph for a pass with a new kind of batch or a new fingerprint.

        That is a known graph which gives the `real` loss, or else a freshly captured one. Raises
        NotReplayable if none fits.
        """
        family = call.family
        way = watcher.of_the_loss if watcher else 0
        if watcher and watcher.has_hooks:
            raise NotReplayable("loss_fn puts a hook on a gradient, which a graph cannot hold.")
        is_new_way = bool(family.ways) and way not in family.ways
        # A family's first graph was captured just before its first pass.
        graphs = family.ways.setdefault(way, [] if family.ways else [*family.graphs])
        # An equal loss does not show that constants are this batch's, as it may be so by chance.
        is_doubted = family.may_need_other_constants(call.variant)
        graph = None
        reusable = [g for g in graphs if not (is_doubted and self.all[g][0].constants)]
        with if_memory_allows(_COMPARISON):
            compared = ((g, self.comparer.compare(g, before, real)) for g in reusable)
            graph = next((g for g, each in compared if not each.problem(exactly=self._exact)), None)
        if graph is None:
            if is_new_way:
                with if_memory_allows(_COMPARISON):
                    self._require_same_way(call, way)
            graph = self._fresh(before, real)
            if graph in graphs:
                family.ignores_fields |= is_doubted
            else:
                graphs.append(graph)
        family.fits(call.variant, graph, way)
        return graph

    def _fresh(self, before: Before, real: Tensor) -> int:
        """Capture a graph from the batch in `before`, check it against the `real` loss, and return
        its number."""
        leaves: list[Any] = []
        batches.flatten(before.batch, leaves)
        graph = self._capture(before.batch, leaves)
        with if_memory_allows(_COMPARISON):
            comparison = self.comparer.compare(graph, before, real)
            if problem := comparison.problem():
                raise NotReplayable(f"{problem}.")
            if comparison.problem(exactly=True):
                self._exact = False
        return graph

    def has_drifted(self) -> bool:
        """Whether a graph that this interval used no longer equals the user's loss.

        It compares the graphs that the last step did not, which takes a forward pass each. If
        loss_fn goes another way by now, a difference says nothing of the earlier passes, and is
        ignored.
        """
        unconfirmed = self.unconfirmed
        self.unconfirmed = {}
        for graph, call in unconfirmed.items():
            watcher = self.watcher()
            disagree = False
            with if_memory_allows(_COMPARISON), self.rehearsal():
                run = partial(self.loss.run, seed=0, watcher=watcher, bare=True)
                disagree = self.comparer.disagree_now(graph, call, run)
            ways = call.family.ways
            if disagree and (not watcher or graph in ways.get(watcher.of_the_loss, ())):
                return True
        return False

    def end_interval(self) -> None:
        super().end_interval()
        self.unconfirmed = {}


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
        if ran is None:
            return None
        return Forward(*ran, self.graph, self.graph not in catalogue.never_write)


@dataclass(slots=True)
class Unconfirmed:
    """A batch whose known graph may have drifted from the loss. The interval's end compares them.

    With `confirms`, the graph is compared at once, with the loss that training computes anyway.
    """

    graphs: ComparedGraphs
    call: Call
    graph: int
    confirms: bool = False

    @property
    def inputs(self) -> Sequence[Tensor]:
        return self.call.inputs

    def checked(self) -> Choice:
        return Unconfirmed(self.graphs, self.call, self.graph, confirms=True)

    def run(self, seed: int) -> Forward | None:
        graphs = self.graphs
        call = self.call
        watcher = self.graphs.watcher()
        before = None
        if self.confirms:
            with if_memory_allows(_COMPARISON):
                before = graphs.comparer.before(call, seed)
        draws = not graphs.catalogue.never_draw.issuperset(call.family.graphs)
        ran = graphs.loss.run(call.batch, seed if draws else None, watcher)
        if ran is None:
            return None
        way = watcher.of_the_loss if watcher else 0
        graph = call.family.by_way.get((call.variant, way))
        if graph is None:
            before = before or graphs.comparer.before(call, seed, is_late=True)
            return _settled(graphs, call, before, ran, watcher, may_drift=not self.confirms)
        if before is None:
            graphs.unconfirmed[graph] = call
        else:
            graphs.unconfirmed.pop(graph, None)
            with if_memory_allows(_COMPARISON):
                comparison = graphs.comparer.compare(graph, before, ran[1])
                if not comparison.real.is_cpu:
                    graphs.pending.append(comparison)
                elif problem := comparison.problem():
                    graphs.on_problem(f"{problem}.", None)
        return Forward(*ran, graph, graph not in graphs.catalogue.never_write)


def _settled(
    graphs: ComparedGraphs,
    call: Call,
    before: Before,
    ran: tuple[Any, Tensor],
    watcher: Fingerprint | None,
    *,
    may_drift: bool,
) -> Forward:
    """Return the pass that just `ran` with the graph that fits it, or with the reason why none
    does."""
    try:
        graph = graphs.settle(call, before, ran[1], watcher)
    except NotReplayable as error:
        call.family.failure = str(error)
        return Forward(*ran, graph=0, may_write=True, failure=error)
    if may_drift:
        graphs.unconfirmed[graph] = call
    return Forward(*ran, graph, graph not in graphs.catalogue.never_write)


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
        graphs = self.graphs
        call = self.call
        watcher = self.graphs.watcher()
        before = graphs.comparer.before(call, seed)
        ran = graphs.loss.run(call.batch, seed, watcher)
        if ran is None:
            return None
        return _settled(graphs, call, before, ran, watcher, may_drift=self.may_drift)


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
        if ran is None:
            return None
        return Forward(*ran, graph=0, may_write=True)
