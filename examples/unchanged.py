"""A trainer that knows nothing of polstore: python unchanged.py SEED [CHECKPOINT]"""

import sys

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

x, y = map(torch.tensor, np.load("data.npz").values())
seed = int(sys.argv[1])
torch.manual_seed(seed)
model = nn.Sequential(nn.Linear(64, 1024), nn.Tanh(), nn.Linear(1024, 10))
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
state = {"epoch": 0}
if sys.argv[2:]:
    state = torch.load(sys.argv[2])
    model.load_state_dict(state["model"])

for epoch in range(state["epoch"] + 1, 4):
    torch.manual_seed(seed + epoch)
    for rows in torch.randperm(len(y)).split(64):
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
    torch.save({"model": model.state_dict(), "epoch": epoch}, f"epoch-{epoch}.pt")
