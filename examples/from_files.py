"""Saves two checkpoints and a log of the steps between them, for `polstore commit`."""

import json

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn


def make():
    """Return the model, its optimizer and its loss, which gets a dict of the data's columns."""
    model = nn.Linear(64, 10)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
    return model, optimizer, lambda model, batch: F.cross_entropy(model(batch["x"]), batch["y"])


if __name__ == "__main__":
    data = {name: torch.tensor(column) for name, column in np.load("data.npz").items()}
    model, optimizer, loss_fn = make()

    def save(step):
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        torch.save(state, f"step-{step}.pt")

    save(0)
    with open("steps.jsonl", "w") as log:
        for step in range(50):
            rows = torch.randint(len(data["y"]), (32,))
            optimizer.zero_grad()
            loss_fn(model, {name: column[rows] for name, column in data.items()}).backward()
            optimizer.step()
            print(json.dumps({"step": step, "indices": rows.tolist()}), file=log)
    save(50)
