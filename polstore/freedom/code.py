"""Writes numbers as bits, the way that `judge/description/bits.py` reads them."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache

import numpy as np

from polstore.judge.description.bits import Spelling, narrowed, spelled

# A sequence of bits, as text, and of floats. The floats become bits last, since one that its part
# has had before is only referred to.
Code = tuple[str | float, ...]
# About how long such a reference is.
_SEEN_BITS = 5


def fixed(value: int, width: int) -> str:
    """Return the value as exactly `width` bits."""
    return format(value, f"0{width:d}b") if width else ""


def whole(value: int) -> str:
    """Return a number from 0 up in Elias's delta code."""
    digits = bin(value + 1)[3:]
    length = bin(len(digits) + 1)[2:]
    return "0" * (len(length) - 1) + length + digits


def signed(value: int) -> str:
    return whole(2 * value if value >= 0 else -2 * value - 1)


def of_bytes(content: bytes) -> str:
    return whole(len(content)) + fixed(int.from_bytes(content), 8 * len(content))


def to_bytes(bits: str) -> bytes:
    """Pack the bits into bytes, without the zeros at the end, which the reader supplies."""
    bits = bits.rstrip("0")
    size = -(-len(bits) // 8)
    return int("0" + bits.ljust(8 * size, "0"), 2).to_bytes(size)


def _bits_of(value: float) -> int:
    return int.from_bytes(struct.pack(">d", value), signed=True)


def nearby(value: float) -> Iterator[tuple[Spelling, int, int]]:
    """Yield spellings of numbers near the value, each kind from rough to close."""
    if not np.isfinite(value):
        return
    for digits in range(15):
        mantissa, _, exponent = f"{value:.{digits}e}".partition("e")
        yield Spelling.DECIMAL, int(mantissa.replace(".", "")), int(exponent) - digits
    if 1e-9 < abs(value) < 1e9:
        for spelling, exact in ((Spelling.RATIO, value), (Spelling.ROOT, value * abs(value))):
            for largest in (10**2, 10**4, 10**6, 10**8):
                ratio = Fraction(exact).limit_denominator(largest)
                yield spelling, ratio.numerator, ratio.denominator


@lru_cache(maxsize=4096)
def _new_number(bits: int) -> str:
    """Return a short code for the float64 with these bits, for its first use in a part."""
    (value,) = struct.unpack(">d", bits.to_bytes(8, signed=True))
    is_narrow = _bits_of(float(narrowed(np.array(value)))) == bits
    raw = struct.pack(">f" if is_narrow else ">d", value)
    best = fixed(Spelling.BITS, 2) + fixed(is_narrow, 1) + fixed(int.from_bytes(raw), 8 * len(raw))
    for spelling, a, b in nearby(value):
        given = spelled(spelling, a, b)
        roundings = [given, float(narrowed(np.array(given)))] if is_narrow else [given]
        for flag, rounded in enumerate(roundings):
            off = bits - _bits_of(rounded)
            if abs(off) < 64:
                text = fixed(spelling, 2) + fixed(flag, 1) + signed(a) + signed(b) + signed(off)
                best = min(best, text, key=len)
        if len(best) < 20:
            break
    return best


def size(code: Code, seen: Iterable[float] = ()) -> int:
    """Estimate how many bits a code takes, if the floats in `seen` have been written before."""
    known = {*seen}
    bits = 0
    for item in code:
        if isinstance(item, str):
            bits += len(item)
        else:
            bits += _SEEN_BITS if item in known else len(_new_number(_bits_of(item)))
            known.add(item)
    return bits


def spell(code: Code) -> str:
    """Return the bits of one part. A float that comes again is written as a reference."""
    places: dict[int, int] = {}
    texts = []
    for item in code:
        if isinstance(item, str):
            texts.append(item)
        elif (bits := _bits_of(item)) in places:
            texts.append("1" + whole(len(places) - 1 - places[bits]))
        else:
            flag = "0" if places else ""
            texts.append(flag + _new_number(bits))
            places[bits] = len(places)
    return "".join(texts)


class Stream:
    """One of a description's two strings. A part that the parent has too takes one bit."""

    def __init__(self, inherited: Mapping[str, str]) -> None:
        self._inherited = inherited
        self._texts: list[str] = []

    def part(self, name: str, code: Code) -> None:
        text = spell(code)
        if name in self._inherited:
            text = "0" if text == self._inherited[name] else "1" + text
        self._texts.append(text)

    def content(self) -> bytes:
        return to_bytes("".join(self._texts))
