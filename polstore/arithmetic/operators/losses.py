"""The losses that have kernels of their own, with their gradients."""

import torch
from torch import Tensor

from polstore.arithmetic.operators.activations import log_sigmoid
from polstore.arithmetic.operators.elementwise import clamp
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import apply, mean, over, require, total

Optional = Tensor | None
# ATen's codes for a reduction. Any other is the sum.
_NONE = 0
_MEAN = 1


def _reduced(losses: Tensor, reduction: int, weight: Optional = None) -> Tensor:
    """Return the losses times any `weight`: as they are, as their mean or as their sum."""
    losses = losses if weight is None else losses * weight
    return losses if reduction == _NONE else mean(losses) if reduction == _MEAN else total(losses)


def _spread(gradient: Tensor, slopes: Tensor, reduction: int) -> Tensor:
    """Return the input's gradient, from each loss's slope and the reduced loss's gradient."""
    return slopes * (over(gradient, slopes.numel()) if reduction == _MEAN else gradient)


def _classes(x: Tensor, target: Tensor, weight: Optional, ignored: int) -> tuple[Tensor, ...]:
    """Return each target's index along the classes' axis, its weight, and whether it is ignored."""
    axis = min(x.dim() - 1, 1)
    expected = x.shape[:axis] + x.shape[axis + 1 :]
    require(
        target.shape == expected or x.dim() == target.numel() == 1,
        "the targets do not fit the input",
    )
    target = target.reshape(expected)
    index = target.long().masked_fill(is_ignored := target == ignored, 0)
    weights = x.new_ones(expected) if weight is None else weight[index]
    return index.unsqueeze(axis), weights.masked_fill(is_ignored, 0), is_ignored


@defines("nll_loss_forward", "nll_loss2d_forward")
def nll_loss(
    x: Tensor, target: Tensor, weight: Optional, reduction: int, ignored: int
) -> tuple[Tensor, Tensor]:
    index, weights, is_ignored = _classes(x, target, weight, ignored)
    chosen = x.gather(min(x.dim() - 1, 1), index).view(weights.shape)
    losses = (chosen * -weights).masked_fill_(is_ignored, 0)
    mass = total(weights)
    if reduction == _NONE:
        return losses, mass
    return total(losses) / mass if reduction == _MEAN else total(losses), mass


@defines("nll_loss_backward", "nll_loss2d_backward")
def nll_loss_backward(
    gradient: Tensor,
    x: Tensor,
    target: Tensor,
    weight: Optional,
    reduction: int,
    ignored: int,
    mass: Tensor,
) -> Tensor:
    index, weights, is_ignored = _classes(x, target, weight, ignored)
    slopes = -weights * (gradient / mass if reduction == _MEAN else gradient)
    slopes = slopes.masked_fill_(is_ignored, 0).view(index.shape)
    return x.new_zeros(x.shape).scatter_(min(x.dim() - 1, 1), index, slopes)


@defines("mse_loss")
def mse_loss(x: Tensor, target: Tensor, reduction: int = _MEAN) -> Tensor:
    gap = x - target
    return _reduced(gap * gap, reduction)


@defines("mse_loss_backward")
def mse_loss_backward(gradient: Tensor, x: Tensor, target: Tensor, reduction: int) -> Tensor:
    return _spread(gradient, (x - target) * 2, reduction)


@defines("huber_loss")
def huber_loss(x: Tensor, target: Tensor, reduction: int = _MEAN, delta: float = 1) -> Tensor:
    gap = (x - target).abs()
    return _reduced(torch.where(gap < delta, gap * gap * 0.5, (gap - delta / 2) * delta), reduction)


@defines("huber_loss_backward")
def huber_loss_backward(
    gradient: Tensor, x: Tensor, target: Tensor, reduction: int, delta: float
) -> Tensor:
    return _spread(gradient, clamp(x - target, -delta, delta), reduction)


@defines("smooth_l1_loss")
def smooth_l1_loss(x: Tensor, target: Tensor, reduction: int = _MEAN, beta: float = 1) -> Tensor:
    gap = (x - target).abs()
    return _reduced(torch.where(gap < beta, over(gap * gap, 2 * beta), gap - beta / 2), reduction)


@defines("smooth_l1_loss_backward")
def smooth_l1_loss_backward(
    gradient: Tensor, x: Tensor, target: Tensor, reduction: int, beta: float
) -> Tensor:
    gap = x - target
    return _spread(gradient, torch.where(gap.abs() < beta, over(gap, beta), gap.sign()), reduction)


@defines("binary_cross_entropy")
def binary_cross_entropy(
    x: Tensor, target: Tensor, weight: Optional = None, reduction: int = _MEAN
) -> Tensor:
    require(((x >= 0) & (x <= 1)).all(), "all elements of input should be between 0 and 1")
    log_yes = clamp(apply("log", x), -100)
    log_no = clamp(apply("log1p", -x), -100)
    return _reduced((target - 1) * log_no - target * log_yes, reduction, weight)


@defines("binary_cross_entropy_backward")
def binary_cross_entropy_backward(
    gradient: Tensor, x: Tensor, target: Tensor, weight: Optional = None, reduction: int = _MEAN
) -> Tensor:
    slopes = (x - target) / clamp((1 - x) * x, 1e-12)
    return _spread(gradient, slopes if weight is None else slopes * weight, reduction)


@defines("binary_cross_entropy_with_logits")
def binary_cross_entropy_with_logits(
    x: Tensor,
    target: Tensor,
    weight: Optional = None,
    positive: Optional = None,
    reduction: int = _MEAN,
) -> Tensor:
    log_yes = log_sigmoid(x) if positive is None else log_sigmoid(x) * ((positive - 1) * target + 1)
    return _reduced((1 - target) * x - log_yes, reduction, weight)
