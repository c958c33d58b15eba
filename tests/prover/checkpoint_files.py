"""A training script that knows nothing of polstore, and the files that it leaves."""

import json
from pathlib import Path

import numpy as np
import torch

from tests.models import digits

RECIPE = """
import torch
import torch.nn.functional as F
from tests.models import convnet

def make():
    print("a recipe may print")
    model = convnet()
    groups = [{"params": model[:2].parameters()}, {"params": model[2:].parameters()}]
    optimizer = torch.optim.AdamW(groups, lr=0.01)
    return model, optimizer, lambda model, batch: F.cross_entropy(model(batch["x"]), batch["y"])
"""


def train(recipe=RECIPE, steps=9, *, schedule=True, save=None):
    """Writes recipe.py, data.npz, steps.jsonl and 0.pt, 3.pt, ... and returns the logged steps."""
    Path("recipe.py").write_text(recipe)
    data = dict(zip("xy", digits().tensors, strict=True))
    np.savez("data.npz", **data)
    torch.manual_seed(0)
    exec(recipe, code := {})
    model, optimizer, loss_fn = code["make"]()
    logged = []
    order = torch.Generator().manual_seed(1)
    for step in range(steps + 1):
        if step % 3 == 0 and save:
            save(model, optimizer, step)
        elif step % 3 == 0:
            torch.save(
                {"model": model.state_dict(), "optimizer": optimizer.state_dict()}, f"{step}.pt"
            )
        if step == steps:
            break
        parts = [
            torch.randperm(200, generator=order)[: 16 + step].tolist() for _ in range(1 + step % 2)
        ]
        entry = {"step": step, "indices": parts if step % 2 else parts[0], "seed": 100 + step}
        if schedule:
            entry |= {
                "lr": [0.01 / (1 + step), 0.02],
                "betas": [0.8, 0.99],
                "clip_norm": 0.5,
                "epoch": step // 6,
            }
            for group, rate in zip(optimizer.param_groups, entry["lr"], strict=True):
                group.update(lr=rate, betas=(0.8, 0.99))
        optimizer.zero_grad()
        torch.manual_seed(entry["seed"])
        for rows in parts:
            (
                loss_fn(model, {name: column[rows] for name, column in data.items()}) / len(parts)
            ).backward()
        if schedule:
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        logged.append(entry)
    write_log(logged)
    return logged


def write_log(entries):
    Path("steps.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in entries))


def store_files():
    return {path: path.read_bytes() for path in Path(".polstore").rglob("*") if path.is_file()}
