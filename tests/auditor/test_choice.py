import random

import numpy as np
import pytest

import polstore
from polstore.auditor.choice import sample
from polstore.auditor.choice.probes import Probes
from tests.auditor.editing import edited


def probes(total, **spikes):
    rng = np.random.default_rng(0)
    scores = {name: 1 + rng.random(total) for name in ("weights", "optimizer", "buffers", "line")}
    for name, index in spikes.items():
        scores[name][index] = 50
    return Probes(list(range(total)), total, **scores)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 13, 20, 99])
def test_as_many_intervals_are_chosen_as_were_asked_for(count):
    for found in (None, probes(100), probes(100, weights=40)):
        assert len(sample.choose(100, count, found, random.Random(count)).chosen) == count


def test_the_ends_the_top_of_each_score_and_the_interval_before_a_jump_are_always_chosen():
    found = probes(100, weights=40, optimizer=50, buffers=60, line=70)
    for seed in range(10):
        plan = sample.choose(100, 20, found, random.Random(seed))
        assert plan.chosen.keys() >= {0, 39, 40, 50, 60, 70, 99}


def test_a_forger_of_the_stated_share_is_caught_99_times_in_100_even_in_the_unlikeliest_places():
    found = probes(100)
    plans = [sample.choose(100, 20, found, random.Random(seed)) for seed in range(1500)]
    counts = np.bincount([index for plan in plans[:500] for index in plan.chosen], minlength=100)
    forged = set(np.argsort(counts)[: round(100 * plans[0].coverage)].tolist())
    assert 0.2 < plans[0].coverage < 0.4
    assert sum(forged.isdisjoint(plan.chosen) for plan in plans[500:]) <= 10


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
