"""`find` names the steps that were fed a sample, and says what its no is worth."""

import json
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import polstore
from tests.models import digits
from tests.rerun.folders import ScriptFolder, require_sandbox
from tests.standard.runs import audit, record

AT = ("--store", "proofs")
SEEN = topics["class"] + topics["function"]
UNSEEN = topics["while"]
ROW = 48


def fed_at(fed, row):
    """Each step whose batch had that row, with its place there."""
    found = [(step, (x == row).flatten(1).all(1).nonzero()) for step, x in enumerate(fed, 1)]
    return [(step, int(place)) for step, places in found for place in places]


def watched(**options):
    fed = []

    def loss(model, x, y, _):
        fed.append(x.clone())
        return F.cross_entropy(model(x), y)

    return record(loss=loss, **options), fed


def test_rows_are_found_at_their_steps_whatever_their_label(cli):
    root, fed = watched()
    images = digits(300).tensors[0]
    np.savez("test.npz", images[[250, 17, 260, 199]], np.zeros(4, int))
    result = cli("find", root, "test.npz", *AT, "--json")
    assert (result.code, result.json["found"], result.json["share"]) == (0, 2, 0.5)
    for sample, (index, row) in zip(result.json["seen"], [(1, 17), (3, 199)], strict=True):
        places = [(each["step"], each["row"]) for each in sample["places"]]
        assert (sample["index"], places) == (index, fed_at(fed, images[row]))
        assert {each["dataset_row"] for each in sample["places"]} == {row}
    lines = (",".join(map(str, [7, *row.flatten().tolist()])) for row in images[[5, 280]])
    Path("test.csv").write_text("\n".join(lines))
    assert "fed 1 of 2 rows" in cli("find", root, "test.csv", *AT).out


def test_a_no_says_what_it_is_worth_and_a_row_that_was_skipped_is_one(cli):
    root, fed = watched(epochs=1, skips=lambda place: place == 6)
    images = digits().tensors[0]
    np.save("test.npy", images[[not fed_at(fed, row) for row in images]])
    result = cli("find", root, "test.npy", *AT)
    assert result.code == 1 and "0 of 8 rows" in result.out and "not verified" in result.out
    assert audit(root, require_recipe=None).assurance == "complete"
    assert "as `complete`, so a no holds" in cli("find", root, "test.npy", *AT).out


def test_it_cannot_tell_without_the_data_or_for_other_kinds_of_rows(cli, become):
    root, _ = watched(keep_data=False, epochs=1)
    become("auditor")
    np.save("test.npy", digits().tensors[0][:1])
    result = cli("find", root, "test.npy", *AT)
    assert result.code == 3 and "withheld" in result.out
    assert cli("find", root, "test.npy", *AT, "--data", "data.npz").code == 0
    np.save("wide.npy", np.zeros((2, 100), np.float32))
    result = cli("find", root, "wide.npy", *AT, "--data", "data.npz")
    assert result.code == 3 and "type and size" in result.out
    assert cli("find", root, *AT).code == cli("find", root, "--text", "a", *AT).code == 2


@pytest.fixture(scope="module", params=["seeded", "as fed"])
def packed(request, tmp_path_factory):
    """A run on Python's help, packed into rows of equal length. Its root and `find`'s options."""
    folder = tmp_path_factory.mktemp("packed")
    words = Tokenizer(models.BPE())
    words.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    words.train_from_iterator(
        [SEEN], trainers.BpeTrainer(vocab_size=600, initial_alphabet=alphabet)
    )
    words.save(str(folder / "tokenizer.json"))
    ids = torch.tensor(words.encode(SEEN).ids)
    rows = TensorDataset(ids[: len(ids) // ROW * ROW].view(-1, ROW))
    model = nn.Sequential(nn.Embedding(600, 4), nn.Linear(4, 600))
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with polstore.record(folder / "proofs", model, optimizer) as run:
        seeded = request.param == "seeded"
        for (x,) in run.batches(rows, 8) if seeded else DataLoader(rows, 8, shuffle=True):
            optimizer.zero_grad()
            F.cross_entropy(model(x[:, :-1]).flatten(0, 1), x[:, 1:].flatten()).backward()
            optimizer.step()
    return run.root, "--store", folder / "proofs", "--tokenizer", folder / "tokenizer.json"


def passages(text, words=9):
    """They begin and end inside lines, and so wherever they fall in a row."""
    lines = (line.strip().split(" ") for line in text.splitlines())
    return [" ".join(line[1 : 1 + words]) for line in lines if len(line) > words and all(line)]


def test_a_whole_benchmark_is_found_inside_packed_rows(cli, packed):
    seen = passages(SEEN[:-400])
    unseen = passages(UNSEEN)
    records = ({"id": "q", "question": text} for text in (*unseen, *seen))
    Path("benchmark.jsonl").write_text("\n".join(map(json.dumps, records)))
    result = cli("find", packed[0], "benchmark.jsonl", *packed[1:], "--json").json
    found = [each["index"] for each in result["seen"] if each["found"]]
    assert len(seen) > 40 and len(unseen) > 2
    assert found == [*range(len(unseen), len(unseen) + len(seen))]
    assert any(len(each["places"]) == 2 for each in result["seen"]), "none lay in two rows"


def test_a_passage_with_a_changed_word_is_seen_only_in_part(cli, packed):
    words = max(passages(SEEN[:2000], 10), key=len).split(" ")
    changed = " ".join([*words[:7], "zebra", *words[8:]])
    result = cli("find", *packed, "--text", changed, "--json")
    [sample] = result.json["seen"]
    assert (result.code, sample["found"]) == (1, False) and 0.25 <= sample["share"] < 1
    assert cli("find", *packed, "--text", "class definition").code == 0


@pytest.mark.slow
def test_a_scripts_batches_are_searched_by_running_it(cli, tmp_path):
    require_sandbox()
    folder = ScriptFolder(tmp_path / "p").record()
    np.save("test.npy", np.zeros((1, 64), np.float32))
    asking = "find", folder.root, "test.npy", "--store", folder.store
    result = cli(*asking)
    assert result.code == 3 and "--rerun" in result.out
    assert cli(*asking, "--rerun", "--input", folder / "digits.csv").code == 1
