"""A script that records itself. Tests change its lines, and start it with `polstore run`."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

import polstore


class Digits(torch.utils.data.Dataset):
    def __init__(self):
        self.rows = np.loadtxt("digits.csv", delimiter=",", dtype=np.float32)

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, row):
        pixels = torch.from_numpy(self.rows[row, 1:]) / 16
        return pixels + np.random.uniform(0, 0.1), int(self.rows[row, 0])


torch.manual_seed(0)
loader = DataLoader(Digits(), 32, shuffle=True)
model = nn.Sequential(nn.Linear(64, 320), nn.Tanh(), nn.Linear(320, 320), nn.Linear(320, 10))
teacher = nn.Linear(64, 10).requires_grad_(False)
optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

with polstore.record("proofs", model, optimizer, every=5, resume=True) as run:
    for _ in range(run.epoch, 2):
        for x, y in run.batches(loader):
            optimizer.zero_grad()
            logits = model(x)
            loss = functional.cross_entropy(logits, y) + 0.1 * (logits - teacher(x)).square().mean()
            loss.backward()
            optimizer.step()
torch.save(model.state_dict(), "model.pt")
