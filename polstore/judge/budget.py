"""The budget for a prover's freedom, which is the length in bits of all that the prover chose.
docs/security.md gives the reasons."""

from typing import NamedTuple

import msgspec


class Allowance(NamedTuple):
    """A limit that grows by `each` for every trained value, between a `floor` and a `ceiling`."""

    each: float
    floor: int
    ceiling: int

    def of(self, values: int) -> int:
        return min(max(int(self.each * values), self.floor), self.ceiling)


# Bits of numbers, such as learning rates and constants.
NUMBERS = Allowance(1 / 32, 2_048, 8_192)
# Only a recipe's structure may use this, so a simple recipe leaves no more room for numbers.
STRUCTURE = Allowance(1 / 8, 16_384, 262_144)
# A trainer's command and source have no floor, since they could spell out any small model.
SOURCE = STRUCTURE._replace(floor=0)
# Spelling a weight takes a node. So traces may have this many nodes for each value, or the floor,
# and each further one takes some bits off the budget for numbers.
NODES = Allowance(1 / 4, 384, 2**63)
_NODE_BITS = 16


class Freedom(msgspec.Struct, frozen=True):
    """The bits in the descriptions of a proof and all its parents, and what earns them a budget.

    `tables` is the part of `numbers` that spells out tensors. `values` is how many of the published
    model's values training changed. `nodes` is the length of the longest proof's traces. `source`
    is the part of `structure` that holds a script's command and source. `is_source` marks a proof
    from `polstore run`, whose whole structure is a command and its source.
    """

    numbers: int = 0
    structure: int = 0
    tables: int = 0
    values: int = 0
    nodes: int = 0
    source: int = 0
    is_source: bool = False

    @property
    def bits(self) -> int:
        return self.numbers + self.structure

    @property
    def for_structure(self) -> int:
        """The bits of structure that their own allowance covers."""
        return min(self.structure, STRUCTURE.of(self.values))

    @property
    def for_excess_nodes(self) -> int:
        """The bits that overlong traces take off the budget for numbers."""
        return _NODE_BITS * max(self.nodes - NODES.of(self.values), 0)

    @property
    def budget(self) -> int:
        """The most `bits` allowed. Tables hold weights as they are, so they get only the floor."""
        if self.is_source:
            return min(self.numbers, NUMBERS.of(self.values)) + SOURCE.of(self.values)
        for_numbers = min(NUMBERS.of(self.values), NUMBERS.floor + self.numbers - self.tables)
        total = max(for_numbers - self.for_excess_nodes, 0) + self.for_structure
        excess = self.source - SOURCE.of(self.values)
        return min(total, self.bits - excess) if excess > 0 else total

    @property
    def within(self) -> bool:
        has_few_numbers = not self.is_source or self.numbers <= NUMBERS.of(self.values)
        return self.bits <= self.budget and has_few_numbers

    @property
    def could_spell_the_model(self) -> bool:
        """Whether the description has a bit for each value. The signs alone are much of a model."""
        return self.bits >= self.values

    @property
    def could_spell_a_part(self) -> bool:
        """Whether more than a floor was used. Dummy parameters may have earned the rest."""
        return self.numbers > NUMBERS.floor or self.structure > STRUCTURE.floor
