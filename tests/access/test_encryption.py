from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from tests import objects
from tests.access.proofs import commit, files, flip, state

pytestmark = pytest.mark.usefixtures("layout")


@pytest.fixture
def root():
    return commit(".polstore", name="secret-project", encrypt=True)[-1]


def recipient_of(name, cli, become):
    become(name)
    found = cli("key", "show", "--json").json["recipient"]
    become("me")
    return found


def test_the_store_shows_no_names_weights_or_plain_digests(root, cli, become):
    commit("plain", name="secret-project")
    plain = objects.stored("plain")
    secrets = [b"secret-project", b"head.weight", b"float32", b'"step"']
    secrets += [data[-24:] for data in plain.values() if data[:1] != b"{"]
    secrets += [form for name in plain for form in (name[-64:].encode(), bytes.fromhex(name[-64:]))]
    stored = b"".join(name.encode() + data for name, data in files(".polstore").items())
    assert [secret for secret in secrets if secret in stored] == []
    assert cli("log", "--json").json[-1]["run"] == "secret-project"
    become("stranger")
    row = cli("log", "--json").json[-1]
    assert (row["root"], row["run"], row["step"], row["final"]) == (root, None, None, None)


def test_a_grant_opens_one_run_to_one_auditor(root, cli, become):
    other_run = commit(".polstore", name="other", encrypt=True)[-1]
    signer = cli("key", "show", "--json").json["signer"]
    auditor = recipient_of("a", cli, become)
    become("a")
    result = cli("export", root, "m.safetensors")
    assert (
        result.code == 3 and signer in result.err and f"grant {root} --to {auditor}" in result.err
    )
    assert cli("grant", root, "--to", auditor).code == 2
    become("me")
    assert cli("grant", root[:10], "--to", auditor).code == 0
    become("a")
    assert cli("export", root, "m.safetensors").code == 0
    assert np.array_equal(load_file("m.safetensors")["head.bias"], state(20)["model/head.bias"])
    assert cli("show", other_run).code == 3
    become("stranger")
    assert cli("show", root).code == 3


def test_bad_grants_are_explained(root, cli, become):
    plain = commit(".polstore")[-1]
    auditor = recipient_of("a", cli, become)
    before = files(".polstore")
    for wrong in ("nonsense", cli("key", "show", "--json").json["signer"], "x25519:" + "0" * 64):
        assert "not a recipient key" in cli("grant", root, "--to", wrong).err
    assert "not encrypted" in cli("grant", plain, "--to", auditor).err
    assert files(".polstore") == before
    cli("grant", root, "--to", auditor)
    flip(next(Path(".polstore/grants").glob("*/*")))
    become("a")
    result = cli("show", root)
    assert result.code == 2 and "new grant" in result.err


@pytest.mark.parametrize("pusher", ["me", "someone without the key"])
def test_a_push_carries_encrypted_proofs_and_their_grants(root, cli, become, pusher):
    cli("grant", root, "--to", recipient_of("a", cli, become))
    become(pusher)
    result = cli("push", "copy")
    assert result.code == 0 and "not encrypted" not in result.err
    become("a")
    assert cli("check", "--read-data", "--json", "--store", "copy").json["proofs"] == 3
    assert cli("check", "--read-data", "--store", "copy").code == 0


def test_check_does_not_vouch_for_what_it_cannot_read(root, cli, become):
    become("stranger")
    result = cli("check", "--read-data")
    assert result.code == 3 and "3 encrypted proofs were not checked" in result.out
