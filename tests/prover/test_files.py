"""Checkpoint files as people have them, for `commit`, `--model` and `--base`."""

import argparse
import collections
import enum
import io
import itertools
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from accelerate import Accelerator
from safetensors.torch import save_file, save_model
from torch import nn

import polstore
from polstore import UsageError
from polstore.files.checkpoints import weights as checkpoint
from polstore.recipe.state.tensors import from_raw
from tests.models import convnet, digits, mlp, train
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
    base = tied()
    tuning = tied()
    base.load_state_dict(model.state_dict())
    tuning.load_state_dict(model.state_dict())
    return train(folder / "proofs", model=tuning, epochs=1)[0], folder / "proofs", base, tuning


class Order(enum.Enum):
    SEEDED = 1


class Config:
    def __init__(self):
        self.out = Path("x")
        self.order = Order.SEEDED
        self.seen = {1, 2}
        self.recent = collections.deque([1])
        self.act = torch.nn.functional.relu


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
    "config, loss, enum and path": pickled(
        lambda s: {"model": s, "config": Config(), "loss": nn.CrossEntropyLoss(torch.ones(10))}
    ),
    **{
        f"protocol {n}": lambda model, path, n=n: torch.save(
            {"model": model.state_dict(keep_vars=True), "config": Config()}, path, pickle_protocol=n
        )
        for n in (1, 3, 4, 5)
    },
    "extra state": pickled(lambda s: s | {"0._extra_state": io.BytesIO(b"v2")}),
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
def test_narrow_types_match_across_formats_and_eight_bits_are_too_few_for_the_proofs_model(
    tuned, cli, dtype
):
    root, store, base, end = tuned
    torch.save(base.state_dict(), "base.pt")
    state = {n: t.to(dtype) if t.is_floating_point() else t for n, t in end.state_dict().items()}
    torch.save(state, "narrow.pt")
    save_file(state, "narrow.safetensors")
    committed = cli("commit", "narrow.pt").out
    assert (
        "nothing to replay"
        in polstore.verify(committed, ".polstore", model="narrow.safetensors").reason
    )
    report = polstore.verify(root, store, model="narrow.pt", base="base.pt")
    assert "rounded to" in report.explanations.get("model", report.reason)
    assert report.verdict == ("verified" if dtype.itemsize > 1 else "inconclusive")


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
    (model := nn.Linear(2, 2)).extra = Code()
    torch.save(model, "whole model")
    for file in ("in a part", "in the index", "whole model"):
        with pytest.raises(UsageError, match="would run code"):
            checkpoint.read(file)
    assert not Path("code ran").exists()


def made(text):
    Path("code ran").write_text(text)


class Call:
    def __reduce__(self):
        return made, ("anything",)


def test_an_unknown_call_is_neither_run_nor_kept_quiet(tuned):
    root, store, base, end = tuned
    torch.save(base.state_dict(), "base.pt")
    torch.save({"model": end.state_dict(), "config": Call()}, "end.pt")
    report = polstore.verify(root, store, model="end.pt", base="base.pt", intervals=1)
    assert report and "test_files.made" in report.limits[0] and not Path("code ran").exists()


def test_views_and_odd_types_are_read_as_torch_reads_them():
    whole = torch.randn(6, 8, dtype=torch.complex64)
    tensors = {"slice": whole[2:4], "strided": whole.T[1::2], "conjugate": whole.conj()}
    tensors |= {"expanded": torch.arange(3).expand(2, 3), "scalar": torch.tensor(True)}
    tensors |= {"wide": torch.tensor([7], dtype=torch.uint16), "csr": torch.eye(3).to_sparse_csr()}
    torch.save(tensors | {"empty": torch.ones(0, 2)}, "odd.pt")
    found = checkpoint.read("odd.pt").weights
    assert found.pop("empty").shape == (0, 2)
    assert all(from_raw(found[name]).equal(tensor.to_dense()) for name, tensor in tensors.items())


def test_a_damaged_pickle_is_read_or_refused_and_nothing_else():
    torch.save({"model": nn.Linear(3, 2).state_dict(), "config": Config()}, "sound.pt")
    with zipfile.ZipFile("sound.pt") as source:
        entries = {name: source.read(name) for name in source.namelist()}
    sound = entries["sound/data.pkl"]
    outcomes = set()
    for at, mask in itertools.product(range(len(sound)), (1, 0x20)):
        with zipfile.ZipFile("changed.pt", "w") as target:
            changed = sound[:at] + bytes([sound[at] ^ mask]) + sound[at + 1 :]
            for name, content in (entries | {"sound/data.pkl": changed}).items():
                target.writestr(name, content)
        try:
            weights = checkpoint.read("changed.pt").weights.values()
            outcomes.add(all(len(raw.whole()) == raw.nbytes for raw in weights))
        except UsageError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("name", ["model.safetensors", "pytorch_model.bin"])
def test_a_git_lfs_pointer_is_named(name):
    Path(name).write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n")
    for reference in (name, "."):
        with pytest.raises(UsageError, match="git lfs pull"):
            checkpoint.read(reference)


def test_accelerates_folder_brings_its_optimizer():
    accelerator = Accelerator(cpu=True)
    model = nn.Linear(2, 2)
    model, optimizer = accelerator.prepare(model, torch.optim.Adam(model.parameters()))
    model(torch.ones(2)).sum().backward()
    optimizer.step()
    accelerator.save_state("state")
    [state] = checkpoint.read("state").optimizers
    assert from_raw(state[0]["exp_avg"]).equal(optimizer.state[model.weight]["exp_avg"])


def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(home := tmp_path / "user"))
    root, model = train("~/proofs")
    torch.save(model.state_dict(), home / "model.pt")
    torch.save(digits().tensors, home / "data.pt")
    given = {"model": "~/model.pt", "base": ["~/model.pt"], "data": Path("~/data.pt")}
    assert polstore.verify(root, "~/proofs", **given, html="~/a.html", attest="~/a.json")
    assert (home / "a.html").exists() and (home / "a.json").exists() and not Path("~").exists()


@pytest.mark.filterwarnings("error")
def test_a_child_that_loads_its_parent_gets_no_warning():
    parent, trained = train("proofs")
    (child := polstore.build(mlp)).load_state_dict(trained.state_dict())
    report = polstore.verify(train("proofs", model=child, parent=parent, name="child")[0], "proofs")
    assert report and report.claims.start == "parent"


class Reduced:
    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


def test_a_pickle_cannot_show_us_other_tensors_than_it_shows_torch():
    shown = torch.zeros(3)
    hidden = torch.ones(3)
    rebuild = torch._utils._rebuild_parameter_with_state
    swapped = Reduced(rebuild, (shown, False, collections.OrderedDict(), {"data": hidden}))
    stowing = Reduced(collections.OrderedDict, ([("x", hidden)],), None, None, iter([("w", shown)]))
    for content in ({"w": swapped}, stowing):
        torch.save(content, "two-faced.pt")
        assert any(each.equal(hidden) for each in torch.load("two-faced.pt").values())
        with pytest.raises(UsageError):
            checkpoint.read("two-faced.pt")
