"""What a run does so that its proof will verify elsewhere: it checks its first steps, places
waypoints, and drops only the checkpoints that can be made again."""

from typing import Any

import torch

from polstore.errors import NotReplayable
from polstore.prover import pacing, selfcheck
from polstore.prover.alarms import say
from polstore.prover.observe.observer import Observer
from polstore.prover.ranks import Ranks
from polstore.prover.replays import Replays
from polstore.prover.settings import Settings
from polstore.prover.writing.batch_storage import BatchStorage
from polstore.prover.writing.journal import Work
from polstore.recipe.kernels import switches
from polstore.replay.tolerance import LEG_CAP

_CAUSES = (
    "Likely causes: a term added to the loss outside loss_fn; weights or gradients changed "
    "through NumPy or by a hook; a Python value in loss_fn that changes; or a GradScaler that "
    "was not passed as scaler=."
)
_CAUSES_IN_A_TRACE = (
    "Likely causes: a tensor changed through NumPy, by another thread, or by a kernel that is no "
    "torch operator."
)


class Safeguards:
    """Runs the self-check, and decides when to store a waypoint and when a checkpoint may be
    dropped. `index` is the number of the interval with which this process begins."""

    def __init__(
        self,
        replays: Replays,
        observer: Observer,
        ranks: Ranks,
        settings: Settings,
        device: torch.device,
        index: int,
    ) -> None:
        self._replays = replays
        self._observer = observer
        self._ranks = ranks
        self._settings = settings
        self._device = device
        self._pacer = pacing.Pacer(settings.every, index)
        # Whether replays here are exact, as far as is known.
        self._repeats: bool | None = None
        # With keep_every: the distinct kernel settings of this interval's steps, each paired with
        # whether torch promises to repeat itself under them.
        self._kernels: list[Any] = []
        self._said: set[str] = set()

    def _say_once(self, text: str) -> None:
        """Print a note on rank 0, unless it has been printed before."""
        if not self._ranks.rank and text not in self._said:
            self._said.add(text)
            say(text)

    def _why_inexact(self, environment: Any) -> str:
        """Return the likeliest reason why a replay is close but not exact, if one is known."""
        if self._observer.is_compiled and not self._observer.is_tracing:
            return "torch.compile fuses operators that a replay runs one by one."
        if self._ranks.count > 2:
            return "More than two ranks sum their gradients in another order than a replay."
        if environment.switches.get(switches.BENCHMARK):
            return (
                "With cudnn.benchmark, kernels are chosen by timing. deterministic=True switches "
                "that off."
            )
        if not switches.promises_to_repeat(self._device):
            return "This device may not repeat itself. Try deterministic=True."
        return ""

    def self_check(self, work: Work, storage: BatchStorage) -> None:
        """Replay the first steps, and raise NotReplayable if they would not verify. Also say so if
        their batches were not found in the dataset that they came from."""
        self._check_first_steps(work)
        if storage.offered and not (storage.datasets or self._observer.is_tracing):
            self._say_once(
                "batches change between run.batches and run.loss, so they are stored as they are "
                "and not bound to the dataset. Move that change into loss_fn."
            )

    def _check_first_steps(self, work: Work) -> None:
        if (finding := self._replays.check(work)) is None:
            if self._ranks.sharded:
                self._say_once("a sharded run has no self-check. Verify an early root yourself.")
            return
        self._repeats = finding.exact
        if self._settings.portable and not finding.exact:
            raise NotReplayable(
                f"the first {len(work.steps)} steps do not replay exactly, so an audit would "
                f"reject this portable run. {_CAUSES_IN_A_TRACE}"
            )
        if self._settings.keep_every > 1:
            selfcheck.require_exact(finding)
        if finding.mismatch or not self._ranks.rank:
            causes = _CAUSES_IN_A_TRACE if self._observer.is_tracing else _CAUSES
            selfcheck.report(finding, len(work.steps), causes, self._why_inexact(work.environment))

    # Waypoints

    def is_due(self, done: int) -> bool:
        """Whether to call `needs_waypoint`, now that `done` of the interval's steps are over."""
        needs_none = self._settings.portable or self._ranks.sharded
        return self._settings.self_check and not needs_none and self._pacer.is_due(done)

    def _defers_waypoints(self, work: Work) -> bool:
        """Whether to store no waypoints until an auditor asks for them.

        They would undo what keep_every saves, and give private batches away. But only a run that
        repeats exactly can add them later.
        """
        if self._settings.keep_data and self._settings.keep_every == 1:
            return False
        if self._repeats is None:
            self._repeats = self._replays.is_exact(work)
        return self._repeats is not False

    def _trial_calls_for_waypoint(self, work: Work) -> bool:
        """Try the current leg, and return whether it must end here. If no trial can be made, stop
        trying until the next probed interval."""
        pacer = self._pacer
        done = len(work.steps)
        can_try = not (work.broken or self._defers_waypoints(work))
        repeats = self._repeats is not False
        sudden = pacer.sudden_above(done)
        trial = self._replays.trial(work, sudden, repeats=repeats) if can_try else None
        if trial is None:
            pacer.stop()
            return False
        is_needed = pacer.needs_cut(done, trial.error, can_mend=repeats)
        if pacer.is_hopeless:
            self._say_once(
                "even single steps of this run change much with rounding, so an audit must replay "
                "it exactly. That takes this kind of machine, and on a GPU deterministic=True."
            )
        elif trial.error > LEG_CAP and not trial.is_mended and self._repeats is False:
            self._say_once(
                "training turned chaotic sooner than waypoints could follow, so an audit may be "
                "inconclusive. Record with deterministic=True, or with a smaller every=."
            )
        return is_needed

    def needs_waypoint(self, work: Work) -> bool:
        """Whether to store the state now as a waypoint. If so, the next leg begins here."""
        pacer = self._pacer
        if pacer.is_probed and not self._trial_calls_for_waypoint(work):
            return False
        if not pacer.is_probed:
            self._say_once(
                f"training is chaotic, so each interval stores {pacer.legs} states in place of one "
                "until it calms down. That lets other machines verify it."
            )
        if not self._settings.keep_data:
            self._say_once(
                "this run does not repeat itself, so waypoints are stored now. States a few steps "
                "apart say much about the batches between them. deterministic=True avoids that."
            )
        pacer.cut(len(work.steps))
        return True

    # Checkpoints

    def note_step(self) -> None:
        """With keep_every, note the kernel settings under which the last step ran."""
        if self._settings.keep_every > 1:
            now = switches.settings(), switches.promises_to_repeat(self._device)
            if now not in self._kernels:
                self._kernels.append(now)

    def _can_be_made_again(self) -> bool:
        """Whether a replay is sure to give this interval's checkpoint exactly.

        The kernel settings must not have changed, since a log has only one set. And torch must
        promise to repeat itself, since a few exact steps do not show that all will be.
        """
        if self._settings.portable:
            return bool(self._repeats)
        if not self._repeats or len(self._kernels) > 1:
            return False
        _, is_promised = self._kernels[0]
        if not is_promised:
            self._say_once(
                "every checkpoint is kept, since this device may not repeat itself. keep_every "
                "needs deterministic=True here."
            )
        return bool(is_promised)

    def end_interval(self) -> bool:
        """Move on to the next interval, and return whether this one's checkpoint may be dropped."""
        may_drop = self._settings.keep_every > 1 and all(self._ranks.all(self._can_be_made_again()))
        self._pacer.end_interval(repeats=self._repeats is not False)
        self._kernels = []
        return may_drop
