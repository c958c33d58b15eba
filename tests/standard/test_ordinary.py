"""Ordinary training is `standard`, however it was recorded."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

import polstore
from tests.environment import python
from tests.models import convnet, digits, mlp
from tests.standard.runs import audit, clipping, record

slow = pytest.mark.slow


def smoothed(model, x, y, _):
    return F.cross_entropy(model(x), y, label_smoothing=0.1)


def autocast(model, x, y, _):
    with torch.autocast("cpu", torch.bfloat16):
        return F.cross_entropy(model(x), y)


def loss_outside_autocast(model, x, y, _):
    with torch.autocast("cpu", torch.bfloat16):
        output = model(x)
    return F.cross_entropy(output, y)


def regression(function):
    images, labels = digits().tensors
    return {
        "factory": lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 1), nn.Sigmoid()),
        "data": TensorDataset(images, labels.float() / 9),
        "loss": lambda model, x, y, _: function(model(x).squeeze(1), y),
    }


def pictures(size):
    images, labels = digits().tensors
    return TensorDataset(F.interpolate(images[:64], size).repeat(1, 3, 1, 1), labels[:64])


def adamw(model):
    groups = [[p for p in model.parameters() if (p.dim() > 1) == wide] for wide in (True, False)]
    return torch.optim.AdamW([{"params": groups[0]}, {"params": groups[1], "weight_decay": 0}])


def torchvisions():
    import torchvision

    model = torchvision.models.shufflenet_v2_x0_5()
    model.fc = nn.Linear(1024, 10)
    return model


def timms():
    import timm

    return timm.create_model("test_vit", num_classes=10, img_size=32, drop_path_rate=0.1)


EVERYTHING = {
    "factory": convnet,
    "loss": smoothed,
    "optimizer": adamw,
    "scheduler": lambda o: lr_scheduler.OneCycleLR(o, 0.01, total_steps=24),
    "before_update": clipping(0.5),
    "accumulation": 2,
    "epochs": 6,
}
RUNS = {
    "traced": lambda: EVERYTHING,
    "exported": lambda: EVERYTHING | {"exported": True, "before_update": lambda *_: None},
    "portable": lambda: {"factory": convnet, "portable": True, "before_update": clipping(0.5)},
    "thin": lambda: {"keep_every": 2},
    "autocast": lambda: {"loss": autocast},
    "exported autocast": lambda: {"loss": autocast, "exported": True},
    "loss outside autocast": lambda: {"loss": loss_outside_autocast},
    "clipped values": lambda: {
        "before_update": lambda model, *_: nn.utils.clip_grad_value_(model.parameters(), 0.01)
    },
    "mse": lambda: regression(F.mse_loss),
    "l1": lambda: regression(F.l1_loss),
    "huber": lambda: regression(F.huber_loss),
    "bce": lambda: regression(F.binary_cross_entropy),
    "bce with logits": lambda: regression(F.binary_cross_entropy_with_logits),
    "log-softmax": lambda: {
        "factory": lambda: nn.Sequential(mlp(), nn.LogSoftmax(1)),
        "loss": lambda model, x, y, _: F.nll_loss(model(x), y),
    },
    "flattened": lambda: {
        "factory": lambda: nn.Linear(64, 10),
        "loss": lambda model, x, y, _: F.cross_entropy(model(x.view(-1, 64)), y),
    },
    "adagrad": lambda: {"optimizer": lambda model: torch.optim.Adagrad(model.parameters())},
    "frozen": lambda: {
        "factory": lambda: nn.Sequential(mlp().requires_grad_(False), nn.Linear(10, 10))
    },
    "torchvision": lambda: {"factory": torchvisions, "data": pictures(32), "epochs": 1},
    "timm": lambda: {"factory": timms, "data": pictures(32), "epochs": 1},
}


@slow(unless="^(traced|exported|timm)]")
@pytest.mark.parametrize("name", RUNS)
def test_it_is_standard_and_complete(name):
    report = audit(record(**RUNS[name]()))
    assert (report.assurance, report.claims.recipe) == ("complete", "standard"), report.reason
    assert "The recipe is standard" in report.reason
    assert not any("show --graph" in limit and "loss" in limit for limit in report.limits)


def one_line(epochs=2, rows=None):
    np.savez("data.npz", *digits().tensors)
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    with polstore.record("proofs", model, optimizer, every=5) as run:
        for _ in range(epochs):
            for x, y in DataLoader(torch.utils.data.Subset(digits(), rows or range(200)), 32, True):
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()
    return run.root


def test_a_loop_with_one_line_is_standard_on_the_auditors_data():
    report = audit(root := one_line())
    assert (report.assurance, report.claims.recipe) == ("replayable", "standard"), report.reason
    assert "The prover chose the order" in report.reason
    assert "only --data can show that it skipped no batch" in audit(root, data=None).reason


@pytest.mark.parametrize("rows", [range(192), [0, *range(199)]], ids=["fewer", "one twice"])
def test_such_a_loop_must_take_every_row(rows):
    report = audit(one_line(rows=rows))
    assert (report.verdict, report.claims.recipe) == ("inconclusive", "custom")
    assert "at step" in report.reason or "not fed the next whole batch" in report.reason


@slow
def test_it_is_standard_on_kernels_that_round_otherwise():
    root = record(convnet)
    arguments = "verify", root, "--store", "proofs", "--data", "data.npz", "--json"
    others = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    report = python("-m", "polstore.cli", *arguments, **others).json
    assert (report["claims"]["replay"], report["claims"]["recipe"]) == ("tolerance", "standard")


def test_a_child_is_standard_only_if_its_parent_is():
    for loss, recipe in ((smoothed, "standard"), (lambda *a: 2 * smoothed(*a), "custom")):
        models = []
        parent = record(loss=loss, after_update=lambda model, *_, kept=models: kept.append(model))
        child = record(lambda kept=models: kept[0], build=lambda make: make(), parent=parent)
        report = audit(child, require_recipe=None)
        assert (report.verdict, report.claims.recipe) == ("verified", recipe)
    assert "the recipe of its parent is not" in audit(child).reason


def test_another_required_recipe_is_inconclusive(cli):
    root = record(epochs=1)
    flags = ("--store", "proofs", "--require-recipe")
    assert cli("verify", root, *flags, "standard").code == 0
    result = cli("verify", root, *flags, "yours")
    assert result.code == 3 and "this one is `standard`" in result.out
    assert cli("verify", root, *flags, "any").code == 2
