"""What every operator comes down to, beside single IEEE operations: sums, products, convolutions,
functions and draws. Each checks its arguments, and then takes the fast path or the reference."""

import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from polstore import torch_private
from polstore.arithmetic import Undefined, fast, reference
from polstore.arithmetic.reference import Rates, Window

# If this environment variable is set and not empty, no CPU takes the fast path.
REFERENCE = "POLSTORE_REFERENCE"
# A weight's gradient is summed exactly over as many images as have this many outputs.
_POSITIONS = 2048


def type_in_words(dtype: torch.dtype) -> str:
    """Return a type's name for the text of `Undefined`, with the likely cause of half precision."""
    is_half = dtype in (torch.bfloat16, torch.float16)
    cause = ", as autocast or a converted model asks for" if is_half else ""
    return str(dtype).removeprefix("torch.") + cause


def require_float32(*tensors: Tensor) -> None:
    """Raise Undefined unless all the tensors are float32."""
    for tensor in tensors:
        if tensor.dtype != torch.float32:
            raise Undefined(f"in {type_in_words(tensor.dtype)}")


def require(holds: Any, what: str) -> None:
    """Raise RuntimeError, as torch does for bad arguments, unless the condition `holds`."""
    if not holds:
        raise RuntimeError(what)


def _path(*tensors: Tensor) -> Any:
    """Return the module that computes on these tensors: `fast` where it can, and else `reference`.

    Under a dispatch mode it is `reference`, since the mode would not see what the fast path writes.
    """
    is_plain = all(t.is_cpu and t.data_ptr() and not t.is_neg() for t in tensors)
    is_watched = torch_private.count_modes()
    return fast if is_plain and not (is_watched or os.environ.get(REFERENCE)) else reference


def over(values: Tensor, number: float) -> Tensor:
    """Return `values / number` by a true division. Given a Python number, CUDA would multiply by
    its reciprocal."""
    return values / values.new_full((), number)


def axes_of(values: Tensor, dim: int | Sequence[int] | None) -> list[int]:
    """Return the axes that `dim` names, sorted and not negative. None or [] means all."""
    given = [dim] if isinstance(dim, int) else dim
    count = max(values.dim(), 1)
    require(all(-count <= axis < count for axis in given or ()), f"no such dimension: {dim}")
    return (
        sorted({axis % count for axis in given})
        if given and values.dim()
        else [*range(values.dim())]
    )


def count(values: Tensor, dim: int | Sequence[int] | None) -> int:
    """Return how many values a reduction over `dim` combines into each result."""
    return math.prod(values.shape[axis] for axis in axes_of(values, dim))


def total(
    values: Tensor,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    *,
    times: Tensor | None = None,
) -> Tensor:
    """Return the sum over `dim` of the values, or of their products with `times`.

    `times` must have the same shape as `values`.
    """
    given = [values] if times is None else [values, times]
    require_float32(*given)
    require(given[-1].shape == values.shape, "the tensors' shapes differ")
    axes = axes_of(values, dim)
    sizes = values.shape
    shape = [
        1 if axis in axes else n for axis, n in enumerate(sizes) if keepdim or axis not in axes
    ]
    if not values.numel():
        return values.new_zeros(shape)
    kept = [axis for axis, size in enumerate(sizes) if axis not in axes and size > 1]
    outer = math.prod(sizes[: kept[0]]) if kept else 1
    width = math.prod(shape)
    if kept and math.prod(sizes[kept[0] : kept[-1] + 1]) != width:
        order = [*kept, *(axis for axis in range(values.dim()) if axis not in kept)]
        outer = 1
        given = [each.permute(order) for each in given]
    first, *second = (each.reshape(outer, width, -1) for each in given)
    sums: Tensor = _path(*given).total(first, second[0] if second else None)
    return sums.view(shape)


def mean(
    values: Tensor,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    *,
    times: Tensor | None = None,
) -> Tensor:
    """Return what `total` does, divided by the number of terms."""
    return over(total(values, dim, keepdim, times=times), count(values, dim))


def product(left: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
    """Return the products of two stacks of matrices, added to `start` if that is given."""
    require_float32(left, right)
    fits = left.dim() == right.dim() == 3 and left.shape[::2] == right.shape[:2]
    require(fits, f"shapes {[*left.shape[1:]]} and {[*right.shape[1:]]} cannot be multiplied")
    out = left.new_empty(*left.shape[:2], right.shape[2])
    if start is not None:
        out.copy_(start)
    if left.numel() and right.numel():
        _path(left, right).multiply(left, right, out, adds=start is not None)
    elif start is None:
        out.zero_()
    return out


def apply(name: str, values: Tensor) -> Tensor:
    """Return the named elementary function of each value, with the memory layout of `values`."""
    values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
    require_float32(values)
    out = torch.empty_like(values)
    if values.numel():
        order = sorted(range(out.dim()), key=out.stride, reverse=True)
        _path(values).apply(name, values.permute(order).reshape(-1), out.permute(order).view(-1))
    return out


def uniform(key: int, shape: Sequence[int], device: torch.device) -> Tensor:
    """Return float32 values in [0, 1) that depend only on `key` and on their position."""
    out = torch.empty([*shape], dtype=torch.float32, device=device)
    if out.numel():
        _path(out).uniform(key, out.view(-1))
    return out


def adam_step(state: Sequence[Tensor], rates: Rates) -> None:
    """Take one step of Adam in place. `reference.adam_step` says what `state` holds."""
    require_float32(*state)
    _path(*state).adam_step(state, rates)


def _check(
    images: Sequence[int], weights: Sequence[int], results: Sequence[int], window: Window
) -> None:
    """Raise RuntimeError unless these shapes and the window make a valid convolution."""
    is_sound = min(*window.taps, *window.dilation, *window.stride, window.groups) > 0
    require(is_sound and min(window.padding) >= 0, "a convolution's settings are out of range")
    expected = [images[0], weights[0], *window.outputs(images[2:])]
    fits = images[1] == weights[1] * window.groups and weights[0] % window.groups == 0
    require(
        fits and [*results] == expected and min(expected[2:]) > 0,
        f"an input of shape {[*images]} does not fit a convolution's weight of shape {[*weights]}",
    )


def convolve(images: Tensor, weights: Tensor, window: Window) -> Tensor:
    """Return the convolution of a batch of images over two axes, without a bias."""
    require_float32(images, weights)
    require(min(window.stride) > 0, "a convolution's stride must be positive")
    shape = [len(images), len(weights), *window.outputs(images.shape[2:])]
    _check(images.shape, weights.shape, shape, window)
    if not (images.numel() and weights.numel()):
        return images.new_zeros(shape)
    _path(images, weights).convolve(images, weights, window, out := images.new_empty(shape))
    return out


def convolve_to_input(
    gradients: Tensor, weights: Tensor, window: Window, shape: Sequence[int]
) -> Tensor:
    """Return the gradient of a convolution's input, which has that `shape`."""
    require_float32(gradients, weights)
    _check(shape, weights.shape, gradients.shape, window)
    out = gradients.new_empty([*shape])
    if not (out.numel() and weights.numel()):
        return out.zero_()
    _path(gradients, weights).convolve_to_input(gradients, weights, window, out)
    return out


def convolve_to_weights(
    images: Tensor, gradients: Tensor, window: Window, shape: Sequence[int]
) -> Tensor:
    """Return the gradient of a convolution's weights, which have that `shape`."""
    require_float32(images, gradients)
    _check(images.shape, shape, gradients.shape, window)
    if not (images.numel() and gradients.numel()):
        return images.new_zeros([*shape])
    block = min(max(_POSITIONS // gradients[0, 0].numel(), 1), len(images))
    parts = images.new_empty(-(-len(images) // block), *shape)
    _path(images, gradients).convolve_to_weights(images, gradients, window, block, parts)
    return total(parts, 0)


def add_at(length: int, index: Tensor, values: Tensor) -> Tensor:
    """Return `length` rows, each the sum of the rows of `values` that `index` sends there."""
    require_float32(values)
    out = values.new_zeros(length, *values.shape[1:])
    if not values.numel():
        return out
    reached, index = index.long().unique(return_inverse=True)
    places = index.view(-1, *[1] * (values.dim() - 1)).expand(values.shape)
    # Read as integers, absolute values keep their order, and NaN is the largest.
    magnitudes = values.abs().view(torch.int32)
    largest = magnitudes.new_zeros(len(reached), *values.shape[1:])
    largest.scatter_reduce_(0, places, magnitudes, "amax")
    by = reference.shifter_of_sum(largest.view(torch.float32), len(index))
    exact = torch.zeros_like(by).index_add_(0, index, reference.shifted(values, by[index]))
    return out.index_copy_(0, reached, reference.narrowed(exact))
