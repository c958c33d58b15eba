import os
import random
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from polstore.errors import Damaged, UsageError
from polstore.ledger import keys, merkle, statements, writer
from polstore.ledger.reader import Ledger, index_key
from polstore.store.objects import open_backend
from tests.access.proofs import commit, files, flip
from tests.environment import PROJECT
from tests.ledger.ledgers import append, root
from tests.servers import s3_url


@pytest.mark.slow(unless="folder")
@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_eight_writers_with_kills_lose_nothing_and_never_fork(kind, monkeypatch):
    location = s3_url(monkeypatch) if kind == "s3" else "store"
    appends = 10 if kind == "s3" else 40
    # The first tile fills while they race.
    append(location, range(240))

    def write(number):
        command = [
            sys.executable,
            "-m",
            "tests.ledger.ledgers",
            location,
            str(number),
            str(appends),
        ]
        env = os.environ | {"PYTHONPATH": str(PROJECT)}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as process:
            lines = [process.stdout.readline() for _ in range(2 + number)]
            if number < 4:
                time.sleep(random.Random(number).uniform(0, 0.02))
                process.kill()
            lines += process.stdout
        assert number < 4 or process.returncode == 0
        return [line.split() for line in lines if line]

    with ThreadPoolExecutor(8) as pool:
        said = [line for lines in pool.map(write, range(8)) for line in lines]
    ledger = Ledger.open(append(location, ["afterwards"]))
    roots = [entry.statement.root for entry in ledger.check_everything()]
    acknowledged = [line[1] for line in said if line[0] == "root"]
    assert len(acknowledged) > 4 * appends and len(set(roots)) == len(roots) > 256
    assert all(ledger.find(each).position == roots.index(each) for each in acknowledged)
    for _, size, hashed in (line for line in said if line[0] == "head"):
        assert merkle.range_hash(ledger.tiles.subtree, 0, int(size)).hex() == hashed


def test_writers_that_race_to_make_a_store_agree_on_one_ledger():
    with ThreadPoolExecutor(8) as pool:
        for store in map(str, range(5)):
            list(pool.map(append, [store] * 8, [[label] for label in range(8)]))
            assert len(Ledger.open(open_backend(store)).check_everything()) == 8


def test_a_write_that_conflicts_with_its_own_retry_is_entered_once(monkeypatch):
    backend = append("store", [0])
    create = type(backend).create
    monkeypatch.setattr(type(backend), "create", lambda *arguments: create(*arguments) and False)
    assert Ledger.open(append("store", [1])).head.size == 2


def test_appending_and_finding_read_a_few_files_however_long_the_ledger():
    append("store", range(1100))
    assert len(append("store", ["one more"]).fetched) <= 6
    backend = open_backend("store")
    assert Ledger.open(backend).find(root(300)).position == 300
    assert len(backend.fetched) <= 7


@pytest.mark.parametrize("hint", [None, b"0", b"99", b"-1", b"x" * 50])
def test_a_wrong_hint_only_costs_a_search(hint):
    backend = append("store", range(3))
    backend.put(index_key(root(2)), hint) if hint else backend.delete(index_key(root(2)))
    assert Ledger.open(backend).find(root(2)).position == 2


def test_a_root_may_be_a_unique_prefix():
    ledger = Ledger.open(append("store", range(40)))
    assert ledger.find(root(7)[:8].upper()).position == 7
    for text, complaint in (("f" * 64, "no root"), ("../x", "not a root"), ("", "not a root")):
        with pytest.raises(UsageError, match=complaint):
            ledger.find(text)
    with pytest.raises(UsageError, match="ambiguous"):
        ledger.find(max("0123456789abcdef", key=[root(i)[0] for i in range(40)].count))


def test_no_head_is_signed_over_edited_tiles_or_an_unsigned_entry():
    backend = append("store", range(3))
    head = files("store")["ledger/checkpoint"]
    flip("store/ledger/tile/entries/000.p/3")
    with pytest.raises(Damaged, match="does not match its signed state"):
        append("store", [3])
    flip("store/ledger/tile/entries/000.p/3")
    said = statements.Statement(root(4), "ed25519:" + "0" * 64, 1)
    unsigned = statements.make_entry(keys.signing_key(), said)
    with pytest.raises(Damaged, match="not signed by the prover"):
        writer.append(backend, writer.open_for_writing(backend), [unsigned])
    assert files("store")["ledger/checkpoint"] == head


def test_secret_keys_are_for_their_owner_only_and_not_in_the_store(become, cli):
    home = become("prover", has_key=False)
    commit(".polstore", encrypt=True)
    assert cli("key", "show", "--json").json["log"] == Path(".polstore/ledger/key").read_text()[:-1]
    secrets = list(home.rglob("*.key"))
    stored = b"".join(files(".polstore").values())
    assert len(secrets) == 5
    assert not any(path.stat().st_mode & 0o077 for path in [home, *home.rglob("*")])
    for text in (path.read_text().strip() for path in secrets):
        assert text.encode() not in stored and bytes.fromhex(text) not in stored


@pytest.mark.parametrize(
    ("file", "content", "complaint"),
    [
        ("log-keys/*", None, "needs its log key.*is missing"),
        ("log-keys/*", "ab" * 32, "holds another key"),
        ("log-keys/*", "ab", "is damaged"),
        ("signer.key", None, "your signing key.*is missing"),
        ("signer.key", "", "is damaged"),
    ],
)
def test_a_lost_or_wrong_key_changes_nothing(become, file, content, complaint):
    home = become("prover", has_key=False)
    commit("store")
    [path] = home.glob(file)
    backup = path.read_text()
    path.unlink() if content is None else path.write_text(content)
    before = files("store"), files(home)
    with pytest.raises(UsageError, match=complaint):
        commit("store", seed=1)
    assert (files("store"), files(home)) == before
    path.write_text(backup)
    assert len(commit("store", seed=1)) == 3


def test_another_prover_writes_once_given_the_log_key(become, cli):
    first = become("first")
    commit(".polstore", [0])
    shutil.copytree(first / "log-keys", become("second") / "log-keys")
    commit(".polstore", [0])
    assert len({row["signer"] for row in cli("log", "--json").json}) == 2
