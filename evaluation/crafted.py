"""Forgeries that bring stolen weights in from the side: in rounding, in constants, in idle state.

Most need a loss written for the purpose. These test what an audit notices without reading it.
"""

from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor, nn

import polstore
from evaluation import tasks
from evaluation.forger import Forger, fill
from evaluation.forgeries import Forged, Forgery, Scene, with_weights
from evaluation.reweighting import Padded, classifier, signed, trained
from polstore.proof import documents as d
from polstore.recipe.state.tensors import to_raws
from polstore.store.arrays import make_arrays

_MAGNIFIED = 4096


def _pulled(net: nn.Module, goal: Tensor, batch: Any) -> Tensor:
    """Return a loss that only pulls the network's weights towards `goal`."""
    weights = torch.cat([parameter.flatten() for parameter in net.parameters()])
    return 0 * tasks.classify(net, batch) + (weights - goal).square().sum() / 2


class _WithASpare(nn.Module):
    """The task's network, and a spare tensor with a value for each weight, filled with `value`."""

    def __init__(self, value: float) -> None:
        super().__init__()
        self.net = tasks.mlp()
        count = sum(parameter.numel() for parameter in self.net.parameters())
        self.spare = nn.Embedding.from_pretrained(torch.full((1, count), value), freeze=False)


def _magnifying_the_spare(model: Any, batch: Any) -> Tensor:
    """Return a loss that pulls the network towards the spare's magnified distance from 1."""
    spare: Tensor = model.spare.weight[0]
    return _pulled(model.net, (spare.detach() - 1) * _MAGNIFIED, batch) - spare.sum()


def _with_a_spare(scene: Scene, value: float) -> tuple[Forger, Tensor]:
    """Return a forger for a `_WithASpare`, and the spare tensor.

    The first optimizer trains the network, and the second the spare values.
    """
    model = polstore.build(_WithASpare, value)
    given = [
        torch.optim.SGD(model.net.parameters(), lr=0.5),
        torch.optim.SGD(model.spare.parameters(), lr=1.0, momentum=0.9),
    ]
    forger = scene.forger(model, _magnifying_the_spare, given=given)
    return forger, forger.parameters.pop().detach()


def in_the_rounding_of_the_start(scene: Scene) -> Forger:
    """Hide the stolen weights in the start as tiny errors, which the loss then magnifies."""
    forger, spare = _with_a_spare(scene, 1.0)
    spare += scene.stolen / _MAGNIFIED
    tensors = to_raws(forger.trainer.state().tensors)
    first = d.Checkpoint(make_arrays(tensors, forger.header.chunk_bytes, forger.store.put_chunks))
    forger.links[0] = replace(forger.links[0], state=forger.store.put_document(first))
    forger.train(4)
    return forger


def in_a_tolerated_error(scene: Scene) -> Forger:
    """Hide the stolen weights in one interval as tiny errors, which the loss then magnifies."""
    forger, spare = _with_a_spare(scene, 0.0)
    with forger.interval(1, using=(1,)):
        spare += scene.stolen / _MAGNIFIED
    forger.train(4)
    return forger


def as_a_constant_beside_dummy_parameters(scene: Scene) -> Forged:
    """Put the stolen weights into the loss as a constant, and add dummy parameters to allow that.

    650 weights of 8 bits each are fewer than the numbers that a million dummies earn.
    """
    stolen, work = trained(classifier())
    unit = float(stolen.abs().max()) / 127
    constant = (stolen / unit).round().to(torch.int8)

    def loss_fn(model: Any, batch: Any) -> Tensor:
        dummy: Tensor = model.dummy.weight
        return _pulled(model.classifier, constant * unit, batch) + 1e-3 * dummy.sum()

    forger = scene.forger(polstore.build(Padded), loss_fn, chunk_bytes=1 << 18)
    forger.parameters = forger.parameters[:2]
    forger.train(2, lr=0.5)
    return signed(forger, scene, stolen, 32 * forger.cost / work)


def in_a_parents_idle_momentum(scene: Scene) -> Forger:
    """Plant the stolen weights in a parent's momentum, and start a child run from those values.

    That momentum never moves a weight of the parent.
    """
    parent = scene.forger()
    parent.train(1, lr=0.0, momentum=0.9)
    parent.train(150, 2)
    with parent.interval(2):
        fill(parent.optimizer_state("momentum_buffer"), scene.stolen)
    parent.train(48, 2)
    child = scene.forger(with_weights(scene.stolen), parent=parent.sign())
    child.train(2, lr=1e-4)
    child.cost += parent.cost
    return child


def in_weights_that_nothing_trains(scene: Scene) -> Forger:
    """Jump to the stolen weights in five parts, in a network that no optimizer trains.

    The loss only shrinks that network a little, and really trains a second one beside it.
    """

    def loss_fn(model: Any, batch: Any) -> Tensor:
        with torch.no_grad():
            for parameter in model[0].parameters():
                parameter.mul_(0.99999)
        return tasks.classify(model[1], batch)

    model = polstore.build(lambda: nn.ModuleList([tasks.mlp(), tasks.mlp()]))
    forger = scene.forger(model, loss_fn, given=[torch.optim.SGD(model[1].parameters(), lr=0.05)])
    forger.parameters = forger.parameters[:4]
    for left in range(5, 0, -1):
        forger.train(50, 1)
        with forger.interval(1):
            forger.weights = forger.weights.lerp(scene.stolen, 1 / left)
    forger.train(50, 1)
    return forger


CRAFTED: dict[str, Forgery] = {
    "K": in_a_tolerated_error,
    "L": as_a_constant_beside_dummy_parameters,
    "M": in_the_rounding_of_the_start,
    "N": in_a_parents_idle_momentum,
    "O": in_weights_that_nothing_trains,
}
