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
    """The auditor's file is the checkpoint after that many intervals.

    `held` says how many of its values are made from each set of the checkpoint's tensors. Its
    loader must supply those that are `rebuilt`, which training never changed.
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
    """The recipe and all steps are on the accepted lists. The digest that the auditor required may
    be one that `leaves_out_the_constructor`. `bases` are those that it holds as constants."""

    leaves_out_the_constructor: bool
    bases: tuple[str, ...]


class How(Enum):
    SEED = "seed"
    PARENT = "parent"
    BASE = "base"
    SCRIPT = "source"
    STATISTICAL = "statistical"
    FILL = "fill"
    LITERAL = "literal"


class StartExplained(Fact, frozen=True):
    """`how` each first tensor is explained, and its size.

    It `is_seeded` if the signer's seed drew most trained weights, which may rebuild only as far as
    they are `rounded`. It `is_repurposed` if weights are a parent's, but not its last model's.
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
    CHOSEN = "The prover chose the order of the batches."
    REPEATED = "The run repeated parts of its seeded order."
    RANKS = "Some ranks skipped their part of the order."
    EMPTY = "There are no batches, and so no seed orders them."


class Fed(Fact, frozen=True):
    """What the batches are bound to. Each replayed one is checked when it is fetched.

    They may all be rows of the auditor's own dataset, or of one that the auditor's provider signed.
    Those that are `loaded` come from the script, on the auditor's inputs, and count as their own.
    The order `ties_to_signer` if another key's would give other batches.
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
    """`chosen` says why each interval was, and `chances` how likely that was.

    `coverage` is the smallest share of forged intervals that would be noticed, and
    `progress_coverage` the smallest share of the way. That is None unless the progress rule was
    met. `needed` is how many spans the rule asked for, if it was applied.
    """

    chosen: dict[int, str]
    coverage: float
    progress_coverage: float | None = None
    needed: int | None = None
    chances: Mapping[int, float] = {}


class Exact(Fact, frozen=True):
    """The replay gave the next checkpoint in every bit."""


class Near(Fact, frozen=True):
    """It came within the tolerance. `Interval` explains these measures."""

    error: float
    pull: float
    sign_pull: float
    astray: float
    has_loose_state: bool


class WithinDelta(Fact, frozen=True):
    """It came within the paper's fixed distance."""


class Missed(Fact, frozen=True):
    cause: Inconclusive | Rejected
    is_beyond_tolerance: bool


class Replayed(Fact, frozen=True):
    """`paid` is how many bits the replay needed beyond the description of the steps."""

    index: int
    outcome: Exact | Near | WithinDelta | Missed
    paid: int
    notes: Interval


class Steering(Fact, frozen=True):
    """The share of the way from the first weights to the last that errors made, and not training:
    as far as chance cannot explain it, and at most."""

    beyond_chance: float
    at_most: float


class Counted(Fact, frozen=True):
    """`sizes` divides the bits by what they are about."""

    freedom: Freedom
    sizes: Mapping[str, int]
    parts: Parts


class SourceRan(Fact, frozen=True):
    """Every rerun ran the prover's job as it was decoded, or else the auditor's own. It could reach
    no answer if it `is_confined`. The rest is for the report: the auditor's copy of each input,
    those that hold tensors, and the last files that differed where that does not count."""

    is_own: bool
    is_confined: bool
    inputs: Mapping[str, str]
    bases: tuple[str, ...]
    loose: tuple[str, ...]


class Tie(Fact, frozen=True):
    """Of the model's trained values, so many differ in the first checkpoint with another seed.
    For a script these may instead be its first steps, and those that were fed other rows."""

    trained: int
    differing: int
    words: str


class Objection(Fact, frozen=True):
    """Why a check failed. If that is because the `parent` did, this has the parent's evidence."""

    cause: Inconclusive | Rejected
    parent: "Evidence | None" = None


class Evidence(Fact, frozen=True):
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
        """How many there are, up to the model."""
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
        """The first weights then tie nothing to the signer, as those of the other parts may."""
        return bool(self.model and self.model.is_part)

    @property
    def is_tied_to_signer(self) -> bool:
        start = None if self.is_of_a_part else self.start
        by_start = start and start.is_seeded and How.STATISTICAL not in start.how.values()
        by_rerun = self.tie and 2 * self.tie.differing > self.tie.trained
        return bool(by_start or by_rerun or (self.fed and self.fed.ties_to_signer))

    @property
    def whose_recipe(self) -> str:
        if self.own_code or (self.source and self.source.is_own):
            return "yours"
        return "source" if self.source else "standard" if self.standard else "custom"

    @property
    def other_signers(self) -> set[str]:
        line = self.parent.line if self.parent else ()
        return {each.signer for each in line} - {self.signed and self.signed.signer}
