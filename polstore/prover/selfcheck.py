"""The prover's own replay, so that nobody learns after a week that the proof cannot be verified."""

import copy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from polstore import torch_private
from polstore.errors import Inconclusive, NotReplayable, Rejected, first_line
from polstore.proof import documents as d
from polstore.prover.observe.state import LiveState
from polstore.recipe import checks
from polstore.recipe.code import Code
from polstore.recipe.kernels.casting import autocast
from polstore.replay import legs, unsteady
from polstore.replay.interval import Claimed, Replay, describe


class Finding(NamedTuple):
    """`mismatch` says how the replay differs, if by more than an auditor would accept. `unsteady`
    are the operators that gave other bits each time."""

    exact: bool
    error: float = 0.0
    mismatch: str | None = None
    unsteady: Sequence[str] = ()


def say(text: str) -> None:
    print(f"polstore: {text}", file=sys.stderr, flush=True)


def require_accepted(
    header: d.Header, recipe: d.Recipe, graphs: Sequence[d.Graph], log: d.Log, first_step: int
) -> None:
    if log.broken:
        raise NotReplayable(log.broken)
    try:
        checks.check_log(header, recipe, graphs, log, first_step)
    except (Inconclusive, Rejected) as problem:
        raise NotReplayable(f"an auditor would not accept this run: {problem}") from None


@contextmanager
def borrowed(state: LiveState, loss_fn: Any) -> Iterator[Code | None]:
    """The user's code for a replay. A loss may close over the live model, so that model itself
    serves, and is afterwards as it was."""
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
                tensor.requires_grad_(requires_grad).grad = gradient
        torch_private.set_version_counters((*tensors,), (*(each[3] for each in saved),))


@contextmanager
def replaying(device: torch.device) -> Iterator[None]:
    """Free of the modes that the loop is in."""
    try:
        with autocast(device, None), torch.enable_grad():
            yield
    except Inconclusive as problem:
        cause = f"{first_line(problem.__cause__)}." if problem.__cause__ else problem
        raise NotReplayable(
            f"the self-check failed: {cause} self_check=False, or --no-self-check, skips it."
        ) from problem


def is_exact(replay: Replay, start: d.Checkpoint, end: d.Checkpoint) -> bool:
    return describe(replay.run(start), replay.trainer.header.chunk_bytes) == end


def judge(
    whole: Replay, start: d.Checkpoint, route: Sequence[d.Waypoint], claimed: Claimed, cap: float
) -> Finding:
    """For a replay that is not exact."""
    error = 0.0
    mismatch = None
    for replay, first, last in legs.between(whole, start, route):
        theirs = Claimed.stored(whole.trainer.store, last) if last else claimed
        judgement = replay.calibrate(first, replay.run(first), theirs, 0, cap).judgement
        error = max(error, judgement.error)
        if not (judgement.passed or mismatch):
            weights = f"are off by {judgement.error:.2g} of their update"
            mismatch = (
                f"{judgement.worst.name} differs most, and the weights "
                f"{weights if judgement.error else 'match'}"
            )
    return Finding(False, error, mismatch, unsteady.operators(whole, start))


def _unsteadiness(finding: Finding) -> str:
    names = " and ".join(finding.unsteady[:3])
    return f"This device does not repeat itself: {names} gave other bits when run again."


def require_exact(finding: Finding) -> None:
    if not (finding.exact or finding.mismatch):
        cause = f" {_unsteadiness(finding)}" if finding.unsteady else ""
        raise NotReplayable(
            "keep_every needs a run that repeats exactly, and this one replays only within "
            f"tolerance (error {finding.error:.2g}).{cause} Leave keep_every out."
        )


def report(finding: Finding, steps: int, causes: str, inexact: str = "") -> None:
    """`causes` are the likely ones for a mismatch, and `inexact` for a small error."""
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
