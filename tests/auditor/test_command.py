import errno
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from itertools import count
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from safetensors.torch import save_file

import polstore
from polstore.ledger.reader import Ledger
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests import objects
from tests.auditor.editing import edited
from tests.environment import python, require
from tests.models import mlp, train

HOSTILE = "<script>alert(1)</script>\x1b[2J\u202e[bold]"


def test_the_command_verifies_without_the_models_code_and_prints_the_promised_fields(proof):
    root, store = proof
    done = python(
        *("-m", "polstore.cli", "verify", root[:8], "--store", store, "--intervals", 3, "--json"),
        PYTHONPATH="",
    )
    report = done.json
    assert (done.code, report["verdict"], report["root"]) == (0, "verified", root)
    assert report["intervals_total"] == 7 and report["bytes_fetched"] > 0 and report["reason"]
    assert [(i["exact"], i["error"]) for i in report["intervals"]] == [(True, 0)] * 3
    assert (report["intervals"][0]["index"], report["intervals"][-1]["index"]) == (0, 6)
    assert list(report["claims"]) == [
        *("signer", "time", "start", "data", "order", "replay", "coverage", "freedom", "recipe")
    ]
    assert None not in report["claims"].values()


def exit_code(*arguments, **streams):
    command = [sys.executable, "-m", "polstore.cli", *arguments]
    return subprocess.run(command, timeout=600, **streams).returncode


def exit_code_when_nobody_reads(*arguments):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        return exit_code(*arguments, stdout=pipe, stderr=pipe)


@pytest.mark.slow
def test_a_closed_pipe_changes_no_verdict(proof):
    command = "verify", proof[0], "--store", proof[1]
    save_file(mlp().state_dict(), "other.safetensors")
    assert exit_code_when_nobody_reads(*command) == 0
    assert exit_code_when_nobody_reads(*command, "--model", "other.safetensors", "--json") == 1
    assert exit_code_when_nobody_reads(*command, "--intervals", "0") == 2
    assert exit_code_when_nobody_reads("log", "--store", proof[1]) == 0
    assert exit_code_when_nobody_reads(*command, "--help") == 4


@pytest.mark.slow(unless="streams1")
@pytest.mark.parametrize(("streams", "code"), [(["stderr"], 0), (["stdout", "stderr"], 4)])
def test_a_full_disk_fails_the_command_only_if_the_report_is_lost(proof, streams, code):
    require(Path("/dev/full").exists(), "/dev/full")
    command = "verify", proof[0], "--store", proof[1]
    with open("/dev/full", "wb") as full:
        assert exit_code(*command, **dict.fromkeys(streams, full)) == code


@pytest.mark.parametrize("error", [BrokenPipeError(errno.EPIPE, "Broken pipe"), EOFError()])
def test_an_audit_that_is_cut_short_does_not_read_as_rejected(proof, cli, monkeypatch, error):
    from polstore.auditor import isolation

    monkeypatch.setattr(isolation, "in_child", Mock(side_effect=error))
    done = cli("verify", proof[0], "--store", proof[1])
    assert done.code == 4 and "stopped early" in done.err


@pytest.fixture
def verify(cli, monkeypatch):
    """The command without its child process, which would spend seconds importing torch."""
    from polstore.auditor import isolation

    monkeypatch.setattr(isolation, "in_child", isolation.here)
    return lambda root, store, *more: cli("verify", root, "--store", store, *more)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--all", "--intervals", 3], "not both"),
        (["--intervals", 0], "intervals"),
        (["--q", 1], "needs --policy paper"),
        (["--policy", "lax"], "policy"),
        (["--device", "abacus"], "--device must be"),
        (["--signer", "me"], "not a signer key"),
        (["--recipe-digest", "abc"], "recipe"),
        (["--model", "absent.pt"], "absent.pt"),
        (["--base", "absent.pt"], "absent.pt"),
        (["--data", "absent.npz"], "absent.npz"),
        (["--html", "absent/report.html"], "cannot write"),
    ],
)
def test_a_wrong_option_gets_one_message_and_exit_code_2(proof, verify, arguments, cause):
    done = verify(*proof, *arguments)
    assert (done.code, done.out) == (2, "") and cause in done.err
    assert len(done.err.splitlines()) == 1


def test_a_wrong_root_or_store_gets_exit_code_2_and_writes_nothing(proof, verify):
    for root, store, cause in [("f" * 64, proof[1], "f" * 8), ("xyz", proof[1], "xyz")]:
        done = verify(root, store)
        assert done.code == 2 and cause in done.err
    done = verify(proof[0], "nowhere")
    assert done.code == 2 and "no store" in done.err and not Path("nowhere").exists()


def test_an_ambiguous_prefix_gets_exit_code_2(proof, prover, verify):
    with prover():
        for number in count():
            edited(proof, lambda tip, n=number: tip["header"].value.update(name=f"run {n}"))
            said = [s.root[0] for _, s in Ledger.open(Store.open(proof[1]).backend).search()]
            if twice := [digit for digit in said if said.count(digit) > 1]:
                break
    done = verify(twice[0], proof[1])
    assert done.code == 2 and "more" in done.err


def test_a_model_file_must_equal_the_last_checkpoint_or_its_rounding(verify):
    root, model = train("store", epochs=1)
    state = model.state_dict()
    save_file(state, "same.safetensors")
    save_file({name: tensor.half() for name, tensor in state.items()}, "half.safetensors")
    state["1.bias"][0] = torch.nextafter(state["1.bias"][0], torch.tensor(9.0))
    torch.save(state, "other.pt")
    files = ("same.safetensors", "half.safetensors", "other.pt")
    assert [verify(root, "store", "--model", file).code for file in files] == [0, 0, 1]


def objects_read(root, store, monkeypatch, **options):
    keys = set()
    unpack = Store._unpack

    def spy(self, ref, *rest):
        keys.add(self.key(ref))
        return unpack(self, ref, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "_unpack", spy)
        assert polstore.verify(root, store, **options)
    return keys


@pytest.mark.slow(unless="packs")
def test_a_changed_byte_in_any_object_is_rejected_and_a_missing_one_is_inconclusive(
    monkeypatch, layout
):
    root = train("whole", epochs=1)[0]
    keys = objects_read(root, "whole", monkeypatch, all=True)
    assert len(keys) > 15
    for key in keys:
        reports = []
        for harm in (objects.remove, objects.alter):
            harm(copy := shutil.copytree("whole", f"{key[-64:]} {harm.__name__}"), key)
            reports.append(polstore.verify(root, copy, all=True))
        assert [report.exit_code for report in reports] == [3, 1]
        assert all(key in report.reason for report in reports)


def test_only_what_the_chosen_intervals_need_is_fetched(monkeypatch):
    root = train("store", lambda: mlp(1024), epochs=6, every=1)[0]
    proof = Proof(Store.open("store"), root)
    fetched = objects_read(root, "store", monkeypatch, intervals=2, seed=0)
    needed = [0, polstore.verify(root, "store", intervals=2, seed=0).intervals[0].index, 41, 42]
    for index, link in enumerate(proof.links):
        refs = proof.checkpoint(link).arrays["model/1.weight"].refs()
        assert index in needed or not any(proof.store.key(ref) in fetched for ref in refs)
    probed = polstore.verify(root, "store", intervals=6, seed=0)
    stored = sum(path.stat().st_size for path in Path("store").rglob("*") if path.is_file())
    assert probed and probed.bytes_fetched < stored / 3


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags = []
        self.attributes = set()
        self.text = ""
        self.feed(Path(file).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_has_the_verdict_the_limits_and_both_plots(proof):
    shutil.copytree(proof[1], "store")
    report = polstore.verify(proof[0], "store", intervals=3, html="report.html")
    page = Page("report.html")
    assert page.tags.count("polyline") == 2 and page.tags.count("rect") == 6
    assert not {"src", "href"} & page.attributes
    for text in ("Verified", proof[0], f"{report.bytes_fetched:,}", *report.limits):
        assert text in page.text


def test_hostile_names_stay_text_on_the_page_and_in_the_terminal(proof, prover, verify):
    def rename(tip):
        tip["header"]["name"] = tip["links"][1]["log"]["broken"] = HOSTILE

    with prover():
        done = verify(*edited(proof, rename), "--html", "report.html")
    page = Page("report.html")
    assert done.code == 3 and "script" not in page.tags
    for text in (done.out, page.text):
        assert "<script>alert(1)</script>\\x1b[2J\\u202e[bold]" in text
        assert "\x1b" not in text and "\u202e" not in text
