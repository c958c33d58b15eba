"""Pooling over two axes, with its gradients. Torch pools over one axis by these too."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from polstore.arithmetic.operators.products import in_format_of, pair
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import add_at, mean, over, total


class _Windows:
    """The windows of an average pool over the last two axes of `x`.

    `divisors` has the number by which each window's sum is divided.
    """

    def __init__(
        self,
        x: Tensor,
        taps: Sequence[int],
        stride: Sequence[int] = (),
        padding: Sequence[int] = (0,),
        ceil_mode: bool = False,
        counts_padding: bool = True,
        divisor: int | None = None,
    ) -> None:
        self._taps = pair(taps)
        self._stride = pair(stride or taps)
        self._padding = pair(padding)
        ones = x.new_ones(1, *x.shape[-2:])
        self._outputs = F.avg_pool2d(ones, self._taps, self._stride, self._padding, ceil_mode).shape
        counted = self._cut(self._padded(ones, int(counts_padding)), 0).sum([-2, -1])[0]
        self.divisors = counted.fill_(divisor) if divisor else counted

    def _padded(self, x: Tensor, fill: int) -> Tensor:
        down, across = self._padding
        return F.pad(x, (across, across, down, down), value=fill)

    def _cut(self, padded: Tensor, fill: int) -> Tensor:
        """Cut a padded tensor into windows. With `ceil_mode`, the last ones may reach past the
        padding, and hold `fill` there."""
        padded = F.pad(padded, (0, self._stride[1], 0, self._stride[0]), value=fill)
        for taps, step in zip(self._taps, self._stride, strict=True):
            padded = padded.unfold(-2, taps, step)
        return padded[..., : self._outputs[1], : self._outputs[2], :, :]

    def of(self, x: Tensor, fill: int) -> Tensor:
        """Return x's windows, padded with `fill`, as [..., row, column, tap row, tap column]."""
        return self._cut(self._padded(x, fill), fill)


@defines("avg_pool2d")
def average(x: Tensor, *settings: Any) -> Tensor:
    windows = _Windows(x, *settings)
    return in_format_of(total(windows.of(x, 0), [-2, -1]).div_(windows.divisors), x)


@defines("avg_pool2d_backward")
def average_backward(gradient: Tensor, x: Tensor, *settings: Any) -> Tensor:
    windows = _Windows(x, *settings)
    size = x.shape[-2] * x.shape[-1]
    places = windows.of(torch.arange(size, device=x.device).view(x.shape[-2:]), size)
    shares = (gradient / windows.divisors).flatten(-2).flatten(0, -2).t()
    sums = add_at(size + 1, places.flatten(), shares.repeat_interleave(places[0, 0].numel(), 0))
    return in_format_of(sums[:size].t().contiguous().view(x.shape), x)


def _cells(x: Tensor, outputs: Sequence[int]) -> Iterator[tuple[Any, slice, slice]]:
    """Yield, row by row, the index of the part of x that each adaptive average covers."""
    rows, columns = (
        [slice(at * size // count, -(-(at + 1) * size // count)) for at in range(count)]
        for size, count in zip(x.shape[-2:], outputs, strict=True)
    )
    return product([...], rows, columns)


@defines("_adaptive_avg_pool2d")
def adaptive_average(x: Tensor, outputs: Sequence[int]) -> Tensor:
    means = torch.stack([mean(x[cell], [-2, -1]) for cell in _cells(x, outputs)], -1)
    return in_format_of(means.unflatten(-1, outputs), x)


@defines("_adaptive_avg_pool2d_backward")
def adaptive_average_backward(gradient: Tensor, x: Tensor) -> Tensor:
    out = torch.zeros_like(x)
    for cell, own in zip(
        _cells(x, gradient.shape[-2:]), gradient.flatten(-2).unbind(-1), strict=True
    ):
        out[cell].add_(over(own, out[cell].shape[-2:].numel())[..., None, None])
    return out


def _maximum(pool: Any, x: Tensor, *settings: Any) -> tuple[Tensor, ...]:
    """Return a max pool's values and indices, from torch's kernel on a contiguous tensor.

    With channels last, CUDA gives another index for a window that is all -inf.
    """
    return tuple(in_format_of(each, x) for each in pool(x.contiguous(), *settings))


for _name in ("adaptive_max_pool2d", "max_pool2d_with_indices"):
    defines(_name)(partial(_maximum, getattr(torch.ops.aten, _name).default))


@defines("max_pool2d_with_indices_backward", "adaptive_max_pool2d_backward")
def maximum_backward(gradient: Tensor, x: Tensor, *rest: Any) -> Tensor:
    starts = torch.arange(0, x.numel(), x.shape[-2:].numel(), device=x.device)
    places = rest[-1] + starts.view(*x.shape[:-2], 1, 1)
    return in_format_of(add_at(x.numel(), places.flatten(), gradient.flatten()).view(x.shape), x)
