"""Forgeries aimed at this verifier's own rules. docs/security.md lists those that still pass."""

import math
from unittest import mock

import torch
from msgspec.structs import replace
from torch import Tensor, nn

import polstore
from evaluation import tasks
from evaluation.forger import INTERVALS, Forger, fill, flat
from evaluation.forgeries import Forgery, Scene, gradient, steering_inputs, with_weights
from polstore.ledger import keys
from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.start import constructor
from polstore.replay import tolerance
from polstore.store.objects import Store


def stripped_seeds(scene: Scene) -> Forger:
    """Sign the victim's proof without its seeds, so that its start passes for merely random and its
    order for a choice."""
    thief = scene.copy_of_the_proof()
    proof = Proof(Store.open(scene.victim_store), scene.root)

    def unseeded(step: d.Step) -> d.Step:
        (each,) = step.passes
        rows = d.Chosen(0, tuple(data.indices(proof.header, proof.datasets, each)))
        each = replace(each, batch=replace(each.batch, source=rows))
        return replace(step, operations=(each, *step.operations[1:]))

    logs = [replace(log, steps=tuple(map(unseeded, log.steps))) for log in proof.logs()]
    thief.header = replace(proof.header, signer=keys.signer(), nonce=None, starts=())
    thief.links = proof.links[:1] + [
        replace(link, log=thief.store.put_document(log))
        for link, log in zip(proof.links[1:], logs, strict=True)
    ]
    return thief


def _heading(forger: Forger, stolen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next step's gradient, and one that would lead straight to the stolen weights."""
    forger.cost += 1
    found = gradient(with_weights(forger.weights), forger.batch(forger.number))
    return found, forger.weights - stolen


def chosen_learning_rates(scene: Scene) -> Forger:
    """Take only real steps, with the length and sign that end nearest to the stolen weights."""
    forger = scene.forger()
    for _ in range(INTERVALS):
        for _ in range(12):
            found, wanted = _heading(forger, scene.stolen)
            lr = float(found @ wanted / (found @ found))
            forger.step(lr=min(abs(lr), 30), factor=1.0 if lr > 0 else -1.0)
        forger.checkpoint()
    return forger


def with_opposite_momenta(scene: Scene) -> tuple[Forger, float]:
    """Return a forger with two optimizers on the same weights, whose steps cancel.

    Also return the learning rate at which either one moves 200 times as far as the stolen weights
    are.
    """
    model = polstore.build(tasks.mlp)
    pair = [
        torch.optim.SGD(model.parameters(), momentum=0.9999, maximize=maximize)
        for maximize in (False, True)
    ]
    forger = scene.forger(model, given=pair)
    forger.step(lr=0.0, factor=1000.0, using=(0, 1))
    momentum = flat(forger.optimizer_state("momentum_buffer")).chunk(2)[0]
    return forger, float(200 * (forger.weights - scene.stolen).norm() / momentum.norm())


def _out_and_back(scene: Scene, trips: int) -> Forger:
    """Make that many trips far out and back by real steps, and add the jump to the middle one."""
    forger, lr = with_opposite_momenta(scene)
    forger.checkpoint()
    for trip in range(trips):
        jump = (scene.stolen - forger.weights) * (trip == trips // 2)
        with forger.interval(1, lr=lr * (1 + 0.1 * math.sin(trip)), factor=0.0, using=(0,)):
            forger.weights += jump
        forger.train(1, 1, lr=lr * (1 + 0.1 * math.sin(trip)), factor=0.0, using=(1,))
    forger.train(INTERVALS - 1 - 2 * trips, 1, lr=0.0, factor=0.0)
    return forger


def jump_within_tolerance(scene: Scene) -> Forger:
    """Hide the jump in a real step that leads far out, beside which it is a small error. Another
    real step leads back."""
    return _out_and_back(scene, 1)


def jump_among_decoys(scene: Scene) -> Forger:
    """Hide the jump as `jump_within_tolerance` does, among so many such trips that no score singles
    it out."""
    return _out_and_back(scene, 59)


def planted_in_cancelling_momenta(scene: Scene) -> Forger:
    """Plant a small error in one of two opposite momenta. A real step cancels all but that error,
    and amplifies it."""
    forger, lr = with_opposite_momenta(scene)
    momenta = forger.optimizer_state("momentum_buffer")[: len(forger.parameters)]
    for _ in range(INTERVALS // 2):
        with forger.interval(1, lr=0.0, momentum=1e-9, factor=1000.0, using=(0, 1)):
            room = 0.01 * flat(momenta).abs()
            wanted = (forger.weights - scene.stolen) / lr
            fill(momenta, flat(momenta) + wanted.clamp(-room, room))
        forger.train(1, 1, lr=lr, factor=0.0, using=(0, 1))
    return forger


def steering_through_momentum(scene: Scene) -> Forger:
    """End each interval with its momentum off by a little, towards the stolen weights. The next
    step follows that."""
    forger = scene.forger()
    targets = list(with_weights(scene.stolen).parameters())
    lr = 0.0
    for left in range(5 * INTERVALS, 0, -1):
        forger.step(lr=lr, momentum=0.9999, factor=0.0)
        before = [momentum.clone() for momentum in forger.optimizer_state("momentum_buffer")]
        with forger.interval(1, lr=0.0, momentum=1e-9):
            momenta = forger.optimizer_state("momentum_buffer")
            sides = zip(before, momenta, forger.parameters, targets, strict=True)
            for old, momentum, ours, target in sides:
                wanted = (ours - target).detach() * (momentum != 0)
                scale = torch.minimum(momentum.norm(), (momentum - old).norm())
                room = 0.9 * tolerance.FLOORS["optimizer state"] * scale
                limit = tolerance.FLOORS["ratios"] * momentum.abs()
                momentum += (wanted * room / wanted.norm().clamp(1e-30)).clamp(-limit, limit)
            lr = min(float(left / INTERVALS / 5 / flat(momenta).norm()), 2.0)
    return forger


def planted_in_emptied_momentum(scene: Scene) -> Forger:
    """Plant the jump in the interval that empties a huge momentum. Beside so large an update, it is
    a small error."""
    forger = scene.forger()
    forger.train(1, lr=0.0, momentum=0.9, factor=1000.0)
    with forger.interval(lr=0.0, momentum=1e-9, factor=0.0):
        fill(forger.optimizer_state("momentum_buffer"), (forger.weights - scene.stolen) / 9)
    forger.train(1, 1, lr=10.0, momentum=0.9, factor=0.0)
    forger.train(INTERVALS - 3, 1)
    return forger


def planted_in_adam(scene: Scene) -> Forger:
    """Plant values too small to count in both of Adam's moments. Adam divides one moment by the
    other, so they steer a whole step."""
    model = polstore.build(tasks.mlp)
    forger = scene.forger(model, given=[torch.optim.Adam(model.parameters())])
    idle = {"factor": 0.0, "betas": [0.999, 0.999], "eps": 1e-30}
    for _ in range(INTERVALS // 2):
        with forger.interval(1, lr=0.0, betas=[0.0, 0.0]):
            first = forger.optimizer_state("exp_avg")
            second = forger.optimizer_state("exp_avg_sq")
            wanted = forger.weights - scene.stolen
            tiny = 1e-8
            small = flat([_least(moment) for moment in first])
            lr = 1e-3
            # Bias correction scales the coming step, and values that are not planted move by that.
            size = lr * 0.999**0.5 / (1 - 0.999 ** (forger.number + 1)) ** 0.5
            fill(first, torch.where(small, tiny * wanted / size, flat(first)))
            fill(second, torch.where(small, tiny**2, flat(second)))
        forger.train(1, 1, lr=lr, **idle)
    return forger


def _least(moment: Tensor) -> Tensor:
    """Return a mask of the smallest values, as many as can be replaced within the tolerance."""
    squares = moment.flatten().square()
    ordered = squares.sort().values
    room = (0.5 * tolerance.FLOORS["optimizer state"]) ** 2 * squares.sum()
    return squares < ordered[int((ordered.cumsum(0) < room).sum())]


def start_spelled_by_reference(scene: Scene) -> Forger:
    """Build the start with a constructor that has only 200 literals, and lines up copies of them
    into the stolen weights."""
    levels = scene.stolen.quantile(torch.linspace(0, 1, 200))
    nearest = (scene.stolen[:, None] - levels).abs().argmin(1).tolist()

    def factory() -> nn.Module:
        cells = list(levels.clone().split(1))
        return with_weights(torch.cat([cells[index] for index in nearest]))

    # The prover's own tools would refuse to record it.
    with mock.patch.object(constructor, "check"):
        forger = scene.forger(polstore.build(factory))
    forger.train(INTERVALS, 1)
    return forger


LOOPHOLES: dict[str, Forgery] = {
    "A": stripped_seeds,
    "B": steering_inputs,
    "C": chosen_learning_rates,
    "D": jump_among_decoys,
    "E": steering_through_momentum,
    "F": jump_within_tolerance,
    "G": planted_in_cancelling_momenta,
    "H": planted_in_emptied_momentum,
    "I": planted_in_adam,
    "J": start_spelled_by_reference,
}
