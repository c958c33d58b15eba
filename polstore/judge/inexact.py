"""Judges an interval whose replay is not exact: leg by leg if it has waypoints, or else whole."""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from polstore.errors import Inconclusive, Rejected
from polstore.judge.evidence import Near
from polstore.proof import documents as d
from polstore.proof import routes
from polstore.proof.reader import Proof
from polstore.recipe.exported import reach
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import State
from polstore.replay import legs, momentum, pulls, tolerance
from polstore.replay.interval import Claimed, Outcome, Replay, describe
from polstore.replay.notes import Interval


class _Judged(NamedTuple):
    """One leg's measures. `diverged` says that a trace worked out another size or index in it."""

    replay: Replay
    outcome: Outcome
    errors: pulls.Errors
    loose_state: list[str]
    diverged: bool

    @property
    def is_finite(self) -> bool:
        return self.outcome.finite and all(map(math.isfinite, self.errors))

    @property
    def passed(self) -> bool:
        return self.is_finite and self.outcome.judgement.passed


class Inexact:
    """Compares inexact replays with the tolerance. Waypoints can only let an interval pass: anyone
    may have put them there, so a verdict against the proof never rests on one."""

    def __init__(self, proof: Proof, recipe: d.Recipe, seed: int, gains: momentum.Gains) -> None:
        self._proof = proof
        self._recipe = recipe
        self._seed = seed
        self._gains = gains
        self._cap = tolerance.cap_for(proof.tip.format)

    @cached_property
    def _carried(self) -> set[str]:
        return reach.carried_state(self._recipe, self._proof.graphs)

    def _stored(self, checkpoint: d.Checkpoint) -> Claimed:
        return Claimed.stored(self._proof.store, checkpoint)

    def loose_state(self, reached: d.Checkpoint, claimed: d.Checkpoint) -> list[str]:
        """Name the state whose error could reach the weights in ways that the tolerance does not
        bound. It knows only how far torch's own optimizers carry an error."""
        custom = tuple(
            f"optimizer/{index}/"
            for index, optimizer in enumerate(self._recipe.optimizers)
            if optimizer.kind not in optimizers.KINDS
        )
        differing = (key for key, a in claimed.arrays.items() if reached.arrays.get(key) != a)
        loose = [key for key in differing if key in self._carried or key.startswith(custom)]
        if not loose and not custom and reach.writes_weights(self._recipe, self._proof.graphs):
            return ["a trace's own change to the weights"]
        return ["an optimizer that is not torch's"] if custom and not loose else loose

    def _where_the_error_leads(
        self, start: d.Checkpoint, end: State, claimed: d.Checkpoint
    ) -> pulls.Errors:
        proof = self._proof
        ends = proof.links[0], next(link for link in reversed(proof.links) if link.kept)
        before, theirs, first, last = map(
            self._stored, (start, claimed, *map(proof.checkpoint, ends))
        )

        def versions(name: str) -> pulls.Versions:
            key = f"model/{name}"
            later = momentum.later_error(self._gains.get(name, {}), end, theirs)
            stored = (each.tensors[key]() for each in (theirs, first, last))
            found = pulls.Versions(before.tensors[key](), end.tensors[key], *stored)
            return found._replace(later=later)

        return pulls.measure(map(versions, sorted(self._recipe.trained)))

    def _judge(
        self, replay: Replay, start: d.Checkpoint, end: State, claimed: d.Checkpoint
    ) -> _Judged:
        seed = (self._seed + 7919 * replay.first_step) % 2**31
        diverged = replay.trainer.diverged
        loose = self.loose_state(describe(end, self._proof.header.chunk_bytes), claimed)
        errors = self._where_the_error_leads(start, end, claimed)
        outcome = replay.calibrate(start, end, self._stored(claimed), seed, self._cap)
        return _Judged(replay, outcome, errors, loose, diverged)

    def _by_legs(
        self, whole: Replay, start: d.Checkpoint, claimed: d.Checkpoint, route: list[d.Waypoint]
    ) -> tuple[list[_Judged], float]:
        """Replay and measure each leg between waypoints. Also returns the sum of their errors."""
        judged = []
        total = legs.ErrorSum()
        for replay, first, last in legs.between(whole, start, route):
            end = replay.run(first)
            theirs = self._stored(last or claimed).tensors
            for key in replay.trained:
                total.add(key, end.tensors[key], theirs[key]())
            judged.append(self._judge(replay, first, end, last or claimed))
        return judged, total.share(self._stored(start), self._stored(claimed))

    def _note(self, result: Interval, judged: list[_Judged], total: float) -> Near:
        """Write the legs' measures into `result`, and return them as evidence."""
        judgements = [each.outcome.judgement for each in judged]
        nearest = max(judgements, key=lambda each: each.tolerance_used)
        result.legs = len(judged)
        result.tolerance = self._cap
        result.error = max(total, *(each.error for each in judgements))
        result.drift = max(each.drift for each in judgements)
        result.tensor = nearest.worst.name
        result.tolerance_used = nearest.tolerance_used
        result.loose_state = [*dict.fromkeys(key for each in judged for key in each.loose_state)]
        by_distance, by_signs, astray = zip(*(each.errors for each in judged), strict=True)
        if all(each.is_finite for each in judged):
            result.pull = sum(by_distance)
            result.sign_pull = sum(by_signs)
            result.astray = max(astray)
        is_loose = bool(result.loose_state)
        return Near(result.error, sum(by_distance), sum(by_signs), max(astray), is_loose)

    def judge(
        self,
        result: Interval,
        whole: Replay,
        start: d.Checkpoint,
        end: State,
        claimed: d.Checkpoint,
    ) -> tuple[Near, list[Replay]]:
        """Fill in `result`, and raise unless the interval passes. Returns the evidence, and the
        replays that it rests on: those of the legs, or the `whole` one."""
        judged: list[_Judged] = []
        if route := routes.read(self._proof.store, self._proof.links[result.index + 1]):
            # The trainer is about to be loaded again, so this is run once more if it is needed.
            end.tensors.clear()
            with suppress(Inconclusive, Rejected):
                judged, total = self._by_legs(whole, start, claimed, route)
                result.too_long = _too_long(judged, total)
                if total <= self._cap and all(each.passed for each in judged):
                    return self._note(result, judged, total), [each.replay for each in judged]
            end = whole.run(start)
        alone = self._judge(whole, start, end, claimed)
        near = self._note(result, [alone], 0.0)
        _require_no_forgery(alone)
        if not judged:
            result.too_long = _too_long([alone], 0.0)
        self._require_within_tolerance(alone, can_be_cut=bool(result.too_long))
        return near, [whole]

    def _require_within_tolerance(self, judged: _Judged, *, can_be_cut: bool) -> None:
        judgement = judged.outcome.judgement
        if judgement.passed:
            return
        what = "the error is above the cap"
        if judgement.error <= self._cap:
            what = f"{judgement.worst.name} is off by more than its tolerance"
        asking = ", or ask the prover for waypoints with --challenge FILE" if can_be_cut else ""
        raise Inconclusive(
            f"{what} (the weights' error is {judgement.error:.3g} of their update, and rounding "
            f"alone gave {judgement.drift:.3g}), but not by enough to rule out rounding. Audit on "
            f"the prover's kind of machine{asking}."
        )


def _too_long(judged: list[_Judged], total: float) -> list[tuple[int, int]]:
    """Return the first and last step of each leg that bars a pass or `bound`, and can be cut."""
    cap = tolerance.BOUND_CAP
    rough = [each for each in judged if not each.passed or each.outcome.judgement.error > cap]
    if not rough and total > cap:
        rough = judged
    replays = (each.replay for each in rough)
    return [(r.first_step, r.last_step) for r in replays if r.last_step - r.first_step > 1]


def _require_no_forgery(judged: _Judged) -> None:
    """Raise for a failure that shorter legs would not mend, such as an error far past rounding."""
    judgement, forged, _ = judged.outcome
    if forged and judged.diverged:
        raise Inconclusive(
            "the replay works out another size or index from its values than the prover did, "
            "as rounding can, and then goes its own way. Audit on the prover's kind of machine."
        )
    if forged:
        part, error = forged
        amount = (
            f"by {error:.3g} times the update"
            if math.isfinite(error)
            else "although the steps change nothing there"
        )
        raise Rejected(
            f"the logged steps do not lead to the next checkpoint: the replay misses its "
            f"{part} {amount}, far beyond rounding."
        )
    if not judged.is_finite:
        raise Inconclusive("the checkpoint or its replay holds NaN or infinite values.")
    if judgement.worst.discrete and not judgement.passed:
        raise Inconclusive(
            f"{judgement.worst.name} differs from the replay. Counters, and the state of "
            "optimizers that share weights, must be equal. Audit on the prover's kind of machine."
        )
