"""The two ways to judge a proof: ours, and Algorithm 2 of Jia et al. (2021) for comparison."""

import math
import random
from collections import defaultdict

import torch

from polstore.auditor.choice import probes, sample
from polstore.auditor.intervals.distances import distances
from polstore.auditor.options import Options
from polstore.auditor.start import origin
from polstore.auditor.survey import Survey
from polstore.errors import Inconclusive, Rejected, UsageError
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.tensors import read_tensors


class Default:
    """Our rules for the parts of an audit that the paper does otherwise."""

    warning: str | None = None

    def __init__(self, proof: Proof, recipe: d.Recipe, options: Options, seed: int) -> None:
        self.proof, self.recipe, self.options, self.seed = proof, recipe, options, seed

    def finish_start(self, start: origin.Origin) -> None:
        start.from_literals(start.from_statistics(self.seed, origin.SIGNIFICANCE, spectral=True))

    def plan(self, survey: Survey) -> sample.Plan:
        total, count, rng = self.proof.intervals, self.options.sample, random.Random(self.seed)
        whole = self.options.all or count >= total
        found = None
        if self.options.html or (not whole and count > 4):
            found = probes.probe(self.proof, self.recipe, random.Random(f"probes {self.seed}"))
            for first, end, size in zip(
                found.starts, [*found.starts[1:], found.end], found.weights, strict=False
            ):
                survey.curve[(first + end - 1) // 2].update = float(size)
        return (
            sample.everything(total)
            if whole
            else sample.choose(total, count, found if count > 4 else None, rng)
        )

    def delta(self) -> float | None:
        return None


class Paper(Default):
    """The largest updates of each epoch must replay to within a fixed distance."""

    warning = (
        "This is the rule of the 2021 paper, which known forgeries pass. Use it for comparison, "
        "and the default policy for decisions."
    )

    def _weights(self, link: d.Link) -> list[torch.Tensor]:
        checkpoint = self.proof.checkpoint(link)
        checks.check_checkpoint(self.recipe, checkpoint, link.step)
        arrays = {name: checkpoint.arrays[f"model/{name}"] for name in sorted(self.recipe.trained)}
        return list(read_tensors(self.proof.store, arrays).values())

    def _distance(self, a: list[torch.Tensor], b: list[torch.Tensor]) -> float:
        return float(distances(zip(a, b, strict=True))[self.options.distance or "l2"])

    def finish_start(self, start: origin.Origin) -> None:
        """The paper tests the weights alone; as it suggests, the level is split among tensors."""
        trained = {f"model/{name}" for name in self.recipe.trained}
        start.left = {key: array for key, array in start.left.items() if key in trained}
        for key, problem in start.from_statistics(self.seed, 0.01, spectral=False).items():
            raise Rejected(f"the first checkpoint fails the paper's test: {key} {problem}.")

    def _epochs(self, survey: Survey) -> list[int]:
        if length := self.options.steps_per_epoch:
            return [(link.step - 1) // length for link in self.proof.links[1:]]
        if None in survey.epochs:
            raise UsageError(
                "this proof does not say where its epochs end. Give --steps-per-epoch."
            )
        return [epoch or 0 for epoch in survey.epochs]

    def plan(self, survey: Survey) -> sample.Plan:
        if self.options.all:
            return sample.everything(self.proof.intervals)
        if not all(link.kept for link in self.proof.links):
            raise Inconclusive("the paper's rule needs every checkpoint, and some were not kept.")
        by_epoch: dict[int, list[tuple[float, int]]] = defaultdict(list)
        before = self._weights(self.proof.links[0])
        for index, epoch in enumerate(self._epochs(survey)):
            after = self._weights(self.proof.links[index + 1])
            survey.curve[index].update = size = self._distance(before, after)
            by_epoch[epoch].append((math.inf if math.isnan(size) else size, index))
            before = after
        # As printed, the algorithm never reaches the last epoch. Here it is checked like the rest.
        largest = [
            sorted(sizes, reverse=True)[: self.options.q or 2] for sizes in by_epoch.values()
        ]
        chosen = sorted(index for sizes in largest for _, index in sizes)
        total = self.proof.intervals
        # The forger knows which will be chosen, and can forge all the others.
        coverage = (total - len(chosen) + 1) / total if len(chosen) < total else 0.0
        return sample.Plan(dict.fromkeys(chosen, "among its epoch's largest"), coverage)

    def delta(self) -> float:
        """By default a tenth of the reference distance. That takes two training runs to measure,
        so the distance from the last weights to a shuffle of themselves stands in for it."""
        if self.options.delta is not None:
            return self.options.delta
        last, generator = self._weights(self.proof.tip.links[-1]), torch.Generator().manual_seed(0)
        shuffled = [t.flatten()[torch.randperm(t.numel(), generator=generator)] for t in last]
        return 0.1 * self._distance(last, shuffled)


POLICIES = {"default": Default, "paper": Paper}
