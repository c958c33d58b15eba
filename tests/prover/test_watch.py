"""Changes that move no version counter, or that torch's hooks do not announce."""

from contextlib import suppress
from itertools import count
from unittest.mock import Mock

import pytest
import torch
from torch import nn

from polstore import BreakWarning
from polstore.prover.observe import watch
from polstore.recipe.state.live_model import Model
from tests.models import sgd
from tests.prover.loops import logged, loop, plain_step, start


def test_an_edit_through_data_of_a_channels_last_weight_is_seen():
    model = nn.Conv2d(4, 4, 3).to(memory_format=torch.channels_last)
    watched = watch.Tensors(Model(model), buffers=True)
    assert watched.changed() is None
    model.weight.data.mul_(0.5)
    assert watched.changed() == "weight"


def test_one_edited_value_of_a_frozen_tensor_is_told_at_the_end(audit):
    model = start()
    frozen = model[1].weight.requires_grad_(False)
    with pytest.warns(UserWarning, match="frozen tensor model/1.weight was edited"):
        run = loop(model, after=lambda run: run.step == 5 and frozen.numpy()[3, 20:21].fill(1))
    assert audit(run.root, expect="rejected", exact=False)


def with_closure(run, optimizer, batch):
    optimizer.step(lambda: (optimizer.zero_grad(), run.loss(batch).backward()))


@pytest.mark.parametrize(
    ("take", "at", "broken"), [(plain_step, 5, 1), (with_closure, 5, 1), (plain_step, 13, 3)]
)
def test_a_step_that_raises_is_a_break_and_other_steps_are_recorded(audit, take, at, broken):
    model = start()
    steps = count()
    optimizer = sgd(model)

    def step(run, optimizer, batch):
        with pytest.MonkeyPatch.context() as patch, suppress(MemoryError):
            if next(steps) == at:
                patch.setattr(optimizer, "_init_group", Mock(side_effect=MemoryError))
            take(run, optimizer, batch)

    with pytest.warns(BreakWarning, match="optimizer.step raised") as warned:
        run = loop(model, optimizer, step=step, epochs=2)
    assert len(warned) == 1
    assert [i for i, log in enumerate(logged(run)[0].logs()) if log.broken] == [broken]
    audit(run.root, expect="inconclusive")
