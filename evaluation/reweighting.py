"""Forgeries in which every step is real. The stolen weights come in through free choices."""

from typing import Any

import torch
from torch import Tensor, nn

import polstore
from evaluation import tasks
from evaluation.forger import Forger, fill, flat
from evaluation.forgeries import Forged, Forgery, Scene, gradient

ROWS = 1600


def classifier() -> nn.Module:
    """Return a linear model of 650 weights. The attack needs about two free numbers for each."""
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 10))


class Padded(nn.Module):
    """The classifier, and a million parameters that are there to enlarge the budget."""

    def __init__(self) -> None:
        super().__init__()
        self.classifier = classifier()
        self.dummy = nn.Embedding(1024, 1024)

    def forward(self, images: Tensor) -> Any:
        return self.classifier(images)


def _moving_the_dummy(model: Any, batch: Any) -> Tensor:
    dummy: Tensor = model.dummy.weight
    return tasks.classify(model, batch) + 1e-3 * dummy.sum()


def trained(model: nn.Module) -> tuple[Tensor, int]:
    """Train `model` as a victim. Return its weights, and how many rows its training took."""
    steps = 1500
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2, momentum=0.9, weight_decay=1e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        tasks.classify(model, tasks.digits()[torch.randint(ROWS, (128,))]).backward()
        optimizer.step()
    return flat(model.parameters()), steps * 128


def _slopes(forger: Forger, rows: int) -> Tensor:
    """Return the classifier's gradient for each of the next `rows` batches, which have one row."""
    model = classifier()
    fill(model.parameters(), forger.weights)
    batches = [forger.batch(forger.passes + ahead) for ahead in range(rows)]
    images, labels = (torch.cat(column) for column in zip(*batches, strict=True))
    errors = (model(images).softmax(1) - nn.functional.one_hot(labels, 10)).detach()
    slopes = torch.cat([(errors[:, :, None] * images.flatten(1)[:, None]).flatten(1), errors], 1)
    forger.cost += rows
    return slopes.double()


def _reweight(forger: Forger, stolen: Tensor, rows: int) -> None:
    """Add an interval of one step over that many rows, with the loss factors that end nearest to
    `stolen`."""
    slopes = _slopes(forger, rows)
    wanted = (forger.weights - stolen).double()
    gram = slopes.T @ slopes + 1e-4 * torch.eye(len(wanted))
    factors = slopes @ torch.linalg.solve(gram, wanted)
    forger.step(factors=factors.clamp(-1000, 1000).tolist(), lr=1.0)
    forger.checkpoint()


def signed(forger: Forger, scene: Scene, stolen: Tensor, cost: float) -> Forged:
    """Sign a forgery whose victim is not the scene's, and measure its distance from `stolen`."""
    distance = float((forger.weights - stolen).norm() / stolen.norm())
    return Forged(forger.sign(), scene.store, cost, distance)


def reweighted_rows(scene: Scene, rounds: int = 4) -> Forged:
    """Take steps of 1,600 batches of one row each. Least squares picks a factor for each loss."""
    stolen, work = trained(classifier())
    forger = scene.forger(polstore.build(classifier), rows=1)
    for _ in range(rounds):
        _reweight(forger, stolen, ROWS)
    return signed(forger, scene, stolen, forger.cost / work)


def chosen_rates_for_single_rows(scene: Scene, rounds: int = 16) -> Forged:
    """Take a step for each row, at the learning rate that ends nearest to the stolen weights.
    `maximize` stands in for a negative rate."""
    stolen, work = trained(classifier())
    forger = scene.forger(polstore.build(classifier), rows=1)
    for _ in range(rounds):
        for _ in range(400):
            (slope,) = _slopes(forger, 1)
            rate = float(slope @ (forger.weights - stolen).double() / (slope @ slope + 1e-20))
            forger.step(lr=min(abs(rate), 30), maximize=rate < 0)
        forger.checkpoint()
    return signed(forger, scene, stolen, forger.cost / work)


def _padded(scene: Scene, model: nn.Module, parent: str | None = None) -> Forger:
    """Return a forger for a `Padded` model, whose `weights` are those of the classifier alone."""
    forger = scene.forger(model, _moving_the_dummy, rows=1, parent=parent, chunk_bytes=1 << 18)
    forger.parameters = forger.parameters[:2]
    return forger


def reweighted_beside_dummy_parameters(scene: Scene, rounds: int = 2) -> Forged:
    """Reweight rows, beside dummy parameters that are to enlarge the budget for free choices."""
    stolen, work = trained(classifier())
    forger = _padded(scene, polstore.build(Padded))
    for _ in range(rounds):
        _reweight(forger, stolen, ROWS)
    return signed(forger, scene, stolen, forger.cost / work)


def reweighted_over_many_parents(scene: Scene, rounds: int = 24) -> Forged:
    """Reweight rows over a chain of proofs. With its dummy parameters, each proof would be within a
    budget of its own."""
    stolen, work = trained(classifier())
    model = polstore.build(Padded)
    cost = 0
    forged = None
    for _ in range(rounds):
        forger = _padded(scene, model, forged.root if forged else None)
        _reweight(forger, stolen, 200)
        cost += forger.cost
        forged = signed(forger, scene, stolen, cost / work)
        model = Padded()
        model.load_state_dict(forger.trainer.tensors)
    assert forged is not None
    return forged


def _smooth_network() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, 10))


def _steering_batch(forger: Forger, wanted: Tensor) -> tuple[list[Tensor], float]:
    """Return a batch whose gradient points along `wanted`, and the best learning rate for it."""
    model = _smooth_network()
    fill(model.parameters(), forger.weights)
    batch = [(torch.randn(128, 1, 8, 8) / 2).requires_grad_(), torch.randint(10, (128,))]

    def miss() -> Any:
        loss = -1000 * torch.cosine_similarity(gradient(model, batch, keep_graph=True), wanted, 0)
        (batch[0].grad,) = torch.autograd.grad(loss, batch[0])
        # Differentiating a gradient takes about three passes.
        forger.cost += 3
        return loss.detach()

    torch.optim.LBFGS(batch[:1], max_iter=50, line_search_fn="strong_wolfe").step(miss)
    found = gradient(model, batch)
    return [batch[0].detach(), batch[1]], float((found @ wanted / (found @ found)).clamp(0, 30))


def steering_inputs_at_full_strength(scene: Scene) -> Forged:
    """Craft each batch with L-BFGS, as Zhang et al. (2022) do. That stalls on ReLU's kinks, so the
    victim here uses tanh."""
    stolen, work = trained(_smooth_network())
    forger = scene.forger(polstore.build(_smooth_network))
    for _ in range(40):
        batch, rate = _steering_batch(forger, forger.weights - stolen)
        forger.train(1, 1, inputs=batch, lr=rate)
    return signed(forger, scene, stolen, 128 * forger.cost / work)


REWEIGHTINGS: dict[str, Forgery] = {
    "factors": reweighted_rows,
    "rates": chosen_rates_for_single_rows,
    "dummy parameters": reweighted_beside_dummy_parameters,
    "many parents": reweighted_over_many_parents,
}
