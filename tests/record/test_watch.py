"""Changes that move no version counter, or that torch's hooks do not announce."""

from contextlib import suppress

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from polstore import BreakWarning
from polstore.recipe.model import Model
from polstore.record import watch
from tests.models import convnet, digits, loss_fn, mlp, sgd
from tests.record.loops import logged, loop, plain_step, start


def test_an_edit_through_data_of_a_channels_last_weight_is_seen():
    model = nn.Conv2d(4, 4, 3).to(memory_format=torch.channels_last)
    watched = watch.Tensors(Model(model), buffers=True)
    assert watched.changed() is None
    model.weight.data.mul_(0.5)
    assert watched.changed() == "weight"


@pytest.mark.parametrize(
    ("model", "given", "writes"),
    [
        (nn.Embedding(4, 8, max_norm=0.1), torch.arange(4), True),
        (convnet(), torch.rand(4, 1, 8, 8), False),
    ],
)
def test_a_forward_pass_that_writes_weights_is_told_from_one_that_writes_buffers(
    model, given, writes
):
    watched = watch.Tensors(Model(model), buffers=True)
    model(given)
    assert watched.mark_after_forward() and watched.forward_writes_weights == writes


def test_one_edited_value_of_a_frozen_tensor_is_told_at_the_end(audit):
    model = start()
    frozen = model[1].weight.requires_grad_(False)
    with pytest.warns(UserWarning, match="frozen tensor model/1.weight was edited"):
        run = loop(model, after=lambda run: run.step == 5 and frozen.data[3, 20].add_(1))
    assert audit(run.root, expect="rejected", exact=False)


def test_a_step_that_raises_is_a_break_and_later_steps_are_recorded():
    model, fails = start(), [False]
    optimizer = sgd(model)

    def step(run, optimizer, batch):
        fails[0] = run.step == 5 and not raised
        with suppress(MemoryError):
            plain_step(run, optimizer, batch)

    def fail(*_):
        if fails[0]:
            raised.append(True)
            raise MemoryError

    raised = []
    optimizer.register_step_post_hook(fail)
    with pytest.warns(BreakWarning, match="optimizer.step raised"):
        run = loop(model, optimizer, step=step, epochs=2)
    assert [bool(log.broken) for log in logged(run)[0].logs()] == [False, True, False, False]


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
