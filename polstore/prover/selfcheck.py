"""The prover's own replay, so that nobody learns after a week that the proof cannot be verified."""

import copy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from polstore import limits
from polstore.errors import Inconclusive, NotReplayable, Rejected, first_line
from polstore.proof import documents as d
from polstore.prover.observe.state import LiveState
from polstore.recipe import checks
from polstore.recipe.code import Code
from polstore.recipe.interpreter import autocast
from polstore.replay.interval import Claimed, Replay, describe
from polstore.replay.trainer import Fetch, Trainer


class Finding(NamedTuple):
    """`mismatch` says how the replay differs, if by more than an auditor would accept."""

    exact: bool
    error: float = 0.0
    mismatch: str | None = None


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
        torch._C._autograd._unsafe_set_version_counter((*tensors,), (*(each[3] for each in saved),))


def replay(
    trainer: Trainer,
    fetch: Fetch,
    logs: Sequence[d.Log],
    first_step: int,
    start: d.Checkpoint,
    end: d.Checkpoint,
    claimed: Claimed,
) -> tuple[Finding, d.Log]:
    """Replay from `start`. `logs` differ only in their environment; an exact one is preferred."""
    chunk_bytes = max(array.chunk_bytes for array in end.arrays.values())
    try:
        with autocast(trainer.device, None), torch.enable_grad():
            for log in logs:
                threads = log.environment.threads
                attempt = Replay(trainer, fetch, log, first_step, threads, limits.INTERVAL_SECONDS)
                if describe(reached := attempt.run(start), chunk_bytes) == end:
                    return Finding(True), log
            judgement = attempt.calibrate(start, reached, claimed, 0).judgement
    except Inconclusive as problem:
        cause = f"{first_line(problem.__cause__)}." if problem.__cause__ else problem
        raise NotReplayable(
            f"the self-check failed: {cause} self_check=False, or --no-self-check, skips it."
        ) from problem
    worst, error = judgement.worst.name, judgement.error
    mismatch = f"{worst} differs most, and the weights by {error:.2g} of their update"
    return Finding(False, error, None if judgement.passed else mismatch), logs[0]


def require_exact(finding: Finding) -> None:
    if not (finding.exact or finding.mismatch):
        raise NotReplayable(
            "keep_every needs a run that repeats exactly, and this one replays only within "
            f"tolerance (error {finding.error:.2g}). Leave it out, or make training "
            "deterministic: see torch.use_deterministic_algorithms."
        )


def report(finding: Finding, steps: int, causes: str) -> None:
    if finding.mismatch:
        raise NotReplayable(
            f"the first {steps} steps do not replay from the recipe, so the proof would not "
            f"verify: {finding.mismatch}. {causes}"
        )
    if not finding.exact:
        say(
            f"the first {steps} steps replay within tolerance (error {finding.error:.2g} of the "
            "update) but not exactly, so `verify --exact` will not pass."
        )
