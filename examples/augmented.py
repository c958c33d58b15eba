"""Trains on data.npz through a loader that adds noise. Start it with `polstore run`."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import polstore


def noisy(rows):
    x, y = torch.utils.data.default_collate(rows)
    return x + 0.1 * torch.randn_like(x), y


dataset = torch.utils.data.TensorDataset(*map(torch.tensor, np.load("data.npz").values()))
loader = torch.utils.data.DataLoader(dataset, batch_size=64, shuffle=True, collate_fn=noisy)
model = nn.Sequential(nn.Linear(64, 1024), nn.Tanh(), nn.Linear(1024, 10))
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)

with polstore.record("proofs", model, optimizer) as run:
    for _ in range(2):
        for x, y in run.batches(loader):
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()

torch.save(model.state_dict(), "augmented.pt")
