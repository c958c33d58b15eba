"""What recording adds to training. A recorded and a plain model take steps in turn, so both meet
the same machine. The recorded one's step lasts until any commit that it starts is durable."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import chain, repeat
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

import polstore
from benchmarks.measure import scratch, seconds
from examples.resnet20 import ResNet20, fashion_mnist, loss_fn


def step(optimizer: torch.optim.Optimizer, loss: Callable[[Any], Any], batch: Any) -> None:
    optimizer.zero_grad()
    loss(batch).backward()
    optimizer.step()


def pair(factory: Callable[[], nn.Module]) -> tuple[list[nn.Module], list[torch.optim.Optimizer]]:
    models = [polstore.build(factory), factory()]
    return models, [torch.optim.SGD(m.parameters(), lr=0.05, momentum=0.9) for m in models]


def whole_run(intervals: int = 4, every: int = 50, early: int = 4) -> None:
    """An interval's batches go to the background together, at its end, so none of the recorder's
    work falls into the plain model's turns."""
    dataset = fashion_mnist()
    (models, optimizers) = pair(ResNet20)
    plain = ([t[rows] for t in dataset.tensors] for rows in torch.randperm(60000).split(128))
    times = [[0.0] * (intervals + early) for _ in models]
    with polstore.record(scratch(), models[0], optimizers[0], loss_fn, every=every) as run:
        batches = chain.from_iterable(repeat(run.batches(dataset, 128)))

        def recorded() -> None:
            root = run.root
            step(optimizers[0], run.loss, next(batches))
            while run.step % every == 0 and run.root == root:
                time.sleep(0.001)

        for number in range((intervals + early) * every):
            times[0][number // every] += seconds(recorded)
            with run._recorder.observer.unseen():
                times[1][number // every] += seconds(
                    lambda: step(optimizers[1], partial(loss_fn, models[1]), next(plain))
                )
    ours, theirs = (each[early:] for each in times)
    once = sum(times[0][:early]) - sum(times[1][:early])
    shares = sorted(a / b - 1 for a, b in zip(ours, theirs, strict=True))
    print(
        f"ResNet-20, batch 128, {statistics.median(theirs):.1f} s an interval: overhead "
        f"{sum(ours) / sum(theirs) - 1:.1%}"
    )
    print(f"  single intervals from {shares[0]:.1%} to {shares[-1]:.1%}")
    print(f"  once, for capture, replays and storing the dataset: {once:.1f} s")


def one_call(*extra: nn.Module) -> None:
    def loss(model: nn.Module, batch: Any) -> Any:
        return F.cross_entropy(model(batch[0]), batch[1])

    models, optimizers = pair(
        lambda: nn.Sequential(
            nn.Flatten(), nn.Linear(784, 32), nn.ReLU(), *extra, nn.Linear(32, 10)
        )
    )
    batch = fashion_mnist("test", 16).tensors
    samples = [list[tuple[float, float]]() for _ in models]

    def time_a_step(
        call: Callable[[Any], Any], optimizer: torch.optim.Optimizer, found: list[Any]
    ) -> None:
        optimizer.zero_grad()
        began = time.perf_counter()
        value = call(batch)
        called = time.perf_counter()
        value.backward()
        optimizer.step()
        found.append((called - began, time.perf_counter() - began))

    with polstore.record(scratch(), models[0], optimizers[0], loss) as run:
        for _ in range(3000):
            time_a_step(run.loss, optimizers[0], samples[0])
            with run._recorder.observer.unseen():
                time_a_step(partial(loss, models[1]), optimizers[1], samples[1])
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
