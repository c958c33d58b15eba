"""Proofs beside their models on the Hugging Face Hub, through the real huggingface_hub."""

from pathlib import Path

import pytest
from safetensors.torch import save

import polstore
from polstore.store.backends import hub_library
from tests import models
from tests.access.proofs import commit
from tests.hub import NAME, TOKEN

URL = f"hf://{NAME}"


def roots(cli, url=URL):
    return [row["root"] for row in cli("log", "--json", "--store", url).json]


def test_a_stranger_verifies_a_model_and_its_proof_from_one_repository(
    hub, cli, become, monkeypatch
):
    start = models.mlp()
    base = save(start.state_dict())
    root, model = models.train(".polstore", model=start)
    hub.add({"model.safetensors": save(model.state_dict()), "base/model.safetensors": base})
    assert cli("push", URL).code == 0
    assert len(hub.commits) == 3 and hub.commits[-1] == ["ledger/checkpoint"]

    become("stranger")
    monkeypatch.delenv("HF_TOKEN")
    report = polstore.verify(root, URL, model=URL, base=f"{URL}/base", strict=True)
    assert report.verdict == "verified", report.reason
    assert hub.cdn.requests and hub.requests[f"{NAME}/resolve/{hub.head}/model.safetensors"]
    wrong = polstore.verify(root, URL, model=f"{URL}/base/model.safetensors")
    assert wrong.verdict == "rejected"


def test_a_later_push_sends_only_what_is_new(hub, cli):
    first = commit(".polstore")
    assert cli("push", f"{URL}/proof").code == 0
    before = len(hub.commits)
    assert cli("push", f"{URL}/proof").code == 0 and len(hub.commits) == before
    second = commit(".polstore", seed=1, encrypt=True)
    assert cli("push", f"{URL}/proof").code == 0
    assert not any("chunks/packs" in path for paths in hub.commits[before:] for path in paths)
    assert roots(cli, f"{URL}/proof") == first + second
    assert cli("check", "--read-data", "--store", f"{URL}/proof").code == 0
    assert all(name.startswith("proof/") for name in hub.files)


def test_a_large_push_goes_in_several_commits_and_the_head_in_the_last(hub, cli, monkeypatch):
    monkeypatch.setattr(hub_library, "_COMMIT_FILES", 2)
    made = commit(".polstore")
    assert cli("push", URL).code == 0
    *earlier, last = hub.commits
    assert len(earlier) > 2 and last == ["ledger/checkpoint"]
    assert roots(cli) == made and cli("check", "--read-data", "--store", URL).code == 0


def test_rate_limits_are_waited_out(hub, cli):
    made = commit(".polstore")
    hub.limited = "/commit/|/preupload/|resolve/main/docs/index"
    assert cli("push", URL).code == 0
    assert roots(cli) == made and cli("check", "--store", URL).code == 0
    assert hub.requests[f"{NAME}/resolve/main/docs/index"] > 1


def test_a_push_that_another_writer_overtakes_publishes_nothing_and_can_be_repeated(hub, cli):
    made = commit(".polstore")
    hub.before_commit = lambda: len(hub.commits) == 1 and hub.add({"README.md": b"A model."})
    result = cli("push", URL)
    assert result.code == 4 and "changed meanwhile" in result.err
    assert "ledger/checkpoint" not in hub.files
    assert cli("push", URL).code == 0 and roots(cli) == made


def test_files_that_the_repository_ignores_stop_the_push(hub, cli):
    commit(".polstore")
    hub.ignored = "docs/"
    result = cli("push", URL)
    assert result.code == 2 and ".gitignore" in result.err and "ledger/checkpoint" not in hub.files


def test_a_token_opens_a_private_repository_and_goes_to_no_other_host(hub, cli, monkeypatch):
    made = commit(".polstore")
    seen = []
    hub.is_private = True
    hub.cdn.fault = lambda request, _: seen.append(request.headers.get("Authorization"))
    assert cli("push", URL).code == 0
    monkeypatch.delenv("HF_TOKEN")
    result = cli("log", "--store", URL)
    assert result.code == 4 and "hf auth login" in result.err
    Path("hf").mkdir(exist_ok=True)
    Path("hf/token").write_text(f"{TOKEN}\n")
    assert cli("export", made[-1], "m.safetensors", "--store", URL).code == 0
    assert set(seen) == {None}


def test_training_into_the_hub_and_a_wrong_address_are_refused(hub, cli):
    with pytest.raises(polstore.UsageError, match="polstore push"):
        commit(URL)
    result = cli("log", "--store", "hf://model")
    assert result.code == 2 and "OWNER/REPO" in result.err


@pytest.mark.parametrize("options", [(), ("--public",)])
def test_a_new_repository_is_private_unless_asked(hub, cli, monkeypatch, options):
    commit(".polstore")
    assert cli("push", URL, *options).code == 0
    monkeypatch.delenv("HF_TOKEN")
    assert (cli("log", "--store", URL).code == 0) == bool(options)


def test_a_stale_token_reads_a_public_repository_and_each_pack_is_resolved_once(
    hub, cli, become, monkeypatch
):
    root, model = models.train(".polstore")
    hub.add({"model.safetensors": save(model.state_dict())})
    assert cli("push", URL).code == 0
    become("stranger")
    monkeypatch.setenv("HF_TOKEN", "hf_expired")
    hub.requests.clear()
    assert polstore.verify(root, URL, model=URL, all=True).verdict == "verified"
    resolved = [count for path, count in hub.requests.items() if "/packs/" in path]
    assert {*resolved} == {1} and hub.cdn.requests.total() > len(resolved)
