"""Writes what a run hands over: batches, checkpoints, logs and roots. Every rank has one."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from polstore.proof import checksums, routes
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, private_store
from polstore.prover import outlook, resume
from polstore.prover.alarms import say
from polstore.prover.build import put_constants
from polstore.prover.observe.live import LiveFeed, LivePass
from polstore.prover.ranks import Ranks
from polstore.prover.settings import Settings
from polstore.prover.writing import interval_log, shards
from polstore.prover.writing.batch_storage import BatchStorage
from polstore.prover.writing.journal import Journal, Work
from polstore.prover.writing.traces import Templates
from polstore.recipe import checks
from polstore.recipe.state.tensors import to_raws
from polstore.store import canonical
from polstore.store.arrays import Array, holds, lazy, make_arrays
from polstore.store.objects import NEWEST_FORMAT, Store, digest_pieces

_STEP = attrgetter("step")


class Taken(NamedTuple):
    """A state to write as a checkpoint.

    Of a `sharded` tensor, `tensors` has only this rank's part. The `unchanged` keys should be as in
    the last checkpoint, and may be left out. `tied` maps each tied key to the key whose tensor it
    shares.
    """

    tensors: Mapping[str, Tensor]
    values: dict[str, d.Number]
    sharded: Mapping[str, shards.Whole]
    unchanged: Sequence[str]
    tied: Mapping[str, str]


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
        settings: Settings,
        warn: Callable[[str], None],
    ) -> None:
        self.store = store
        self.header = header
        self._writer = writer
        self._ranks = ranks
        self._warn = warn
        self.private = private_store(header)
        self._script = script = settings.script
        spool = script.spool if script else None
        self.storage = BatchStorage(header, ranks.rank, store, self.private or store, spool)
        self.first = self.last = d.Checkpoint({})
        self.root: str | None = None
        # A resumed run keeps its format and its hint.
        self.version = NEWEST_FORMAT
        self.hint: d.Hint | None = None
        # The waypoints since the last checkpoint.
        self.route: list[d.Waypoint] = []
        self._device = device
        # Whether a script has been told that all its batches are accounted for.
        self._expects_loaded = False
        self.journal = Journal(store, self.storage, ranks, device, warn, self._is_in_the_start)

    def go_on_from(self, proof: Proof) -> None:
        """Continue the proof of a resumed run."""
        assert proof.recipe is not None
        self.last = proof.checkpoint(proof.tip.links[-1])
        self.root = proof.root
        self.first = proof.checkpoint(proof.links[0])
        self.version = proof.tip.format
        self.hint = proof.hint
        self.journal.graphs = [*proof.recipe.graphs]
        self.journal.datasets = [*proof.tip.datasets]

    def batches(self, passes: Sequence[LivePass | LiveFeed], ready: Any) -> None:
        """Store these passes' batches, once the CUDA event `ready`, if any, has passed.

        With several ranks a failure is kept for the next log, so that all stop at one step.
        """
        try:
            if ready is not None:
                ready.synchronize()
            self.storage.store(passes)
        except Exception as error:
            if self._ranks.count == 1:
                raise
            self.journal.failure = error

    def tell_outlook(self, work: Work, how: outlook.Circumstances) -> None:
        """Tell the user what grade the run can reach, going by its first step, whose batches are
        stored by now."""
        if self._writer and not self.journal.failure and not work.broken:
            for _, constants in work.graphs:
                put_constants(constants, self.store)
            fed = [each.batch for each in work.steps[0].fed if each.batch]
            if self.journal.tell_of_chance(Templates(self.store, self._device).fit(work.steps)):
                return
            traces = Templates(self.store, self._device).fit(work.steps[:1]).values()
            graphs = [*(graph for graph, _ in work.graphs), *(each.graph for each in traces)]
            about = self.store, self._writer.header, work.recipe, graphs
            say(outlook.describe(*about, self.first, fed, how))
            self._expects_loaded = bool(how.script) and all(batch.loaded for batch in fed)

    def _is_in_the_start(self, array: Array) -> bool:
        """Whether a tensor of the first checkpoint holds this array's values."""
        return any(holds(own, lazy(self.store, array)) for own in self.first.arrays.values())

    def checkpoint(self, taken: Taken, *, keep: bool) -> d.Checkpoint:
        """Hash a state's tensors, store them too if `keep`, and return the checkpoint's document.

        All ranks must call this. Only rank 0 gets the document, and the others an empty one.
        """
        ranks = self._ranks
        size = self.header.chunk_bytes
        raws = to_raws(taken.tensors)
        tails = shards.exchange(taken.sharded, raws, ranks, size)

        def write() -> tuple[dict[str, Any], dict[str, Array]]:
            sink = self.store.put_chunks if keep else digest_pieces
            own = shards.write(taken.sharded, raws, tails, ranks, size, sink)
            whole = {key: raw for key, raw in raws.items() if key not in taken.sharded}
            arrays = self._writer.arrays(whole, keep=keep) if self._writer else {}
            return own, arrays

        own, arrays = ranks.together(write)
        ranks.pool(self.store)
        parts = ranks.gather(own)
        if not parts:
            return d.Checkpoint({})
        arrays |= shards.assemble(taken.sharded, parts, size)
        arrays = {key: self.last.arrays[key] for key in taken.unchanged} | arrays
        arrays |= {key: arrays[twin] for key, twin in taken.tied.items()}
        return d.Checkpoint(arrays, taken.values)

    def add_waypoint(self, step: int, taken: Taken) -> None:
        """Store a state from inside the current interval, and add it to that interval's route."""
        checkpoint = self.checkpoint(taken, keep=True)
        if self._writer:
            self.route.append(d.Waypoint(step, self.store.put_document(checkpoint)))

    def _put_log(self, log: d.Log, work: Work) -> str:
        """Store the log in the run's format, and return its digest."""
        if self.version < NEWEST_FORMAT:
            log = replace(log, steps=tuple(map(interval_log.without_counts, log.steps)))
        elif sums := [step.sums.read() for step in work.steps if step.sums]:
            log = replace(log, checksums=checksums.write(self.store, sums))
        return self.store.put_document(log)

    def _put_resume(self, saved: tuple[Any, dict[str, Tensor]] | None) -> str | None:
        """Store what the ranks have `saved` for resuming. Return its digest on rank 0, if there is
        any."""

        def write() -> tuple[Any, dict[str, Array]] | None:
            if saved is None:
                return None
            raws = {f"{self._ranks.rank}/{name}": raw for name, raw in to_raws(saved[1]).items()}
            arrays = make_arrays(raws, 1 << 20, self.store.put_chunks)
            return saved[0], arrays

        parts = [part for part in self._ranks.gather(self._ranks.together(write)) if part]
        self._ranks.pool(self.store)
        if not parts:
            return None
        states = [state for state, _ in parts]
        arrays = {name: array for _, own in parts for name, array in own.items()}
        return self.store.put_document(d.Resume(states, arrays))

    def commit(
        self, step: int, taken: Taken | None, work: Work, saved: Any, *, keep: bool, final: bool
    ) -> str:
        """Write a checkpoint and its log, sign, and return the root.

        Without `taken`, the last checkpoint stays as it is. A checkpoint after a break is stored
        whatever `keep` says, as no replay could remake it.
        """
        log = self.journal.log(work)
        keep = keep or self._ranks.lead(lambda: bool(log and log.broken))
        checkpoint = self.checkpoint(taken, keep=keep) if taken else None
        if checkpoint and checkpoint.arrays and taken:
            self._warn_of_edits(checkpoint, taken.unchanged)
        fed = [each for step in work.steps for each in step.fed]
        self._tell_of_later_inputs(fed)
        if saved and not final:
            resume.note_fed(saved, [each.made for each in fed if each.made])
        for_resuming = self._put_resume(saved if keep else None)
        self._warn_of_odd_steps(log)

        def sign() -> str:
            assert self._writer and self.journal.recipe
            put = self.store.put_document
            before = self._writer.tip
            if checkpoint:
                state = put(checkpoint) if keep else canonical.digest_of(checkpoint)
                logged = self._put_log(log, work) if log else None
                link = d.Link(step, state, logged, keep)
                self._writer.add(link)
                route = sorted((each for each in self.route if each.step < step), key=_STEP)
                if route:
                    routes.write(self.store, link, route)
                self.route = []
                self.last = checkpoint
            fields: dict[str, object] = {
                "format": self.version,
                "hint": put(self.hint) if self.hint else None,
                "recipe": put(self.journal.recipe),
                "datasets": (*self.journal.datasets,),
                "resume": for_resuming,
                "final": final,
            }
            if self._script:
                fields |= self._script.fields(self.store)
            if self.root and self._writer.tip and replace(self._writer.tip, **fields) == before:
                return self.root
            return self._writer.commit(**fields)

        self.root = self._ranks.lead(sign)
        self.storage.spool.drop(fed)
        if self._script and self._writer:
            self._script.tell(self.root, self.store)
        return self.root

    def _tell_of_later_inputs(self, fed: Sequence[LivePass | LiveFeed]) -> None:
        """Tell the user, once, if a script is now fed data that its loaders did not make."""
        if not self._expects_loaded:
            return
        batch = next((each.batch for each in fed if each.batch and not each.batch.loaded), None)
        if batch:
            self._expects_loaded = False
            say(outlook.LATER_INPUT.format(outlook.kinds_in(batch)))

    def _warn_of_edits(self, checkpoint: d.Checkpoint, frozen: Sequence[str]) -> None:
        """Warn if a tensor that was taken for `frozen` differs from the last checkpoint."""
        edited = [key for key in frozen if checkpoint.arrays[key] != self.last.arrays[key]]
        if edited:
            key = edited[0]
            self._warn(
                f"the frozen tensor {key} was edited at some time during the run, so an audit "
                "will not pass. Edit weights before or after the `with` block."
            )

    def _warn_of_odd_steps(self, log: d.Log | None) -> None:
        """Warn of the first step in the log that an auditor would refuse."""
        recipe = self.journal.recipe
        if not log or log.broken or not recipe:
            return
        for step in log.steps:
            if problem := checks.problem_with_step(recipe, step):
                self._warn(f"an auditor will not accept a step in which {problem}.")
                return
