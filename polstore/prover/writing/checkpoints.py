"""A run's checkpoints: opening the proof, taking each state, and handing it to the background."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from msgspec.structs import replace

from polstore import arithmetic
from polstore.errors import UsageError
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, earlier_proofs, open_destination, resolve_parent
from polstore.prover import hinting, resume
from polstore.prover.build import (
    built_portably,
    draw_nonce,
    put_starts,
    start_from,
    warn_of_unexplained_buffers,
)
from polstore.prover.observe.live import LiveFeed, LivePass
from polstore.prover.observe.state import LiveState
from polstore.prover.observe.watch import local
from polstore.prover.outlook import Circumstances
from polstore.prover.ranks import Ranks
from polstore.prover.script.link import require_same_script
from polstore.prover.settings import Settings
from polstore.prover.writing import shards
from polstore.prover.writing.background import Worker
from polstore.prover.writing.committer import Committer, Taken
from polstore.prover.writing.journal import Work
from polstore.prover.writing.snapshot import Snapshot, fence
from polstore.prover.writing.timestamps import Stamps
from polstore.replay.interval import describe
from polstore.store.arrays import chunk_bytes_for
from polstore.store.encryption import RunKey
from polstore.store.objects import Location, Store, open_backend

# Batches go to the background in lots, as waking it at each step would cost the loop more.
_LOT_BYTES = 8 << 20


@dataclass
class Due:
    """A checkpoint that has been taken, and waits to be committed.

    Before that it must be given `saved`, which is what a resumed run needs. After a traced step it
    also needs the tensors that are `handed` to the next step, and is not settled until then.
    """

    step: int
    taken: Taken | None
    work: Work
    keep: bool
    final: bool
    # The CUDA event after which the copy of the state is complete, or None.
    ready: Any
    saved: Any = None
    handed: dict[str, torch.Tensor] = field(default_factory=dict)
    is_settled: bool = True
    is_waypoint: bool = False


class Checkpoints(ExitStack):
    """The training thread's side of writing: it takes states and batches, and queues them for the
    `committer`. `resumed` is the proof that the run goes on from, if any."""

    def __init__(
        self,
        state: LiveState,
        ranks: Ranks,
        settings: Settings,
        warn: Callable[[str], None],
    ) -> None:
        super().__init__()
        model = self._model = state.model
        self._state = state
        self._ranks = ranks
        self._settings = settings
        self._warn = warn
        self._snapshot = Snapshot(model.device)
        self.resumed: Proof | None = None
        self.intervals = 0
        # Only rank 0 gets one.
        self._writer: Writer | None = None
        self._stamps: Stamps | None = None
        self._in_flight: Future[None] | None = None
        self._lot: list[LivePass | LiveFeed] = []
        self._lot_bytes = 0
        own = {slot.name: slot.key for slot in model.slots}
        self._tied = {slot.key: own[slot.same_as] for slot in model.slots if slot.same_as}
        # The version counter and address of each parameter that has been frozen all along.
        self._frozen: dict[str, tuple[int, int]] = {}

    @property
    def version(self) -> int:
        """The format that the run is written in."""
        return self.committer.version

    def _find_resumed(self, store: Store, recipe: d.Recipe) -> Proof | None:
        """Return the earlier proof that this run goes on from, or None to start afresh.

        With resume="loaded", that proof must end in the state that the user has loaded, or this
        raises UsageError.
        """
        settings = self._settings
        if not settings.resume:
            return None
        wanted = {
            "ranks": self._ranks.count,
            "keep_data": settings.keep_data,
            "encrypt": settings.encrypt,
            "portable": settings.portable,
        }
        # The state that the user has loaded, as a checkpoint of each chunk size.
        loaded: dict[int, d.Checkpoint] = {}
        for proof in earlier_proofs(store, settings.name):
            resume.require_same_run(proof, recipe, **wanted)
            require_same_script(proof, settings.script)
            link = proof.tip.links[-1]
            size = proof.header.chunk_bytes
            if settings.resume == "loaded" and size not in loaded:
                loaded[size] = resume.loadable(describe(self._state.gather(), size))
            if not link.kept:
                continue
            if settings.resume == "loaded":
                if resume.loadable(proof.checkpoint(link)) == loaded[size]:
                    return proof
            elif proof.tip.resume:
                return proof
        if settings.resume == "loaded":
            raise UsageError(
                f"the loaded state is no checkpoint of the run {settings.name!r}, so its proof "
                "cannot go on. Resume from one that was saved while it was recorded, and not in "
                "the middle of a step."
            )
        return None

    def _open_writer(
        self, location: Location, recipe: d.Recipe, nonce: int
    ) -> tuple[d.Header, RunKey | None, str | None]:
        """Open the writer on rank 0. Return the run's header, its key if it is encrypted, and
        the root that it goes on from if it is resumed."""
        settings = self._settings
        store = open_destination(location)
        if proof := self._find_resumed(store, recipe):
            self._writer = self.enter_context(Writer(proof.store, proof.header, proof.tip))
            return proof.header, proof.store.run_key, proof.root
        size = chunk_bytes_for(sum(s.layout.nbytes for s in recipe.tensors if not s.same_as))
        parent = resolve_parent(store, settings.parent)
        header = d.Header(
            settings.name,
            keys.signer(),
            size,
            nonce,
            parent,
            (),
            self._ranks.count,
            settings.keep_data,
            arithmetic.VERSION if settings.portable else None,
        )
        key = RunKey.generate() if settings.encrypt else None
        self._writer = self.enter_context(Writer(store.under(key), header))
        return header, key, None

    def _open_store(self, location: Location, key: RunKey | None) -> Store:
        """Return this rank's handle on the store that rank 0 has opened."""
        if self._writer:
            return self._writer.store
        store = Store(open_backend(location), cached=False)
        if not store.exists():
            raise UsageError("all ranks must reach one store. Use a shared folder or a bucket.")
        return store.under(key)

    def open(self, location: Location, recipe: d.Recipe) -> None:
        """Write the first checkpoint, or load the last one of a run that is resumed."""
        settings = self._settings
        ranks = self._ranks
        nonce = draw_nonce()
        header, key, root = ranks.lead(lambda: self._open_writer(location, recipe, nonce))
        store = ranks.together(lambda: self._open_store(location, key))
        writer = self._writer
        device = self._model.device
        self.committer = Committer(store, header, writer, ranks, device, settings, self._warn)
        if root:
            proof = self.resumed = Proof(store, root)
            self.intervals = proof.intervals
            self.committer.go_on_from(proof)
            resume.restore_checkpoint(
                proof, self._state, ranks, is_loaded=settings.resume == "loaded"
            )
        else:
            if settings.portable:
                start_from(self._model, ranks.lead(lambda: built_portably(self._model)))
            first = self.committer.checkpoint(self._take(()), keep=True)
            self.committer.first = self.committer.last = first
            ranks.lead(lambda: self._put_first(recipe, first))
        if settings.timestamp and writer:
            address = store.backend.address
            self._stamps = Stamps(address, settings.timestamp, settings.timestamp_every, self._warn)
        self._frozen = self._marks(self._model.frozen())
        # Only the CPU's and CUDA's tensors may be read from another thread. MPS is not safe for it.
        self.worker = Worker(store.backend.location, inline=device.type not in ("cpu", "cuda"))
        # After an error, a rank's peers may never come to the meeting that it waits for.
        self.callback(self.worker.close, 60 if ranks.count > 1 else None)

    def _put_first(self, recipe: d.Recipe, first: d.Checkpoint) -> None:
        """Add the first checkpoint to the proof, with the account of how its tensors were made."""
        writer = self._writer
        assert writer is not None
        is_explained_otherwise = bool(writer.header.parent or self._settings.script)
        starts = put_starts(
            writer.store,
            self._model,
            recipe,
            first.arrays,
            is_explained_otherwise=is_explained_otherwise,
            is_portable=self._settings.portable,
        )
        if not is_explained_otherwise:
            warn_of_unexplained_buffers(self._model, recipe)
        writer.header = replace(writer.header, starts=starts)
        self.committer.hint = hinting.hint_for(self._model)
        writer.add(d.Link(0, writer.store.put_document(first)))

    def _marks(self, names: Sequence[str]) -> dict[str, tuple[int, int]]:
        """Return the version counter and address of each of these parameters."""
        tensors = {name: self._model.parameters[name] for name in names}
        return {name: (t._version, local(t).data_ptr()) for name, t in tensors.items()}

    def _take(self, unchanged: Sequence[str], *, aside: bool = False, again: bool = False) -> Taken:
        """Return this rank's share of the state, as a copy if `aside`.

        Tensors that seem `unchanged` are left out, unless they are to be hashed `again`.
        """
        state = self._state.gather()
        skipped = set(self._tied)
        if not again:
            skipped.update(unchanged)
        tensors = {key: tensor for key, tensor in state.tensors.items() if key not in skipped}
        sharded = shards.wholes(tensors, self._ranks.count)
        own = {
            key: local(tensor.detach())
            for key, tensor in tensors.items()
            if key in sharded or not self._ranks.rank
        }
        if aside:
            own = self._snapshot.take(own)
        return Taken(own, dict(state.values), sharded, unchanged, self._tied)

    def add_batch(self, each: LivePass | LiveFeed) -> None:
        """Queue a pass's batch for the background, which stores it or finds it in a dataset."""
        self._lot.append(each)
        self._lot_bytes += sum([tensor.nbytes for tensor in each.inputs])
        if self._lot_bytes > _LOT_BYTES:
            self.flush()

    def flush(self) -> None:
        """Hand the queued batches to the background."""
        if self._lot:
            job = partial(self.committer.batches, self._lot, fence(self._model.device))
            self.worker.submit(job, self._lot_bytes)
            self._lot = []
            self._lot_bytes = 0

    def tell_outlook(self, work: Work, how: Circumstances) -> None:
        """Have the background tell the user what grade the run can reach."""
        self.flush()
        self.worker.submit(partial(self.committer.tell_outlook, work, how))

    def wait(self) -> None:
        """Wait for the commit that is being written, if any, and raise its failure."""
        if self._in_flight:
            self.worker.wait_for(self._in_flight)
            self._in_flight.result()

    def make_room(self) -> None:
        """Give up the copy of the state, so that a replay can have its memory."""
        self.flush()
        self.wait()
        self._snapshot.release()

    def _still_frozen(self, work: Work) -> list[str]:
        """Return the keys of the parameters that have been frozen and untouched since the run
        opened."""
        graphs = [set(graph.frozen) for graph, _ in work.graphs]
        candidates = (name for name in self._frozen if f"model/{name}" not in work.edited)
        now = self._marks([name for name in candidates if all(name in names for names in graphs)])
        self._frozen = {name: mark for name, mark in now.items() if mark == self._frozen[name]}
        return [f"model/{name}" for name in self._frozen]

    def take(
        self, step: int, work: Work, *, final: bool, changed: bool = False, may_drop: bool = False
    ) -> Due:
        """Take the state now, and return it as a checkpoint that is due. Only if it `may_drop` does
        keep_every decide whether its data is stored.

        The `final` state is not copied, as the loop is over, and is hashed in full. If the state
        `changed` since the last checkpoint by no logged step, that checkpoint stays.
        """
        self.flush()
        self.wait()
        if work.steps:
            self.intervals += 1
        keep = not may_drop or self.intervals % self._settings.keep_every == 0
        if final:
            self._snapshot.release()
        if self.committer.hint and (final or work.recipe.resized):
            self.committer.hint = hinting.with_present_configs(self.committer.hint, self._model)
        frozen = self._still_frozen(work)
        taken = None if changed else self._take(frozen, aside=not final, again=final)
        return Due(step, taken, work, keep, final, fence(self._model.device))

    def take_waypoint(self, step: int, work: Work) -> Due:
        """Copy the state in the middle of an interval, and return it as a waypoint that is due."""
        self.flush()
        self.wait()
        taken = self._take(self._still_frozen(work), aside=True)
        ready = fence(self._model.device)
        return Due(step, taken, work, keep=True, final=False, ready=ready, is_waypoint=True)

    def give_back(self, due: Due) -> None:
        """Undo `take`, since that checkpoint's steps will be part of a later one instead."""
        if due.work.steps:
            self.intervals -= 1

    def submit(self, due: Due) -> None:
        """Hand a checkpoint to the background, to be written and signed."""
        self.flush()
        self._in_flight = self.worker.submit(partial(self._commit, due, fence(self._model.device)))

    def _commit(self, due: Due, handed_over: Any) -> None:
        for event in (due.ready, handed_over):
            if event:
                event.synchronize()
        taken = due.taken
        if taken:
            taken = taken._replace(tensors={**taken.tensors, **due.handed})
        if due.is_waypoint and taken:
            self.committer.add_waypoint(due.step, taken)
            return
        self.committer.commit(due.step, taken, due.work, due.saved, keep=due.keep, final=due.final)
        if self._stamps:
            self._stamps.after_commit(final=due.final)
