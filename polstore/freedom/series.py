"""The length in bits of a series of numbers, such as a run's learning rates.

A series is cut into pieces. Each is a single number, a formula, or an earlier stretch again, and
costs its parameters. Whatever refers to earlier values uses those that the description gives, and
never the series' own, so that nothing hidden within the rounding can be blown up later.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polstore.freedom import formulas
from polstore.freedom.formulas import Floats

# A few roundings of a float32.
SLACK = 2.0**-20
# A parameter that is known to within that slack, with its sign and its scale.
PARAMETER_BITS = 24.0
_KIND_BITS = 3.0
_REUSED_BITS = 2.0
# Past these, what is left is charged without looking for formulas. They bound an audit's time.
_PIECES = 128
_EFFORT = 500
_LAGS = 24


class Described(NamedTuple):
    """How long a description is, and the values that it gives."""

    bits: float
    values: Floats


def count_bits(count: int) -> float:
    """A whole number of unknown size, in Elias's delta code."""
    length = math.log2(abs(count) + 1)
    return 1 + length + 2 * math.log2(length + 1)


def number_bits(value: float) -> float:
    """One number in full. People mostly write short decimals."""
    if value in (0, 1) or not math.isfinite(value):
        return _REUSED_BITS
    for digits in range(1, 8):
        short = float(f"{value:.{digits}g}")
        if value in (short, float(np.float32(short)) if abs(short) < 1e38 else short):
            return 6 + digits * math.log2(10)
    return 32.0 if abs(value) < 1e38 and float(np.float32(value)) == value else 64.0


def _rounded_bits(value: float, slack: float) -> tuple[float, float]:
    """One number to within the slack: its length, and the value that this gives."""
    for digits in range(1, 6):
        short = float(f"{value:.{digits}g}")
        if abs(short - value) <= slack * abs(value):
            return number_bits(short), short
    return 8 - math.log2(slack), value


def _listed(series: Floats, slack: float) -> Described:
    """Without formulas: each distinct value once, and then which of them comes at each place."""
    distinct, counts = np.unique(series, return_counts=True)
    each = 8 - math.log2(slack)
    if len(distinct) > 256:
        table = each * len(distinct)
    else:
        table = sum(_rounded_bits(value, slack)[0] for value in distinct.tolist())
    places = float(counts @ np.log2(len(series) / counts))
    # The listed values are paid for only to within the slack.
    fraction, exponent = np.frexp(series)
    rounded = np.ldexp(np.round(fraction / slack * 4) * slack / 4, exponent)
    exact = np.isin(series, [v for v in distinct[:256].tolist() if number_bits(v) < each])
    return Described(min(table + places, each * len(series)), np.where(exact, series, rounded))


class Describer:
    """Describes series to within a relative `slack`. It spends a bounded effort on all of them."""

    def __init__(self, slack: float = SLACK) -> None:
        self._slack, self._effort = slack, _EFFORT
        self._parameter_bits = PARAMETER_BITS + math.log2(SLACK / slack)

    def _flushed(self, values: Floats) -> Floats:
        """A rate that decays for long becomes too small for any float32."""
        return np.where(np.abs(values) < 1e-46, 0, values) if self._slack >= SLACK else values

    def describe(self, values: Sequence[float] | Floats) -> Described:
        series = np.nan_to_num(np.asarray(values, dtype=np.float64), posinf=1e300, neginf=-1e300)
        if not len(series):
            return Described(0, series)
        series = self._flushed(series)
        with np.errstate(all="ignore"):
            best = _listed(series, self._slack)
            starts = np.flatnonzero(np.diff(series, prepend=np.nan) != 0)
            if len(starts) == 1:
                return best
            if len(starts) < len(series):
                best = min(best, self._held(series, starts, best.bits), key=lambda d: d.bits)
            return self._pieces(series, best)

    def exact_bits(self, values: Sequence[float] | Floats, dtype: str) -> float:
        """For numbers that a recipe could magnify: every bit of their own type counts."""
        series = np.nan_to_num(np.asarray(values, dtype=np.float64), posinf=1e300, neginf=-1e300)
        return self._corrected_bits(series, self.describe(series), dtype)

    def rounded_bits(self, values: Floats, factors: Floats) -> float:
        """The same for numbers that Python worked out, and that are used as float32. They are known
        `factors` times a formula."""
        bits, given = self.describe(values / factors)
        rounded = values.astype(np.float32).astype(np.float64)
        return self._corrected_bits(rounded, Described(bits, given * factors), "float32")

    def _corrected_bits(self, series: Floats, described: Described, dtype: str) -> float:
        negative_zeros = self._negative_zero_bits(series)
        with np.errstate(all="ignore"):
            if dtype in ("float32", "float64"):
                given = described.values.astype(dtype)
                units = np.abs(series - given) / np.spacing(np.abs(given))
            else:
                unit = 1 if "int" in dtype else 2.0**-11 * np.abs(series) + 1e-300
                units = np.round(np.abs(series - described.values) / unit)
        wrong = np.nan_to_num(units[units != 0], nan=2.0**64, posinf=2.0**64)
        share = len(wrong) / max(len(series), 1)
        places = len(wrong) * (1.5 - math.log2(share)) if share else 0.0
        corrected = described.bits + places + float((1 + np.log2(1 + wrong)).sum())
        distinct, counts = np.unique(series, return_counts=True)
        if len(distinct) > 256:
            return negative_zeros + corrected
        table = sum(map(number_bits, distinct.tolist()))
        return negative_zeros + min(
            corrected, table + float(counts @ np.log2(len(series) / counts))
        )

    def _negative_zero_bits(self, series: Floats) -> float:
        """Zeros of both signs are equal, and yet a recipe can tell them apart."""
        signs = np.signbit(series[series == 0])
        return self.describe(signs.astype(np.float64)).bits if signs.any() else 0.0

    def setting_bits(self, values: Sequence[float] | Floats) -> float:
        """For numbers that Python worked out: a formula, and any jitter around it."""
        series = self._flushed(np.asarray(values, dtype=np.float64))
        return self._with_jitter(series, self.describe(series))

    def _with_jitter(self, series: Floats, described: Described) -> float:
        bits = described.bits + self._jitter_bits(series, described.values)
        with np.errstate(over="ignore"):
            if bits > 2 * described.bits and (series.astype(np.float32) == series).all():
                return min(bits, self.exact_bits(series, "float32"))
        return bits

    def _jitter_bits(self, series: Floats, given: Floats) -> float:
        """What an honest series lacks of its formula is smooth. Anything rough is a message."""
        with np.errstate(all="ignore"):
            errors = np.nan_to_num((series - given) / np.abs(series), posinf=0, neginf=0)
            # In quarters of a float32's last place, at the usual slack.
            units = errors / (self._slack / 64)
            rough = min(np.log2(1 + np.diff(units, order) ** 2).sum() / 2 for order in (1, 2, 3))
            flat = np.abs(np.diff(given)) <= 2.0**-44 * np.abs(given[1:])
        # A value on the edge of a rounding could carry a bit in the least of changes.
        stirring = 2 * np.count_nonzero(flat & (np.diff(series) != 0))
        return float(rough + stirring) + self._negative_zero_bits(series)

    def table_bits(self, table: Floats) -> float:
        """Series side by side, as columns. Layer-wise rates are one schedule times a series."""
        table = self._flushed(table)
        distinct = np.unique(table, axis=1)
        if distinct.shape[1] == 1:
            return self.setting_bits(table[:, 0])
        lead = self.describe(table[:, (leading := np.ptp(table, axis=0).argmax())])
        with np.errstate(all="ignore"):
            weights = np.array([self._scaled(lead.values, column) for column in table.T])
            scales, offsets = (self.describe(column) for column in weights.T)
            given = np.outer(lead.values, scales.values) + offsets.values
            fits = (np.abs(given - table) <= 4 * self._slack * np.abs(table)).all(axis=0)
        others = np.unique(table[:, ~fits], axis=1).T if not fits.all() else ()
        which = (~fits).sum() * math.log2(1 + len(others)) + self.describe(
            np.where(fits, 1.0, 0)
        ).bits
        # Jitter that the columns share with the leading one is paid for once.
        with np.errstate(all="ignore"):
            followed = np.outer(table[:, leading], scales.values) + offsets.values
        own = sum(map(self._jitter_bits, table.T[fits], followed.T[fits]))
        shared = (
            self._with_jitter(table[:, leading], lead) + own + scales.bits + offsets.bits + which
        )
        return float(shared + sum(self.setting_bits(column) for column in others))

    def _scaled(self, lead: Floats, column: Floats) -> tuple[float, float]:
        """The scale, and the offset if one is needed, that turn `lead` into `column`."""
        (scale,), errors = formulas.least_squares(lead[:, None], column)
        if np.abs(errors).max() <= 2 * self._slack:
            return scale, 0.0
        if not np.ptp(column):
            return 0.0, column[0]
        weights, errors = formulas.least_squares(np.stack([lead, np.ones_like(lead)], 1), column)
        return (weights[0], weights[1]) if np.abs(errors).max() <= 2 * self._slack else (0.0, 0.0)

    def _held(self, series: Floats, starts: np.ndarray, limit: float) -> Described:
        """As values and how long each is held, which suits a schedule that steps once an epoch."""
        lengths = np.diff(starts, append=len(series))
        values = self._pieces(series[starts], _listed(series[starts], self._slack))
        if values.bits >= limit:
            return values._replace(values=np.repeat(values.values, lengths))
        # The last length follows from the number of steps.
        held = lengths[:-1].astype(np.float64)
        bits = self._pieces(held, _listed(held, self._slack)).bits
        bits = min(bits, sum(map(count_bits, lengths[:-1].tolist())))
        return Described(values.bits + bits, np.repeat(values.values, lengths))

    def _pieces(self, series: Floats, known: Described) -> Described:
        """Piece by piece, each the cheapest for its length. `known` stands if it is shorter."""
        given, bits, at = np.empty_like(series), 0.0, 0
        starts: list[int] = []
        paid: list[float] = []
        while at < len(series) and bits < known.bits:
            if len(starts) >= _PIECES or self._effort <= 0:
                piece, parameters = _listed(series[at:], self._slack), np.zeros(0)
            else:
                self._effort -= 1
                options = self._options(series[at:], given[:at], starts, paid)
                piece, parameters = min(options, key=lambda o: o[0].bits / len(o[0].values))
            given[at : at + len(piece.values)] = piece.values
            starts.append(at)
            paid = [*parameters.tolist(), *paid][:16]
            bits, at = bits + piece.bits, at + len(piece.values)
        return Described(bits, given) if bits < known.bits else known

    def _options(
        self, rest: Floats, given: Floats, starts: list[int], paid: list[float]
    ) -> Iterator[tuple[Described, Floats]]:
        """Each way to describe the next values, with the parameters that it takes."""

        def priced(bits: float, values: Floats) -> Described:
            length = 1 if len(values) == len(rest) else count_bits(len(values))
            return Described(_KIND_BITS + length + bits, values)

        bits, value = _rounded_bits(float(rest[0]), self._slack)
        constant = formulas.matching(np.full(len(rest), value), rest, self._slack)
        yield priced(bits, constant), np.zeros(0)
        done = len(constant) == len(rest)
        for bits, fit in self._repeats(rest, given, starts) if not done else ():
            yield priced(bits + self._price(fit.parameters, paid), fit.values), fit.parameters
            done |= len(fit.values) == len(rest)
        for formula in formulas.FORMULAS:
            # Fitted more tightly than needed, so that it still matches when it is repeated.
            if not done and (found := formulas.longest_fit(formula, rest, self._slack / 4)):
                yield priced(self._price(found.parameters, paid), found.values), found.parameters
                done = len(found.values) == len(rest)

    def _price(self, parameters: Floats, paid: list[float]) -> float:
        """A parameter that a recent piece had too is only named again."""
        bits = 0.0
        for value in parameters.tolist():
            if value == 0:
                bits += _REUSED_BITS
            elif any(abs(value - old) <= self._slack / 64 * abs(value) for old in paid):
                bits += _REUSED_BITS + math.log2(len(paid))
            else:
                bits += self._parameter_bits
        return bits

    def _repeats(
        self, rest: Floats, given: Floats, starts: list[int]
    ) -> Iterator[tuple[float, formulas.Fit]]:
        """The last values again and again: as they are, scaled, or scaled and shifted."""
        lags = {len(given) - start for start in starts[-_LAGS:]} | {1, 2}
        for lag in sorted(lag for lag in lags if lag <= len(given)):
            cycle, seen = given[-lag:], rest[: max(lag, 4)]
            source = np.concatenate([cycle, seen])[: len(seen)]
            for scale, offset in dict.fromkeys([(1.0, 0.0), self._scaled(source, seen)]):
                if not abs(scale * cycle[0] + offset - rest[0]) <= self._slack * abs(rest[0]):
                    continue
                powers = scale ** np.arange(-(-len(rest) // lag) + 1.0)
                shifts = offset * np.cumsum(powers[:-1])
                values = (np.outer(powers[1:], cycle) + shifts[:, None]).ravel()[: len(rest)]
                # Any smooth curve nearly repeats its last value, and could crowd out its formula.
                slack = self._slack / 256 if lag <= 2 and offset else self._slack
                if len(values := formulas.matching(values, rest, slack)):
                    parameters = np.array([] if (scale, offset) == (1, 0) else [scale, offset])
                    yield math.log2(len(lags)), formulas.Fit(parameters, values)
