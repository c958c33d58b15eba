"""Batch, layer, group and weight norms, with their gradients."""

from collections.abc import Sequence

from torch import Tensor

from polstore.arithmetic.operators.elementwise import rsqrt
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import apply, count, mean, over, total

Optional = Tensor | None


def _statistics(x: Tensor, axes: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean over `axes`, x minus that mean, and the biased variance."""
    centre = mean(x, axes, True)
    centred = x - centre
    return centre, centred, mean(centred, axes, True, times=centred)


def _affine(x: Tensor, weight: Optional, bias: Optional, shape: Sequence[int]) -> Tensor:
    """Multiply x by `weight` and add `bias` in place, each if given, and reshaped to `shape`."""
    x = x if weight is None else x.mul_(weight.reshape(shape))
    return x if bias is None else x.add_(bias.reshape(shape))


def _of_input(gradient: Tensor, normed: Tensor, scale: Tensor, axes: Sequence[int]) -> Tensor:
    """Return the gradient of a norm's input, from that of the `normed` values. `scale` is the
    reciprocal of the standard deviation."""
    along = mean(gradient, axes, True, times=normed)
    return (normed * -along).add_(gradient).sub_(mean(gradient, axes, True)).mul_(scale)


def _by_channel(x: Tensor) -> tuple[list[int], list[int]]:
    """Return the axes that a batch norm sums over, and the shape of one value for each channel."""
    return [0, *range(2, x.dim())], [1, -1, *[1] * (x.dim() - 2)]


@defines("native_batch_norm", "_native_batch_norm_legit")
def batch_norm(
    x: Tensor,
    weight: Optional,
    bias: Optional,
    running_mean: Tensor,
    running_variance: Tensor,
    training: bool,
    momentum: float,
    epsilon: float,
) -> tuple[Tensor, Tensor, Tensor]:
    axes, shape = _by_channel(x)
    if training:
        centre, centred, variance = _statistics(x, axes)
    else:
        centre = running_mean.reshape(shape).clone()
        variance = running_variance.reshape(shape)
        centred = x - centre
    scale = rsqrt(variance + epsilon)
    out = _affine(centred, scale if weight is None else scale * weight.reshape(shape), bias, shape)
    if training and running_mean is not None:
        unbiased = over(variance * count(x, axes), count(x, axes) - 1)
        for running, now in ((running_mean, centre), (running_variance, unbiased)):
            running.mul_(1 - momentum).add_(now.view(-1) * momentum)
    return out, centre.view(-1), scale.view(-1)


@defines("native_batch_norm_backward")
def batch_norm_backward(
    gradient: Tensor,
    x: Tensor,
    weight: Optional,
    running_mean: Tensor,
    running_variance: Tensor,
    centre: Tensor,
    scale: Tensor,
    training: bool,
    epsilon: float,
    wanted: list[bool],
) -> tuple[Optional, ...]:
    axes, shape = _by_channel(x)
    if not training:
        centre = running_mean
        scale = rsqrt(running_variance + epsilon)
    centred = x - centre.reshape(shape)
    size = count(x, axes)
    of_weight = total(gradient, axes, times=centred).mul_(scale)
    of_bias = total(gradient, axes)
    factor = (scale if weight is None else scale * weight).reshape(shape)
    if training:
        along = (over(of_weight, -size) * scale).view(shape)
        of_input = (
            centred.mul_(along).add_(gradient).sub_(over(of_bias, size).view(shape)).mul_(factor)
        )
    else:
        of_input = gradient * factor
    return _those(wanted, of_input, of_weight, of_bias)


def _those(wanted: list[bool], *gradients: Tensor) -> tuple[Optional, ...]:
    """Return the gradients, with None in place of each that is not wanted."""
    return tuple(
        each if is_wanted else None for is_wanted, each in zip(wanted, gradients, strict=True)
    )


@defines("native_layer_norm")
def layer_norm(
    x: Tensor, shape: list[int], weight: Optional, bias: Optional, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    centre, centred, variance = _statistics(x.contiguous(), range(-len(shape), 0))
    scale = rsqrt(variance + epsilon)
    return _affine(centred.mul_(scale), weight, bias, shape), centre, scale


@defines("native_layer_norm_backward")
def layer_norm_backward(
    gradient: Tensor,
    x: Tensor,
    shape: list[int],
    centre: Tensor,
    scale: Tensor,
    weight: Optional,
    _bias: Optional,
    wanted: list[bool],
) -> tuple[Optional, ...]:
    normed = (x.contiguous() - centre).mul_(scale)
    gradient = gradient.contiguous()
    weighted = gradient if weight is None else gradient * weight
    of_input = _of_input(weighted, normed, scale, range(-len(shape), 0))
    rows = gradient.view(-1, *shape)
    normed = normed.view(-1, *shape)
    return _those(wanted, of_input, total(rows, 0, times=normed), total(rows, 0))


@defines("native_group_norm")
def group_norm(
    x: Tensor,
    weight: Optional,
    bias: Optional,
    images: int,
    channels: int,
    positions: int,
    groups: int,
    epsilon: float,
) -> tuple[Tensor, Tensor, Tensor]:
    grouped = x.reshape(images, groups, channels // groups, positions)
    centre, centred, variance = _statistics(grouped, [2, 3])
    scale = rsqrt(variance + epsilon)
    out = _affine(centred.mul_(scale), weight, bias, [groups, -1, 1])
    return out.view(x.shape), centre.view(images, groups), scale.view(images, groups)


@defines("native_group_norm_backward")
def group_norm_backward(
    gradient: Tensor,
    x: Tensor,
    centre: Tensor,
    scale: Tensor,
    weight: Optional,
    images: int,
    channels: int,
    positions: int,
    groups: int,
    wanted: list[bool],
) -> tuple[Optional, ...]:
    shape = (images, groups, channels // groups, positions)
    scale = scale[..., None, None]
    normed = (x.reshape(shape) - centre[..., None, None]).mul_(scale)
    gradient = gradient.reshape(shape)
    weighted = gradient if weight is None else gradient * weight.reshape(groups, -1, 1)
    of_input = _of_input(weighted, normed, scale, [2, 3]).view(x.shape)
    sums = total(gradient, [0, 3], times=normed), total(gradient, [0, 3])
    return _those(wanted, of_input, *(each.view(-1) for each in sums))


def _total_by_unit(left: Tensor, right: Tensor, dim: int) -> Tensor:
    """Return the sum of `left * right` over all axes but `dim`."""
    others = [axis for axis in range(left.dim()) if axis != dim]
    return total(left, others, True, times=right) if others else left * right


@defines("_weight_norm_interface")
def weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
    norms = apply("sqrt", _total_by_unit(direction, direction, dim))
    return direction * (length.reshape(norms.shape) / norms), norms.view(length.shape)


@defines("_weight_norm_interface_backward")
def weight_norm_backward(
    gradient: Tensor, direction: Tensor, length: Tensor, norms: Tensor, dim: int
) -> tuple[Tensor, Tensor]:
    along = _total_by_unit(gradient, direction, dim)
    norms = norms.reshape(along.shape)
    of_length = along / norms
    sideways = gradient - direction * (of_length / norms)
    return sideways * (length.reshape(along.shape) / norms), of_length.view(length.shape)
