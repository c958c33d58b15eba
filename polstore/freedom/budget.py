"""How much freedom a model of a given size may have. docs/security.md gives the reasons."""

import math

import msgspec

# Bits for each value that training changed, and the least and the most for any model.
NUMBERS = 1 / 32, 2_048, 8_192
# Only a recipe's structure may use this, so a simple recipe leaves no more room for numbers.
STRUCTURE = 1 / 8, 16_384, 262_144


def _allowed(rule: tuple[float, int, int], values: int) -> int:
    each, floor, ceiling = rule
    return min(max(int(each * values), floor), ceiling)


class Freedom(msgspec.Struct, frozen=True):
    """What a proof and all its parents have used, and how many values of the model they changed.

    `parts` are the digests of the graphs, constructors and series that are paid for. `tables` are
    those of the `numbers` that lie in constant tensors.
    """

    numbers: float
    structure: float
    values: int
    parts: frozenset[str] = frozenset()
    tables: float = 0

    @property
    def bits(self) -> int:
        return math.ceil(self.numbers) + math.ceil(self.structure)

    @property
    def for_structure(self) -> int:
        return min(math.ceil(self.structure), _allowed(STRUCTURE, self.values))

    @property
    def for_numbers(self) -> int:
        """A table holds weights as they are, so no model gets more than the floor for tables."""
        beside_tables = math.ceil(self.numbers - self.tables)
        return min(_allowed(NUMBERS, self.values), NUMBERS[1] + beside_tables)

    @property
    def budget(self) -> int:
        return self.for_numbers + self.for_structure

    @property
    def within(self) -> bool:
        return self.bits <= self.budget

    @property
    def could_spell_the_model(self) -> bool:
        """Whether the budget has a bit for each value. The signs alone are much of a model."""
        return self.budget >= self.values

    @property
    def could_spell_a_part(self) -> bool:
        """Whether more was used than any model gets. Dummy parameters may have earned the rest."""
        return self.numbers > NUMBERS[1] or self.structure > STRUCTURE[1]
