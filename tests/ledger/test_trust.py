"""What an auditor notices: edits, rollbacks, forks and other keys."""

import shutil
from pathlib import Path

import pytest

from tests.access.proofs import files, flip
from tests.ledger.ledgers import append, root


def head(store=".polstore"):
    return Path(store, "ledger/checkpoint").read_text()


def replace(store, by):
    shutil.rmtree(store)
    shutil.copytree(by, store)


@pytest.fixture
def seen(cli, become):
    """An auditor has seen 5 entries. `old` is the store at 3, and `fork` went another way."""
    append(".polstore", range(3))
    shutil.copytree(".polstore", "old")
    shutil.copytree(".polstore", "fork")
    append(".polstore", [3, 4])
    append("fork", "abc")
    append("other", range(6))
    become("auditor")
    assert cli("ledger", "verify", "--json").json["entries"] == 5
    return head()


@pytest.mark.parametrize(
    ("by", "complaint"), [("old", "rolled back"), ("fork", "forked"), ("other", "another key")]
)
@pytest.mark.parametrize("command", ["verify", "cosign"])
def test_a_replaced_ledger_is_rejected_showing_both_heads(seen, cli, by, complaint, command):
    replace(".polstore", by)
    for _ in range(2):
        result = cli("ledger", command)
        assert (result.code, result.out) == (1, "")
        assert complaint in result.err and seen in result.err and head(by) in result.err


def test_a_fork_shown_at_another_address_is_rejected(seen, cli):
    result = cli("ledger", "verify", "--store", "fork", "--json")
    assert result.code == 1 and result.json["verdict"] == "rejected" and seen in result.err


def test_a_ledger_that_grew_or_moved_verifies(seen, cli, become):
    become("me")
    append(".polstore", range(5, 300))
    shutil.move(".polstore", "moved")
    become("auditor")
    assert cli("ledger", "verify", "--store", "moved", "--json").json["entries"] == 300


def test_a_copy_that_lags_verifies_but_is_not_cosigned(seen, cli):
    assert cli("ledger", "verify", "--store", "old").code == 0
    assert cli("ledger", "cosign", "--store", "old").code == 1


def test_a_shorter_copy_that_cannot_be_compared_is_inconclusive(seen, cli):
    shutil.rmtree(".polstore")
    result = cli("ledger", "verify", "--store", "old")
    assert result.code == 3 and "polstore push" in result.err


def test_a_shorter_fork_does_not_pass_for_a_copy_that_lags(seen, cli, become):
    become("me")
    append("old", ["x"])
    become("auditor")
    assert cli("ledger", "verify", "--store", "old").code == 1


def test_a_given_log_key_overrides_first_contact(seen, cli):
    ours, theirs = (Path(s, "ledger/key").read_text() for s in (".polstore", "other"))
    assert cli("ledger", "verify", "--store", "other", "--log-key", ours).code == 1
    assert cli("ledger", "verify", "--log-key", "nonsense").code == 2
    replace(".polstore", "other")
    assert cli("ledger", "verify", "--log-key", theirs).code == 0


def test_a_damaged_pin_is_not_held_against_the_store(seen, cli, become):
    for path in (become("auditor") / "pins").iterdir():
        path.write_text("{")
    result = cli("ledger", "verify")
    assert result.code == 3 and "your own record" in result.err


def test_a_changed_byte_in_any_tile_head_or_key_is_rejected(cli, become):
    for labels in (range(513), ["a"], ["b"]):
        append(".polstore", labels)
    names = [n for n in files(".polstore") if n.startswith(("ledger/t", "ledger/c", "ledger/k"))]
    assert len(names) == 13
    for number, name in enumerate(names):
        become(f"auditor {number}")
        flip(f".polstore/{name}", 30)
        assert cli("ledger", "verify").code == 1, name
        flip(f".polstore/{name}", 30)
    assert cli("ledger", "verify").code == 0


def test_a_missing_tile_is_inconclusive(cli):
    append(".polstore", range(3))
    Path(".polstore/ledger/tile/0/000.p/3").unlink()
    result = cli("ledger", "verify")
    assert result.code == 3 and "tile/0/000.p/3" in result.err


def test_a_receipt_is_checked_without_the_store_and_cannot_be_changed(cli, become):
    append(".polstore", range(7))
    append("other", range(7))
    mine = cli("key", "show", "--json").json
    other = Path("other/ledger/key").read_text()
    Path("receipt").write_text(text := cli("ledger", "receipt", root(5)[:9]).out)
    shutil.rmtree(".polstore")
    become("judge")

    def check(*options, key=mine["log"]):
        return cli("ledger", "check-receipt", "receipt", "--log-key", key, *options)

    found = check("--json", "--signer", mine["signer"]).json
    assert (found["root"], found["index"], found["vouched_time"]) == (root(5), 5, None)
    assert "prover's word" in check().out
    assert check(key=other).code == check("--signer", "ed25519:" + "0" * 64).code == 1
    lines = text.splitlines(keepends=True)
    for number, line in enumerate(lines):
        at = len(line) // 2 + 2 * line.startswith("index")
        changed = line[:at] + ("4" if line[at] != "4" else "3") + line[at + 1 :]
        Path("receipt").write_text("".join([*lines[:number], changed, *lines[number + 1 :]]))
        assert check().code == 1, line
