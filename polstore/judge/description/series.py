"""Decodes series of numbers, such as a run's learning rates or the sizes of its batches."""

from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from polstore.judge.description.bits import Bits, Floats, narrowed

# Given some steps and a position: what `torch.rand(1)` draws there under the run's seed.
Draws = Callable[[range, int], Floats]


class Shape(IntEnum):
    """How a whole series is put together."""

    PIECES = 0
    LISTED_WHOLES = 1
    HELD = 2  # Values, and how long each stays.
    SUMS = 3  # The steps from each value to the next.
    PALETTE = 4  # Values, and which of them comes at each place.
    TABLE = 5  # Rows, whose columns are a few series, each scaled and shifted.
    LIKE_EARLIER = 6  # An earlier series, scaled and shifted.
    WARMED = 7  # A series times the factors with which Adam corrects its bias.
    LISTED_FLOATS = 8


class Piece(IntEnum):
    """The kinds of stretch that a series of the shape PIECES is joined from."""

    CONSTANT = 0
    REPEAT = 1
    LINE = 2
    COSINE = 3
    POWER = 4
    FADING = 5
    CURVE = 6
    DRAWN = 7


def line(times: Floats, first: float, slope: float) -> Floats:
    return first + slope * times


def cosine(times: Floats, half_period: float, phase: float, low: float, height: float) -> Floats:
    values: Floats = low + height * (1 + np.cos(np.pi * (times + phase) / half_period)) / 2
    return values


def power(times: Floats, origin: float, exponent: float, low: float, height: float) -> Floats:
    values: Floats = low + height * np.abs(times - origin) ** exponent
    return values


def fading(times: Floats, decay: float, low: float, first: float, slope: float) -> Floats:
    return low + line(times, first, slope) * decay**times


# Each formula, with how many numbers it takes.
FORMULAS: dict[Piece, tuple[Callable[..., Floats], int]] = {
    Piece.LINE: (line, 2),
    Piece.COSINE: (cosine, 4),
    Piece.POWER: (power, 4),
    Piece.FADING: (fading, 4),
}


def warped(times: Floats, length: int, origin: int) -> Floats:
    """Return the times on a scale from -1 to 1.

    With an origin, the scale is the logarithm of the distance from it, which suits a power. A
    positive origin lies before the piece, and a negative one after.
    """
    points = np.append(times, [0, length - 1])
    if origin:
        points = np.log(points + origin if origin > 0 else length - 1 - points - origin)
    scaled: Floats = 2 * (points[:-2] - points[-2]) / (points[-1] - points[-2]) - 1
    return scaled


def curve(points: Floats, terms: Sequence[int], exponent: int, *, is_log: bool) -> Floats:
    """Return a sum of Chebyshev's polynomials at the points, or its exponential if `is_log`."""
    values: Floats = chebyshev.chebval(points, np.ldexp(np.array(terms, float), exponent))
    return np.exp(values) if is_log else values


def repeated(cycle: Floats, length: int, scale: float, offset: float) -> Floats:
    """Return `length` values that go on from a cycle. Each is `scale` times the value one cycle
    before, plus `offset`."""
    turns = -(-length // len(cycle))
    rows = np.cumprod(np.vstack([cycle, np.full((turns, len(cycle)), scale)]), axis=0)[1:]
    if offset:
        rows += offset * np.cumsum(scale ** np.arange(float(turns)))[:, None]
    return rows.ravel()[:length]


def warming(length: int, first: int, beta: float, halves: int) -> Floats:
    """Return Adam's bias correction, 1 - beta**step, to the power `halves` / 2, from `first` on."""
    factors: Floats = (1 - beta ** np.arange(first, first + length)) ** (halves / 2)
    return factors


def as_integers(values: Floats, *, is_whole: bool, is_narrow: bool = False) -> NDArray[np.int64]:
    """Return whole numbers as they are, and floats as their bits, so that neighbours differ by one.
    With `is_narrow`, floats are first rounded to float32."""
    if is_whole:
        return np.rint(values).astype(np.int64)
    if is_narrow:
        return narrowed(values).astype(np.float32).view(np.int32).astype(np.int64)
    return values.copy().view(np.int64)


class Series:
    """Reads one series after another. A later one may be given in terms of an earlier one."""

    def __init__(self, bits: Bits, draws: Draws | None = None) -> None:
        self._bits = bits
        self._draws = draws
        self._earlier: list[Floats] = []

    def read(self, count: int, *, is_whole: bool = False) -> Floats:
        if not count:
            return np.zeros(0)
        is_narrow = not is_whole and bool(self._bits.take(1))
        with np.errstate(all="ignore"):
            values = self.corrected(self._values(count), is_whole=is_whole, is_narrow=is_narrow)
        self._earlier.append(values)
        return values

    def wholes(self, count: int) -> list[int]:
        return [int(value) for value in self.read(count, is_whole=True)]

    def corrected(self, values: Floats, *, is_whole: bool, is_narrow: bool = False) -> Floats:
        """Read a list of corrections, and return the values with those applied. Each moves one
        value by some units in its last place."""
        integers = as_integers(values, is_whole=is_whole, is_narrow=is_narrow)
        at = -1
        for _ in range(self._bits.whole()):
            at += 1 + self._bits.whole()
            integers[at : at + 1] += self._bits.signed()
        if is_narrow:
            return integers.astype(np.int32).view(np.float32).astype(np.float64)
        return integers.astype(np.float64) if is_whole else integers.view(np.float64)

    def _indices(self, count: int) -> NDArray[np.int64]:
        return as_integers(self._values(count), is_whole=True)

    def _values(self, count: int) -> Floats:
        bits = self._bits
        match Shape(bits.whole()):
            case Shape.PIECES:
                values = np.zeros(0)
                while len(values) < count:
                    length = bits.whole() or count - len(values)
                    values = np.append(values, self._piece(values, length))
            case Shape.LISTED_WHOLES:
                values = bits.signed() + bits.take_each(count, bits.whole()).astype(float)
            case Shape.LISTED_FLOATS if bits.take(1):
                values = bits.take_each(count, 32).astype(np.uint32).view(np.float32).astype(float)
            case Shape.LISTED_FLOATS:
                values = bits.take_each(count, 64).view(np.float64)
            case Shape.HELD:
                held = self._values(bits.whole())
                lengths = self._indices(len(held) - 1)
                values = np.repeat(held, np.append(lengths, count - lengths.sum()))
            case Shape.SUMS:
                values = bits.signed() + np.append(0, np.cumsum(self._indices(count - 1))) * 1.0
            case Shape.PALETTE:
                values = self._values(bits.whole())[self._indices(count)]
            case Shape.TABLE:
                width = bits.whole()
                leads = np.array([self.read(count // width) for _ in range(bits.whole())])
                columns = leads[self._indices(width)].T
                values = (columns * self._values(width) + self._values(width)).ravel()
            case Shape.LIKE_EARLIER:
                values = self._earlier[-1 - bits.whole()][:count] * bits.number() + bits.number()
            case Shape.WARMED:
                factors = warming(count, bits.whole(), bits.number(), bits.signed())
                values = factors * self._values(count)
        return values.reshape(count)

    def _piece(self, before: Floats, length: int) -> Floats:
        bits = self._bits
        times = np.arange(float(length))
        match Piece(bits.whole()):
            case Piece.CONSTANT:
                return np.full(length, bits.number())
            case Piece.REPEAT:
                cycle = before[-1 - bits.whole() :]
                change = (bits.number(), bits.number()) if bits.take(1) else (1.0, 0.0)
                return repeated(cycle, length, *change)
            case Piece.CURVE:
                points = warped(times, length, bits.signed())
                is_log = bool(bits.take(1))
                terms = [bits.signed() for _ in range(bits.whole())]
                return curve(points, terms, bits.signed(), is_log=is_log)
            case Piece.DRAWN:
                assert self._draws is not None
                first = len(before) + bits.whole()
                drawn = self._draws(range(first, first + length), bits.whole())
                return np.where(drawn < bits.number(), bits.number(), bits.number())
            case kind:
                formula, count = FORMULAS[kind]
                return formula(times, *(bits.number() for _ in range(count)))
