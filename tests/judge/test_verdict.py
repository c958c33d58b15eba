"""The verdict as a function: each missing fact, and each fault in one, has its one outcome."""

import ast
import inspect

import pytest
from msgspec.structs import replace

from polstore.errors import Inconclusive, Rejected
from polstore.judge import evidence as facts
from polstore.judge import memory
from polstore.judge.budget import Freedom
from polstore.judge.description.reading import Parts
from polstore.judge.evidence import (
    Ancestor,
    Counted,
    Disorder,
    Evidence,
    Exact,
    Fed,
    Holds,
    How,
    Missed,
    ModelIs,
    Near,
    Objection,
    Plan,
    RecipeAccepted,
    Replayed,
    Signed,
    SourceRan,
    StartExplained,
    Steering,
    Tie,
    Verified,
    WithinDelta,
)
from polstore.judge.verdict import Need, Ruling, rule
from polstore.options import Options
from polstore.replay.notes import Interval
from tests.environment import PROJECT


def replayed(*outcomes):
    notes = Interval(index=0, first_step=0, last_step=1)
    return tuple(Replayed(index, outcome, 0, notes) for index, outcome in enumerate(outcomes))


SIGNED = Signed("me", "run", 3, True, 3, None, 0, None)
START = StartExplained({"w": How.SEED}, {"w": 9}, True, False, False, ())
FED = Fed(3, 0, 0, ("digest",), True, False, None, True, 0, False, "")
NEAR = Near(error=0.05, pull=0.0, sign_pull=0.0, astray=0.1, has_loose_state=False)
MODEL = ModelIs(3, 3, {}, False, "", ())
PARENT = Verified(
    (Ancestor("root", "me", 1),), "complete", True, False, False, (), Freedom(), Parts()
)
ALL = Evidence(
    "root",
    signed=SIGNED,
    whole_end=Holds(),
    recipe=RecipeAccepted(False, ()),
    unbroken=Holds(),
    no_copying=Holds(),
    start=START,
    fed=FED,
    plan=Plan(dict.fromkeys(range(3), "all"), 0.0, 0.0),
    replayed=replayed(Exact(), Exact(), Exact()),
    steering=Steering(0.3, 0.3),
    counted=Counted(Freedom(2048, 16_384), {}, Parts()),
)
SAMPLE = {"plan": Plan({0: "", 1: ""}, 0.5, 0.5), "replayed": replayed(Exact(), Exact())}
CHILD = {"signed": replace(SIGNED, parent="root"), "parent": PARENT}
FOREIGN = CHILD | {"parent": replace(PARENT, line=(*PARENT.line, Ancestor("older", "other", 9)))}
STATISTICAL = {"start": replace(START, how={"w": How.SEED, "v": How.STATISTICAL})}
ROUNDED = {"start": replace(START, is_rounded=True)}
CHOSEN = {"fed": replace(FED, disorder=Disorder.CHOSEN)}
NOT_OWN = {"fed": replace(FED, is_own=False)}
ENDORSED = {"fed": replace(FED, is_own=False, is_endorsed=True)}
TOO_FREE = {"counted": Counted(Freedom(2049, 16_384), {}, Parts())}
UNTIED = {"fed": replace(FED, ties_to_signer=False)}
REPURPOSED = CHILD | {"start": replace(START, is_repurposed=True)}
LOADED = {"fed": replace(FED, loaded=3)}
SCRIPT = SourceRan(False, True, {}, (), ())
BOUND_PARENT = {"parent": replace(PARENT, grade="bound")}


def last(outcome):
    return {"replayed": replayed(Exact(), Exact(), outcome)}


def ruled(changes, **options):
    return rule(replace(ALL, **changes), Options(**options))


def test_no_evidence_verifies_nothing():
    assert rule(Evidence("root"), Options()).verdict == "inconclusive"


@pytest.mark.parametrize("name", [n for n in ALL.__struct_fields__[1:] if getattr(ALL, n)])
@pytest.mark.parametrize("options", [{}, {"strict": True, "exact": True, "data_signer": "key"}])
def test_no_fact_can_be_left_out_even_if_nothing_objects(name, options):
    assert ruled(ENDORSED, **options).grade == "complete"
    ruling = ruled(ENDORSED | {name: getattr(Evidence("root"), name)}, **options)
    assert (ruling.verdict, ruling.grade) == ("inconclusive", None)


def test_a_contradiction_outweighs_every_doubt_and_fact():
    doubt = Objection(Inconclusive(""))
    contradiction = Objection(Rejected(""))
    assert ruled({"objections": (doubt, contradiction)}) == Ruling("rejected")


@pytest.mark.parametrize(
    ("need", "changes", "options"),
    [
        (Need.NO_DOUBT, {"objections": (Objection(Inconclusive("")),)}, {}),
        (Need.MODEL, {}, {"model": "file"}),
        (Need.PARENT, CHILD | {"parent": None}, {}),
        (Need.STRICT_START, STATISTICAL, {"strict": True}),
        (
            Need.STRICT_START,
            CHILD | {"parent": replace(PARENT, is_statistical=True)},
            {"strict": True},
        ),
        (Need.EXACT_START, ROUNDED, {"exact": True}),
        (Need.SCRIPT, LOADED, {}),
        (Need.DATA_SIGNER, {}, {"data_signer": "key"}),
        (Need.STRICT_DATA, CHOSEN, {"strict": True}),
        (Need.STRICT_DATA, NOT_OWN, {"strict": True, "data": "file"}),
        (Need.REPLAYS, {"replayed": replayed(Exact(), Exact())}, {}),
        (Need.REPLAYS, SAMPLE | last(Missed(Inconclusive(""), False)), {}),
        (Need.REPLAYS, {"plan": Plan({}, 0.0, 0.0), "replayed": ()}, {}),
        (Need.REPLAYS, SAMPLE, {"all": True}),
        (Need.REPLAYS, last(NEAR), {"exact": True}),
        (Need.REPLAYS, last(WithinDelta()), {}),
        (Need.EXACT_MODEL, SAMPLE | {"model": replace(MODEL, needs_every_interval=True)}, {}),
        (Need.NO_STEERING, {"steering": Steering(0.31, 0.31)}, {}),
        (Need.STRICT_FREEDOM, TOO_FREE, {"strict": True}),
    ],
)
def test_what_stands_in_the_way_of_verified(need, changes, options):
    assert ruled(changes, **options) == Ruling("inconclusive", unmet=(need,))


@pytest.mark.parametrize(
    ("need", "changes", "options"),
    [
        (Need.KNOWN_START, STATISTICAL, {}),
        (Need.SEEDED_ORDER, CHOSEN, {}),
        (Need.TIED_TO_SIGNER, UNTIED | {"start": replace(START, is_seeded=False)}, {}),
        (Need.TIED_TO_SIGNER, UNTIED | {"model": replace(MODEL, is_part=True)}, {}),
        (Need.CONFINED, LOADED | {"script": replace(SCRIPT, is_confined=False)}, {}),
        (Need.KNOWN_DATA, NOT_OWN, {"strict": True}),
        (Need.SMALL_FREEDOM, TOO_FREE, {}),
        (Need.OUR_POLICY, last(WithinDelta()), {"policy": "paper"}),
        (Need.PROGRESS_RULE, SAMPLE | {"plan": Plan({0: "", 1: ""}, 0.5)}, {}),
        (Need.FOLLOWED_SOURCE, REPURPOSED | BOUND_PARENT, {}),
        (Need.FOLLOWED_SOURCE, {"start": replace(START, is_repurposed=True)}, {}),
        (Need.LITTLE_ROOM, last(replace(NEAR, error=0.06)), {}),
        (Need.LITTLE_ROOM, last(replace(NEAR, astray=0.11)), {}),
        (Need.LITTLE_ROOM, last(replace(NEAR, has_loose_state=True)), {}),
        (Need.LITTLE_ROOM, last(NEAR) | {"steering": Steering(0.0, 0.31)}, {}),
        (Need.LITTLE_ROOM, ROUNDED, {}),
        (Need.OWN_WORK, FOREIGN, {}),
        (Need.OWN_WORK, FOREIGN, {"parent_signer": ("a third",)}),
        (Need.BOUND_PARENT, CHILD | {"parent": replace(PARENT, grade="replayable")}, {}),
    ],
)
def test_what_holds_a_proof_at_replayable(need, changes, options):
    assert ruled(changes, **options) == Ruling("verified", "replayable", lacking=(need,))


def test_a_start_that_is_partly_statistical_ties_nothing_to_the_signer():
    assert ruled(STATISTICAL | UNTIED).lacking == (Need.KNOWN_START, Need.TIED_TO_SIGNER)


@pytest.mark.parametrize(
    ("need", "changes"),
    [
        (Need.ALL_EXACT, SAMPLE),
        (Need.ALL_EXACT, SAMPLE | {"model": MODEL}),
        (Need.ALL_EXACT, last(NEAR)),
        (Need.ALL_EXACT, last(NEAR) | ROUNDED),
        (Need.COMPLETE_PARENT, CHILD | BOUND_PARENT),
    ],
)
def test_what_holds_a_proof_at_bound(need, changes):
    assert ruled(changes, require="bound") == Ruling("verified", "bound", lacking=(need,))
    refused = Ruling("inconclusive", "bound", (Need.REQUIRED_GRADE,), (need,))
    assert ruled(changes, require="complete") == refused


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"all": True, "exact": True, "strict": True, "data": "file", "require": "complete"}),
        ({"model": replace(MODEL, needs_every_interval=True)}, {"model": "file"}),
        (SAMPLE | {"model": replace(MODEL, intervals=2)}, {"model": "file", "all": True}),
        (ENDORSED, {"data_signer": "key", "strict": True}),
        (UNTIED, {}),
        (UNTIED | {"model": MODEL}, {}),
        (LOADED | {"script": SCRIPT}, {}),
        ({"start": replace(START, is_seeded=False)}, {}),
        ({"plan": Plan({2: "on a thin proof"}, 0.5)}, {}),
        (REPURPOSED, {}),
        (FOREIGN, {"parent_signer": ("other",)}),
    ],
)
def test_what_is_complete(changes, options):
    assert ruled(changes, **options) == Ruling("verified", "complete")


@pytest.mark.parametrize(
    ("freedom", "budget"),
    [
        (Freedom(100, 900), 2048 + 900),
        (Freedom(100, 20_000), 2048 + 16_384),
        (Freedom(9000, 90_000, values=160_000), 5000 + 20_000),
        (Freedom(9000, 300_000, values=10**9), 8192 + 262_144),
        (Freedom(3000, 0, tables=2900, values=10**9), 2048 + 100),
        (Freedom(0, 900, nodes=394), 2048 - 160 + 900),
        (Freedom(0, 900, values=4000, nodes=1001), 2048 - 16 + 900),
        (Freedom(0, 900, nodes=10_000), 900),
        (Freedom(0, 900, values=6400, source=800), 2048 + 900),
        (Freedom(0, 900, values=6400, source=801), 899),
    ],
)
def test_the_budget_is_as_documented(freedom, budget):
    assert freedom.budget == budget


RAN = SourceRan(is_own=False, is_confined=True, inputs={}, bases=(), loose=())
RERUN = Evidence(
    "root",
    signed=SIGNED,
    source=RAN,
    tie=Tie(100, 51, ""),
    plan=ALL.plan,
    replayed=ALL.replayed,
    steering=Steering(0, 0),
    counted=Counted(Freedom(2048, 100, values=800, is_source=True), {}, Parts()),
)


@pytest.mark.parametrize("name", [n for n in RERUN.__struct_fields__[1:] if getattr(RERUN, n)])
def test_nor_can_any_fact_of_a_rerun_be_left_out(name):
    assert rule(RERUN, Options(strict=True, exact=True)) == Ruling("verified", "complete")
    without = replace(RERUN, **{name: getattr(Evidence("root"), name)})
    assert rule(without, Options()).verdict == "inconclusive"


def counted(*bits):
    return {"counted": Counted(Freedom(*bits, values=800, is_source=True), {}, Parts())}


@pytest.mark.parametrize(
    ("need", "changes"),
    [
        (Need.TIED_TO_SIGNER, {"tie": Tie(100, 50, "")}),
        (Need.TIED_TO_SIGNER, {"tie": Tie(0, 0, "")}),
        (Need.SMALL_FREEDOM, counted(31, 101)),
        (Need.SMALL_FREEDOM, counted(2049, 0)),
        (Need.PROGRESS_RULE, SAMPLE | {"plan": Plan({0: "", 1: ""}, 0.5)}),
        (Need.CONFINED, {"source": replace(RAN, is_confined=False)}),
    ],
)
def test_what_holds_a_rerun_at_replayable(need, changes):
    assert rule(replace(RERUN, **changes), Options()) == Ruling(
        "verified", "replayable", (), (need,)
    )


def test_strict_needs_a_tie_and_the_auditors_own_source_needs_no_sandbox():
    untied = replace(RERUN, tie=Tie(100, 0, ""))
    assert rule(untied, Options(strict=True)).unmet == (Need.STRICT_DATA,)
    own = replace(RERUN, source=replace(RAN, is_confined=False, is_own=True))
    assert rule(own, Options()).grade == "complete"


def test_only_the_judge_makes_evidence():
    kinds = {
        name
        for name, kind in inspect.getmembers(facts, inspect.isclass)
        if kind.__module__ == facts.__name__
    }
    for file in (PROJECT / "polstore").rglob("*.py"):
        tree = ast.parse(file.read_text())
        imports = (n for n in ast.walk(tree) if isinstance(n, ast.ImportFrom))
        imported = {a.name for n in imports if n.module == facts.__name__ for a in n.names}
        called = {getattr(n.func, "id", "") for n in ast.walk(tree) if isinstance(n, ast.Call)}
        assert "judge" in file.parts or not called & imported & kinds, file


def test_the_judge_is_short_enough_to_read():
    files = (PROJECT / "polstore" / "judge").rglob("*.py")
    assert sum(len(file.read_text().splitlines()) for file in files) <= 5000


def test_a_trainers_proof_is_not_remembered_as_a_parent():
    assert rule(RERUN, Options()).grade == "complete"
    assert memory.summary(ALL, Options()) and memory.summary(RERUN, Options()) is None
