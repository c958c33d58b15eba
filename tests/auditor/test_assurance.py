"""What a verdict is worth: the grades, what raises them, and where they are shown."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import polstore
from evaluation import price
from evaluation.forger import Forger
from evaluation.parties import acting_as
from evaluation.tasks import digits as all_digits
from polstore import home
from polstore.proof import endorsements
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.environment import repetitions
from tests.models import convnet, digits, loss_fn, mlp, sgd, train
from tests.prover.loops import loop, start

pytestmark = pytest.mark.filterwarnings("ignore:.*changed after polstore.build")


@pytest.fixture(autouse=True)
def data():
    save_file(dict(zip("xy", digits().tensors, strict=True)), "data.safetensors")
    return "data.safetensors"


def remedies(report):
    return " ".join(f"{each.who}: {each.action}" for each in report.to_raise)


def test_each_remedy_raises_the_grade_as_it_says(data):
    root, _ = train("store", every=1, epochs=9)
    weak = polstore.verify(root, "store")
    assert weak.assurance == "replayable" and "auditor: Give your copy" in remedies(weak)
    capped = polstore.verify(root, "store", data=data, intervals=6)
    assert capped.assurance == "replayable" and "Leave out --intervals" in remedies(capped)
    assert len(capped.intervals) == 6 and "did not follow" in capped.explanations["coverage"]
    bound = polstore.verify(root, "store", data=data)
    assert bound.assurance == "bound" and "--all --exact" in remedies(bound)
    assert 0 < bound.progress_coverage < 0.7 and "progress" in bound.explanations["coverage"]
    complete = polstore.verify(root, "store", data=data, all=True)
    assert (complete.assurance, complete.to_raise) == ("complete", [])
    assert polstore.verify(root, "store", data=data, policy="paper").assurance == "replayable"


def test_a_providers_signature_stands_in_for_the_data():
    root, _ = train("store")
    proof = Proof(Store.open("store"), root)
    endorsements.attach(proof, endorsements.sign(proof.datasets[0].digest))
    assert (
        polstore.verify(proof.root, "store", data_signer=polstore.signer()).assurance == "complete"
    )


def test_what_only_the_prover_can_mend_is_said_at_the_start_and_in_the_report(data, capsys):
    torch.manual_seed(0)
    runs = {
        "polstore.build": lambda: loop(mlp()),
        "run.batches": lambda: loop(batches=lambda _: [digits()[:32]] * 4, self_check=False),
    }
    for change, record in runs.items():
        root = record().root
        told = capsys.readouterr().err
        assert told.count("can reach only the assurance `replayable`") == 1 and change in told
        report = polstore.verify(root, "proofs", data=data, seed=0)
        assert report.assurance == "replayable"
        assert any(each.who == "prover" and change in each.action for each in report.to_raise)
    root = loop().root
    assert "can reach the assurance `bound`, and `complete`" in capsys.readouterr().err
    assert polstore.verify(root, "proofs", data=data).assurance == "complete"


def test_a_recipe_that_is_over_budget_is_told_of_at_the_start(data, capsys):
    weights = torch.rand(400)
    run = loop(loss=lambda m, b: loss_fn(m, b) + (m[1].weight.flatten()[:400] - weights).norm())
    assert "bits of a freedom budget" in capsys.readouterr().err
    report = polstore.verify(run.root, "proofs", data=data)
    assert report.claims.freedom == "over budget" and "numbers in the recipe" in remedies(report)
    # A constant that the auditor has from elsewhere is no choice of the prover's.
    save_file({"anchor": weights}, "anchor.safetensors")
    assert (
        polstore.verify(run.root, "proofs", data=data, base="anchor.safetensors").assurance
        == "complete"
    )


def test_require_makes_a_lower_grade_inconclusive(data, cli):
    root, _ = train(".polstore")
    refused = cli("verify", root, "--require", "bound", "--json")
    assert refused.code == 3 and refused.json["assurance"] is None
    assert "only replayable" in refused.json["reason"] and "--data" in refused.json["reason"]
    assert polstore.verify(root, ".polstore", require="complete", data=data)
    with pytest.raises(polstore.UsageError, match="require"):
        polstore.verify(root, ".polstore", require="perfect")


def test_the_grade_leads_the_terminals_report_the_page_and_the_json(cli):
    root, _ = train(".polstore")
    out = cli("verify", root, "--html", "page.html").out
    assert out.startswith("verified: assurance replayable.") and "stolen" in out.splitlines()[0]
    page = Path("page.html").read_text()
    assert "<b>Verified: assurance replayable</b>" in page
    assert all(
        "What would raise the assurance" in text and "--data" in text for text in (out, page)
    )
    assert list(polstore.verify(root, ".polstore").to_dict())[:2] == ["verdict", "assurance"]


def test_a_proof_is_worth_no_more_than_its_parent(data):
    parent, model = train("store", every=1, epochs=9)
    child, _ = train("store", model=model, parent=parent)
    report = polstore.verify(child, "store", data=data)
    assert report.assurance == "bound" and "parent" in remedies(report)
    assert polstore.verify(parent, "store", data=data, all=True).assurance == "complete"
    assert polstore.verify(child, "store", data=data).assurance == "complete"

    unordered = loop(model := start(), batches=lambda _: [digits()[:32]] * 4).root
    child = loop(model, parent=unordered).root
    assert polstore.verify(child, "proofs", data=data).assurance == "replayable"


def test_a_parent_that_an_earlier_release_verified_is_audited_again(data):
    parent, model = train("store")
    child, _ = train("store", model=model, parent=parent)
    known = {"intervals": 4, "demands": ["all", "data"], "claims": {"start": "seed"}}
    home.write(f"verified/{parent}.json", json.dumps(known).encode())
    assert polstore.verify(child, "store", data=data).assurance == "complete"


def test_several_bases_each_explain_a_part_and_are_named(data):
    model = train("earlier", epochs=12, every=42)[1]
    for name, layer in (("body", model[1]), ("head", model[3]), ("other", nn.Linear(3, 3))):
        save_file(layer.state_dict(), f"{name}.safetensors")
    root, _ = train("store", model=model)
    bases = [f"{name}.safetensors" for name in ("body", "head", "other")]
    report = polstore.verify(root, "store", data=data, base=bases)
    assert (report.assurance, report.claims.start) == ("complete", "base")
    assert "--base body.safetensors or head.safetensors" in report.explanations["start"]
    assert "none of them: other.safetensors" in report.explanations["start"]
    assert not polstore.verify(root, "store", base=bases[1:], strict=True)


class Remembering(nn.Module):
    """Its forward pass reads a running mean, so an error in that would reach the weights."""

    def __init__(self):
        super().__init__()
        self.net = mlp()
        self.register_buffer("mean", torch.zeros(10))

    def forward(self, images):
        scores = self.net(images)
        self.mean.lerp_(scores.detach().mean(0), 0.1)
        return scores - self.mean


@pytest.mark.parametrize(
    ("factory", "key", "assurance"),
    [(convnet, "1.running_mean", "bound"), (Remembering, "mean", "replayable")],
)
def test_an_inexact_replay_counts_only_if_no_loose_buffer_reaches_the_weights(
    factory, key, assurance, tmp_path
):
    save_file(dict(zip("xy", all_digits().tensors, strict=True)), "all.safetensors")
    forger = Forger(tmp_path / "store", polstore.build(factory))
    with forger.interval():
        forger.trainer.tensors[key].mul_(1 + 1e-4)
    forger.train(1)
    report = polstore.verify(forger.sign(), "store", data="all.safetensors")
    assert (report.claims.replay, report.assurance) == ("tolerance", assurance)
    assert ("model/mean reaches the weights" in remedies(report)) == (assurance == "replayable")


@pytest.mark.slow
@pytest.mark.parametrize("number", [5, 8, 13])
def test_an_honest_run_is_bound_at_a_modest_price(number, tmp_path):
    """A small part of `python -m evaluation.price`."""
    case = price.CASES[number]
    with acting_as("prover", tmp_path):
        price.record(case, tmp_path / "run")
    reports = [price.audit(tmp_path / "run", seed) for seed in repetitions(3)]
    assert {report.assurance for report in reports} == {"bound"}
    assert max(price.spans_replayed(case, report) for report in reports) <= 35


def test_weights_from_a_parents_optimizer_count_only_if_all_of_the_parent_was_replayed(data):
    optimizer = sgd(model := start())
    parent = loop(model, optimizer, every=1, epochs=9).root
    for parameter in model.parameters():
        parameter.data = optimizer.state[parameter]["momentum_buffer"].clone()
    child = loop(model, parent=parent).root
    report = polstore.verify(child, "proofs", data=data)
    assert report.assurance == "replayable" and "from its optimizer" in remedies(report)
    assert polstore.verify(child, "proofs", data=data, all=True).assurance == "complete"


def test_a_weaker_audit_does_not_replace_a_stronger_one_and_a_mismatch_ends_both(data, tmp_path):
    parent, model = train("store", every=1, epochs=9)
    child, _ = train("store", model=model, parent=parent)
    assert polstore.verify(parent, "store", data=data, all=True)
    assert polstore.verify(parent, "store", strict=True).assurance == "replayable"
    assert polstore.verify(child, "store", data=data).assurance == "complete"

    forger = Forger(tmp_path / "store")
    forger.train(3)
    before = forger.weights
    with forger.interval():
        forger.weights += 0.1 * (forger.weights - before)
    forger.train(3)
    root = forger.sign()
    assert any(polstore.verify(root, "store", intervals=2, seed=seed) for seed in range(20))
    assert home.read(f"verified/{root}.json")
    assert polstore.verify(root, "store", all=True).verdict == "inconclusive"
    assert not home.read(f"verified/{root}.json")
