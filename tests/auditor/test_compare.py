"""Checkpoints that are a little, or far, from where the logged steps lead."""

import math

import pytest
import torch

import polstore
from evaluation.forger import Forger
from polstore.judge import steering
from polstore.replay import tolerance
from polstore.replay.tolerance import Measure
from tests.auditor.editing import edited


@pytest.fixture
def off_by(prover, tmp_path):
    """A proof whose interval 1 ends off by that share of its update, in a random direction."""

    def make(share):
        with prover():
            torch.manual_seed(0)
            forger = Forger(tmp_path / "store")
            forger.train(1)
            before = forger.weights
            with forger.interval():
                update = forger.weights - before
                forger.weights += share * update * (2 * torch.randint(2, update.shape) - 1)
            forger.train(1)
            return forger.sign(), tmp_path / "store"

    return make


def test_an_error_like_rounding_passes_and_is_reported_in_four_distances(off_by):
    report = polstore.verify(*off_by(1e-3), seed=0)
    interval = report.intervals[1]
    found = report.intervals[1].distances
    assert report and report.claims.replay == "tolerance"
    assert [each.exact for each in report.intervals] == [True, False, True]
    assert interval.error == pytest.approx(1e-3, rel=0.01) and interval.drift < interval.error
    assert found.l1 > found.l2 > found.linf > found.cosine > 0
    assert interval.loss == pytest.approx(interval.logged_loss)


def test_exact_accepts_no_error_at_all(off_by):
    report = polstore.verify(*off_by(1e-3), seed=0, exact=True)
    assert report.verdict == "inconclusive" and "not exact" in report.reason


@pytest.mark.parametrize(("share", "verdict"), [(0.1, "inconclusive"), (0.5, "rejected")])
def test_a_larger_error_is_doubted_and_one_above_the_cap_is_rejected(off_by, share, verdict):
    report = polstore.verify(*off_by(share), seed=0)
    assert report.verdict == verdict and report.reason.startswith("interval 1 (steps 5 to 10)")


def weights(error, drift=0.0, update=1.0, size=100):
    return Measure("w", "weights", size, update, error, 0.0, drift=drift)


def test_no_drift_lifts_the_cap_but_a_large_one_prevents_a_rejection():
    assert tolerance.judge([weights(0.25, drift=1)]).passed
    assert not tolerance.judge([weights(0.5, drift=1)]).passed
    assert tolerance.beyond_doubt([weights(0.5, drift=1)]) is None


def test_a_small_tensor_may_drift_by_its_whole_update():
    assert tolerance.judge([weights(1e-4, size=1000), weights(0.02, 0.02, 0.02, size=8)]).passed


def test_one_huge_update_does_not_drown_out_the_other_tensors():
    assert not tolerance.judge([weights(0, update=1e6, size=1), weights(1, drift=1)]).passed


def test_what_the_replay_leaves_unchanged_must_be_equal():
    assert not tolerance.judge([weights(0), weights(1e-12, update=0)]).passed


@pytest.mark.parametrize("field", ["error", "update", "drift"])
def test_nan_neither_passes_nor_rejects(field):
    measures = [weights(0.0)._replace(**{field: math.nan})]
    assert not tolerance.judge(measures).passed and tolerance.beyond_doubt(measures) is None


def test_a_steady_pull_counts_for_the_unseen_intervals_and_noise_does_not():
    steady = [0.001, 0.0012] * 6
    noise = [0.01, -0.009] * 6
    chances = [12 / 1012] * 12
    assert steering.shares(steady, chances).beyond_chance > tolerance.CAP
    assert steering.shares(noise, chances).beyond_chance == pytest.approx(sum(noise))


def test_the_papers_rule_replays_the_q_largest_of_every_epoch_the_last_too(proof):
    report = polstore.verify(*proof, policy="paper", q=1, seed=0)
    sizes = [point.update for point in report.curve]
    # The fourth interval ends in the second epoch.
    largest = [max(epoch, key=sizes.__getitem__) for epoch in (range(3), range(3, 7))]
    assert report and [interval.index for interval in report.intervals] == largest
    assert "2021 paper" in report.limits[0]
    assert len(polstore.verify(*proof, policy="paper", q=1, steps_per_epoch=4).intervals) == 4


@pytest.mark.parametrize("distance", ["l1", "l2", "linf", "cosine"])
def test_the_papers_rule_holds_the_chosen_distance_to_delta(off_by, distance):
    proof = off_by(0.5)
    options = {"policy": "paper", "q": 3, "distance": distance}
    interval = polstore.verify(*proof, **options).intervals[1]
    assert interval.verdict == "verified" and interval.error == interval.distances[distance]
    assert polstore.verify(*proof, delta=interval.error / 2, **options).verdict == "rejected"


def test_the_papers_rule_asks_for_epochs_where_the_proof_has_none(proof, prover):
    def drop_epochs(tip):
        for link in tip["links"][1:]:
            for step in link["log"]["steps"]:
                del step["epoch"]

    with prover(), pytest.raises(polstore.UsageError, match="--steps-per-epoch"):
        polstore.verify(*edited(proof, drop_epochs), policy="paper")
