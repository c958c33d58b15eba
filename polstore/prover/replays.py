"""A recording's replays of its own steps: the self-check, and the trials that place waypoints."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from polstore import limits
from polstore.errors import NotReplayable
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.prover import selfcheck
from polstore.prover.alarms import if_memory_allows
from polstore.prover.observe.observer import Observer
from polstore.prover.observe.recipes import LossFunction
from polstore.prover.observe.state import LiveState
from polstore.prover.ranks import Ranks
from polstore.prover.writing.checkpoints import Checkpoints
from polstore.prover.writing.journal import Work
from polstore.recipe.state.live_model import State
from polstore.replay import legs, tolerance
from polstore.replay.interval import Claimed, Replay, describe
from polstore.replay.trainer import Trainer
from polstore.torch_private import without_modes

T = TypeVar("T")
# A leg whose trial shows a larger error is cut afterwards, if it can be made again.
_OVERSHOT = (legs.AIM + tolerance.LEG_CAP) / 2
# An error that grows exponentially is in proportion to the rounding that began it, and another
# machine's may be this much larger than a trial's.
_SUDDEN = 3
# Above this error, a device that does not repeat itself stores the state at a trial as a spare.
_WORTH_A_SPARE = 0.01


class Trial(NamedTuple):
    """The error that a leg would show on other kernels. It `is_mended` if it was too long, and
    waypoints were added within it to make up for that."""

    error: float
    is_mended: bool = False


class Replays:
    """Replays the steps since the last checkpoint, and compares the result with the live state.

    All ranks call its methods together, and get the same answer. That is None where no replay could
    run. `uncaptured` is the loss function, if the recipe does not hold it.
    """

    def __init__(
        self,
        state: LiveState,
        checkpoints: Checkpoints,
        observer: Observer,
        ranks: Ranks,
        uncaptured: LossFunction | None,
    ) -> None:
        self._state = state
        self._checkpoints = checkpoints
        self._committer = checkpoints.committer
        self._observer = observer
        self._ranks = ranks
        self._uncaptured = uncaptured
        # The state at the last trial, on a device that could not make it again.
        self._spare: d.Waypoint | None = None

    def _run(
        self, work: Work, what: str, action: Callable[[Replay, State], T], *, quiet: bool = True
    ) -> T | None:
        """Call `action` on rank 0 with a replay of the steps since the last checkpoint and the live
        state, and return its result on all ranks.

        Return None for a sharded run, or if memory runs out. `what` names the check in that
        warning.
        """
        committer = self._committer
        observer = self._observer
        device = self._state.model.device
        store = committer.store
        header = committer.header
        observer.settle()
        self._checkpoints.make_room()
        journal = self._checkpoints.worker.submit(
            partial(committer.journal.draft, quiet=quiet)
        ).result()
        log = self._checkpoints.worker.submit(partial(journal.log, work)).result()

        def lead() -> T | None:
            assert log is not None and journal.recipe is not None and journal.drafted is not None
            first = observer.ended - len(log.steps)
            graphs = [journal.drafted[digest] for digest in journal.graphs]
            selfcheck.require_accepted(header, journal.recipe, graphs, log, first)
            if self._ranks.sharded:
                return None
            live = self._state.gather()
            live = State(
                {key: tensor.detach() for key, tensor in live.tensors.items()}, live.values
            )
            datasets = [store.document(digest, d.Dataset) for digest in journal.datasets]
            load = committer.storage.spool.load
            fetch = Batches(store, header, datasets, None, committer.private, load).fetch
            with (
                if_memory_allows(what),
                observer.rehearsing() if self._uncaptured else without_modes(),
                selfcheck.borrowed(self._state, self._uncaptured) as code,
                selfcheck.replaying(device),
            ):
                trainer = Trainer(store, header, journal.recipe, graphs, device, code)
                bounds = log.environment.threads, limits.INTERVAL_SECONDS
                return action(Replay(trainer, fetch, log, first, *bounds), live)
            return None

        return self._ranks.lead(lead)

    def _is_exact(self, replay: Replay, start: d.Checkpoint, live: State) -> bool:
        return selfcheck.is_exact(replay, start, describe(live, self._committer.header.chunk_bytes))

    def is_exact(self, work: Work) -> bool | None:
        """Whether a replay gives the live state bit for bit, or None if no replay can run."""

        def check(replay: Replay, live: State) -> bool:
            return self._is_exact(replay, self._committer.last, live)

        with suppress(NotReplayable):
            return self._run(work, "the self-check", check)
        return None

    def check(self, work: Work) -> selfcheck.Finding | None:
        """Replay as an auditor would, and return how close that came to the live state."""

        def check(replay: Replay, live: State) -> selfcheck.Finding:
            start = self._committer.last
            cap = tolerance.cap_for(self._checkpoints.version)
            is_exact = self._is_exact(replay, start, live)
            if is_exact or self._committer.header.arithmetic:
                return selfcheck.Finding(is_exact)
            return selfcheck.judge(replay, start, self._committer.route, Claimed.live(live), cap)

        return self._run(work, "the self-check", check, quiet=False)

    def trial(self, work: Work, sudden_above: float, *, repeats: bool) -> Trial | None:
        """Return how far the current leg would be off on other kernels. Steps that cannot be
        replayed give None, since reporting that is the self-check's job.

        An error beyond `sudden_above` counts several times. A leg that went too far is cut
        afterwards: by exact replays if the device `repeats` itself, or else where it was last
        tried.
        """

        def try_leg(whole: Replay, live: State) -> Trial | None:
            *_, (replay, start, _) = legs.between(
                whole, self._committer.last, self._committer.route
            )
            error = replay.sensitivity(start, Claimed.live(live))
            if error > sudden_above:
                error *= _SUDDEN
            can_be_cut = replay.last_step - replay.first_step > 1
            spare = self._spare
            if error > _OVERSHOT and can_be_cut and self._is_exact(replay, start, live):
                found = legs.chart(replay, start, Claimed.live(live), legs.AIM, cut=True)
                self._committer.route += found
                return Trial(error, is_mended=True)
            if error > _OVERSHOT and spare and replay.first_step < spare.step < replay.last_step:
                self._committer.route.append(spare)
                rest = replay.leg(spare.step, replay.last_step)
                middle = self._committer.store.document(spare.state, d.Checkpoint)
                left = rest.sensitivity(middle, Claimed.live(live))
                return Trial(error, is_mended=left < tolerance.LEG_CAP)
            if not repeats and _WORTH_A_SPARE < error < legs.AIM:
                store = self._committer.store
                size = self._committer.header.chunk_bytes
                _, digest = legs.put_state(store, live, size)
                self._spare = d.Waypoint(replay.last_step, digest)
            return Trial(error) if math.isfinite(error) else None

        with suppress(NotReplayable):
            return self._run(work, "the replay that finds where waypoints are needed", try_leg)
        return None
