"""What a trace adds to training. A traced and a plain model take steps in turn, so both meet the
same machine. A traced step lasts until any commit that it starts is durable."""

import statistics
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import chain, cycle, repeat
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import polstore
from benchmarks import gpt2
from benchmarks.measure import scratch, seconds
from benchmarks.overhead import pair
from examples.resnet20 import ResNet20, fashion_mnist, loss_fn
from polstore.proof.reader import Proof
from polstore.store import canonical
from polstore.store.objects import Store


class Counting(TorchDispatchMode):
    """The least that any watcher of operators costs."""

    count = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func._op(*args, **kwargs or {})


class Timed(NamedTuple):
    traced: list[float]
    plain: list[float]
    operators: int
    log_bytes: float


def in_turn(
    models: Any,
    optimizers: Any,
    loss: Any,
    batches: Callable[[polstore.Run | None], Iterable[Any]],
    steps: int,
    every: int,
) -> Timed:
    """Each goes first in every other turn. The times leave out the first interval, with its
    self-check. `batches` is given the run for the traced model's."""
    store, times = scratch(), (list[float](), list[float]())
    with polstore.record(store, models[0], optimizers[0], every=every) as run:
        fetched = iter(batches(run)), iter(batches(None))

        def step(which: int) -> None:
            batch = next(fetched[which])
            optimizers[which].zero_grad()
            loss(models[which], batch).backward()
            optimizers[which].step()
            run._checkpoints.wait()

        for turn in range(steps + every + 2):
            for which in (turn % 2, 1 - turn % 2):
                with run._observer.unseen() if which else nullcontext():
                    times[which].append(seconds(partial(step, which)))
    models[1].zero_grad()
    batch = next(fetched[1])
    with Counting() as counting:
        loss(models[1], batch).backward()
    proof = Proof(Store.open(store), str(run.root))
    sizes = [len(canonical.encode(each)) for each in proof.log(1).steps]
    return Timed(*(each[every + 2 :] for each in times), counting.count, statistics.median(sizes))


def tell(name: str, timed: Timed) -> None:
    extra = statistics.median(a - b for a, b in zip(timed.traced, timed.plain, strict=True))
    usual = statistics.median(timed.plain)
    print(
        f"{name}: {usual * 1e3:.1f} ms a step, of {timed.operators} operators. The trace adds "
        f"{extra / usual:.1%} to the median step, or {extra / timed.operators * 1e6:.1f} us an "
        f"operator; with checkpoints, {sum(timed.traced) / sum(timed.plain) - 1:.1%} in all. "
        f"A step's log takes {timed.log_bytes:.0f} bytes."
    )


def resnet() -> None:
    dataset = fashion_mnist()

    def batches(run: polstore.Run | None) -> Iterable[Any]:
        if run:
            return chain.from_iterable(repeat(run.batches(dataset, 128)))
        return ([t[rows] for t in dataset.tensors] for rows in torch.randperm(60000).split(128))

    tell("ResNet-20, batch 128", in_turn(*pair(ResNet20), loss_fn, batches, 300, 50))


def language_model() -> None:
    (first, for_first, tokens), (second, for_second, _) = gpt2.make(100), gpt2.make(1)

    def batches(_: Any) -> Iterable[Any]:
        return (batch[:, : 48 + index % 17] for index, batch in enumerate(cycle(tokens)))

    timed = in_turn([first, second], [for_first, for_second], gpt2.loss_fn, batches, 100, 50)
    tell("distilgpt2, batches of 2 with 48 to 64 tokens", timed)


def operators() -> None:
    """So small that the kernels take next to no time, as they do on a GPU's host."""

    def deep() -> nn.Module:
        layers = chain.from_iterable(
            (nn.Linear(8, 8), nn.LayerNorm(8), nn.GELU()) for _ in range(40)
        )
        return nn.Sequential(nn.AdaptiveAvgPool2d((2, 4)), nn.Flatten(), *layers, nn.Linear(8, 10))

    images, labels = fashion_mnist("test", 4).tensors
    batches = torch.utils.data.DataLoader([(images, labels)] * 2000, batch_size=None)
    torch.set_num_threads(1)
    models, optimizers = pair(deep)
    timed = in_turn(models, optimizers, loss_fn, lambda _: batches, 500, 50)
    tell("40 tiny layers", timed)

    def passes(mode: Any) -> None:
        with mode:
            loss_fn(models[1], [images, labels]).backward()
        models[1].zero_grad()

    gaps = (
        seconds(lambda: passes(Counting())) - seconds(lambda: passes(nullcontext()))
        for _ in range(500)
    )
    least = statistics.median(gaps) / timed.operators
    print(f"  a mode that only counts adds {least * 1e6:.1f} us an operator")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("resnet", "language_model", "operators"):
        globals()[part]()
