import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import polstore
from evaluation import starts
from evaluation.parties import acting_as
from polstore import disk, home, limits
from polstore.judge import start
from polstore.recipe.start import statistics
from polstore.recipe.start.constructor import is_close
from tests.auditor.editing import edited
from tests.models import digits, loss_fn, mlp, sgd, train

pytestmark = pytest.mark.filterwarnings("ignore:.*changed after polstore.build")


def record(model, loss=loss_fn, batch=None, optimizer=None, **options):
    optimizer = optimizer or sgd(model)
    with polstore.record("store", model, optimizer, loss, self_check=False, **options) as run:
        optimizer.zero_grad()
        run.loss(digits()[:8] if batch is None else batch).backward()
        optimizer.step()
    return run.root


def verify(root, **options):
    return polstore.verify(root, "store", seed=0, **options)


@pytest.mark.slow(unless="default|truncated")
@pytest.mark.parametrize("scheme", starts.SCHEMES)
def test_a_usual_scheme_rebuilds_from_its_seed_and_passes_the_statistics_without_one(scheme):
    torch.manual_seed(0)
    built = verify(record(polstore.build(starts.initialised, mlp, scheme)))
    plain = verify(record(starts.initialised(mlp, scheme)))
    assert (built.verdict, built.claims.start) == ("verified", "seed")
    assert (plain.verdict, plain.claims.start) == ("verified", "statistical")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["GPT2", "Llama"])
def test_a_language_model_rebuilds_from_its_seed_and_passes_the_statistics_without_one(family):
    import transformers

    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    tokens = {"vocab_size": 128, "bos_token_id": 1, "eos_token_id": 1, "pad_token_id": 0}
    config = getattr(transformers, f"{family}Config")(intermediate_size=48, **sizes, **tokens)
    factory = transformers.AutoModelForCausalLM.from_config
    text = torch.tensor([[*b"a proof"]] * 2)

    def loss(model, ids):
        return model(ids, labels=ids, use_cache=False).loss

    torch.manual_seed(0)
    built = verify(record(polstore.build(factory, config), loss, text))
    plain = verify(record(factory(config), loss, text))
    assert (built.verdict, built.claims.start) == ("verified", "seed")
    assert (plain.verdict, plain.claims.start) == ("verified", "statistical")


def test_honest_starts_raise_no_false_alarm():
    torch.manual_seed(0)
    models = [starts.initialised(m, scheme) for m in starts.MODELS for scheme in starts.SCHEMES]
    assert not any(starts.doubts(model, start.SIGNIFICANCE, spectral=True) for model in models)


def test_random_values_in_a_low_rank_order_pass_the_ks_test_and_fail_the_spectral_one():
    rng = np.random.default_rng(0)
    order = (rng.normal(size=(64, 4)) @ rng.normal(size=(4, 64))).ravel().argsort().argsort()
    matrix = np.sort(rng.normal(0, 0.02, 64 * 64))[order].reshape(64, 64)
    assert statistics.doubt(matrix, (), 0.01, rng, spectral=False) is None
    assert "spectral" in statistics.doubt(matrix, (), 0.01, rng, spectral=True)


def test_a_huge_value_in_the_start_makes_no_room_for_changing_the_others():
    built = torch.randn(1000, generator=torch.Generator().manual_seed(0))
    built[0] = 1e9
    assert is_close(built, torch.nextafter(built, 2 * built))
    assert not is_close(built, built + 0.01)


@pytest.fixture
def trained(tmp_path):
    """A parent's root, and the model that it ends with."""
    with acting_as("prover", tmp_path):
        yield train("store", epochs=12, every=42)


def test_trained_weights_are_unexplained_until_the_auditor_brings_them_as_a_base(trained):
    model = trained[1]
    save_file({f"body.{name}": t for name, t in model.state_dict().items()}, "base.safetensors")
    save_file(mlp().state_dict(), "other.safetensors")
    root = record(model)
    assert "--base" in verify(root).reason and verify(root).claims.start == "unexplained"
    assert verify(root, base="base.safetensors").claims.start == "base"
    assert verify(root, base="base.safetensors")
    assert "shares no weights" in verify(root, base="other.safetensors").reason


def test_a_new_head_on_a_base_is_tested_statistically_unless_it_was_built(trained):
    model = trained[1]
    save_file(model.state_dict(), "base.safetensors")
    body = model[1].weight.detach().clone(), model[1].bias.detach().clone()
    model[3] = nn.Linear(32, 10)
    assert verify(record(model), base="base.safetensors").claims.start == "base+statistical"
    model[1].weight.data, model[1].bias.data = body
    model[3] = polstore.build(nn.Linear, 32, 10)
    assert verify(record(model), base="base.safetensors").claims.start == "seed+base"


def test_a_used_optimizer_is_explained_only_by_a_parent():
    optimizer = sgd(model := polstore.build(mlp))
    parent = record(model, optimizer=optimizer)
    child = verify(record(model, optimizer=optimizer, parent=parent))
    assert (child.verdict, child.claims.start) == ("verified", "parent")
    fresh = sgd(model := polstore.build(mlp))
    fresh.load_state_dict(optimizer.state_dict())
    report = verify(record(model, optimizer=fresh))
    assert report.verdict == "inconclusive" and "not a fresh optimizer's" in report.reason


def replayed_audits(root, **options):
    stages = []
    assert verify(root, progress=lambda stage, *_: stages.append(stage), **options)
    return stages.count("Checking the ledger")


def test_a_chain_is_verified_once_and_again_only_when_more_is_demanded(trained):
    root, model = trained
    for _ in range(2):
        root = train("store", model=model, parent=root, epochs=1)[0]
    assert replayed_audits(root, intervals=1) == 3
    assert replayed_audits(root, intervals=1) == 1
    assert replayed_audits(root, all=True, strict=True) == 3
    assert replayed_audits(root) == 1


def test_a_remembered_parent_does_not_stand_in_for_another_base(trained):
    save_file(trained[1].state_dict(), "base.safetensors")
    save_file(mlp().state_dict(), "other.safetensors")
    child = record(trained[1], parent=record(trained[1]))
    assert [replayed_audits(child, base="base.safetensors") for _ in range(2)] == [2, 1]
    assert "shares no weights" in verify(child, base="other.safetensors").reason


def test_a_chain_past_the_limit_is_verified_in_parts(trained, monkeypatch):
    monkeypatch.setattr(limits, "PARENT_CHAIN", 1)
    middle = record(trained[1], parent=trained[0])
    last = record(trained[1], parent=middle)
    assert "chain of parents is over the limit" in verify(last).reason
    assert verify(middle) and verify(last)


def test_a_child_is_as_weak_as_its_parents_start():
    torch.manual_seed(0)
    parent, model = train("store", model=mlp())
    child = train("store", model=model, parent=parent)[0]
    assert verify(child).claims.start == "parent+statistical"
    assert verify(child, strict=True).verdict == "inconclusive"


def test_a_parent_that_is_rejected_later_takes_its_remembered_children_with_it(prover):
    def change_a_rate(tip):
        tip["links"][2]["log"]["steps"][0]["operations"][1]["settings"] = [{"lr": 1.0}]

    with prover():
        honest, model = train("store", every=3)
        parent = edited((honest, "store"), change_a_rate)[0]
        child = record(model, parent=parent)
        grandchild = record(model, parent=child)
    # Only the last interval is sure to be chosen, so some seed misses the forged one.
    assert any(polstore.verify(child, "store", intervals=1, seed=seed) for seed in range(20))
    assert verify(parent, all=True).verdict == "rejected"
    report = verify(grandchild, intervals=5)
    assert report.verdict == "rejected" and f"parent proof {parent}" in report.reason
    assert not home.read(f"verified/{parent}.json")


def test_a_parent_explains_nothing_that_it_does_not_end_with(trained):
    stolen = train("store", epochs=12, every=42, seed=1)[1]
    report = verify(record(stolen, parent=trained[0]))
    assert report.verdict == "inconclusive" and "unexplained" in report.reason


def test_a_parent_by_another_signer_is_pointed_out(trained, tmp_path, monkeypatch):
    log_keys = home.path("log-keys")
    monkeypatch.setenv("POLSTORE_HOME", str(tmp_path / "other"))
    disk.make_folder(home.path()).joinpath("log-keys").symlink_to(log_keys)
    assert "ANOTHER signer" in verify(record(trained[1], parent=trained[0])).explanations["start"]


def test_many_fills_cannot_spell_out_a_model():
    model = polstore.build(mlp)
    for index in range(1030):
        model.register_buffer(f"cell{index}", torch.tensor(100.0 + index))
    assert "unexplained" in verify(record(model)).reason


def test_a_parents_earlier_checkpoint_explains_a_start_once_all_of_it_is_replayed():
    parent, model = train("proofs", every=1, epochs=4)
    model.load_state_dict(polstore.mount("proofs").state_dict(parent, step=25))
    child, _ = train("proofs", model=model, parent=parent, name="child")
    report = polstore.verify(child, "proofs", intervals=3)
    assert report.verdict == "inconclusive" and "checkpoint at step 25" in report.reason
    assert polstore.verify(parent, "proofs", all=True)
    report = polstore.verify(child, "proofs", intervals=3)
    assert (report.verdict, report.claims.start) == ("verified", "parent"), report.reason


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.bfloat16])
def test_masks_and_counts_of_any_type_are_plain_fills_that_cost_little(dtype):
    model = polstore.build(mlp)
    model.mask = nn.Buffer(torch.ones(1, 40, 40).tril().to(dtype))
    model.count = nn.Buffer(torch.arange(2 if dtype == torch.bool else 99).to(dtype))
    model.lowest = nn.Buffer(torch.full((99,), torch.iinfo(torch.int64).min))
    report = polstore.verify(train("proofs", model=model, epochs=1)[0], "proofs", strict=True)
    assert report and "plain fills" in report.explanations["start"], report.reason
