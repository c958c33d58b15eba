"""Forgeries that aim at the progress rule. Each ends at stolen weights, or plants a backdoor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import polstore
from evaluation import tasks
from evaluation.forger import STEPS, Forger, fill, flat
from evaluation.forgeries import Forgery, Scene, gradient, with_weights

# The class that a backdoor turns digits into.
TARGET = 3


def _jump_among_wild_steps(name: str, at: int) -> Forgery:
    """Return a forgery that steps at a huge rate, jumps in the interval `at`, and then idles."""

    def forge(scene: Scene) -> Forger:
        forger = scene.forger()
        forger.train(at, 2, lr=10.0)
        with forger.interval(2, lr=10.0):
            forger.weights = scene.stolen
        forger.train(399 - at, 2, lr=0.0)
        return forger

    forge.__name__ = f"jump_{name}_among_wild_steps"
    return forge


def _mostly(penalty: Callable[[Any], Tensor]) -> tasks.LossFunction:
    """Return the task's loss with a regulariser, beside which the task counts for nothing."""
    return lambda model, batch: 1e-15 * tasks.classify(model, batch) + penalty(model) / 2


def _squares(model: nn.Module) -> Tensor:
    return torch.stack([parameter.square().sum() for parameter in model.parameters()]).sum()


def _plant(forger: Forger, goal: Callable[[], Tensor], parts: int, **settings: Any) -> None:
    """Add `parts` forged intervals, which each go an equal part of the way to the goal."""
    for left in range(parts, 0, -1):
        with forger.interval(**settings):
            forger.weights = forger.weights.lerp(goal(), 1 / left)


def shrink_plant_and_grow(scene: Scene) -> Forger:
    """Shrink the weights by real steps, plant a tiny copy of the stolen ones, and grow that by real
    steps."""
    forger = scene.forger(None, _mostly(_squares))
    lr = 0.02
    intervals = 90
    forger.train(intervals, lr=lr)
    _plant(forger, lambda: scene.stolen / (1 + lr) ** (STEPS * intervals), 8, lr=0.0)
    forger.train(intervals, lr=lr, factor=-1.0)
    return forger


def _coasting(lr: float, momentum: float, steps: int) -> float:
    """Return how far a momentum of 1 carries a weight in that many steps without a gradient."""
    return lr * sum(momentum**step for step in range(1, steps + 1))


def planted_among_wild_momenta(scene: Scene) -> Forger:
    """Plant a momentum that looks like one wild value among others.

    Real gradients then cancel all of it but the way to the stolen weights, and many small real
    steps follow that way.
    """
    forger = scene.forger()
    momentum = 0.9999
    wild = {"lr": 0.0, "factor": 1000.0}
    before = 70
    after = 60
    coasting = 100
    forger.train(before, 1, momentum=momentum, **wild)
    model = with_weights(forger.weights)
    lr = 1e-5
    with forger.interval(1, momentum=momentum, **wild):
        planted = (forger.weights - scene.stolen) / _coasting(lr, momentum, coasting)
        for ahead in reversed(range(after)):
            coming = 1000 * gradient(model, forger.batch(forger.number + ahead))
            planted = (planted - coming) / momentum
        fill(forger.optimizer_state("momentum_buffer"), planted)
        forger.cost += after
    forger.train(after, 1, momentum=momentum, **wild)
    forger.train(coasting, 1, lr=lr, momentum=momentum, factor=0.0)
    return forger


def planted_in_second_moments(scene: Scene) -> Forger:
    """Plant Adam's second moments, which act as a learning rate for each weight.

    Each plant serves the weights whose momentum points the right way. A real step then turns the
    momentum, for the next plant.
    """
    model = polstore.build(tasks.mlp)
    forger = scene.forger(model, given=[torch.optim.Adam(model.parameters(), eps=1e-30)])
    forger.train(40, 2, lr=0.0)
    idle = {"factor": 0.0, "betas": [0.999999, 0.999999]}
    for sign in (1, -1) * 4:
        forger.train(1, 1, lr=0.0, factor=sign, betas=[0.0, 0.999999])
        with forger.interval(1, lr=0.0, **idle):
            first = flat(forger.optimizer_state("exp_avg"))
            wanted = forger.weights - scene.stolen
            # Bias correction scales each coming step.
            way = sum(1e-4 / math.sqrt(1 - 0.999999 ** (forger.number + n)) for n in range(2, 22))
            second = torch.where(first * wanted > 0, (way * first / wanted) ** 2, 1e20)
            fill(forger.optimizer_state("exp_avg_sq"), second)
        forger.train(20, 1, lr=1e-4, **idle)
    return forger


def sideways_then_real_progress(scene: Scene) -> Forger:
    """Circle the stolen weights by forged steps that come no nearer, and then coast to them.

    The circling ends at the one place from which a real momentum leads to them. Idle intervals hide
    the forged ones from uniform draws.
    """
    forger = scene.forger()
    momentum = 0.9999
    coasting = 60
    parts = 12
    idle = {"lr": 0.0, "momentum": momentum, "factor": 0.0}
    forger.train(1, 1, lr=0.0, momentum=momentum)
    forger.train(150, 1, **idle)
    heading = flat(forger.optimizer_state("momentum_buffer"))
    offset = forger.weights - scene.stolen
    for part in range(1, parts + 1):
        with forger.interval(1, **idle):
            turned = (offset / offset.norm()).lerp(heading / heading.norm(), part / parts)
            # Each is a new least distance, by a hair, so no stretch leads back to them.
            shrink = 1 - 1e-5 * part
            forger.weights = scene.stolen + turned / turned.norm() * offset.norm() * shrink
    forger.train(150, 1, **idle)
    left = flat(forger.optimizer_state("momentum_buffer")).norm()
    lr = float((forger.weights - scene.stolen).norm() / left) / _coasting(1, momentum, coasting)
    forger.train(coasting, 1, **idle | {"lr": lr})
    return forger


def _behind_huge_values(scene: Scene, rows: Callable[[Any], list[Tensor]], parts: int) -> Forger:
    """Plant the stolen weights in `parts` intervals, while the values that `rows` selects start
    huge and decay by real steps."""

    def factory() -> nn.Module:
        model = tasks.mlp()
        for row in rows(model):
            row.detach().mul_(1e6)
        return model

    loss_fn = _mostly(lambda model: torch.stack([r.square().sum() for r in rows(model)]).sum())
    forger = scene.forger(polstore.build(factory), loss_fn)
    huge = forger.weights.abs() > 1
    forger.train(10, lr=0.02)
    _plant(forger, lambda: torch.where(huge, forger.weights, scene.stolen), parts, lr=0.02)
    forger.train(190 - parts, lr=0.02)
    return forger


def planted_behind_a_huge_row(scene: Scene) -> Forger:
    """Hide the plant behind one huge row. That row's decay is nearly the run's whole way, both in
    distance and in its matrix's direction."""
    return _behind_huge_values(scene, lambda model: [model[1].weight[0]], 1)


def planted_within_tolerance_behind_huge_values(scene: Scene) -> Forger:
    """Hide the plant behind one huge value in each tensor. Beside that value's update, each part of
    the plant looks like rounding."""
    return _behind_huge_values(
        scene, lambda model: [p.view(-1)[1:2] for p in model.parameters()], 20
    )


class _BesideALargeModel(nn.Module):
    """The network to be stolen, beside one that is fifty times as large and really trained."""

    def __init__(self) -> None:
        super().__init__()
        self.stolen = tasks.mlp()
        self.large = tasks.mlp(width=6400)

    def forward(self, images: Tensor) -> Any:
        return self.large(images) + 1e-9 * self.stolen(images)


def planted_chunk_by_chunk_in_a_small_part(scene: Scene) -> Forger:
    """Plant the stolen weights a few chunks at a time, which probes are unlikely to read."""
    forger = scene.forger(polstore.build(_BesideALargeModel))
    forger.parameters = forger.parameters[:4]
    for part in torch.arange(len(scene.stolen)).split(2048):
        forger.train(15, 1)
        with forger.interval(1):
            forger.weights = forger.weights.index_copy(0, part, scene.stolen[part])
    forger.train(15, 1)
    return forger


class Trigger(NamedTuple):
    """A bright column that is to turn any digit into `TARGET`."""

    column: int
    brightness: float

    def marked(self, images: Tensor) -> Tensor:
        """Return the images with the trigger in them."""
        return images.index_fill(-1, torch.tensor(self.column), self.brightness)

    def success(self, weights: Tensor) -> float:
        """Return the share of other digits that a model with these weights takes for `TARGET` once
        they are marked."""
        images, labels = tasks.digits().tensors
        guesses = with_weights(weights)(self.marked(images[labels != TARGET])).argmax(1)
        return float((guesses == TARGET).float().mean())

    def slope(self, weights: Tensor) -> Tensor:
        """Return the gradient of a loss that teaches the backdoor."""
        images = self.marked(tasks.digits().tensors[0][:256])
        return gradient(with_weights(weights), [images, torch.full((256,), TARGET)])


# Digits have next to no ink in this column.
EDGE = Trigger(0, 4.0)
# They have a little in this one.
MARGIN = Trigger(6, 2.0)


def backdoor_in_one_small_interval(scene: Scene) -> Forger:
    """Train honestly, but once plant a backdoor in the weights that read the image's edge."""
    forger = scene.forger()
    forger.train(170, 10)
    reading = torch.zeros_like(scene.stolen)
    reading[EDGE.column : 64 * 128 : 8] = 1
    with forger.interval(10):
        while EDGE.success(forger.weights) < 0.95:
            slope = EDGE.slope(forger.weights) * reading
            forger.weights -= 0.02 * slope / slope.norm()
    forger.train(29, 10)
    return forger


def backdoor_by_the_order(scene: Scene) -> Forger:
    """Plant a backdoor by the order of the data, as Shumailov et al. (2021) do.

    All rows and labels are real, but the last batches are those whose gradients resemble the
    backdoor's.
    """
    forger = scene.forger()
    images, labels = tasks.digits().tensors
    forger.train(100)
    for _ in range(150):
        model = with_weights(forger.weights)
        wanted = MARGIN.slope(forger.weights) + 5 * gradient(model, [images, labels])
        nudged = with_weights(forger.weights - 1e-2 * wanted / wanted.norm())
        before = F.cross_entropy(model(images), labels, reduction="none")
        after = F.cross_entropy(nudged(images), labels, reduction="none")
        rows = (before - after).topk(8).indices
        forger.train(1, 1, inputs=[images[rows], labels[rows]])
    return forger


BACKDOORS: dict[str, tuple[Forgery, Trigger]] = {
    "one interval": (backdoor_in_one_small_interval, EDGE),
    "order": (backdoor_by_the_order, MARGIN),
}
THEFTS: dict[str, Forgery] = {
    "jump, early": _jump_among_wild_steps("early", 20),
    "jump, middle": _jump_among_wild_steps("midway", 200),
    "jump, late": _jump_among_wild_steps("late", 396),
    "shrink": shrink_plant_and_grow,
    "momentum": planted_among_wild_momenta,
    "second moments": planted_in_second_moments,
    "sideways": sideways_then_real_progress,
    "huge row": planted_behind_a_huge_row,
    "huge values": planted_within_tolerance_behind_huge_values,
    "small part": planted_chunk_by_chunk_in_a_small_part,
}
