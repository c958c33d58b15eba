"""How a run ends when its loop leaves the block normally."""

from dataclasses import dataclass

from polstore.prover.intervals import DRIFTED, Intervals
from polstore.prover.observe.observer import Observer
from polstore.prover.observe.trace.tracer import Tail
from polstore.prover.ranks import Ranks
from polstore.prover.replays import Replays
from polstore.prover.writing.checkpoints import Checkpoints


@dataclass
class Ending:
    """Checks the last interval, which may be short, and commits the final checkpoint."""

    intervals: Intervals
    observer: Observer
    checkpoints: Checkpoints
    replays: Replays
    ranks: Ranks
    keep_every: int

    def finish(self) -> None:
        intervals, alarms = self.intervals, self.intervals.alarms
        intervals.submit()
        self.checkpoints.wait()  # The ranks' group serves one thread at a time.
        changed = self._end_traces() if self.observer.is_tracing else self._end_passes()
        if changed and intervals.steps:
            alarms.early = False
            text = f"{changed} changed after the last step. Do that after the `with` block."
            alarms.problem(self.observer.step, text)
        elif changed:
            text = f"{changed} changed after the last step, and the proof ends before that change."
            alarms.warn(text)
        if alarms.early and intervals.steps:
            intervals.self_check()
        elif intervals.steps and not self.ranks.lead(self._is_still_captured):
            alarms.problem(self.observer.step, DRIFTED)
        stays = bool(changed and not intervals.steps)
        intervals.due = self.checkpoints.take(
            self.observer.ended, intervals.work(), final=True, changed=stays
        )
        intervals.submit()
        self.checkpoints.wait()
        intervals.hear_background()

    def _end_passes(self) -> str | None:
        """Returns the name of a tensor that changed after the last step, if any."""
        self.intervals.is_open = False
        self.intervals.alarms.early &= not self.observer.step_raised
        return self.observer.end_passes()

    def _end_traces(self) -> str | None:
        """The same, but what follows a traced step becomes a part of it."""
        intervals = self.intervals
        self.observer.end_step()
        self.checkpoints.wait()
        intervals.is_open = False
        tail = self.observer.end_traces()
        if intervals.due and intervals.due.is_waypoint:
            intervals.due = None
        if (due := intervals.due) and tail is Tail.LOGGED:
            self.checkpoints.give_back(due)
            intervals.due, intervals.steps = None, [*due.work.steps]
            intervals.alarms.broken = due.work.broken or intervals.alarms.broken
        intervals.tell_outlook(due.work if due else intervals.work())
        intervals.submit_as_it_is()
        self.checkpoints.wait()
        return "the model" if tail is Tail.LOST else None

    def _is_still_captured(self) -> bool:
        """The check that ends each interval, for a last one that was cut short."""
        if not self.intervals.has_drifted():
            return True
        # The value may have changed after the last step. Only a replay can tell.
        if self.ranks.count > 1 or self.checkpoints.intervals % self.keep_every:
            return False
        return not getattr(self.replays.check(self.intervals.work()), "mismatch", None)
