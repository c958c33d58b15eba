"""Trains ResNet-20 on Fashion-MNIST while recording. The marked lines are all that changed.

The data (Xiao, Rasul and Vollgraf, 2017) comes with Debian's `dataset-fashion-mnist`.
"""

import argparse
import gzip
import os
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import polstore

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def fashion_mnist(split: str = "train", rows: int | None = None) -> TensorDataset:
    """Images from 0 to 1, and their labels. `split` is "train" or "test"."""

    def read(kind: str, header: int) -> Tensor:
        path = FOLDER / f"{'train' if split == 'train' else 't10k'}-{kind}-ubyte.gz"
        if not path.exists():
            raise SystemExit(
                f"{path} is missing. Install dataset-fashion-mnist, or set FASHION_MNIST."
            )
        return torch.tensor(
            np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)
        )

    images = read("images-idx3", 16).reshape(-1, 1, 28, 28)[:rows]
    return TensorDataset(images / 255, read("labels-idx1", 8)[:rows].long())


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.added = outputs - inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, 2 if self.added else 1, 1, bias=False)
        self.norm1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.norm2 = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        shortcut = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, 0, self.added)) if self.added else x
        return F.relu(self.norm2(self.conv2(F.relu(self.norm1(self.conv1(x))))) + shortcut)


class ResNet20(nn.Sequential):
    def __init__(self) -> None:
        widths = [16] * 4 + [32] * 3 + [64] * 3
        super().__init__(
            *(nn.Conv2d(1, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
            *map(Block, widths, widths[1:]),
            *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)),
        )


def loss_fn(model: nn.Module, batch: list[Tensor]) -> Tensor:
    images, labels = batch
    # Augmentation belongs in the loop, where an auditor replays it from the dataset's own rows.
    flipped = torch.rand(images.shape[0], 1, 1, 1, device=images.device) < 0.5
    return F.cross_entropy(model(torch.where(flipped, images.flip(3), images)), labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", default="proofs")
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--rows", type=int, help="train on only this many images")
    args = parser.parse_args()

    dataset = fashion_mnist("train", args.rows)
    model = polstore.build(ResNet20)  # changed
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9, weight_decay=1e-4)
    steps = args.epochs * -(-len(dataset) // 128)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    with polstore.record(args.store, model, optimizer) as run:  # changed
        for _ in range(args.epochs):
            for batch in run.batches(dataset, batch_size=128):  # changed
                optimizer.zero_grad()
                loss_fn(model, batch).backward()
                optimizer.step()
                schedule.step()

    images, labels = fashion_mnist("test", 1000).tensors
    with torch.no_grad():
        accuracy = (model.eval()(images).argmax(1) == labels).float().mean()
    print(f"accuracy {accuracy:.1%}\npolstore verify --store {args.store} {run.root}")


if __name__ == "__main__":
    main()
