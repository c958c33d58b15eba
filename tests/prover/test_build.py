"""`build` takes constructors as people write them, and the recorder's advice raises the grade."""

import numpy as np
import peft
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import polstore
from tests.models import digits, loss_fn, mlp, sgd

TOKENS = torch.randint(3, 60, (32, 8), generator=torch.Generator().manual_seed(0))
SIZES = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
CAN_REACH = "can reach the assurance `bound`"


def train(model, batches=lambda run: run.batches(digits(), 25), loss=loss_fn):
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=0.05)
    with polstore.record("store", model, optimizer, every=4) as run:
        for batch in batches(run):
            optimizer.zero_grad()
            loss(model, batch).backward()
            optimizer.step()
    return run.root


def on_meta():
    with torch.device("meta"):
        return nn.Sequential(mlp(), nn.BatchNorm1d(10))


def initialised(model):
    for module in model.to_empty(device="cpu").modules():
        getattr(module, "reset_parameters", lambda: None)()
    return model


def test_a_model_from_the_meta_device_is_seeded_if_the_factory_fills_it(dataset):
    root = train(polstore.build(lambda: initialised(on_meta())))
    report = polstore.verify(root, "store", data=dataset, all=True)
    assert (report.assurance, report.claims.start) == ("complete", "seed"), report.reason
    with pytest.warns(UserWarning, match="still on the meta device"):
        polstore.build(on_meta)


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    """Their weights look as trained ones do, and not as if they were freshly drawn."""
    folder = tmp_path_factory.mktemp("bases")
    for family, kind in (("Bert", "Model"), ("Llama", "ForCausalLM"), ("GPT2", "LMHeadModel")):
        sizes = SIZES | {"num_attention_heads": 2, "bos_token_id": 1, "eos_token_id": 1}
        config = getattr(transformers, f"{family}Config")(vocab_size=64, **sizes)
        model = getattr(transformers, f"{family}{kind}")(config)
        for weight in model.parameters():
            weight.data += 0.03 * torch.rand_like(weight) ** 4
        model.save_pretrained(folder / family)
    return folder


def classifier(base):
    return transformers.AutoModelForSequenceClassification.from_pretrained(base, num_labels=2)


def language_model(base):
    return transformers.AutoModelForCausalLM.from_pretrained(base)


def resized(rows, **options):
    def factory(base):
        (model := language_model(base)).resize_token_embeddings(rows, **options)
        return model

    return factory


def with_lora(base):
    config = peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"])
    return peft.get_peft_model(language_model(base), config)


def fine_tuned(model, base):
    def loss(model, batch):
        labels = batch[0][:, 0] % 2 if hasattr(model, "classifier") else batch[0]
        return model(batch[0], labels=labels).loss

    np.savez("tokens.npz", TOKENS)
    root = train(model.train(), lambda run: run.batches(TensorDataset(TOKENS), 8), loss)
    return polstore.verify(root, "store", data="tokens.npz", base=base, all=True)


@pytest.mark.slow(unless="new head|more tied")
@pytest.mark.parametrize(
    ("family", "factory", "start"),
    [
        pytest.param("Bert", classifier, "seed+base", id="new head"),
        pytest.param("GPT2", resized(67), "base", id="more tied rows"),
        pytest.param("Llama", resized(72), "seed+base", id="more rows in two matrices"),
        pytest.param("Llama", resized(60), "seed+base", id="fewer rows"),
        pytest.param("Llama", with_lora, "seed+base", id="LoRA"),
    ],
)
def test_a_factory_may_load_a_base_and_change_it(bases, capfd, family, factory, start):
    report = fine_tuned(polstore.build(factory, bases / family), bases / family)
    assert (report.assurance, report.claims.start) == ("complete", start), report.reason
    said = capfd.readouterr().err
    assert CAN_REACH in said and "gives with --base" in said and "make the model with" not in said


@pytest.mark.slow
def test_a_base_alone_needs_no_build(bases):
    report = fine_tuned(language_model(bases / "Llama"), bases / "Llama")
    assert (report.assurance, report.claims.start) == ("complete", "base"), report.reason


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["no build", "drawn rows", "a changed row", "a changed old row"])
def test_other_new_rows_than_the_mean_are_named_as_unexplained(bases, fault):
    if fault == "no build":
        model = resized(67)(bases / "GPT2")
    elif fault == "drawn rows":
        with pytest.warns(UserWarning, match="wte.weight was resized"):
            model = polstore.build(resized(67, mean_resizing=False), bases / "GPT2")
    else:
        model = polstore.build(resized(67), bases / "GPT2")
        model.lm_head.weight.data[0 if "old" in fault else -1, 0] += 1e-6
    report = fine_tuned(model, bases / "GPT2")
    assert report.verdict == "inconclusive", report.reason
    assert "wte.weight" in report.reason and "resized" in report.reason


def test_following_each_piece_of_advice_raises_the_grade_and_ends_that_advice(dataset, capfd):
    def outcome(model, **options):
        report = polstore.verify(train(model, **options), "store", data=dataset, all=True)
        return capfd.readouterr().err, report

    said, report = outcome(mlp(), batches=lambda run: DataLoader(digits(), 25, shuffle=True))
    assert "run.batches(dataset, batch_size)" in said and "polstore.build" in said
    assert (report.assurance, report.claims.order) == ("replayable", "chosen")
    said, report = outcome(mlp())
    assert "run.batches" not in said and "make the model with polstore.build" in said
    assert (report.assurance, report.claims.order) == ("replayable", "seeded")
    said, report = outcome(polstore.build(mlp))
    assert CAN_REACH in said and "polstore.build" not in said
    assert report.assurance == "complete"


def test_an_adopted_loader_is_told_only_to_start_under_polstore_run(capfd):
    train(mlp(), lambda run: run.batches(DataLoader(digits(), 25, shuffle=True)))
    said = capfd.readouterr().err
    assert "start the script as `polstore run --input" in said
    assert "run.batches" not in said and "polstore.build" not in said


@pytest.mark.slow
def test_under_torch_compile_it_names_the_way_that_needs_no_trace(capfd):
    model = torch.compile(polstore.build(mlp), backend="eager")
    with polstore.record("store", model, optimizer := sgd(model)) as run:
        for batch in run.batches(digits(), 50):
            optimizer.zero_grad()
            loss_fn(model, batch).backward()
            optimizer.step()
    assert "`polstore run --checkpoints PATTERN`" in capfd.readouterr().err
