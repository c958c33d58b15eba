"""Forgeries that take the tolerance afresh at a waypoint after every step."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import polstore
from evaluation import tasks
from evaluation.forger import Forger
from evaluation.forgeries import Forgery, Scene, with_weights
from evaluation.loopholes import with_opposite_momenta
from polstore.replay.tolerance import FLOORS

_INTERVALS = 120
_STEPS = 10


def _legs(forger: Forger, intervals: int, steps: int, **settings: Any) -> Iterator[None]:
    """Yields after each real step, for the forger to change the state."""
    for _ in range(intervals):
        for left in reversed(range(steps)):
            forger.step(**settings)
            yield
            (forger.waypoint if left else forger.checkpoint)()


def _nearer(values: Tensor, goal: Tensor, room: Tensor) -> None:
    values += goal * (room / goal.norm().clamp(1e-30))


def steering_the_weights(scene: Scene) -> Forger:
    """Real steps at a high rate, each followed by as much of a pull as its floor allows."""
    forger = scene.forger()
    targets = [*with_weights(scene.stolen).parameters()]
    before = [each.detach().clone() for each in forger.parameters]
    for _ in _legs(forger, _INTERVALS, _STEPS, lr=0.7):
        with torch.no_grad():
            for old, ours, target in zip(before, forger.parameters, targets, strict=True):
                _nearer(ours, target - ours, 0.9 * FLOORS["weights"] * (ours - old).norm())
                old.copy_(ours)
    return forger


def _steering_state(field: str, make: Callable[[Any], torch.optim.Optimizer]) -> Forgery:
    """No weight is ever off. The momentum is, by its floor, and adds that up over its memory."""

    def forge(scene: Scene) -> Forger:
        model = polstore.build(tasks.mlp)
        forger = scene.forger(model, given=[make(model.parameters())], rows=1)
        targets = [*with_weights(scene.stolen).parameters()]
        before = [torch.zeros_like(each) for each in targets]
        for _ in _legs(forger, _INTERVALS, 2 * _STEPS):
            sides = zip(
                before, forger.optimizer_state(field), forger.parameters, targets, strict=True
            )
            for old, momentum, ours, target in sides:
                scale = torch.minimum(momentum.norm(), (momentum - old).norm())
                moved = momentum.clone()
                limit = 1.5 * FLOORS["ratios"] * momentum.abs()
                _nearer(moved, (ours - target).detach(), 0.9 * FLOORS["optimizer state"] * scale)
                old.copy_(momentum.add_((moved - momentum).clamp(-limit, limit)))
        return forger

    forge.__name__ = f"steering_{field}"
    return forge


def out_and_back_between_checkpoints(scene: Scene) -> Forger:
    """Beside a leg that leads far out, the jump is a small error. No checkpoint shows the trip."""
    forger, lr = with_opposite_momenta(scene)
    forger.checkpoint()
    jump = scene.stolen - forger.weights
    forger.step(lr=lr, factor=0.0, using=(0,))
    forger.weights += jump
    forger.waypoint()
    forger.train(1, 1, lr=lr, factor=0.0, using=(1,))
    forger.train(8, 1, lr=0.0, factor=0.0)
    return forger


BY_LEGS: dict[str, Forgery] = {
    "P": steering_the_weights,
    "Q": _steering_state("momentum_buffer", lambda p: torch.optim.SGD(p, 0.001, momentum=0.99)),
    "R": _steering_state("exp_avg", lambda p: torch.optim.Adam(p, 0.01)),
    "S": out_and_back_between_checkpoints,
}
