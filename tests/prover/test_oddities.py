"""Unusual but honest training code. Each run is verified exactly by a stranger."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.models import convnet, digits, loss_fn, mlp
from tests.prover.loops import logged, loop, start


def test_a_loss_that_is_a_view_may_be_scaled_in_place(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        loss = run.loss(batch)
        loss /= 2
        loss.backward()
        optimizer.step()

    run = loop(loss=lambda model, batch: loss_fn(model, batch).view(1), step=step)
    assert {each.factor for step in logged(run)[1] for each in step.passes} == {0.5}
    audit(run.root)


def test_a_batch_of_a_familiar_form_gets_a_new_graph_when_the_models_mode_changes(audit):
    model = start(convnet)
    run = loop(
        model,
        batches=lambda _: [digits()[:32]] * 8,
        after=lambda run: model.train(run.step not in (4, 5)),
    )
    assert [step.passes[0].graph for step in logged(run)[1]] == [0, 0, 0, 0, 1, 1, 0, 0]
    audit(run.root)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def test_a_run_under_another_default_type(audit, float64):
    def loss(model, batch):
        images, labels = batch
        return F.cross_entropy(model(images + torch.rand(images.shape) / 10), labels)

    model = start(mlp)
    run = loop(model, torch.optim.Adam(model.parameters()), loss)
    assert audit(run.root)["claims"]["start"] == "seed"
    assert logged(run)[0].recipe.default_dtype == "float64"


def test_a_batch_whose_keys_are_attributes(audit):
    class Fields(dict):
        __getattr__ = dict.__getitem__

    batch = Fields(zip("xy", digits()[:32], strict=True))
    audit(loop(loss=lambda m, b: loss_fn(m, (b.x, b.y)), batches=lambda _: [batch] * 4).root)


@pytest.mark.parametrize("name", ["spectral_norm", "weight_norm"])
def test_a_parametrized_weight(audit, name):
    wrap = getattr(nn.utils.parametrizations, name)
    audit(loop(start(lambda: nn.Sequential(nn.Flatten(), wrap(nn.Linear(64, 10))))).root)
