"""The formulas that schedules are made of, and fitting one to the start of a series.

Each is a weighted sum of a few curves. The weights come from least squares. The curves' own
parameters, such as a cosine's frequency, are guessed from a few points and then refined.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Curves = Callable[[Floats, Floats], list[Floats]]

_SAMPLES = 48
_REFINEMENTS = 8
_NO_SHAPE = np.zeros(0)


class Formula(NamedTuple):
    """`guess` gives the shape parameters for some values, and `curves` the curves at some times."""

    parameters: int
    guess: Callable[[Floats], Floats]
    curves: Curves


class Fit(NamedTuple):
    """A formula's parameters, and its values for as long as they match the series."""

    parameters: Floats
    values: Floats


def _guess_rate(values: Floats) -> Floats:
    return np.array([np.log(values[-1] / values[0]) / (len(values) - 1)])


def _guess_frequency(values: Floats) -> Floats:
    """Of three successive differences of a cosine, the outer two add up to a multiple of the
    middle one."""
    stride = (len(values) - 1) // 3
    first, middle, last = np.diff(values[::stride][:4])
    return np.array([np.arccos((first + last) / middle / 2) / stride])


def _guess_power(values: Floats) -> Floats:
    """For a + b·|t - origin|^power, the slope over the curvature is a straight line in t."""
    stride = max(len(values) // 32, 1)
    times, ratios = (len(values) // 3, 2 * len(values) // 3), []
    for time in times:
        before, here, after = values[time - stride : time + stride + 1 : stride]
        ratios.append(stride * (after - before) / 2 / (after - 2 * here + before))
    slope = (ratios[1] - ratios[0]) / (times[1] - times[0])
    return np.array([times[0] - ratios[0] / slope, 1 + 1 / slope])


def _guess_fading(values: Floats) -> Floats:
    """Successive differences of a fading ramp obey d2 - 2·r·d1 + r²·d0 = 0, for its decay r."""
    stride = (len(values) - 1) // 4
    d0, d1, d2, d3 = np.diff(values[::stride][:5])
    roots = (d1 + np.array([1, -1]) * np.sqrt(max(d1**2 - d0 * d2, 0))) / d0
    return np.array([np.log(roots[np.abs(d3 - 2 * roots * d2 + roots**2 * d1).argmin()]) / stride])


def _fading_ramp(times: Floats, shape: Floats) -> list[Floats]:
    return [np.ones_like(times), np.exp(shape[0] * times), times * np.exp(shape[0] * times)]


def _power(times: Floats, shape: Floats) -> list[Floats]:
    return [np.ones_like(times), np.abs(times - shape[0]) ** shape[1]]


def _cosine(times: Floats, shape: Floats) -> list[Floats]:
    return [np.ones_like(times), np.cos(shape[0] * times), np.sin(shape[0] * times)]


def _powers_of_time(degree: int, times: Floats, _: Floats) -> list[Floats]:
    return [times**power for power in range(degree + 1)]


def _decaying_polynomial(times: Floats, shape: Floats) -> list[Floats]:
    return [np.exp(shape[0] * times) * curve for curve in _powers_of_time(8, times, shape)]


def _polynomial(degree: int) -> Formula:
    return Formula(degree + 1, lambda _: _NO_SHAPE, partial(_powers_of_time, degree))


FORMULAS = (
    _polynomial(1),
    Formula(2, _guess_rate, lambda times, shape: [np.exp(shape[0] * times)]),
    Formula(4, _guess_fading, _fading_ramp),
    Formula(4, _guess_frequency, _cosine),
    Formula(4, _guess_power, _power),
    # For any other smooth curve, such as the product of two schedules, or one that slows down.
    _polynomial(6),
    _polynomial(11),
    Formula(12, lambda _: _NO_SHAPE, lambda t, shape: _powers_of_time(11, np.log1p(t), shape)),
    Formula(10, _guess_rate, _decaying_polynomial),
)


def weighted_sum(curves: Floats, weights: Floats) -> Floats:
    """Terms that cancel give exactly zero, which is where many schedules begin or end."""
    values = curves @ weights
    return np.where(np.abs(values) < 1e-11 * (np.abs(curves) @ np.abs(weights)), 0, values)


def least_squares(curves: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The weights that give those values best, and each value's relative error."""
    largest = np.abs(values).max() or 1.0
    sizes = np.maximum(np.abs(values), 1e-7 * largest)
    scaled = curves / sizes[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    if not (np.isfinite(norms).all() and norms.all()):
        return np.zeros(curves.shape[1]), np.full(len(values), np.inf)
    weights = np.linalg.lstsq(scaled / norms, values / sizes, rcond=1e-15)[0] / norms
    weights[np.abs(weights) * norms < 1e-8] = 0
    return weights, scaled @ weights - values / sizes


def matching(values: Floats, series: Floats, slack: float) -> Floats:
    """The first of `values`, for as long as they equal the series to within that share."""
    wrong = ~(np.abs(values - series) <= slack * np.abs(series))
    return values[: wrong.argmax()] if wrong.any() else values


def _refined(errors_of: Callable[[Floats], Floats], shape: Floats) -> Floats:
    """Gauss-Newton steps, for as long as they help."""
    errors = errors_of(shape)
    for _ in range(_REFINEMENTS):
        if not 1e-13 < np.abs(errors).max() < 0.1:
            break
        nudges = 1e-7 * np.abs(shape) + 1e-13
        slopes = np.stack([errors_of(shape + nudge) - errors for nudge in np.diag(nudges)], 1)
        if not np.isfinite(slopes).all():
            break
        better = shape - np.linalg.lstsq(slopes, errors)[0] * nudges
        if not np.linalg.norm(smaller := errors_of(better)) < 0.9 * np.linalg.norm(errors):
            break
        shape, errors = better, smaller
    return shape


def _shapes(shape: Floats) -> Iterator[Floats]:
    yield shape
    if len(shape) == 2:  # A power's origin is a whole step, and near it every digit counts.
        yield np.array([np.round(shape[0]), np.round(shape[1], 4)])


def _fit_window(formula: Formula, series: Floats, window: int, slack: float) -> Fit | None:
    """Fit the first `window` values. The result reaches as far as it stays right."""
    # Denser toward both ends, where a fit strays most.
    spread = (1 - np.cos(np.linspace(0, math.pi, _SAMPLES))) / 2
    sampled = np.unique(np.round(spread * (window - 1))).astype(int)

    def solve(shape: Floats) -> tuple[Floats, Floats]:
        curves = np.stack(formula.curves(sampled.astype(float), shape), 1)
        return least_squares(curves, series[sampled])

    guess, best = formula.guess(series[:window]), None
    if not np.isfinite(guess).all():
        return None
    for shape in _shapes(_refined(lambda s: solve(s)[1], guess) if len(guess) else guess):
        weights, errors = solve(shape)
        if np.abs(errors).max() <= slack:
            times = np.arange(min(len(series), 4 * window), dtype=float)
            values = weighted_sum(np.stack(formula.curves(times, shape), 1), weights)
            values = matching(values, series[: len(times)], slack)
            if len(values) > (len(best.values) if best else formula.parameters):
                best = Fit(np.concatenate([shape, weights]), values)
    return best


def longest_fit(formula: Formula, series: Floats, slack: float) -> Fit | None:
    """The fit that covers most of the series' first values. None if it explains too few."""
    shortest = formula.parameters + 1
    best, window = None, shortest
    # Rounding can spoil the fit of a short window of a slow curve, so one failure is not the end.
    failures = 0
    while shortest <= window <= len(series) and failures < (3 if best else 8):
        fit = _fit_window(formula, series, window, slack)
        if fit and len(fit.values) > (len(best.values) if best else 0):
            best, failures = fit, 0
        else:
            failures += 1
        if window == len(series) or (best and len(best.values) == len(series)):
            break
        window = min(max(2 * window, len(best.values) if best else 0), len(series))
    # A fit over all that it covers is more precise, and so may reach a little further.
    while best and len(best.values) < len(series):
        fit = _fit_window(formula, series, len(best.values), slack)
        if not fit or len(fit.values) < len(best.values):
            break
        best, grew = fit, len(fit.values) > len(best.values)
        if not grew:
            break
    return best
