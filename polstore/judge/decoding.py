"""Asks the finders to describe a proof's recipe, start and steps, and decodes their answers."""

from collections.abc import Iterable
from functools import partial
from itertools import starmap
from typing import NamedTuple

from polstore.errors import Inconclusive
from polstore.judge import recipes, start
from polstore.judge.case import Case
from polstore.judge.description import recipe, steps
from polstore.judge.description.columns import Table
from polstore.judge.description.reading import Length, Parts, Reading
from polstore.judge.description.recipe import Fixed
from polstore.judge.description.tensors import Account, Item, Origin, Shelf
from polstore.judge.evidence import StartExplained, Verified
from polstore.proof.reader import Proof
from polstore.standard.method import bare, log_for
from polstore.store.arrays import Array


class DecodedRecipe(NamedTuple):
    """A decoded recipe, the origin of each of its constants, and the length of its description."""

    fixed: Fixed
    constants: dict[Array, Account]
    length: Length


def _shelves_for_constants(case: Case) -> dict[Origin, Shelf]:
    """Return the tensors that a recipe's constants may point at, in place of being spelled out."""
    proof = case.proof
    first = start.in_order(case.signed.recipe, proof.checkpoint(proof.links[0]))
    data = [Item(recipes.DATA, raw) for raw in case.own.columns] if case.own else []
    if case.script is not None:
        data += [Item(recipes.SCRIPT, raw) for raw in case.script.constants(case.signed.constants)]
    return {
        Origin.AUDITOR: Shelf([*starmap(Item, case.brought.base_tensors()), *data]),
        Origin.CHECKPOINT: Shelf(Item.stored(proof.store, *item) for item in first.items()),
    }


class Decoder:
    """Decodes the descriptions of one proof. It need not pay again for its `parent`'s parts.

    `recipe` is the proof's own recipe, which is decoded at once. `start_length` is None until the
    start has been explained.
    """

    def __init__(self, case: Case, parent: Verified | None) -> None:
        self._case = case
        self._parent = parent
        self._inherited = parent.parts if parent else Parts()
        self._shelves = _shelves_for_constants(case)
        self.recipe = self.decode_recipe(case.signed)
        self.start_length: Length | None = None

    def decode_recipe(self, signed: Fixed) -> DecodedRecipe:
        """Return the recipe as its description gives it. Raises unless that equals `signed`."""
        case = self._case
        described = case.finders.recipe(signed, case.proof.store, self._shelves, self._inherited)
        with Reading("the recipe", described, self._inherited) as reading:
            fixed, constants = recipe.read(reading, signed, self._shelves)
            return DecodedRecipe(fixed, constants, reading.length)

    def explain_start(self, seed: int, *, recipe_holds_a_base: bool) -> StartExplained | None:
        """Return where each tensor of the first checkpoint came from. Raises if one is unexplained.

        If the proof's parent did not verify, only the seeded tensors are checked, and it is None.
        """
        case = self._case
        proof = case.proof
        fixed = self.recipe.fixed
        checked = start.Start(proof, fixed)
        proof.store.prefetch(ref for array in checked.left.values() for ref in array.refs())
        checked.from_seed()
        if proof.header.parent and not self._parent:
            return None
        left = dict(checked.left)
        shelves = {}
        back = 0
        remedy = ""
        if proof.header.parent and self._parent:
            parent = Proof(proof.store, proof.header.parent)
            back = case.finders.parents_checkpoint(left, parent) % parent.intervals
            # A sample follows the way to the parent's end, and vouches for no checkpoint on it.
            if back and not self._parent.is_all_replayed:
                remedy = start.earlier_remedy(parent.links[-1 - back].step)
                back = 0
            shelves[Origin.CHECKPOINT] = start.inheritance(parent, back)
        shelves[Origin.AUDITOR] = Shelf(starmap(Item, case.brought.base_tensors(left.values())))
        outline = start.outline(fixed.recipe, proof.checkpoint(proof.links[0]), back)
        described = case.finders.start(fixed, outline, left, proof.store, shelves, self._inherited)
        reading = Reading("the start", described, self._inherited)
        links = checked.from_description(reading, outline, shelves)
        if case.script is not None:
            checked.from_script(case.script.start())
        if case.asked.base and left and not (self._parent or links or recipe_holds_a_base):
            raise Inconclusive(
                "the first checkpoint shares no weights with your --base, so the run did not start "
                "from it. Check that it is the right file."
            )
        if case.asked.by_the_paper:
            checked.finish_by_the_paper(seed)
        else:
            checked.finish(reading, seed, remedy)
        self.start_length = reading.length
        return checked.evidence(links, back)

    def decode_steps(self, fixed: Fixed, replayed: Iterable[int]) -> tuple[steps.Steps, Length]:
        """Return all steps as their description gives them, and that description's length.

        The finder may look at the batches of the intervals that will be `replayed`.
        """
        case = self._case
        proof = case.proof
        table = case.survey.table
        if fixed.standard:
            table = Table(case.signed.recipe, proof.datasets)
            for log in proof.logs():
                table.add(bare(log))
            table.finish()
        logs = {index: partial(log_for, proof, fixed.standard, index) for index in replayed}
        described = case.finders.steps(case.signed, table, logs, case.batches(), self._inherited)
        with Reading("the steps", described, self._inherited) as reading:
            return steps.Steps(reading, fixed.header, table), reading.length
