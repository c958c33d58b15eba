"""Looks for a short code for a series of numbers. `judge/description/series.py` reads it."""

from collections.abc import Collection, Iterator
from functools import cache, partial
from itertools import chain, product

import numpy as np

from polstore.freedom import formulas
from polstore.freedom.code import Code, fixed, signed, size, whole
from polstore.freedom.formulas import Fit, matched
from polstore.judge.description import series
from polstore.judge.description.bits import Floats, narrowed
from polstore.judge.description.series import Draws, Piece, Shape, as_integers

# A code that is shorter than this is not worth a dearer search.
SHORT = 128
# How many pieces are looked for in all series together. That bounds an audit's time.
_EFFORT = 600
# No budget has room for a code of more bits than this.
_HOPELESS = 10_000
# How many of the last pieces' starts are tried as the start of a cycle.
_LAGS = 16
# How many earlier series are tried as the model for a new one.
_EARLIER = 32
# How many distinct schedules one table may have.
_LEADS = 16
# About what it costs to correct one value.
_CORRECTION_BITS = 24
# After this many pieces in a row that hold hardly more than a value each, the rest is noise.
_NOISE = 32
# The betas that are tried for Adam's bias correction.
_BETAS = (0.8, 0.9, 0.92, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999)
# How many values it takes to look for a seeded draw behind them.
_DRAWS_SEEN = 64
# How many of a step's first draws are tried.
_POSITIONS = 256


def corrections(given: Floats, wanted: Floats, wrong: np.ndarray, **kind: bool) -> str:
    """Return the bits that move each `given` value that is `wrong` to the `wanted` one."""
    places = np.flatnonzero(wrong)
    moves = as_integers(wanted[places], **kind) - as_integers(given[places], **kind)
    gaps = np.diff(places, prepend=-1) - 1
    pairs = zip(gaps.tolist(), moves.tolist(), strict=True)
    return whole(len(places)) + "".join(whole(gap) + signed(move) for gap, move in pairs)


def _packed(integers: np.ndarray, width: int) -> str:
    digits = integers.astype(np.uint64)[:, None] >> np.arange(width, dtype=np.uint64)[::-1] & 1
    return (digits.astype(np.uint8) + ord("0")).tobytes().decode()


def _is_narrow(values: Floats) -> bool:
    return bool((narrowed(values) == values).all())


def _is_whole(values: Floats) -> bool:
    is_plain = (values == np.rint(values)) & (np.abs(values) < 2**53)
    return bool(is_plain.all() and not np.signbit(values[values == 0]).any())


def _listed(values: Floats) -> Fit:
    """Return the fit that lists every value, which always works."""
    if _is_whole(values):
        least = int(values.min())
        width = int(np.ptp(values)).bit_length()
        head = whole(Shape.LISTED_WHOLES) + signed(least) + whole(width)
        return Fit((head + _packed(values - least, width),), values)
    if _is_narrow(values):
        content = "1" + _packed(values.astype(np.float32).view(np.uint32), 32)
    else:
        content = "0" + _packed(values.copy().view(np.uint64), 64)
    return Fit((whole(Shape.LISTED_FLOATS) + content,), values)


def _longest_repeat(before: Floats, rest: Floats) -> int:
    """Return the lag at which `rest` repeats earlier values for longest. Both are as logged."""
    joined = np.append(before, rest)
    places = np.flatnonzero(before == rest[0])
    ahead = 1
    while len(places) > 1 and ahead < len(rest):
        same = places[joined[places + ahead] == rest[ahead]]
        if not len(same):
            break
        places = same
        ahead = ahead + 1 + ahead // 64
    return len(before) - int(places[-1]) if len(places) else 1


def _roughness(values: Floats, order: int) -> float:
    """Return the size of the differences of that order, relative to the size of the values."""
    return float(np.abs(np.diff(values, order)).sum() / (np.abs(values).sum() or 1))


def _slack(values: Floats) -> float:
    is_rounded = _is_narrow(values) and not _is_whole(values)
    return formulas.NARROW_SLACK if is_rounded else formulas.SLACK


def _scale_and_offset(source: Floats, values: Floats) -> Floats | None:
    """Return the scale and offset that turn `source` into `values`, or None if there are none."""
    at = formulas.sampled(len(values))
    curves = np.stack([source[at], np.ones(len(at))], 1)
    for count in (1, 2):
        numbers = np.append(formulas.least_squares(curves[:, :count], values[at]), 0)[:2]
        if matched(curves @ numbers, values[at], 4 * _slack(values[at])) == len(at):
            return numbers
    return None


def _scaled(source: Floats, values: Floats, seen: Collection[float] = ()) -> Fit | None:
    """Return a fit of the values as a scaled and shifted copy of `source`, or None."""
    if (numbers := _scale_and_offset(source, values)) is None:
        return None
    at = formulas.sampled(len(values))
    scale, offset = formulas.snapped(lambda a, b: source[at] * a + b, numbers, values[at], seen)
    return Fit((scale, offset), source * scale + offset)


def _finished(values: Floats, fit: Fit | None, *, is_whole: bool, is_exact: bool) -> Fit | None:
    """Return the fit with the corrections that it needs, or None if those are too many."""
    if fit is None:
        return None
    is_narrow = not is_whole and _is_narrow(values) and not (fit.values == values).all()
    rounded = partial(as_integers, is_whole=is_whole, is_narrow=is_narrow or not is_exact)
    wrong = rounded(fit.values) != rounded(values)
    if wrong.sum() > _HOPELESS / 4:
        return None
    moved = corrections(fit.values, values, wrong, is_whole=is_whole, is_narrow=is_narrow)
    given = values if is_whole or is_narrow else np.where(wrong, values, fit.values)
    return Fit(("" if is_whole else fixed(is_narrow, 1), *fit.code, moved), given)


class Encoder:
    """Writes one series after another. `steps` is how many the run has, if `draws` are given."""

    def __init__(self, draws: Draws | None = None, steps: int = 0) -> None:
        self._draws = cache(draws) if draws else None
        self._steps = steps
        self._effort = _EFFORT
        self._earlier: list[Floats] = []

    def write(
        self, values: Floats, *, is_whole: bool = False, is_exact: bool = False, width: int = 1
    ) -> Code:
        """Return a short code for the values, which may be the rows of a table of that `width`.

        Floats come out right once rounded to float32, and in every bit if `is_exact`.
        """
        if not len(values):
            return ()
        with np.errstate(all="ignore"):
            finish = partial(_finished, values, is_whole=is_whole, is_exact=is_exact)
            before = len(self._earlier)
            is_table = 1 < width < len(values) and not len(values) % width and np.ptp(values) > 0
            best = finish(self._as_table(values.reshape(-1, width))) if is_table else None
            if best is None:
                del self._earlier[before:]
                fits = filter(None, map(finish, self._as_a_whole(values)))
                best = min(fits, key=lambda fit: size(fit.code))
        self._earlier.append(best.values)
        return best.code

    def wholes(self, values: Collection[int]) -> Code:
        return self.write(np.array([*values], float), is_whole=True)

    def _as_a_whole(self, values: Floats) -> Iterator[Fit]:
        """Yield the fits that take the values as one series, and not as a table."""
        yield _listed(values)
        for back, earlier in enumerate(reversed(self._earlier[-_EARLIER:])):
            is_alike = len(earlier) == len(values) > 8 and np.ptp(earlier) and np.ptp(values)
            if is_alike and (fit := _scaled(earlier, values)):
                yield Fit((whole(Shape.LIKE_EARLIER) + whole(back), *fit.code), fit.values)
        plain = self._best(values)
        yield plain
        if size(plain.code) > SHORT and not _is_whole(values):
            yield from self._warmed(values)

    def _best(self, values: Floats, *, can_nest: bool = True) -> Fit:
        """Return the shortest fit that is found. Its values may still need corrections."""
        best = _listed(values)
        nested = [self._held, self._sums] if can_nest else []
        for way in (*nested, self._pieces, self._palette):
            if size(best.code) > 16 and (fit := way(values, size(best.code))):
                best = min(best, fit, key=lambda each: size(each.code))
        return best

    def _held(self, values: Floats, _: int) -> Fit | None:
        """Fit values that each stay for a while, as those values and their durations."""
        starts = np.flatnonzero(np.diff(values.view(np.int64), prepend=~values[:1].view(np.int64)))
        if not 1 < len(starts) <= 0.7 * len(values):
            return None
        held = self._best(values[starts], can_nest=False)
        lengths = np.diff(starts, append=len(values))
        times = self._exactly(lengths[:-1], can_nest=False)
        code = whole(Shape.HELD) + whole(len(starts)), *held.code, *times
        return Fit(code, np.repeat(held.values, lengths))

    def _exactly(self, integers: np.ndarray, *, can_nest: bool) -> Code:
        """Return a code for the integers that needs no corrections."""
        values = integers.astype(float)
        fit = self._best(values, can_nest=can_nest)
        return fit.code if (np.rint(fit.values) == values).all() else _listed(values).code

    def _sums(self, values: Floats, _: int) -> Fit | None:
        """Fit whole numbers as the first one and the step from each to the next."""
        if len(values) < 4 or not _is_whole(values):
            return None
        head = whole(Shape.SUMS) + signed(int(values[0]))
        steps = np.diff(values)
        # A batch's place is the sum of the sizes before it.
        for back, earlier in enumerate(reversed(self._earlier[-_EARLIER:])):
            if np.array_equal(earlier[:-1], steps):
                return Fit((head + whole(Shape.LIKE_EARLIER) + whole(back), 1.0, 0.0), values)
        if 2 * len(np.unique(steps)) >= len(np.unique(values)):
            return None
        return Fit((head, *self._exactly(steps, can_nest=True)), values)

    def _palette(self, values: Floats, limit: int) -> Fit | None:
        """Fit a series of few distinct values, as those values and an index for each place."""
        bits, places = np.unique(values.view(np.int64), return_inverse=True)
        is_short = len(values) * (len(bits) - 1).bit_length() < limit
        if not (is_short and 1 < len(bits) <= len(values) / 2):
            return None
        palette = self._best(np.ascontiguousarray(bits).view(np.float64), can_nest=False)
        code = (
            whole(Shape.PALETTE) + whole(len(bits)),
            *palette.code,
            *_listed(places.astype(float)).code,
        )
        return Fit(code, palette.values[places])

    def _as_table(self, table: Floats) -> Fit | None:
        """Fit each column as a scaled and shifted copy of one of a few leading columns. Layer-wise
        rates, for example, are one schedule times a factor for each layer."""
        leads: list[Floats] = []
        rows: list[tuple[float, ...]] = []
        for column in table.T:
            tried = ((at, _scale_and_offset(lead, column)) for at, lead in enumerate(leads))
            fitting = ((at, *numbers) for at, numbers in tried if numbers is not None)
            if not np.ptp(column):
                rows.append((0, 0.0, column[0]))
            elif row := next(fitting, None):
                rows.append(row)
            elif len(leads) == _LEADS:
                return None
            else:
                rows.append((len(leads), 1.0, 0.0))
                leads.append(np.ascontiguousarray(column))
        leads = leads or [np.zeros(len(table))]
        code: Code = (whole(Shape.TABLE) + whole(len(rows)) + whole(len(leads)),)
        for lead in leads:
            code += self.write(lead)
        which, scales, offsets = np.ascontiguousarray(np.array(rows).T)
        offsets[np.abs(offsets) < 2.0**-46 * np.abs(table).max(axis=0)] = 0
        scale = self._best(scales)
        offset = self._best(offsets)
        code += (*self._exactly(which, can_nest=True), *scale.code, *offset.code)
        columns = np.array(self._earlier[-len(leads) :])[which.astype(int)].T
        return Fit(code, (columns * scale.values + offset.values).ravel())

    def _warmed(self, values: Floats) -> Iterator[Fit]:
        """Yield a fit as a smoother series times Adam's bias corrections, if there is one. An
        optimizer that is not torch's hands such numbers to its trace."""

        def factors(length: int, first: int, terms: tuple[tuple[float, int], ...]) -> Floats:
            made: Floats = np.prod([series.warming(length, first, *term) for term in terms], axis=0)
            return made

        def roughness(way: tuple[int, tuple[tuple[float, int], ...]]) -> float:
            return _roughness(head / factors(len(head), *way), 3)

        head = values[:12]
        terms: list[tuple[tuple[float, int], ...]] = [(t,) for t in product(_BETAS, (2, -2, 1, -1))]
        terms += [((first, -2), (second, 1)) for first, second in product(_BETAS, _BETAS)]
        best = min(product(range(1, 5), terms), key=roughness)
        if roughness(best) < _roughness(head, 3) / 10:
            fit = self._best(values / factors(len(values), *best))
            first, chosen = best
            code: Code = ()
            for beta, halves in chosen:
                code += (whole(Shape.WARMED) + whole(first), beta, signed(halves))
            given = fit.values
            for term in reversed(chosen):
                given = series.warming(len(values), first, *term) * given
            yield Fit((*code, *fit.code), given)

    def _pieces(self, values: Floats, limit: int) -> Fit | None:
        """Fit the values piece by piece, each the cheapest for its length. Returns None if the code
        grows past `limit` bits, the values look like noise, or the effort is spent."""
        given = np.empty_like(values)
        at = 0
        slack = _slack(values)
        code: Code = (whole(Shape.PIECES),)
        starts: list[int] = []
        seen: set[float] = set()

        def price(fit: Fit) -> float:
            count = len(fit.values)
            wrong = int((narrowed(fit.values) != narrowed(values[at : at + count])).sum())
            length = 1 if at + count == len(values) else len(whole(count))
            return (size(fit.code, seen) + length + _CORRECTION_BITS * wrong) / count

        while at < len(values):
            if starts and (self._effort <= 0 or size(code) >= min(limit, _HOPELESS)):
                return None
            if len(starts) >= _NOISE and at - starts[-_NOISE] < 2 * _NOISE:
                return None
            self._effort -= 1
            options = self._options(values, given[:at], starts, slack, seen)
            best = min((fit for fit in options if len(fit.values)), key=price)
            end = at + len(best.values)
            given[at:end] = best.values
            code += (whole(0 if end == len(values) else end - at), *best.code)
            seen.update(item for item in best.code if not isinstance(item, str))
            starts.append(at)
            at = end
        return Fit(code, given)

    def _options(
        self, values: Floats, given: Floats, starts: list[int], slack: float, seen: set[float]
    ) -> Iterator[Fit]:
        """Yield each fit for the values after those `given`. Costly searches come last, and are
        left out once a fit reaches the end."""
        rest = values[len(given) :]
        reached = 0
        constant = np.full(len(rest), rest[0])
        length = max(matched(constant, rest, slack), 1)
        cheap = [Fit((whole(Piece.CONSTANT), float(rest[0])), constant[:length])]
        searches = [cheap, self._repeats(values, given, starts, slack, seen)]
        if _is_whole(rest[:8]) and len(rest) > 2:
            numbers = float(rest[0]), float(rest[1] - rest[0])
            line = series.line(np.arange(float(len(rest))), *numbers)
            searches.append([Fit((whole(Piece.LINE), *numbers), line[: matched(line, rest, 0)])])
            searches.append(self._drawn(rest, len(given), len(values)))
        elif len(rest) > 2:
            searches += [formulas.closed_form(kind, rest, slack, seen) for kind in series.FORMULAS]
        for fit in chain(*searches):
            yield fit
            reached = max(reached, len(fit.values))
            if reached == len(rest):
                return
        head = rest[:12]
        is_smooth = len(head) == 12 and _roughness(head[3:], 4) < _roughness(head[3:], 1) / 5
        if is_smooth and reached < 400 and not _is_whole(head):
            for origin, is_log in product(dict.fromkeys([0, 1, len(given) + 1, -1]), (False, True)):
                self._effort -= 2
                yield from formulas.curve(rest, slack, origin, is_log=is_log)

    def _repeats(
        self, values: Floats, given: Floats, starts: list[int], slack: float, seen: set[float]
    ) -> Iterator[Fit]:
        """Yield the fits that repeat the last values: as they are, or scaled and shifted."""
        at = len(given)
        rest = values[len(given) :]
        if not at:
            return
        lags = {
            _longest_repeat(values[:at], rest),
            1,
            2,
            *(at - start for start in starts[-_LAGS:]),
        }
        for lag in sorted(lag for lag in lags if lag <= at):
            head = whole(Piece.REPEAT) + whole(lag - 1)
            if matched(given[-lag:][:1], rest[:1], slack):
                same = series.repeated(given[-lag:], len(rest), 1.0, 0.0)
                yield Fit((head + "0",), same[: matched(same, rest, slack)])
            count = min(max(lag, 4), len(rest))
            source = values[at - lag : -lag]
            numbers = _scale_and_offset(source[:count], rest[:count]) if count > 2 else None
            if numbers is None or np.allclose(numbers, (1, 0), 0, 1e-14):
                continue
            # Fitting again, to all the values that match, gives the two numbers more precisely.
            count = max(matched(source * numbers[0] + numbers[1], rest, 4 * slack), count)
            if fit := _scaled(source[:count], rest[:count], seen):
                changed = series.repeated(given[-lag:], len(rest), *map(float, fit.code))
                yield Fit((head + "1", *fit.code), changed[: matched(changed, rest, 4 * slack)])

    def _drawn(self, rest: Floats, at: int, total: int) -> Iterator[Fit]:
        """Yield a fit if a seeded draw chose between two values, as `torch.rand(1) < p` does."""
        head = rest[:_DRAWS_SEEN]
        if not self._draws or len(head) < _DRAWS_SEEN:
            return
        kinds = np.unique(head)
        if len(kinds) != 2:
            return
        if abs(total - self._steps) > 64 or not 6 < np.count_nonzero(np.diff(head)) < 56:
            return
        for shift, position in product({0, max(self._steps - total, 0)}, range(_POSITIONS)):
            first = at + shift
            for low, high in (kinds, kinds[::-1]):
                # The first few rule nearly every position out.
                for count in (8, _DRAWS_SEEN, len(rest)):
                    drawn = self._draws(range(first, first + count), position)
                    some = rest[:count]
                    below = drawn[some == low].max(initial=0)
                    above = drawn[some == high].min(initial=1)
                    if not below < above:
                        break
                else:
                    tries = (round(float(below + above) / 2, digits) for digits in range(1, 10))
                    bound = next(each for each in tries if below < each <= above)
                    given = np.where(drawn < bound, low, high)
                    which = whole(Piece.DRAWN) + whole(shift) + whole(position)
                    code = which, bound, float(low), float(high)
                    yield Fit(code, given[: matched(given, rest, 0)])
                    return
        self._effort -= 50
