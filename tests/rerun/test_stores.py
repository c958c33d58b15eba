"""A trainer's proof works with all that other proofs do."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from safetensors.numpy import load_file, save_file

import polstore
from polstore.access import tree
from polstore.proof import seeds
from polstore.store.encryption import recipient
from tests.rerun.folders import Folder, require_sandbox, waiting_at
from tests.servers import WebServer, s3_url


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    frozen = {'"middle", "hidden"), layers[::-1], strict=True': '"middle"), layers[::-1]'}
    return Folder(tmp_path_factory.mktemp("stores") / "p", frozen).record()


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_export_gives_the_files_the_model_and_the_source(run, cli):
    store = "--store", run.store
    assert cli("export", run.root, "last", "--source", "source", *store).code == 0
    assert cli("export", run.root, "early", "--step", 4, *store).code == 0
    assert cli("export", run.root, "model.safetensors", "--step", 8, *store).code == 0
    everything = contents(run.path)
    assert contents(Path("source")) == {"train.py": everything["train.py"]}
    for folder, wanted in {"last": ("out/step-12", "final"), "early": "out/step-4"}.items():
        assert contents(Path(folder)) == {
            n: c for n, c in everything.items() if n.startswith(wanted)
        }
    ours = load_file("model.safetensors")
    theirs = load_file(run / "out/step-8/model.safetensors")
    assert ours.keys() == theirs.keys() and all(np.array_equal(ours[n], theirs[n]) for n in ours)


def test_a_mount_has_the_model_the_files_and_zarr(run):
    mounted = polstore.mount(run.store)
    final = load_file(run / "final.safetensors")
    assert np.array_equal(mounted.state_dict(run.root)["out"], final["out"])
    group = zarr.open(mounted.zarr(run.root), mode="r")
    assert np.array_equal(group["12/file/model.safetensors%3Amiddle"][:], final["middle"])
    top = tree.Tree(run.proof).everything()
    assert [*top] == ["4", "8", "12", "outputs", "zarr"]
    found = tree.find(top, "8/files/out/step-8/optimizer.npz")
    assert found.whole() == (run / "out/step-8/optimizer.npz").read_bytes()


def test_a_frozen_tensor_is_stored_once_and_earns_no_budget(run):
    keys = [f"file/model.safetensors/{name}" for name in ("hidden", "middle")]
    frozen, trained = (
        {run.proof.checkpoint(x).arrays[key] for x in run.proof.links[1:4]} for key in keys
    )
    assert (len(frozen), len(trained)) == (1, 3)
    assert run.audit().freedom_budget < (768 * 96 + 960) / 8 + 200


def test_push_check_gc_and_an_audit_from_a_web_server(run, cli, become, module_home):
    require_sandbox()
    become(module_home)
    assert cli("push", "copy", "--store", run.store).code == 0
    assert cli("gc", "--json", "--store", "copy").json["objects"] == 0
    assert cli("check", "--read-data", "--store", "copy").code == 0
    become("auditor")
    with WebServer("copy") as server:
        report = polstore.verify(run.root, server.url, rerun=True, input=run / "digits.csv")
    assert report.assurance == "complete"


@pytest.mark.slow
def test_a_killed_run_goes_on_from_a_bucket_after_its_folder_is_lost(monkeypatch):
    url = s3_url(monkeypatch)
    first = Folder("p", waiting_at(8), store=url).killed_at(8, "--steps", 16)
    shutil.rmtree(first.path)
    second = Folder("p", waiting_at(8), store=url).record("--steps", 16)
    assert second.steps == [4, 8, 12, 16] and not (second / "out/step-4").exists()
    assert second.audit(model=second / "final.safetensors").assurance == "complete"


def test_an_encrypted_run_needs_a_grant(cli, become):
    folder = Folder("p").record(flags=["--encrypt"])
    assert not any(b"digits.csv" in content for content in contents(folder.store).values())
    become("auditor")
    assert "no grant" in folder.audit().reason
    key = recipient()
    become("me")
    assert cli("grant", folder.root, "--to", key, "--store", folder.store).code == 0
    become("auditor")
    assert folder.audit().assurance == "complete"


def test_a_model_may_be_an_earlier_checkpoint_or_rounded_but_not_changed(run):
    weights = load_file(run / "out/step-8/model.safetensors")
    save_file({name: each.astype(np.float16) for name, each in weights.items()}, "half.safetensors")
    report = run.audit(model="half.safetensors")
    assert (report.assurance, report.model_step, len(report.intervals)) == ("complete", 8, 2)
    weights["out"][0, 0] += 1e-3
    save_file(weights, "changed.safetensors")
    assert run.audit(model="changed.safetensors").verdict == "rejected"
    save_file({"other": weights["out"]}, "other.safetensors")
    assert run.audit(model="other.safetensors").verdict == "inconclusive"


def test_attest_and_the_card_name_the_inputs(run, cli, become, module_home):
    become(module_home)
    store = "--store", run.store
    assert (
        cli("attest", run.root, "out.json", "--model", run / "final.safetensors", *store).code == 0
    )
    statement = base64.b64decode(json.loads(Path("out.json").read_text())["payload"]).decode()
    assert "input digits.csv" in statement and "an output of the trainer" in statement
    assert "--rerun --input digits.csv" in cli("show", run.root, "--card", *store).out
    refused = cli("commit", run / "final.safetensors", *store)
    assert refused.code == 2 and "recorded by `polstore run`" in refused.err


def test_a_dispute_goes_to_the_signer_whose_seed_it_was(run, cli):
    require_sandbox()
    thief = Folder("p")
    shutil.copy(run / "train.py", thief.path)
    thief.record("--seed", seeds.for_trainer(run.proof.header.signer, run.proof.tip.trainer))
    stores = "--store", thief.store, "--store-b", run.store
    given = "--model", run / "final.safetensors", "--rerun", "--input", run / "digits.csv"
    result = cli("dispute", thief.root, run.root, *stores, *given, "--json").json
    assert result["winner"] == "b" and "seeds derive from B's key" in result["conclusion"]
