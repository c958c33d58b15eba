"""The verdict and the grade, as a pure function of the evidence. A need not shown is unmet."""

from enum import Enum, auto
from typing import NamedTuple

from polstore.errors import Rejected
from polstore.judge.evidence import Evidence, Exact, Near, WithinDelta
from polstore.options import Grade, Options, Verdict, reaches
from polstore.replay.tolerance import BOUND_CAP, CAP

# For `bound`, the share of values that may be astray in each leg of a replay that is not exact.
ASTRAY = 0.1
# For `bound`, the share of the way to the last weights that all errors together may make.
STEERING = 0.3


class Need(Enum):
    """A condition of the verdict `verified`, or of a higher grade."""

    # For `verified`
    NO_DOUBT = auto()
    ALL_CHECKS = auto()
    SCRIPT = auto()
    MODEL = auto()
    PARENT = auto()
    STRICT_START = auto()
    EXACT_START = auto()
    DATA_SIGNER = auto()
    STRICT_DATA = auto()
    REPLAYS = auto()
    EXACT_MODEL = auto()
    NO_STEERING = auto()
    STRICT_FREEDOM = auto()
    REQUIRED_RECIPE = auto()
    REQUIRED_GRADE = auto()
    # For `bound`
    KNOWN_START = auto()
    SEEDED_ORDER = auto()
    TIED_TO_SIGNER = auto()
    KNOWN_DATA = auto()
    SMALL_FREEDOM = auto()
    OUR_POLICY = auto()
    PROGRESS_RULE = auto()
    FOLLOWED_SOURCE = auto()
    LITTLE_ROOM = auto()
    OWN_WORK = auto()
    BOUND_PARENT = auto()
    CONFINED = auto()
    # For `complete`
    ALL_EXACT = auto()
    COMPLETE_PARENT = auto()


class Ruling(NamedTuple):
    """A verdict and a grade. The needs in `unmet` bar `verified`, and `lacking` the next grade."""

    verdict: Verdict
    grade: Grade | None = None
    unmet: tuple[Need, ...] = ()
    lacking: tuple[Need, ...] = ()


def _for_verified(e: Evidence, asked: Options) -> dict[Need, object]:
    of_a_recipe = e.whole_end, e.recipe, e.unbroken, e.no_copying, e.start, e.fed
    checks = e.signed, e.counted, *((e.tie,) if e.source else of_a_recipe)
    passing = Exact if asked.exact else Exact | (WithinDelta if asked.by_the_paper else Near)
    passed = {each.index for each in e.replayed if isinstance(each.outcome, passing)}
    wanted = {*(e.plan.chosen if e.plan else ()), *(each.index for each in e.replayed)}
    return {
        Need.NO_DOUBT: not e.objections,
        Need.ALL_CHECKS: None not in checks,
        Need.SCRIPT: not (e.fed and e.fed.loaded) or e.script,
        Need.MODEL: not asked.model or e.model,
        Need.PARENT: e.signed and (not e.signed.parent or e.parent),
        Need.STRICT_START: not asked.strict or not e.is_statistical,
        Need.EXACT_START: not asked.exact or e.source or (e.start and not e.start.is_rounded),
        Need.DATA_SIGNER: not asked.data_signer or (e.fed and e.fed.is_endorsed),
        Need.STRICT_DATA: not asked.strict
        or (e.source and e.is_tied_to_signer)
        or (e.fed and not e.fed.disorder and (e.fed.is_own or not asked.data)),
        Need.REPLAYS: e.plan
        and passed
        and passed == wanted
        and (e.is_all_replayed or not asked.all),
        Need.EXACT_MODEL: not (e.model and e.model.needs_every_interval) or e.is_all_exact,
        Need.NO_STEERING: e.steering and e.steering.beyond_chance <= CAP,
        Need.STRICT_FREEDOM: not asked.strict or (e.counted and e.counted.freedom.within),
        Need.REQUIRED_RECIPE: asked.require_recipe in (None, e.whose_recipe),
    }


def is_tight(near: Near) -> bool:
    """Whether an inexact replay is close enough for the grade `bound`."""
    return near.error <= BOUND_CAP and near.astray <= ASTRAY and not near.has_loose_state


def _for_bound(e: Evidence, asked: Options) -> dict[Need, object]:
    assert e.counted and e.steering
    always: dict[Need, object] = {
        Need.TIED_TO_SIGNER: e.is_tied_to_signer,
        Need.SMALL_FREEDOM: e.counted.freedom.within,
        Need.OUR_POLICY: not asked.by_the_paper,
        Need.PROGRESS_RULE: e.met_the_progress_rule,
    }
    # Code that is not confined could read the answers.
    if ran := e.source or e.script:
        always[Need.CONFINED] = ran.is_confined or ran.is_own
    if e.source:
        return always
    assert e.start and e.fed
    inexact = [each.outcome for each in e.replayed if isinstance(each.outcome, Near)]
    return always | {
        Need.KNOWN_START: not e.is_statistical,
        Need.SEEDED_ORDER: not e.fed.disorder,
        Need.KNOWN_DATA: e.fed.is_own or e.fed.is_endorsed,
        Need.FOLLOWED_SOURCE: not e.start.is_repurposed
        or (e.parent and e.parent.grade == "complete"),
        # A start that is off where the steps are not was not rounded by this machine.
        Need.LITTLE_ROOM: all(map(is_tight, inexact))
        and e.steering.at_most <= STEERING
        and (inexact or not e.start.is_rounded),
        Need.OWN_WORK: e.other_signers <= {*asked.parent_signer},
        Need.BOUND_PARENT: not e.parent or reaches(e.parent.grade, "bound"),
    }


def _for_complete(e: Evidence) -> dict[Need, object]:
    return {
        Need.ALL_EXACT: e.is_all_exact,
        Need.COMPLETE_PARENT: not e.parent or e.parent.grade == "complete",
    }


def _unmet(needs: dict[Need, object]) -> tuple[Need, ...]:
    return tuple(need for need in Need if need in needs and not needs[need])


def rule(evidence: Evidence, asked: Options) -> Ruling:
    if any(isinstance(each.cause, Rejected) for each in evidence.objections):
        return Ruling("rejected")
    if unmet := _unmet(_for_verified(evidence, asked)):
        return Ruling("inconclusive", unmet=unmet)
    grade: Grade = "replayable"
    if not (lacking := _unmet(_for_bound(evidence, asked))):
        lacking = _unmet(_for_complete(evidence))
        grade = "bound" if lacking else "complete"
    if asked.require and not reaches(grade, asked.require):
        return Ruling("inconclusive", grade, (Need.REQUIRED_GRADE,), lacking)
    return Ruling("verified", grade, (), lacking)
