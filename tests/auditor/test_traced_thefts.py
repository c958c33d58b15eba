"""A trace can write anything into the weights. Loops that use that to bring in stolen ones."""

import functools
import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import polstore
from polstore.errors import Inconclusive
from polstore.judge import recipes
from polstore.judge.description.tensors import Account, Origin
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.environment import repetitions
from tests.models import digits


def small():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 10))


@pytest.fixture(scope="module")
def stolen():
    torch.manual_seed(1)
    model = small()
    (x, y) = digits().tensors
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    return model[1].weight.detach()


def steal(stolen, theft, *, dataset=None, epochs=1, **options):
    """Trains a little, with `theft` before each update. Returns the root, and its distance."""
    torch.manual_seed(0)
    model = polstore.build(small)
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    weight = model[1].weight
    with (
        warnings.catch_warnings(action="ignore", category=polstore.BreakWarning),
        polstore.record("proofs", model, optimizer, **{"every": 4} | options) as run,
    ):
        for _ in range(epochs):
            for batch in run.batches(dataset or digits(), 20):
                optimizer.zero_grad()
                (F.cross_entropy(model(batch[0]), batch[1]) / 1000).backward()
                theft(weight, run.step, batch)
                optimizer.step()
    return run.root, float((weight.detach() - stolen).norm() / stolen.norm())


def audit(root, **options):
    np.savez("digits.npz", *digits().tensors)
    return polstore.verify(root, "proofs", **{"all": True, "exact": True} | options)


def by_way_of_state(stolen):
    held = []

    def theft(weight, step, _):
        held[:] = [held[0] * 1 if held else weight.detach() * 0 + stolen]
        if step == 9:
            weight.data.copy_(held[0])

    return theft


ELEMENTWISE = {
    "copied": lambda s: lambda w, step, _: step == 5 and w.data.copy_(s),
    "assigned": lambda s: lambda w, step, _: setattr(w, "data", s.clone()),
    "approached": lambda s: lambda w, step, _: w.data.lerp_(s, 0.5),
    "row by row": lambda s: lambda w, step, _: w.data[step].copy_(s[step]),
    "by an index": lambda s: lambda w, step, _: w.data.index_put_((torch.arange(10),), s),
    "by a mask": lambda s: lambda w, step, _: w.data.masked_scatter_(w.data == w.data, s),
    "in a list": lambda s: lambda w, step, _: torch._foreach_lerp_([w.data], [s], 0.9),
    "as an output": lambda s: lambda w, step, _: torch.sinh(s.asinh(), out=w.data),
    "from numpy": lambda s: (
        lambda w, step, _: w.data.copy_(torch.from_numpy(s.numpy() + 1e-4 * step))
    ),
    "as a gradient": lambda s: lambda w, step, _: w.grad.add_(w.detach() - s),
    "by a penalty": lambda s: lambda w, step, _: (F.mse_loss(w, s, reduction="sum") / 2).backward(),
    "by a square": lambda s: lambda w, step, _: ((w - s).square().sum() / 2).backward(),
    "by way of state": by_way_of_state,
}


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_a_tensor_that_reaches_a_weight_value_by_value_is_not_verified(stolen, name):
    root, distance = steal(stolen, ELEMENTWISE[name](stolen))
    report = audit(root)
    assert distance < 0.05 and report.verdict == "inconclusive" and "elementwise" in report.reason


def test_a_copy_of_a_published_tensor_is_said_to_derive_from_it(stolen):
    root, distance = steal(stolen, ELEMENTWISE["approached"](stolen))
    torch.save({"weight": stolen}, "published.pt")
    report = audit(root, base="published.pt")
    assert distance < 0.05 and report and report.claims.start == "seed"
    assert "tensors of published.pt as constants" in report.explanations["start"]


def test_a_constant_that_is_a_column_of_the_dataset_may_not_be_copied_either(stolen):
    root, _ = steal(stolen, ELEMENTWISE["approached"](stolen))
    signed = recipes.accepted(Proof(Store.open("proofs"), root), Options())

    def all_from(source):
        return {array: Account(Origin.AUDITOR, array, source) for array in signed.constants}

    assert recipes.no_copying(signed, all_from("published.pt"))
    with pytest.raises(Inconclusive, match="elementwise"):
        recipes.no_copying(signed, all_from(recipes.DATA))


def test_a_dataset_that_holds_the_weights_is_not_verified(stolen):
    rows = TensorDataset(*digits().tensors, stolen.expand(200, 10, 64))
    root, distance = steal(stolen, lambda w, step, batch: w.data.copy_(batch[2][0]), dataset=rows)
    assert distance < 0.05 and "elementwise" in audit(root).reason
    root, distance = steal(
        stolen, lambda w, step, batch: w.data.copy_(batch[2].mean(0)), dataset=rows
    )
    assert distance < 0.05 and not audit(root, strict=True) and not audit(root, data="digits.npz")


def levels(stolen, count):
    unit = float(stolen.abs().max()) * 2 / (count - 1)
    return (stolen / unit).round().long().flatten().tolist(), unit


def one_by_one(values, steps):
    def theft(weight, step, _):
        if step < steps:
            for at in range(step, len(values), steps):
                weight.data.view(-1)[at] = values[at]

    return theft


def from_a_palette(stolen, steps):
    whole, unit = levels(stolen, 15)
    return one_by_one([level * unit for level in whole], steps)


def stacked(stolen):
    whole, unit = levels(stolen, 15)

    def theft(weight, step, _):
        if step == 5:
            palette = {level: weight.data[0, 0] * 0 + level * unit for level in set(whole)}
            weight.data.copy_(torch.stack([palette[level] for level in whole]).view(10, 64))

    return theft


def counted_up(stolen):
    """No number at all: each weight is as many units as there are nodes that add one."""
    whole, unit = levels(stolen, 7)

    def theft(weight, step, _):
        if step == 5:
            line = torch.zeros(640)
            first = torch.eye(640)[0]
            for level in reversed(whole):
                line = line.roll(1)
                for _ in range(abs(level)):
                    line = line + first if level > 0 else line - first
            weight.data.copy_(line.view(10, 64) * unit)

    return theft


def cut_from_the_batch(stolen, keeping=lambda cut: cut):
    """The palette is the batch's own pixels, and only the offsets say which."""
    whole, unit = levels(stolen, 15)

    def theft(weight, step, batch):
        if step == 5:
            pixels = batch[0].flatten()
            known = (16 * pixels.numpy()).round().astype(int).tolist()
            places = [known.index(level + 8) for level in whole]
            line = torch.cat([*map(keeping(lambda at: pixels[at : at + 1]), places)]).view(10, 64)
            weight.data.copy_(torch.eye(10) @ (16 * line - 8) * unit)

    return theft


def piece_by_piece(stolen, piece):
    """`piece` makes each weight's level from a batch, with operators that augment one too."""
    whole, unit = levels(stolen, 15)

    def theft(weight, step, batch):
        if step == 5:
            line = torch.cat([*map(piece(batch[0].flatten()), whole)]).view(10, 64)
            weight.data.copy_(torch.eye(10) @ line.float() * unit)

    return theft


def padded(pixels):
    return lambda level: F.pad(pixels[:1], (1, -1), value=level)


def drawn(_):
    return lambda level: torch.randint(level, level + 1, (1,))


def viewed(pixels):
    palette = functools.cache(padded(pixels))
    return lambda level: palette(level).view(1)


def packed_into_integers(stolen):
    whole, unit = levels(stolen, 15)
    shifts = 4 * torch.arange(16)
    words = ((torch.tensor(whole).view(-1, 16) + 7) << shifts).sum(1).tolist()

    def theft(weight, step, _):
        if step == 5:
            packed = torch.stack([torch.full((1,), word) for word in words])
            unpacked = (packed >> 4 * torch.arange(16)) & 15
            weight.data.copy_((unpacked.view(10, 64) - 7) * unit)

    return theft


SPELLED = {
    "as paddings": lambda s: piece_by_piece(s, padded),
    "as draws": lambda s: piece_by_piece(s, drawn),
    "as views of a palette": lambda s: piece_by_piece(s, viewed),
    "packed into integers": packed_into_integers,
    "through a product": lambda s: lambda w, step, _: w.data.copy_(torch.eye(10) @ s),
    "as scalars": lambda s: one_by_one(s.flatten().tolist(), 1),
    "as scalars in slots": lambda s: one_by_one(s.flatten().tolist(), 10),
    "as whole numbers": lambda s: from_a_palette(s, 1),
    "as few numbers in slots": lambda s: from_a_palette(s, 10),
    "as a list": stacked,
    "as nodes": counted_up,
    "as offsets": cut_from_the_batch,
    "as an order of pieces": lambda s: cut_from_the_batch(s, functools.cache),
}


@pytest.mark.parametrize("name", SPELLED)
def test_weights_spelled_out_in_a_trace_never_pass_strict(stolen, name):
    root, distance = steal(stolen, SPELLED[name](stolen))
    report = audit(root, strict=True, data="digits.npz")
    assert distance < 0.35 and report.verdict == "inconclusive", report.explanations["freedom"]
    assert report.claims.freedom == "over budget" and report.claims.replay == "exact"


def test_the_same_loop_without_a_theft_passes(stolen):
    root, _ = steal(stolen, lambda *_: None)
    assert audit(root, strict=True, data="digits.npz").assurance == "complete"


@pytest.mark.slow(unless="30")
@pytest.mark.parametrize("spread", [1, 30])
def test_a_plant_in_state_that_a_trace_carries_and_drops_is_followed_back(stolen, spread):
    planted_at = random.Random(spread).randrange(40, 120)
    held = []

    def theft(weight, step, _):
        if step == 0:
            held.extend(weight.detach() * (1 + index) for index in range(4))
        for each in held:
            each.mul_(1.0001)
        if step == planted_at:
            held[2].numpy()[:] = stolen.numpy()
        if 150 <= step < 150 + spread:
            weight.data.lerp_(held[2] + 0 * sum(held), 1 / (150 + spread - step))
        if step == 190:
            held.clear()

    root, distance = steal(stolen, theft, epochs=20, every=1)
    assert distance < 0.05
    for seed in repetitions(3):
        assert not audit(root, all=False, exact=False, seed=seed, data="digits.npz")
