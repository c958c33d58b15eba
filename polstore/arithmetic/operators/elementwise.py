"""Arithmetic and functions, value by value."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic import Undefined, elementary
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import apply, over, require_float32

Operand = Any  # A tensor or a Python number.

for _name in elementary.FUNCTIONS:
    defines(_name)(partial(apply, _name))


def _scaled(values: Operand, factor: float, other: Operand) -> Operand:
    """Return `values * factor`, in the type that their sum with `other` will have.

    The product is taken apart, since torch would fuse it with that sum.
    """
    if factor == 1:
        return values
    is_tensor = isinstance(values, Tensor)
    return (values.to(torch.result_type(values, other)) if is_tensor else values) * factor


@defines("add.Tensor", "add.Scalar")
def add(left: Operand, right: Operand, alpha: float = 1) -> Tensor:
    return torch.add(left, _scaled(right, alpha, left))


@defines("add_.Tensor", "add_.Scalar")
def add_(left: Tensor, right: Operand, alpha: float = 1) -> Tensor:
    return left.add_(_scaled(right, alpha, left))


@defines("sub.Tensor", "sub.Scalar")
def sub(left: Operand, right: Operand, alpha: float = 1) -> Tensor:
    return torch.sub(left, _scaled(right, alpha, left))


@defines("rsub.Tensor", "rsub.Scalar")
def rsub(right: Tensor, left: Operand, alpha: float = 1) -> Tensor:
    return torch.sub(left, _scaled(right, alpha, left))


defines("mul.Tensor", "mul.Scalar")(torch.mul)
defines("mul_.Tensor", "mul_.Scalar")(Tensor.mul_)


def _inverse(number: float) -> float:
    """Return 1 / number, which for a zero is the infinity of the same sign."""
    return 1 / number if number else math.copysign(math.inf, number)


@defines("div.Tensor", "div.Scalar", "div.Tensor_mode", "div.Scalar_mode")
def div(left: Operand, right: Operand, rounding_mode: str | None = None) -> Tensor:
    """Return left / right.

    To divide floats by a Python number is to multiply by its reciprocal, as CUDA and DDP do. Whole
    numbers are really divided, since an index is often worked out so.
    """
    if rounding_mode:
        raise Undefined("with a rounding mode on floats")
    if not isinstance(right, Tensor) and not left.is_floating_point():
        return over(left.to(torch.get_default_dtype()), right)
    if not isinstance(right, Tensor):
        return torch.mul(left, _inverse(right))
    is_on_host = isinstance(left, Tensor) and not right.dim() and right.is_cpu
    return torch.div(left, right.to(left.device) if is_on_host else right)


@defines("div_.Scalar", "div_.Tensor")
def div_(left: Tensor, right: Operand) -> Tensor:
    is_tensor = isinstance(right, Tensor)
    return left.div_(right.to(left.device)) if is_tensor else left.mul_(_inverse(right))


@defines("reciprocal")
def reciprocal(values: Tensor) -> Tensor:
    return values.new_ones(()) / values


@defines("rsqrt")
def rsqrt(values: Tensor) -> Tensor:
    return reciprocal(apply("sqrt", values))


@defines("addcmul")
def addcmul(start: Tensor, left: Tensor, right: Tensor, value: float = 1) -> Tensor:
    return add(start, left.to(torch.result_type(left, start)) * right, value)


@defines("addcdiv")
def addcdiv(start: Tensor, left: Tensor, right: Tensor, value: float = 1) -> Tensor:
    return add(start, div(left, right), value)


@defines("lerp.Scalar", "lerp.Tensor")
def lerp(start: Tensor, end: Tensor, weight: Operand) -> Tensor:
    """Interpolate from the nearer end, so that a weight of 1 gives exactly `end`."""
    gap = end - start
    if isinstance(weight, Tensor):
        return torch.where(weight < 0.5, start + gap * weight, end - gap * (1 - weight))
    return add(start, gap, weight) if weight < 0.5 else sub(end, gap, 1 - weight)


_POWERS = {
    1: torch.clone,
    2: lambda x: x * x,
    3: lambda x: (x * x).mul_(x),
    0.5: partial(apply, "sqrt"),
    -0.5: rsqrt,
    -1: reciprocal,
    -2: lambda x: reciprocal(x * x),
}


@defines("pow.Tensor_Scalar", "pow.Tensor_Tensor", "pow.Scalar")
def power(base: Operand, exponent: Operand) -> Tensor:
    dtype = torch.result_type(base, exponent)
    if not isinstance(exponent, Tensor) and exponent in _POWERS:
        return _POWERS[exponent](base.to(dtype))  # type: ignore[no-any-return,operator]
    tensors = [each for each in (base, exponent) if isinstance(each, Tensor)]
    device = max(tensors, key=Tensor.dim).device
    require_float32(torch.empty(0, dtype=dtype))
    wide = (torch.as_tensor(each, dtype=torch.float64, device=device) for each in (base, exponent))
    return elementary.power(*wide).float()


@defines("log2")
def log2(values: Tensor) -> Tensor:
    require_float32(values.to(torch.result_type(values, 1.0)))
    return (elementary.log(values.double()) * elementary.LOG2_E).float()


@defines("xlogy.Tensor", "xlogy.Scalar_Self")
def xlogy(factor: Operand, values: Tensor) -> Tensor:
    return torch.where((factor == 0) & ~values.isnan(), 0.0, factor * apply("log", values))


def unsigned_zeros(values: Tensor) -> Tensor:
    """Turn each -0 into 0 in place, since kernels disagree on which of the two is larger."""
    return values.add_(0.0) if values.is_floating_point() else values


@defines("clamp", "clamp.Tensor", "clamp_min", "clamp_min.Tensor")
def clamp(values: Tensor, least: Operand = None, most: Operand = None) -> Tensor:
    return unsigned_zeros(torch.clamp(values, least, most))


@defines("clamp_max", "clamp_max.Tensor")
def clamp_max(values: Tensor, most: Operand) -> Tensor:
    return clamp(values, None, most)


defines("maximum")(lambda left, right: unsigned_zeros(torch.maximum(left, right)))
defines("minimum")(lambda left, right: unsigned_zeros(torch.minimum(left, right)))
