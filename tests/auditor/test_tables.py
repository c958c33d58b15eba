"""Data as people keep it gives the run's rows, or a message that names the true cause."""

import io
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import polstore
from polstore import limits
from polstore.files.datasets import sources
from tests import models

IMAGES, LABELS = models.digits(64).tensors
FEATURES = IMAGES.flatten(1)
WORDS = sorted(("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"))
TOKENS = (16 * FEATURES).long().flatten()[: 64 * 8 + 1] + 1


def record(factory, loss, *columns):
    model = polstore.build(factory)
    optimizer = models.sgd(model)
    with polstore.record(".polstore", model, optimizer, loss, every=2) as run:
        for batch in run.batches(TensorDataset(*columns), 16):
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
    return run.root


def classifier():
    return record(models.mlp, models.loss_fn, FEATURES, LABELS)


def language_model(*columns):
    def loss(model, batch):
        return F.cross_entropy(model(batch[0]).flatten(0, 1), batch[1].flatten())

    return record(lambda: nn.Sequential(nn.Embedding(20, 8), nn.Linear(8, 20)), loss, *columns)


def audit(root, data):
    return polstore.verify(root, ".polstore", data=data)


def write_csv(labels, header=None):
    rows = ([*row, label] for row, label in zip(FEATURES.tolist(), labels, strict=True))
    lines = [header or [*(f"x{i}" for i in range(64)), "digit"], *rows]
    Path("data.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return "data.csv"


def test_words_are_numbered_in_sorted_order():
    root = classifier()
    assert audit(root, write_csv(WORDS[label] for label in LABELS)).verdict == "verified"
    assert not audit(root, write_csv(WORDS[label - 1] for label in LABELS))


@pytest.mark.parametrize("blank", ["  ", "," * 64])
def test_blank_rows_are_skipped(blank):
    lines = Path(write_csv(WORDS[label] for label in LABELS)).read_text().splitlines()
    Path("data.csv").write_text("\n".join([*lines[:9], blank, *lines[9:], blank]))
    assert audit(classifier(), "data.csv").verdict == "verified"


def test_columns_of_one_name_are_all_kept():
    assert audit(classifier(), write_csv(LABELS.tolist(), ["x"] * 65)).verdict == "verified"


@pytest.mark.parametrize(("cell", "cause"), [("?", "the cell '?'"), ("", "empty cells")])
def test_a_dirty_cell_is_named_and_not_held_against_the_proof(cli, cell, cause):
    result = cli("verify", classifier(), "--data", write_csv([*LABELS[:-1].tolist(), cell]))
    assert result.code == 2 and f"digit has {cause}" in " ".join((result.out + result.err).split())


@pytest.mark.parametrize("name", ["lines.jsonl", "lines.json", "list.json"])
def test_json_is_read_as_lines_or_as_a_list(name):
    pairs = zip(FEATURES.tolist(), LABELS.tolist(), strict=True)
    rows = [{"text": "A digit.", "pixels": pixels, "label": label} for pixels, label in pairs]
    lines = "\n".join(map(json.dumps, rows))
    Path(name).write_text(json.dumps(rows, indent=1) if name == "list.json" else lines)
    assert audit(classifier(), name).verdict == "verified"


@pytest.mark.parametrize("kind", ["<u2", "<u4"])
def test_a_bare_file_of_tokens_is_cut_into_the_runs_rows(kind):
    root = language_model(TOKENS[:-1].view(-1, 8), TOKENS[1:].view(-1, 8))
    TOKENS.numpy().astype(kind).tofile("train.bin")
    assert audit(root, "train.bin").verdict == "verified"
    TOKENS.roll(1).numpy().astype(kind).tofile("other.bin")
    report = audit(root, "other.bin")
    assert report.verdict == "inconclusive", report.reason


@pytest.mark.parametrize("side", ["left", "right"])
def test_rows_of_several_lengths_are_padded_as_the_run_had_them(side):
    rows = [row[: 3 + at % 6] for at, row in enumerate(TOKENS[:-1].view(-1, 8))]
    padded = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_side=side)
    root = language_model(padded, padded.clone())
    parquet.write_table(pa.table({"input_ids": [row.tolist() for row in rows]}), "data.parquet")
    assert audit(root, "data.parquet").verdict == "verified"
    rows[5] = rows[5] + 1
    parquet.write_table(pa.table({"input_ids": [row.tolist() for row in rows]}), "data.parquet")
    assert not audit(root, "data.parquet")


def test_a_tables_images_are_turned_upright_as_datasets_does():
    import datasets

    image = Image.fromarray(np.arange(18, dtype=np.uint8).reshape(2, 3, 3))
    file = io.BytesIO()
    (exif := Image.Exif())[0x0112] = 6
    image.save(file, "PNG", exif=exif)
    cell = {"bytes": file.getvalue(), "path": "a.png"}
    parquet.write_table(pa.table({"image": [cell]}), "data.parquet")
    expected = np.asarray(datasets.Image().decode_example(cell))
    assert expected.shape == (3, 2, 3)
    assert np.array_equal(sources.load("data.parquet").take(["image"], 0, 1)[0], expected)


@pytest.mark.parametrize(
    ("option", "name", "content", "cause"),
    [
        ("--model", "m.gguf", b"GGUF\x03" + bytes(99), "GGUF"),
        ("--model", "m.bin", b"\x08\x08\x12\x07pytorch" + bytes(99), "ONNX"),
        ("--base", "m.h5", b"\x89HDF\r\n" + bytes(99), "HDF5"),
        ("--data", "d.csv.gz", b"\x1f\x8b" + bytes(99), "gzip"),
        ("--data", "d.txt", b"Plain words.", "plain text"),
        ("--data", "d.jsonl", b'{"x": 1}\n{"x": ', "line 2 is not JSON"),
        ("--data", "d.json", b"[" * 100_000, "nests too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_auditors_unusable_file_is_named_for_what_it_is(cli, option, name, content, cause):
    Path(name).write_bytes(content)
    result = cli("verify", classifier(), option, name)
    assert result.code == 2 and cause in " ".join(result.err.split()), result


def test_a_tensor_past_the_limit_is_refused_by_its_header(cli):
    size = limits.TENSOR_BYTES + 1
    header = json.dumps({"w": {"dtype": "U8", "shape": [size], "data_offsets": [0, size]}}).encode()
    Path("m.safetensors").write_bytes(len(header).to_bytes(8, "little") + header)
    result = cli("verify", classifier(), "--model", "m.safetensors")
    assert result.code == 2 and "over the limit" in " ".join(result.err.split())
