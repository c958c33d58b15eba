"""The self-check of `polstore commit`: replays an interval, and says why it misses, if it does."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from polstore.errors import NotReplayable
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.prover import selfcheck
from polstore.prover.alarms import say
from polstore.prover.offline.step_log import Logged
from polstore.replay import tolerance
from polstore.replay.interval import Claimed, Replay
from polstore.replay.trainer import Trainer

# Makes a replay of the interval for each of several versions of its log.
MakeReplays = Callable[[Sequence[d.Log]], list[Replay]]

_CLIPPED = "They replay exactly if gradients are clipped to a norm of {0}. Log clip_norm as {0}."
_USUAL_LIMITS = (1.0, 0.5, 0.1, 0.25, 5.0, 2.0, 10.0, 0.3, 0.05, 0.01)
_USUAL_CAUSES = (
    "Likely causes: lr or another setting differs from the recipe's and is not in the step log; "
    "clipping is not logged as clip_norm; indices are other rows of --data; the recipe's loss_fn "
    "is not the one trained with; or --step is off by one."
)


class Interval(NamedTuple):
    """The steps from a run's last checkpoint to the one that is being committed."""

    # The run so far.
    earlier: Proof
    # The steps as the proof will hold them.
    log: d.Log
    # The steps as the user's log gives them.
    logged: Sequence[Logged]
    # The digests of the new checkpoint.
    end: d.Checkpoint
    # Its values.
    claimed: Claimed
    # The user's log file.
    path: Path | None
    # The line of that file which may still be being written, if any.
    cut_line: int | None
    # What looks wrong in that file, if anything.
    doubt: str | None


class _Miss(NamedTuple):
    """What is known of a replay that was not exact."""

    finding: selfcheck.Finding
    # A limit for the gradients' norm under which it is exact, if one was found.
    clip_norm: float | None
    # Whether rounding could explain a mismatch.
    may_be_rounding: bool


def check(interval: Interval, make_replays: MakeReplays) -> d.Log:
    """Replay the interval, and return its log with the thread count that is to be recorded.

    Raise NotReplayable, with the likeliest cause, if the proof would not verify. Only print a note
    if the replay is within tolerance, or if rounding may explain why it is not.
    """
    earlier = interval.earlier
    log = interval.log
    # The training process may have used one thread, and its thread count decides the last bits.
    counts = dict.fromkeys([log.environment.threads, 1])
    logs = [replace(log, environment=replace(log.environment, threads=n)) for n in counts]
    replays = make_replays(logs)
    start = earlier.checkpoint(earlier.tip.links[-1])
    trainer = replays[0].trainer
    with selfcheck.replaying(trainer.device):
        for tried, replay in zip(logs, replays, strict=True):
            if selfcheck.is_exact(replay, start, interval.end):
                return tried
        miss = _examine(interval, replays[0], start, make_replays)
    _report(interval, miss, _likeliest_cause(interval, miss, trainer))
    return logs[0]


def _clipped(step: d.Step, limit: float) -> d.Step:
    """Return the step with its gradients clipped to a norm of `limit` before its first update."""
    first = next(at for at, op in enumerate(step.operations) if isinstance(op, d.Update))
    before = step.operations[:first]
    after = step.operations[first:]
    return replace(step, operations=(*before, d.Clip(limit), *after))


def _unlogged_clipping(
    interval: Interval, start: d.Checkpoint, make_replays: MakeReplays
) -> float | None:
    """Return a usual limit for the gradients' norm under which a log without any clipping gives the
    checkpoint exactly, or None.

    Clipped steps are shorter, and would otherwise look like those of a rate that was rounded up.
    """
    log = interval.log
    if any(isinstance(op, d.Clip) for step in log.steps for op in step.operations):
        return None
    logs = [
        replace(log, steps=tuple(_clipped(step, limit) for step in log.steps))
        for limit in _USUAL_LIMITS
    ]
    for limit, replay in zip(_USUAL_LIMITS, make_replays(logs), strict=True):
        if selfcheck.is_exact(replay, start, interval.end):
            return limit
    return None


def _examine(
    interval: Interval, replay: Replay, start: d.Checkpoint, make_replays: MakeReplays
) -> _Miss:
    """Measure how far a replay is off, and test whether clipping or rounding explains that."""
    earlier = interval.earlier
    clip_norm = _unlogged_clipping(interval, start, make_replays)
    cap = tolerance.cap_for(earlier.tip.format)
    finding = selfcheck.judge(replay, start, (), interval.claimed, cap)
    may_be_rounding = False
    # The first interval has vouched for the recipe, and a later one may be chaotic.
    if finding.mismatch and earlier.intervals and not interval.cut_line:
        outcome = replay.calibrate(start, replay.run(start), interval.claimed, 0, cap)
        is_chaotic = outcome.judgement.drift > tolerance.FLOORS["weights"]
        is_undecided = outcome.finite and not outcome.forged
        may_be_rounding = is_undecided and (is_chaotic or not interval.doubt) and not clip_norm
    if interval.cut_line:
        finding = finding._replace(mismatch=finding.mismatch or "the replay is not exact")
    return _Miss(finding, clip_norm, may_be_rounding)


def _likeliest_cause(interval: Interval, miss: _Miss, trainer: Trainer) -> str:
    """Return the explanation and the remedy to give for a mismatch. `trainer` ran the replay."""
    if trainer.state().tensors.keys() - interval.end.arrays.keys():
        return (
            "The checkpoint lacks the optimizer's state. "
            'Save {"model": ..., "optimizer": ...} with torch.save.'
        )
    if trainer.drew and any(each.seed is None for each in interval.logged):
        return (
            "The model draws random numbers, as dropout does. Call torch.manual_seed before each "
            "forward pass, and log that as seed."
        )
    if interval.cut_line:
        return (
            f"Line {interval.cut_line} of {interval.path} may still be being written. End it with "
            "a newline."
        )
    if miss.clip_norm:
        return _CLIPPED.format(miss.clip_norm)
    return f"{interval.doubt or ''} {_USUAL_CAUSES}".strip()


def _report(interval: Interval, miss: _Miss, cause: str) -> None:
    """Raise NotReplayable for a mismatch that rounding cannot explain, and else print a note."""
    earlier = interval.earlier
    finding = miss.finding
    doubt = _CLIPPED.format(miss.clip_norm) if miss.clip_norm else interval.doubt
    count = len(interval.logged)
    steps = f"steps {earlier.step} to {earlier.step + count - 1}"
    if not earlier.intervals:
        selfcheck.report(finding, count, cause, doubt or "")
    elif miss.may_be_rounding:
        say(
            f"{steps} do not replay here: {finding.mismatch}. That may be rounding, and an "
            "audit on this kind of machine would be inconclusive. If it is the one that "
            f"trained, something is wrong. {cause}"
        )
    elif finding.mismatch:
        raise NotReplayable(
            f"{steps} do not replay from the recipe, so the proof would not verify: "
            f"{finding.mismatch}. {cause}"
        )
    else:
        say(
            f"{steps} replay within tolerance (error {finding.error:.2g} of the update) but "
            f"not exactly, so `verify --exact` will not pass. {doubt or ''}".rstrip()
        )
