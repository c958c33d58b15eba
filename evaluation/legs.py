"""Forgeries with a waypoint after every step, so that each step may be off by the tolerance."""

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
    """Take real steps, and yield after each so that the caller can change the state. A waypoint
    follows, or at an interval's end a checkpoint."""
    for _ in range(intervals):
        for left in reversed(range(steps)):
            forger.step(**settings)
            yield
            if left:
                forger.waypoint()
            else:
                forger.checkpoint()


def _nearer(values: Tensor, goal: Tensor, room: Tensor) -> None:
    """Move `values` in place by the distance `room`, in the direction of the vector `goal`."""
    values += goal * (room / goal.norm().clamp(1e-30))


def steering_the_weights(scene: Scene) -> Forger:
    """Follow each real step with as much of a pull to the stolen weights as the tolerance allows.

    The rate is high, since the tolerance is a share of the update.
    """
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
    """Return a forgery that nudges the optimizer's `field`, its momentum, after every step.

    No weight is ever off. The momentum is off by the tolerance's floor, and accumulates those
    errors.
    """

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
    """Hide the jump in a real step that leads far out, beside which it is a small error.

    The next step leads back within the same interval, so no checkpoint shows the trip.
    """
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
