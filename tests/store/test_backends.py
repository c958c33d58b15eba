"""One suite for every backend. `place.writer` fills a store, and `place.url` is how it is read."""

import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from safetensors.numpy import load_file

from polstore.errors import Damaged, Missing, Unavailable, UsageError
from polstore.store import canonical
from polstore.store.objects import Ref, Store, open_backend
from tests.access.proofs import commit, files, state
from tests.servers import KEYS, WebServer, s3_url

WRITABLE = ["folder", "s3"]
READ_ONLY = ["read-only folder", "web", "public s3"]
writable = pytest.mark.parametrize("place", WRITABLE, indirect=True)


@pytest.fixture(params=WRITABLE + READ_ONLY)
def place(request, tmp_path, monkeypatch):
    """`publish()` ends the writing: from then on, this user has only what an auditor has."""
    kind = request.param
    folder = tmp_path / "store"
    folder.mkdir()
    home = (
        s3_url(monkeypatch, "public" if "public" in kind else "private") if "s3" in kind else folder
    )

    def permit(mode):
        for path in [folder, *folder.rglob("*")]:
            path.chmod(mode)

    def publish():
        if kind == "read-only folder":
            permit(0o555)
        if kind == "public s3":
            for name in KEYS:
                monkeypatch.delenv(name)

    with WebServer(folder) as server:
        url = server.url if kind == "web" else home
        yield SimpleNamespace(writer=open_backend(home), url=url, publish=publish, folder=folder)
    permit(0o755)


def test_objects_read_back_and_absent_ones_are_none(place):
    contents = {"a/b.p/1": b"x", "empty": b"", "large": os.urandom(3 << 20)}
    for key, content in contents.items():
        assert place.writer.create(key, memoryview(content))
    place.publish()
    reader = open_backend(place.url)
    assert {key: reader.get(key, 1 << 30) for key in contents} == contents
    assert reader.bytes_fetched == 1 + (3 << 20)
    spans = [(5, 10), (1 << 20, 7), ((3 << 20) - 2, 9), (4 << 20, 1)]
    assert reader.get_spans("large", spans) == [contents["large"][a : a + n] for a, n in spans]
    assert reader.get_spans("nothing", spans[:1]) is None
    assert reader.peek("large", 0) == (3 << 20, b"")
    for absent in ("nothing", "a/b.p/2", "empty/below"):
        assert reader.get(absent, 10) is None
        assert not reader.exists(absent)
    with pytest.raises(Damaged, match="over the limit of 100"):
        reader.get("large", 100)


def test_a_changed_object_is_damaged_and_an_absent_one_missing(place, layout):
    store = Store(place.writer)
    store.create()
    store.write(Ref(digest := canonical.digest_of({"a": 1})), b'{"a":2}')
    store.sync()
    place.publish()
    with pytest.raises(Damaged, match=digest):
        Store.open(place.url).read(Ref(digest))
    with pytest.raises(Missing, match="0" * 64):
        Store.open(place.url).read(Ref("0" * 64))


@pytest.mark.slow(unless="packs-True")
@pytest.mark.parametrize("encrypt", [False, True])
def test_commands_read_a_proof_and_write_nothing(place, cli, encrypt, layout):
    roots = commit(place.writer.address, encrypt=encrypt)
    place.publish()
    before = (sorted(place.writer.list("")), files(place.folder))
    at = ("--store", place.url)
    assert [row["root"] for row in cli("log", "--json", *at).json] == roots
    assert cli("show", roots[-1][:10], "--json", *at).json["steps"] == [0, 10, 20]
    assert cli("ledger", "verify", *at).code == 0
    assert cli("check", *at).code == cli("check", "--read-data", *at).code == 0
    assert cli("export", roots[-1], "m.safetensors", "--step", 10, *at).code == 0
    assert np.array_equal(load_file("m.safetensors")["head.weight"], state(10)["model/head.weight"])
    assert cli("push", "copy", *at).code == cli("check", "--read-data", "--store", "copy").code == 0
    assert (sorted(place.writer.list("")), files(place.folder)) == before


def test_an_empty_place_is_no_store(place, cli):
    place.publish()
    result = cli("log", "--store", place.url)
    assert result.code == 2 and "there is no store" in result.err


@pytest.mark.parametrize(
    ("place", "error"), [("web", UsageError), ("public s3", Unavailable)], indirect=["place"]
)
def test_writing_without_the_right_fails_clearly(place, error):
    place.publish()
    with pytest.raises(error, match=r"read-only|Access was denied"):
        commit(place.url)


@pytest.mark.slow(unless="folder")
@writable
def test_exactly_one_of_racing_creates_wins(place):
    with ThreadPoolExecutor(8) as pool:
        for key in map(str, range(5)):
            won = list(pool.map(place.writer.create, [key] * 8, [b"%d" % i for i in range(8)]))
            assert sum(won) == 1
            assert place.writer.get(key, 9) == b"%d" % won.index(True)


@pytest.mark.slow(unless="folder")
@writable
def test_racing_updates_all_count(place):
    def add_one(_):
        open_backend(place.url).update("n", lambda old: b"%d" % (int(old or 0) + 1))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(add_one, range(24)))
    place.writer.update("n", lambda old: None)
    assert place.writer.get("n", 9) == b"24"


@writable
def test_put_replaces_and_listing_follows_folders(place):
    backend = place.writer
    for key in ("a/1", "a/b/2", "ab/3", "a/1", "a/gone"):
        backend.put(key, key.encode() * (1 + backend.exists(key)))
    backend.delete("a/gone")
    backend.delete("a/never")
    assert sorted(backend.list("a")) == [("a/1", 6), ("a/b/2", 5)]
    assert list(backend.list("nothing")) == []


@writable
def test_writers_share_a_lease_that_keeps_gc_out(place):
    with place.writer.lease() as one, open_backend(place.url).lease() as another:
        assert one and another
        with open_backend(place.url).lease(exclusive=True) as alone:
            assert alone is None
    with open_backend(place.url).lease(exclusive=True) as alone:
        assert alone


@writable
def test_a_writer_waits_for_gc(place):
    events = []

    def write():
        with open_backend(place.url).lease():
            events.append("writer")

    with ThreadPoolExecutor(1) as pool, place.writer.lease(exclusive=True):
        with pytest.raises(TimeoutError):
            pool.submit(write).result(0.3)
        events.append("gc")
    assert events == ["gc", "writer"]


def test_a_pipe_or_a_link_in_a_strangers_folder_does_no_harm(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside" / "file").write_text("mine")
    os.mkfifo("store/pipe")
    os.symlink(tmp_path / "outside", "store/chunks")
    with pytest.raises(Damaged, match="not a regular file"):
        open_backend("store").get("pipe", 10)
    assert list(open_backend("store").list("chunks")) == []


def test_a_newer_store_is_refused_by_readers_and_writers(cli, tmp_path):
    commit(".polstore")
    (tmp_path / ".polstore/polstore.json").write_text('{"format":3,"more":true}')
    before = files(".polstore")
    for command in (["log"], ["gc"], ["check"], ["push", "copy"], ["ledger", "verify"]):
        result = cli(*command)
        assert result.code == 2 and "has format 3" in result.err and "Upgrade" in result.err
    with pytest.raises(UsageError, match="Upgrade polstore"):
        commit(".polstore")
    assert files(".polstore") == before
