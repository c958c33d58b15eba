"""Waypoints let a chaotic interval verify on other kernels, and are never held against a proof."""

import json
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from msgspec.structs import replace

import polstore
from evaluation import imitation
from evaluation.forger import Forger
from evaluation.parties import acting_as
from polstore.proof import documents as d
from polstore.proof import routes
from polstore.proof.reader import Proof
from polstore.prover.pacing import MOST_LEGS, Pacer
from polstore.replay import tolerance
from polstore.replay.interval import Replay
from polstore.store.objects import Ref, Store
from tests import chaos, objects
from tests.auditor.editing import edited
from tests.chaos import train, verify_elsewhere, waypoints
from tests.models import digits, loss_fn, mlp


@pytest.fixture(autouse=True)
def one_key(tmp_path):
    """How chaotic a run is depends on its seeds, and those on the key."""
    with acting_as("prover", tmp_path):
        yield


def lose_waypoints(store="store"):
    shutil.rmtree(Path(store, "routes"))


@pytest.mark.slow(unless="True")
@pytest.mark.parametrize("traced", [False, True])
def test_a_chaotic_beginning_verifies_elsewhere_by_its_waypoints_and_only_so(traced):
    root = train(traced=traced)
    [interval] = (report := verify_elsewhere(root)).intervals
    assert report and interval.legs == len(waypoints(root)) + 1 > 1
    assert interval.error <= interval.tolerance == tolerance.LEG_CAP
    assert polstore.verify(root, "store", exact=True)
    lose_waypoints()
    report = verify_elsewhere(root)
    assert report.verdict == "inconclusive" and "--challenge" in report.reason


@pytest.mark.parametrize("traced", [False, True])
def test_a_calm_run_gets_none_and_looking_for_them_leaves_nothing_behind(traced, cli):
    root = train(factory=mlp, traced=traced, steps=48)
    assert not waypoints(root)
    assert cli("gc", "--store", "store", "--json").json["objects"] == 0
    assert root == train("unchecked", mlp, traced=traced, steps=48, self_check=False)


@pytest.mark.slow(unless="options1")
@pytest.mark.parametrize("options", [{"self_check": False}, {"keep_data": False, "encrypt": True}])
def test_the_auditor_asks_for_waypoints_until_the_proof_is_bound(cli, options):
    root = train(**options)
    asked = []
    assert not waypoints(root)
    np.savez("data.npz", *digits(192).tensors)
    for _ in range(4):
        report = verify_elsewhere(root, data="data.npz", challenge="ask.json", require="bound")
        if report:
            break
        asked.append(json.loads(Path("ask.json").read_text())["legs"])
        answer = cli("reveal", "ask.json", "--store", "store")
        assert answer.code == 0 and ("say much" in answer.err) == ("keep_data" in options)
    assert asked[0] == [[0, 24]] and report.assurance == "bound"
    assert report.intervals[0].error <= tolerance.BOUND_CAP


def test_a_challenge_for_steps_that_the_proof_lacks_is_refused(cli):
    asked = {"format": 2, "root": train(steps=4), "batches": [], "checkpoints": []}
    Path("ask.json").write_text(json.dumps(asked | {"legs": [[4, 9]]}))
    assert "does not have" in cli("reveal", "ask.json", "--store", "store").err


def test_a_device_that_does_not_repeat_itself_cannot_add_them_later(cli):
    with imitation.gpu():
        root = train(self_check=False)
        assert not polstore.verify(root, "store", challenge="ask.json")
        answer = cli("reveal", "ask.json", "--store", "store")
    assert answer.code == 2 and "deterministic=True" in answer.err


@pytest.mark.slow(unless="misplaced")
@pytest.mark.parametrize("harm", ["garbage", "absent", "misplaced", "no state", "damaged"])
def test_false_waypoints_never_count_against_a_proof_and_a_reveal_replaces_them(cli, harm):
    root = train()
    proof = Proof(Store.open("store"), root)
    store = proof.store
    end = proof.links[1]
    first, *rest = routes.read(store, end)
    if harm == "garbage":
        Path("store", routes.key(store, end)).write_text("{")
    elif harm == "damaged":
        objects.replace("store", store.key(Ref(first.state)), b"{}")
    else:
        state = {"absent": "0" * 64, "misplaced": end.state, "no state": end.log}[harm]
        routes.write(store, end, [replace(first, state=state), *rest])
    assert polstore.verify(root, "store", exact=True)
    assert verify_elsewhere(root, challenge="ask.json").verdict == "inconclusive"
    assert cli("reveal", "ask.json", "--store", "store").code == 0
    assert verify_elsewhere(root)


@pytest.mark.slow(unless="True")
@pytest.mark.parametrize("encrypt", [False, True])
def test_push_takes_them_along_and_gc_and_check_know_them(cli, encrypt):
    root = train(encrypt=encrypt)
    assert cli("gc", "--store", "store", "--json").json["objects"] == 0
    assert cli("push", "copy", "--store", "store").code == 0
    assert cli("push", "copy", "--store", "store", "--json").json["objects"] == 0
    assert cli("check", "--read-data", "--store", "copy").code == 0
    assert waypoints(root, "copy") == waypoints(root) and verify_elsewhere(root, "copy")


def test_commit_makes_them_by_replay(cli):
    Path("recipe.py").write_text(
        "from tests import chaos, models\n"
        "def make():\n"
        "    model = chaos.wild()\n"
        "    loss = lambda model, batch: models.loss_fn(model, (batch['x'], batch['y']))\n"
        "    return model, chaos.optimizer_for(model), loss\n"
    )
    x, y = digits(192).tensors
    np.savez("data.npz", x=x, y=y)
    torch.manual_seed(0)
    optimizer = chaos.optimizer_for(model := chaos.wild())

    def save(name):
        torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, name)

    save("0.pt")
    with open("steps.jsonl", "w") as log:
        for step, rows in enumerate(torch.randint(192, (36, 16))):
            optimizer.zero_grad()
            loss_fn(model, (x[rows], y[rows])).backward()
            optimizer.step()
            print(json.dumps({"step": step, "indices": rows.tolist()}), file=log)
    save("36.pt")
    cli("commit", "0.pt", "--recipe", "recipe.py:make", "--data", "data.npz")
    root = cli("commit", "36.pt", "--steps", "steps.jsonl").out.strip()
    report = verify_elsewhere(root, ".polstore")
    assert report and report.intervals[0].legs > 1


def off_by(share):
    """A chaotic interval that ends that share of its update off."""
    torch.manual_seed(0)
    model = polstore.build(chaos.wild)
    forger = Forger(Path("store"), model, given=[chaos.optimizer_for(model)], rows=16)
    before = forger.weights
    with forger.interval(36):
        forger.weights += share * (forger.weights - before)
    return forger.sign()


def test_only_format_1_keeps_the_old_cap_and_that_never_earns_bound():
    np.savez("data.npz", *digits(1600).tensors)
    root = off_by(0.25)
    report = polstore.verify(root, "store")
    assert report.verdict == "inconclusive" and "above the cap" in report.reason
    old = edited((root, "store"), lambda tip: tip.value.update(format=1))
    report = polstore.verify(*old, data="data.npz")
    assert report.assurance == "replayable" and report.intervals[0].tolerance == tolerance.CAP
    assert any("above 0.05" in each.action for each in report.to_raise)


def simulated(error_of, intervals, *, repeats=True):
    """The waypoints that a pacer places, and how many steps it replays for that."""
    pacer = Pacer(50, 0)
    placed = []
    replayed = 0
    for index in range(intervals):
        for done in filter(pacer.is_due, range(1, 50)):
            first = 50 * index + pacer.start
            replayed = replayed + pacer.is_probed * (done - pacer.start)
            if not pacer.is_probed or pacer.needs_cut(
                done, error_of(first, done - pacer.start), can_mend=repeats
            ):
                pacer.cut(done)
                placed.append(50 * index + done)
        pacer.end_interval(repeats=repeats)
    return placed, replayed


def test_a_smooth_run_costs_few_replays_and_no_waypoints():
    placed, replayed = simulated(lambda first, length: 1e-6 * length, 1000)
    assert not placed and replayed < 250


@pytest.mark.parametrize("repeats", [True, False])
def test_fading_chaos_costs_under_a_tenth_and_leaves_no_leg_over_the_cap(repeats):
    def error(first, length):
        return length**2 * max(0.03 / (1 + first) ** 1.5, 3e-5)

    placed, replayed = simulated(error, 100, repeats=repeats)
    stops = sorted({*placed, *range(0, 5001, 50)})
    assert len(placed) <= 10 and replayed < 600
    assert max(error(a, b - a) for a, b in pairwise(stops)) < tolerance.LEG_CAP


def test_a_calm_beginning_does_not_vouch_for_the_rest_of_the_first_interval():
    placed, _ = simulated(
        lambda first, length: 0.3 if first + length > 30 and length > 20 else 5e-5, 1
    )
    assert placed


def test_only_growth_beyond_a_power_of_the_length_is_sudden():
    pacer = Pacer(50, 0)
    assert pacer.sudden_above(16) > 1
    pacer.needs_cut(16, 1e-5)
    assert pacer.sudden_above(49) < 0.1
    pacer.needs_cut(16, 0.01)
    assert pacer.sudden_above(49) > 0.1


def test_lasting_chaos_is_cut_without_replays_and_hopeless_chaos_is_not_cut():
    placed, replayed = simulated(lambda first, length: 1e-3 * length**2, 100)
    assert 400 <= len(placed) < 100 * MOST_LEGS and replayed < 600
    assert len(simulated(lambda first, length: 1.0, 100)[0]) <= 1


def test_a_list_names_no_state_outside_its_interval():
    root = train(factory=mlp)
    proof = Proof(Store.open("store"), root)
    start, end = proof.links
    routes.write(proof.store, end, [d.Waypoint(step, start.state) for step in (0, 24, 2**62)])
    report = verify_elsewhere(root)
    assert report and report.intervals[0].legs == 1


def test_a_leg_that_went_too_far_is_cut_where_it_was_last_tried_if_it_cannot_be_made_again(
    monkeypatch,
):
    def sensitivity(replay, *_):
        return 0.02 if replay.last_step - replay.first_step < 12 else 0.5

    monkeypatch.setattr(Replay, "sensitivity", sensitivity)
    with imitation.gpu(seed=0):
        root = chaos.train(factory=chaos.deep)
    stops = [0, *chaos.waypoints(root), 24]
    assert len(stops) > 2 and max(b - a for a, b in pairwise(stops)) < 12
