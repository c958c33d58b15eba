"""Each definition means what torch's operator does, and its bits never change."""

import copy
import json
import math
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch

from polstore.arithmetic import Undefined, known_answers, operators, optimizers, primitives, table
from polstore.recipe.kernels import switches
from tests.arithmetic import samples
from tests.arithmetic.samples import DRAWS, SAMPLES, Portably, aten

HERE = Path(__file__).parent
GOLDEN = json.loads((HERE / "golden.json").read_text())


@pytest.mark.parametrize("name", SAMPLES)
def test_results_and_gradients_are_those_of_torch_in_float64(name):
    pairs = zip(samples.portably(name), samples.results(name, torch.float64), strict=True)
    for ours, exact in pairs:
        assert ours.dtype == torch.float32
        slack = 3e-6 * max(float(exact.abs().max()), 1)
        torch.testing.assert_close(ours.double(), exact, rtol=1e-5, atol=slack)


@pytest.mark.parametrize("name", DRAWS)
def test_draws_have_the_right_mean_and_variance(name):
    variance, mean = torch.var_mean(samples.portably(name)[0].double())
    assert (mean, variance) == pytest.approx(DRAWS[name][1:], rel=0.04)


def test_a_gpus_dropout_gives_the_bits_of_the_cpus():
    assert GOLDEN["dropout"] == GOLDEN["a GPU's dropout"]


def test_the_digests_are_the_golden_ones_on_both_paths(monkeypatch):
    assert samples.digests() == GOLDEN
    monkeypatch.setenv(primitives.REFERENCE, "1")
    assert samples.digests() == GOLDEN


@pytest.mark.slow
def test_and_on_other_kernels():
    command = sys.executable, "-m", samples.__name__
    settings = os.environ | switches.others() | {primitives.REFERENCE: "1"}
    assert json.loads(subprocess.check_output(command, env=settings, cwd=HERE.parents[1])) == GOLDEN


def test_the_samples_reach_every_definition_and_the_docs_name_it():
    unreached = {*operators.DEFINED.values()}

    def noting(function, *args, **options):
        unreached.discard(function)
        return function(*args, **options)

    spies = {name: partial(noting, each) for name, each in operators.DEFINED.items()}
    with (
        mock.patch.dict(operators.DEFINED, spies),
        mock.patch.object(table, "find", table.find.__wrapped__),
    ):
        samples.digests()
    assert {name for name, each in operators.DEFINED.items() if each in unreached} == set()
    page = (HERE.parents[1] / "docs" / "portable.md").read_text()
    moving = operators.moving
    names = {name.partition(".")[0] for name in operators.DEFINED}
    names |= moving.AS_THEY_ARE | moving.OF_ANY_TYPE | moving.ON_WHOLE_NUMBERS
    words = {word.strip("_") for word in page.replace("`", " ").replace("(", " ").split()}
    names = {name.strip("_") for name in names} - words
    assert {name.removesuffix("_backward") for name in names} - words == set()


@pytest.mark.parametrize(
    ("call", "which"),
    [
        (lambda x: x.lgamma(), ""),
        (lambda x: x.round(decimals=1), ""),
        (lambda x: x.double().sum(), "in float64"),
        (lambda x: x.double().exp_(), "in float64"),
        (lambda x: x.bfloat16(), "a cast to bfloat16, as autocast"),
        (lambda x: x.div(2, rounding_mode="floor"), "rounding mode"),
        (lambda x: x.long() % 2.5, ""),
        (lambda x: x.long().random_(0, None), "whole range"),
        (lambda x: torch.conv3d(*[x.view(1, 1, 1, 2, 2)] * 2), "over 3 axes"),
    ],
)
def test_what_has_no_definition_raises(call, which):
    with Portably(), pytest.raises(Undefined) as raised:
        call(torch.ones(4))
    assert which in str(raised.value)


def test_a_list_is_left_as_it_was_if_one_of_its_tensors_has_no_definition():
    tensors = [torch.tensor([16.0]), torch.tensor([16.0], dtype=torch.float64)]
    with Portably(), pytest.raises(Undefined):
        torch._foreach_sqrt_(tensors)
    assert [*map(float, tensors)] == [16, 16]


@pytest.mark.parametrize(
    "call",
    [
        lambda: torch.stack([torch.tensor(n) / n for n in range(1, 200)]).long(),
        lambda: torch.linspace(0, 15, 12, dtype=torch.long),
        lambda: torch.linspace(2, 3, 1),
        lambda: torch.add(torch.ones(1), torch.tensor([200], dtype=torch.uint8), alpha=2),
        lambda: torch.ones(1).addcmul(*torch.full((2, 1), 200, dtype=torch.uint8)),
        lambda: torch.tensor(2.0).topk(1)[0].index_add(0, torch.tensor([0]), torch.tensor(1.0)),
        lambda: torch.tensor([[0.0, 0, 2, 0]]).multinomial(500, True),
        lambda: torch.tensor([8]).log2(),
    ],
)
def test_corners_give_what_torch_does(call):
    with Portably():
        ours = call()
    torch.testing.assert_close(ours, call(), rtol=0, atol=0)


def test_what_processors_disagree_on_is_defined():
    zeros = torch.tensor([0.0, -0.0] * 20)
    odd = torch.tensor([math.nan, 1e30, -1e30, -2.7])
    with Portably():
        found = (
            zeros.maximum(-zeros),
            zeros.relu(),
            zeros.clamp(0, 1),
            zeros.amin(),
            zeros.sort()[0],
        )
        assert odd.int().tolist() == [0, 2**31 - 1, -(2**31), -2]
        assert aten.hardtanh_backward(torch.ones(4), odd, 0, 6).tolist() == [1, 0, 0, 0]
        assert zeros.topk(3)[1].tolist() == [0, 1, 2]
    assert not any(each.signbit().any() for each in found)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x @ x,
        lambda x: torch.conv1d(x[None], x[None].mT),
        lambda x: x.sum(2),
        lambda x: (x * 0).multinomial(1),
        lambda x: aten.nll_loss_forward(x, torch.tensor([0, 3]), None, 1, -100),
        lambda x: x.long().div_(2),
    ],
)
def test_a_users_mistake_is_an_error_as_it_is_in_torch(call):
    with Portably(), pytest.raises(RuntimeError):
        call(torch.ones(2, 3))


UPDATES = {
    "SGD": {},
    "SGD with momentum": {"momentum": 0.9, "dampening": 0.1, "weight_decay": 0.01},
    "SGD by Nesterov": {"momentum": 0.9, "nesterov": True, "maximize": True, "foreach": True},
    "Adam": {"weight_decay": 0.1, "amsgrad": True},
    "AdamW": {"fused": True},
}


@pytest.mark.parametrize(
    ("name", "golden"),
    [
        *zip(
            UPDATES,
            [
                "d8ddeda00643cb61",
                "2309bbffe987b54b",
                "f86fa9845e53a591",
                "e37bf16bd01c557c",
                "ccc18af9db69a2b4",
            ],
            strict=True,
        )
    ],
)
def test_300_updates_are_torchs_up_to_rounding(name, golden):
    gradients = primitives.uniform(2, (300, 50), torch.device("cpu")) - 0.5
    ours = getattr(torch.optim, name.split()[0])([gradients[0].clone()], 0.01, **UPDATES[name])
    theirs = copy.deepcopy(ours)
    setattr(ours, optimizers.METHOD, optimizers.replacement(ours))
    weights = [each.param_groups[0]["params"][0] for each in (ours, theirs)]
    for gradient in gradients:
        weights[0].grad = gradient.clone()
        weights[1].grad = gradient.clone()
        ours.step(), theirs.step()
    torch.testing.assert_close(*weights)
    torch.testing.assert_close(ours.state_dict()["state"], theirs.state_dict()["state"])
    assert known_answers.digest(weights[:1]) == golden
