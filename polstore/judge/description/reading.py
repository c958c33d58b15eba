"""A description as bytes, and what reading one cost."""

import lzma
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from polstore.errors import Inconclusive, first_line
from polstore.judge.description.bits import Bits
from polstore.judge.description.values import Values

# The parts that hold tensors value by value.
CONSTANTS = "numbers in the recipe's constants"
SET_BY_HAND = "values set by hand in the start"
# The part that holds the start's outline.
OTHER_STATE = "the first checkpoint's other state"
_FAULTS = (ValueError, LookupError, TypeError, ArithmeticError, AssertionError, StopIteration)


class Description(NamedTuple):
    """An encoder's proposal, as two strings of bits that have separate budgets."""

    numbers: bytes
    structure: bytes


class Parts(msgspec.Struct, frozen=True):
    """The bits of each part, by its name. A child proof need not pay for them again."""

    numbers: dict[str, str] = {}
    structure: dict[str, str] = {}

    def __or__(self, other: "Parts") -> "Parts":
        return Parts(self.numbers | other.numbers, self.structure | other.structure)


class Length(NamedTuple):
    """A description's length in bits. `sizes` divides the numbers by what they are about."""

    numbers: int
    structure: int
    sizes: dict[str, int]
    parts: Parts


def undescribed(what: str) -> Inconclusive:
    """Return the error for a description that is faulty, or that does not give the proof."""
    return Inconclusive(
        f"this polstore cannot describe {what}, and replays only what it has described. The proof "
        "may have been written to evade the count of its freedom. If it is honest, report a bug."
    )


class Reading:
    """Decodes one description, of `what`. Any fault in it makes the audit inconclusive."""

    def __init__(self, what: str, description: Description, inherited: Parts) -> None:
        self.what = what
        self._description = description
        self.numbers = Bits(description.numbers, inherited.numbers)
        self._structure = Bits(description.structure, inherited.structure)
        self._attached: dict[str, int] = {}

    def __enter__(self) -> "Reading":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, (*_FAULTS, lzma.LZMAError, zlib.error)):
            raise undescribed(f"{self.what} ({first_line(error)})") from error

    @contextmanager
    def values(self, part: str, names: Sequence[str]) -> Iterator[Values]:
        """Read the block as one part of both strings, and yield a reader of its structure."""
        with self.numbers.part(part), self._structure.part(part):
            yield Values(self._structure, self.numbers, names)

    def attach(self, part: str, nbytes: int) -> None:
        """Charge `nbytes` stored bytes to the description, since they are used as they are."""
        self._attached[part] = self._attached.get(part, 0) + 8 * nbytes

    def require(self, is_same: bool) -> None:
        """Raise Inconclusive unless what was decoded is the same as what the proof says."""
        if not is_same:
            raise undescribed(self.what)

    @property
    def length(self) -> Length:
        sizes = dict(self.numbers.sizes)
        for part, bits in self._attached.items():
            sizes[part] = sizes.get(part, 0) + bits
        return Length(
            8 * len(self._description.numbers) + sum(self._attached.values()),
            8 * len(self._description.structure),
            sizes,
            Parts(self.numbers.parts, self._structure.parts),
        )
