"""Whose work a proof continues, and whose recipe was replayed."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import polstore
from polstore.auditor.dispute import dispute
from polstore.brought import Brought
from polstore.options import Options
from tests.models import digits, loss_fn, mlp, train

pytestmark = pytest.mark.filterwarnings("ignore:.*changed after polstore.build")
OWN_CODE = """
import torch, polstore
from tests.models import loss_fn, mlp, sgd

def plain():
    return (model := mlp()), sgd(model), loss_fn

def built():
    return (model := polstore.build(mlp)), sgd(model), loss_fn
"""


@pytest.fixture(autouse=True)
def data():
    np.savez("data.npz", *digits().tensors)


def audit(root, **options):
    return polstore.verify(root, ".polstore", data="data.npz", **options)


def go_on(model, parent, rate, epochs=1):
    optimizer = torch.optim.SGD(model.parameters(), lr=rate)
    with polstore.record(".polstore", model, optimizer, loss_fn, parent=parent) as run:
        for _ in range(epochs):
            for batch in run.batches(digits(), 50):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
    return run.root


@pytest.fixture
def victim(become):
    """Another signer's key, root and model. This user may write to the store."""
    home = become("victim")
    key = polstore.signer()
    (root, model) = train(".polstore")
    shutil.copytree(home / "log-keys", become("me") / "log-keys")
    return key, root, model


def test_idle_steps_on_anothers_run_are_nothing_of_ones_own(victim, cli):
    key, first, model = victim
    root = go_on(model, hop := go_on(model, first, 0.0), 0.0)
    torch.save(model.state_dict(), "model.pt")
    files = "--data", "data.npz", "--model", "model.pt", "--html", "page.html", "--attest", "a.json"
    report = cli("verify", root, "--signer", polstore.signer(), *files, "--json").json
    lineage = [
        {"root": hop, "signer": polstore.signer(), "steps": 4},
        {"root": first, "signer": key, "steps": 14},
    ]
    assert (report["assurance"], report["own_share"], report["lineage"]) == (
        "replayable",
        0,
        lineage,
    )
    assert [each["action"].endswith(f"--parent-signer {key}.") for each in report["to_raise"]] == [
        True
    ]
    assert f"continues the run of {key}; 0% of the progress" in Path("page.html").read_text()
    stated = json.loads(base64.b64decode(json.loads(Path("a.json").read_text())["payload"]))
    assert stated["predicate"]["polstore"]["lineage"] == lineage
    assert stated["predicate"]["polstore"]["own_share"] == 0
    result = dispute((root, first), (".polstore",) * 2, "model.pt", data="data.npz")
    assert (result.winner, result.a.derives, result.a.report.own_share) == ("b", "start", 0)


def test_fine_tuning_anothers_run_reaches_the_top_once_that_signer_is_accepted(victim, cli):
    key, first, model = victim
    store = polstore.mount(".polstore")
    ends = [store.state_dict(first, step=step) for step in (0, 14)]
    root = go_on(model, first, 0.1)
    theirs, ours = (
        torch.cat([(a[name] - b[name]).flatten() for name in a]).norm()
        for a, b in (ends, (ends[1], model.state_dict()))
    )
    line = cli("verify", root, "--data", "data.npz", "--parent-signer", key).out.splitlines()[0]
    assert line.startswith("verified: assurance complete.") and f"the run of {key}" in line
    # The parent is remembered by now, but not that its signer was accepted.
    report = audit(root, parent_signer=polstore.signer())
    assert report.assurance == "replayable"
    assert report.own_share == pytest.approx(float(ours / (ours + theirs)))
    with pytest.raises(polstore.UsageError, match="not a signer key"):
        audit(root, parent_signer="nobody")


@pytest.mark.filterwarnings("ignore::polstore.BreakWarning")
def test_a_detour_adds_nothing_to_ones_share(victim):
    _, first, model = victim
    kept = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    away = go_on(model, first, 0.3, epochs=3)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.0)
    with polstore.record(".polstore", model, optimizer, parent=away) as run:
        for batch in run.batches(digits(), 200):
            loss_fn(model, batch).backward()
            optimizer.step()
            model.load_state_dict(kept)
    assert audit(away).own_share > 0.3 and audit(run.root).own_share == 0


def test_ones_own_chain_is_all_ones_own_and_a_base_is_named():
    torch.save((model := mlp()).state_dict(), "base.pt")
    idle = go_on(model, None, 0.0)
    assert audit(idle, base="base.pt").own_share == 0
    report = audit(go_on(model, idle, 0.1), base="base.pt")
    assert (report.assurance, report.own_share) == ("complete", 1)
    assert "builds on base.pt" in report.reason and "continues" not in report.reason


def test_a_base_that_only_a_parent_holds_as_a_teacher_is_named():
    teacher = mlp().requires_grad_(False)
    torch.save(teacher.state_dict(), "teacher.pt")
    model = polstore.build(mlp)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    with polstore.record(".polstore", model, optimizer) as run:
        for x, _ in run.batches(digits(), 50):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x), teacher(x)).backward()
            optimizer.step()
    report = audit(go_on(model, run.root, 0.1), base="teacher.pt")
    assert "builds on teacher.pt" in report.reason


def test_bases_that_differ_only_in_optimizer_state_are_not_remembered_as_one():
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.0, momentum=0.9)
    digests = set()
    for _ in range(2):
        loss_fn(model, digits().tensors).backward()
        optimizer.step()
        torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, "base.pt")
        digests.add(Brought(Options(base=("base.pt",))).bases_digest)
    assert len(digests) == 2


def backdoored():
    model = mlp()
    model[3].bias.data[7].fill_(37.125)
    return model


def test_the_constructor_is_in_the_digest_and_in_the_listing(cli):
    (first, _), (second, _) = (train(".polstore", seed=seed) for seed in (0, 1))
    digest = audit(first).recipe
    planted = train(".polstore", backdoored)[0]
    assert digest == cli("show", first, "--json").json["recipe"]["digest"]
    report = audit(second, recipe_digest=digest)
    assert report.claims.recipe == "standard" and "does not cover" not in report.reason
    assert audit(planted, recipe_digest=digest).verdict == "rejected"
    assert 'model["3.bias"]<float32[] by [] from 7>' in (
        listing := cli("show", planted, "--graph").out
    )
    assert "37.125" in listing and "37.125" not in cli("show", first, "--graph").out


@pytest.mark.slow(unless="built")
@pytest.mark.parametrize("name", ["plain", "built"])
def test_a_recipe_is_yours_only_if_your_code_gives_every_loss_and_the_first_weights(name):
    Path("own.py").write_text(OWN_CODE)

    def claim(root):
        report = audit(root, recipe=f"own.py:{name}")
        assert (
            report.assurance == "complete" and f"recipe is {report.claims.recipe}" in report.reason
        )
        return report.claims.recipe

    own, model = train(".polstore", capture=False)
    assert (
        claim(own)
        == claim(train(".polstore", model=model, parent=own, capture=False)[0])
        == "yours"
    )
    captured, model = train(".polstore")
    assert claim(captured) == "custom"
    assert claim(train(".polstore", model=model, parent=captured, capture=False)[0]) == "custom"
    assert claim(train(".polstore", backdoored, capture=False)[0]) == "custom"


def test_a_description_that_could_spell_the_model_is_said_to_in_the_first_line():
    small = audit(train(".polstore", lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 10)))[0])
    large = audit(train(".polstore", lambda: mlp(256))[0])
    assert "could spell out" in small.reason and "could spell out" not in large.reason
