"""The paper's cases. The victim is always given first, and then the sides are swapped."""

import copy
import shutil
import time

import pytest
import torch
from msgspec.structs import replace
from safetensors.torch import save_file
from torch import nn

import polstore
from evaluation.forger import flat
from polstore.auditor.dispute import dispute
from polstore.ledger import keys
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, open_destination
from polstore.store.objects import Store
from tests import models
from tests.access.training import write_run
from tests.prover.loops import plain_step


@pytest.fixture(scope="module")
def victim(tmp_path_factory, module_home):
    folder = tmp_path_factory.mktemp("victim")
    root, model = models.train(folder / "store")
    torch.save(model.state_dict(), folder / "model.pt")
    return root, folder / "store", folder / "model.pt", model


@pytest.fixture
def judge(become):
    def weigh(a, b, model, **options):
        become("judge")
        result = dispute(*zip(a, b, strict=True), model, intervals=2, **options)
        swapped = dispute(*zip(b, a, strict=True), model, intervals=2, **options)
        mirrored = {"a": "b", "b": "a", None: None}
        assert (swapped.winner, swapped.first) == (mirrored[result.winner], mirrored[result.first])
        return result

    return weigh


def test_a_signed_copy_of_a_seeded_proof_does_not_stand(victim, judge):
    root, store, model, _ = victim
    shutil.copytree(store, "thief", ignore=shutil.ignore_patterns("ledger"))
    proof = Proof(Store.open(store), root)
    target = open_destination("thief")
    header = replace(proof.header, signer=keys.signer())
    with Writer(target, header, proof.tip) as writer:
        stolen = writer.commit(header=target.put_document(header))
    result = judge((root, store), (stolen, "thief"), model)
    assert (result.winner, result.a.stands, result.b.stands) == ("a", True, False)
    assert result.b.distance == 0 and result.b.derives == "copy"


@pytest.fixture
def copied(tmp_path, cli, become, monkeypatch):
    """`commit(who, store, seconds)` commits one and the same unseeded run, at that clock."""
    steps = write_run(tmp_path / "files")

    def commit(who, store, seconds):
        become(who)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: seconds)
            return [cli(*step, "--store", store).out.strip() for step in steps][-1], store

    return commit


def test_a_copy_signed_later_in_a_shared_ledger_loses(copied, judge, become):
    first = copied("victim", "shared", 2000)
    shutil.copytree(become("victim") / "log-keys", become("thief") / "log-keys")
    result = judge(first, copied("thief", "shared", 1000), "files/model.pt")
    assert result.a.stands and result.b.stands and result.b.shared_checkpoints == 2
    assert result.winner == result.first == "a" and "shared ledger" in result.first_because


def test_backdating_ones_own_ledger_gains_nothing(copied, judge, become, cli, monkeypatch):
    sides = copied("victim", "ours", 2000), copied("thief", "theirs", 1000)

    def cosign(who, store, seconds):
        become(who)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: seconds)
            assert cli("ledger", "cosign", "--attach", "--store", store).code == 0
        return cli("key", "show", "--json").json["cosigner"]

    cosign("thief", "theirs", 1001)
    result = judge(*sides, "files/model.pt")
    assert result.winner is None and result.first is None and "backdated" in result.first_because
    notary = cosign("notary", "ours", 2001)
    assert judge(*sides, "files/model.pt", cosigner=[notary]).winner == "a"
    cosign("notary", "theirs", 3000)
    result = judge(*sides, "files/model.pt", cosigner=[notary])
    assert result.winner == "a" and notary.split("+")[0] in result.first_because


@pytest.mark.parametrize("admits", [True, False])
def test_a_thief_who_fine_tunes_starts_from_the_victims_weights(victim, judge, cli, admits):
    root, store, _, trained = victim
    if admits:
        cli("push", "thief", root, "--store", store)
    options = {"parent": root} if admits else {}
    tuned, model = models.train("thief", model=copy.deepcopy(trained), seed=1, **options)
    torch.save(model.state_dict(), "tuned.pt")
    result = judge((root, store), (tuned, "thief"), "tuned.pt")
    assert (result.b.derives, result.a.derives) == ("start", None)
    assert result.b.stands or not admits
    assert result.winner == "a" and result.b.distance == 0 < result.a.distance


def test_of_two_honest_runs_the_one_that_made_the_model_wins(victim, judge):
    root, store, model, _ = victim
    other, _ = models.train("other")
    result = judge((root, store), (other, "other"), model)
    assert result.winner == "a" and result.a.stands and result.b.stands
    assert result.a.derives is result.b.derives is None and result.b.distance > 0.5
    torch.save(models.mlp().state_dict(), "neither.pt")
    assert judge((root, store), (other, "other"), "neither.pt").winner is None


def test_being_first_does_not_win_another_fine_tuning_of_the_same_base(victim, judge):
    *_, base, trained = victim
    earlier, _ = models.train("shared", model=copy.deepcopy(trained), epochs=1)
    later, model = models.train("shared", model=copy.deepcopy(trained), epochs=1, seed=1)
    torch.save(model.state_dict(), "later.pt")
    result = judge((earlier, "shared"), (later, "shared"), "later.pt", base=base)
    assert result.a.stands and 0 < result.a.distance < 0.25
    assert (result.first, result.winner) == ("a", "b")


def test_planting_the_victims_start_in_a_proof_gains_nothing(victim, judge, cli):
    root, store, model, _ = victim
    cli("push", "thief", root, "--store", store)
    own, _ = models.train("thief", every=1, epochs=4)
    proof = Proof(Store.open("thief"), own)
    target = open_destination("thief")
    links = list(proof.tip.links)
    start = Proof(target, root).links[0].state
    links[9] = replace(links[9], state=start, kept=False)
    with Writer(target, proof.header, proof.tip) as writer:
        planted = writer.commit(links=tuple(links))
    result = judge((root, store), (planted, "thief"), model, seed=0)
    assert result.b.stands and result.winner == "a" and result.a.derives is None


def test_a_proof_does_not_win_against_itself(victim, judge):
    root, store, model, _ = victim
    assert judge((root, store), (root[:8], store), model).winner is None


@pytest.mark.slow
def test_a_thief_who_steered_to_the_weights_loses_although_their_proof_came_first(judge, cli):
    """Every step of the thief's is real. Least squares weighs the rows of each."""
    data = models.digits(400)
    save_file(dict(zip("xy", data.tensors, strict=True)), "data.safetensors")

    def record(store, steps, batch_size, step):
        model = polstore.build(
            lambda: nn.Sequential(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(4, 10))
        )
        optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
        with polstore.record(store, model, optimizer, models.loss_fn, every=steps) as run:
            while run.step < steps:
                step(run, model, optimizer, run.batches(data, batch_size))
        return run.root, model

    def honestly(run, model, optimizer, batches):
        for batch in batches:
            plain_step(run, optimizer, batch)

    def steering(run, model, optimizer, batches):
        weights = list(model.parameters())
        losses = [run.loss(batch) for batch in batches]
        slopes = [flat(torch.autograd.grad(x, weights, retain_graph=True)) for x in losses]
        wanted = flat(weights) - flat(trained.parameters())
        factors = torch.linalg.pinv(torch.stack(slopes).T, rtol=1e-4) @ wanted
        optimizer.zero_grad()
        (torch.stack(losses) @ factors).backward()
        optimizer.step()

    torch.manual_seed(0)
    own, trained = record("own", 1000, 40, honestly)
    torch.save(trained.state_dict(), "model.pt")
    stolen, _ = record("shared", 1, 1, steering)
    cli("push", "shared", own, "--store", "own")
    for brought, why in (({}, "chose freely"), ({"data": "data.safetensors"}, "is complete")):
        result = judge((own, "shared"), (stolen, "shared"), "model.pt", **brought)
        assert result.b.stands and result.b.distance < 0.25 and result.first == "b"
        assert result.winner == "a" and why in result.conclusion
