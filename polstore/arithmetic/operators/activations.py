"""Activations and softmax, with their gradients."""

from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic.operators.elementwise import clamp
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import apply, over, total

_ROOT_HALF = 0.7071067811865476
_ROOT_TWO_OVER_PI = 0.7978845608028654
_GAUSS = 0.3989422804014327
_CUBIC = 0.044715


@defines("relu")
def relu(x: Tensor) -> Tensor:
    return torch.threshold(x, 0, 0)


@defines("relu_")
def relu_(x: Tensor) -> Tensor:
    return torch.threshold_(x, 0, 0)


@defines("hardtanh")
def hardtanh(x: Tensor, least: float = -1, most: float = 1) -> Tensor:
    return clamp(x, least, most)


@defines("hardtanh_backward")
def hardtanh_backward(gradient: Tensor, x: Tensor, least: float, most: float) -> Tensor:
    """Pass the gradient on unless x is at or beyond a bound. It passes where x is NaN, on which
    torch's kernels disagree."""
    return torch.where((x <= least) | (x >= most), 0.0, gradient)


@defines("leaky_relu", "_prelu_kernel")
def leaky_relu(x: Tensor, slope: Any = 0.01) -> Tensor:
    return torch.where(x > 0, x, x * slope)


@defines("leaky_relu_backward")
def leaky_relu_backward(gradient: Tensor, x: Tensor, slope: Any, _is_result: bool) -> Tensor:
    return torch.where(x > 0, gradient, gradient * slope)


@defines("_prelu_kernel_backward")
def prelu_backward(gradient: Tensor, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    return leaky_relu_backward(gradient, x, slope, False), torch.where(x > 0, 0.0, gradient * x)


@defines("sigmoid_backward")
def sigmoid_backward(gradient: Tensor, y: Tensor) -> Tensor:
    return gradient * (1 - y).mul_(y)


@defines("tanh_backward")
def tanh_backward(gradient: Tensor, y: Tensor) -> Tensor:
    return gradient * (1 - y * y)


def _gelu_tanh(x: Tensor) -> Tensor:
    """Return the tanh that stands for erf(x / √2) in the approximate GELU."""
    return apply("tanh", (x * x).mul_(x).mul_(_CUBIC).add_(x).mul_(_ROOT_TWO_OVER_PI))


@defines("gelu")
def gelu(x: Tensor, *, approximate: str = "none") -> Tensor:
    curve = _gelu_tanh(x) if approximate == "tanh" else apply("erf", x * _ROOT_HALF)
    return curve.add_(1).mul_(0.5).mul_(x)


@defines("gelu_backward")
def gelu_backward(gradient: Tensor, x: Tensor, *, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        curve = _gelu_tanh(x)
        inner = (x * x).mul_(3 * _CUBIC).add_(1).mul_(_ROOT_TWO_OVER_PI / 2)
        density = (1 - curve * curve).mul_(inner)
    else:
        curve = apply("erf", x * _ROOT_HALF)
        density = apply("exp", (x * x).mul_(-0.5)).mul_(_GAUSS)
    return gradient * curve.add_(1).mul_(0.5).add_(density.mul_(x))


@defines("silu")
def silu(x: Tensor) -> Tensor:
    return apply("sigmoid", x).mul_(x)


@defines("silu_backward")
def silu_backward(gradient: Tensor, x: Tensor) -> Tensor:
    gate = apply("sigmoid", x)
    return gradient * (1 - gate).mul_(x).add_(1).mul_(gate)


@defines("elu")
def elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    return torch.where(x > 0, x * scale, apply("expm1", x * input_scale) * (alpha * scale))


@defines("celu")
def celu(x: Tensor, alpha: float = 1) -> Tensor:
    return elu(x, alpha, 1, 1 / alpha)


@defines("elu_backward")
def elu_backward(
    gradient: Tensor, alpha: float, scale: float, input_scale: float, is_result: bool, x: Tensor
) -> Tensor:
    below = x + alpha * scale if is_result else apply("exp", x * input_scale) * (alpha * scale)
    return torch.where(x > 0, gradient * scale, gradient * (below * input_scale))


@defines("softplus")
def softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    curve = over(apply("log1p", apply("exp", x * beta)), beta)
    return torch.where(x * beta > threshold, x, curve)


@defines("softplus_backward")
def softplus_backward(gradient: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    return torch.where(x * beta > threshold, gradient, gradient * apply("sigmoid", x * beta))


@defines("mish")
def mish(x: Tensor) -> Tensor:
    return apply("tanh", softplus(x)).mul_(x)


@defines("mish_backward")
def mish_backward(gradient: Tensor, x: Tensor) -> Tensor:
    curve = apply("tanh", softplus(x))
    return gradient * (curve + (1 - curve * curve) * apply("sigmoid", x) * x)


@defines("hardsigmoid")
def hardsigmoid(x: Tensor) -> Tensor:
    return over(clamp(x + 3, 0, 6), 6)


@defines("hardsigmoid_backward")
def hardsigmoid_backward(gradient: Tensor, x: Tensor) -> Tensor:
    return torch.where(x.abs() < 3, over(gradient, 6), 0.0)


@defines("hardswish")
def hardswish(x: Tensor) -> Tensor:
    return hardsigmoid(x).mul_(x)


@defines("hardswish_backward")
def hardswish_backward(gradient: Tensor, x: Tensor) -> Tensor:
    return torch.where(x <= -3, 0.0, torch.where(x < 3, gradient * (over(x, 3) + 0.5), gradient))


def log_sigmoid(x: Tensor) -> Tensor:
    return clamp(x, None, 0) - apply("log1p", apply("exp", -x.abs()))


@defines("log_sigmoid_forward")
def log_sigmoid_forward(x: Tensor) -> tuple[Tensor, Tensor]:
    return log_sigmoid(x), x.new_zeros(0)


@defines("log_sigmoid_backward")
def log_sigmoid_backward(gradient: Tensor, x: Tensor, _buffer: Tensor) -> Tensor:
    return gradient * apply("sigmoid", -x)


@defines("glu")
def glu(x: Tensor, dim: int = -1) -> Tensor:
    values, gate = x.chunk(2, dim)
    return values * apply("sigmoid", gate)


@defines("glu_backward")
def glu_backward(gradient: Tensor, x: Tensor, dim: int) -> Tensor:
    values, gate = x.chunk(2, dim)
    gate = apply("sigmoid", gate)
    return torch.cat([gradient * gate, sigmoid_backward(gradient * values, gate)], dim)


def _below_largest(x: Tensor, dim: int) -> Tensor:
    """Return x minus its largest value along `dim`, so that no exponential overflows."""
    return x.contiguous() - x.amax(dim, keepdim=True).add_(0.0) if x.numel() else x.clone()


@defines("_softmax")
def softmax(x: Tensor, dim: int, _half_to_float: bool = False) -> Tensor:
    weights = apply("exp", _below_largest(x, dim))
    return weights.div_(total(weights, dim, True))


@defines("_safe_softmax")
def safe_softmax(x: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    """Return the softmax, with zeros for a row that is wholly masked."""
    weights = softmax(x.to(dtype or x.dtype), dim)
    return weights.masked_fill_(x.amax(dim, keepdim=True).isneginf(), 0) if x.numel() else weights


@defines("_softmax_backward_data")
def softmax_backward(gradient: Tensor, y: Tensor, dim: int, _dtype: torch.dtype) -> Tensor:
    return (gradient.contiguous() - total(gradient, dim, True, times=y)).mul_(y)


@defines("_log_softmax")
def log_softmax(x: Tensor, dim: int, _half_to_float: bool = False) -> Tensor:
    below = _below_largest(x, dim)
    return below.sub_(apply("log", total(apply("exp", below), dim, True)))


@defines("_log_softmax_backward_data")
def log_softmax_backward(gradient: Tensor, y: Tensor, dim: int, _dtype: torch.dtype) -> Tensor:
    return apply("exp", y).mul_(-total(gradient, dim, True)).add_(gradient)
