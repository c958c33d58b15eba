"""The facts that a verdict rests on. Only the judge's checks make them, and only when they hold.

A fact that is None was not shown. Fields called `words` are for the report, and decide nothing.
"""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import msgspec

from polstore.errors import Inconclusive, Rejected
from polstore.judge.budget import Freedom
from polstore.judge.description.reading import Parts
from polstore.ledger.witnesses import Vouched
from polstore.options import Grade
from polstore.replay.notes import Interval, Point
from polstore.standard.method import Standard


class Fact(msgspec.Struct, frozen=True):
    pass


class Signed(Fact, frozen=True):
    """The root is in a ledger that extends what this auditor saw before, under its prover's key."""

    signer: str
    run: str
    step: int
    final: bool
    intervals: int
    parent: str | None
    time: int
    vouched: Vouched | None


class ModelIs(Fact, frozen=True):
    """The auditor's model file is the checkpoint after `intervals` intervals.

    `held` says how many of its values are made from each set of the checkpoint's tensors. `rebuilt`
    names the tensors that its loader must supply, which training never changed.
    """

    intervals: int
    step: int
    held: Mapping[frozenset[str], int]
    needs_every_interval: bool
    words: str
    rebuilt: tuple[str, ...]
    is_part: bool = False


class Holds(Fact, frozen=True):
    """A check passed that has nothing more to tell."""


class RecipeAccepted(Fact, frozen=True):
    """The recipe and all steps are on the accepted lists.

    `leaves_out_the_constructor`: the digest that the auditor required is of the older kind, which
    does not cover the constructor. `bases`: the base models that the recipe holds as constants.
    """

    leaves_out_the_constructor: bool
    bases: tuple[str, ...]


class How(Enum):
    """Where a tensor of the first checkpoint came from."""

    SEED = "seed"
    PARENT = "parent"
    BASE = "base"
    SCRIPT = "source"
    STATISTICAL = "statistical"
    FILL = "fill"
    LITERAL = "literal"


class StartExplained(Fact, frozen=True):
    """Every tensor of the first checkpoint is explained. `how` and `sizes` are by its key.

    `is_seeded`: the signer's seed drew most trained weights. `is_rounded`: some tensors were
    rebuilt only up to rounding. `is_repurposed`: some weights are a parent's, but not its last
    model's.
    """

    how: Mapping[str, How]
    sizes: Mapping[str, int]
    is_seeded: bool
    is_rounded: bool
    is_repurposed: bool
    bases: tuple[str, ...]


class Ancestor(Fact, frozen=True):
    root: str
    signer: str
    steps: int


class Verified(Fact, frozen=True):
    """What a child needs to know of a verified proof. `line` is that proof, then its ancestors.

    The `grade` is the one for an auditor who accepts all of their signers.
    """

    line: tuple[Ancestor, ...]
    grade: Grade
    is_all_replayed: bool
    is_statistical: bool
    is_own_code: bool
    bases: tuple[str, ...]
    freedom: Freedom
    parts: Parts
    is_standard: bool = False


class Disorder(Enum):
    """Why the batches are not in the order that the seed gives."""

    CHOSEN = "The prover chose the order of the batches."
    REPEATED = "The run repeated parts of its seeded order."
    RANKS = "Some ranks skipped their part of the order."
    EMPTY = "There are no batches, and so no seed orders them."


class Fed(Fact, frozen=True):
    """What the batches are bound to. Each replayed one is checked when it is fetched.

    `is_own`: all are rows of the auditor's dataset, or were `loaded` by the script from the
    auditor's inputs. `is_endorsed`: all are rows of datasets that the auditor's provider signed.
    `ties_to_signer`: another key's order would give other batches.
    """

    batches: int
    unbound: int
    loaded: int
    datasets: tuple[str, ...]
    is_own: bool
    is_endorsed: bool
    disorder: Disorder | None
    ties_to_signer: bool
    skipped_rows: int
    has_scalars: bool
    words: str


class Plan(NamedTuple):
    """The intervals to replay. `chosen` says why each was picked, and `chances` how likely that
    was.

    `coverage` is the smallest share of forged intervals that would be noticed, and
    `progress_coverage` the smallest share of the way to the last weights. That is None unless the
    progress rule was met. `needed` is how many spans the rule asked for, if it was applied.
    """

    chosen: dict[int, str]
    coverage: float
    progress_coverage: float | None = None
    needed: int | None = None
    chances: Mapping[int, float] = {}


class Exact(Fact, frozen=True):
    """The replay gave the next checkpoint in every bit."""


class Near(Fact, frozen=True):
    """The replay came within the tolerance. `Interval` explains these measures."""

    error: float
    pull: float
    sign_pull: float
    astray: float
    has_loose_state: bool


class WithinDelta(Fact, frozen=True):
    """The replay came within the paper's fixed distance."""


class Missed(Fact, frozen=True):
    """The interval did not pass, or could not be replayed."""

    cause: Inconclusive | Rejected
    is_beyond_tolerance: bool


class Replayed(Fact, frozen=True):
    """One interval's result. `paid` is the bits it needed beyond the description of the steps."""

    index: int
    outcome: Exact | Near | WithinDelta | Missed
    paid: int
    notes: Interval


class Steering(Fact, frozen=True):
    """The share of the way from the first weights to the last that was made by the replays' errors,
    and not by training.

    `beyond_chance` is the part that chance cannot explain, and `at_most` is an upper estimate.
    """

    beyond_chance: float
    at_most: float


class Counted(Fact, frozen=True):
    """The prover's freedom. `sizes` divides the bits of its numbers by what they are about."""

    freedom: Freedom
    sizes: Mapping[str, int]
    parts: Parts


class SourceRan(Fact, frozen=True):
    """Every rerun ran the prover's job as it was decoded, or the auditor's own if `is_own`.

    `is_confined`: a sandbox kept it from reading the answers. The rest is for the report: the
    auditor's copy of each input, the inputs that hold tensors (`bases`), and the last files that
    differed where that does not count (`loose`).
    """

    is_own: bool
    is_confined: bool
    inputs: Mapping[str, str]
    bases: tuple[str, ...]
    loose: tuple[str, ...]


class Tie(Fact, frozen=True):
    """The result of a run with another seed: of `trained` values, `differing` come out otherwise in
    the first checkpoint. For a script these may instead count steps, and those fed other rows."""

    trained: int
    differing: int
    words: str


class Objection(Fact, frozen=True):
    """Why a check failed. If the cause is a parent's audit, `parent` is that audit's evidence."""

    cause: Inconclusive | Rejected
    parent: "Evidence | None" = None


class Evidence(Fact, frozen=True):
    """All that one audit has shown about the proof with this `root`."""

    root: str
    objections: tuple[Objection, ...] = ()
    signed: Signed | None = None
    model: ModelIs | None = None
    whole_end: Holds | None = None
    recipe: RecipeAccepted | None = None
    unbroken: Holds | None = None
    no_copying: Holds | None = None
    parent: Verified | None = None
    start: StartExplained | None = None
    # The auditor's own code gave the first weights and every loss.
    own_code: Holds | None = None
    # The auditor's libraries gave the first weights and every replayed step.
    standard: Standard | None = None
    fed: Fed | None = None
    plan: Plan | None = None
    replayed: tuple[Replayed, ...] = ()
    steering: Steering | None = None
    counted: Counted | None = None
    # What a trainer's proof has in place of a recipe, a start and batches.
    source: SourceRan | None = None
    # A recorded proof's script gave its start, its constants or its batches.
    script: SourceRan | None = None
    tie: Tie | None = None
    # For the report.
    log_key: str | None = None
    recipe_digest: str | None = None
    seed: int | None = None
    curve: tuple[Point, ...] = ()
    departure: str = ""

    @property
    def intervals(self) -> int:
        """The number of intervals, up to the auditor's model if one was given."""
        ending = self.model or self.signed
        return ending.intervals if ending else 0

    @property
    def is_all_replayed(self) -> bool:
        return {each.index for each in self.replayed} == {*range(self.intervals)}

    @property
    def is_all_exact(self) -> bool:
        return self.is_all_replayed and all(isinstance(r.outcome, Exact) for r in self.replayed)

    @property
    def met_the_progress_rule(self) -> bool:
        return self.is_all_replayed or bool(self.plan and self.plan.progress_coverage is not None)

    @property
    def is_statistical(self) -> bool:
        """Whether some first weights, here or in an ancestor, merely look freshly drawn."""
        is_here = self.start is not None and How.STATISTICAL in self.start.how.values()
        return is_here or bool(self.parent and self.parent.is_statistical)

    @property
    def is_of_a_part(self) -> bool:
        """Whether the model file is only one module. The start then ties nothing to the signer, as
        its seeded weights may lie in the other modules."""
        return bool(self.model and self.model.is_part)

    @property
    def is_tied_to_signer(self) -> bool:
        """Whether another signer's key would have given another run, by its start or its order."""
        start = None if self.is_of_a_part else self.start
        by_start = start and start.is_seeded and How.STATISTICAL not in start.how.values()
        by_rerun = self.tie and 2 * self.tie.differing > self.tie.trained
        return bool(by_start or by_rerun or (self.fed and self.fed.ties_to_signer))

    @property
    def whose_recipe(self) -> str:
        if self.own_code or (self.source and self.source.is_own):
            return "yours"
        if self.source:
            return "source"
        return "standard" if self.standard else "custom"

    @property
    def bases(self) -> tuple[str, ...]:
        """The auditor's base models whose tensors this run or an ancestor took."""
        holders = (each for each in (self.start, self.recipe, self.script, self.parent) if each)
        return tuple(dict.fromkeys(name for each in holders for name in each.bases))

    @property
    def other_signers(self) -> set[str]:
        """The keys that signed an ancestor, apart from this proof's own signer."""
        line = self.parent.line if self.parent else ()
        return {each.signer for each in line} - {self.signed and self.signed.signer}
