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
from pyarrow import feather, parquet
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision import transforms
from torchvision.datasets import ImageFolder

import polstore
from polstore.files.datasets import sources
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


def beside_pretraining(path):
    Path(path := path.partition(":")[0]).mkdir()
    hf().to_parquet(f"{path}/train.parquet")
    hf().take(5).to_parquet(f"{path}/pretrain.parquet")


def label_inside():
    table = frame()
    table.insert(30, "label", Y)
    return table


WRITERS = {
    "comma in a name.tsv": lambda path: (
        frame().assign(label=Y, name="Smith, J").to_csv(path, sep="\t", index=False)
    ),
    "comma in a name.csv": lambda path: (
        frame().assign(label=Y, name="Smith, J").to_csv(path, sep=";", index=False)
    ),
    "no header.csv": lambda path: (
        frame().assign(label=Y, name="setosa").to_csv(path, index=False, header=False)
    ),
    "no header and a semicolon.csv": lambda path: (
        frame()
        .assign(label=Y, name=["a;b", *map("n{}".format, range(199))])
        .to_csv(path, index=False, header=False)
    ),
    "numbers as names.csv": lambda path: (
        pd.DataFrame(np.c_[FLAT, Y]).assign(name="a").to_csv(path, index=False)
    ),
    "utf-32.csv": lambda path: frame().assign(label=Y).to_csv(path, index=False, encoding="utf-32"),
    # Its ninth byte is a brace, as in a safetensors file.
    "nested.ndjson": lambda path: pd.DataFrame(
        {"meta": [{"from": "a"}] * len(Y), "x": X.tolist(), "y": Y}
    ).to_json(path, orient="records", lines=True),
    "label inside.csv": lambda path: label_inside().to_csv(path),
    "audio.parquet": lambda path: (
        frame().assign(label=Y, audio=[{"bytes": b"RIFF", "path": "a.wav"}] * 200).to_parquet(path)
    ),
    "stages:train": beside_pretraining,
    "names.npz:train": lambda _: np.savez("names", x_train=X, y_train=Y, classes=["a"], o=[{}]),
    "text.npz": lambda path: np.savez(path, x=X, y=Y, classes=["a", "b"]),
    "whole.npz:train": lambda _: np.savez("whole", x=X, y=Y),
    "one/data-00000-of-00001.arrow": lambda _: hf().save_to_disk("one"),
    "file.arrow": lambda path: feather.write_feather(hf().data.table, path),
    "pairs.pt": lambda path: torch.save([*zip(X, Y, strict=True)], path),
    "rows.pt": lambda path: torch.save(
        [{"x": x, "y": int(y), "n": "a"} for x, y in digits()], path
    ),
    "numpy pairs.pt": lambda path: torch.save([*zip(X.numpy(), Y.numpy(), strict=True)], path),
    "numpy.pt": lambda path: torch.save({"x": np.asfortranarray(X), "y": Y.numpy()}, path),
    "numpy 5.pt": lambda path: torch.save((X.numpy(), Y.numpy()), path, pickle_protocol=5),
    "notes.pt": lambda path: torch.save({"x": X, "y": Y, "ids": np.arange(200)}, path),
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
    rng = np.random.default_rng(0)
    rows = {"image": [], "label": []}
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


@pytest.mark.parametrize("channels", [1, 3])
def test_colour_images_may_have_been_trained_on_in_grey(channels):
    pictures("RGB")
    proof = on_pictures(channels, transforms.Grayscale(channels), transforms.ToTensor())
    report = polstore.verify(*proof, data="images")
    assert report and "in grey" in report.explanations["data"], report.reason


@pytest.mark.parametrize("trained_on", [False, True])
@pytest.mark.parametrize("hidden", [".ipynb_checkpoints", "c/.ipynb_checkpoints"])
def test_hidden_images_count_only_if_training_saw_them(hidden, trained_on):
    def leave():
        Path("images", hidden).mkdir()
        Image.new("RGB", (4, 4)).save(f"images/{hidden}/00-checkpoint.png")

    pictures("RGB")
    if trained_on:
        leave()
    model = polstore.build(lambda: nn.Sequential(nn.Flatten(), nn.Linear(48, 4)))
    proof = record(ImageFolder("images", transforms.ToTensor()), model)
    if not trained_on:
        leave()
    Path("images/.cache/huggingface").mkdir(parents=True)
    Path("images/a/._00.png").write_text("attributes")
    report = polstore.verify(*proof, data="images")
    assert report and report.claims.data == "your dataset", report.reason


def test_images_may_be_given_by_path_or_lie_in_a_split():
    pictures("RGB")
    proof = on_pictures(3, transforms.ToTensor())
    Path("copy/test").mkdir(parents=True)
    files = sorted(Path("images").rename("copy/train").glob("*/*"))
    cells = [{"bytes": None, "path": str(file.relative_to("copy"))} for file in files]
    Path("copy/paths").write_bytes(
        pd.DataFrame({"image": cells, "y": np.arange(40) // 14}).to_parquet()
    )
    for data in ("copy/paths", "copy:train"):
        report = polstore.verify(*proof, data=data)
        assert report and report.claims.data == "your dataset", report.reason
    files[3].unlink()
    with pytest.raises(polstore.UsageError, match=r"03\.png', which is not there"):
        polstore.verify(*proof, data="copy/paths")


@pytest.mark.parametrize("is_copy", [True, False])
def test_labels_may_be_a_copy_of_the_input_and_nothing_else(is_copy):
    tokens = torch.randint(8, (64, 8), generator=torch.Generator().manual_seed(0))
    model = polstore.build(lambda: nn.Sequential(nn.Embedding(8, 4), nn.Linear(4, 8)))
    proof = record(TensorDataset(tokens, tokens.clone() if is_copy else tokens.flip(1)), model)
    datasets.Dataset.from_dict({"input_ids": tokens.tolist()}).to_parquet("ids.parquet")
    report = polstore.verify(*proof, data="ids.parquet")
    assert bool(report) == is_copy, report.reason
    assert not is_copy or "a copy of input_ids" in report.explanations["data"]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("d.npz:test", lambda: np.savez("d", x_train=X, y_train=Y)),
        ("d.npz:train", lambda: np.savez("d", x_test=X, y_test=Y)),
        ("d.pt:test", lambda: torch.save({"x_train": X}, "d.pt")),
        ("d.parquet:test", lambda: hf().to_parquet("d.parquet")),
        ("d:test", lambda: hf().save_to_disk("d")),
        ("images:test", lambda: pictures("L")),
    ],
)
def test_a_split_that_is_not_there_is_refused(name, write):
    write()
    with pytest.raises(polstore.UsageError, match=r"nothing in \S+ has \w+ in its name"):
        sources.read(name)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("5.1,3.5,1.4,0.2,setosa\n4.9,3.0,1.4,0.2,setosa\n", 2),
        ("country,2019,2020\nPeru,1.5,2.5\n", 1),
        ("sample,400.5,401.0\na,1.5,2.5\n", 1),
    ],
)
def test_a_first_line_of_numbers_and_text_is_told_from_a_header(text, rows):
    Path("a.csv").write_text(text)
    assert sources.load("a.csv").rows == rows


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


@pytest.mark.slow(unless="npz")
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
        rows = LocalRows([*sources.read(name).values()])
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
        sources.read(name)
