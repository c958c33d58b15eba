"""The demo and the longer scripts in examples/, run as their readers would."""

import importlib
import re
import shlex
import sys
from pathlib import Path

import pytest

from examples import federated, resnet20
from polstore import home
from tests.environment import require


@pytest.fixture
def example(monkeypatch, capfd):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(f"examples.{name}").main()
        return capfd.readouterr().out

    return run


def verified(cli, output, *options):
    """Runs the command that an example prints last."""
    result = cli(*shlex.split(output.splitlines()[-1])[1:], "--all", "--exact", "--json", *options)
    assert result.code == 0, result.out
    return result.json


def test_the_demo_verifies_rejects_and_suggests_commands_that_work(cli):
    result = cli("demo")
    assert result.code == 0 and re.search(r"(?s)verified: .*rejected: ", result.out)
    assert re.search(r"(?s)no line changed.*(verified: assurance complete|Skipped: )", result.out)
    suggested = result.out.partition("Try:\n")[2].splitlines()
    assert [cli(*shlex.split(line)[1:]).code for line in suggested] == [0, 0, 0, 1, 0]


@pytest.mark.slow
def test_resnet20(example, cli):
    require(resnet20.FOLDER.exists(), "the package dataset-fashion-mnist")
    report = verified(cli, example("resnet20", "--rows", 16, "--epochs", 4))
    assert (report["step"], report["claims"]["start"]) == (4, "seed")


@pytest.mark.slow
def test_lightning(example, cli):
    report = verified(cli, example("lightning_digits"))
    assert (report["step"], report["final"], report["claims"]["start"]) == (171, True, "seed")


@pytest.mark.slow
def test_fine_tuning_distilgpt2(example, cli):
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    except OSError:
        require(False, "distilbert/distilgpt2 from Hugging Face")
    report = verified(cli, example("finetune_gpt2", "--steps", 2, "--tokens", 16))
    assert report["claims"]["start"] == "base"


@pytest.mark.slow
def test_the_owner_drops_every_cheating_worker_and_gains_by_it(example, become):
    # The order of the data derives from a worker's key, and the accuracy from that order.
    for side in ("with", "without"):
        for number, worker in enumerate(federated.WORKERS):
            become(Path("federation", side, worker, "home").absolute())
            home.secret("signer.key", bytes([number]) * 32)
    output = example("federated", "--rounds", 1)
    for line in (
        "  honest: accepted",
        "  also honest: accepted",
        "  noise: dropped, rejected: .* is not the model",
        "  flipped labels: dropped, inconclusive: .*--data",
        "  half the steps: dropped, it took 20 steps",
        "  copy: dropped, rejected: .*signer was changed",
    ):
        assert re.search(f"(?m)^{line}", output), output
    checked, unchecked = map(float, re.findall(r"the check: ([\d.]+)%", output))
    assert checked > 75 and checked > unchecked + 10
