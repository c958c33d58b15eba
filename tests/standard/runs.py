"""One ordinary loop, with a place for each way in which a run can depart from it."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import polstore
from tests.models import digits, mlp


def cross_entropy(model, x, y, step):
    return F.cross_entropy(model(x), y)


def record(
    factory=mlp,
    loss=cross_entropy,
    *,
    data=None,
    optimizer=lambda model: torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9),
    scheduler=None,
    skips=lambda step: False,
    before_update=lambda model, optimizer, step: None,
    after_update=lambda model, optimizer, step: None,
    epochs=2,
    accumulation=1,
    build=polstore.build,
    exported=False,
    every=4,
    store="proofs",
    **options,
):
    """7 batches an epoch. Returns the root, and leaves the auditor's copy of the data."""
    data = data or digits()
    np.savez("data.npz", *data.tensors)
    model = build(factory)
    optimizer = optimizer(model)
    scheduler = scheduler and scheduler(optimizer)
    loss_fn = (lambda model, batch: loss(model, *batch, 0)) if exported else None
    with polstore.record(store, model, optimizer, loss_fn, every=every, **options) as run:
        for epoch in range(epochs):
            for place, batch in enumerate(run.batches(data, 32)):
                if skips(7 * epoch + place):
                    continue
                step = run.step
                value = run.loss(batch) if exported else loss(model, *batch, step)
                (value / accumulation if accumulation > 1 else value).backward()
                if (place + 1) % accumulation == 0 or place == 6:
                    before_update(model, optimizer, step)
                    optimizer.step()
                    optimizer.zero_grad()
                    after_update(model, optimizer, step)
                    scheduler and scheduler.step()
    return run.root


def audit(root, **options):
    usual = {"data": "data.npz", "require_recipe": "standard", "seed": 0}
    return polstore.verify(root, "proofs", **usual | options)


def clipping(limit):
    return lambda model, *_: nn.utils.clip_grad_norm_(model.parameters(), limit)
