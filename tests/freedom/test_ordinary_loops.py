"""Honest loops keep their grade however long they run, or are told at once why they cannot."""

import random
import re

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from msgspec.structs import replace
from torch import nn
from torch.utils.data import TensorDataset

import polstore
from polstore.judge.budget import NUMBERS
from polstore.proof import documents as d
from polstore.proof.documents import Hint
from polstore.proof.reader import Proof
from polstore.recipe.kernels import denormals
from polstore.store.objects import Store
from tests.freedom.decoding import decoded_steps
from tests.models import digits, mlp


def train(steps, *, factory=mlp, change=None, takes=None, data=None, size=16, parts=1, **options):
    """`takes` says of each batch whether to train on it, or to "skip" it, or to "break"."""
    data = data or digits()
    np.savez("data.npz", *data.tensors)
    model = polstore.build(factory)
    optimizer = torch.optim.SGD(model.parameters(), **{"lr": 0.05} | options.pop("sgd", {}))
    seen = 0
    with polstore.record("proofs", model, optimizer, **options) as run:
        while run.step < steps:
            for number, (x, y) in enumerate(run.batches(data, size)):
                if run.step == steps or (choice := takes and takes(number)) == "break":
                    break
                if choice != "skip":
                    x = change(x) if change else x
                    (F.cross_entropy(model(x), y) / parts).backward()
                    if not (seen := seen + 1) % parts:
                        optimizer.step()
                        optimizer.zero_grad()
    return run.root


def audit(root, **options):
    return polstore.verify(root, "proofs", data="data.npz", **options)


def each_sample(*transforms):
    from torchvision.transforms import v2

    augment = v2.Compose([getattr(v2, name)(*given) for name, *given in transforms])
    return lambda images: torch.stack([augment(image) for image in images])


@pytest.mark.slow
def test_flips_that_a_seeded_draw_decides_cost_nothing_as_the_run_grows(capsys):
    change = each_sample(("RandomCrop", 8, 1), ("RandomHorizontalFlip",))
    short, long = (audit(train(n, change=change, name=str(n))) for n in (60, 180))
    assert short.assurance == long.assurance == "complete"
    assert long.freedom_bits < short.freedom_bits + 120 * 16 / 4
    assert capsys.readouterr().err.count("can reach the assurance `bound`") == 2


@pytest.mark.slow
def test_nor_does_any_other_branch_on_such_a_draw():
    def change(x):
        return 1 - x if torch.rand(1) < 0.3 else x

    short, long = (audit(train(n, change=change, name=str(n))) for n in (100, 600))
    assert short.assurance == long.assurance == "complete"
    assert long.freedom_bits < short.freedom_bits + 50


@pytest.mark.slow
def test_a_branch_that_the_prover_decides_costs_its_bit():
    def change(x):
        return 1 - x if random.random() < 0.5 else x

    short, long = (audit(train(n, change=change, name=str(n))) for n in (100, 600))
    assert long.freedom_bits > short.freedom_bits + 480


@pytest.mark.parametrize(
    ("transforms", "named"),
    [
        ([("RandomResizedCrop", 8)], "RandomResizedCrop"),
        ([("RandomCrop", 8, 1), ("RandomResizedCrop", 8, (0.5, 1.0))], "Random"),
    ],
)
def test_a_grade_that_cannot_hold_is_not_promised_and_the_line_is_named(transforms, named, capsys):
    train(6, change=each_sample(*transforms))
    [said] = capsys.readouterr().err.splitlines()
    assert "only the assurance `replayable`" in said and named in said and "F.affine_grid" in said
    assert re.search(r"test_ordinary_loops\.py:\d+ \(`return lambda images", said)


def test_so_is_a_number_from_pythons_own_generator_within_the_first_interval(capsys):
    def change(x):
        return x * random.uniform(0.5, 1)

    report = audit(train(100, change=change))
    said = capsys.readouterr().err
    assert said.count("only the assurance `replayable`") == 1 and "`return x * random" in said
    assert report.assurance == "replayable"


def test_a_schedule_in_the_loop_is_not_taken_for_chance(capsys):
    counter = iter(range(1000))
    root = train(100, change=lambda x: x * (1 + np.cos(next(counter) / 3) / 9).item())
    assert "replayable" not in capsys.readouterr().err and audit(root).assurance == "complete"


@pytest.mark.slow
def test_weights_that_keep_wandering_are_followed_however_many_intervals_that_takes():
    x = torch.randn(4000, 64)
    data = TensorDataset(x, (x @ torch.randn(64, 10) / 4 + torch.randn(4000, 10)).argmax(1))
    sgd = {"lr": 0.1, "momentum": 0.9, "weight_decay": 0.03}
    root = train(1100, data=data, size=32, sgd=sgd, every=10, self_check=False)
    report = audit(root)
    assert report.assurance == "complete" and len(report.intervals) == 110
    assert "wander" in report.explanations["coverage"]
    [remedy] = audit(root, intervals=20).to_raise
    assert "takes 110 here" in remedy.action


@pytest.mark.slow
def test_stopping_early_is_free_and_each_skip_costs_its_bits(monkeypatch):
    """Without a hint, as only the first of these runs could be described by one."""
    monkeypatch.setattr("polstore.prover.hinting.hint_for", lambda _: Hint())

    def bits(name, takes):
        report = audit(train(200, takes=takes, size=4, name=name), strict=True)
        assert (report.assurance, report.claims.order) == ("complete", "seeded")
        return report.freedom_bits, report.explanations["order"]

    whole, words = bits("whole", None)
    assert "skipped" not in words
    assert bits("short epochs", lambda number: number == 30 and "break")[0] < whole + 64
    few, words = bits("a few", lambda _: random.random() < 0.03 and "skip")
    assert whole + 16 < few < whole + 400 and re.search(r"skipped \d+ rows", words)


def test_a_run_that_picks_its_batches_by_skipping_is_over_budget():
    root = train(500, takes=lambda _: random.random() < 0.95 and "skip", size=1, every=100)
    report = audit(root)
    assert report.assurance == "replayable" and "skipped batches" in report.to_raise[0].action


class Residual(nn.Linear):
    def forward(self, x):
        return x + super().forward(x).relu() / 10


def deep(layers):
    blocks = (Residual(8, 8) for _ in range(layers))
    return lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 8), *blocks, nn.Linear(8, 10))


@pytest.mark.slow(unless="^100-1]|^2-32")
@pytest.mark.parametrize(("layers", "parts"), [(100, 1), (2, 32), (100, 32)])
def test_many_layers_and_many_micro_batches_cost_once(layers, parts):
    report = audit(train(3, factory=deep(layers), parts=parts, size=2), strict=True)
    assert report.assurance == "complete" and report.freedom_bits < 0.8 * 16_384


@pytest.mark.slow
def test_a_hundred_thousand_steps_take_hardly_more_bits_than_a_thousand():
    root = train(2, size=20)
    proof = Proof(Store.open("proofs"), root)
    log = proof.log(0)
    feed, traced, _ = log.steps[-1].operations

    def step(number, total):
        batch = replace(feed.batch, source=d.Ordered(0, number // 10, number % 10 * 20))
        rate = (
            0.05
            * min(20 * number / total, 1)
            * (1 + np.cos(np.pi * max(number / total - 0.05, 0)))
            / 2
        )
        return d.Step((d.Feed(batch), traced, d.Update(({"lr": float(rate)},))))

    def bits(total):
        firsts = range(0, total, 50)
        logs = (
            replace(log, steps=tuple(step(n, total) for n in range(at, at + 50))) for at in firsts
        )
        return decoded_steps(proof.header, proof.recipe, logs, proof.datasets)[1].numbers

    assert bits(100_000) < bits(1000) + 128 < NUMBERS.floor / 2


@pytest.mark.parametrize("threads", [1, 2])
def test_flushing_denormal_numbers_is_recorded_and_replayed(threads):
    def change(x):
        tiny = x.repeat(1, 128, 1, 1) * 1e-20 * 1e-20
        return x + (tiny * 1e20 * 1e20).mean(1, keepdim=True)

    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with denormals.like(dict.fromkeys([denormals.HERE, denormals.IN_WORKERS], True)):
            flushed = train(4, change=change, name="flushed")
        plain = train(4, change=change, name="plain")
        assert audit(flushed, exact=True) and audit(plain, exact=True)
        assert not denormals.switches() and float(torch.full((1 << 17,), 1e-40).mul(2).min())
    finally:
        torch.set_num_threads(before)
    switches = Proof(Store.open("proofs"), flushed).log(0).environment.switches
    assert [*switches] == [denormals.HERE, denormals.IN_WORKERS][:threads]
