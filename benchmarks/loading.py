"""What adopting a loader of JPEGs costs. The user's own and the adopted one take epochs in turn."""

import statistics
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

import polstore
from benchmarks.measure import scratch, seconds
from examples.resnet20 import fashion_mnist

IMAGES = 512
ROUNDS = 21


def jpegs() -> datasets.ImageFolder:
    """Of the size of ImageNet's, with noise so that they are as long."""
    folder = Path(scratch())
    (images, labels) = fashion_mnist("test", IMAGES).tensors
    for number, (image, label) in enumerate(zip(images, labels, strict=True)):
        large = transforms.functional.resize(image.sigmoid(), [375, 500])
        (folder / str(int(label))).mkdir(parents=True, exist_ok=True)
        picture = transforms.functional.to_pil_image(0.85 * large + 0.15 * torch.rand(3, 375, 500))
        picture.save(folder / str(int(label)) / f"{number}.jpg", quality=90)
    steps = [transforms.RandomResizedCrop(224), transforms.RandomHorizontalFlip()]
    steps += [transforms.ToTensor(), transforms.Normalize(0.5, 0.25)]
    return datasets.ImageFolder(folder, transforms.Compose(steps))


def epoch(loader: Iterable[Any]) -> None:
    for _ in loader:
        pass


def compare(dataset: Any, workers: int) -> None:
    loader = DataLoader(dataset, 64, shuffle=True, num_workers=workers)
    times = ([], [])
    with polstore.record(scratch(), nn.Linear(1, 1)) as run:
        loaders = loader, run.batches(loader)
        epoch(loaders[1])
        for turn in range(ROUNDS):
            for kind in (turn % 2, 1 - turn % 2):
                with run._recorder.observer.unseen():
                    times[kind].append(seconds(partial(epoch, loaders[kind])))
    added = sorted(ours / theirs - 1 for theirs, ours in zip(*times, strict=True))
    print(
        f"{workers} workers: "
        f"{statistics.median(times[0]) / IMAGES * 1e3:.2f} ms an image. Adopting adds "
        f"{statistics.median(added):.1%}, and in single epochs {added[0]:.1%} to {added[-1]:.1%}."
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    images = jpegs()
    for count in (0, 2):
        compare(images, count)
