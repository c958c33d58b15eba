"""`--data` in the forms that datasets are published in."""

import tracemalloc
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from PIL import Image
from pyarrow import parquet
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision import transforms
from torchvision.datasets import ImageFolder

import polstore
from polstore.files import dataset
from polstore.proof.data import LocalRows
from tests.models import digits, loss_fn, mlp, sgd

X, Y = digits().tensors
FLAT = X.flatten(1).numpy()


def record(data, model=None, *, seeded=True, **options):
    optimizer = sgd(model := model or polstore.build(mlp))
    with polstore.record("store", model, optimizer, loss_fn, every=4, **options) as run:
        for batch in run.batches(data, 32) if seeded else DataLoader(data, 32, shuffle=True):
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
    return run.root, "store"


def frame():
    return pd.DataFrame(FLAT).add_prefix("pixel")


def hf():
    return datasets.Dataset.from_dict({"name": ["a"] * len(Y), "x": X.tolist(), "y": Y.tolist()})


def npy_folder(path):
    Path(path).mkdir()
    np.save(f"{path}/x.npy", np.asfortranarray(X.numpy()))
    np.save(f"{path}/y.npy", Y.numpy().astype(">i8"))


def shards(path):
    Path(path).mkdir()
    hf().select(range(70)).to_parquet(f"{path}/train-0.parquet")
    hf().select(range(70, len(Y))).to_parquet(f"{path}/train-1.parquet")
    hf().select(range(5)).to_parquet(f"{path}/test-0.parquet")


WRITERS = {
    "compressed.npz": lambda path: np.savez_compressed(path, x=X, y=Y),
    "arrays": npy_folder,
    "dict.pt": lambda path: torch.save({"x": X, "y": Y, "about": "digits"}, path),
    "tuple.pt": lambda path: torch.save((X, Y), path, pickle_protocol=5),
    "dataset.pt": lambda path: torch.save(digits(), path),
    "lists.parquet": lambda path: hf().to_parquet(path),
    "wide.parquet": lambda path: frame().assign(label=Y).to_parquet(path),
    "gaps.parquet": lambda path: hf().add_column("score", [1.0] * 199 + [None]).to_parquet(path),
    "keras.npz:train": lambda _: np.savez("keras", x_train=X, y_train=Y, x_test=X[:5], mean=0.3),
    "shards": shards,
    "saved": lambda path: hf().save_to_disk(path),
    "splits": lambda path: datasets.DatasetDict(train=hf(), test=hf().take(5)).save_to_disk(path),
    "index and label.csv": lambda path: frame().assign(label=Y).to_csv(path),
    "label first.csv": lambda path: np.savetxt(path, np.c_[Y, FLAT], delimiter=","),
    "spreadsheet.csv": lambda path: (
        frame()
        .assign(label=Y)
        .to_csv(path, sep=";", decimal=",", encoding="utf-8-sig", index=False)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_is_the_proofs_dataset(proof, name):
    WRITERS[name](name)
    report = polstore.verify(*proof, data=name, strict=True, intervals=1)
    assert report and report.claims.data == "your dataset", report.reason


def test_a_table_with_one_other_value_is_not_the_dataset(proof):
    table = frame().assign(label=Y)
    table.iloc[150, 20] += 0.0625
    table.to_csv("changed.csv", index=False)
    assert not polstore.verify(*proof, data="changed.csv", all=True)


@pytest.mark.parametrize("options", [{"seeded": False}, {"keep_data": False}])
def test_a_table_serves_for_any_loader_and_for_withheld_data(options):
    proof = record(digits(), **options)
    frame().assign(label=Y).to_csv("data.csv")
    report = polstore.verify(*proof, data="data.csv")
    assert report and "pixel0 to pixel63 as float32[1, 8, 8]" in report.explanations["data"]


def pictures(mode):
    rng, rows = np.random.default_rng(0), {"image": [], "label": []}
    for number in range(40):
        (folder := Path("images", "abc"[number // 14])).mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(rng.integers(256, size=(4, 4, 3), dtype="uint8")).convert(mode)
        image.save(folder / f"{number:02}.png")
        rows["image"].append(image)
        rows["label"].append(number // 14)
    datasets.Dataset.from_dict(rows).to_parquet("images.parquet")


def on_pictures(channels, *steps):
    model = polstore.build(lambda: nn.Sequential(nn.Flatten(), nn.Linear(16 * channels, 3)))
    return record(ImageFolder("images", transforms.Compose(steps)), model)


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_folder_of_images_is_what_torchvision_reads(mode):
    pictures(mode)
    steps = [transforms.Grayscale()] * (mode == "L") + [transforms.ToTensor()]
    proof = on_pictures(len(mode), *steps)
    for data in ("images", "images.parquet"):
        report = polstore.verify(*proof, data=data)
        assert report and report.claims.data == "your dataset", report.reason


def test_normalised_images_are_pointed_out():
    pictures("RGB")
    proof = on_pictures(3, transforms.ToTensor(), transforms.Normalize([0.4, 0.5, 0.6], 0.2))
    report = polstore.verify(*proof, data="images")
    assert report.verdict == "inconclusive"
    assert "channels first, then subtract (102, 127.5, 153) by channel" in report.reason
    assert "divide by 51" in report.reason


@pytest.mark.parametrize(
    ("x", "y", "told"),
    [
        (X.double(), Y, "for your float64[1, 8, 8], cast it to float32."),
        ((X * 16).byte(), Y, "cast it to float32, then divide by 16."),
        (X.flatten(1), Y, "reshape it to [1, 8, 8]."),
        (X, Y.int(), "for your int32[], cast it to int64."),
    ],
)
def test_rows_that_match_but_for_type_scale_or_shape_say_how(proof, x, y, told):
    torch.save((x, y), "data.pt")
    report = polstore.verify(*proof, data="data.pt", intervals=1)
    assert report.verdict == "inconclusive" and report.reason.endswith(told), report.reason


def test_other_rows_are_not_said_to_match(proof):
    torch.save((torch.rand_like(X), Y), "data.pt")
    assert "but for" not in polstore.verify(*proof, data="data.pt", intervals=1).reason


@pytest.mark.parametrize("name", ["data.npz", "data.pt", "data.parquet"])
def test_a_dataset_is_never_whole_in_memory(name):
    values = np.random.default_rng(0).random((40_000, 1000), "float32")
    column = pa.FixedSizeListArray.from_arrays(values.reshape(-1), 1000)
    {
        "data.npz": lambda: np.savez(name, x=values),
        "data.pt": lambda: torch.save(TensorDataset(torch.from_numpy(values)), name),
        "data.parquet": lambda: parquet.write_table(
            pa.table({"x": column}), name, compression=None
        ),
    }[name]()
    tracemalloc.start()
    try:
        rows = LocalRows([*dataset.read(name).values()])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert bytes(rows.take([777])[0].whole()) == values[777].tobytes()
    assert peak < 0.7 * values.nbytes


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        (
            "a.parquet",
            lambda p: pd.DataFrame({"x": [[1], [2, 3]]}).to_parquet(p),
            "several lengths",
        ),
        ("a.csv", lambda p: Path(p).write_text("x,y\n1,\n2,3\n"), "y has empty cells"),
        ("a.csv", lambda p: Path(p).write_text("x,y\n1,2\n3\n"), "Expected 2 columns"),
        ("a.csv", lambda p: Path(p).write_text("x\ncat\n"), "none of its columns"),
        ("a.npy", lambda p: np.save(p, np.array([{}])), "not of numbers"),
        ("a.txt", lambda p: Path(p).write_text("text"), "It may be safetensors"),
        ("empty", lambda p: Path(p).mkdir(), "no rows"),
        (
            "a.npz",
            lambda p: Path(p).write_text("version https://git-lfs.github.com/spec/v1"),
            "lfs",
        ),
    ],
)
def test_what_cannot_be_read_names_its_cause(name, write, cause):
    write(name)
    with pytest.raises(polstore.UsageError, match=cause):
        dataset.read(name)
