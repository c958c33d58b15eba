"""What portable arithmetic costs. A portable and a plain model take steps in turn, so both meet the
same machine. Peak memory is measured in a process for each."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple
from unittest import mock

import torch

import polstore
from benchmarks import gpt2
from benchmarks.measure import process, scratch, seconds
from examples.resnet20 import ResNet20, fashion_mnist, loss_fn
from polstore import _native

_PRODUCTS = ("multiply", "convolve", "convolve_to_input", "convolve_to_weights")


class Training(NamedTuple):
    model: Any
    optimizer: torch.optim.Optimizer
    loss: Callable[[Any, Any], Any]
    batches: Iterator[Any]

    def step(self) -> None:
        gpt2.step(self.optimizer, self.loss(self.model, next(self.batches)))


def resnet() -> Training:
    model = ResNet20()
    (images, labels) = fashion_mnist("train", 6400).tensors
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, weight_decay=1e-4)
    return Training(
        model, optimizer, loss_fn, cycle(zip(images.split(128), labels.split(128), strict=True))
    )


def language_model(rows: int, length: int) -> Training:
    model, optimizer, batches = gpt2.make(128)
    return Training(
        model, optimizer, gpt2.loss_fn, cycle(torch.cat(batches).view(-1, rows, length))
    )


TRAININGS = {
    "ResNet-20, batch 128": resnet,
    "distilgpt2, 2 rows of 64": partial(language_model, 2, 64),
    "distilgpt2, 8 rows of 128": partial(language_model, 8, 128),
}


@contextmanager
def timing_products(spent: list[float]) -> Iterator[None]:
    def timed(function: Callable[..., Any], *args: Any) -> Any:
        began = time.perf_counter()
        result = function(*args)
        spent[-1] += time.perf_counter() - began
        return result

    with ExitStack() as stack:
        for name in _PRODUCTS:
            stack.enter_context(
                mock.patch.object(_native, name, partial(timed, getattr(_native, name)))
            )
        yield


def time_steps(name: str, steps: int = 12) -> None:
    portable = TRAININGS[name]()
    plain = TRAININGS[name]()
    spent = [0.0]
    times: tuple[list[float], ...] = [], []
    with (
        polstore.record(
            scratch(), portable.model, portable.optimizer, portable=True, self_check=False
        ) as run,
        timing_products(spent),
    ):
        for _ in range(steps + 2):
            spent.append(0.0)
            times[0].append(seconds(portable.step))
            with run._recorder.observer.unseen(), as_outside():
                times[1].append(seconds(plain.step))
    slow, usual, products = (statistics.median(each[-steps:]) for each in (*times, spent))
    print(
        f"{name}: {usual * 1e3:.0f} ms a plain step. A portable one takes {slow / usual:.2f} times "
        f"that, of which its products take {products / usual:.2f}."
    )


@contextmanager
def as_outside() -> Iterator[None]:
    """The kernels that a portable block switches off."""
    backends = torch.nn.attention.SDPBackend
    torch.backends.mkldnn.enabled = True
    with torch.nn.attention.sdpa_kernel([backends.FLASH_ATTENTION, backends.MATH]):
        yield
    torch.backends.mkldnn.enabled = False


def train(name: str, how: str) -> None:
    training = TRAININGS[name]()
    given = scratch(), training.model, training.optimizer
    with polstore.record(*given, portable=True, every=4) if how == "portable" else nullcontext():
        for _ in range(8):
            training.step()


def main() -> None:
    for name in TRAININGS:
        time_steps(name)
        script = sys.executable, "-m", __spec__.name, name
        plain, portable = (process(*script, how).peak_bytes for how in ("plain", "portable"))
        print(f"  Peak memory: {portable / plain:.2f} times {plain / 1e6:.0f} MB.")


if __name__ == "__main__":
    train(*sys.argv[1:]) if sys.argv[1:] else main()
