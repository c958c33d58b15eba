"""The two ways to judge a proof: ours, and Algorithm 2 of Jia et al. (2021) for comparison."""

import math
import random
from collections import defaultdict
from itertools import pairwise

import torch

from polstore.auditor.choice import probes, progress, sample
from polstore.auditor.choice.retention import Retention
from polstore.auditor.intervals.distances import distances
from polstore.auditor.options import Options
from polstore.auditor.start import origin
from polstore.auditor.survey import Survey
from polstore.auditor.way import Way
from polstore.errors import Inconclusive, Rejected, UsageError
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.tensors import read_tensors

# Samples of up to this size read no probes.
_UNPROBED = 4
_PROBED_CHUNKS = 8


class Default:
    """Our rules for the parts of an audit that the paper does otherwise."""

    warning: str | None = None

    def __init__(self, proof: Proof, recipe: d.Recipe, options: Options, seed: int) -> None:
        self.proof, self.recipe, self.options, self.seed = proof, recipe, options, seed

    def finish_start(self, start: origin.Origin) -> None:
        start.from_literals(start.from_statistics(self.seed, origin.SIGNIFICANCE, spectral=True))

    def plan(self, survey: Survey, way: Way) -> sample.Plan:
        total, cap = self.proof.intervals, self.options.intervals
        whole = self.options.all or (cap or sample.USUAL) >= total
        sampled = not whole and (cap is None or cap > _UNPROBED)
        found = self._progress(survey, way) if sampled or self.options.html else None
        if whole:
            return sample.everything(total)
        rng = random.Random(self.seed)
        return sample.choose(way.kept, total, cap, found if sampled else None, rng)

    def _progress(self, survey: Survey, way: Way) -> progress.Progress | None:
        if len(way.kept) < 2:
            return None
        steps = [self.proof.links[index].step for index in way.kept]
        retention = Retention(self.recipe, survey.choices, steps)
        # A sample that is too small for the rule has no use for all the probes.
        draws = min((self.options.intervals or sample.USUAL) * 2 // 5, _PROBED_CHUNKS) or 1
        seen = probes.probe(self.proof, self.recipe, way, retention, self.seed, draws)
        found = progress.measure(seen, len(way.kept) - 1)
        for (first, end), size in zip(pairwise(way.kept), found.sizes.tolist(), strict=True):
            survey.curve[(first + end - 1) // 2].update = size
        return found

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

    def plan(self, survey: Survey, way: Way) -> sample.Plan:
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
