"""Replays an interval, and measures how far the result is from what was claimed."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from polstore.errors import Inconclusive, PolstoreError, first_line
from polstore.proof import documents as d
from polstore.recipe.kernels import switches
from polstore.recipe.state.live_model import State
from polstore.recipe.state.tensors import CPU, plain, read_tensor, slices, to_raws
from polstore.replay import tolerance
from polstore.replay.tolerance import Measure
from polstore.replay.trainer import Fetch, Trainer
from polstore.store.arrays import make_arrays
from polstore.store.dtypes import is_float
from polstore.store.objects import Store

# A nudge moves each starting weight by a tiny share, to see how far rounding can grow. These are
# tried in turn until the interval passes. Even 0 moves a weight by one unit in the last place. A
# ReLU on its edge flips under one of a pair of opposite nudges.
_NUDGES = (0.0, 2.0**-18, -(2.0**-18))
# Under autocast, fused kernels skip roundings of this size.
_AUTOCAST_NUDGE = 2.0**-9
# The last tries are as coarse as a GPU's TF32 products, which round both of their factors. One
# alone says too little of how far a norm's few values can scatter.
_COARSE_NUDGE = 2.0**-11
# For a prover with finer products to foresee what another machine's rounding will grow to.
_FORESEEING_NUDGE = 2.0**-21
# If a coarse nudge gives a larger error than this, the opposite nudge is tried too.
_NOTABLE = 0.03


class Claimed(NamedTuple):
    """A training state to compare a replay with, whose tensors are loaded one at a time."""

    tensors: Mapping[str, Callable[[], Tensor]]
    values: Mapping[str, d.Number]

    @classmethod
    def stored(cls, store: Store, checkpoint: d.Checkpoint) -> "Claimed":
        arrays = checkpoint.arrays.items()
        return cls({k: partial(read_tensor, store, a) for k, a in arrays}, checkpoint.values)

    @classmethod
    def live(cls, state: State) -> "Claimed":
        return cls({key: tensor.detach for key, tensor in state.tensors.items()}, state.values)


class Outcome(NamedTuple):
    """The result of judging an inexact replay.

    `forged` is the part of the state whose error no rounding can explain, with that error, if there
    is one. `finite` is whether all measurements were finite.
    """

    judgement: tolerance.Judgement
    forged: tuple[tolerance.Part, float] | None
    finite: bool


def describe(state: State, chunk_bytes: int) -> d.Checkpoint:
    """The checkpoint that a state would be stored as."""
    return d.Checkpoint(make_arrays(to_raws(state.tensors), chunk_bytes), state.values)


def _gap(a: Tensor, b: Tensor) -> float:
    """Return the squared l2 distance. Equal infinities, as in a mask, are no distance apart."""
    return float(torch.where(a == b, 0, a - b).square().sum())


def _ratio_gap(a: Tensor, b: Tensor) -> float:
    """Return the l2 norm of the gaps, each relative to its own values and so at most 1."""
    gaps = (torch.where(x == y, 0, (x - y) / (x.abs() + y.abs())) for x, y in slices(a, b))
    return math.sqrt(sum(float(gap.square().sum()) for gap in gaps))


def _nudge(tensor: Tensor, seed: int, share: float) -> Tensor:
    """Return a copy with each value moved up or down at random, by `share` of itself and by no less
    than its type can show. Zeros stay, as they do in training."""
    signs = torch.randint(
        2, tensor.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.int8
    )
    size = math.copysign(max(abs(share), 0.75 * torch.finfo(tensor.dtype).eps), share)
    values = plain(tensor).to(CPU)
    wide = values.to(torch.promote_types(values.dtype, torch.float32))
    return (wide * size).mul_(signs.mul_(2).sub_(1)).add_(wide).to(values.dtype)


class Replay:
    """The logged steps of one interval, or of a leg of one, which can be run again and again. Each
    run may take up to `seconds`."""

    def __init__(
        self,
        trainer: Trainer,
        fetch: Fetch,
        log: d.Log,
        first_step: int,
        threads: int | None,
        seconds: float,
    ) -> None:
        self.trainer = trainer
        self._fetch = fetch
        self.log = log
        if trainer.header.arithmetic:
            threads = threads or torch.get_num_threads()
        self.first_step = first_step
        self._threads = threads
        self._seconds = seconds
        recipe = trainer.recipe
        self.trained = {f"model/{name}" for name in recipe.trained}
        self._tied = {slot.key for slot in recipe.tensors if slot.same_as}
        self._resized = {slot.key for slot in recipe.tensors if slot.resized}
        # Two optimizers' steps on one weight can cancel, and leave only a magnified error.
        uses = Counter(n for o in recipe.optimizers for g in o.groups for n in g.parameters)
        self._shared = {name for name, count in uses.items() if count > 1}
        # Of the last run without a nudge: its losses, and the steps that a scaler skipped.
        self.losses: list[float] = []
        self.overflows: list[int] = []

    @property
    def last_step(self) -> int:
        return self.first_step + len(self.log.steps)

    def leg(self, first: int, last: int) -> "Replay":
        """Return the replay of only the steps from `first` to `last`, by the run's numbering."""
        log = replace(self.log, steps=self.log.steps[first - self.first_step :][: last - first])
        return Replay(self.trainer, self._fetch, log, first, self._threads, self._seconds)

    def by(self, trainer: Trainer, log: d.Log) -> "Replay":
        """Return a replay of the same steps by another trainer, with the log that goes with it."""
        return Replay(trainer, self._fetch, log, self.first_step, self._threads, self._seconds)

    def run(
        self,
        start: d.Checkpoint | None,
        prepare: Callable[[State], None] | None = None,
        *,
        repeat: bool = True,
    ) -> State:
        """Take the interval's steps from `start`, or from where the trainer is, and return the
        state that they reach. `prepare` may change the starting state first. Kernels are asked
        to `repeat` themselves."""
        deadline = time.monotonic() + self._seconds
        number = self.first_step
        losses = []
        overflows = []
        try:
            if start is not None:
                self.trainer.load(start)
            if prepare:
                prepare(self.trainer.state())
            with switches.like(
                self.log.environment, self.trainer.device, self._threads, repeat=repeat
            ):
                for number, step in enumerate(self.log.steps, self.first_step):
                    losses += self.trainer.step(number, step, self._fetch)
                    if self.trainer.overflowed:
                        overflows.append(number)
                    if time.monotonic() > deadline:
                        raise Inconclusive(
                            f"the replay took more than the limit of {self._seconds:g} seconds. "
                            "Raise --max-seconds, or use a faster device."
                        )
            if prepare is None:
                self.losses = [float(loss) for loss in losses]
                self.overflows = overflows
        except PolstoreError:
            raise
        except Exception as error:
            raise Inconclusive(
                f"step {number} cannot be replayed here: {type(error).__name__}: "
                f"{first_line(error)}. The prover used torch {self.log.environment.torch} on "
                f"{self.log.environment.device}; try the same, with enough memory."
            ) from error
        return self.trainer.state()

    def _measure(self, key: str, start: Claimed, end: Tensor | None, claimed: Claimed) -> Measure:
        """Measure one tensor: its update from `start` to the replay's `end`, and its error against
        `claimed`. It gets no tolerance if only one of those two has it, or if types or shapes
        differ."""
        before = start.tensors[key]() if key in start.tensors else None
        theirs = claimed.tensors[key]() if key in claimed.tensors else None
        part: tolerance.Part = "buffers"
        if key.startswith(("optimizer/", "group/")):
            part = "optimizer state"
        elif key in self.trained:
            part = "weights"
        present = [tensor for tensor in (before, end, theirs) if tensor is not None]
        alike = present[1:] if key in self._resized and len(present) == 3 else present
        if len({(tensor.dtype, tensor.shape) for tensor in alike}) > 1:
            return Measure(key, part, 1, 0, 1, 0, discrete=True)
        update = error = norm = 0.0
        for a, b, c in slices(before, end, theirs):
            update += _gap(a, b)
            error += _gap(b, c)
            norm += float(b.nan_to_num(0, 0, 0).square().sum())
        rounds = present[0].is_floating_point() or present[0].is_complex()
        rounding = torch.finfo(present[0].dtype).eps * math.sqrt(norm) if rounds else 0.0
        if end is None or theirs is None:
            return Measure(key, part, 1, 0, math.sqrt(error) or 1, 0, discrete=True)
        _, owner, field = d.split_optimizer_key(key)
        exact_only = part == "optimizer state" and (field == "step" or owner in self._shared)
        discrete = exact_only or not rounds
        sizes = math.sqrt(update), math.sqrt(error), rounding
        return Measure(key, part, end.numel(), *sizes, discrete, norm=math.sqrt(norm))

    def _run_nudged(self, start: d.Checkpoint, seeds: Mapping[str, int], share: float) -> State:
        """Replay with the tensors named in `seeds` nudged first, and return the state reached."""

        def prepare(state: State) -> None:
            with torch.no_grad():
                for key, seed in seeds.items():
                    state.tensors[key].copy_(_nudge(state.tensors[key], seed, share))

        return self.run(start, prepare)

    def sensitivity(self, start: d.Checkpoint, claimed: Claimed) -> float:
        """Return the relative error that an auditor with other kernels may expect, if `claimed` is
        honest."""
        with switches.like(self.log.environment, self.trainer.device, self._threads):
            is_coarse = self.trainer.is_narrow or switches.has_coarse_products(self.trainer.device)
        share = _COARSE_NUDGE if is_coarse else _FORESEEING_NUDGE
        error = self._error_from_nudge(start, claimed, share)
        # Coarse noise can tip training to either side of a ridge, and only one side is far away.
        if is_coarse and _NOTABLE < error < tolerance.LEG_CAP:
            return max(error, self._error_from_nudge(start, claimed, -_COARSE_NUDGE))
        return error

    def _error_from_nudge(self, start: d.Checkpoint, claimed: Claimed, share: float) -> float:
        """Replay from nudged weights, and return the relative error of that update against the
        claimed one."""
        floats = (key for key in self.trained if is_float(start.arrays[key].dtype))
        seeds = {key: seed for seed, key in enumerate(sorted(floats))}
        other = self._run_nudged(start, seeds, share)
        measures = []
        for key, seed in seeds.items():
            before = read_tensor(self.trainer.store, start.arrays[key])
            end = claimed.tensors[key]()
            update = error = norm = 0.0
            nudged = _nudge(before, seed, share)
            for a, b, c, e in slices(other.tensors[key], nudged, end, before):
                update += _gap(c, e)
                error += _gap(a - b, c - e)
                norm += float(c.square().sum())
            # Nudged weights round each update anew, which an auditor's do not.
            rounding = torch.finfo(end.dtype).eps * math.sqrt(norm * len(self.log.steps)) / 2
            beyond = max(math.sqrt(error) - rounding, 0)
            measures.append(Measure(key, "weights", end.numel(), math.sqrt(update), beyond, 0))
        return tolerance.relative(measures, [m.error for m in measures])

    def _with_drift(
        self,
        measures: list[Measure],
        start: d.Checkpoint,
        end: State,
        seed: int,
        share: float,
    ) -> list[Measure]:
        """Replay from nudged weights, and return the measures with each drift raised to how far
        that replay ends from `end`. Updates are compared, so the nudge itself does not count."""
        moving = {
            m.name: seed + i for i, m in enumerate(measures) if m.part == "weights" and m.update
        }
        other = self._run_nudged(start, moving, share)
        drifted = []
        for m in measures:
            drift = 0.0
            if m.part == "ratios" and m.name in other.tensors:
                drift = _ratio_gap(other.tensors[m.name], end.tensors[m.name])
            elif not m.discrete and m.name in other.tensors:
                before = nudged = None
                if m.name in moving:
                    before = read_tensor(self.trainer.store, start.arrays[m.name])
                    nudged = _nudge(before, moving[m.name], share)
                sides = slices(other.tensors[m.name], nudged, end.tensors[m.name], before)
                drift = math.sqrt(sum(_gap(a - b, c - e) for a, b, c, e in sides))
            drifted.append(m._replace(drift=max(drift, m.drift)))
        return drifted

    def calibrate(
        self, start: d.Checkpoint, end: State, claimed: Claimed, seed: int, cap: float
    ) -> Outcome:
        """Judge `end`, the replay's result, against `claimed`.

        The tolerance comes from the drift, so this replays again under one nudge after another,
        until the interval passes or none is left. It stops early if the error is above `cap`.
        """
        keys = sorted((end.tensors.keys() | claimed.tensors.keys()) - self._tied)
        # On the host, since the trainer is about to be loaded again.
        end = State({k: plain(t).to(CPU) for k, t in end.tensors.items() if k in keys}, end.values)
        before = Claimed.stored(self.trainer.store, start)
        measures = [self._measure(key, before, end.tensors.get(key), claimed) for key in keys]
        for m in [m for m in measures if m.part == "optimizer state" and not m.discrete]:
            gap = _ratio_gap(end.tensors[m.name], claimed.tensors[m.name]())
            measures.append(Measure(m.name, "ratios", m.size, math.sqrt(m.size), gap, 0))
        if end.values != claimed.values:
            measures.append(
                Measure("the step counts", "optimizer state", 1, 0, 1, 0, discrete=True)
            )
        coarsest = _AUTOCAST_NUDGE if self.trainer.autocasts else _COARSE_NUDGE
        # Each opposite pair shares its signs.
        nudges = [(share, seed + 2**20 if share else seed) for share in _NUDGES]
        nudges += [(s, seed + (pair << 20)) for pair in (1, 2) for s in (coarsest, -coarsest)]
        tries = [(self, *nudge) for nudge in nudges]
        if rethreaded := self._rethreaded():
            tries.append((rethreaded, 0.0, seed))
        for replay, share, signs in tries:
            measures = replay._with_drift(measures, start, end, signs, share)
            judgement = tolerance.judge(measures, cap)
            if judgement.passed:
                return Outcome(judgement, None, True)
            if judgement.error > cap:
                break
        if tolerance.beyond_doubt(measures):
            measures = self._with_drift(measures, start, end, seed, coarsest)
        return Outcome(judgement, tolerance.beyond_doubt(measures), tolerance.is_finite(measures))

    def _rethreaded(self) -> "Replay | None":
        """Return this replay with the prover's number of threads, or None if that changes nothing.
        Some CPU kernels add up a part for each thread in half precision, which no nudge shows."""
        recorded = self.log.environment
        own = switches.threads_for(recorded, self._threads)
        if self.trainer.device != CPU or not self.trainer.autocasts or own == recorded.threads:
            return None
        return Replay(
            self.trainer, self._fetch, self.log, self.first_step, recorded.threads, self._seconds
        )
