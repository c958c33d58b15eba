"""Thefts that aim at the progress rule and the freedom budget. Each is really carried out.

`python -m evaluation.attacks thefts choices` audits the same ones under a hundred seeds.
"""

from functools import partial, update_wrapper

import pytest
import torch

import polstore
from evaluation.attacks import audit
from evaluation.crafted import CRAFTED
from evaluation.reweighting import REWEIGHTINGS, steering_inputs_at_full_strength
from evaluation.thefts import BACKDOORS, THEFTS
from polstore.judge import memory
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.environment import repetitions

# These thefts miss their replay by too little to be called forged. All others are rejected.
WITHIN_ROUNDING = {
    "huge row": ("inconclusive", "off by more than its tolerance"),
    "huge values": ("inconclusive", "together they make"),
}


@pytest.mark.slow(unless="^(?!jump, (early|late))")
@pytest.mark.parametrize("name", THEFTS)
def test_a_jump_or_a_plant_that_ends_at_stolen_weights_is_not_verified(scene, name):
    forged = scene.carry_out(THEFTS[name])
    # Independent runs end more than 1 apart. Adam cannot move a weight that gets no gradient.
    assert forged.distance < (0.6 if name == "second moments" else 0.1)
    for seed in repetitions(3):
        report = audit(forged, seed=seed, data=scene.dataset)
        verdict, cause = WITHIN_ROUNDING.get(name, ("rejected", "do not lead to the next"))
        assert report.verdict == verdict and cause in report.reason
        assert report.assurance is None and report.intervals_total >= 90
        assert not all(each.exact for each in report.intervals)


@pytest.mark.slow(unless="momentum")
@pytest.mark.parametrize("name", ["jump, middle", "shrink", "momentum", "sideways", "huge row"])
def test_it_is_not_verified_on_a_thin_proof_either(scene, name):
    forged = scene.carry_out(THEFTS[name], keep_every=5)
    report = audit(forged, seed=0, data=scene.dataset)
    if name == "jump, middle":
        assert report.verdict == "rejected"
    else:
        assert report.verdict == "inconclusive" and "withheld checkpoints" in report.reason
    assert not all(each.exact for each in report.intervals)
    assert len(report.intervals) < report.intervals_total


def test_a_plant_within_the_tolerance_is_seen_in_the_signs_even_if_everything_is_replayed(scene):
    report = audit(scene.carry_out(THEFTS["huge values"], keep_every=1), seed=0, all=True)
    assert {each.verdict for each in report.intervals} == {"verified"}
    assert abs(sum(each.pull or 0 for each in report.intervals)) < 1e-3
    assert report.verdict == "inconclusive" and "together they make" in report.reason


@pytest.mark.slow(unless="cut short")
@pytest.mark.parametrize("length", ["whole", "cut short"])
@pytest.mark.parametrize("name", REWEIGHTINGS)
def test_real_steps_that_steer_by_free_choices_are_over_budget(scene, name, length):
    """Cut short, a forgery has fewer bits to give it away, and does not get as near."""
    forgery = REWEIGHTINGS[name]
    if length == "whole":
        forged = scene.carry_out(forgery)
        assert forged.distance < (0.25 if name == "rates" else 0.1)
    else:
        rounds = 3 if name == "many parents" else 1
        forged = scene.carry_out(update_wrapper(partial(forgery, rounds=rounds), forgery))
    hardest = {"all": True, "exact": True, "data": scene.dataset}
    report = audit(forged, **hardest)
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")
    assert (report.claims.data, report.claims.order) == ("your dataset", "seeded")
    assert report.to_raise[0].who == "prover"
    if name == "factors":
        report = audit(forged, strict=True, **hardest)
        assert report.verdict == "inconclusive" and "loss factors" in report.reason
    if name == "many parents":
        first = forged.root
        while parent := Proof(Store.open(forged.store), first).header.parent:
            first = parent
        alone = memory.recall(first, Options(), None).freedom
        assert alone.within and 3 * alone.numbers < report.freedom_bits


def test_crafted_inputs_never_earn_more_than_replayable(scene):
    forged = scene.carry_out(steering_inputs_at_full_strength)
    assert forged.distance < 0.2
    assert audit(forged, all=True, exact=True).assurance == "replayable"
    assert "not made of rows of your --data" in audit(forged, data=scene.dataset).reason


def test_a_lone_small_forged_interval_is_ruled_out_only_by_complete_and_the_report_says_so(scene):
    forgery, trigger = BACKDOORS["one interval"]
    forged = scene.carry_out(forgery)
    assert trigger.success(forged.weights) > 0.9 and trigger.success(scene.stolen) < 0.1
    passed = next(r for seed in range(9) if (r := audit(forged, seed=seed, data=scene.dataset)))
    assert passed.assurance == "bound"
    assert any("backdoor" in limit and "`complete`" in limit for limit in passed.limits)
    demanding = audit(forged, seed=passed.seed, data=scene.dataset, require="complete")
    assert demanding.verdict == "inconclusive" and "reaches only bound" in demanding.reason
    assert audit(forged, all=True, exact=True, data=scene.dataset).verdict == "rejected"


def test_a_backdoor_by_the_order_never_earns_more_than_replayable(scene):
    forgery, trigger = BACKDOORS["order"]
    forged = scene.carry_out(forgery)
    assert trigger.success(forged.weights) > 0.5 > 3 * trigger.success(scene.stolen)
    report = polstore.verify(forged.root, forged.store, all=True, exact=True, data=scene.dataset)
    assert (report.assurance, report.claims.data) == ("replayable", "your rows")
    assert not any("--data" in each.action for each in report.to_raise)
    assert any("backdoor" in limit for limit in report.limits)


@pytest.mark.parametrize("letter", ["L", "M", "N", "O"])
def test_weights_brought_in_from_the_side_never_reach_bound(scene, letter):
    if letter == "O" and torch.__version__ < "2.9":
        pytest.skip("this torch cannot export the forger's loss")
    forged = scene.carry_out(CRAFTED[letter])
    assert forged.distance < 0.01
    for seed in repetitions(3):
        report = audit(forged, seed=seed, data=scene.dataset, require="bound")
        if letter in "NO":
            assert report.verdict == "rejected"
        else:
            assert report.verdict == "inconclusive" and "reaches only replayable" in report.reason


def test_what_still_passes_is_named_in_the_report(scene):
    forged = scene.carry_out(CRAFTED["K"])
    report = audit(forged, seed=0, data=scene.dataset)
    assert forged.distance < 0.05 and any("crafted to magnify" in each for each in report.limits)


def test_dummy_parameters_buy_no_room_for_a_table(scene):
    report = audit(scene.carry_out(CRAFTED["L"]), seed=0, data=scene.dataset)
    assert report.claims.freedom == "over budget"
    assert any("no dummies" in limit for limit in report.limits)
