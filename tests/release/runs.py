"""The runs whose stores are kept from each release. Each uses only what its first release offers.

All their numbers are small multiples of powers of two, so no sum is ever rounded. Any machine
therefore replays them in every bit, which a thin proof needs.
"""

import json
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import polstore

STORE = ".polstore"
NAME = "kept"
STEPS_IN_AN_EPOCH = 4
RECORDED = {
    "plain": {},
    "encrypted": {"encrypt": True},
    "thin": {"keep_every": 2},
    "private": {"keep_data": False},
    "unfinished": {},
    # From release 0.2.
    "traced": {"traced": True},
    "portable": {"traced": True, "portable": True},
    "packed": {"every": 1},
    "waypoints": {},
}


class Interrupted(Exception):
    pass


def columns():
    # The modulus is a prime above the number of rows, so that no two rows are equal.
    points = (torch.arange(32 * 8).reshape(32, 8) * 5 % 37 - 18) / 8
    return {"x": points, "y": points.repeat(1, 4).flip(0)}


def network():
    layer = nn.Linear(8, 32, bias=False)
    with torch.no_grad():
        layer.weight.random_(-16, 17).div_(32)
    return layer


def loss_fn(model, batch):
    x, y = batch.values() if isinstance(batch, dict) else batch
    return F.l1_loss(model(x), y)


def recipe(build=False):
    model = polstore.build(network) if build else network()
    return model, torch.optim.SGD(model.parameters(), lr=0.5, momentum=0.5), loss_fn


def train(store, epochs, stop_at=None, traced=False, **options):
    """Records up to that epoch, going on from what the store has. Returns the run and model."""
    torch.manual_seed(0)
    model, optimizer, _ = recipe(build=True)
    dataset = TensorDataset(*columns().values())
    options = {"every": 2, "name": NAME, "resume": True} | options
    exported = None if traced else loss_fn
    try:
        with polstore.record(store, model, optimizer, exported, **options) as run:
            for _ in range(run.epoch, epochs):
                for batch in run.batches(dataset, 8):
                    optimizer.zero_grad()
                    (loss_fn(model, batch) if traced else run.loss(batch)).backward()
                    optimizer.step()
                    if run.step == stop_at:
                        raise Interrupted
    except Interrupted:
        pass
    return run, model


def save_files(steps):
    """Trains without the recorder. Writes STEP.pt for each step, the step log and the data."""
    torch.manual_seed(0)
    model, optimizer, _ = recipe()
    data = columns()
    log = []
    for step in range(steps + 1):
        torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, f"{step}.pt")
        rows = [(8 * step + row) % 32 for row in range(8)]
        log.append(json.dumps({"step": step, "indices": rows}) + "\n")
        optimizer.zero_grad()
        loss_fn(model, {name: column[rows] for name, column in data.items()}).backward()
        optimizer.step()
    Path("steps.jsonl").write_text("".join(log))
    save_data()


def save_data():
    np.savez("data.npz", **{name: column.numpy() for name, column in columns().items()})
