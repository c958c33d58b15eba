"""What users stored with any release opens whole, and can be added to."""

import json
from base64 import b64decode
from pathlib import Path

import pytest
import torch

import polstore
from tests import chaos
from tests.release import runs

RELEASES = [file.parent for file in sorted(Path(__file__).parent.glob("*/interface.json"))]
KINDS = (*runs.RECORDED, "committed")


def each_release(*kinds):
    """Runs a test on every store of those kinds that a release has left."""
    found = [(folder, kind) for folder in RELEASES for kind in kinds]
    found = [(folder, kind) for folder, kind in found if (folder / f"{kind}.json").exists()]
    names = [f"{folder.name}-{kind}" for folder, kind in found]
    return pytest.mark.parametrize(("release", "kind"), found, ids=names)


@pytest.fixture
def unpack(release, become):
    """Writes a kept store to .polstore, and makes this user its prover."""

    def write(kind):
        kept = json.loads((release / f"{kind}.json").read_text())
        for name, content in kept["files"].items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(b64decode(content))
        become(Path("home").absolute())
        runs.save_files(4)
        return kept

    return write


def audit(root, kind):
    demands = {"base": "0.pt"} if kind == "committed" else {"strict": True}
    return polstore.verify(root, runs.STORE, all=True, exact=True, data="data.npz", **demands)


def test_every_release_is_pinned_and_the_last_with_every_kind_of_store():
    assert [folder.name for folder in RELEASES] == ["0.1.0", "0.2.0"]
    assert {file.stem for file in RELEASES[-1].iterdir()} == {"interface", *KINDS}


@each_release(*KINDS)
def test_it_verifies_and_exports_the_same_weights(unpack, kind, cli):
    kept = unpack(kind)
    assert cli("export", kept["root"], "model.pt").code == 0
    assert torch.load("model.pt")["weight"].flatten().tolist() == kept["weights"]
    report = audit(kept["root"], kind)
    assert report, report.reason
    assert report.final == (kind not in ("unfinished", "committed"))
    assert cli("check", "--read-data").code == cli("ledger", "verify").code == 0
    assert cli("gc", "--json").json["objects"] == 0 or kind == "unfinished"


@pytest.mark.slow(unless="unfinished|traced|portable")
@each_release(*runs.RECORDED)
def test_it_resumes_to_the_weights_of_a_run_that_never_stopped(unpack, kind, capsys):
    kept = unpack(kind)
    run, resumed = runs.train(runs.STORE, 3, **runs.RECORDED[kind])
    assert "resuming the run" in capsys.readouterr().err
    assert resumed.weight.equal(runs.train("unbroken", 3, **runs.RECORDED[kind])[1].weight)
    report = audit(run.root, kind)
    assert report and report.step == 3 * runs.STEPS_IN_AN_EPOCH, report.reason
    assert audit(kept["root"], kind)


@pytest.mark.slow(unless="plain|encrypted|packed")
@each_release(*KINDS)
def test_it_takes_a_new_commit(unpack, kind, cli):
    kept = unpack(kind)
    if kind != "committed":
        first = ("--recipe", f"{runs.__file__}:recipe", "--data", "data.npz")
        assert cli("commit", "0.pt", *first).code == 0
    result = cli("commit", "4.pt", "--step", 4, "--steps", "steps.jsonl", "--final")
    assert result.code == 0, result.err
    report = audit(result.out.strip(), "committed")
    assert report and report.step == 4, report.reason
    assert audit(kept["root"], kind) and cli("ledger", "verify").code == 0


@pytest.mark.slow(unless="0.2")
@each_release("private")
def test_its_private_data_can_be_revealed(unpack, kind, become, cli):
    root = unpack(kind)["root"]
    become("auditor")
    assert cli("verify", root, "--challenge", "ask.json").code == 3
    become(Path("home").absolute())
    assert cli("reveal", "ask.json").code == 0
    become("auditor")
    assert polstore.verify(root, runs.STORE)


@each_release("waypoints")
def test_its_waypoints_are_found(unpack, kind):
    assert chaos.waypoints(unpack(kind)["root"], runs.STORE) == [1, 5]


@each_release("packed")
def test_its_objects_lie_in_packs(unpack, kind):
    unpack(kind)
    folders = {each.name for each in Path(runs.STORE, "chunks").iterdir()}
    assert folders == {"packs", "index"}


@each_release("traced")
def test_a_recipes_digest_that_it_gave_still_matches_and_is_said_to_cover_less(unpack, kind):
    kept = unpack(kind)
    report = polstore.verify(kept["root"], runs.STORE, recipe_digest=kept["recipe"])
    assert report and report.recipe != kept["recipe"]
    assert "does not cover the constructor" in report.reason
