"""Honest runs of small models stay within the budget, and each hidden channel is counted."""

import random
import re
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import polstore
from evaluation.tasks import text
from tests.freedom.schedules import SCHEDULES
from tests.models import digits, loss_fn, mlp
from tests.prover.loops import loop, plain_step, start


def tiny():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 10))


def audited(run, **options):
    report = polstore.verify(run.root, "proofs", seed=0, **options)
    assert report, report.reason
    assert f"{report.freedom_bits:,} bits" in report.explanations["freedom"]
    assert f"{report.freedom_budget:,} bits" in report.explanations["freedom"]
    return report


def long_loop(model=None, optimizer=None, *args, **options):
    """500 steps of a model that gets only the floor of the budget."""
    usual = {"batches": lambda run: run.batches(digits(), 8), "epochs": 20, "every": 20}
    return loop(model or start(tiny), optimizer, *args, **usual | options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OneCycleLR", "WarmRestarts, doubling", "cosine_with_restarts"])
def test_a_schedule_with_layer_wise_rates(name):
    model = start(lambda: nn.Sequential(tiny(), *(nn.Linear(10, 10) for _ in range(7))))
    groups = [
        {"params": [p], "lr": 0.01 * 0.85 ** (n // 2), "weight_decay": 0.05 * (p.dim() - 1)}
        for n, p in enumerate(model.parameters())
    ]
    schedule = SCHEDULES[name](optimizer := torch.optim.AdamW(groups), 500)
    audited(long_loop(model, optimizer, after=lambda _: schedule.step()), strict=True)


@pytest.mark.slow
def test_reducing_the_rate_on_plateaus():
    optimizer = torch.optim.SGD((model := start(tiny)).parameters(), lr=0.5)
    schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.9, patience=6)

    def step(run, optimizer, batch):
        optimizer.zero_grad()
        (loss := run.loss(batch)).backward()
        optimizer.step()
        schedule.step(loss.item())

    report = audited(long_loop(model, optimizer, step=step), strict=True)
    assert optimizer.param_groups[0]["lr"] < 0.5 * 0.9**40
    assert any("so small" in limit for limit in report.limits)


@pytest.mark.slow
def test_a_scaler_that_overflows_all_the_time():
    scaler = torch.amp.GradScaler("cpu", growth_interval=2)

    def step(run, optimizer, batch):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = run.loss(batch)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()

    report = audited(long_loop(step=step, scaler=scaler, epochs=60), strict=True)
    assert sum(len(each.overflows) for each in report.intervals) > 50
    assert report.freedom_bits < audited(long_loop()).freedom_bits + 400


def sentences():
    """Rows of the licence's text, padded with labels that count for nothing."""
    ids = text().tensors[0][:640]
    lengths = torch.randint(3, 13, (len(ids), 1), generator=torch.Generator().manual_seed(0))
    return TensorDataset(ids, ids.masked_fill(torch.arange(12) >= lengths, -100))


def next_token_loss(model, batch, reduction="mean"):
    ids, labels = batch[:2]
    return F.cross_entropy(model(ids)[:, :-1].mT, labels[:, 1:], reduction=reduction)


WEIGHINGS = {
    "a share of the tokens": (next_token_loss, lambda run, b, own, all: run.loss(b) * own / all),
    "a sum over the count": (
        lambda m, b: next_token_loss(m, b, "sum"),
        lambda run, b, own, all: run.loss(b) / all,
    ),
    "the count in the batch": (
        lambda m, b: next_token_loss(m, b, "sum") / b[2],
        lambda run, b, own, all: run.loss([*b, all]),
    ),
    "a count that is off": (
        lambda m, b: next_token_loss(m, b, "sum") / b[2],
        lambda run, b, own, all: run.loss([*b, all + random.randrange(2)]),
    ),
}


@pytest.mark.slow(unless="share")
@pytest.mark.parametrize("how", WEIGHINGS)
def test_accumulation_weighted_by_tokens_is_free_only_if_the_batches_give_the_counts(how):
    loss, weighed = WEIGHINGS[how]

    def step(run, optimizer, batch):
        parts = list(zip(*(tensor.chunk(2) for tensor in batch), strict=True))
        counts = [int((labels[:, 1:] != -100).sum()) for _, labels in parts]
        optimizer.zero_grad()
        for part, count in zip(parts, counts, strict=True):
            weighed(run, list(part), count, sum(counts)).backward()
        optimizer.step()

    model = start(lambda: nn.Sequential(nn.Embedding(128, 4), nn.Linear(4, 128)))
    rows = sentences()
    run = long_loop(model, None, loss, step=step, batches=lambda r: r.batches(rows, 16), epochs=15)
    report = audited(run)
    assert report.claims.order == "seeded"
    assert (report.claims.freedom == "over budget") == (how == "a count that is off")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Llama", "Bert", "T5"])
def test_a_tiny_transformer_with_a_graph_for_each_size(family):
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "vocab_size": 128}
    own = {"d_ff": 16, "d_kv": 8, "decoder_start_token_id": 0} if family == "T5" else {}
    config = getattr(transformers, f"{family}Config")(intermediate_size=16, **sizes, **own)
    head = {"Llama": "CausalLM", "Bert": "MaskedLM", "T5": "Seq2SeqLM"}[family]
    model = polstore.build(getattr(transformers, f"AutoModelFor{head}").from_config, config)

    def loss(model, batch):
        return model(batch[0], labels=batch[0], use_cache=False).loss * len(batch[0]) / 8

    rows = TensorDataset(text().tensors[0][:20])
    optimizer = torch.optim.AdamW(model.parameters())
    audited(loop(model, optimizer, loss, batches=lambda run: run.batches(rows, 8)), strict=True)


@pytest.mark.slow
def test_the_trainer_of_transformers_with_accumulation():
    from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

    config = GPT2Config(vocab_size=128, n_positions=12, n_embd=8, n_layer=1, n_head=1)
    settings = TrainingArguments(
        "out",
        max_steps=400,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        warmup_steps=20,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    rows = [{"input_ids": ids, "labels": labels} for ids, labels in sentences()]
    trainer = Trainer(polstore.build(GPT2LMHeadModel, config), settings, train_dataset=rows)
    recorder = polstore.record_trainer(trainer, "proofs", every=5)
    trainer.train()
    assert audited(recorder).claims.freedom == "within budget"


def choosing_the_rate(run, optimizer, batch):
    optimizer.param_groups[0]["lr"] = random.random() / 10
    plain_step(run, optimizer, batch)


def choosing_the_clipping(run, optimizer, batch):
    optimizer.zero_grad()
    run.loss(batch).backward()
    run.clip_grad_norm_(random.random())
    optimizer.step()


def choosing_the_batch_sizes(run, optimizer, batch):
    cuts = sorted(random.sample(range(1, 8), 3))
    for part in zip(*(tensor.tensor_split(cuts) for tensor in batch), strict=True):
        plain_step(run, optimizer, list(part))


def choosing_a_number_in_the_batch(run, optimizer, batch):
    plain_step(run, optimizer, [*batch, random.random()])


def choosing_the_signs_of_zeros(run, optimizer, batch):
    plain_step(run, optimizer, [*batch, 1.0, *(random.choice([0.0, -0.0]) for _ in range(7))])


def choosing_a_dampening_next_to_one(run, optimizer, batch):
    optimizer.param_groups[0]["dampening"] = 1 - 1e-12 * random.random()
    plain_step(run, optimizer, batch)


def choosing_the_last_bits_of_the_rate(run, optimizer, batch):
    optimizer.param_groups[0]["lr"] = 0.1 * (1 + 8e-7 * random.random())
    plain_step(run, optimizer, batch)


def choosing_the_stride_of_an_axis_of_size_one(run, optimizer, batch):
    images = batch[0].as_strided(batch[0].shape, (64, random.randrange(10**6), 8, 1))
    plain_step(run, optimizer, [images, batch[1]])


@pytest.mark.slow(unless="last_bits|stride|a_number|clipping")
@pytest.mark.parametrize(
    ("step", "part"),
    [
        (choosing_the_signs_of_zeros, "single numbers in batches"),
        (choosing_a_dampening_next_to_one, "the last bits of the steps' numbers"),
        (choosing_the_last_bits_of_the_rate, "optimizer settings"),
        (choosing_the_stride_of_an_axis_of_size_one, "forms of batches"),
        (choosing_the_rate, "optimizer settings"),
        (choosing_the_clipping, "clipping"),
        (choosing_the_batch_sizes, "batch sizes"),
        (choosing_a_number_in_the_batch, "single numbers in batches"),
    ],
)
def test_each_choice_at_every_step_is_counted_and_named(step, part):
    def loss(model, batch):
        return loss_fn(model, batch[:2]) * (batch[2] if len(batch) > 2 else 1)

    run = long_loop(None, None, loss, step=step)
    report = polstore.verify(run.root, "proofs", strict=True)
    assert report.claims.freedom == "over budget" and f"Most are in {part}." in report.reason


@pytest.mark.slow(unless="over")
@pytest.mark.parametrize(("orders", "freedom"), [([-1], "within budget"), ([1, -1], "over budget")])
def test_swapping_columns_of_one_type_is_a_choice(orders, freedom):
    rows = TensorDataset(*torch.rand(2, 200, 8, generator=torch.Generator().manual_seed(0)))

    def batches(run):
        return (batch[:: random.choice(orders)] for batch in run.batches(rows, 2))

    model = start(lambda: nn.Linear(8, 8))
    run = long_loop(model, None, lambda m, b: F.mse_loss(m(b[0]), b[1]), batches=batches)
    assert audited(run).claims.freedom == freedom


def test_parameters_that_are_unused_or_only_decay_buy_no_budget():
    def factory():
        return nn.ModuleList([mlp(), nn.Linear(400, 400), nn.Linear(400, 400)])

    def loss(model, batch):
        return loss_fn(model[0], batch) + model[1].weight.square().sum()

    report = audited(loop(start(factory), loss=loss))
    counted = re.search(r"for ([\d,]+) trained", report.explanations["freedom"])[1]
    assert 1000 < int(counted.replace(",", "")) <= sum(p.numel() for p in mlp().parameters())


@pytest.mark.slow
def test_a_long_chain_of_like_rounds_shares_one_budget():
    model = start(tiny)
    parent = None
    for _ in range(20):
        optimizer = torch.optim.AdamW(model.parameters())
        schedule = SCHEDULES["CosineAnnealingLR"](optimizer, 7)
        with warnings.catch_warnings(action="ignore"):  # That the weights changed after `build`.
            run = loop(model, optimizer, after=lambda _, s=schedule: s.step(), parent=parent)
        parent = run.root
    assert "and its parents" in audited(run, strict=True).explanations["freedom"]
