"""Recorded runs, as an auditor with only a root and an address meets them."""

import shutil
from types import SimpleNamespace

import pytest
import torch
import zarr
from safetensors.torch import load_file, save_file

import polstore
from polstore.errors import Unavailable
from tests import models
from tests.access.proofs import files
from tests.servers import KEYS, Authority, WebServer, s3_url
from tests.store.test_faults import FAULTS


@pytest.fixture(scope="module")
def runs(tmp_path_factory, module_home):
    store = tmp_path_factory.mktemp("runs") / "store"
    plain, model = models.train(store, name="plain", every=1)
    sealed, _ = models.train(store, name="sealed", every=1, encrypt=True)
    return SimpleNamespace(store=store, plain=plain, sealed=sealed, model=model)


def test_show_prints_a_recipe_that_a_person_can_judge(runs, cli):
    at = ("--store", runs.store)
    report = polstore.verify(runs.plain, runs.store, intervals=2)
    out = cli("show", runs.plain, *at).out
    for text in (report.recipe, *report.datasets, "200 rows", "SGD", "momentum=0.9"):
        assert text in out
    out = cli("show", runs.plain, "--graph", *at).out
    assert "linear x2" in out
    assert 'model["1.weight"]' in out and "aten.cross_entropy_loss(" in out and "batch[1]" in out


def test_every_way_out_gives_the_trained_model(runs, cli):
    mounted = polstore.mount(runs.store)
    expected = runs.model.state_dict()
    for name in ("m.pt", "m.safetensors"):
        assert cli("export", runs.plain, name, "--store", runs.store).code == 0
    group = zarr.open_group(mounted.zarr(runs.plain), mode="r")["14/model"]
    viewed = {name: torch.from_numpy(array[...]) for name, array in group.arrays()}
    for found in (
        torch.load("m.pt"),
        load_file("m.safetensors"),
        mounted.state_dict(runs.plain),
        viewed,
    ):
        torch.testing.assert_close(found, dict(expected), rtol=0, atol=0)
    assert not torch.equal(mounted.state_dict(runs.plain, 3)["1.bias"], expected["1.bias"])


@pytest.mark.parametrize("run", ["plain", "sealed"])
def test_an_audit_fetches_little_and_counts_as_the_server_does(runs, run, become, module_home, cli):
    recipient = cli("key", "show", "--json").json["recipient"]
    become(module_home)
    cli("grant", runs.sealed, "--to", recipient, "--store", runs.store)
    become("me")
    with WebServer(runs.store) as server:
        mounted = polstore.mount(server.url)
        server.bytes_sent = 0
        report = mounted.verify(getattr(runs, run), intervals=3, exact=True)
        assert report and report.bytes_fetched == server.bytes_sent
        assert report.requests == server.requests.total() - 1
    assert report.bytes_fetched < sum(map(len, files(runs.store).values())) / 2


def test_without_a_grant_verify_says_whom_to_ask(runs, cli):
    report = polstore.verify(runs.sealed, runs.store)
    signer = cli("log", "--json", "--store", runs.store).json[-1]["signer"]
    assert report.verdict == "inconclusive" and signer in report.reason


@pytest.mark.parametrize("fault", ["503", "cut off", "garbled"])
@pytest.mark.parametrize("where", ["ledger/tile", "docs", "chunks"])
def test_a_network_fault_is_no_verdict(runs, fault, where, monkeypatch):
    monkeypatch.setenv("POLSTORE_RETRIES", "0")
    with WebServer(runs.store) as server:
        server.fault = lambda r, body: r.key.startswith(where) and [FAULTS[fault](r, body)]
        with pytest.raises(Unavailable, match=where):
            polstore.verify(runs.plain, server.url)


def test_a_run_recorded_to_s3_verifies_for_someone_without_credentials(become, monkeypatch):
    root, _ = models.train(url := s3_url(monkeypatch, "public"), epochs=1)
    for name in KEYS:
        monkeypatch.delenv(name)
    become("auditor")
    assert polstore.verify(root, url, all=True, exact=True)


def test_withheld_parts_are_not_damage_and_revealed_ones_are_kept_and_pushed(cli, become):
    root, _ = models.train(".polstore", every=2, keep_data=False, keep_every=3)
    assert cli("check", "--read-data").code == cli("push", "copy").code == 0
    assert cli("show", root, "--json").json["withheld_steps"]
    become("auditor")
    assert polstore.verify(root, "copy", all=True, challenge="asked").verdict == "inconclusive"
    become("me")
    assert cli("reveal", "asked").code == cli("gc").code == cli("push", "copy", root).code == 0
    become("auditor")
    assert polstore.verify(root, "copy", all=True)


def test_a_providers_signature_travels_with_the_proof(runs, cli, become):
    shutil.copytree(runs.store, ".polstore")
    x, y = models.digits().tensors
    save_file({"x": x, "y": y}, "data.safetensors")
    save_file({"x": x[1:], "y": y[1:]}, "other.safetensors")
    [dataset] = cli("show", runs.plain, "--json").json["datasets"]
    assert cli("data", "digest", "data.safetensors").out.strip() == dataset["digest"]
    provider = cli("key", "show", "--json").json["signer"]
    for name in ("data", "other"):
        cli("data", "sign", f"{name}.safetensors", "-o", f"{name}.sig")
    become("someone else")
    assert not polstore.verify(runs.plain, ".polstore", intervals=2, data_signer=provider)
    for wrong in ("other.sig", "data.safetensors", "absent"):
        assert cli("data", "attach", runs.plain, wrong).code == 2
    assert cli("data", "attach", runs.plain, "data.sig").code == cli("push", "copy").code == 0
    assert polstore.verify(runs.plain, "copy", intervals=2, data_signer=provider)


def test_recording_gets_timestamps_and_outlives_an_authority_that_is_down(tmp_path):
    with Authority(tmp_path / "tsa") as authority:
        stamped, _ = models.train("store", timestamp=authority.url, timestamp_every=0.001)
        assert len(files("store/ledger/witness")) > 1
        authority.down = True
        with pytest.warns(Warning, match="no timestamp"):
            unstamped, _ = models.train("store", seed=1, epochs=1, timestamp=authority.url)
    report = polstore.verify(stamped, "store", intervals=2, tsa_cert=[authority.certificate])
    assert report and report.claims.time == "vouched" and "Test TSA" in report.explanations["time"]
    for root, trusted in ((stamped, []), (unstamped, [authority.certificate])):
        report = polstore.verify(root, "store", intervals=2, tsa_cert=trusted)
        assert report and report.claims.time == "prover's word"
