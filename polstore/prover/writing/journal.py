"""Turns the ranks' steps into logs, and numbers the graphs and datasets that those name."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from polstore import limits
from polstore.proof import documents as d
from polstore.prover import outlook
from polstore.prover.alarms import say
from polstore.prover.build import put_constants
from polstore.prover.observe.live import LiveStep, LiveTrace
from polstore.prover.observe.recipes import Check
from polstore.prover.observe.trace import chance
from polstore.prover.observe.trace.templates import Fitted
from polstore.prover.ranks import Ranks
from polstore.prover.writing import interval_log
from polstore.prover.writing.batch_storage import BatchStorage
from polstore.prover.writing.traces import Templates
from polstore.recipe.trace import intrusion
from polstore.recipe.trace.flow import Flow
from polstore.store import canonical
from polstore.store.arrays import Array
from polstore.store.objects import Store

_TOO_MANY_TRACES = (
    f"the loop has gone more than the limit of {limits.TRACES} different ways, so an audit will be "
    "inconclusive. Use torch.where in place of an `if` for each sample."
)
_INTRUSION = (
    "{} reaches the weights by elementwise operators alone, as stolen weights could, so an audit "
    "will be inconclusive. Roots from before this step still verify. Make that tensor inside a "
    "block that has no loss_fn, with torch's own generator, or as a buffer under polstore.build. "
    "If it is a published one, the auditor can give it with --base."
)


class Work(NamedTuple):
    """The steps since the last checkpoint, as one rank saw them."""

    steps: Sequence[LiveStep]
    recipe: d.Recipe
    graphs: Sequence[tuple[d.Graph, list[Tensor]]]
    environment: d.Environment
    broken: str | None
    checks: Sequence[Check]
    # The keys of state that traces have changed.
    edited: Collection[str]


class _Part(NamedTuple):
    """One rank's share of a log. Its steps number graphs and datasets as its own lists do."""

    steps: list[d.Step]
    graphs: list[str]
    datasets: list[str]
    broken: str | None
    drafted: dict[str, d.Graph]


def _numbered(known: list[str], digests: Sequence[str]) -> list[int]:
    """Return the position of each digest in `known`, after appending any that are new."""
    known += [digest for digest in dict.fromkeys(digests) if digest not in known]
    return [known.index(digest) for digest in digests]


class Journal:
    """Makes the log of each interval from all ranks' steps.

    Every rank has one. `graphs` and `datasets` are the digests that the proof lists, and only rank
    0 has them all.
    """

    def __init__(
        self,
        store: Store,
        storage: BatchStorage,
        ranks: Ranks,
        device: torch.device,
        warn: Callable[[str], None],
        is_in_the_start: Callable[[Array], bool],
    ) -> None:
        self._store = store
        self._storage = storage
        self._ranks = ranks
        self._device = device
        self._warn = warn
        self._is_in_the_start = is_in_the_start
        self.recipe: d.Recipe | None = None
        self.graphs: list[str] = []
        self.datasets: list[str] = []
        # A draft's graphs, which are not stored.
        self.drafted: dict[str, d.Graph] | None = None
        # Why a batch was not stored. It is raised when the ranks next talk, so all stop together.
        self.failure: Exception | None = None
        self._own_graphs: list[str] = []
        self._templates = Templates(store, device)
        # By the id of each trace's graph, its place among this rank's.
        self._traces: dict[int, int] = {}
        self._flows: list[Flow] = []
        # The first traces, until enough have been seen to tell whether they differ by chance.
        self._first: dict[LiveTrace, Fitted] | None = {}

    def draft(self, *, quiet: bool) -> "Journal":
        """Return a journal that keeps its graphs in memory. It is for a look at an unfinished
        interval, whose traces must not end up in the recipe."""
        about = self._store, self._storage, self._ranks, self._device
        draft = Journal(*about, (lambda _: None) if quiet else self._warn, self._is_in_the_start)
        draft.drafted = {}
        draft.failure = self.failure
        return draft

    def _put(self, graph: d.Graph) -> str:
        """Store a graph, or in a draft only remember it, and return its digest."""
        if self.drafted is None:
            return self._store.put_document(graph)
        digest = canonical.digest_of(graph)
        self.drafted[digest] = graph
        return digest

    def tell_of_chance(self, fitted: Mapping[LiveTrace, Fitted]) -> bool:
        """Tell the user, once, if the traces take random numbers from Python. Return whether this
        call found that."""
        if self._first is None:
            return False
        line = chance.source(fitted)
        if line is None:
            return False
        self._first = None
        if not self._ranks.rank:
            say(outlook.BY_CHANCE.format(line))
        return True

    def _number_traces(self, work: Work) -> tuple[interval_log.Traced, str | None]:
        """Return each trace with its graph's number, storing the graphs that are new. Also return a
        message if there are too many graphs."""
        fitted = self._templates.fit(work.steps)
        known = len(self._flows)
        if self._first is not None and self.drafted is None:
            self._first |= fitted
            if self.tell_of_chance(self._first) or len(self._first) >= chance.TRACES:
                self._first = None
        for graph, _, _ in fitted.values():
            if id(graph) in self._traces:
                continue
            if len(self._traces) * self._ranks.count >= limits.TRACES:
                return {}, _TOO_MANY_TRACES
            self._traces[id(graph)] = len(self._own_graphs)
            self._own_graphs.append(self._put(graph))
            self._flows.append(intrusion.follow(graph))
        if len(self._flows) > known:
            intruder = intrusion.find(work.recipe, self._flows, self._is_in_the_start)
            if intruder:
                self._warn(_INTRUSION.format(intruder))
        numbered = {
            trace: (self._traces[id(each.graph)], each.numbers, each.outcome)
            for trace, each in fitted.items()
        }
        return numbered, None

    def _part(self, work: Work) -> _Part:
        """Store this rank's new graphs, and return its share of the log."""
        if self.failure:
            raise self.failure
        for graph, constants in work.graphs[len(self._own_graphs) :]:
            put_constants(constants, self._store)
            self._own_graphs.append(self._put(graph))
        traced, too_many = self._number_traces(work)
        broken = work.broken or next((step.problem for step in work.steps if step.problem), None)
        if too_many:
            broken = too_many
            self._warn(broken)
        for check in work.checks:
            if problem := check.problem():
                broken = f"{problem}."
                self._warn(broken)
        self._storage.sync_withheld()
        resolve = partial(
            interval_log.resolve, recipe=work.recipe, rank=self._ranks.rank, traced=traced
        )
        steps = [d.Step(()) if too_many else resolve(step) for step in work.steps]
        return _Part(
            steps,
            self._own_graphs,
            list(self._storage.datasets.values()),
            broken,
            self.drafted or {},
        )

    def log(self, work: Work) -> d.Log | None:
        """Return the ranks' steps as one log, and bring `recipe` up to date.

        All ranks must call this. It returns None without steps, and on every rank but the first.
        """
        parts = self._ranks.gather(self._ranks.together(partial(self._part, work)))
        self._ranks.pool(self._store)
        views = []
        broken = next((part.broken for part in parts if part.broken), None)
        for part in parts:
            if self.drafted is not None:
                self.drafted |= part.drafted
            numbers = _numbered(self.graphs, part.graphs), _numbered(self.datasets, part.datasets)
            views.append([interval_log.renumbered(step, *numbers) for step in part.steps])
        self.recipe = replace(work.recipe, graphs=tuple(self.graphs))
        if not views or not work.steps:
            return None
        merged = [interval_log.merge(steps) for steps in zip(*views, strict=False)]
        if None in merged or any(len(view) != len(work.steps) for view in views):
            broken = "the ranks did not clip and step alike. Run the same loop on each."
            self._warn(broken)
        steps = views[0] if broken else [step for step in merged if step]
        if broken:
            broken = broken[: limits.NAME_LENGTH]
        return d.Log(tuple(steps), work.environment, broken)
