"""Checkpoint files as people have them, for `commit`, `--model` and `--base`."""

import argparse
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import save_file, save_model
from torch import nn

import polstore
from polstore import UsageError
from polstore.files import checkpoint
from tests.models import convnet, train
from tests.prover.test_commit import Code

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def tied():
    model = nn.Sequential(*convnet(), nn.Linear(10, 10), nn.Linear(10, 10))
    model[8].weight = model[7].weight
    return model


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    """A proof that starts from one trained model and ends at another."""
    folder = tmp_path_factory.mktemp("tuned")
    _, model = train(folder / "elsewhere", tied)
    base, tuning = tied(), tied()
    base.load_state_dict(model.state_dict())
    tuning.load_state_dict(model.state_dict())
    return train(folder / "proofs", model=tuning, epochs=1)[0], folder / "proofs", base, tuning


def pickled(content):
    def save(model, path):
        torch.save(content(model.state_dict()), path)

    return save


def sharded(model, path):
    os.mkdir(path)
    names = {name: f"part-{index % 2}.safetensors" for index, name in enumerate(model.state_dict())}
    for part in set(names.values()):
        save_file(
            {n: t.clone() for n, t in model.state_dict().items() if names[n] == part},
            f"{path}/{part}",
        )
    Path(path, "model.safetensors.index.json").write_text(json.dumps({"weight_map": names}))


def trainer_folder(model, path):
    os.mkdir(path)
    save_model(model, f"{path}/model.safetensors")
    torch.save(torch.optim.Adam(model.parameters()).state_dict(), f"{path}/optimizer.pt")
    torch.save(Code(), f"{path}/training_args.bin")


def from_a_gpu(model, path):
    """Only the name of the storages' device tells such a file from any other."""
    torch.save(model.state_dict(), "plain.pt")
    with zipfile.ZipFile("plain.pt") as source, zipfile.ZipFile(path, "w") as target:
        assert b"X\3\0\0\0cpu" in source.read("plain/data.pkl")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"X\3\0\0\0cpu", b"X\6\0\0\0cuda:0"))


def prefixed(prefix):
    return pickled(lambda state: {prefix + name: tensor for name, tensor in state.items()})


FORMS = {
    "safetensors with tied weights saved once": save_model,
    "shards": sharded,
    "checkpoint-N": trainer_folder,
    "state dict": pickled(dict),
    **{
        key: pickled(lambda state, key=key: {key: state, "epoch": 3})
        for key in ("model", "state_dict", "net", "model_state_dict")
    },
    "numpy and argparse": pickled(
        lambda s: {
            "net": s,
            "best": np.float64(0.9),
            "seen": np.arange(3),
            "args": argparse.Namespace(lr=0.1, out=Path("x")),
        }
    ),
    "GPU": from_a_gpu,
    "module.": prefixed("module."),
    "_orig_mod.": prefixed("module._orig_mod."),
    "channels_last": pickled(
        lambda s: {
            n: t.to(memory_format=torch.channels_last) if t.dim() == 4 else t for n, t in s.items()
        }
    ),
    "sparse": pickled(lambda s: {n: t.to_sparse() if t.dim() == 2 else t for n, t in s.items()}),
    "float64": pickled(
        lambda s: {n: t.double() if t.is_floating_point() else t for n, t in s.items()}
    ),
    "distributed": lambda model, path: dcp.save(
        {"model": model.state_dict(), "step": 3}, checkpoint_id=path
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_serves_as_model_as_base_and_for_commit(tuned, cli, form):
    root, store, base, end = tuned
    FORMS[form](base, "base")
    FORMS[form](end, "end")
    report = polstore.verify(root, store, model="end", base="base", strict=True, intervals=1)
    assert (report.verdict, report.claims.start) == ("verified", "base"), report.reason
    assert polstore.verify(root, store, model="base").verdict == "rejected"
    committed = cli("commit", "end").out
    assert "nothing to replay" in polstore.verify(committed, ".polstore", model="end").reason
    assert not Path("code ran").exists()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float8_e4m3fn])
def test_narrow_types_match_across_formats_and_a_rounded_model_is_not_the_proofs(tuned, cli, dtype):
    root, store, _, end = tuned
    state = {n: t.to(dtype) if t.is_floating_point() else t for n, t in end.state_dict().items()}
    torch.save(state, "narrow.pt")
    save_file(state, "narrow.safetensors")
    committed = cli("commit", "narrow.pt").out
    assert (
        "nothing to replay"
        in polstore.verify(committed, ".polstore", model="narrow.safetensors").reason
    )
    report = polstore.verify(root, store, model="narrow.pt")
    assert report.verdict == "inconclusive" and "rounded to" in report.reason


def test_an_ambiguous_file_lists_its_choices():
    weights = {"weight": torch.ones(3)}
    torch.save({"model": weights, "ema": {"weight": torch.zeros(3)}}, "both.pt")
    with pytest.raises(UsageError, match=r"both\.pt:model, both\.pt:ema"):
        checkpoint.read("both.pt")
    assert bytes(checkpoint.read("both.pt:ema").weights["weight"].whole()) == bytes(12)
    for name in ("checkpoint-1", "checkpoint-2"):
        os.makedirs(f"out/{name}")
    with pytest.raises(UsageError, match="out/checkpoint-1, out/checkpoint-2"):
        checkpoint.read("out")


def test_no_file_can_run_code():
    dcp.save({"model": {"weight": torch.ones(3)}, "hook": Code()}, checkpoint_id="in a part")
    dcp.save({"model": {"weight": torch.ones(3)}}, checkpoint_id="in the index")
    Path("in the index/.metadata").write_bytes(pickle.dumps(Code()))
    torch.save(nn.Linear(2, 2), "whole model")
    for file in ("in a part", "in the index", "whole model"):
        with pytest.raises(UsageError, match="would run code"):
            checkpoint.read(file)
    assert not Path("code ran").exists()
