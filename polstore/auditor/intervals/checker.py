"""Checks the chosen intervals of one proof, here or on a worker of a cluster."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from polstore.auditor.intervals.distances import distances
from polstore.auditor.intervals.inexact import Judge
from polstore.auditor.intervals.momentum import Gains
from polstore.auditor.options import Options
from polstore.auditor.report.fields import Distances, Interval
from polstore.errors import Inconclusive, Rejected, first_line
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof, Withheld, WithheldBatches
from polstore.recipe import checks, code, devices, kernels
from polstore.recipe.model import State
from polstore.recipe.tensors import is_finite
from polstore.replay.interval import Claimed, Replay, describe
from polstore.replay.trainer import Trainer
from polstore.store import canonical
from polstore.store.objects import Ref


def _note_losses(result: Interval, replays: Sequence[Replay]) -> None:
    result.overflows = [step for replay in replays for step in replay.overflows]
    finite = [loss for replay in replays for loss in replay.losses if math.isfinite(loss)]
    result.loss = sum(loss / len(finite) for loss in finite) if finite else None


def _how_to_be_exact(recorded: d.Environment) -> str:
    used = f"The prover used torch {recorded.torch} on {recorded.device}"
    if recorded.switches.get(kernels.BENCHMARK) or (
        recorded.device != "cpu" and not recorded.switches.get(kernels.STRICT)
    ):
        return f"{used} without deterministic=True, so no replay may be exact. Drop --exact."
    return f"{used} with {recorded.threads} threads; audit on the same, or drop --exact."


def _refuse_portable(end: State) -> NoReturn:
    """This machine has passed the known-answer test, so no difference is due to rounding."""
    if any(each.is_floating_point() and each.isnan().any() for each in end.tensors.values()):
        raise Inconclusive("its state holds NaN, whose bits differ between machines.")
    raise Rejected(
        "the logged steps do not lead to the next checkpoint. The run is in portable arithmetic, "
        "in which every machine gets the same bits."
    )


class Terms(NamedTuple):
    """`delta` is the paper's fixed tolerance, which replaces the calibrated one if given."""

    seed: int
    delta: float | None
    gains: Gains


class Checker:
    """Replays intervals and gives each a verdict."""

    def __init__(self, proof: Proof, options: Options, own: LocalRows | None, terms: Terms) -> None:
        assert proof.recipe is not None
        self._proof, self._recipe, self._options = proof, proof.recipe, options
        self._delta = terms.delta
        self.device = devices.for_replay(options.device, proof.header, proof.log(0).environment)
        loaded = code.load(options.recipe) if options.recipe else None
        self._trainer = Trainer(
            proof.store, proof.header, self._recipe, proof.graphs, self.device, loaded
        )
        self._batches = Batches(proof.store, proof.header, proof.datasets, own)
        self._judge = Judge(proof, self._recipe, terms.seed, terms.gains)
        # The index of the checkpoint that the trainer holds, bit for bit.
        self._holding: int | None = None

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

    def check_run(self, indices: Sequence[int], *, fresh: bool = True) -> Iterator[Interval]:
        """Consecutive intervals. An exact replay leads into the next without fetching anything.

        A `fresh` run reads its start even so, and thus finds the same damage on any worker.
        """
        self._holding = None if fresh else self._holding
        for index in indices:
            start, end = self._proof.links[index : index + 2]
            result = Interval(
                index=index, first_step=start.step, last_step=end.step, device=self.device.type
            )
            try:
                self._check(result)
            except Withheld as error:
                result.lacks = "batches" if isinstance(error, WithheldBatches) else "checkpoints"
                result.verdict, result.reason = "inconclusive", f"its {result.lacks} are withheld."
            except (Inconclusive, Rejected) as error:
                result.verdict = "rejected" if isinstance(error, Rejected) else "inconclusive"
                result.reason = str(error)
            except (RuntimeError, MemoryError) as error:
                result.verdict = "inconclusive"
                result.reason = f"its replay cannot be compared here: {first_line(error)}."
            self._holding = index + 1 if result.exact and result.verdict == "verified" else None
            yield result

    def _check(self, result: Interval) -> None:
        proof, index, options = self._proof, result.index, self._options
        log = proof.log(index)
        result.logged_loss = log.loss
        if log.broken:
            raise Inconclusive(f"the recorder marked it as a break: {log.broken}")
        fetch, threads = self._batches.fetch, options.threads
        replay = Replay(self._trainer, fetch, log, result.first_step, threads, options.max_seconds)
        end = replay.run(None if self._holding == index else self._checkpoint(index))
        _note_losses(result, [replay])
        reached = describe(end, proof.header.chunk_bytes)
        if not all(is_finite(end.tensors[key]) for key in replay.trained):
            raise Inconclusive("the replay ends with weights that are NaN or infinite.")
        if canonical.digest_of(reached) == proof.links[index + 1].state:
            result.exact, result.error, result.distances = True, 0.0, Distances()
        elif proof.header.arithmetic:
            _refuse_portable(end)
        else:
            self._judge_inexact(result, replay, end, log.environment)
        self._check_logged_loss(result)

    def _check_logged_loss(self, result: Interval) -> None:
        """The plot of a run shows logged losses, so they must not be made up."""
        if self._delta is not None or result.logged_loss in (None, result.loss):
            return
        ours, theirs = result.loss, result.logged_loss
        share = 0.02 if result.exact else 0.3
        if ours is None or theirs is None or abs(ours - theirs) > share * abs(ours) + 1e-3:
            raise Inconclusive(f"the replay's mean loss is {ours}, but the log says {theirs}.")

    def _judge_inexact(
        self, result: Interval, replay: Replay, end: State, recorded: d.Environment
    ) -> None:
        if self._trainer.drew and devices.fingerprint(self.device) != recorded.generator:
            raise Inconclusive(
                f"the model draws random numbers, as dropout does, and this {self.device.type} "
                f"does not draw like the prover's {recorded.device} with torch {recorded.torch}. "
                "Audit on the same kind of device. A run with portable=True would not need that."
            )
        start, claimed = self._checkpoint(result.index), self._checkpoint(result.index + 1)
        theirs = Claimed.stored(self._proof.store, claimed)
        result.distances = distances(
            (end.tensors[key], theirs.tensors[key]()) for key in sorted(replay.trained)
        )
        if self._delta is not None:
            reached = describe(end, self._proof.header.chunk_bytes)
            result.loose_state = self._judge.loose_state(reached, claimed)
            result.error, result.tolerance = (
                result.distances[self._options.distance or "l2"],
                self._delta,
            )
            if not (result.error is not None and result.error <= self._delta):
                raise Rejected(
                    f"its distance {result.error:.3g} is above delta, {self._delta:.3g}."
                )
        else:
            _note_losses(result, self._judge.judge(result, replay, start, end, claimed))
        if self._options.exact:
            raise Inconclusive(
                "it is within tolerance but not exact, and you asked for --exact. "
                + _how_to_be_exact(recorded)
            )
