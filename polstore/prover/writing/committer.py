"""Writes what a run hands over: batches, checkpoints, logs and roots. Every rank has one."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from polstore import limits
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, private_store
from polstore.prover import outlook, selfcheck
from polstore.prover.build import put_constants
from polstore.prover.observe.live import LiveFeed, LivePass, LiveStep
from polstore.prover.observe.recipes import Check
from polstore.prover.ranks import Ranks
from polstore.prover.writing import interval_log, shards
from polstore.prover.writing.batch_storage import BatchStorage
from polstore.prover.writing.traces import Templates
from polstore.recipe import checks
from polstore.recipe.code import Code
from polstore.recipe.model import State
from polstore.recipe.tensors import to_raws
from polstore.recipe.trace import intrusion
from polstore.recipe.trace.flow import Flow
from polstore.replay.interval import Claimed, describe
from polstore.replay.trainer import Trainer
from polstore.store import canonical
from polstore.store.arrays import Array, holds, lazy, make_arrays
from polstore.store.objects import Store, digest_pieces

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


class Taken(NamedTuple):
    """A state to write. Sharded tensors are this rank's part. `unchanged` ones should be as in
    the last checkpoint, and may be left out. `tied` ones are another's twin."""

    tensors: Mapping[str, Tensor]
    values: dict[str, d.Number]
    sharded: Mapping[str, shards.Whole]
    unchanged: Sequence[str]
    tied: Mapping[str, str]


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
    steps: list[d.Step]
    graphs: list[str]
    datasets: list[str]
    broken: str | None


def _numbered(known: list[str], digests: Sequence[str]) -> list[int]:
    known += [digest for digest in dict.fromkeys(digests) if digest not in known]
    return [known.index(digest) for digest in digests]


class Committer:
    """The background's side of writing. Every rank stores its own batches and shards, and rank 0,
    which alone has a `writer`, puts them together and signs."""

    def __init__(
        self,
        store: Store,
        header: d.Header,
        writer: Writer | None,
        ranks: Ranks,
        device: torch.device,
        warn: Callable[[str], None],
    ) -> None:
        self.store, self.header, self._writer = store, header, writer
        self._ranks, self._warn = ranks, warn
        self.private = private_store(header)
        self.storage = BatchStorage(header, ranks.rank, store, self.private or store)
        self.first = self.last = d.Checkpoint({})
        self.recipe: d.Recipe | None = None
        self.datasets: list[str] = []
        self.root: str | None = None
        self._graphs: list[str] = []
        self._own_graphs: list[str] = []
        self._storage_failure: Exception | None = None
        self._device, self._templates = device, Templates(store, device)
        # By the id of each trace's graph, its place among this rank's.
        self._traces: dict[int, int] = {}
        self._flows: list[Flow] = []

    def go_on_from(self, proof: Proof) -> None:
        assert proof.recipe is not None
        self.last, self.root = proof.checkpoint(proof.tip.links[-1]), proof.root
        self.first = proof.checkpoint(proof.links[0])
        self._graphs, self.datasets = list(proof.recipe.graphs), list(proof.tip.datasets)

    def batches(self, passes: Sequence[LivePass | LiveFeed], ready: Any) -> None:
        try:
            if ready is not None:
                ready.synchronize()
            self.storage.store(passes)
        except Exception as error:
            if self._ranks.count == 1:
                raise
            # Held until the ranks next talk, so that all of them stop at the same step.
            self._storage_failure = error

    def tell_outlook(self, work: Work) -> None:
        """Say what the run can reach, going by its first step, whose batches are stored by now."""
        if self._writer and not self._storage_failure and not work.broken:
            for _, constants in work.graphs:
                put_constants(constants, self.store)
            fed = [op for op in work.steps[0].operations if isinstance(op, LivePass | LiveFeed)]
            ordered = bool(fed) and all(each.batch and each.batch.source for each in fed)
            traces = Templates(self.store, self._device).fit(work.steps[:1]).values()
            graphs = [*(graph for graph, _ in work.graphs), *(each.graph for each in traces)]
            about = self.store, self._writer.header, work.recipe, graphs
            selfcheck.say(outlook.describe(*about, self._is_in_the_start, ordered=ordered))

    def _is_in_the_start(self, array: Array) -> bool:
        return any(holds(own, lazy(self.store, array)) for own in self.first.arrays.values())

    def _number_traces(self, work: Work) -> tuple[interval_log.Traced, str | None]:
        """Stores the graphs that are new. Also returns what is wrong with them, if anything."""
        fitted, known = self._templates.fit(work.steps), len(self._flows)
        for graph in (each.graph for each in fitted.values() if id(each.graph) not in self._traces):
            if len(self._traces) * self._ranks.count >= limits.TRACES:
                return {}, _TOO_MANY_TRACES
            self._traces[id(graph)] = len(self._own_graphs)
            self._own_graphs.append(self.store.put_document(graph))
            self._flows.append(intrusion.follow(graph))
        if len(self._flows) > known and (
            what := intrusion.find(work.recipe, self._flows, self._is_in_the_start)
        ):
            self._warn(_INTRUSION.format(what))
        return {t: (self._traces[id(each.graph)], *each[1:]) for t, each in fitted.items()}, None

    def graphs(self) -> list[d.Graph]:
        return [self.store.document(digest, d.Graph) for digest in self._graphs]

    def checkpoint(self, taken: Taken, *, keep: bool) -> d.Checkpoint:
        ranks, size, raws = self._ranks, self.header.chunk_bytes, to_raws(taken.tensors)
        tails = shards.exchange(taken.sharded, raws, ranks, size)

        def write() -> tuple[dict[str, Any], dict[str, Array]]:
            sink = self.store.put_chunks if keep else digest_pieces
            own = shards.write(taken.sharded, raws, tails, ranks, size, sink)
            whole = {key: raw for key, raw in raws.items() if key not in taken.sharded}
            arrays = self._writer.arrays(whole, keep=keep) if self._writer else {}
            self.store.backend.sync()
            return own, arrays

        own, arrays = ranks.together(write)
        if not (parts := ranks.gather(own)):
            return d.Checkpoint({})
        arrays |= shards.assemble(taken.sharded, parts, size)
        arrays = {key: self.last.arrays[key] for key in taken.unchanged} | arrays
        return d.Checkpoint(
            arrays | {k: arrays[twin] for k, twin in taken.tied.items()}, taken.values
        )

    def _part(self, work: Work) -> _Part:
        if self._storage_failure:
            raise self._storage_failure
        for graph, constants in work.graphs[len(self._own_graphs) :]:
            put_constants(constants, self.store)
            self._own_graphs.append(self.store.put_document(graph))
        traced, too_many = self._number_traces(work)
        broken = work.broken or next((step.problem for step in work.steps if step.problem), None)
        if too_many:
            self._warn(broken := too_many)
        for problem in filter(None, (check.problem() for check in work.checks)):
            self._warn(broken := f"{problem}.")
        for store in filter(None, (self.store, self.private)):
            store.backend.sync()
        resolve = partial(
            interval_log.resolve, recipe=work.recipe, rank=self._ranks.rank, traced=traced
        )
        steps = [d.Step(()) if too_many else resolve(step) for step in work.steps]
        return _Part(steps, self._own_graphs, list(self.storage.datasets.values()), broken)

    def log(self, work: Work) -> d.Log | None:
        """The ranks' steps as one log, if there are any. Brings the recipe up to date."""
        parts = self._ranks.gather(self._ranks.together(partial(self._part, work)))
        views, broken = [], next((part.broken for part in parts if part.broken), None)
        for part in parts:
            numbers = _numbered(self._graphs, part.graphs), _numbered(self.datasets, part.datasets)
            views.append([interval_log.renumbered(step, *numbers) for step in part.steps])
        self.recipe = replace(work.recipe, graphs=tuple(self._graphs))
        if not views or not work.steps:
            return None
        merged = [interval_log.merge(steps) for steps in zip(*views, strict=False)]
        if None in merged or len(merged) != len(work.steps):
            self._warn(
                broken := "the ranks did not clip and step alike. Run the same loop on each."
            )
        steps = views[0] if broken else [step for step in merged if step]
        return d.Log(tuple(steps), work.environment, broken and broken[: limits.NAME_LENGTH])

    def replay(
        self,
        log: d.Log,
        graphs: Sequence[d.Graph],
        first_step: int,
        end: State,
        device: torch.device,
        code: Code | None,
    ) -> selfcheck.Finding:
        """Whether `log` leads from the last checkpoint to `end`, going by what is in the store."""
        assert self.recipe is not None
        store, header = self.store, self.header
        datasets = [store.document(digest, d.Dataset) for digest in self.datasets]
        fetch = Batches(store, header, datasets, None, self.private).fetch
        trainer = Trainer(store, header, self.recipe, graphs, device, code)
        ends = self.last, describe(end, header.chunk_bytes)
        return selfcheck.replay(trainer, fetch, [log], first_step, *ends, Claimed.live(end))[0]

    def _put_resume(self, saved: tuple[Any, dict[str, Tensor]] | None) -> str | None:
        def write() -> tuple[Any, dict[str, Array]] | None:
            if saved is None:
                return None
            raws = {f"{self._ranks.rank}/{name}": raw for name, raw in to_raws(saved[1]).items()}
            arrays = make_arrays(raws, 1 << 20, self.store.put_chunks)
            self.store.backend.sync()
            return saved[0], arrays

        parts = [part for part in self._ranks.gather(self._ranks.together(write)) if part]
        arrays = {name: array for _, own in parts for name, array in own.items()}
        return self.store.put_document(d.Resume([s for s, _ in parts], arrays)) if parts else None

    def commit(
        self, step: int, taken: Taken | None, work: Work, saved: Any, *, keep: bool, final: bool
    ) -> str:
        """Write a checkpoint and its log, sign, and return the root. Without `taken`, the last
        checkpoint stays as it is."""
        checkpoint = self.checkpoint(taken, keep=keep) if taken else None
        if checkpoint and checkpoint.arrays and taken:
            self._warn_of_edits(checkpoint, taken.unchanged)
        log, resume = self.log(work), self._put_resume(saved)
        self._warn_of_odd_steps(log)

        def sign() -> str:
            assert self._writer and self.recipe
            put, before = self.store.put_document, self._writer.tip
            if checkpoint:
                state = put(checkpoint) if keep else canonical.digest_of(checkpoint)
                self._writer.add(d.Link(step, state, put(log) if log else None, keep))
                self.last = checkpoint
            fields = {
                "recipe": put(self.recipe),
                "datasets": (*self.datasets,),
                "resume": resume,
                "final": final,
            }
            if self.root and self._writer.tip and replace(self._writer.tip, **fields) == before:
                return self.root
            return self._writer.commit(**fields)

        self.root = self._ranks.lead(sign)
        return self.root

    def _warn_of_edits(self, checkpoint: d.Checkpoint, frozen: Sequence[str]) -> None:
        for key in [k for k in frozen if checkpoint.arrays[k] != self.last.arrays[k]][:1]:
            self._warn(
                f"the frozen tensor {key} was edited at some time during the run, so an audit "
                "will not pass. Edit weights before or after the `with` block."
            )

    def _warn_of_odd_steps(self, log: d.Log | None) -> None:
        for step in log.steps if log and not log.broken else ():
            if self.recipe and (problem := checks.problem_with_step(self.recipe, step)):
                self._warn(f"an auditor will not accept a step in which {problem}.")
                return
