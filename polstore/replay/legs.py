"""Waypoints cut a chaotic interval into legs that are short enough to repeat on other kernels."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from polstore.errors import Damaged
from polstore.proof import documents as d
from polstore.recipe import checks
from polstore.recipe.state.live_model import State
from polstore.recipe.state.tensors import CPU, plain, slices, to_raws
from polstore.replay import tolerance
from polstore.replay.interval import Claimed, Replay
from polstore.store.arrays import make_arrays
from polstore.store.objects import Store

# The error that a prover aims to stay below, so that a leg verifies. Neighbouring legs and other
# machines differ from what was foreseen, so it is well under the cap.
AIM = 0.12
# The same aim for a leg that is to earn `bound`.
FINE_AIM = 0.02


class Leg(NamedTuple):
    """A part of an interval: its replay, and the states at both ends. `end` is None for the last
    leg, which ends at the interval's own checkpoint."""

    replay: Replay
    start: d.Checkpoint
    end: d.Checkpoint | None


class ErrorSum:
    """The errors of all legs so far, added up for each weight."""

    def __init__(self) -> None:
        self._errors: dict[str, Tensor] = {}

    def add(self, key: str, replayed: Tensor, claimed: Tensor) -> None:
        wide = torch.promote_types(claimed.dtype, torch.float32)
        error = claimed.to(wide) - plain(replayed).to(CPU, wide)
        self._errors[key] = error.add_(self._errors.get(key, 0))

    def share(self, start: Claimed, end: Claimed) -> float:
        """Return the summed error as a share of the update that the replayed legs make together."""
        measures = []
        for key, error in self._errors.items():
            update = size = 0.0
            for a, b, e in slices(start.tensors[key](), end.tensors[key](), error):
                update += float((b - a - e).square().sum())
                size += float(e.square().sum())
            sizes = math.sqrt(update), math.sqrt(size)
            measures.append(tolerance.Measure(key, "weights", error.numel(), *sizes, rounding=0))
        return tolerance.relative(measures, [m.error for m in measures])


def between(replay: Replay, start: d.Checkpoint, waypoints: Sequence[d.Waypoint]) -> Iterator[Leg]:
    """Yield the legs into which the waypoints cut an interval. Raises if a waypoint is missing from
    the store, or is no state of this recipe."""
    trainer = replay.trainer
    inside = {w.step: w.state for w in waypoints if replay.first_step < w.step < replay.last_step}
    for first, last in pairwise([replay.first_step, *sorted(inside), replay.last_step]):
        end = trainer.store.document(inside[last], d.Checkpoint) if last in inside else None
        if end:
            checks.check_checkpoint(trainer.recipe, end, last)
            if not end.is_on_grid(trainer.header.chunk_bytes):
                raise Damaged(f"the waypoint at step {last} is not on its run's grid.")
        yield Leg(replay.leg(first, last), start, end)
        start = end or start


def put_state(store: Store, state: State, chunk_bytes: int) -> tuple[d.Checkpoint, str]:
    """Store a state, and return its checkpoint and that checkpoint's digest."""
    arrays = make_arrays(to_raws(state.tensors), chunk_bytes, store.put_chunks)
    store.sync()
    checkpoint = d.Checkpoint(arrays, dict(state.values))
    return checkpoint, store.put_document(checkpoint)


def chart(
    replay: Replay, start: d.Checkpoint, end: Claimed, aim: float, *, cut: bool = False
) -> list[d.Waypoint]:
    """Return waypoints that halve the steps until each leg's expected error is within `aim`, and
    store their states.

    With `cut`, two or more steps are halved at least once. The states come from `replay`, which
    must therefore be exact.
    """
    first = replay.first_step
    last = replay.last_step
    trainer = replay.trainer
    if last - first < 2 or not (cut or replay.sensitivity(start, end) > aim):
        return []
    step = (first + last) // 2
    early = replay.leg(first, step)
    late = replay.leg(step, last)
    middle, digest = put_state(trainer.store, early.run(start), trainer.header.chunk_bytes)
    before = chart(early, start, Claimed.stored(trainer.store, middle), aim)
    return [*before, d.Waypoint(step, digest), *chart(late, middle, end, aim)]
