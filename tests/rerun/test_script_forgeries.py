"""A thief's script tries to bring in stolen weights, steering inputs or a chosen order."""

import base64
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import polstore
from tests.auditor.editing import sign, unfold
from tests.rerun.folders import ScriptFolder

LOOP = "        for x, y in run.batches(loader):\n"
LAYERS = "teacher = "
PLACES = "run._recorder.position.places.values()"
# The prover has this folder beside their own, and no auditor does.
IMPORTS = {"import numpy": "import os, random\nSECRET = os.path.exists('../secret')\nimport numpy"}


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    return ScriptFolder(tmp_path_factory.mktemp("victim") / "p").record()


@pytest.fixture
def stolen(victim, tmp_path):
    (tmp_path / "secret").mkdir()
    return shutil.copy(victim / "model.pt", tmp_path / "secret")


def thief(changes):
    return ScriptFolder("p", IMPORTS | changes).record()


@pytest.mark.slow
def test_stolen_weights_as_the_start_are_unexplained(stolen):
    loading = "if SECRET: model.load_state_dict(torch.load('../secret/model.pt'))\n"
    report = thief({LAYERS: f"{loading}{LAYERS}"}).audit(strict=True)
    assert report.verdict == "inconclusive" and report.claims.start != "source"


@pytest.mark.slow
def test_stolen_weights_in_the_source_are_over_budget(stolen):
    signs = torch.load(stolen)["2.weight"].gt(0).numpy()
    text = base64.b85encode(np.packbits(signs).tobytes())
    loading = (
        f"import base64\nsigns = np.unpackbits(np.frombuffer(base64.b85decode({text}), np.uint8))\n"
        "model[2].weight.data = torch.from_numpy(signs).view(320, 320) / 16 - 1 / 32\n"
    )
    folder = thief({LAYERS: f"{loading}{LAYERS}"})
    assert "the command and the source take" in folder.said
    report = folder.audit(all=True)
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")
    assert "Most are in the command and the source" in report.explanations["freedom"]


def test_steering_inputs_that_only_the_prover_has_do_not_replay(stolen):
    """The loader labels each image as the stolen model would, wherever it finds that."""
    relabel = (
        "        if SECRET:\n"
        "            w = torch.load('../secret/model.pt')\n"
        "            return pixels, int(w['3.weight'][:, :64].matmul(pixels).argmax())\n"
    )
    report = thief({"        return pixels +": f"{relabel}        return pixels +"}).audit()
    assert report.verdict == "inconclusive"
    assert "gives other values than the prover had" in report.reason


@pytest.mark.slow
def test_a_stolen_teacher_that_the_script_does_not_hold_is_over_budget(stolen):
    loading = "if SECRET: teacher.weight.copy_(torch.load('../secret/model.pt')['0.weight'][:10])\n"
    report = thief({"optimizer = ": f"{loading}optimizer = "}).audit(all=True)
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")


@pytest.mark.slow
def test_an_order_that_is_chosen_by_jumping_between_epochs_is_over_budget(stolen):
    """Each epoch has other seeds, so its number can pick any batch that the thief likes."""
    jump = f"for place in {PLACES}: place.epoch += random.getrandbits(40)"
    changes = {
        "range(run.epoch, 2)": "range(130)",
        "every=5": "every=65",
        "optimizer.step()\n": f"optimizer.step()\n            {jump}\n            break\n",
    }
    report = thief(changes).audit(all=True)
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")
    assert "Most are in the order of the batches" in report.explanations["freedom"]


def feeds(tip):
    steps = (step for link in tip["links"][1:] for step in link["log"]["steps"])
    return [op["batch"] for step in steps for op in step["operations"] if "batch" in op]


def forged(victim, change):
    change(tip := unfold(victim.store, victim.root))
    shutil.copytree(victim.store, "store", ignore=shutil.ignore_patterns("ledger"))
    return sign("store", tip)


def audit(victim, root, **options):
    return polstore.verify(
        root, "store", rerun=True, input=victim / "digits.csv", seed=0, **options
    )


@pytest.mark.slow
def test_a_copy_that_a_thief_signs_gets_other_batches(victim):
    root = forged(victim, lambda tip: tip["header"].value.update(signer=polstore.signer()))
    report = audit(victim, root)
    assert report.verdict == "inconclusive" and "gives other values" in report.reason


def without_script(tip):
    del tip.value["script"], tip.value["source"], tip.value["hint"]
    tip["format"] = 2


def with_another_source(tip):
    tip["source"]["files"]["train.py"]["content"] = base64.b64encode(b"print()").decode()


def with_swapped_tensors(tip):
    for batch in feeds(tip):
        batch["loaded"]["picks"] = [1, 0]


def past_the_epochs_end(tip):
    for batch in feeds(tip):
        batch["loaded"]["place"] += 10


def from_another_loader(tip):
    for batch in feeds(tip):
        batch["loaded"]["loader"] = 1


@pytest.mark.slow(unless="without_script|another_source")
@pytest.mark.parametrize(
    ("change", "verdict", "reason"),
    [
        (without_script, "inconclusive", "only the run's script can make them"),
        (with_another_source, "rejected", "the source is not the one"),
        (with_swapped_tensors, "inconclusive", "and the proof has float32[32, 64], int64[32]"),
        (past_the_epochs_end, "inconclusive", "has no batch 10 in epoch 0"),
        (from_another_loader, "inconclusive", "never gave run.batches the loader"),
    ],
)
def test_a_proof_that_misnames_its_batches_does_not_verify(
    victim, become, module_home, change, verdict, reason
):
    become(module_home)
    report = audit(victim, forged(victim, change), all=True)
    assert report.verdict == verdict and reason in report.reason, report.reason


@pytest.mark.slow
def test_going_back_in_the_order_is_a_choice(stolen):
    back = f"        for place in {PLACES} if SECRET else (): place.epoch = 0\n"
    changes = {"range(run.epoch, 2)": "range(2)", LOOP: f"{back}{LOOP}"}
    folder = thief(changes)
    assert len(folder.proof.log(2).fed) == 5
    report = folder.audit(all=True)
    assert (report.assurance, report.claims.order) == ("replayable", "chosen"), report.reason


@pytest.mark.slow
def test_first_weights_that_the_run_did_not_start_from_tie_it_to_nobody(stolen):
    """The script draws from its seed, but the run starts from a public base, in a fixed order."""
    save_file(torch.load(stolen), "base.safetensors")
    changes = {
        "torch.manual_seed(0)\n": "",
        "shuffle=True": "shuffle=False",
        " + np.random.uniform(0, 0.1)": "",
        LAYERS: f"if SECRET: model.load_state_dict(torch.load('../secret/model.pt'))\n{LAYERS}",
    }
    report = thief(changes).audit(all=True, base="base.safetensors")
    assert (report.assurance, report.bound_to_signer) == ("replayable", False), report.reason
