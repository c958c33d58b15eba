"""A short test of whether a device computes as the definition says."""

import math
import sys
from collections.abc import Callable, Iterator

import torch
from blake3 import blake3
from torch import Tensor

from polstore.arithmetic import elementary, primitives
from polstore.arithmetic.reference import Rates, Window
from polstore.arithmetic.table import find

_aten = torch.ops.aten
# Values on which devices are the most likely to disagree.
_ODD = (0.0, -0.0, 1e-45, -3e-39, 1.2e-38, 0.5, 1.5, -2.5, 88.0, -104.0, 3e38, math.inf, math.nan)
# Takes a shape, and returns fixed random values between -1 and 1.
Draw = Callable[..., Tensor]


def _roundings(draw: Draw) -> Iterator[Tensor]:
    x, y = draw(2, 257)
    x = torch.cat([x, odd := x.new_tensor(_ODD)])
    y = torch.cat([y, odd.flip(0)])
    yield from (x * y, x / y, x + y, x * 1e-38, x.round(), (x.double() / 3).float())
    yield find(_aten.add.Tensor)(x, y, alpha=0.3)
    yield find(_aten.div.Tensor)(x, 3)
    yield from (find(op)(x, y) for op in (_aten.maximum.default, _aten.pow.Tensor_Tensor))
    yield find(_aten._to_copy.default)(x, dtype=torch.int32)


def _functions(draw: Draw) -> Iterator[Tensor]:
    x = draw(300)
    x = torch.cat([x, x * 20, x.new_tensor(_ODD)])
    yield from (primitives.apply(name, x) for name in sorted(elementary.FUNCTIONS))


def _sums(draw: Draw) -> Iterator[Tensor]:
    x = draw(9, 5, 300)
    yield from (primitives.total(x, axes, times=x) for axes in ([0], [2], [0, 2], []))
    yield primitives.total(x * 1e-38, 2)
    yield primitives.add_at(3, torch.arange(9, device=x.device) % 2, x)
    yield x.sign().argmax(2)


def _products(draw: Draw) -> Iterator[Tensor]:
    left = draw(2, 19, 300)
    right = draw(2, 35, 300).mT
    yield primitives.product(left, right, draw(35))
    yield primitives.product(left.abs() * 1e-20, right.abs() * 1e-20)


def _convolutions(draw: Draw) -> Iterator[Tensor]:
    images = draw(3, 6, 9, 8)
    weights = draw(10, 3, 3, 3)
    window = Window((3, 3), (1, 1), (1, 1), (2, 1), 2)
    yield (out := primitives.convolve(images, weights, window))
    yield primitives.convolve_to_input(out, weights, window, images.shape)
    yield primitives.convolve_to_weights(images, out, window, weights.shape)


def _updates(draw: Draw) -> Iterator[Tensor]:
    state = [draw(99), draw(99), draw(99), draw(99).abs()]
    primitives.adam_step(state, Rates(0.999, 0.1, 0.99, 0.01, 1.7, 1e-8, 0.003))
    yield from state


def _draws(draw: Draw) -> Iterator[Tensor]:
    x = draw(99)
    generator = torch.Generator().manual_seed(2**40 + 1)
    yield find(_aten.normal_.default)(x, generator=generator)
    yield find(_aten.random_.to)(torch.zeros_like(x, dtype=torch.int64), 1000, generator=generator)


# Each test's correct digest. A failure's message names the test after its function.
_ANSWERS = {
    _roundings: "9c7c5d6bb4567598",
    _functions: "03c78f88779bda15",
    _sums: "b6fb90c28aebc523",
    _products: "2aaf380250220a2c",
    _convolutions: "0e136183451836ea",
    _updates: "c929b867918b68ad",
    _draws: "44659a9b69cab16c",
}


def digest(tensors: Iterator[Tensor]) -> str:
    """Return a short digest of the tensors' bits. All NaNs count alike, as theirs are undefined."""
    hasher = blake3()
    for tensor in tensors:
        plain = tensor.detach().cpu()
        plain = plain.masked_fill(plain.isnan(), math.nan) if plain.is_floating_point() else plain
        hasher.update(plain.contiguous().numpy().tobytes())
    return hasher.hexdigest()[:16]


def answer(question: Callable[[Draw], Iterator[Tensor]], device: torch.device) -> str:
    """Return the digest of what one of the tests computes on `device`, from fixed random inputs."""
    keys = iter(range(100))
    return digest(question(lambda *shape: primitives.uniform(next(keys), shape, device) * 2 - 1))


def flushes_denormals() -> bool:
    """Whether this thread flushes denormal numbers to zero.

    Python's own floats follow the processor's switch too, so one division tells.
    """
    return not sys.float_info.min / 2


def failure(device: torch.device) -> str | None:
    """Return in words why portable arithmetic does not work on the device as it is set now, or None
    if it works."""
    if device.type not in ("cpu", "cuda"):
        return f"it needs float64 on a CPU or a CUDA device, and this is {device.type}"
    try:
        with torch.autocast(device.type, enabled=False), torch.no_grad():
            wrong = [each for each, known in _ANSWERS.items() if answer(each, device) != known]
    except RuntimeError as error:
        return f"its test fails to run: {str(error).partition(chr(10))[0]}"
    if not wrong:
        return None
    names = ", ".join(each.__name__.lstrip("_") for each in wrong)
    cause = (
        ". It flushes denormal numbers to zero, as torch.set_flush_denormal asks"
        * flushes_denormals()
    )
    return f"it gives other bits than the definition for {names}{cause}"
