"""Tracks spare an audit of a long run most of its requests, and a false one helps no forger."""

import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
from msgspec.structs import replace
from torch import nn

import polstore
from evaluation import false_tracks
from evaluation.attacks import audit
from evaluation.thefts import THEFTS
from polstore.access.tracking import prepare
from polstore.errors import Inconclusive
from polstore.progress import roles
from polstore.progress.history import History
from polstore.progress.pieces import pieces
from polstore.progress.tracks import Tracks
from polstore.progress.way import Way
from polstore.proof import tracks
from polstore.proof.reader import Proof
from polstore.store.objects import Ref, Store
from tests import models, objects
from tests.environment import repetitions
from tests.hub import NAME
from tests.servers import WebServer, s3_url


def record(store, steps, dtype=torch.float32, **options):
    torch.manual_seed(0)
    layers = lambda: (nn.Flatten(), nn.Linear(64, 512), nn.Tanh(), nn.Linear(512, 10))  # noqa: E731
    model = polstore.build(lambda: nn.Sequential(*layers()).to(dtype))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.5)
    with polstore.record(store, model, optimizer, every=1, **options) as run:
        while run.step < steps:
            for x, y in run.batches(models.digits(640), batch_size=64):
                optimizer.zero_grad()
                models.loss_fn(model, (x.to(dtype), y)).backward()
                optimizer.step()
                if run.step == steps // 2:
                    torch.save(model.state_dict(), Path(store).parent / "early.pt")
    return run.root


@pytest.fixture(scope="module")
def long_run(prover, tmp_path_factory):
    store = tmp_path_factory.mktemp("long") / "store"
    with prover():
        return record(store, 200), store


def traffic_of_an_audit(root, folder):
    with WebServer(folder, ranges=1) as server:
        report = polstore.verify(root, server.url, seed=0, exact=True)
    assert report.verdict == "verified" and report.progress_coverage is not None
    return server.requests.total(), server.bytes_sent


def test_a_pushed_run_is_audited_in_fewer_requests_and_bytes(long_run, cli):
    root, store = long_run
    assert cli("push", "copy", "--store", store).code == 0
    requests, sent = traffic_of_an_audit(root, "copy")
    requests_before, sent_before = traffic_of_an_audit(root, store)
    # This model has so few chunks that even without tracks many come in one request.
    assert requests < 0.8 * requests_before and sent < 0.8 * sent_before
    assert cli("push", "copy", "--store", store, "--json").json["objects"] == 0
    assert cli("gc", "--store", "copy", "--json").json["objects"] == 0
    # An audit that ends at an earlier checkpoint reads the checkpoints themselves.
    assert polstore.verify(root, "copy", model=store.parent / "early.pt").verdict == "verified"


def test_tracks_are_copied_checked_and_made_again(long_run, cli):
    root, store = long_run
    shutil.copytree(store, "own")
    assert cli("prepare", root[:12], "--store", "own", "--json").json["objects"] > 0
    own = Store.open("own")
    digest = tracks.digest_for(own, root)
    assert cli("push", "copy", root, "--store", "own").code == 0
    assert tracks.digest_for(Store.open("copy"), root) == digest
    lost = own.key(own.document(digest, tracks.Tracks).refs()[0])
    objects.alter("own", lost)
    problems = cli("check", "--read-data", "--store", "own", "--json").json["problems"]
    assert [(each["object"], each["roots"]) for each in problems] == [(lost, [root])]
    assert cli("push", "another", "--store", "own").code == 0
    assert cli("check", "--read-data", "--store", "another").code == 0
    assert cli("prepare", root, "--store", "own").code == 0
    assert cli("check", "--read-data", "--store", "own").code == 0
    early = cli("prepare", cli("log", "--store", "own", "--json").json[5]["root"], "--store", "own")
    assert early.code == 2 and "the run's last root" in early.err


@pytest.mark.parametrize(
    "options", [{"encrypt": True, "keep_every": 2}, {"dtype": torch.bfloat16}], ids=str
)
def test_each_track_holds_the_checkpoints_own_values(cli, options):
    root = record("store", 10, **options)
    assert cli("prepare", root, "--store", "store").code == 0
    proof = Proof(Store.open("store"), root)
    way = Way(proof, partial(roles.of, proof.recipe, proof.graphs))
    keys = [key for key in way.last.arrays if key.endswith(("weight", "momentum_buffer"))]
    chunked = {key: way.last.arrays[key] for key in keys if way.last.arrays[key].chunks}
    every = [piece for key, array in chunked.items() for piece in pieces(key, array)]
    history = History(proof, way, every)
    found = Tracks.of(proof, way, tracks.read(proof.store, tracks.digest_for(proof.store, root)))
    assert len(every) > 8
    for piece in every:
        track = found.read(piece, history)
        assert (track.values == history.follow(piece, track.columns.positions)).all()
    assert bool(list(Path("store").glob("routes/*"))) != ("encrypt" in options)
    # Another root has other columns, so a prover cannot reuse or foresee them.
    proof.root = root[::-1]
    with pytest.raises(Inconclusive, match="contradicts the checkpoints"):
        found.read(every[0], history)
        found.confirm([1])


def test_a_jump_is_caught_with_true_tracks_and_with_tracks_that_hide_it(scene):
    forged = scene.carry_out(THEFTS["jump, middle"])
    false_tracks.write(forged)
    assert audit(forged, seed=0, data=scene.dataset).verdict == "rejected"
    for lie in (false_tracks.spread, false_tracks.delay):
        false_tracks.write(forged, partial(lie, 200))
        for seed in repetitions(3):
            report = audit(forged, seed=seed, data=scene.dataset)
            assert report.verdict == "inconclusive"
            assert "contradicts the checkpoints" in report.reason


def test_a_prover_who_has_seen_an_audit_cannot_change_its_sample_by_other_tracks(scene):
    forged = scene.carry_out(THEFTS["jump, middle"])
    store = Store.open(forged.store)
    false_tracks.write(forged, partial(false_tracks.delay, 200))
    false = tracks.digest_for(store, forged.root)
    false_tracks.write(forged)
    true = tracks.digest_for(store, forged.root)
    first = audit(forged, data=scene.dataset)
    tracks.point_to(store, forged.root, false)
    again = audit(forged, data=scene.dataset)
    assert (again.verdict, again.reason, again.seed) == ("rejected", first.reason, first.seed)
    # Nor by taking the first ones away.
    objects.remove(forged.store, store.key(Ref(true)))
    assert "now missing or damaged" in audit(forged, data=scene.dataset).reason


@pytest.mark.parametrize("harm", ["a malformed list", "a huge length", "damaged tracks"])
def test_bad_tracks_never_count_against_a_proof_or_stop_its_upkeep(cli, harm):
    root = record("store", 30)
    store = Store.open("store")
    listed = prepare(store, root, lambda *_: None)
    if harm == "damaged tracks":
        for ref in listed.refs():
            objects.alter("store", store.key(ref))
    else:
        huge = replace(listed, tensors={"model/1.weight": ((listed.refs()[0].digest, 2**62),)})
        document = huge if harm == "a huge length" else {"checkpoints": "many"}
        tracks.point_to(store, root, store.put_document(document))
    verdict = polstore.verify(root, "store").verdict
    assert verdict == ("inconclusive" if harm == "damaged tracks" else "verified")
    assert cli("gc", "--store", "store").code == cli("push", "copy", "--store", "store").code == 0
    assert polstore.verify(root, "copy").verdict == "verified"


def test_tracks_serve_only_an_audit_that_ends_at_their_last_checkpoint():
    root = record("store", 10, keep_every=3)
    proof = Proof(store := Store.open("store"), root)
    listed = prepare(store, root, lambda *_: None)
    way = Way(proof, partial(roles.of, proof.recipe, proof.graphs))
    assert Tracks.of(proof, way, listed)
    assert not Tracks.of(proof, way, replace(listed, last=proof.links[8].state))


def test_tensors_of_odd_types_get_no_tracks_and_do_not_stop_prepare(cli):
    for step in range(2):
        packed = torch.full((4096,), step, dtype=torch.uint8).view(torch.float4_e2m1fn_x2)
        torch.save({"packed": packed, "plain": torch.full((4096,), 1.0 + step)}, "model.pt")
        root = cli("commit", "model.pt", "--step", step, *["--final"] * step).out.strip()
    listed = prepare(Store.open(".polstore"), root, lambda *_: None)
    assert list(listed.tensors) == ["model/plain"]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["s3", "hub"])
def test_tracks_are_pushed_to_a_bucket_and_to_the_hub(long_run, cli, hub, monkeypatch, place):
    root, store = long_run
    url = s3_url(monkeypatch) if place == "s3" else f"hf://{NAME}"
    assert cli("push", url, "--store", store).code == 0
    there = Store.open(url)
    assert tracks.read(there, tracks.digest_for(there, root)).checkpoints == 201
    assert polstore.verify(root, url).verdict == "verified"
    assert cli("push", url, "--store", store, "--json").json["objects"] == 0
