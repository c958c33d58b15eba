"""Time that others vouch for: RFC 3161 authorities and cosigners."""

import json
import shutil
import subprocess
import sys
from base64 import b64decode
from pathlib import Path

import pytest

from polstore.errors import UsageError
from polstore.ledger import witnesses
from polstore.ledger.reader import Ledger
from polstore.store import canonical
from polstore.store.objects import open_backend
from tests.access.proofs import files
from tests.environment import tool
from tests.ledger.ledgers import append, root
from tests.servers import Authority, WebServer


@pytest.fixture
def authority(tmp_path):
    append(".polstore", range(3))
    with Authority(tmp_path / "tsa") as server:
        yield server


def earliest(index, **trusted):
    found = witnesses.earliest(
        Ledger.open(open_backend(".polstore")), index, witnesses.Trust(**trusted)
    )
    return found and found[0]


def test_a_token_dates_the_entries_before_it_for_those_who_trust_its_issuer(authority, cli):
    assert cli("ledger", "timestamp", authority.url).code == 0
    append(".polstore", [3])
    trusted = [authority.certificate]
    assert "Test TSA" in earliest(2, certificates=trusted).by
    assert earliest(3, certificates=trusted) is None
    assert earliest(2) is None
    with Authority("namesake") as namesake:
        assert earliest(2, certificates=[namesake.certificate]) is None
    assert cli("ledger", "verify", "--json").json["witness_records"] == 1


@pytest.mark.parametrize("chain", [["middle", "root"], ["root", "middle"], ["middle"]])
def test_a_token_may_carry_its_certificates_in_any_order(authority, cli, chain):
    authority.chain = chain
    assert cli("ledger", "timestamp", authority.url).code == 0
    assert earliest(2, certificates=[authority.certificate]).by.endswith("Test TSA")


def test_the_auditor_may_bring_a_certificate_that_the_token_lacks(authority, cli):
    authority.chain, middle = [], (authority.folder / "middle.pem").read_text()
    cli("ledger", "timestamp", authority.url)
    assert earliest(2, certificates=[authority.certificate]) is None
    Path("both.pem").write_text(middle + authority.certificate.read_text())
    assert earliest(2, certificates=[Path("both.pem")])
    with Authority("namesake") as namesake:
        Path("other.pem").write_text(middle + namesake.certificate.read_text())
    assert earliest(2, certificates=[Path("other.pem")]) is None
    with pytest.raises(UsageError, match="none of them is a root"):
        earliest(2, certificates=[authority.folder / "middle.pem"])


def test_openssl_accepts_the_token_for_the_heads_text(authority, cli):
    cli("ledger", "timestamp", authority.url)
    record = json.loads(Path(".polstore/ledger/witness/0").read_text())
    Path("token").write_bytes(b64decode(record["token"]))
    Path("text").write_text(record["head"].partition("\n\n")[0] + "\n")
    verify = [tool("openssl"), "ts", "-verify", "-in", "token", "-data", "text"]
    assert b"OK" in subprocess.check_output([*verify, "-CAfile", authority.certificate])


def test_an_old_token_does_not_date_a_newer_head_nor_a_changed_token_its_own(authority, cli):
    cli("ledger", "timestamp", authority.url)
    path = Path(".polstore/ledger/witness/0")
    trusted = [authority.certificate]
    record = canonical.decode(path.read_bytes(), witnesses.Record, "it")
    year = record.token.index(b"\x18\x0f20") + 2
    backdated = record.token[:year] + b"19" + record.token[year + 2 :]
    append(".polstore", [3])
    newer = Path(".polstore/ledger/checkpoint").read_text()
    for head, token in ((newer, record.token), (record.head, backdated), (record.head, b"junk")):
        path.write_bytes(canonical.encode(witnesses.Record(head, token)))
        assert earliest(0, certificates=trusted) is None


def test_an_authority_that_fails_changes_nothing(authority, cli, monkeypatch):
    authority.down = True
    before = files(".polstore")
    with WebServer(".") as no_authority:
        no_authority.fault = lambda request, _: [request.reply(200, b"hello")]
        for url in (authority.url, no_authority.url):
            result = cli("ledger", "timestamp", url)
            assert result.code == 4 and "gave no token" in result.err
    assert cli("ledger", "timestamp", "file:///x").code == 2
    monkeypatch.setitem(sys.modules, "rfc3161_client", None)
    assert "`timestamp` extra" in cli("ledger", "timestamp", authority.url).err
    assert files(".polstore") == before


def test_a_receipt_carries_the_token(authority, cli):
    cli("ledger", "timestamp", authority.url)
    append(".polstore", [3])
    cli("ledger", "receipt", root(1), "-o", "receipt")
    check = (
        "ledger",
        "check-receipt",
        "receipt",
        "--log-key",
        cli("key", "show", "--json").json["log"],
    )
    shutil.rmtree(".polstore")
    assert "Test TSA" in cli(*check, "--tsa-cert", authority.certificate).out
    assert cli(*check, "--json").json["vouched_time"] is None
    assert cli(*check, "--tsa-cert", "receipt").code == 2


def test_the_earliest_trusted_cosigner_counts(cli, become, monkeypatch):
    append(".polstore", range(3))
    cosigners = []
    with WebServer(".polstore") as server:
        for name, seconds in (("late", 3000), ("early", 2000), ("untrusted", 1000)):
            become(name)
            monkeypatch.setattr(witnesses.time, "time", lambda seconds=seconds: seconds)
            assert cli("ledger", "cosign", "--store", server.url, "-o", name).code == 0
            cosigners.append(cli("key", "show", "--json").json["cosigner"])
    become("me")
    append(".polstore", [3])
    assert [cli("ledger", "attach", n).code for n in ("late", "early", "untrusted")] == [0] * 3
    assert earliest(2, cosigners=cosigners[:2]).time == 2000
    assert earliest(2, cosigners=cosigners[:1]).time == 3000
    assert earliest(3, cosigners=cosigners) is None


def test_only_a_cosigned_head_of_this_ledger_is_attached(cli):
    append(".polstore", range(3))
    shutil.copytree(".polstore", "fork")
    append(".polstore", ["ours"])
    append("fork", ["theirs"])
    append("other", range(3))
    before = files(".polstore")
    for store in ("fork", "other"):
        cli("ledger", "cosign", "--store", store, "-o", f"{store}.head")
    tried = ("fork.head", "other.head", ".polstore/ledger/checkpoint", "absent")
    assert [cli("ledger", "attach", file).code for file in tried] == [1, 2, 2, 2]
    assert files(".polstore") == before


def test_a_witness_record_exposes_a_rollback_even_on_first_contact(cli, become):
    append(".polstore", range(3))
    old = Path(".polstore/ledger/checkpoint").read_bytes()
    append(".polstore", [3])
    assert cli("ledger", "cosign", "--attach").code == 0
    Path(".polstore/ledger/checkpoint").write_bytes(old)
    become("newcomer")
    result = cli("ledger", "verify")
    assert result.code == 1 and "timestamped or cosigned" in result.err
