"""Compares a proof's own graphs with a standard recipe on this machine, bit for bit."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import torch
from msgspec.structs import replace
from torch import nn

from polstore.errors import Inconclusive, Rejected
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.state.live_model import State
from polstore.recipe.state.tensors import read_tensor
from polstore.replay.interval import Replay, describe
from polstore.replay.trainer import Trainer
from polstore.standard import Departs, is_in_the_store, model
from polstore.standard.method import Standard, bare, batches_in
from polstore.standard.trainer import StandardTrainer
from polstore.store.arrays import Array

# A run with more kinds of step has numbers that change from step to step.
_KINDS = 512


class Taken(NamedTuple):
    """A step's number, and a log of that step alone."""

    number: int
    log: d.Log


class Mismatch(Departs):
    """A step gave other bits under a standard recipe than under the proof's graphs, or failed.

    `passed` is how many kinds of step agreed before that.
    """

    passed = 0


def _kind(step: d.Step, scalars: Hashable) -> Hashable:
    """Return a value that is equal for steps that differ only in batches, seeds and settings."""
    scale = step.scale or 1
    passes = (
        (each.graph, each.rank, None if each.factor is None else each.factor / scale)
        for each in step.passes
    )
    traces = ((each.graph, each.numbers) for each in step.traces)
    return *passes, *traces, tuple(map(type, step.operations)), scalars


def _first_difference(ours: Mapping[str, Array], theirs: Mapping[str, Array]) -> str | None:
    return next((key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)), None)


class Comparison:
    """Runs one step of each kind with the proof's graphs and with a standard recipe, and compares.

    The steps start from a late checkpoint. At the first one, weights that begin as zeros would
    leave some terms without effect.
    """

    def __init__(
        self,
        proof: Proof,
        batches: Batches,
        device: torch.device,
        asked: Options,
        logs: Sequence[d.Log],
        replayed: Collection[int],
    ) -> None:
        assert proof.recipe is not None
        self._proof = proof
        self._recipe = proof.recipe
        self._batches = batches
        self._device = device
        self._asked = asked
        # The last replay starts from this checkpoint, so it is fetched anyway.
        kept = [link for link in proof.links[1 : max(replayed) + 1] if link.kept]
        last = (kept or [link for link in proof.links if link.kept])[-1]
        self._checkpoint = proof.checkpoint(last)
        checks.check_checkpoint(self._recipe, self._checkpoint, last.step)
        # The batches of intervals that are replayed anyway come first, as they may be all there is.
        order = sorted(range(len(logs)), key=lambda index: index not in replayed)
        self._steps = [
            Taken(number, replace(logs[index], steps=(step,)))
            for index in order
            for number, step in enumerate(logs[index].steps, proof.links[index].step)
        ]
        self._recorded: dict[int, dict[str, Array]] = {}

    def _outcome(self, trainer: Trainer, number: int, log: d.Log) -> dict[str, Array]:
        """Run a step, and return the arrays of its updates' gradients and of the state after it."""
        found: dict[str, Array] = {}

        def note(tensors: Mapping[str, torch.Tensor]) -> None:
            found.update(describe(State({**tensors}, {}), self._proof.header.chunk_bytes).arrays)

        def note_gradients(gradients: Mapping[str, torch.Tensor]) -> None:
            note({f"the gradient of {name}": each for name, each in gradients.items()})

        trainer.on_update = note_gradients
        limits = self._asked.threads, self._asked.max_seconds
        replay = Replay(trainer, self._batches.fetch, log, number, *limits)
        note(replay.run(self._checkpoint).tensors)
        trainer.unload()
        return found

    def _as_recorded(self, taken: Taken) -> dict[str, Array]:
        """Return the step's outcome under the proof's own graphs, which is computed only once."""
        if taken.number not in self._recorded:
            proof = self._proof
            trainer = Trainer(proof.store, proof.header, self._recipe, proof.graphs, self._device)
            self._recorded[taken.number] = self._outcome(trainer, *taken)
        return self._recorded[taken.number]

    def _free_scalars(self, step: d.Step, trainer: StandardTrainer) -> Hashable:
        """Return the single numbers in the step's batches, as a part of its kind.

        If they all equal the count of the step's labels, only their number is returned.
        """
        scalars = tuple(scalar for each in step.passes for scalar in each.batch.scalars)
        if not scalars:
            return ()
        fetched = [self._batches.fetch(parts[0]) for parts in batches_in(step)]
        with model.in_a_library("counting its labels"):
            labels = trainer.count_labels(fetched)
        values = {read_tensor(self._proof.store, scalar).item() for scalar in {*scalars}}
        return len(scalars) if values == {labels} else scalars

    def _require_same(self, taken: Taken, trainer: StandardTrainer) -> None:
        ours = self._outcome(trainer, taken.number, bare(taken.log))
        if key := _first_difference(ours, self._as_recorded(taken)):
            raise Departs(
                f"at step {taken.number}, {key.removeprefix('model/')} is not what the library's "
                "model and a listed loss give here"
            )

    def require_same(self, standard: Standard, module: nn.Module) -> None:
        """Raise `Mismatch` unless every kind of step gives the same bits in both ways."""
        proof = self._proof
        seen: set[Hashable] = set()
        try:
            trainer = StandardTrainer(
                proof.store, proof.header, self._recipe, self._device, standard, module
            )
            for taken in self._steps:
                [step] = taken.log.steps
                kind = _kind(step, self._free_scalars(step, trainer))
                if kind not in seen:
                    if len(seen) >= _KINDS:
                        raise Departs(f"it has more than {_KINDS} kinds of step")
                    self._require_same(taken, trainer)
                    seen.add(kind)
        except (Inconclusive, Rejected) as error:
            if is_in_the_store(error):
                raise
            mismatch = Mismatch(str(error).rstrip("."))
            mismatch.passed = len(seen)
            raise mismatch from None


def require_same_interval(proof: Proof, replay: Replay, index: int, reached: d.Checkpoint) -> None:
    """Raise `Departs` unless the proof's own graphs give exactly the state that `replay` reached.

    This is for a standard replay that is not exact, where a tolerance would hide a small extra
    term. Both run on this machine, with the same optimizer settings.
    """
    standard = replay.trainer
    logged = proof.log(index)
    steps = []
    for ours, theirs in zip(replay.log.steps, logged.steps, strict=True):
        pairs = zip(ours.operations, theirs.operations, strict=True)
        operations = (own if isinstance(own, d.Update) else other for own, other in pairs)
        steps.append(replace(theirs, operations=tuple(operations)))
    trainer = Trainer(proof.store, proof.header, standard.recipe, proof.graphs, standard.device)
    recorded = replay.by(trainer, replace(logged, steps=tuple(steps)))
    end = recorded.run(proof.checkpoint(proof.links[index]))
    if key := _first_difference(reached.arrays, describe(end, proof.header.chunk_bytes).arrays):
        raise Departs(f"its own graphs give another {key.removeprefix('model/')}")
