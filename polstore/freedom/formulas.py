"""Fits the formulas that schedules are made of to the first values of a series."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from polstore.freedom.code import Code, fixed, nearby, signed, size, whole
from polstore.judge.description import series
from polstore.judge.description.bits import Floats, spelled
from polstore.judge.description.series import Piece

# How near a formula must come to a value, as a share of it.
SLACK = 2.0**-40
# The same for a value that was rounded to float32.
NARROW_SLACK = 2.0**-22
# The highest degree of a curve.
_DEGREE = 36
# Takes a formula's numbers, and returns its values at some fixed times.
Formula = Callable[..., Floats]


class Fit(NamedTuple):
    """A code, and the values that it decodes to."""

    code: Code
    values: Floats


def _sizes(values: Floats) -> Floats:
    """Return what each value's error is relative to. Near a zero, a schedule is only as precise as
    at its peak."""
    sizes: Floats = np.abs(values) + 2.0**-9 * np.abs(values).max() + 1e-300
    return sizes


def matched(given: Floats, values: Floats, slack: float) -> int:
    """Return how many of the first `values` are `given` to within the relative `slack`."""
    peaks = np.maximum.accumulate(np.abs(values))
    allowed = slack * np.abs(values) + 2.0**-49 * np.maximum(peaks, np.abs(values[:8]).max())
    is_wrong = ~(np.abs(given - values) <= allowed)
    return int(is_wrong.argmax()) if is_wrong.any() else len(values)


def least_squares(curves: Floats, values: Floats, sizes: Floats | None = None) -> Floats:
    """Return the weights with which the columns of `curves` best add up to the values, with errors
    relative to `sizes`. They are NaN unless all inputs are finite."""
    sizes = _sizes(values) if sizes is None else sizes
    scaled = curves / sizes[:, None]
    norms = np.linalg.norm(scaled, axis=0) + 1e-300
    if not np.isfinite(norms).all() or not np.isfinite(values).all():
        return np.full(curves.shape[1], np.nan)
    weights: Floats = np.linalg.lstsq(scaled / norms, values / sizes, rcond=1e-15)[0] / norms
    return weights


def sampled(length: int, count: int = 128) -> np.ndarray:
    """Return some indices below `length`, denser toward both ends, where a fit strays most."""
    spread = (1 - np.cos(np.linspace(0, math.pi, count))) / 2
    near = np.geomspace(1, length, count // 4) - 1
    times = np.concatenate([spread * (length - 1), near, length - 1 - near])
    return np.unique(np.rint(times)).astype(int)


def _near(number: float, seen: Collection[float]) -> list[float]:
    """Return zero and the numbers that are nearly this one, the shortest to write first."""
    near = {*seen, *(spelled(*each) for each in nearby(number))}
    near = {0.0, *(each for each in near if abs(each - number) < 1e-6 * abs(number))}
    return sorted(near, key=lambda each: (size((each,), seen), each))


def snapped(
    formula: Formula, numbers: Floats, values: Floats, seen: Collection[float]
) -> tuple[float, ...]:
    """Return a formula's numbers, each replaced by a shorter one where the fit stays as good."""

    def error(tried: list[float]) -> float:
        return float(np.sqrt(np.mean(((formula(*tried) - values) / sizes) ** 2)))

    sizes = _sizes(values)
    best = numbers.tolist()
    allowed = max(1.1 * error(best), SLACK / 64)
    options = [_near(number, seen) for number in best]
    # One number's error can make up for another's, so the shortest are also tried together.
    for tried in product(*(each[:3] for each in options)):
        if error([*tried]) <= allowed:
            return tried
    for at, near_ones in enumerate(options):
        tries = ([*best[:at], each, *best[at + 1 :]] for each in near_ones)
        best = next((tried for tried in tries if error(tried) <= allowed), best)
    return tuple(best)


def _cosine_shapes(window: Floats) -> Iterator[tuple[float, ...]]:
    """Yield a guess at a cosine's half period and phase. Of three successive differences, the outer
    two add up to a multiple of the middle one, which gives the frequency."""
    stride = (len(window) - 1) // 3
    first, middle, last = np.diff(window[::stride][:4])
    speed = np.arccos((first + last) / middle / 2) / stride
    times = sampled(len(window), 32)
    curves = np.stack([times**0, np.cos(speed * times), np.sin(speed * times)], 1)
    _, even, odd = least_squares(curves, window[times])
    yield np.pi / speed, math.atan2(-odd, even) / speed


def _power_shapes(window: Floats) -> Iterator[tuple[float, ...]]:
    """Yield guesses at a power's origin and exponent. The origin is at either end of the window,
    and the values 1, 2 and 4 strides from it give the exponent."""
    stride = (len(window) - 1) // 4
    for origin in (0, -1, len(window) - 1, len(window)):
        step = stride if origin < 1 else -stride
        near, middle, far = window[origin + np.array([1, 2, 4]) * step]
        yield origin, np.log2((far - middle) / (middle - near))


def _fading_shapes(window: Floats) -> Iterator[tuple[float, ...]]:
    """Yield guesses at the decay r of a fading line, whose successive differences obey d2 - 2·r·d1
    + r²·d0 = 0."""
    stride = (len(window) - 1) // 3
    d0, d1, d2 = np.diff(window[::stride][:4])
    for sign in (1, -1):
        yield (((d1 + sign * np.sqrt(max(d1**2 - d0 * d2, 0))) / d0) ** (1 / stride),)


# Guesses at each formula's first numbers, its shape. The formula is linear in its other numbers,
# so least squares finds those.
_SHAPES: dict[Piece, Callable[[Floats], Iterable[tuple[float, ...]]]] = {
    Piece.LINE: lambda _: [()],
    Piece.COSINE: _cosine_shapes,
    Piece.POWER: _power_shapes,
    Piece.FADING: _fading_shapes,
}


def _longest(fits: Callable[[int], bool], shortest: int, longest: int) -> int:
    """Return the longest window that `fits`, or 0. A few sizes are tried first, since rounding can
    spoil a short window of a slow curve."""
    windows = (min(shortest << doubling, longest) for doubling in (0, 1, 3))
    fitting = next((window for window in windows if window >= shortest and fits(window)), 0)
    if not fitting:
        return 0
    if fits(longest):
        return longest
    failing = longest
    while fitting + 1 < failing:
        window = min(4 * fitting, (fitting + failing) // 2)
        if fits(window):
            fitting = window
        else:
            failing = window
    return fitting


def _monotonic(rest: Floats) -> int:
    """Return how many of the first values keep falling, or keep rising."""
    turns = np.flatnonzero(np.sign(np.diff(rest)) != np.sign(rest[1] - rest[0]))
    return int(turns[0]) + 1 if len(turns) else len(rest)


def closed_form(kind: Piece, rest: Floats, slack: float, seen: Collection[float]) -> Iterator[Fit]:
    """Yield the fit of one formula to as many of the first values as it gives, if there is one."""
    formula, count = series.FORMULAS[kind]

    def weighted(shape: tuple[float, ...], times: np.ndarray) -> Floats | None:
        """Return all the formula's numbers if this shape fits at these times, or else None."""
        curves = np.stack([formula(times, *shape, *unit) for unit in np.eye(count - len(shape))], 1)
        weights = least_squares(curves, rest[times])
        is_fit = matched(curves @ weights, rest[times], slack) == len(times)
        return np.append(shape, weights) if is_fit else None

    def shape_for(window: int) -> tuple[float, ...] | None:
        shapes = _SHAPES[kind](rest[:window])
        times = sampled(window, 32)
        return next((shape for shape in shapes if weighted(shape, times) is not None), None)

    def fits(window: int) -> bool:
        return count < window <= len(rest) and shape_for(window) is not None

    # A power that ends at its origin fits no shorter window than its own.
    ends = (_monotonic(rest), _monotonic(rest) - 1) if kind == Piece.POWER else ()
    window = next(filter(fits, ends), 0) or _longest(fits, count + 1, len(rest))
    if not window or (shape := shape_for(window)) is None:
        return
    times = sampled(window, 1024)
    tries = (*islice(product(*(_near(number, seen)[:3] for number in shape)), 9), shape)
    for tried in tries:
        numbers = weighted(tried, times)
        if numbers is not None:
            short = snapped(partial(formula, times), numbers, rest[times], seen)
            given = formula(np.arange(float(len(rest))), *short)
            yield Fit((whole(kind), *short), given[: matched(given, rest, slack)])
            return


def curve(rest: Floats, slack: float, origin: int, *, is_log: bool) -> Iterator[Fit]:
    """Yield a fit of Chebyshev's polynomials to the first values, if there is one. It serves any
    smooth curve without a formula here, such as the product of two schedules."""

    def fit(window: int, degree: int) -> tuple[Floats, Floats, Floats]:
        at = sampled(window)
        points = series.warped(at.astype(float), window, origin)
        values = rest[at]
        basis = np.asarray(chebyshev.chebvander(points, min(degree, window - 2)), np.float64)
        if is_log:
            return points, values, least_squares(basis, np.log(values), np.ones(len(values)))
        return points, values, least_squares(basis, values)

    def fits(window: int, degree: int = _DEGREE) -> bool:
        points, values, terms = fit(window, degree)
        given = np.asarray(chebyshev.chebval(points, terms), np.float64)
        return matched(np.exp(given) if is_log else given, values, slack / 4) == len(values)

    if origin < 0:
        window = _monotonic(rest) - 1
        if window < 12 or not fits(window):
            return
    else:
        window = _longest(fits, 12, len(rest))
    if not window:
        return
    _, values, terms = fit(window, next(n for n in range(1, _DEGREE + 1) if fits(window, n)))
    smallest = 1.0 if is_log else max(np.abs(values).min(), 2.0**-9 * np.abs(values).max())
    exponent = math.floor(math.log2(min(slack, 2.0**-30) * smallest / 8 + 1e-300))
    whole_terms = [int(term) for term in np.rint(np.ldexp(terms, -exponent))]
    points = series.warped(np.arange(float(window)), window, origin)
    given = series.curve(points, whole_terms, exponent, is_log=is_log)
    if matched(given, rest[:window], 16 * slack) == window:
        code = whole(Piece.CURVE), signed(origin), fixed(is_log, 1), whole(len(terms))
        yield Fit((*code, *map(signed, whole_terms), signed(exponent)), given)
