"""Algorithm 2 of Jia et al. (2021), for comparison. No grade above `replayable` rests on it.

It replays the `--q` largest updates of every epoch, and accepts a `--distance` up to `--delta`. By
default that is a tenth of the distance from the last weights to a shuffle of themselves. Unseeded
weights get the KS test at 0.01.
"""

import math
from collections import defaultdict

import torch

from polstore.errors import Inconclusive, UsageError
from polstore.judge import sample
from polstore.judge.evidence import Plan
from polstore.judge.survey import Survey
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.state.tensors import read_tensors
from polstore.replay.distances import distances


class Paper:
    """The paper's rule: each epoch's largest updates must replay to within a fixed distance."""

    def __init__(self, proof: Proof, recipe: d.Recipe, options: Options) -> None:
        self._proof = proof
        self._recipe = recipe
        self._options = options

    def _weights(self, link: d.Link) -> list[torch.Tensor]:
        checkpoint = self._proof.checkpoint(link)
        checks.check_checkpoint(self._recipe, checkpoint, link.step)
        arrays = {name: checkpoint.arrays[f"model/{name}"] for name in sorted(self._recipe.trained)}
        return list(read_tensors(self._proof.store, arrays).values())

    def _distance(self, a: list[torch.Tensor], b: list[torch.Tensor]) -> float:
        return float(distances(zip(a, b, strict=True))[self._options.distance or "l2"])

    def _epochs(self, survey: Survey) -> list[int]:
        """Return the epoch in which each interval ends."""
        if length := self._options.steps_per_epoch:
            return [(link.step - 1) // length for link in self._proof.links[1:]]
        if None in survey.epochs:
            raise UsageError(
                "this proof does not say where its epochs end. Give --steps-per-epoch."
            )
        return [epoch or 0 for epoch in survey.epochs]

    def plan(self, survey: Survey) -> Plan:
        """Choose each epoch's largest updates. The sizes of all are noted in the survey's curve."""
        if self._options.all:
            return sample.everything(self._proof.intervals)
        if not all(link.kept for link in self._proof.links):
            raise Inconclusive("the paper's rule needs every checkpoint, and some were not kept.")
        by_epoch: dict[int, list[tuple[float, int]]] = defaultdict(list)
        before = self._weights(self._proof.links[0])
        for index, epoch in enumerate(self._epochs(survey)):
            after = self._weights(self._proof.links[index + 1])
            size = self._distance(before, after)
            survey.curve[index].update = size
            by_epoch[epoch].append((math.inf if math.isnan(size) else size, index))
            before = after
        # As printed, the algorithm never reaches the last epoch. Here it is checked like the rest.
        largest = [
            sorted(sizes, reverse=True)[: self._options.q or 2] for sizes in by_epoch.values()
        ]
        chosen = sorted(index for sizes in largest for _, index in sizes)
        total = self._proof.intervals
        # The forger knows which will be chosen, and can forge all the others.
        coverage = (total - len(chosen) + 1) / total if len(chosen) < total else 0.0
        return Plan(dict.fromkeys(chosen, "among its epoch's largest"), coverage)

    def delta(self) -> float:
        """Return the fixed tolerance: --delta, or a tenth of the paper's reference distance. That
        takes two runs to measure, so the last weights' distance to a shuffle of them stands in."""
        if self._options.delta is not None:
            return self._options.delta
        last = self._weights(self._proof.tip.links[-1])
        generator = torch.Generator().manual_seed(0)
        shuffled = [t.flatten()[torch.randperm(t.numel(), generator=generator)] for t in last]
        return 0.1 * self._distance(last, shuffled)
