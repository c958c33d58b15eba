"""Sums, means, spreads, norms and extremes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic import primitives, reference
from polstore.arithmetic.operators.elementwise import power, unsigned_zeros
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import apply, axes_of, count, over, total

Axes = int | Sequence[int] | None


@defines("sum", "sum.dim_IntList")
def sum_(x: Tensor, dim: Axes = None, keepdim: bool = False, *, dtype: Any = None) -> Tensor:
    return total(x.to(dtype or x.dtype), dim, keepdim)


@defines("mean", "mean.dim")
def mean(x: Tensor, dim: Axes = None, keepdim: bool = False, *, dtype: Any = None) -> Tensor:
    return primitives.mean(x.to(dtype or x.dtype), dim, keepdim)


@defines("cumsum")
def cumsum(x: Tensor, dim: int, *, dtype: Any = None) -> Tensor:
    primitives.require_float32(x := x.to(dtype or x.dtype))
    if not x.numel():
        return x.clone()
    # The grid comes from the finite terms, so that the sums before an infinite one stay exact.
    largest = x.nan_to_num(0, 0, 0).abs().amax(dim, keepdim=True)
    by = reference.shifter_of_sum(largest, count(x, dim))
    return reference.narrowed(reference.shifted(x, by).cumsum(dim))


@defines("var_mean.correction")
def var_mean(
    x: Tensor, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    centre = primitives.mean(x, dim, True)
    centred = x - centre
    degrees = count(x, dim) - (1 if correction is None else correction)
    variance = over(total(centred, dim, keepdim, times=centred), max(degrees, 0))
    return variance, centre.view(variance.shape)


@defines("std_mean.correction")
def std_mean(*args: Any, **options: Any) -> tuple[Tensor, Tensor]:
    variance, centre = var_mean(*args, **options)
    return apply("sqrt", variance), centre


defines("var.correction")(lambda *args, **options: var_mean(*args, **options)[0])
defines("std.correction")(lambda *args, **options: std_mean(*args, **options)[0])


def _extreme(
    function: Callable[..., Tensor], x: Tensor, dim: Axes = (), keepdim: bool = False
) -> Tensor:
    return unsigned_zeros(function(x, dim, keepdim))


defines("amax", "max")(partial(_extreme, torch.amax))
defines("amin", "min")(partial(_extreme, torch.amin))
# These return the value at the index that they return, so a zero keeps its sign.
defines("max.dim")(torch.ops.aten.max.dim)
defines("min.dim")(torch.ops.aten.min.dim)


@defines("linalg_vector_norm", "norm.Scalar", "norm.ScalarOpt_dim")
def norm(
    x: Tensor,
    order: float | None = 2,
    dim: Axes = None,
    keepdim: bool = False,
    *,
    dtype: Any = None,
) -> Tensor:
    x = x.to(dtype or x.dtype)
    if order is None or order == 2:
        return apply("sqrt", total(x, dim, keepdim, times=x))
    if math.isinf(order):
        return (torch.amax if order > 0 else torch.amin)(x.abs(), axes_of(x, dim), keepdim)
    if order == 0:
        return total((x != 0).to(x.dtype), dim, keepdim)
    return power(total(power(x.abs(), order), dim, keepdim), 1 / order)


@defines("logsumexp")
def logsumexp(x: Tensor, dim: Axes, keepdim: bool = False) -> Tensor:
    largest = unsigned_zeros(x.amax(axes_of(x, dim), keepdim=True)).nan_to_num(0, 0, 0)
    sums = total(apply("exp", x - largest), dim, keepdim)
    return apply("log", sums).add_(largest.view(sums.shape))
