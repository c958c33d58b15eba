"""Reads whole numbers and floats from a string of bits."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Spelling(IntEnum):
    """The ways to write a float. Most are short decimals, or a layer's bound such as sqrt(1/64)."""

    DECIMAL = 0
    RATIO = 1
    ROOT = 2
    BITS = 3


def spelled(spelling: Spelling, a: int, b: int) -> float:
    """Return the float that `a` and `b` spell: a * 10**b, a / b, or the signed root of a / b."""
    if spelling == Spelling.DECIMAL:
        return float(f"{a}e{b}")
    return a / b if spelling == Spelling.RATIO else math.copysign(math.sqrt(abs(a) / b), a)


def narrowed(values: Floats) -> Floats:
    """The values, rounded to float32."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(np.float64)


class Bits:
    """A reader of the bits of `content`, which go on as zeros past its end.

    They are read in named parts. A part may be just as in the parent proof, whose parts are
    `inherited`. Afterwards `parts` has the bits of each, and `sizes` how many were paid for here.
    """

    def __init__(self, content: bytes, inherited: Mapping[str, str]) -> None:
        self._text = bin(int.from_bytes(b"\1" + content))[3:]
        self._at = 0
        self._inherited = inherited
        self._numbers: list[float] = []
        self.parts: dict[str, str] = {}
        self.sizes: dict[str, int] = {}

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Read the block as the part `name`. If the parent has one, a bit says whose is read."""
        is_own = name not in self._inherited or self.take(1)
        outer = self._text, self._at
        if not is_own:
            self._text = self._inherited[name]
            self._at = 0
        start = self._at
        self._numbers = []
        yield
        self.parts[name] = self._text[start : self._at].ljust(self._at - start, "0")
        self.sizes[name] = self._at - start if is_own else 0
        if not is_own:
            self._text, self._at = outer

    def _next(self, count: int) -> str:
        self._at += count
        return self._text[self._at - count : self._at].ljust(count, "0")

    def take(self, count: int) -> int:
        return int("0" + self._next(count), 2)

    def take_each(self, count: int, width: int) -> NDArray[np.uint64]:
        """Read `count` unsigned numbers of `width` bits each."""
        digits = np.frombuffer(self._next(count * width).encode(), np.uint8) - ord("0")
        return digits.reshape(count, width) @ 2 ** np.arange(width, dtype=np.uint64)[::-1]

    def take_bytes(self) -> bytes:
        count = self.whole()
        return self.take(8 * count).to_bytes(count)

    def whole(self) -> int:
        """Read a number from 0 up, in Elias's delta code."""
        zeros = self._text.index("1", self._at) - self._at
        digits = self.take(2 * zeros + 1) - 1
        return (1 << digits | self.take(digits)) - 1

    def signed(self) -> int:
        folded = self.whole()
        return -(folded + 1) // 2 if folded % 2 else folded // 2

    def number(self) -> float:
        """Read a float: one that this part has had before, or a new one."""
        if self._numbers and self.take(1):
            return self._numbers[-1 - self.whole()]
        spelling = Spelling(self.take(2))
        is_narrow = self.take(1)
        if spelling == Spelling.BITS:
            size = 4 if is_narrow else 8
            value = np.frombuffer(self.take(8 * size).to_bytes(size), f">f{size}").astype(float)
        else:
            value = np.array([spelled(spelling, self.signed(), self.signed())])
            value = narrowed(value) if is_narrow else value
            last_places = self.signed()
            value = (value.view(np.int64) + last_places).view(np.float64)
        self._numbers.append(float(value[0]))
        return self._numbers[-1]
