import shutil
from pathlib import Path

import pytest

from polstore.errors import Unavailable, UsageError
from polstore.store.backends.local_folder import LocalBackend
from polstore.store.packs import pack_file
from tests import objects
from tests.access.proofs import commit, files
from tests.servers import WebServer, s3_url

pytestmark = pytest.mark.usefixtures("layout")


def roots_in(cli, store):
    assert cli("check", "--read-data", "--store", store).code == 0
    assert cli("ledger", "verify", "--store", store).code == 0
    return [row["root"] for row in cli("log", "--json", "--store", store).json]


@pytest.mark.slow(unless="folder")
@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_a_mirror_has_the_same_ledger_and_gets_only_what_it_lacks(cli, kind, monkeypatch):
    url = s3_url(monkeypatch) if kind == "s3" else "copy"
    roots = commit(".polstore")
    cli("ledger", "cosign", "--attach")
    first = cli("push", url, "--json")
    assert "not encrypted" in first.err and "Sending" in first.err and first.json["mirror"]
    assert cli("push", url, "--json").json["objects"] == 0
    roots += commit(".polstore", [0, 10, 20, 30])[2:]
    # One tip that is no longer final, and a new checkpoint's chunks, document and tip.
    assert cli("push", url, "--json").json["objects"] == 1 + 3 + 2
    assert list(dict.fromkeys(roots_in(cli, url))) == roots
    assert cli("ledger", "verify", "--json", "--store", url) == cli("ledger", "verify", "--json")


def test_one_root_takes_its_earlier_roots_and_parents_and_nothing_else(cli):
    base = commit(".polstore", name="base", seed=1)
    namesake = commit(".polstore", name="tuned", seed=2, parent=base[1])
    tuned = commit(".polstore", name="tuned", seed=3, parent=base[1])
    assert not cli("push", "copy", tuned[1][:9], "--json").json["mirror"]
    assert roots_in(cli, "copy") == base[:2] + tuned[:2]
    assert cli("gc", "--dry-run", "--json", "--store", "copy").json["objects"] == 0
    assert cli("push", "copy", "--json").json["new_roots"] == 5
    assert roots_in(cli, "copy") == base[:2] + tuned[:2] + base[2:] + namesake + tuned[2:]


def test_a_mirror_is_never_made_to_fork(cli):
    first = commit(".polstore")
    cli("push", "copy")
    private = commit(".polstore", seed=1, name="p")
    shared = commit(".polstore", seed=2, name="s")
    before = files("copy")
    result = cli("push", "copy", shared[-1])
    assert result.code == 2 and "without ROOT" in result.err
    assert cli("push", "copy", first[-1]).code == 0 and files("copy") == before
    assert cli("push", "copy", private[-1]).code == 2
    with pytest.raises(UsageError, match=r"would fork.*ledger/mirror"):
        commit("copy", seed=3)
    assert files("copy") == before
    Path("copy/ledger/mirror").unlink()
    commit("copy", seed=3)
    before = files("copy")
    result = cli("push", "copy")
    assert result.code == 1 and "forked" in result.err and files("copy") == before
    tips = {
        at: cli("log", "--json", "--store", at).json[-1]["root"] for at in (".polstore", "copy")
    }
    assert all(cli("push", "new", root, "--store", at).code == 0 for at, root in tips.items())
    assert set(tips.values()) <= set(roots_in(cli, "new"))


def test_a_second_store_is_not_pushed_into_the_mirror_of_a_first(cli):
    roots = commit(".polstore")
    others = commit("second", seed=1)
    cli("push", "copy")
    cli("push", ".polstore", "--store", "copy")
    before = files("copy")
    result = cli("push", "copy", "--store", "second")
    assert result.code == 2 and "mirrors another store" in result.err and files("copy") == before
    assert cli("push", ".polstore", "--store", "second").code == cli("push", "copy").code == 0
    assert roots_in(cli, "copy") == roots + others


def test_pushing_to_another_provers_store_needs_its_log_key(cli, become):
    theirs = become("other")
    roots = commit("theirs", seed=1)
    mine = become("me")
    roots += commit(".polstore")
    before = files("theirs")
    result = cli("push", "theirs")
    assert result.code == 2 and "needs its log key" in result.err and files("theirs") == before
    shutil.copytree(theirs / "log-keys", mine / "log-keys", dirs_exist_ok=True)
    assert cli("push", "theirs").code == 0 and roots_in(cli, "theirs") == roots


def test_an_interrupted_push_shows_no_root_and_resumes(cli, monkeypatch):
    roots = commit(".polstore")
    room = [None] * 3
    monkeypatch.setattr(pack_file, "OBJECTS", 2)

    def limited(write):
        def call(backend, key, *data):
            try:
                key.startswith("chunks") and room.pop()
            except IndexError:
                raise Unavailable("the line dropped") from None
            return write(backend, key, *data)

        return call

    with monkeypatch.context() as patch:
        for name in ("create", "put"):
            patch.setattr(LocalBackend, name, limited(getattr(LocalBackend, name)))
        assert cli("push", "copy").code == 4
    assert roots_in(cli, "copy") == []
    sent = len(objects.stored("copy"))
    total = cli("check", "--json").json["objects"]
    assert sent > 0 and cli("push", "copy", "--json").json["objects"] == total - sent
    with WebServer("copy") as server:
        assert roots_in(cli, server.url) == roots


def test_damage_is_not_passed_on(cli):
    commit(".polstore")
    objects.alter(".polstore", objects.any_chunk(".polstore"))
    assert cli("push", "copy").code == 1 and roots_in(cli, "copy") == []


def test_a_folder_with_other_things_in_it_is_told_of_once_and_they_are_left(cli):
    commit(".polstore")
    Path("thesis/docs").mkdir(parents=True)
    Path("thesis/docs/draft.txt").write_text("mine")
    assert "docs/draft.txt" in cli("push", "thesis").err
    assert "not empty" not in cli("push", "thesis").err + cli("push", "new").err
    assert cli("gc", "--store", "thesis").code == 0 and Path("thesis/docs/draft.txt").exists()


@pytest.mark.slow
def test_a_chain_of_more_than_a_hundred_parents_goes_whole(cli, layout):
    roots = [None]
    for number in range(103 if layout == 2 else 3):
        roots += commit(".polstore", [0], name=str(number), parent=roots[-1], state=lambda *_: {})
    assert cli("push", "copy", roots[-1]).code == 0 and roots_in(cli, "copy") == roots[1:]


def test_a_link_in_a_strangers_store_does_not_carry_off_a_secret(cli, become):
    commit(".polstore")
    Path(".polstore/ledger/witness").mkdir()
    Path(".polstore/ledger/witness/0").symlink_to(secret := become("me") / "signer.key")
    assert cli("push", "copy").code == 0 and secret.read_bytes() not in files("copy").values()


def test_places_that_cannot_take_a_push_are_refused(cli):
    commit(".polstore")
    Path("file").touch()
    with WebServer(".") as server:
        assert cli("push", server.url).code == cli("push", "./.polstore/").code == 2
        assert not server.requests
    assert cli("push", "file").code == 4
