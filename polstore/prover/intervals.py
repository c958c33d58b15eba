"""Gathers a run's steps into intervals, and hands each to the background with its checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore.arithmetic import known_answers
from polstore.errors import NotReplayable
from polstore.proof import documents as d
from polstore.prover import selfcheck
from polstore.prover.alarms import Alarms
from polstore.prover.observe.live import LiveStep, LiveTrace
from polstore.prover.observe.observer import Observer
from polstore.prover.observe.trace import chance
from polstore.prover.outlook import Circumstances
from polstore.prover.ranks import Ranks
from polstore.prover.safeguards import Safeguards
from polstore.prover.settings import Settings
from polstore.prover.writing.checkpoints import Checkpoints, Due
from polstore.prover.writing.journal import Work
from polstore.recipe import kernels

_FIRST_STEPS = 3
DRIFTED = "a Python value in loss_fn changed, which its graph fixes. Pass it in the batch."
_FLUSHES = (
    "the processor now flushes denormal numbers to zero, which portable arithmetic does not. Call "
    "torch.set_flush_denormal(False)."
)


class Asked(NamedTuple):
    """What intervals ask of their run.

    `save` gives what resuming needs. If the run `has_things`, such as a scheduler, they take each
    step after the optimizer has.
    """

    recipe: Callable[[], d.Recipe]
    problem: Callable[[str], None]
    save: Callable[[], Any]
    circumstances: Callable[[], Circumstances]
    has_things: bool


class Intervals:
    """`steps` are those since the last checkpoint, and `due` is one that awaits its commit."""

    def __init__(self, settings: Settings, device: torch.device, asked: Asked) -> None:
        self._settings, self._device, self._asked = settings, device, asked
        self.alarms = Alarms(early=settings.self_check)
        self.steps: list[LiveStep] = []
        self.due: Due | None = None
        self.is_open = self._told_outlook = False

    def start(
        self, observer: Observer, checkpoints: Checkpoints, safeguards: Safeguards, ranks: Ranks
    ) -> None:
        self._observer, self._checkpoints, self._graphs = observer, checkpoints, observer.graphs
        self._safeguards, self._ranks = safeguards, ranks

    def work(self) -> Work:
        environment = kernels.environment(self._device, self._checkpoints.version)
        edited = self._observer.edited
        steps, graphs, checks = [*self.steps], [*self._graphs.all], [*self._graphs.pending]
        recipe = self._asked.recipe()
        return Work(steps, recipe, graphs, environment, self.alarms.broken, checks, edited)

    def tell_outlook(self, work: Work) -> None:
        if not self._told_outlook and work.steps:
            self._told_outlook = True
            self._checkpoints.tell_outlook(work, self._asked.circumstances())

    def _awaits_more_draws(self) -> bool:
        """What a loop makes of the draws that it reads shows only when steps are compared."""
        first = self.steps[0].operations if 0 < len(self.steps) <= chance.STEPS else ()
        return any(isinstance(op, LiveTrace) and chance.drawn_reads(op) for op in first)

    def has_drifted(self) -> bool:
        return not self.alarms.broken and self._graphs.has_drifted()

    # What the observer reports

    def step_done(self, step: LiveStep) -> None:
        self.steps.append(step)
        if self._settings.portable and known_answers.flushes_denormals():
            self._asked.problem(_FLUSHES)
        if not (self._told_outlook or self._observer.is_tracing):
            self.tell_outlook(self.work())
        self._safeguards.note_step()
        if self.is_open and len(self.steps) >= self._settings.every:
            self._end_interval()
        elif self.is_open and self._observer.is_tracing and not self._observer.will_clear_next:
            self.look_back()

    def last_step_settled(self, handed: dict[str, Tensor]) -> None:
        if not self._told_outlook and (self.due or not self._awaits_more_draws()):
            self.tell_outlook(self.due.work if self.due else self.work())
        if self.due and self.is_open:
            self.due.handed, self.due.is_settled = handed, True
            self.submit()

    def catch_up(self) -> None:
        """Do what waited for the next batch: end the last step, and hear how its commit went."""
        if self.due:
            self.submit()
        if self.alarms.from_background or self._checkpoints.worker.failure:
            self.hear_background()
        if not self._observer.is_tracing:
            self.look_back()

    def hear_background(self) -> None:
        self.alarms.hear_background()
        # Ranks hear of a failure when they wait at a checkpoint, so that all stop at one step.
        if (failure := self._checkpoints.worker.failure) and self._ranks.count == 1:
            raise failure

    # Checks

    def look_back(self) -> None:
        """What is due between two steps of an interval. It waits for the gradients to be cleared
        where it can, since a replay needs their memory."""
        if self.alarms.early and len(self.steps) >= _FIRST_STEPS:
            self.self_check()
        if self._safeguards.is_due(len(self.steps)):
            with self._observer.unseen():
                self.submit()
                if self._safeguards.needs_waypoint(work := self.work()):
                    self._make_due(self._checkpoints.take_waypoint(self._observer.ended, work))

    def self_check(self) -> None:
        self.alarms.early = False
        try:
            self._safeguards.self_check(self.work())
        except NotReplayable as error:
            self.alarms.broken = self.alarms.broken or str(error)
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

    # Checkpoints

    def cut_short(self) -> None:
        """End the interval here, keep its checkpoint, and wait until that is durable."""
        if self.steps:
            self._end_interval()
        if self.due and not self.due.is_waypoint:
            self.due.keep = True
        self.submit()
        self._checkpoints.wait()

    def _end_interval(self) -> None:
        if self.alarms.early:
            self.self_check()
        with self._observer.unseen():
            if self.has_drifted():
                self._asked.problem(DRIFTED)
            self.submit()
            self._checkpoints.wait()  # The ranks' group serves one thread at a time.
            may_drop, ended = self._safeguards.end_interval(), self._observer.ended
            due = self._checkpoints.take(ended, self.work(), final=False, may_drop=may_drop)
            self.steps, self.alarms.broken = [], None
            self._graphs.end_interval()
            self._make_due(due)

    def _make_due(self, due: Due) -> None:
        self.due, due.is_settled = due, not self._observer.is_tracing
        # A scheduler or a scaler has yet to take this step, so it is saved at the next batch. Until
        # then the loop may also ask to keep a checkpoint that would be dropped.
        if due.is_waypoint or (due.keep and not self._asked.has_things):
            self.submit()

    def submit(self, *, resumable: bool = True) -> None:
        """Hand the checkpoint that was taken last to the background, once nothing is missing."""
        if (due := self.due) is None:
            return
        if resumable and due.saved is None and not due.is_waypoint:
            due.saved = self._asked.save()
        if due.is_settled:
            self.due = None
            self._checkpoints.submit(due)

    def submit_as_it_is(self, *, resumable: bool = True) -> None:
        """The same where no next step will come to settle a traced one."""
        if self.due and not self.due.is_settled:
            self._observer.settle()
            self.due.is_settled = True
        self.submit(resumable=resumable)
