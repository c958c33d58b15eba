"""What recording adds to training. A recorded and a plain model take turns, so both meet the same
machine, and the recorded one's turn lasts until its commit is durable."""

import statistics
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

import polstore
from benchmarks.measure import scratch, seconds
from examples.resnet20 import ResNet20, fashion_mnist, loss_fn


def train(
    optimizer: torch.optim.Optimizer, loss: Callable[[Any], Any], batches: Iterable[Any]
) -> None:
    for batch in batches:
        optimizer.zero_grad()
        loss(batch).backward()
        optimizer.step()


def pair(factory: Callable[[], nn.Module]) -> tuple[list[nn.Module], list[torch.optim.Optimizer]]:
    models = [polstore.build(factory), factory()]
    return models, [torch.optim.SGD(m.parameters(), lr=0.05, momentum=0.9) for m in models]


def whole_run(turns: int = 5) -> None:
    dataset, (models, optimizers) = fashion_mnist(), pair(ResNet20)
    plain = ([t[rows] for t in dataset.tensors] for rows in torch.randperm(60000).split(128))
    times: list[list[float]] = [[], []]
    with polstore.record(scratch(), models[0], optimizers[0], loss_fn) as run:
        batches = chain.from_iterable(repeat(run.batches(dataset, 128)))

        def recorded() -> None:
            root = run.root
            train(optimizers[0], run.loss, islice(batches, 50))
            while run.root == root:
                time.sleep(0.001)

        for _ in range(turns + 1):
            times[0].append(seconds(recorded))
            times[1].append(
                seconds(
                    lambda: train(optimizers[1], partial(loss_fn, models[1]), islice(plain, 50))
                )
            )
    shares = sorted(
        ours / theirs - 1 for ours, theirs in zip(times[0][1:], times[1][1:], strict=True)
    )
    print(
        f"ResNet-20, batch 128, {statistics.median(times[1]):.1f} s an interval: overhead "
        f"{sum(times[0][1:]) / sum(times[1][1:]) - 1:.1%}"
    )
    print(f"  single intervals from {shares[0]:.1%} to {shares[-1]:.1%}")
    print(
        "  once, for capture, self-check and storing the dataset: "
        f"{times[0][0] - times[1][0]:.1f} s"
    )


def one_call(*extra: nn.Module) -> None:
    def loss(model: nn.Module, batch: Any) -> Any:
        return F.cross_entropy(model(batch[0]), batch[1])

    models, optimizers = pair(
        lambda: nn.Sequential(
            nn.Flatten(), nn.Linear(784, 32), nn.ReLU(), *extra, nn.Linear(32, 10)
        )
    )
    batch, samples = (
        fashion_mnist("test", 16).tensors,
        [list[tuple[float, float]]() for _ in models],
    )
    with polstore.record(scratch(), models[0], optimizers[0], loss) as run:
        for _ in range(3000):
            for call, optimizer, found in zip(
                (run.loss, partial(loss, models[1])), optimizers, samples, strict=True
            ):
                optimizer.zero_grad()
                began = time.perf_counter()
                value = call(batch)
                called = time.perf_counter()
                value.backward()
                optimizer.step()
                found.append((called - began, time.perf_counter() - began))
    ours, theirs = (
        [statistics.median(c) * 1e6 for c in zip(*found, strict=True)] for found in samples
    )
    print(
        f"a small MLP{' with dropout' * bool(extra)}, batch 16, median: run.loss adds "
        f"{ours[0] - theirs[0]:.0f} us to {theirs[0]:.0f} us"
    )
    print(f"  all hooks add {ours[1] - theirs[1]:.0f} us to a whole step of {theirs[1]:.0f} us")


if __name__ == "__main__":
    whole_run()
    one_call()
    one_call(nn.Dropout(0.1))
