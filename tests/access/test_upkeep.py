"""check, repair and gc."""

import os
import re
import shutil

import pytest

from polstore.ledger import keys, writer
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, open_destination, private_store
from polstore.store import layouts
from polstore.store.arrays import Raw, make_arrays
from polstore.store.objects import Piece, Ref, Store
from tests import objects
from tests.access.proofs import commit, commits, files, flip
from tests.ledger.ledgers import append
from tests.servers import s3_url

pytestmark = pytest.mark.usefixtures("layout")
HARMS = {
    "missing": (objects.remove, 3, ()),
    "truncated": (objects.truncate, 1, ()),
    "altered": (objects.alter, 1, ("--read-data",)),
}
either = pytest.mark.parametrize("encrypt", [False, True])


def chunk_of(root, step, name):
    proof = Proof(Store.open(".polstore"), root)
    return proof.store.key(proof.checkpoint(proof.link_at(step)).arrays[name].refs()[0])


def litter(store):
    store.put_chunks([Piece(os.urandom(600), 600, 1)])
    store.put_document({"left": os.urandom(8).hex()})
    store.sync()


@pytest.mark.slow(unless="packs.*True")
@either
@pytest.mark.parametrize("harm", HARMS)
def test_check_names_the_object_and_the_proofs_and_steps_that_need_it(cli, harm, encrypt, layout):
    commit(".polstore", seed=1, name="unharmed")
    roots = commit(".polstore", encrypt=encrypt)
    (damage, code, options) = HARMS[harm]
    own, shared = (chunk_of(roots[-1], 10, f"model/{name}") for name in ("head.weight", "frozen"))
    for key in (own, shared):
        damage(".polstore", key)
    # An encrypted chunk does not state its length, and a pack's table has that of what it holds.
    options = ("--read-data",) if encrypt or (layout, harm) == (2, "truncated") else options
    result = cli("check", "--json", *options)
    assert result.code == code
    assert {p["object"]: (p["roots"], p["steps"]) for p in result.json["problems"]} == {
        own: (roots[1:], [10]),
        shared: (roots, [0, 10, 20]),
    }
    assert all(text in cli("check", *options).out for text in (own, roots[-1], "0, 10, 20"))


def test_check_follows_pages_of_checkpoints(cli):
    roots = commit(".polstore", range(35))
    objects.alter(".polstore", chunk_of(roots[-1], 3, "model/head.weight"))
    [problem] = cli("check", "--read-data", "--json").json["problems"]
    assert (problem["roots"], problem["steps"]) == (roots[3:], [3])


@pytest.mark.slow(unless="packs.*True")
@either
@pytest.mark.parametrize("harm", ["missing", "altered"])
def test_each_object_in_turn_is_found_and_restored(cli, harm, encrypt):
    roots = commit(".polstore", [0, 1], encrypt=encrypt)
    cli("push", "copy")
    names = [*objects.stored(".polstore")]
    assert len(names) == 12 + 2 * encrypt
    for name in names:
        HARMS[harm][0](".polstore", name)
        [problem] = cli("check", "--read-data", "--json").json["problems"]
        assert problem["object"] == name and problem["roots"] and {*problem["roots"]} <= {*roots}
        assert cli("check", "--read-data", "--repair-from", "copy").code == 0
    assert cli("check", "--read-data", "--json").json["problems"] == []


@pytest.mark.parametrize("harm", [flip, os.unlink])
def test_a_store_with_every_file_harmed_is_restored_in_one_go(cli, harm):
    commit(".polstore")
    cli("push", "copy")
    before = files(".polstore")
    held = objects.stored(".polstore")
    for name in before:
        if not name.startswith(("polstore.json", "ledger/seq", "ledger/index")):
            harm(f".polstore/{name}")
    assert cli("check").code == (1 if harm is flip else 3)
    assert cli("check", "--read-data", "--repair-from", "copy").code == 0
    assert (
        cli("gc").code == cli("ledger", "verify").code == 0 and objects.stored(".polstore") == held
    )
    assert files(".polstore/ledger").items() <= {n[7:]: data for n, data in before.items()}.items()
    assert cli("check", "--read-data", "--json").json["proofs"] == 3


def test_repair_takes_nothing_bad_and_never_rolls_the_ledger_back(cli):
    roots = commit(".polstore")
    cli("push", "copy")
    commit("unrelated", seed=5)
    commit(".polstore", [0], seed=1)
    flip(".polstore/ledger/tile/entries/000.p/4")
    assert cli("check", "--repair-from", "unrelated").code == 2
    assert cli("check", "--repair-from", "copy", "--json").json["proofs"] == 4
    key = chunk_of(roots[0], 0, "model/frozen")
    objects.remove(".polstore", key)
    objects.alter("copy", key)
    assert cli("check", "--repair-from", "copy").code == 3 and key not in objects.stored(
        ".polstore"
    )
    os.unlink(".polstore/ledger/checkpoint")
    result = cli("check", "--repair-from", "copy")
    assert result.code == 3 and "newer copy" in result.err


def test_committing_the_same_data_heals(cli):
    objects.alter(".polstore", chunk_of(commit(".polstore")[-1], 10, "model/head.weight"))
    commit(".polstore", [10], name="again")
    assert (
        cli("check", "--read-data").code == cli("gc").code == cli("check", "--read-data").code == 0
    )


@pytest.mark.slow(unless="folder")
@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_gc_removes_exactly_what_no_root_reaches(cli, kind, monkeypatch):
    url = s3_url(monkeypatch) if kind == "s3" else ".polstore"
    commit(url)
    sealed = Proof(Store.open(url), commit(url, encrypt=True)[-1]).store
    sealed.backend.put("chunks/notes.txt", b"not ours")

    def stored():
        held = (each for f in layouts.folders(sealed.backend) for each in sealed.layout.listing(f))
        others = (
            each
            for each in sealed.backend.list("")
            if not re.search("/(packs|hints)/|/index$", each[0])
        )
        return sorted({*held, *others})

    before = stored()
    litter(sealed)
    litter(sealed.under(None))
    sealed.backend.put("tmp/" + "ab" * 12, b"half")
    littered = stored()
    assert cli("gc", "--dry-run", "--json", "--store", url).json["objects"] == 5
    assert stored() == littered
    assert "Removed 5 objects" in cli("gc", "--store", url).out
    assert stored() == before


def test_gc_leaves_runs_alone_whose_key_it_lacks(cli, become):
    root = commit(".polstore", encrypt=True)[-1]
    litter(Proof(Store.open(".polstore"), root).store)
    before = files(".polstore")
    become("janitor")
    result = cli("gc")
    assert result.code == 0 and "Left 1 encrypted" in result.out and files(".polstore") == before


def test_gc_beside_a_writer_removes_nothing(cli):
    running = commits(".polstore")
    next(running)
    litter(Store.open(".polstore"))
    before = files(".polstore")
    result = cli("gc")
    assert result.code == 0 and "nothing was removed" in result.out and files(".polstore") == before
    list(running)
    assert cli("gc", "--json").json["objects"] == 2


@pytest.mark.parametrize("lost", ["a document", "the ledger", "a root"])
def test_gc_removes_nothing_if_it_cannot_tell_what_is_needed(cli, lost):
    root = commit(".polstore")[-1]
    litter(store := Store.open(".polstore"))
    if lost == "a document":
        objects.alter(".polstore", store.key(Ref(Proof(store, root).links[1].state)))
    elif lost == "the ledger":
        shutil.rmtree(".polstore/ledger")
    else:
        append(".polstore", ["a root that is not here"])
    before = files(".polstore")
    result = cli("gc")
    assert result.code == (1 if lost == "a document" else 3)
    assert "nothing was removed" in result.err
    assert files(".polstore") == before and cli("check").code == result.code


def test_gc_keeps_a_proof_whose_entry_a_dead_writer_left_unpublished(cli, monkeypatch):
    commit(".polstore", [0])
    with monkeypatch.context() as patch:
        patch.setattr(writer, "_extend", lambda *_: None)
        commit(".polstore", [0], seed=1)
    assert cli("gc", "--json").json["objects"] == 0
    commit(".polstore", [0], seed=2)
    health = cli("check", "--read-data", "--json").json
    assert health["proofs"] == 3 and health["ok"]


def test_gc_keeps_data_that_one_run_withholds_and_another_keeps(cli):
    table, column = (Raw.of("uint8", (40, 32), os.urandom(40 * 32)) for _ in range(2))
    for keep_data in (False, True):
        store = open_destination(".polstore")
        with Writer(store, d.Header("run", keys.signer(), 1024, keep_data=keep_data)) as run:
            arrays = make_arrays({"table": table}, 1024, store.put_chunks)
            arrays |= make_arrays(
                {"column": column}, 1024, (private_store(run.header) or run.store).put_chunks
            )
            run.add(d.Link(0, store.put_document(d.Checkpoint({}))))
            dataset = d.Dataset(arrays["table"], (arrays["column"],))
            run.commit(datasets=(store.put_document(dataset),))
        assert cli("check").code == 0
    assert cli("gc", "--json").json["objects"] == 0
    assert sum(key.startswith("chunks") for key in objects.stored(".polstore")) == 4
