"""Products of matrices, and convolutions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from polstore.arithmetic import Undefined, primitives
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import product, require, total
from polstore.arithmetic.reference import Window

defines("bmm")(product)


@defines("baddbmm")
def baddbmm(
    start: Tensor, left: Tensor, right: Tensor, *, beta: float = 1, alpha: float = 1
) -> Tensor:
    scaled = None if beta == 0 else start if beta == 1 else start * beta
    if alpha == 1:
        return product(left, right, scaled)
    result = product(left, right).mul_(alpha)
    return result if scaled is None else result.add_(scaled)


@defines("mm")
def mm(left: Tensor, right: Tensor) -> Tensor:
    return product(left[None], right[None])[0]


@defines("addmm")
def addmm(start: Tensor, left: Tensor, right: Tensor, **factors: float) -> Tensor:
    return baddbmm(start, left[None], right[None], **factors)[0]


@defines("mv")
def mv(matrix: Tensor, vector: Tensor) -> Tensor:
    return mm(matrix, vector[:, None]).view(-1)


@defines("addmv")
def addmv(start: Tensor, matrix: Tensor, vector: Tensor, **factors: float) -> Tensor:
    return addmm(start[..., None], matrix, vector[:, None], **factors).view(-1)


@defines("dot", "vdot")
def dot(left: Tensor, right: Tensor) -> Tensor:
    return total(left, times=right)


def in_format_of(result: Tensor, *given: Tensor) -> Tensor:
    """Return `result` with channels last if any `given` tensor is so, and else as it is.

    Torch keeps that memory format where it finds it, and a model may count on that.
    """
    last = torch.channels_last
    if any(
        each.dim() == 4 and each.is_contiguous(memory_format=last) and not each.is_contiguous()
        for each in given
    ):
        return result.contiguous(memory_format=last)
    return result


def pair(values: Sequence[int], axes: int = 2, first: int = 1) -> list[int]:
    """Return a setting with one number for each of two axes.

    A single number stands for both. But if there is only one axis, `first` is put before it, for
    the axis that is added.
    """
    return [first, *values] if axes == 1 else [*values] * (2 // len(values))


def _planar(tensor: Tensor) -> Tensor:
    """Return the tensor with four axes. One with three gets a height of 1."""
    return tensor.unsqueeze(2) if tensor.dim() == 3 else tensor


def _window(
    weight: Tensor, stride: list[int], padding: list[int], dilation: list[int], groups: int
) -> Window:
    if (axes := weight.dim() - 2) not in (1, 2):
        raise Undefined(f"over {axes} axes")
    taps = _planar(weight).shape[2:]
    return Window(taps, pair(dilation, axes), pair(padding, axes, 0), pair(stride, axes), groups)


@defines("convolution")
def convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Tensor:
    require(x.dim() == weight.dim(), "a convolution's input and weight differ in their axes")
    window = _window(weight, stride, padding, dilation, groups)
    images = _planar(x)
    if transposed:
        if any(extra >= step for extra, step in zip(output_padding, stride, strict=False)):
            raise Undefined("with an output_padding that is not below its stride")
        axes = zip(images.shape[2:], *window[:4], pair(output_padding, x.dim() - 2, 0), strict=True)
        sizes = [
            (n - 1) * step + gap * (taps - 1) + extra + 1 - 2 * pad
            for n, taps, gap, pad, step, extra in axes
        ]
        shape = [len(x), weight.shape[1] * groups, *sizes]
        out = primitives.convolve_to_input(images, _planar(weight), window, shape)
    else:
        out = primitives.convolve(images, _planar(weight), window)
    if bias is not None:
        out.add_(bias.reshape(-1, 1, 1))
    return out.squeeze(2) if x.dim() == 3 else in_format_of(out, x, weight)


@defines("convolution_backward")
def convolution_backward(
    gradient: Tensor,
    x: Tensor,
    weight: Tensor,
    _bias_sizes: list[int] | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    _output_padding: list[int],
    groups: int,
    wanted: list[bool],
) -> tuple[Tensor | None, ...]:
    window = _window(weight, stride, padding, dilation, groups)
    gradients = _planar(gradient)
    images = _planar(x)
    weights = _planar(weight)
    of_input = of_weight = None
    if wanted[0]:
        of_input = (
            primitives.convolve(gradients, weights, window)
            if transposed
            else primitives.convolve_to_input(gradients, weights, window, images.shape)
        )
        of_input = in_format_of(of_input.view(x.shape), x)
    if wanted[1]:
        wide, narrow = (gradients, images) if transposed else (images, gradients)
        of_weight = primitives.convolve_to_weights(wide, narrow, window, weights.shape)
        of_weight = in_format_of(of_weight.view(weight.shape), weight)
    return of_input, of_weight, total(gradients, [0, 2, 3]) if wanted[2] else None
