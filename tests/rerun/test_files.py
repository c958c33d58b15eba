"""Each format is read as tensors, restored byte for byte, and known to be torn when it is."""

import argparse
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import save_file

from polstore.errors import Inconclusive
from polstore.files.checkpoints import saved, state_dicts
from polstore.files.checkpoints.anatomy import Torn
from polstore.proof import documents as d
from polstore.proof import trainers as t
from polstore.recipe.state.tensors import from_raw
from polstore.rerun.comparing import compare
from polstore.rerun.places import Disk
from polstore.store.arrays import make_arrays
from polstore.store.objects import Store, open_backend


def model():
    shared = torch.randn(30, 20)
    flat = torch.randn(900)
    return {
        "embedding": shared,
        "head": shared,
        "convolution": torch.randn(8, 4, 3, 3).to(memory_format=torch.channels_last),
        "first half": flat[:450],
        "second half": flat[450:].view(30, 15).T,
        "count": torch.tensor(3),
        "none": torch.empty(0, 4),
        "narrow": torch.randn(700).bfloat16(),
    }


def plain(tensors):
    return {name: each.contiguous().clone() for name, each in tensors.items()}


def as_numpy(tensors):
    return {name: each.numpy() for name, each in tensors.items() if name != "narrow"}


def with_optimizer(tensors):
    state = {"state": {0: {"exp_avg": torch.randn(99, 99)}}, "param_groups": [{"lr": 0.1}]}
    return {"model": tensors, "optimizer": state, "args": argparse.Namespace(rate=1)}


WRITERS = {
    "safetensors": lambda x: save_file(plain(x), "out/model.safetensors", {"format": "pt"}),
    "torch.save": lambda x: torch.save(with_optimizer(x), "out/last.pt"),
    "torch.save, protocol 5": lambda x: torch.save(x, "out/last.ckpt", pickle_protocol=5),
    "distributed": lambda x: dcp.save(with_optimizer(plain(x)), checkpoint_id="out", no_dist=True),
    "npz": lambda x: np.savez("out/model.npz", **as_numpy(x), note=np.array("text")),
    "npz, compressed": lambda x: np.savez_compressed("out/model.npz", **as_numpy(x)),
}


def held():
    disk = Disk(os.getcwd())
    return disk.hold(disk.checkpoint(["out"], None))[0]


def stored(files):
    store = Store(open_backend("store"))
    store.create()
    arrays, documents = saved.take_apart(files, lambda x: make_arrays(x, 1024, store.put_chunks))
    store.sync()
    return store, d.Checkpoint(arrays, saved=t.Saved(documents, "0" * 64, "out"))


@pytest.fixture(autouse=True)
def out(become):
    Path("out").mkdir()


@pytest.mark.filterwarnings("ignore:.*torch.distributed is")
@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_read_as_tensors_and_restored_byte_for_byte(kind):
    WRITERS[kind](tensors := model())
    Path("out/state.json").write_text('{"step": 3}')
    Path("out/noise").write_bytes(os.urandom(5000))
    store, checkpoint = stored(held())
    files = saved.read(store, checkpoint)
    assert {path: bytes(raw.whole()) for path, raw in files.by_path.items()} == {
        str(path): path.read_bytes() for path in Path("out").iterdir()
    }
    found = state_dicts.of(files)[0].tensors
    assert found.keys() == tensors.keys() - {"narrow" * ("npz" in kind)}
    assert all(torch.equal(from_raw(each.raw), tensors[name]) for name, each in found.items())

    for path in {*Path("out").iterdir()} - {Path("out/noise")}:
        whole = path.read_bytes()
        for length in {0, 5, len(whole) // 2, len(whole) - 1}:
            path.write_bytes(whole[:length])
            with pytest.raises(Torn):
                held()
        path.write_bytes(whole)


@pytest.mark.parametrize(
    ("name", "theirs", "in_a_checkpoint", "in_the_outputs"),
    [
        ("config.json", b'{"layers": 3}', False, False),
        ("config.json", b'{"layers": 2, "local_files_only": true}', True, True),
        ("modeling.py", b"import os", False, False),
        ("results.json", b'{"layers": 3}', True, True),
        ("weights.gguf", b"\0other", True, False),
    ],
)
def test_which_other_bytes_may_differ(name, theirs, in_a_checkpoint, in_the_outputs):
    save_file({"a": torch.ones(3)}, "out/model.safetensors")
    Path("out", name).write_bytes(b"\0some" if "gguf" in name else b'{"layers": 2}')
    own = held()
    Path("out", name).unlink()
    Path("out", name).write_bytes(theirs)
    sides = own, held(), make_arrays(own.tensors, 1024), 1024
    assert (compare(*sides, is_outputs=False).difference is None) == in_a_checkpoint
    assert (compare(*sides, is_outputs=True).difference is None) == in_the_outputs


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize("write", [torch.save, lambda x, path: path.write_bytes(pickle.dumps(x))])
def test_no_pickle_is_run(write):
    write({"trap": Trap()}, Path("out/state"))
    assert held().anatomies["state"].kind == "code" and not Path("ran").exists()


def test_a_prover_cannot_call_other_bytes_a_tensor():
    save_file({"a": torch.randn(300), "b": torch.randn(300)}, "out/model.safetensors")
    store, checkpoint = stored(held())
    places = checkpoint.saved.files["model.safetensors"].tensors
    places["a"], places["b"] = places["b"], places["a"]
    with pytest.raises(Inconclusive, match="does not hold a where it says"):
        saved.read(store, checkpoint)
