"""The progress rule on made-up paths of weights, and the choice in real audits."""

import random

import numpy as np
import pytest

import polstore
from polstore.judge import sample
from polstore.progress import shares
from polstore.progress.probes import Followed, Inherited, Probes
from tests.auditor.editing import edited

SIZE = 600


def wandering(total, seed=0):
    """Like training: noisy steps that slow down, with a drift."""
    rng = np.random.default_rng(seed)
    steps = (rng.normal(size=(total, SIZE)) + 0.2 * rng.normal(size=SIZE)) / 8
    steps /= np.sqrt(np.arange(total) + 10)[:, None]
    return rng.normal(size=SIZE) / 3 + np.concatenate([np.zeros((1, SIZE)), steps.cumsum(0)])


def measured(path, carried=(), **state):
    probes = Probes([Followed(np.array(path), np.ones(SIZE), state)], list(carried), set(), [])
    return shares.measure(probes, len(path) - 1)


def plan(found, seed, cap=None, keep_every=1):
    total = len(found.sizes) * keep_every
    return sample.choose(range(0, total + 1, keep_every), total, cap, found, random.Random(seed))


def misses(found, forged, audits=300):
    """How many audits replay no forged interval."""
    plans = (plan(found, seed) for seed in range(audits))
    return sum(set(forged).isdisjoint(each.chosen) for each in plans)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 13, 20, 99])
def test_as_many_intervals_are_chosen_as_were_asked_for(count):
    for found in (None, measured(wandering(100))):
        assert len(sample.choose(range(101), 100, count, found, random.Random(0)).chosen) == count


def test_a_cap_that_is_too_small_for_the_rule_shows_nothing_of_progress():
    found = measured(wandering(300))
    assert plan(found, 0, cap=8).progress_coverage is None
    # Eight draws for each way miss a share s with e^(-8s), and an eighth may be excused.
    shown = plan(found, 0).progress_coverage
    assert 0.3 < plan(found, 0, cap=50).progress_coverage == shown <= (np.log(100) + 1) / 8


def test_the_ends_a_jump_and_the_interval_that_planted_it_are_always_chosen():
    path = wandering(100)
    jump = np.random.default_rng(1).normal(size=SIZE) / 5
    path[41:] += jump
    momentum = np.random.default_rng(2).normal(size=path.shape) / 100
    momentum[26:41] = jump
    found = measured(path, momentum=Inherited(momentum, np.zeros(100)))
    for seed in range(10):
        assert plan(found, seed).chosen.keys() >= {0, 25, 40, 99}


def test_what_a_buffer_carried_into_the_weights_is_followed_back():
    start, goal = np.random.default_rng(0).normal(size=(2, SIZE))
    path = [start + (goal - start) * np.clip((time - 200) / 100, 0, 1) for time in range(301)]
    buffer = np.array([goal * (time > 77) for time in range(301)])
    assert misses(measured(path), [77]) > 200
    assert misses(measured(path, [Inherited(buffer)]), [77]) == 0


def test_a_forger_of_the_stated_share_is_caught_99_times_in_100_even_in_the_unlikeliest_places():
    found = measured(wandering(100))
    plans = [plan(found, seed) for seed in range(1500)]
    unlikeliest = np.argsort(np.bincount([i for each in plans[:500] for i in each.chosen]))
    missed = (
        set(unlikeliest[: round(100 * each.coverage)].tolist()).isdisjoint(each.chosen)
        for each in plans[500:]
    )
    assert 0.2 < plans[0].coverage < 0.7 and sum(missed) <= 10


def test_a_forger_of_the_stated_share_of_progress_is_caught_as_often_however_many_decoys():
    start, goal = np.random.default_rng(0).normal(size=(2, SIZE))
    straight = [start + (goal - start) * time / 200 for time in range(201)]
    found = measured([point for point in straight for _ in range(10)])
    share = plan(found, 0).progress_coverage
    moving = [10 * time + 9 for time in range(200)]
    forged = [moving[int(at)] for at in np.arange(0, 200, 1 / share)]
    assert share < 0.6 and misses(found, forged, 1000) <= 10


def test_forged_steps_that_only_keep_real_ones_on_course_are_drawn():
    """Each forged step undoes, in advance, the sideways part of the real step after it, and comes
    nearer by a hair. So real steps make nearly all the progress, by every measure."""
    rng = np.random.default_rng(0)
    start, goal = rng.normal(size=(2, SIZE))
    path = [start]
    forged = []
    while np.linalg.norm(left := goal - path[-1]) > 0.05 * np.linalg.norm(goal):
        sideways = rng.normal(size=SIZE)
        sideways -= left * (sideways @ left) / (left @ left)
        sideways *= 0.02 * np.linalg.norm(left) / np.linalg.norm(sideways)
        forged.append(len(path) - 1)
        path += [path[-1] + 2.1e-4 * left - sideways] * 6
        path += [path[-1] + 0.02 * left + sideways] * 6
    assert misses(measured(path), forged) <= 3


def test_wild_moves_are_all_replayed_unless_the_auditor_set_a_cap():
    path = np.random.default_rng(0).normal(size=(301, SIZE))
    found = plan(measured(path), 0)
    capped = plan(measured(path), 0, cap=20)
    assert found.needed == len(found.chosen) == 300
    assert (len(capped.chosen), capped.progress_coverage) == (20, None)


def test_on_a_thin_proof_a_chosen_span_is_replayed_whole():
    path = wandering(100)
    path[41:] += 0.2
    assert plan(measured(path), 0, keep_every=5).chosen.keys() >= set(range(200, 205))


def chosen(report):
    return [interval.index for interval in report.intervals]


def test_a_seed_repeats_a_choice_and_other_seeds_make_others(proof):
    reports = [polstore.verify(*proof, intervals=3, seed=seed) for seed in (1, 1, 2, 3, 4, 5)]
    assert chosen(reports[0]) == chosen(reports[1])
    assert len({tuple(chosen(report)) for report in reports}) > 1
    assert reports[0].claims.coverage > 0 == polstore.verify(*proof, all=True).claims.coverage


def test_the_choice_is_drawn_anew_only_after_an_audit_has_passed(proof, prover):
    def lose_a_loss(tip):
        tip["links"][-1]["log"]["steps"][0]["operations"][0]["loss"] = 99.0

    with prover():
        doubtful = edited(proof, lose_a_loss)
    assert polstore.verify(*doubtful, intervals=2).seed == polstore.verify(*doubtful).seed
    assert polstore.verify(*proof, intervals=2).seed != polstore.verify(*proof, intervals=2).seed


def test_a_last_checkpoint_that_lacks_a_tensor_is_rejected_before_it_is_probed(proof, prover):
    with prover():
        lacking = edited(proof, lambda tip: tip["links"][-1]["state"]["arrays"].pop("model/1.bias"))
    report = polstore.verify(*lacking, intervals=5)
    assert report.verdict == "rejected" and "lacks the recipe's tensor 1.bias" in report.reason
