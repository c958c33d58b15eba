"""Functions of one value in float64, from operations that IEEE 754 rounds alike everywhere.

Each line is a kernel of its own, so no device can fuse a product with a sum.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate

import torch
from torch import Tensor

LN_2 = 0.6931471805599453
LOG2_E = 1.4426950408889634
TWO_OVER_ROOT_PI = 1.1283791670955126
# Adding this rounds to a whole number, which then stands in the lowest bits.
_WHOLE = float(3 << 51)
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_INVERSE_FACTORIALS = [*accumulate(range(1, 58), lambda last, k: last / k, initial=1.0)]


def _horner(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Return a polynomial's value by Horner's rule. The constant coefficient comes first."""
    result = torch.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result.mul_(x).add_(coefficient)
    return result


def _exponential(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return `fraction` and a `power` of two such that e^x is (fraction + 1) * power."""
    x = x.clamp(-200, 200)
    shifted = x * LOG2_E + _WHOLE
    rest = x - (shifted - _WHOLE) * LN_2
    fraction = _horner(rest, _INVERSE_FACTORIALS[1:11]) * rest
    return fraction, ((shifted.view(torch.int64) + 1023) << 52).view(torch.float64)


def exp(x: Tensor) -> Tensor:
    fraction, power = _exponential(x)
    return (fraction + 1) * power


def expm1(x: Tensor) -> Tensor:
    fraction, power = _exponential(x)
    return fraction * power + (power - 1)


def tanh(x: Tensor) -> Tensor:
    less_one = expm1(x * 2)
    return less_one / (less_one + 2)


def sigmoid(x: Tensor) -> Tensor:
    return torch.ones_like(x) / (exp(-x) + 1)


def log(x: Tensor) -> Tensor:
    bits = x.view(torch.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = (bits - (exponent << 52)).view(torch.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _horner(ratio * ratio, [2 / (2 * k + 1) for k in range(8)]) * ratio
    result = torch.where(x > 0, series + exponent.double() * LN_2, math.nan)
    return result.masked_fill_(x == 0, -math.inf).masked_fill_(x == math.inf, math.inf)


def log1p(x: Tensor) -> Tensor:
    return torch.where(x.abs() < 1 / (1 << 20), x - x * x * 0.5, log(x + 1))


def _reduced(x: Tensor) -> Tensor:
    """Return the angle between -π and π that points the same way as x."""
    turns = x * (1 / math.tau)
    return (turns - turns.round()) * math.tau


def sin(x: Tensor) -> Tensor:
    angle = _reduced(x)
    return _horner(-(angle * angle), _INVERSE_FACTORIALS[1:28:2]) * angle


def cos(x: Tensor) -> Tensor:
    angle = _reduced(x)
    return _horner(-(angle * angle), _INVERSE_FACTORIALS[0:28:2])


def erf(x: Tensor) -> Tensor:
    x = x.clamp(-4, 4)
    coefficients = [each / (2 * k + 1) for k, each in enumerate(_INVERSE_FACTORIALS)]
    return _horner(-(x * x), coefficients) * x * TWO_OVER_ROOT_PI


def erfinv(x: Tensor) -> Tensor:
    """Return the inverse of erf by Newton's method.

    The first guess has the right slope at zero and the right tails.
    """
    size = x.abs()
    guess = (-log1p(-(size * size))).float().double().sqrt().float().double() * 0.886
    for _ in range(8):
        guess = guess - (erf(guess) - size) / (exp(-(guess * guess)) * TWO_OVER_ROOT_PI)
    guess = guess.masked_fill(size == 1, math.inf)
    return torch.where(x < 0, -guess, guess)


def power(base: Tensor, exponent: Tensor) -> Tensor:
    size = exp(log(base.abs()) * exponent)
    is_whole = exponent.round() == exponent
    is_odd = is_whole & ((exponent * 0.5).round() * 2 != exponent)
    of_negative = torch.where(is_whole, torch.where(is_odd, -size, size), math.nan)
    result = torch.where(base < 0, of_negative, size)
    return torch.where((exponent == 0) | (base == 1), 1.0, result)


# The functions by name. Torch's own `sqrt` is off in the last place on some machines, but that no
# longer shows once the result is rounded to float32.
FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    each.__name__: each
    for each in (cos, erf, erfinv, exp, expm1, log, log1p, sigmoid, sin, torch.sqrt, tanh)
}
