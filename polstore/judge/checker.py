"""Replays the chosen intervals of one proof, here or on a worker of a cluster."""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import NamedTuple, NoReturn

from polstore.errors import Inconclusive, Rejected, first_line
from polstore.judge.description import steps
from polstore.judge.description.columns import Columns
from polstore.judge.description.recipe import Fixed
from polstore.judge.evidence import Exact, Missed, Near, Replayed, WithinDelta
from polstore.judge.inexact import Inexact
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.recipe import checks, code
from polstore.recipe.kernels import devices, switches
from polstore.recipe.state.live_model import State
from polstore.recipe.state.tensors import is_finite
from polstore.replay import tolerance
from polstore.replay.distances import distances
from polstore.replay.interval import Claimed, Replay, describe
from polstore.replay.momentum import Gains
from polstore.replay.notes import Distances, Interval
from polstore.replay.trainer import Trainer
from polstore.rerun.script import Script, batches_of
from polstore.standard import comparison
from polstore.standard.method import log_for
from polstore.standard.trainer import StandardTrainer
from polstore.store import canonical
from polstore.store.objects import Ref


def _note_losses(result: Interval, replays: Sequence[Replay]) -> None:
    result.overflows = [step for replay in replays for step in replay.overflows]
    finite = [loss for replay in replays for loss in replay.losses if math.isfinite(loss)]
    result.loss = sum(loss / len(finite) for loss in finite) if finite else None


def _refuse_portable(end: State) -> NoReturn:
    """Raise for a replay in portable arithmetic that is not exact. This machine has passed the
    known-answer test, so no difference is due to rounding."""
    if any(each.is_floating_point() and each.isnan().any() for each in end.tensors.values()):
        raise Inconclusive("its state holds NaN, whose bits differ between machines.")
    raise Rejected(
        "the logged steps do not lead to the next checkpoint. The run is in portable arithmetic, "
        "in which every machine gets the same bits."
    )


class Terms(NamedTuple):
    """The decoded recipe and steps, which are all that a replay gets, and the terms of its check.

    `delta` is the paper's fixed tolerance, which replaces the calibrated one if given. `patch`
    finds the corrections to an interval's numbers, and `allowance` is the bits that each can
    afford.
    """

    fixed: Fixed
    steps: steps.Steps
    seed: int
    delta: float | None
    gains: Gains
    patch: Callable[[int, Columns, Columns], bytes]
    allowance: float


class Checker:
    """Replays intervals, and says what each showed."""

    def __init__(
        self,
        proof: Proof,
        options: Options,
        own: LocalRows | None,
        terms: Terms,
        script: Script | None = None,
    ) -> None:
        header, self._recipe, graphs, _, self._standard = terms.fixed
        self._proof = proof
        self._options = options
        self._terms = terms
        self.device = devices.for_replay(options.device, header, proof.log(0).environment)
        loaded = code.load(options.recipe) if options.recipe else None
        self._trainer = (
            StandardTrainer(proof.store, header, self._recipe, self.device, self._standard)
            if self._standard
            else Trainer(proof.store, header, self._recipe, graphs, self.device, loaded)
        )
        self._script = script
        self._batches = batches_of(proof, own, script)
        self._inexact = Inexact(proof, self._recipe, terms.seed, terms.gains)
        # The exact replays since the last kept checkpoint, by the index of their interval.
        self._exact: dict[int, Replay] = {}
        # The index of the checkpoint that the trainer holds, bit for bit.
        self._holding: int | None = None
        # Whether an interval has passed without being exact, so that a patch is unlikely to help.
        self._rounds_otherwise = False

    def _checkpoint(self, index: int) -> d.Checkpoint:
        link = self._proof.links[index]
        checkpoint = self._proof.checkpoint(link)
        checks.check_checkpoint(self._recipe, checkpoint, link.step)
        return checkpoint

    def prefetch(self, index: int, *, with_start: bool) -> None:
        """Ask for what an interval needs while the one before it is replayed."""
        if self._proof.store.cache:
            try:
                kept = with_start and self._proof.links[index].kept
                arrays = self._checkpoint(index).arrays.values() if kept else ()
                refs: list[Ref] = [ref for array in arrays for ref in array.refs()]
                self._proof.store.prefetch(refs + self._batches.refs(self._proof.log(index).fed))
            except (Inconclusive, Rejected):
                return  # The replay will meet the same error, and report it in its place.

    def check_runs(self, runs: Sequence[Sequence[int]]) -> Generator[Replayed, None, None]:
        """Yield the result of each interval. In a run of consecutive ones, an exact replay leads
        into the next. Each run reads its own start, and so finds the same damage on any worker."""
        order = [(index, index == run[0]) for run in runs for index in run]
        self.prefetch(order[0][0], with_start=True)
        for position, (index, is_first) in enumerate(order):
            if position + 1 < len(order):
                upcoming, with_start = order[position + 1]
                self.prefetch(upcoming, with_start=with_start)
            if is_first:
                self._holding = None
                self._exact.clear()
            yield self._check(index)

    def _blank(self, index: int) -> Interval:
        start, end = self._proof.links[index : index + 2]
        return Interval(
            index=index, first_step=start.step, last_step=end.step, device=self.device.type
        )

    def _check(self, index: int) -> Replayed:
        """Replay one interval, with the described numbers if they will do, or else with the logged
        ones, whose corrections are paid for. Only the logged ones can count against a proof."""
        terms = self._terms
        notes = self._blank(index)
        try:
            log = log_for(self._proof, self._standard, index)
            if log.broken:
                raise Inconclusive(f"the recorder marked it as a break: {log.broken}")
            numbers = terms.steps.described(index, log, self._batches)
            logged = terms.steps.logged(index, log, self._batches, numbers)
            if steps.are_equal(numbers, logged):
                return self._replay(notes, log, numbers, paid=0)
            patch = terms.patch(index, numbers, logged)
            is_cheap = 8 * len(patch) <= terms.allowance and not self._rounds_otherwise
            if all(steps.agree(column, numbers[column], logged[column]) for column in logged):
                with suppress(Inconclusive, Rejected):
                    only_exact = is_cheap or self._options.exact
                    return self._replay(self._blank(index), log, numbers, 0, only_exact=only_exact)
            numbers = steps.patched(index, numbers, patch, logged)
            return self._replay(notes, log, numbers, paid=8 * len(patch))
        except (Inconclusive, Rejected) as error:
            cause: Inconclusive | Rejected = error.with_traceback(None)
        except (RuntimeError, MemoryError) as error:
            cause = Inconclusive(f"its replay cannot be compared here: {first_line(error)}.")
        self._holding = None
        self._exact.clear()
        if self._script is not None and (other := self._script.other_batch(index)):
            return Replayed(index, Missed(other, False), 0, notes)
        is_far = (notes.tolerance_used or 0) > 1 or (notes.error or 0) > tolerance.CAP
        return Replayed(index, Missed(cause, is_far and terms.delta is None), 0, notes)

    def _start(self, index: int) -> d.Checkpoint | None:
        """Return the checkpoint to load before an interval, or None if the trainer holds it. One
        that was not kept is made again, by repeating the exact replays that led to it."""
        holding = self._holding
        self._holding = None
        if holding == index:
            return None
        if self._proof.links[index].kept or index - 1 not in self._exact:
            return self._checkpoint(index)
        for earlier, replay in self._exact.items():
            replay.run(None if earlier - 1 in self._exact else self._checkpoint(earlier))
        return None

    def _replay(
        self, notes: Interval, log: d.Log, numbers: Columns, paid: int, *, only_exact: bool = False
    ) -> Replayed:
        """Replay with these `numbers`, fill in `notes`, and raise unless the interval passes."""
        proof = self._proof
        index = notes.index
        options = self._options
        decoded = self._terms.steps
        given = decoded.log(numbers, log)
        limits = options.threads, options.max_seconds
        replay = Replay(self._trainer, self._batches.fetch, given, notes.first_step, *limits)
        notes.logged_loss = log.loss
        end = replay.run(self._start(index))
        _note_losses(notes, [replay])
        if not all(is_finite(end.tensors[key]) for key in replay.trained):
            raise Inconclusive("the replay ends with weights that are NaN or infinite.")
        outcome: Exact | Near | WithinDelta = Exact()
        link = proof.links[index + 1]
        reached = describe(end, proof.header.chunk_bytes)
        if canonical.digest_of(reached) == link.state:
            notes.exact = True
            notes.error = 0.0
            notes.distances = Distances()
        elif only_exact:
            raise Inconclusive("it is not exact.")
        elif proof.header.arithmetic:
            _refuse_portable(end)
        else:
            if self._standard:
                comparison.require_same_interval(proof, replay, index, reached)
            outcome = self._judge_inexact(notes, replay, end, log.environment)
            self._rounds_otherwise = True
        self._check_logged_loss(notes)
        self._exact[index] = replay
        if link.kept or not notes.exact:
            self._exact.clear()
        self._holding = index + 1 if notes.exact else None
        paid += decoded.unconfirmed_bits(notes.first_step, notes.last_step, notes.overflows)
        return Replayed(index, outcome, paid, notes)

    def _check_logged_loss(self, result: Interval) -> None:
        """Raise unless the logged loss is near the replay's, since a run's plot shows it."""
        if self._terms.delta is not None or result.logged_loss in (None, result.loss):
            return
        ours = result.loss
        theirs = result.logged_loss
        share = 0.02 if result.exact else 0.3
        if ours is None or theirs is None or abs(ours - theirs) > share * abs(ours) + 1e-3:
            raise Inconclusive(f"the replay's mean loss is {ours}, but the log says {theirs}.")

    def _judge_inexact(
        self, notes: Interval, replay: Replay, end: State, recorded: d.Environment
    ) -> Near | WithinDelta:
        """Raise unless a replay that is not exact is within the tolerance, or the paper's delta."""
        if self._trainer.drew and devices.fingerprint(self.device) != recorded.generator:
            raise Inconclusive(
                f"the model draws random numbers, as dropout does, and this {self.device.type} "
                f"does not draw like the prover's {recorded.device} with torch {recorded.torch}. "
                "Audit on the same kind of device. A run with portable=True would not need that."
            )
        start = self._checkpoint(notes.index)
        claimed = self._checkpoint(notes.index + 1)
        theirs = Claimed.stored(self._proof.store, claimed)
        apart = distances((end.tensors[k], theirs.tensors[k]()) for k in sorted(replay.trained))
        notes.distances = Distances(**apart)
        outcome: Near | WithinDelta = WithinDelta()
        if (delta := self._terms.delta) is None:
            outcome, replays = self._inexact.judge(notes, replay, start, end, claimed)
            _note_losses(notes, replays)
        else:
            reached = describe(end, self._proof.header.chunk_bytes)
            notes.loose_state = self._inexact.loose_state(reached, claimed)
            distance = apart[self._options.distance or "l2"]
            notes.error = distance
            notes.tolerance = delta
            if not distance <= delta:
                raise Rejected(f"its distance {distance:.3g} is above delta, {delta:.3g}.")
        if self._options.exact:
            raise Inconclusive(
                "it is within tolerance but not exact, and you asked for --exact. "
                + switches.how_to_be_exact(recorded)
            )
        return outcome
