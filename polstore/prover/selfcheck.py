"""The prover's own replay, so that nobody learns after a week that the proof cannot be verified."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from polstore import torch_private
from polstore.errors import Inconclusive, NotReplayable, Rejected, first_line
from polstore.proof import documents as d
from polstore.prover.alarms import say
from polstore.prover.observe.state import LiveState
from polstore.recipe import checks
from polstore.recipe.code import Code
from polstore.recipe.kernels.casting import autocast
from polstore.replay import legs, unsteady
from polstore.replay.interval import Claimed, Replay, describe


class Finding(NamedTuple):
    """The result of the prover's own replay.

    `error` is relative to the weights' update. `mismatch` says how the replay differs, if by more
    than an auditor would accept. `unsteady` names the operators that gave other bits each time.
    """

    exact: bool
    error: float = 0.0
    mismatch: str | None = None
    unsteady: Sequence[str] = ()


def require_accepted(
    header: d.Header, recipe: d.Recipe, graphs: Sequence[d.Graph], log: d.Log, first_step: int
) -> None:
    """Raise NotReplayable if the log is broken, or fails an auditor's checks of its form."""
    if log.broken:
        raise NotReplayable(log.broken)
    try:
        checks.check_log(header, recipe, graphs, log, first_step)
    except (Inconclusive, Rejected) as problem:
        raise NotReplayable(f"an auditor would not accept this run: {problem}") from None


@contextmanager
def borrowed(state: LiveState, loss_fn: Any) -> Iterator[Code | None]:
    """Yield the live model, copies of its optimizers and `loss_fn` as the code for a replay, or
    None if there is no `loss_fn`.

    The live model itself serves because a loss may close over it. It is put back as it was.
    """
    if loss_fn is None:
        yield None
        return
    model = state.model
    tensors = [*model.tensors().values()]
    saved = [(t.data, t.grad if t.is_leaf else None, t.requires_grad, t._version) for t in tensors]
    optimizers = copy.deepcopy([*state.optimizers], {id(tensor): tensor for tensor in tensors})
    state.groups.undo_in({index: each.param_groups for index, each in enumerate(optimizers)})
    for parameter in model.parameters.values():
        parameter.grad = None
    try:
        yield Code(model.module, optimizers, loss_fn)
    finally:
        for tensor, (data, gradient, requires_grad, _) in zip(tensors, saved, strict=True):
            tensor.data = data
            if tensor.is_leaf:
                tensor.requires_grad_(requires_grad)
                tensor.grad = gradient
        versions = tuple(version for *_, version in saved)
        torch_private.set_version_counters(tuple(tensors), versions)


@contextmanager
def replaying(device: torch.device) -> Iterator[None]:
    """Run a replay with gradients on and autocast off, whatever the loop has set. An Inconclusive
    from it becomes NotReplayable."""
    try:
        with autocast(device, None), torch.enable_grad():
            yield
    except Inconclusive as problem:
        cause = f"{first_line(problem.__cause__)}." if problem.__cause__ else problem
        raise NotReplayable(
            f"the self-check failed: {cause} self_check=False, or --no-self-check, skips it."
        ) from problem


def is_exact(replay: Replay, start: d.Checkpoint, end: d.Checkpoint) -> bool:
    """Whether the replay leads from `start` to `end`, bit for bit."""
    return describe(replay.run(start), replay.trainer.header.chunk_bytes) == end


def judge(
    whole: Replay, start: d.Checkpoint, route: Sequence[d.Waypoint], claimed: Claimed, cap: float
) -> Finding:
    """Return how far a replay that is not exact is from the `claimed` end, as an auditor would
    measure it: leg by leg between the waypoints of `route`, with `cap` as the largest error."""
    error = 0.0
    mismatch = None
    for replay, first, last in legs.between(whole, start, route):
        theirs = Claimed.stored(whole.trainer.store, last) if last else claimed
        judgement = replay.calibrate(first, replay.run(first), theirs, 0, cap).judgement
        error = max(error, judgement.error)
        if not (judgement.passed or mismatch):
            weights = "match"
            if judgement.error:
                weights = f"are off by {judgement.error:.2g} of their update"
            mismatch = f"{judgement.worst.name} differs most, and the weights {weights}"
    return Finding(False, error, mismatch, unsteady.operators(whole, start))


def _unsteadiness(finding: Finding) -> str:
    names = " and ".join(finding.unsteady[:3])
    return f"This device does not repeat itself: {names} gave other bits when run again."


def require_exact(finding: Finding) -> None:
    """Raise NotReplayable if the replay is only within tolerance, which keep_every rules out. A
    mismatch is left to `report`."""
    if not (finding.exact or finding.mismatch):
        cause = f" {_unsteadiness(finding)}" if finding.unsteady else ""
        raise NotReplayable(
            "keep_every needs a run that repeats exactly, and this one replays only within "
            f"tolerance (error {finding.error:.2g}).{cause} Leave keep_every out."
        )


def report(finding: Finding, steps: int, causes: str, inexact: str = "") -> None:
    """Raise NotReplayable if the first `steps` steps did not replay, and print a note if they did
    but not exactly.

    `causes` is the explanation to give for a mismatch, and `inexact` the one for a small error.
    """
    if finding.unsteady:
        remedy = "deterministic=True makes it exact."
        if torch.are_deterministic_algorithms_enabled():
            remedy = "It does so although deterministic algorithms were asked for."
        causes = inexact = f"{_unsteadiness(finding)} {remedy}"
    if finding.mismatch:
        raise NotReplayable(
            f"the first {steps} steps do not replay from the recipe, so the proof would not "
            f"verify: {finding.mismatch}. {causes}"
        )
    if not finding.exact:
        say(
            f"the first {steps} steps replay within tolerance (error {finding.error:.2g} of the "
            f"update) but not exactly, so `verify --exact` will not pass. {inexact}".rstrip()
        )
