"""`polstore commit`: proofs from checkpoint files."""

import os
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file, save_model

import polstore
from tests.environment import python
from tests.models import mlp
from tests.prover.checkpoint_files import RECIPE, store_files, train, write_log

FIRST = ("--recipe", "recipe.py:make", "--data", "data.npz")
LATER = ("--steps", "steps.jsonl")
PLAIN_SGD = """
import torch
import torch.nn.functional as F
from tests.models import mlp

def loss_fn(model, batch):
    return F.cross_entropy(model(batch["x"]), batch["y"], reduction="sum") / len(batch["y"])

def make():
    model = mlp()
    return model, torch.optim.SGD(model.parameters(), lr=0.1), loss_fn
"""


def refused(cli, *arguments):
    before = store_files()
    result = cli("commit", *arguments)
    assert (result.code, result.out, store_files()) == (2, "", before), result.err
    return result.err.splitlines()[-1]


def test_checkpoint_files_make_a_proof_that_verifies_and_the_recipe_runs_once(cli, audit):
    train()
    assert cli("commit", "0.pt", *FIRST, *LATER).code == 0
    Path("recipe.py").write_text("raise SystemExit('the recipe ran again')")
    roots = [cli("commit", f"{step}.pt", "--step", step, *FIRST, *LATER).out for step in (3, 6)]
    os.remove("data.npz")
    roots.append(cli("commit", "9.pt", *LATER, "--final").out)
    assert all(re.fullmatch(r"[0-9a-f]{64}\n", root) for root in roots)
    assert not audit(roots[0], ".polstore", seed=0)["final"]
    report = audit(roots[2], ".polstore", model=os.path.abspath("9.pt"), seed=0)
    assert (report["step"], report["final"], report["claims"]["data"]) == (9, True, "dataset")
    assert "ended at step 9" in refused(cli, "9.pt", "--step", 12, *LATER)


def test_safetensors_files_an_encrypted_run_and_a_loss_that_fixes_the_batch_size(cli):
    train(
        PLAIN_SGD, 6, schedule=False, save=lambda m, _, step: save_model(m, f"{step}.safetensors")
    )
    cli("commit", "0.safetensors", *FIRST, "--encrypt")
    assert "needs --recipe again" in refused(cli, "3.safetensors", "--step", 3, *LATER)
    cli("commit", "3.safetensors", "--step", 3, *FIRST, *LATER)
    root = cli("commit", "6.safetensors", *FIRST, *LATER).out
    assert polstore.verify(root, ".polstore", exact=True, seed=0).verdict == "verified"
    assert not Path(".polstore/chunks").exists()


@pytest.mark.slow(unless="^seed")
@pytest.mark.parametrize(
    ("dropped", "cause"),
    [
        ("seed", "log that as seed"),
        ("lr", "lr or another setting"),
        ("optimizer", "lacks the optimizer's state"),
    ],
)
def test_the_self_check_names_the_likely_cause(cli, dropped, cause):
    write_log({k: v for k, v in entry.items() if k != dropped} for entry in train(steps=3))
    torch.save({k: v for k, v in torch.load("3.pt").items() if k != dropped}, "3.pt")
    cli("commit", "0.pt", *FIRST)
    assert cause in refused(cli, "3.pt", *LATER)
    root = cli("commit", "3.pt", *LATER, "--no-self-check").out
    verdict = "inconclusive" if dropped == "optimizer" else "rejected"
    assert polstore.verify(root, ".polstore").verdict == verdict


class Code:
    def __reduce__(self):
        return os.mkdir, ("code ran",)


def test_bad_input_gets_one_message_and_leaves_the_store_as_it_was(cli):
    logged = train(steps=6)
    Path("cut.pt").write_bytes(Path("3.pt").read_bytes()[:-100])
    torch.save({"model": torch.load("3.pt")["model"], "hook": Code()}, "code.pt")
    Path("raw.pt").write_bytes(pickle.dumps(Code()))
    save_model(mlp(), "other.safetensors")
    Path("cut.safetensors").write_bytes(Path("other.safetensors").read_bytes()[:-1])
    assert "both --recipe and --data" in refused(cli, "0.pt", *FIRST[:2])
    assert "must define a function absent" in refused(
        cli, "0.pt", "--recipe", "recipe.py:absent", *FIRST[2:]
    )
    assert "cannot read no.npz" in refused(cli, "0.pt", *FIRST[:3], "no.npz")
    assert not Path(".polstore").exists()
    cli("commit", "0.pt", *FIRST)
    for file, cause in {
        "cut.pt": "truncated",
        "cut.safetensors": "truncated",
        "code.pt": "would run code",
        "raw.pt": "would run code|not a checkpoint",
        "absent.pt": "cannot read absent.pt",
        "other.safetensors": "lacks 0.weight",
    }.items():
        assert re.search(cause, refused(cli, file, "--step", 3, *LATER))
    assert not Path("code ran").exists()
    assert "needs --steps" in refused(cli, "3.pt", "--step", 3)
    assert "is not its checkpoint at step 0" in refused(cli, "3.pt", "--step", 0)
    assert "not step 6. Give --step 3" in refused(cli, "3.pt", *LATER)
    assert "began unencrypted" in refused(cli, "3.pt", "--encrypt", *LATER)
    write_log(logged[:1] + logged[2:])
    assert "gap after line 1: step 1 is missing" in refused(cli, "3.pt", "--step", 3, *LATER)
    write_log([*logged[:2], logged[2] | {"lr": 50}])
    assert "lr is 50" in refused(cli, "3.pt", *LATER)


def test_a_bare_checkpoint_is_stored_without_torch_and_has_nothing_to_replay(cli):
    for step in (0, 1):
        save_file({"weight": torch.randn(100, 100)}, f"{step}.safetensors")
    script = (
        "import sys; from polstore.prover.offline.commit import commit;"
        "commit('.polstore', '0.safetensors'); sys.exit('torch' in sys.modules)"
    )
    assert python("-c", script).code == 0
    root = cli("commit", "1.safetensors").out
    report = polstore.verify(root, ".polstore", model="1.safetensors")
    assert (report.verdict, report.step) == (
        "inconclusive",
        1,
    ) and "nothing to replay" in report.reason
    assert polstore.verify(root, ".polstore", model="0.safetensors").verdict == "rejected"


def test_committing_a_checkpoint_again_adds_nothing_but_can_end_the_run(cli):
    train(steps=3)
    cli("commit", "0.pt", *FIRST)
    root = cli("commit", "3.pt", *LATER).out
    before = store_files()
    assert (cli("commit", "3.pt", *LATER).out, store_files()) == (root, before)
    report = polstore.verify(cli("commit", "3.pt", *LATER, "--final").out, ".polstore", seed=0)
    assert (report.verdict, report.final) == ("verified", True)


def test_wrong_data_is_refused_at_once_and_never_ignored(cli):
    train(PLAIN_SGD, 3, schedule=False)
    right = dict(np.load("data.npz"))
    np.savez("wide.npz", **right | {"x": right["x"].astype("float64")})
    np.savez("other.npz", **right | {"x": right["x"] / 2})
    assert "same dtype" in refused(cli, "0.pt", *FIRST[:3], "wide.npz")
    assert cli("commit", "0.pt", *FIRST).code == 0
    assert "with other data" in refused(cli, "0.pt", "--step", 0, *FIRST[:3], "other.npz")


def test_a_loss_that_takes_its_batch_for_a_tuple_is_told_the_columns(cli):
    train(PLAIN_SGD, 3, schedule=False)
    unpacking = PLAIN_SGD.replace('model(batch["x"])', "model(next(iter(batch)))")
    Path("recipe.py").write_text(unpacking)
    message = refused(cli, "0.pt", *FIRST)
    assert "batch['x'], batch['y']" in message and "capture=False" not in message


def test_a_run_may_start_from_a_parent(cli):
    logged = train(RECIPE, 6)
    cli("commit", "0.pt", *FIRST)
    parent = cli("commit", "3.pt", "--step", 3, *LATER).out.strip()
    write_log(entry | {"step": entry["step"] - 3} for entry in logged[3:])
    cli("commit", "3.pt", "--run", "more", "--parent", parent[:10], *FIRST)
    report = polstore.verify(
        cli("commit", "6.pt", "--run", "more", *LATER).out, ".polstore", seed=0
    )
    assert report.verdict == "verified" and report.claims.start.startswith("parent")
