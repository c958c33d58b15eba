"""Small chaotic runs, and another machine to audit them on."""

import torch
from torch import nn

import polstore
from evaluation import imitation
from polstore.proof import routes
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.models import digits, loss_fn


def deep():
    """Under TF32 its beginning is chaotic, as ResNet-20's is."""

    def block(inputs):
        return nn.Sequential(
            nn.Conv2d(inputs, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
        )

    return nn.Sequential(
        block(1), *(block(16) for _ in range(5)), nn.Flatten(), nn.Linear(1024, 10)
    )


class Sine(nn.Module):
    def forward(self, x):
        return x.sin()


def wild():
    """Any difference grows by a steady factor in each step."""
    linears = [nn.Linear(*sizes) for sizes in ((256, 32), (32, 32), (32, 32), (32, 10))]
    for linear in linears:
        nn.init.normal_(linear.weight, std=2 / linear.in_features**0.5)
    rest = (module for linear in linears for module in (Sine(), linear))
    return nn.Sequential(nn.Conv2d(1, 4, 3, 1, 1), nn.Flatten(), *rest)


def optimizer_for(model):
    return torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)


def train(store="store", factory=wild, *, traced=False, steps=24, at_step=None, **options):
    torch.manual_seed(0)
    optimizer = optimizer_for(model := polstore.build(factory))
    given = None if traced else loss_fn
    with polstore.record(store, model, optimizer, given, **{"every": 24} | options) as run:
        while run.step < steps:
            for batch in run.batches(digits(192), 16):
                optimizer.zero_grad()
                (loss_fn(model, batch) if traced else run.loss(batch)).backward()
                optimizer.step()
                if at_step:
                    at_step(run)
                if run.step == steps:
                    break
    return run.root


def elsewhere():
    """Kernels that sum in another order."""
    return imitation.gpu(tf32=False, repeats=lambda: False)


def verify_elsewhere(root, store="store", **options):
    with elsewhere():
        return polstore.verify(root, store, **options)


def waypoints(root, store="store"):
    proof = Proof(Store.open(store), root)
    return [each.step for link in proof.links[1:] for each in routes.read(proof.store, link)]
