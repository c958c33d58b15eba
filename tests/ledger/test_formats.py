"""Trees, notes and tiles: against other projects' vectors, Go's verifier, and mangled input."""

import os
import shutil
import subprocess
from base64 import b64decode
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nacl.signing import VerifyKey

from polstore.errors import Damaged, UsageError
from polstore.ledger import merkle, tiles
from polstore.ledger.notes import COSIGNER, Head, Note, Signer, Verifier
from polstore.ledger.reader import Ledger
from polstore.ledger.tiles import ENTRIES, Tiles, tile_key
from polstore.store.objects import open_backend
from tests.access.proofs import flip
from tests.environment import require, tool, vectors
from tests.ledger.ledgers import append, root

fuzz = settings(max_examples=200, derandomize=True, database=None, deadline=None)
GOPATH = Path("/usr/share/gocode")


def subtrees(entries):
    leaves = [merkle.leaf_hash(entry) for entry in entries]
    return lambda level, index: merkle.perfect_hash(leaves[index << level : (index + 1) << level])


def test_tree_roots_match_the_vectors():
    tree = vectors("rfc6962_tree.json")
    read = subtrees(map(bytes.fromhex, tree["leaves_hex"]))
    assert [merkle.range_hash(read, 0, n).hex() for n in range(9)] == tree["root_hex_by_size"]


def test_inclusion_matches_the_vectors():
    for case in vectors("rfc6962_inclusion.json"):
        top, leaf, *proof = map(b64decode, [case["root"], case["leafHash"], *(case["proof"] or ())])
        accepted = merkle.includes(top, case["treeSize"], case["leafIdx"], leaf, proof)
        assert accepted != case["wantErr"], case["file"]


def test_consistency_matches_the_vectors():
    for case in vectors("rfc6962_consistency.json"):
        old, new, *proof = map(b64decode, [case["root1"], case["root2"], *(case["proof"] or ())])
        accepted = merkle.extends(new, case["size2"], old, case["size1"], proof)
        assert accepted != case["wantErr"], case["file"]


def test_notes_match_the_vectors():
    for case in vectors("signed_notes.json"):
        key = Verifier.parse(case["vkey"])
        note = Note.parse(case["note"].encode(), "it")
        assert key.check(note) == 0 and note.encode().decode() == case["note"]
        if secret := case.get("published_example_skey"):
            assert Signer(key.name, b64decode(secret.split("+", 4)[4])[1:]).sign(note.text) == note


def test_we_read_tesseras_log_and_would_write_the_same_tiles():
    log = vectors("tessera_log.json")
    backend = open_backend("tessera")
    theirs = {f"ledger/{name}": b64decode(text) for name, text in log["files_base64"].items()}
    for name, content in theirs.items():
        backend.put(name, content)
    key = Verifier.parse(log["vkey"])
    entries = [text.encode() for text in log["entries_utf8"]]
    heads = [Head.open(text.encode(), key, "it") for text in log["checkpoint_by_size"]]
    ledger = Ledger(backend, key, heads[-1])
    ours = Tiles(open_backend("nowhere"), 0)
    assert [raw for bundle in ledger.bundles() for _, raw in bundle] == entries
    for entry, head in zip(entries, heads[1:], strict=True):
        assert ledger.extends(head)
        for level, index, items in ours.extend([entry]):
            assert tiles.pack(level, items) == theirs[tile_key(level, index, len(items))]


def test_every_proof_in_small_trees_holds_and_none_with_a_changed_hash():
    entries = [b"%d" % i for i in range(34)]
    read = subtrees(entries)
    tops = [merkle.range_hash(read, 0, size) for size in range(35)]

    def spoiled(proof):
        changed = ([*proof[:i], bytes(32), *proof[i + 1 :]] for i in range(len(proof)))
        return [*changed, [*proof, bytes(32)], *[proof[:-1]] * bool(proof)]

    for size, top in enumerate(tops):
        for index in range(size):
            claim = (top, size, index, merkle.leaf_hash(entries[index]))
            assert merkle.includes(*claim, proof := merkle.prove_inclusion(read, index, size))
            assert not any(merkle.includes(*claim, bad) for bad in spoiled(proof))
            claim = (top, size, tops[index + 1], index + 1)
            assert merkle.extends(*claim, proof := merkle.prove_consistency(read, index + 1, size))
            assert not any(merkle.extends(*claim, bad) for bad in spoiled(proof))


def test_tile_paths_follow_the_specification():
    assert tile_key(0, 1234067) == "ledger/tile/0/x001/x234/067"
    assert tile_key(ENTRIES, 1000, 7) == "ledger/tile/entries/x001/000.p/7"


def test_a_cosignature_signs_what_the_specification_says():
    cosigner = Signer("witness", bytes(32), COSIGNER)
    note = Signer("log", bytes(32)).sign("text\n")
    body = (cosigned := cosigner.cosign(note, 1234)).signatures[-1].body
    VerifyKey(cosigner.verifier.public).verify(b"cosignature/v1\ntime 1234\ntext\n", body[12:])
    assert body[4:12] == (1234).to_bytes(8) and cosigner.verifier.check(cosigned) == 1234
    with pytest.raises(UsageError, match="not a log key"):
        Verifier.parse(str(cosigner.verifier))


def test_gos_verifier_accepts_our_ledger_and_not_an_edited_one(cli, tmp_path):
    require((GOPATH / "src/golang.org/x/mod").exists(), "the package golang-golang-x-mod-dev")
    go = {"GOPATH": GOPATH, "GO111MODULE": "off", "GOPROXY": "off", "GOFLAGS": ""}
    build = [tool("go", "golang-go"), "build", "-o", "check", Path(__file__).with_name("check.go")]
    subprocess.run(build, env=os.environ | go | {"GOCACHE": tmp_path / "go"}, check=True)
    sizes = [0, 1, 2, 255, 256, 257, 512, 600, 650]
    for start, end in pairwise(sizes):
        backend = append(".polstore", range(start, end))
        shutil.copy(".polstore/ledger/checkpoint", f"head-{end}")
    assert cli("ledger", "receipt", root(300), "-o", "receipt").code == 0
    heads = [f"head-{size}" for size in sizes[1:]]
    command = ["./check", ".polstore/ledger", str(Ledger.open(backend).key), "receipt", *heads]
    assert subprocess.check_output(command) == b"650 entries, 8 earlier heads\n"
    flip(".polstore/ledger/tile/entries/001")
    assert subprocess.run(command, capture_output=True).returncode == 1


def mangled(raw):
    """Copies of `raw` with a few spans replaced."""
    inserts = st.binary(max_size=2) | st.sampled_from([b"\n", b"\n\n", "— ".encode(), b"=", b"+"])
    edits = st.tuples(st.integers(0, len(raw)), st.integers(0, 3) | st.just(len(raw)), inserts)

    def apply(changes):
        out = bytearray(raw)
        for at, length, insert in changes:
            out[at : at + length] = insert
        return bytes(out)

    return st.lists(edits, min_size=1, max_size=3).map(apply)


SIGNER = Signer("log", bytes(32))
HEAD = Head.sign(SIGNER, 12, bytes(range(32)))


@fuzz
@given(mangled(HEAD.note.encode()))
def test_a_mangled_head_is_damaged_or_says_the_same(raw):
    with suppress(Damaged):
        assert Note.parse(raw, "it").encode() == raw
        assert Head.open(raw, SIGNER.verifier, "it")[:2] == HEAD[:2]


@fuzz
@given(mangled(str(SIGNER.verifier).encode()))
def test_a_mangled_key_is_refused_or_is_the_same(raw):
    with suppress(UsageError):
        assert Verifier.parse(raw.decode(errors="surrogateescape")) == SIGNER.verifier


@fuzz
@given(mangled(tiles.pack(ENTRIES, [b"one", b"", b"three" * 6, bytes(55)])))
def test_a_mangled_tile_is_damaged_or_packs_back_to_the_same_bytes(raw):
    for level, width in ((ENTRIES, 4), (0, 3)):
        with suppress(Damaged):
            assert tiles.pack(level, tiles.unpack(level, raw, width, "it")) == raw
