"""The primitives in torch's own operators, for any device that has float64.

Terms are first rounded to a grid: the multiples of a power of two. Their sums are then exact in
float64, so neither the order of addition nor a fused multiply-add can change them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from polstore.arithmetic import elementary

# A matrix product's terms are summed exactly in blocks of this many.
_BLOCK = 256
# Its factors keep this many bits.
_BITS = 22
# The exponent's bits in a float32.
_EXPONENT = 0x7F800000
# The bits of the smallest normal float32.
_LEAST_NORMAL = 0x00800000
# Work is cut into pieces of about this many values, since it takes temporaries in float64.
_PIECE = 1 << 22


class Window(NamedTuple):
    """How a convolution moves over two axes. `taps` is the kernel's size.

    The first four fields are in the order of the arguments of `F.unfold`.
    """

    taps: Sequence[int]
    dilation: Sequence[int]
    padding: Sequence[int]
    stride: Sequence[int]
    groups: int

    def outputs(self, inputs: Sequence[int]) -> list[int]:
        """Return the output's size along each axis, for an input of these sizes."""
        axes = zip(inputs, *self[:4], strict=True)
        return [
            (n + 2 * pad - gap * (taps - 1) - 1) // step + 1 for n, taps, gap, pad, step in axes
        ]


class Rates(NamedTuple):
    """Adam's numbers for one step.

    `kept` is what decoupled decay leaves of a weight. `to_mean` is 1 - beta1, `of_square` is beta2
    and `to_square` is 1 - beta2. `correction` undoes the bias of the second moment's root, and
    `size` is the learning rate corrected for the first moment's bias.
    """

    kept: float
    to_mean: float
    of_square: float
    to_square: float
    correction: float
    epsilon: float
    size: float


def bits_to_count(terms: int) -> int:
    """Return the bits by which a sum of that many terms can grow: log2(terms), rounded up."""
    return max(terms - 1, 0).bit_length()


def bits_of_factors(terms: int) -> int:
    """Return the bits that each factor may keep for a sum of that many products to be exact."""
    return (53 - bits_to_count(terms)) // 2


def shifter(largest: Tensor, bits: int) -> Tensor:
    """Return the float64 number that rounds a value to a grid when it is added and subtracted.

    On that grid, a value as large as `largest` keeps that many `bits`.
    """
    exponent = (largest.view(torch.int32) & _EXPONENT).clamp_min(_LEAST_NORMAL)
    return exponent.view(torch.float32).double() * float(3 << (52 - bits))


def shifter_of_sum(largest: Tensor, terms: int) -> Tensor:
    """Return the `shifter` that makes a sum of that many terms exact.

    It is 0 if `largest` is not finite, so the terms stay as they are and give IEEE's infinity or
    NaN.
    """
    return shifter(largest, 53 - max(bits_to_count(terms), 3)).nan_to_num(posinf=0)


def shifted(values: Tensor, by: Tensor) -> Tensor:
    """Return the values in float64, rounded to the grid of the shifter `by`."""
    return values.double().add_(by).sub_(by)


def rounded(values: Tensor, axes: Sequence[int], bits: int) -> Tensor:
    """Return the values in float64, on a grid of that many bits which they share along `axes`.

    A value that is not finite turns all values on its grid to NaN.
    """
    return shifted(values, shifter(values.abs().amax([*axes], keepdim=True), bits))


def narrowed(exact: Tensor) -> Tensor:
    """Return an exact sum in float32, with -0 as 0, since a zero's sign depends on the order."""
    return exact.add_(0.0).float()


def multiply(left: Tensor, right: Tensor, out: Tensor, *, adds: bool) -> None:
    """Fill `out` with a stack of matrix products, or with `adds` add them to it."""
    columns = max(_PIECE // (len(out) * out.shape[1]), _BLOCK)
    for term in range(0, left.shape[2], _BLOCK):
        rows = rounded(left[:, :, term : term + _BLOCK], [2], _BITS)
        pieces = right[:, term : term + _BLOCK].split(columns, 2), out.split(columns, 2)
        for factor, target in zip(*pieces, strict=True):
            exact = torch.bmm(rows, rounded(factor, [1], _BITS)).add_(0.0)
            target.copy_(exact.add_(target) if adds or term else exact)


def total(values: Tensor, factors: Tensor | None) -> Tensor:
    """Return the sums of `values`, times any `factors`, over the first and last of three axes."""
    terms = values if factors is None else values * factors
    by = shifter_of_sum(terms.abs().amax([0, 2], keepdim=True), terms.numel() // terms.shape[1])
    return narrowed(shifted(terms, by).sum([0, 2]))


def apply(name: str, values: Tensor, out: Tensor) -> None:
    """Fill `out` with the named elementary function of the flat `values`."""
    for piece, target in zip(values.split(_PIECE), out.split(_PIECE), strict=True):
        target.copy_(elementary.FUNCTIONS[name](piece.double()))


def _signed(word: int) -> int:
    """Return the int64 that has the same bits as an unsigned 64-bit word."""
    return (word + (1 << 63)) % (1 << 64) - (1 << 63)


def top_bits(words: Tensor, count: int) -> Tensor:
    """Return the highest `count` bits of each 64-bit word, as a number that is not negative."""
    return (words >> (64 - count)) & ((1 << count) - 1)


def words(key: int, start: int, count: int, device: torch.device) -> Tensor:
    """Return `count` outputs of SplitMix64 from position `start` on, for the seed `key`.

    This relies on torch's integers wrapping around.
    """
    mixed = torch.arange(start + 1, start + count + 1, dtype=torch.int64, device=device)
    mixed = mixed * _signed(0x9E3779B97F4A7C15) + _signed(key)
    mixed = (mixed ^ top_bits(mixed, 34)) * _signed(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ top_bits(mixed, 37)) * _signed(0x94D049BB133111EB)
    return mixed ^ top_bits(mixed, 33)


def uniform(key: int, out: Tensor) -> None:
    """Fill the flat `out` with multiples of 2^-24 in [0, 1), drawn from `key`."""
    for index, piece in enumerate(out.split(_PIECE)):
        piece.copy_(top_bits(words(key, index * _PIECE, len(piece), out.device), 24))
    out.mul_(1 / (1 << 24))


def adam_step(state: Sequence[Tensor], rates: Rates) -> None:
    """Take one step of Adam in place.

    `state` is the weights, their gradients, the two moments, and perhaps AMSGrad's maximum.
    """
    weights, gradients, means, squares, *largest = state
    means.add_((gradients - means) * rates.to_mean)
    squares.mul_(rates.of_square).add_(gradients * gradients * rates.to_square)
    if largest:
        squares = largest[0].copy_(torch.maximum(largest[0], squares))
    root = squares.double().sqrt().float()
    weights.mul_(rates.kept).sub_(means / (root * rates.correction + rates.epsilon) * rates.size)


def _unfolded(images: Tensor, window: Window) -> Tensor:
    """Return what each window covers, with the axes [image, group, channel and tap, position]."""
    return torch.unflatten(F.unfold(images, *map(tuple, window[:4])), 1, (window.groups, -1))


def _images_in_a_piece(images: Tensor, window: Window) -> int:
    return max(_PIECE // (images[0].numel() * window.taps[0] * window.taps[1]), 1)


def _rounded_images(images: Tensor, groups: int, bits: int) -> Tensor:
    """Return the images in float64, with a grid for each image's channels in each group."""
    return rounded(images.unflatten(1, (groups, -1)), [2, 3, 4], bits).flatten(1, 2)


def weights_for_outputs(weights: Tensor) -> Tensor:
    """Return a convolution's weights in float64, with a grid for each output channel."""
    return rounded(weights, [1, 2, 3], bits_of_factors(weights[0].numel()))


def weights_for_inputs(weights: Tensor, groups: int) -> Tensor:
    """Return a convolution's weights in float64, with a grid for each input channel."""
    grouped = weights.unflatten(0, (groups, -1))
    return rounded(grouped, [1, 3, 4], bits_of_factors(grouped[0, :, 0].numel())).flatten(0, 1)


def convolve(images: Tensor, weights: Tensor, window: Window, out: Tensor) -> None:
    """Fill `out` with the convolution of the images."""
    rows = weights_for_outputs(weights).flatten(1).unflatten(0, (window.groups, -1))
    count = _images_in_a_piece(images, window)
    bits = bits_of_factors(rows.shape[2])
    for piece, target in zip(images.split(count), out.split(count), strict=True):
        columns = _unfolded(_rounded_images(piece, window.groups, bits), window)
        target.copy_(narrowed(rows @ columns).view(target.shape))


def convolve_to_input(gradients: Tensor, weights: Tensor, window: Window, out: Tensor) -> None:
    """Fill `out` with the gradient of a convolution's input."""
    groups = window.groups
    count = _images_in_a_piece(out, window)
    rows = weights_for_inputs(weights, groups).flatten(1).unflatten(0, (groups, -1)).mT
    bits = bits_of_factors(weights[:, 0].numel() // groups)
    for piece, target in zip(gradients.split(count), out.split(count), strict=True):
        columns = _rounded_images(piece, groups, bits).flatten(2).unflatten(1, (groups, -1))
        exact = F.fold((rows @ columns).flatten(1, 2), out.shape[2:], *map(tuple, window[:4]))
        target.copy_(narrowed(exact))


def convolve_to_weights(
    images: Tensor, gradients: Tensor, window: Window, block: int, out: Tensor
) -> None:
    """Fill `out` with a gradient of the weights for each `block` of that many images."""
    bits = bits_of_factors(block * gradients[0, 0].numel())
    for inputs, of_outputs, target in zip(
        images.split(block), gradients.split(block), out, strict=True
    ):
        columns = _unfolded(rounded(inputs, [0, 2, 3], bits), window).permute(1, 0, 3, 2)
        rows = rounded(of_outputs, [0, 2, 3], bits).transpose(0, 1).flatten(1)
        exact = rows.unflatten(0, (window.groups, -1)) @ columns.flatten(1, 2)
        target.copy_(narrowed(exact).view(target.shape))
