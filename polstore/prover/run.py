"""The run that a training loop talks to."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, Self

from msgspec.structs import replace
from torch import Tensor

from polstore.arithmetic import known_answers
from polstore.arithmetic import optimizers as portable_updates
from polstore.errors import NotReplayable, Unavailable, UsageError, first_line
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.prover import resume, selfcheck
from polstore.prover.alarms import Alarms
from polstore.prover.loading.epochs import Epochs, Position
from polstore.prover.observe import layers
from polstore.prover.observe.live import LiveStep
from polstore.prover.observe.observer import Observer, Told
from polstore.prover.observe.recipes import LossFunction, Rehearsal
from polstore.prover.observe.state import LiveState
from polstore.prover.observe.trace.tracer import Tail
from polstore.prover.portability import portably
from polstore.prover.ranks import Ranks, lost_peer
from polstore.prover.replays import Replays
from polstore.prover.safeguards import Safeguards
from polstore.prover.settings import Settings
from polstore.prover.trained import Trained
from polstore.prover.writing.checkpoints import Checkpoints, Due
from polstore.prover.writing.journal import Work
from polstore.recipe import kernels, optimizers
from polstore.store.objects import Location

_FIRST_STEPS = 3
_DRIFTED = "a Python value in loss_fn changed, which its graph fixes. Pass it in the batch."
_FLUSHES = (
    "the processor now flushes denormal numbers to zero, which portable arithmetic does not. Call "
    "torch.set_flush_denormal(False)."
)
_GREW = (
    "the optimizer trains a tensor that the model did not have at the start. End this run, and "
    "record the changed model with parent=run.root."
)


class Run:
    """A recording in progress. `record` makes one."""

    def __init__(
        self,
        store: Location,
        model: Any,
        optimizer: Any,
        loss_fn: LossFunction | None,
        settings: Settings,
    ) -> None:
        declared = (portable_updates if settings.portable else optimizers).KINDS
        trained = Trained(model, optimizer, may_trace=bool(settings.capture), declared=declared)
        if loss_fn is None and not trained.may_trace:
            raise UsageError(
                "a run with capture=False, or with a sharded model, cannot be traced. Give record "
                "a loss_fn, and call run.loss(batch) in the loop."
            )
        self._location, self._settings, self._trained = store, settings, trained
        self._loss_fn, self._model, self._optimizers = loss_fn, trained.model, trained.optimizers
        scaler = settings.scaler
        self._scaler = scaler if scaler is not None and scaler.is_enabled() else None
        self._things = resume.named(settings.state) | ({"scaler": scaler} if self._scaler else {})
        self._described = tuple(trained.describe(as_code=not settings.capture))
        self._open: bool | None = None
        self._steps: list[LiveStep] = []
        self._told_outlook = False
        self._alarms = Alarms(early=settings.self_check)
        self._due: Due | None = None
        # An adapter sets these where a framework counts the epochs, or keeps metrics.
        self.epoch_of: Callable[[], int] | None = None
        self.rehearsal: Rehearsal = nullcontext

    def _recipe(self) -> d.Recipe:
        """Groups that were added meanwhile join it. The others keep their first settings."""
        try:
            now = self._trained.describe(as_code=not self._settings.capture)
        except NotReplayable:
            self._problem(_GREW)
            now = self._described
        self._described = tuple(
            replace(old, groups=old.groups + new.groups[len(old.groups) :])
            for old, new in zip(self._described, now, strict=True)
        )
        return self._model.recipe(self._described)

    @property
    def step(self) -> int:
        """How many steps the first optimizer has taken."""
        return 0 if self._open is None else self._observer.step

    @property
    def root(self) -> str | None:
        """The newest root that is durable. None until the first checkpoint has been committed."""
        return None if self._open is None else self._checkpoints.committer.root

    @property
    def epoch(self) -> int:
        """Epochs of `batches` that are done."""
        return 0 if self._open is None else self._position.epoch

    def __enter__(self) -> Self:
        if self._open is not None:
            raise UsageError("a run can be entered once. Call polstore.record again.")
        model, settings = self._model, self._settings
        ranks = self._ranks = Ranks(self._trained.wrapped)
        asked = self._recipe, self._logged_epoch, lambda: self.rehearsal()
        told = Told(*asked, self._problem, self._step_done, self._last_step_settled, self._catch_up)
        observer = self._observer = Observer(self._trained, self._loss_fn, settings, ranks, told)
        self.graphs = observer.graphs
        with ExitStack() as stack:
            if settings.portable:
                stack.enter_context(portably(self._trained, self._described))
            # On a GPU only strictness would do, which may stop a run. That is the user's choice.
            if settings.deterministic or (settings.keep_every > 1 and model.device.type == "cpu"):
                is_strict = settings.deterministic or kernels.is_strict()
                stack.enter_context(kernels.repeating(strict=is_strict))
            stack.enter_context(layers.recordable(self._trained.wrapped, observer))
            self._state = LiveState(model, self._optimizers, self._described)
            stack.callback(lambda: self._state.groups.close())
            warn = self._alarms.from_background.append
            self._checkpoints = stack.enter_context(Checkpoints(self._state, ranks, settings, warn))
            self._checkpoints.open(self._location, self._recipe())
            self._position = Position(self._checkpoints.committer.header, ranks.rank, self._submit)
            if self._checkpoints.resumed:
                self._go_on_from(self._checkpoints.resumed)
            stack.enter_context(observer).start(
                self._state, self._checkpoints, self._position, self._scaler
            )
            uncaptured = None if settings.capture else self._loss_fn
            self._replays = Replays(self._state, self._checkpoints, observer, ranks, uncaptured)
            self._safeguards = Safeguards(
                self._replays, observer, ranks, settings, model.device, self._checkpoints.intervals
            )
            self._stack, self._open = stack.pop_all(), True
        return self

    def _go_on_from(self, proof: Proof) -> None:
        assert proof.recipe is not None
        if proof.tip.format == 1 and not self._loss_fn:
            raise UsageError(
                f"the run {proof.header.name!r} was recorded in format 1, which has no traces. "
                "Resume it with its loss_fn, or start another run with name= and parent=."
            )
        if self._settings.resume != "loaded":
            if not self._ranks.rank:
                resume.announce(proof, self._described)
            self._position.places = resume.restore(
                proof, self._things, self._state, self._ranks.rank
            )
        self._described = proof.recipe.optimizers

    def _require_open(self) -> None:
        if not self._open:
            raise UsageError(
                "the run is not open. Train inside `with polstore.record(...) as run:`."
            )

    def batches(self, dataset: Any, batch_size: int, **loader_options: Any) -> Epochs:
        """One epoch in an order that an auditor can check. Takes DataLoader's other options."""
        self._require_open()
        return Epochs(self._position, dataset, batch_size, loader_options)

    def loss(self, batch: Any) -> Any:
        """Log the batch, and return what `loss_fn(model, batch)` does."""
        self._require_open()
        return self._observer.loss(batch, lambda: len(self._steps) == self._settings.every - 1)

    def checkpoint(self) -> None:
        """End the interval now, so that the model as it is can be published or resumed from.

        Call it on all ranks, between two steps. In the middle of one it may have to do nothing.
        """
        self._require_open()
        if not self._observer.pause_between_steps():
            return
        with self._observer.unseen():
            if self._steps:
                if self._alarms.early:
                    self._self_check()
                self._end_interval()
            if self._due and not self._due.is_waypoint:
                self._due.keep = True
            self._submit()
            self._checkpoints.wait()

    def looking_away(self) -> AbstractContextManager[None]:
        """For an adapter whose framework changes the model for a while, and puts it back."""
        self._observer.pause_between_steps()
        return self._observer.unseen()

    def _catch_up(self) -> None:
        """Do what waited for the next batch: end the last step, and hear how its commit went."""
        if self._due:
            self._submit()
        if self._alarms.from_background or self._checkpoints.worker.failure:
            self._hear_background()
        # Not at the step's end, when its gradients still take memory that a replay needs.
        if not self._observer.is_tracing:
            self._look_back()

    def _look_back(self) -> None:
        """What is due between two steps of an interval."""
        if self._alarms.early and len(self._steps) >= _FIRST_STEPS:
            self._self_check()
        if self._safeguards.is_due(len(self._steps)):
            with self._observer.unseen():
                self._submit()
                if self._safeguards.needs_waypoint(work := self._work()):
                    self._make_due(self._checkpoints.take_waypoint(self._observer.ended, work))

    def _logged_epoch(self) -> int | None:
        if self.epoch_of:
            return self.epoch_of()
        return self._position.epoch if self._position.places else None

    def _clip(self, operation: d.Clip) -> Any:
        self._require_open()
        return self._observer.clip(operation)

    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip all the model's gradients, log it, and return their norm."""
        norm = float(norm_type)
        total: Tensor = self._clip(d.Clip(float(max_norm), norm if norm < math.inf else "inf"))
        return total

    def clip_grad_value_(self, clip_value: float) -> None:
        """Clamp all the model's gradients, and log it."""
        self._clip(d.Clip(float(clip_value), "value"))

    def _problem(self, text: str, cause: NotReplayable | None = None) -> None:
        # A loss that never could be captured is refused even without the self-check.
        if cause and not self.graphs.all:
            raise cause
        self._alarms.problem(self.step, text, cause)

    def _hear_background(self) -> None:
        self._alarms.hear_background()
        # Ranks hear of a failure when they wait at a checkpoint, so that all stop at one step.
        if (failure := self._checkpoints.worker.failure) and self._ranks.count == 1:
            raise failure

    # Checkpoints

    def _work(self) -> Work:
        environment = kernels.environment(self._model.device, self._checkpoints.version)
        edited = self._observer.edited
        steps, graphs, checks = [*self._steps], [*self.graphs.all], [*self.graphs.pending]
        return Work(steps, self._recipe(), graphs, environment, self._alarms.broken, checks, edited)

    def _tell_outlook(self, work: Work) -> None:
        if not self._told_outlook and work.steps:
            self._told_outlook = True
            self._checkpoints.tell_outlook(work)

    def _step_done(self, step: LiveStep) -> None:
        self._steps.append(step)
        if self._settings.portable and known_answers.flushes_denormals():
            self._problem(_FLUSHES)
        if not (self._told_outlook or self._observer.is_tracing):
            self._tell_outlook(self._work())
        self._safeguards.note_step()
        if self._open and len(self._steps) >= self._settings.every:
            if self._alarms.early:
                self._self_check()
            self._end_interval()
        elif self._open and self._observer.is_tracing:
            self._look_back()

    def _make_due(self, due: Due) -> None:
        self._due, due.is_settled = due, not self._observer.is_tracing
        # A scheduler or a scaler has yet to take this step, so it is saved at the next batch. Until
        # then the loop may also ask to keep a checkpoint that would be dropped.
        if due.is_waypoint or (due.keep and not self._things):
            self._submit()

    def _end_interval(self) -> None:
        with self._observer.unseen():
            if self._has_drifted():
                self._problem(_DRIFTED)
            self._submit()
            self._checkpoints.wait()  # The ranks' group serves one thread at a time.
            may_drop, ended = self._safeguards.end_interval(), self._observer.ended
            due = self._checkpoints.take(ended, self._work(), final=False, may_drop=may_drop)
            self._steps, self._alarms.broken = [], None
            self.graphs.end_interval()
            self._make_due(due)

    def _last_step_settled(self, handed: dict[str, Tensor]) -> None:
        if not self._told_outlook:
            self._tell_outlook(self._due.work if self._due else self._work())
        if self._due and self._open:
            self._due.handed, self._due.is_settled = handed, True
            self._submit()

    def _submit(self, *, resumable: bool = True) -> None:
        """Hand the checkpoint that was taken last to the background, once nothing is missing."""
        if (due := self._due) is None:
            return
        if resumable and due.saved is None and not due.is_waypoint:
            places = copy.deepcopy(self._position.places)
            due.saved = resume.save(self._things, self._state, places)
        if due.is_settled:
            self._due = None
            self._checkpoints.submit(due)

    def _self_check(self) -> None:
        self._alarms.early = False
        try:
            self._safeguards.self_check(self._work())
        except NotReplayable as error:
            self._alarms.broken = self._alarms.broken or str(error)
            raise
        storage = self._checkpoints.committer.storage
        if (
            storage.offered
            and not self._observer.is_tracing
            and not storage.datasets
            and not self._ranks.rank
        ):
            selfcheck.say(
                "batches change between run.batches and run.loss, so they are stored as they are "
                "and not bound to the dataset. Move that change into loss_fn."
            )

    def _end_passes(self) -> str | None:
        """Returns the name of a tensor that changed after the last step, if any."""
        self._open = False
        self._alarms.early &= not self._observer.step_raised
        return self._observer.end_passes()

    def _end_traces(self) -> str | None:
        """The same, but what follows a traced step becomes a part of it."""
        self._observer.end_step()
        self._checkpoints.wait()
        self._open = False
        tail = self._observer.end_traces()
        if self._due and self._due.is_waypoint:
            self._due = None
        if (due := self._due) and tail is Tail.LOGGED:
            self._checkpoints.give_back(due)
            self._due, self._steps = None, [*due.work.steps]
            self._alarms.broken = due.work.broken or self._alarms.broken
        self._tell_outlook(due.work if due else self._work())
        self._submit_as_it_is()
        self._checkpoints.wait()
        return "the model" if tail is Tail.LOST else None

    def _submit_as_it_is(self, *, resumable: bool = True) -> None:
        if self._due and not self._due.is_settled:
            self._observer.settle()
            self._due.is_settled = True
        self._submit(resumable=resumable)

    def _finish(self) -> None:
        self._submit()
        self._checkpoints.wait()  # The ranks' group serves one thread at a time.
        changed = self._end_traces() if self._observer.is_tracing else self._end_passes()
        if changed and self._steps:
            self._alarms.early = False
            self._problem(f"{changed} changed after the last step. Do that after the `with` block.")
        elif changed:
            text = f"{changed} changed after the last step, and the proof ends before that change."
            self._alarms.warn(text)
        if self._alarms.early and self._steps:
            self._self_check()
        elif self._steps and not self._ranks.lead(self._is_still_captured):
            self._problem(_DRIFTED)
        stays = bool(changed and not self._steps)
        self._due = self._checkpoints.take(
            self._observer.ended, self._work(), final=True, changed=stays
        )
        self._submit()
        self._checkpoints.wait()
        self._hear_background()

    def _has_drifted(self) -> bool:
        return not self._alarms.broken and self.graphs.has_drifted()

    def _is_still_captured(self) -> bool:
        """The check that ends each interval, for a last one that was cut short."""
        if not self._has_drifted():
            return True
        # The value may have changed after the last step. Only a replay can tell.
        replayable = (
            self._ranks.count == 1 and self._checkpoints.intervals % self._settings.keep_every == 0
        )
        return replayable and not getattr(self._replays.check(self._work()), "mismatch", None)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            with self._stack, self._observer.unseen():
                if error is None:
                    self._finish()
                elif self._ranks.count == 1:
                    self._submit_as_it_is(resumable=False)
        except RuntimeError as failure:
            error = failure
            if not lost_peer(error):
                raise
        finally:
            self._open = False
            self.graphs.end_interval()
        if error and (lost := self._checkpoints.worker.failure) and lost is not error:
            error.add_note(f"polstore: the last commit failed too: {lost}")
        if isinstance(error, KeyboardInterrupt) and self.root:
            error.add_note(
                f"polstore: the root {self.root} is durable. resume=True goes on from it."
            )
        if error and self._ranks.count > 1 and lost_peer(error):
            raise Unavailable(
                f"another rank stopped ({first_line(error)[-160:]}). The last root, {self.root}, "
                "is valid. Start again with resume=True."
            ) from error
