"""A step log gives the same steps however it was saved, or names the line and the cause."""

import codecs
import csv
import io
import json
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from polstore import UsageError
from polstore.proof import documents as d
from polstore.prover.offline.step_log import Logged, StepLog
from tests.prover import checkpoint_files
from tests.prover.test_commit import FIRST, LATER, PLAIN_SGD, refused

GROUP = d.Group(("w",), {"lr": 0.1, "momentum": 0, "nesterov": False})
RECIPE = d.Recipe((), (d.Optimizer("SGD", (GROUP,)),))
EXPECTED = [
    Logged([[5, 17]], 7, None, None, 1.0, [{}]),
    Logged([[1], [2, 3]], 8, None, None, 0.5, [{"lr": 0.05}]),
]
JSONL = (
    '{"step": 0, "indices": [5, 17], "lr": 0.1, "seed": 7, "note": "café"}\n'
    '{"step": 1, "indices": [[1], [2, 3]], "lr": 0.05, "seed": 8, "loss": NaN}\n'
)
CSV = 'step,indices,lr,seed,note\n0,"[5, 17]",,7,café\n1,"[[1], [2, 3]]",0.05,8,\n'
SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "legacy code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "a fence and a comment": lambda text: f"```\n# my run\n{text}```\n".encode(),
    "letter case": lambda text: text.replace("step", "Step").replace("lr", "LR").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "a step logged twice": lambda text: (text + text.splitlines(keepends=True)[-1]).encode(),
    "a line being written": lambda text: (
        text + text.splitlines()[-1][:9].replace("1", "2")
    ).encode(),
    "half a character": lambda text: (text + " ").encode("utf-16")[:-1],
}


def read(raw):
    Path("log").write_bytes(raw)
    log = StepLog(Path("log"))
    return log.steps(0, max(log.end, 2), RECIPE, 20)


@pytest.mark.parametrize("text", [JSONL, CSV], ids=["jsonl", "csv"])
@pytest.mark.parametrize("how", SAVED)
def test_saved_as_people_save_files(text, how):
    assert read(SAVED[how](text)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nstep;indices;lr;seed\n0;[5, 17];0,1;7\n1;[[1], [2, 3]];0,05;8\n",
        "My run\n\nSeed\t Step \tIndices\tlr\n7\t0\t5 17\t\n8.0\t1\t[[1] [2 3]]\t5E-02\n\t\t\t\n",
        '"step","indices","lr","seed",\n"0","5;17","0.10","7",\n"1","[[1],[2,3]]",".05","8",\n',
    ],
)
def test_spreadsheets_dialects(text):
    assert read(text.encode()) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JSONL.replace("17]", "17"), "line 1: this is not JSON"),
        (JSONL.replace("17", "20"), "line 1: a row in indices must be a whole number from 0 to 19"),
        (JSONL.replace('"lr": 0.05', '"learning_rate": 0.05'), "line 2: .*Did you mean lr"),
        (JSONL.replace('"seed": 8', '"seeds": 8'), "line 2: .*Did you mean seed"),
        (JSONL.replace('"seed": 8', '"LR": 8'), "line 2: lr is given twice"),
        (JSONL.replace("0.05", "[0.05, 0.1]"), "line 2: lr has 2 values for 1"),
        (JSONL.replace("0.05", '"fast"'), "line 2: lr must be a number"),
        (JSONL.replace('"step": 1', '"step": 0'), "line 2: step 0 is also on line 1"),
        (JSONL.replace('"step": 0', '"step": 2'), "gap: step 0 is missing"),
        (JSONL[:-20], "gap after line 1"),
        (CSV.replace('"', ""), "line 2: it has 6 cells and the header 5"),
        (CSV.replace(",8,", ",1.23457E+15,"), "line 3: seed must be a whole number"),
        (CSV.replace("0.05", "NaN"), "line 3: lr must be a number"),
        ("step;indices;lr\n0;1;1,234\n", "line 2: lr must be a number such as 0.1, not '1,234'"),
        ("0,1\n", "line 1: .*header with step and indices"),
    ],
)
def test_what_cannot_be_read_names_the_line_and_the_cause(text, message):
    with pytest.raises(UsageError, match=message):
        read(text.encode())


@settings(
    max_examples=600,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.sampled_from([JSONL, CSV]),
    st.lists(
        st.tuples(
            st.integers(0, 150),
            st.integers(0, 6),
            st.binary(max_size=3)
            | st.sampled_from(
                [
                    b"[" * 2000,
                    b"9" * 5000,
                    b"9" * 400,
                    b"1e999",
                    b"null",
                    b"{}",
                    b'"',
                    b"\n",
                    b"-",
                    b"true",
                ]
            ),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_log_gives_storable_steps_or_a_usage_error(text, edits):
    raw = text.encode()
    for at, length, new in edits:
        raw = raw[:at] + new + raw[at + length :]
    try:
        steps = read(raw)
    except UsageError as error:
        assert str(error).startswith("log")
    else:
        assert json.dumps(steps, allow_nan=False)
        assert all(0 <= row < 20 for step in steps for rows in step.batches for row in rows)


def test_a_csv_log_gives_the_same_root_and_a_cut_number_is_not_taken_for_the_whole(cli):
    logged = checkpoint_files.train(steps=6)
    table = io.StringIO()
    writer = csv.DictWriter(
        table, ["step", "indices", "lr", "betas", "epoch", "clip_norm", "seed"], delimiter=";"
    )
    writer.writeheader()
    writer.writerows(logged)
    Path("steps.csv").write_text(table.getvalue()[:-3], "utf-16")
    for store, log in (("clean", "steps.jsonl"), ("saved", "steps.csv")):
        cli("commit", "0.pt", "--store", store, "--recipe", "recipe.py:make", "--data", "data.npz")
        cli("commit", "3.pt", "--store", store, "--step", 3, "--steps", log)
    assert (
        "Line 7 of steps.csv may still"
        in cli("commit", "6.pt", "--store", "saved", "--steps", "steps.csv").err
    )
    Path("steps.csv").write_text(table.getvalue()[:-2], "utf-16")
    saved = cli("commit", "6.pt", "--store", "saved", "--steps", "steps.csv")
    assert (saved.code, saved.out) == (
        0,
        cli("commit", "6.pt", "--store", "clean", "--steps", "steps.jsonl").out,
    )


@pytest.mark.parametrize(
    "spelled",
    [
        "tensor([ 5, 17])",
        "tensor([5,\n        17], device='cuda:0', dtype=torch.int32)",
        "[np.int64(5), np.int64(17)]",
        "[tensor(5), tensor(17)]",
        "array([ 5, 17], shape=(2,), dtype=int32)",
        "(5, 17,)",
    ],
)
def test_indices_as_torch_and_numpy_print_them(spelled):
    assert (
        read(CSV.replace("[5, 17]", spelled).replace(",7,", ",np.int64(7),").encode()) == EXPECTED
    )
    assert read(JSONL.replace("[5, 17]", json.dumps(spelled)).encode()) == EXPECTED


def test_indices_that_were_cut_short_in_print_are_refused():
    with pytest.raises(UsageError, match=r"line 2: indices were printed with \.\.\."):
        read(CSV.replace("[5, 17]", "tensor([5, ..., 17])").encode())


@pytest.mark.slow(unless="rounded")
@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda step: {key: value for key, value in step.items() if key != "lr"}, "has no lr"),
        (lambda step: step | {"clip_norm": None, "seed": None}, "seed"),
        (lambda step: step | {"lr": [round(rate, 2) for rate in step["lr"]]}, "may be rounded"),
    ],
)
def test_a_later_interval_that_is_spelled_wrong_is_refused_at_once(cli, spell, cause):
    logged = checkpoint_files.train(steps=6)
    checkpoint_files.write_log([*logged[:4], *map(spell, logged[4:])])
    assert cli("commit", "0.pt", "--recipe", "recipe.py:make", "--data", "data.npz").code == 0
    assert cli("commit", "3.pt", "--step", 3, "--steps", "steps.jsonl").code == 0
    result = cli("commit", "6.pt", "--step", 6, "--steps", "steps.jsonl")
    assert result.code == 2 and cause in result.err


def test_clipping_that_the_log_leaves_out_is_named(cli):
    def clipping(model, optimizer, step):
        torch.save(model.state_dict(), f"{step}.pt")
        if not step:
            clip = partial(torch.nn.utils.clip_grad_norm_, [*model.parameters()], 0.5)
            optimizer.register_step_pre_hook(lambda *_: clip() and None)

    logged = checkpoint_files.train(PLAIN_SGD, 3, schedule=False, save=clipping)
    checkpoint_files.write_log(each | {"lr": 0.1} for each in logged)
    assert cli("commit", "0.pt", *FIRST).code == 0
    result = cli("commit", "3.pt", "--step", 3, *FIRST, *LATER)
    assert result.code == 2 and "Log clip_norm as 0.5" in result.err, result.err
    assert "rounded" not in result.err


def slowed(cli, rate, spell):
    """Commits steps 0 and 3 of a run whose lr then falls from the recipe's 0.1 to `rate`."""

    def save(model, optimizer, step):
        torch.save(model.state_dict(), f"{step}.pt")
        optimizer.param_groups[0]["lr"] = rate if step else 0.1

    logged = checkpoint_files.train(PLAIN_SGD, 6, schedule=False, save=save)
    checkpoint_files.write_log(each | spell(rate if each["step"] > 2 else 0.1) for each in logged)
    assert cli("commit", "0.pt", *FIRST).code == 0
    assert cli("commit", "3.pt", "--step", 3, *FIRST, *LATER).code == 0


@pytest.mark.slow(unless="line")
@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda lr: {"lr": round(lr, 1)}, "line 4 gives lr as 0.1, which may be rounded"),
        (lambda lr: {"lr-SGD": lr}, "lr_sgd is ignored. If it is the step's lr"),
        (lambda lr: {"train/learning_rate": lr}, "train/learning_rate is ignored"),
        (lambda lr: {"lr_0": lr}, "lr_0 is ignored"),
        (lambda lr: {"current_lr": lr}, "current_lr is ignored"),
        (lambda lr: {"eta": lr}, "lr or another setting differs"),
        (lambda lr: {}, "lr or another setting differs"),
    ],
)
def test_a_rate_that_the_log_hides_is_refused_at_once(cli, spell, cause):
    slowed(cli, 0.06, spell)
    message = refused(cli, "6.pt", *FIRST, *LATER)
    assert "steps 3 to 5 do not replay" in message and cause in message


@pytest.mark.slow
def test_a_later_miss_that_rounding_could_explain_is_only_warned_of(cli):
    slowed(cli, 0.094, lambda _: {})
    result = cli("commit", "6.pt", *FIRST, *LATER)
    assert result.code == 0 and "That may be rounding" in result.err
    # The tolerance follows a drift that depends on the seed, and this miss is near it.
    report = cli("verify", result.out.strip(), "--all", "--seed", 1, "--json").json
    assert report["verdict"] == "inconclusive"


@pytest.mark.slow
def test_columns_that_only_resemble_a_field_do_no_harm(cli):
    slowed(cli, 0.06, lambda lr: {"lr": lr, "speed": 3.5, "base_lr": 0.1})
    result = cli("commit", "6.pt", *LATER, *FIRST)
    assert (result.code, result.err.count("ignored")) == (0, 0)
    assert cli("verify", result.out.strip(), "--all", "--exact").code == 0
    assert read(JSONL.replace('"seed": 8', '"speed": 8').encode())[1].seed is None
