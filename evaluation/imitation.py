"""A CPU made to compute like a GPU, since none was at hand.

Products round their inputs to TF32, and a convolution sums its weights' gradient over the batch in
a new order each time. Like cuDNN, it keeps to one order if it is asked to be deterministic.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import SkipTest
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor

_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# For each product, the positions of its factors.
_FACTORS = {
    "mm": (0, 1),
    "bmm": (0, 1),
    "addmm": (1, 2),
    "convolution": (0, 1),
    "convolution_backward": (0, 1, 2),
}


def to_tf32(tensor: Tensor) -> Tensor:
    """Return a float32 tensor rounded to TF32's 10 bits of mantissa. Other types are unchanged."""
    if tensor.dtype != torch.float32:
        return tensor
    return (tensor.view(torch.int32) + 0x1000).bitwise_and_(-0x2000).view(torch.float32)


def _rounding(kernel: Callable[..., Any], factors: tuple[int, ...], *args: Any, **more: Any) -> Any:
    """Call `kernel`, with the arguments at the positions `factors` rounded to TF32."""
    return kernel(*(to_tf32(arg) if at in factors else arg for at, arg in enumerate(args)), **more)


def is_asked_to_repeat() -> bool:
    return torch.are_deterministic_algorithms_enabled() or torch.backends.cudnn.deterministic


def _in_any_order(
    kernel: Callable[..., Any],
    repeats: Callable[[], bool],
    orders: np.random.Generator,
    of_output: Tensor,
    *rest: Any,
) -> Any:
    """Call a convolution's backward `kernel` on a shuffled batch, unless `repeats()` is true.

    The input's gradient is put back in order, so only the sums over the batch differ.
    """
    if repeats():
        return kernel(of_output, *rest)
    order = torch.from_numpy(orders.permutation(len(of_output)))
    of_input, *others = kernel(of_output[order], rest[0][order], *rest[1:])
    return None if of_input is None else of_input[order.argsort()], *others


@contextmanager
def gpu(
    *, tf32: bool = True, repeats: Callable[[], bool] = is_asked_to_repeat, seed: int | None = None
) -> Iterator[None]:
    """Make the CPU's products and convolutions round like a GPU's, within the block.

    Whenever `repeats()` is true, the sums keep their order. A `seed` fixes the other orders.
    """
    if not hasattr(torch.library, "get_kernel"):
        raise SkipTest("the imitation of a GPU needs torch 2.9")
    with torch.library._scoped_library("aten", "IMPL") as library:
        for name, factors in _FACTORS.items():
            kernel = partial(torch.library.get_kernel(f"aten::{name}", "CPU").call_boxed, _CPU)
            if name == "convolution_backward":
                kernel = partial(_in_any_order, kernel, repeats, np.random.default_rng(seed))
            with catch_warnings(action="ignore"):
                library.impl(name, partial(_rounding, kernel, factors if tf32 else ()), "CPU")
        yield
