import pytest
from safetensors.torch import save_file
from torch.utils.data import TensorDataset

import polstore
from polstore.ledger import keys
from polstore.proof import endorsements
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.auditor.editing import edited, passes
from tests.models import digits, loss_fn, mlp, sgd


def data_file(rows=200, name="data.safetensors"):
    save_file(dict(zip("xy", digits(rows).tensors, strict=True)), name)
    return name


def record(batches, model=None):
    optimizer = sgd(model := model or polstore.build(mlp))
    with polstore.record("store", model, optimizer, loss_fn, every=2) as run:
        for batch in batches(run):
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
    return run.root, "store"


def test_the_auditors_own_copy_strengthens_the_claim(proof):
    assert polstore.verify(*proof, strict=True).claims.data == "dataset"
    report = polstore.verify(*proof, strict=True, data=data_file())
    assert report and (report.claims.data, report.claims.order) == ("your dataset", "seeded")


def test_part_of_the_auditors_data_passes_but_not_strictly(proof):
    report = polstore.verify(*proof, data=data_file(300))
    assert report and report.claims.data == "your rows"
    assert "--strict" in polstore.verify(*proof, data=data_file(300), strict=True).reason


def test_rows_that_the_auditor_does_not_have_are_inconclusive(proof):
    report = polstore.verify(*proof, data=data_file(199), all=True)
    assert report.verdict == "inconclusive" and "not made of rows of your --data" in report.reason


def test_the_right_data_in_another_type_is_pointed_out(proof):
    images, labels = digits().tensors
    save_file({"x": images.double(), "y": labels}, "wide.safetensors")
    reason = polstore.verify(*proof, data="wide.safetensors").reason
    assert "float32[1, 8, 8], int64[], and yours float64[1, 8, 8], int64[]" in reason


def test_any_loader_verifies_with_weaker_claims():
    proof = record(lambda _: (digits()[at : at + 16] for at in range(0, 64, 16)))
    report = polstore.verify(*proof)
    assert report and (report.claims.data, report.claims.order) == ("batches", "chosen")
    assert polstore.verify(*proof, data=data_file()).claims.data == "your rows"
    assert polstore.verify(*proof, strict=True).verdict == "inconclusive"


def test_skipping_a_batch_of_the_seeded_order_costs_bits_and_repeating_one_is_a_choice():
    proof = record(lambda run: (b for i, b in enumerate(run.batches(digits(), 32)) if i != 2))
    report = polstore.verify(*proof, strict=True)
    assert report and report.claims.order == "seeded"
    assert "skipped 32 rows" in report.explanations["order"]
    proof = record(lambda run: (b for b in run.batches(digits(), 32) for _ in range(2)))
    assert polstore.verify(*proof).claims.order == "chosen"
    assert polstore.verify(*proof, strict=True).verdict == "inconclusive"


def test_leaving_ranks_out_is_a_choice(proof, prover):
    def claim_more_ranks(tip):
        tip["header"]["ranks"] = 2
        for each in passes(tip)[7:]:
            each["batch"]["source"] |= {"epoch": 0, "offset": 0}
        del tip["links"][2:]

    with prover():
        report = polstore.verify(*edited(proof, claim_more_ranks))
    assert "Some ranks skipped" in report.explanations["order"]


def test_one_batch_an_epoch_does_not_tie_a_run_to_its_signer(prover):
    with prover():
        model = mlp()
        for parameter in model.parameters():
            parameter.data.fill_(0.01)
        proof = record(lambda run: run.batches(TensorDataset(*digits()[:32]), 32), model)
    report = polstore.verify(*proof)
    assert report.claims.order == "seeded" and "signed copy" in report.explanations["signer"]


def test_a_batch_from_elsewhere_in_the_order_is_rejected(proof, prover):
    def swap(tip):
        first, second = (each["batch"] for each in passes(tip)[:2])
        first["digest"], second["digest"] = second["digest"], first["digest"]

    with prover():
        report = polstore.verify(*edited(proof, swap))
    assert report.verdict == "rejected" and "not the rows" in report.reason


def test_a_required_data_signer_must_have_signed_that_dataset(become):
    proof = record(lambda run: run.batches(digits(), 32))
    digest = polstore.verify(*proof).datasets[0]
    become("provider")
    provider = keys.signer()
    signature = endorsements.sign(digest)
    become("auditor")
    assert "data attach" in polstore.verify(*proof, data_signer=provider).reason
    endorsements.attach(Proof(Store.open("store"), proof[0]), signature)
    report = polstore.verify(*proof, data_signer=provider)
    assert report and f"{provider} signed" in report.explanations["data"]
    assert polstore.verify(*proof, data_signer=keys.signer()).verdict == "inconclusive"


@pytest.mark.parametrize("option", ["recipe_digest", "signer"])
def test_a_required_recipe_or_signer_must_be_the_proofs(proof, option):
    report = polstore.verify(*proof, intervals=1)
    right = report.recipe if option == "recipe_digest" else report.claims.signer
    assert polstore.verify(*proof, intervals=1, **{option: right})
    assert polstore.verify(*proof, **{option: right[:-64] + "0" * 64}).verdict == "rejected"
