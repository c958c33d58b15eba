"""Where an object lies is only a hint, and no hint can lose it or pass off another as it."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from polstore.errors import Damaged, Missing
from polstore.store import canonical
from polstore.store.backends.local_folder import LocalBackend
from polstore.store.objects import Piece, Ref, Store, open_backend
from polstore.store.packs import hints, index
from tests import objects
from tests.access.proofs import commit, files, flip, state
from tests.fixtures.test_fixtures import unpack
from tests.servers import WebServer, s3_url


def fill(location, rounds, each=3, size=500):
    """Chunks by their names, made durable in that many rounds."""
    store = Store(open_backend(location))
    written = {}
    store.create()
    for _ in range(rounds):
        contents = [os.urandom(size) for _ in range(each)]
        digests = store.put_chunks(Piece(content, size, 1) for content in contents)
        store.sync()
        written |= {Ref(digest, size): c for digest, c in zip(digests, contents, strict=True)}
    return written


def read_back(location, refs):
    requests = [(ref, memoryview(bytearray(ref.size))) for ref in refs]
    Store.open(location, cached=False).read_chunks(requests)
    return {ref: bytes(out) for ref, out in requests}


def paths(pattern, folder="store"):
    return sorted(path for path in Path(folder).glob(pattern) if path.is_file())


@pytest.fixture
def hinted(monkeypatch):
    """Every pack counts as large, so that files of hints come soon."""
    monkeypatch.setattr(index, "_SMALL_BYTES", 0)


def test_many_commits_leave_few_files():
    written = fill("store", 100)
    assert len(paths("chunks/**/*")) <= 12
    assert read_back("store", written) == written


@pytest.mark.parametrize("held", [4 << 20, 0], ids=["hints read whole", "hints read in parts"])
def test_a_reader_without_a_listing_finds_all_through_a_small_index(hinted, monkeypatch, held):
    monkeypatch.setattr(hints, "_HELD_BYTES", held)
    written = fill("store", 70)
    found = index.read(open_backend("store"), "chunks")
    assert len(found.packs) <= 10 and 0 < len(found.hints) <= 3 and found.count == len(written)
    assert len(paths("chunks/hints/*")) == len(found.hints)
    with WebServer("store") as server:
        assert read_back(server.url, written) == written
        with pytest.raises(Missing):
            Store.open(server.url).read(Ref("0" * 64, 500))


def swap_two(paths):
    first = paths[0].read_bytes()
    second = paths[1].read_bytes()
    paths[0].write_bytes(second)
    paths[1].write_bytes(first)


HARMS = {
    "index lost": lambda: os.unlink("store/chunks/index"),
    "index garbled": lambda: Path("store/chunks/index").write_text("{"),
    "index emptied": lambda: Path("store/chunks/index").write_text("{}"),
    "hints lost": lambda: shutil.rmtree("store/chunks/hints"),
    "hints changed": lambda: [flip(path, -5) for path in paths("chunks/hints/*")],
    "hints swapped": lambda: swap_two(paths("chunks/hints/*")),
}


@pytest.mark.slow(unless="garbled")
@pytest.mark.parametrize("harm", HARMS)
def test_lost_or_wrong_hints_lose_nothing_and_gc_makes_them_again(hinted, cli, harm):
    roots = commit("store", range(25))
    HARMS[harm]()
    assert cli("export", roots[3], "m.safetensors", "--store", "store").code == 0
    assert np.array_equal(load_file("m.safetensors")["head.weight"], state(3)["model/head.weight"])
    with WebServer("store") as server:
        result = cli("check", "--read-data", "--store", server.url)
        assert result.code == 3 and "index" in result.out + result.err
        assert cli("gc", "--json", "--store", "store").json["objects"] == 0
        assert cli("check", "--read-data", "--store", server.url).code == 0


def test_a_writer_makes_a_lost_index_again():
    written = fill("store", 3)
    os.unlink("store/chunks/index")
    written |= fill("store", 1)
    with WebServer("store") as server:
        assert read_back(server.url, written) == written


@pytest.mark.parametrize("at", [20, -1, -10, -30], ids=["object", "count", "nonce", "table"])
def test_a_changed_pack_is_found_and_repaired_from_a_copy(cli, at):
    commit("store")
    shutil.copytree("store", "copy")
    flip(paths("chunks/packs/*/*")[0], at)
    assert cli("check", "--read-data", "--store", "store").code == 1
    assert cli("check", "--read-data", "--repair-from", "copy", "--store", "store").code == 0
    assert cli("gc", "--store", "store").code == 0
    assert cli("check", "--read-data", "--store", "store").code == 0
    assert objects.stored("store") == objects.stored("copy")


def test_gc_keeps_a_pack_that_is_cut_short_while_a_proof_needs_it(cli):
    commit("store")
    pack = paths("chunks/packs/*/*")[0]
    os.truncate(pack, pack.stat().st_size - 50)
    assert cli("check", "--store", "store").code == 1
    cli("gc", "--store", "store")
    assert pack.exists()


def test_gc_loses_nothing_if_a_pack_that_it_rewrites_is_not_found_for_a_moment(cli, monkeypatch):
    # The garbage comes to share a pack with needed chunks, when small packs are merged.
    fill("store", 1)
    commit("store", range(25))
    get = LocalBackend.get

    def get_all_but_whole_packs(backend, key, *arguments, **options):
        return None if "/packs/" in key else get(backend, key, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(LocalBackend, "get", get_all_but_whole_packs)
        result = cli("gc", "--store", "store")
    assert result.code == 3 and "gc stopped" in result.err
    assert cli("check", "--read-data", "--store", "store").code == 0


def test_a_table_cannot_pass_one_object_off_as_another():
    (first, _), (second, _) = fill("store", 1, each=2).items()
    store = Store.open("store")
    objects.replace("store", store.key(first), objects.stored("store")[store.key(second)])
    with pytest.raises(Damaged, match=first.digest):
        Store.open("store").read(first)


@pytest.mark.slow(unless="folder")
@pytest.mark.parametrize("place", ["folder", "s3"])
def test_writers_that_race_and_merge_lose_nothing(place, monkeypatch):
    location = s3_url(monkeypatch) if place == "s3" else "store"
    with ThreadPoolExecutor(4) as pool:
        shares = [*pool.map(fill, [location] * 4, [15] * 4)]
    written = {ref: content for share in shares for ref, content in share.items()}
    monkeypatch.setattr(type(open_backend(location)), "can_list", lambda self: False)
    assert read_back(location, written) == written


def test_a_reader_follows_objects_that_a_writer_moves():
    written = fill("store", 3)
    with WebServer("store") as server:
        reader = Store.open(server.url, cached=False)
        before = paths("chunks/packs/*/*")
        first, *rest = written
        reader.read(first)
        fill("store", 30)
        assert not any(path.exists() for path in before)
        for ref in rest:
            reader.read(ref, out := memoryview(bytearray(500)))
            assert out == written[ref]


def test_what_is_stored_is_not_stored_again():
    written = fill("store", 2)
    before = files("store")
    store = Store.open("store")
    store.put_chunks(Piece(content, 500, 1) for content in written.values())
    store.sync()
    assert files("store") == before


@pytest.mark.parametrize(("ranges", "requests"), [(64, 2), (1, 11), (0, 1)])
def test_neighbours_come_in_one_request_whatever_ranges_a_server_takes(ranges, requests):
    written = fill("store", 1, each=100, size=5000)
    wanted = {ref: c for n, (ref, c) in enumerate(written.items()) if n % 10 < 5}
    with WebServer("store", ranges=ranges) as server:
        assert read_back(server.url, wanted) == wanted
        assert sum(n for key, n in server.requests.items() if "packs" in key) == requests
        assert server.bytes_sent < (270_000 if ranges else 510_000)


@pytest.mark.slow(unless="encrypted")
@pytest.mark.parametrize("name", ["v1-plain", "v1-encrypted"])
def test_a_released_store_is_written_in_place_and_repacked_by_push(cli, name):
    kept = unpack(name)
    assert cli("push", "packed").code == 0
    assert Path("packed/polstore.json").read_bytes() == canonical.encode({"format": 2})
    assert len(files("packed")) < len(files(".polstore"))
    assert cli("log", "--json", "--store", "packed").json == cli("log", "--json").json
    assert cli("verify", kept["root"], "--all", "--strict", "--store", "packed").code == 0

    shutil.rmtree(".polstore/ledger")
    root = commit(".polstore")[-1]
    assert not paths("**/packs/*/*", ".polstore")
    assert Path(".polstore/docs", root[:2], root).exists()
