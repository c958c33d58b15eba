"""Attestations, as the supply chain's own libraries read them, and the model card's paragraph."""

import hashlib
import json
import shlex
import subprocess
from pathlib import Path

import pytest
import torch
from google.protobuf.json_format import Parse, ParseDict
from in_toto_attestation.predicates.provenance.v1.provenance_pb2 import Provenance
from in_toto_attestation.v1 import statement_pb2
from in_toto_attestation.v1.statement import Statement
from safetensors.torch import load_file, save_file
from securesystemslib.dsse import Envelope
from securesystemslib.exceptions import VerificationError
from securesystemslib.signer import SSlibKey

import polstore
from tests import models
from tests.environment import tool

FILES = ("model/model.safetensors", "model/config.json")


@pytest.fixture
def root():
    root, model = models.train(".polstore")
    Path("model").mkdir()
    save_file(model.state_dict(), FILES[0])
    Path(FILES[1]).write_text("{}")
    torch.save(models.mlp().state_dict(), "other.pt")
    return root


def opened(file, signer):
    envelope = Envelope.from_dict(json.loads(Path(file).read_text()))
    public = {"public": signer.removeprefix("ed25519:")}
    envelope.verify([SSlibKey(signer, "ed25519", "ed25519", public)], 1)
    assert envelope.payload_type == "application/vnd.in-toto+json"
    Statement.copy_from_pb(Parse(envelope.payload, statement_pb2.Statement())).validate()
    return json.loads(envelope.payload)


def subjects(files):
    digests = {Path(f).name: hashlib.sha256(Path(f).read_bytes()).hexdigest() for f in files}
    return [{"name": name, "digest": {"sha256": digest}} for name, digest in digests.items()]


def test_a_prover_attests_the_files_of_their_model(root, cli):
    assert cli("attest", root[:12], "out.json", "--model", "model").code == 0
    statement = opened("out.json", polstore.signer())
    assert statement["subject"] == subjects(FILES)
    assert statement["predicateType"] == "https://slsa.dev/provenance/v1"
    provenance = ParseDict(statement["predicate"], Provenance())
    assert provenance.build_definition.external_parameters["root"] == root
    assert provenance.run_details.builder.id.endswith(polstore.signer())

    envelope = json.loads(Path("out.json").read_text())
    Path("out.json").write_text(json.dumps(envelope | {"payload": "e30="}))
    with pytest.raises(VerificationError):
        opened("out.json", polstore.signer())


def test_cosign_accepts_an_attestation_for_that_model_and_key_alone(root, cli, become):
    assert cli("attest", root, "out.json", "--model", "model").code == 0

    def is_accepted(file):
        Path("key.pem").write_text(cli("key", "show", "--pem").out)
        offline = tool("bwrap", "bubblewrap"), "--dev-bind", "/", "/", "--unshare-net"
        cosign = tool("cosign"), "verify-blob-attestation", "--insecure-ignore-tlog"
        given = "--key", "key.pem", "--signature", "out.json", "--type", "slsaprovenance1"
        return subprocess.run([*offline, *cosign, *given, file]).returncode == 0

    assert is_accepted(FILES[0]) and not is_accepted("other.pt")
    become("stranger")
    assert not is_accepted(FILES[0])


def test_nobody_attests_another_model_or_anothers_proof(root, cli, become):
    assert cli("attest", root, "out.json", "--model", "other.pt").code == 1
    become("thief")
    assert cli("attest", root, "out.json", "--model", "model").code == 2
    assert not Path("out.json").exists()


def test_an_auditor_attests_the_verdict_with_its_assurance(root, cli, become):
    become("auditor")
    torch.save(models.digits().tensors, "data.pt")
    given = ("--attest", "out.json", "--model", "model", "--data", "data.pt")
    assert cli("verify", root, *given).code == 0
    statement = opened("out.json", polstore.signer())
    assert statement["subject"] == subjects(FILES)
    assert {"POLSTORE_VERIFIED", "POLSTORE_ASSURANCE_COMPLETE"} <= {
        *statement["predicate"]["properties"]
    }

    assert polstore.verify(root, ".polstore", model="model", attest="out.json")
    predicate = opened("out.json", polstore.signer())["predicate"]
    assert predicate["properties"] == ["POLSTORE_VERIFIED", "POLSTORE_ASSURANCE_REPLAYABLE"]

    assert not polstore.verify(root, ".polstore", model="other.pt", attest="out.json")
    predicate = opened("out.json", polstore.signer())["predicate"]
    assert predicate["properties"] == [] and predicate["polstore"]["verdict"] == "rejected"
    assert "needs --model" in cli("verify", root, "--attest", "out.json").err


def test_a_statement_names_its_state_dict_and_never_overwrites_the_model(root, cli):
    torch.save({"one": load_file(FILES[0]), "other": models.mlp().state_dict()}, "two.pt")
    assert cli("verify", root, "--model", "two.pt:one", "--attest", "out.json").code == 0
    assert "two.pt:one" in opened("out.json", polstore.signer())["predicate"]["polstore"]["model"]
    assert cli("verify", root, "--model", "two.pt:one", "--attest", "two.pt").code == 2
    assert cli("attest", root, "two.pt", "--model", "two.pt:one").code == 2
    assert torch.load("two.pt").keys() == {"one", "other"}


def test_the_cards_command_verifies_the_proof(root, cli, become):
    card = cli("show", root, "--card").out
    command = shlex.split(card.split("```sh")[1].split("```")[0])
    assert command[:3] == ["polstore", "verify", root] and polstore.signer() in command
    become("reader")
    assert cli(*command[1:]).code == 0
