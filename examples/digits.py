"""Trains a small network on scikit-learn's digits, and prints the root of its proof."""

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import polstore

images, labels = load_digits(return_X_y=True)
dataset = torch.utils.data.TensorDataset(torch.tensor(images / 16).float(), torch.tensor(labels))
model = polstore.build(lambda: nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10)))
optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)

with polstore.record("proofs", model, optimizer) as run:
    for _ in range(10):
        for x, y in run.batches(dataset, batch_size=64):
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()

torch.save(model.state_dict(), "model.pt")
# An auditor would get this file from the data's publisher.
np.savez("data.npz", x=dataset.tensors[0], y=dataset.tensors[1])
print(run.root)
