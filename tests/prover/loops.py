"""A plain training loop with places for a test's variations."""

import torch

import polstore
from tests.models import digits, loss_fn, mlp, sgd


def start(factory=mlp):
    torch.manual_seed(0)
    return polstore.build(factory)


def plain_step(run, optimizer, batch):
    optimizer.zero_grad()
    run.loss(batch).backward()
    optimizer.step()


def loop(
    model=None,
    optimizer=None,
    loss=loss_fn,
    *,
    step=plain_step,
    batches=None,
    after=None,
    epochs=1,
    **options,
):
    """Records into ./proofs, 7 steps an epoch, and returns the finished run."""
    model = start() if model is None else model
    optimizer = sgd(model) if optimizer is None else optimizer
    with polstore.record("proofs", model, optimizer, loss, **{"every": 4} | options) as run:
        for _ in range(epochs):
            for batch in batches(run) if batches else run.batches(digits(), 32):
                step(run, optimizer, batch)
                if after:
                    after(run)
    return run


def logged(run, store="proofs"):
    from polstore.proof.reader import Proof
    from polstore.store.objects import Store

    proof = Proof(Store.open(store), run.root)
    return proof, [step for log in proof.logs() for step in log.steps]
