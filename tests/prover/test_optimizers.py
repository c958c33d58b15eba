"""Optimizers and their schedules. Each is recorded, then verified exactly by a stranger."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from polstore.proof.documents import Group, Optimizer
from polstore.recipe.state.optimizers import KINDS, build
from polstore.recipe.state.tensors import CPU
from tests.models import sgd
from tests.prover.loops import logged, loop, plain_step, start

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning")


def test_schedules_of_rate_and_momentum_over_several_groups(audit):
    model = start()
    groups = [
        {"params": model[1].parameters()},
        {"params": model[3].parameters(), "weight_decay": 0.1},
    ]
    optimizer = torch.optim.AdamW(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [0.01, 0.02], total_steps=7)
    run = loop(model, optimizer, after=lambda _: schedule.step(), state=schedule)
    assert len({tuple(s.operations[-1].settings[1].get("betas", ())) for s in logged(run)[1]}) > 3
    audit(run.root)


def _variants():
    for kind in sorted(KINDS.keys() & vars(torch.optim).keys() - {"SparseAdam"}):
        yield kind, {}
        yield from [(kind, {"foreach": True})] * (kind != "Muon")
    yield from ((kind, {"fused": True}) for kind in ("SGD", "Adam", "AdamW", "Adagrad"))
    yield "SGD", {"momentum": 0.9, "nesterov": True, "weight_decay": 0.01}
    yield "Adam", {"amsgrad": True, "lr": torch.tensor(0.01)}
    yield "RMSprop", {"centered": True, "momentum": 0.5}


@pytest.mark.slow(unless="^(AdamW|RMSprop|SGD)-{}|fused")
@pytest.mark.parametrize(("kind", "settings"), list(_variants()), ids=str)
def test_every_first_order_optimizer(audit, kind, settings):
    model = start()
    matrices = [p for p in model.parameters() if p.dim() == 2 or kind != "Muon"]
    audit(loop(model, getattr(torch.optim, kind)(matrices, **settings)).root)


def test_no_first_order_optimizer_of_torch_is_left_out():
    kinds = {
        n
        for n, v in vars(torch.optim).items()
        if isinstance(v, type) and issubclass(v, torch.optim.Optimizer)
    }
    later = {"Muon"} if torch.__version__ < "2.9" else set()
    assert kinds - {"Optimizer", "LBFGS"} == KINDS.keys() - later


def test_several_optimizers_and_sparse_gradients(audit):
    model = start(
        lambda: nn.Sequential(nn.Embedding(17, 4, sparse=True), nn.Flatten(), nn.Linear(256, 10))
    )
    optimizers = [torch.optim.SparseAdam(model[0].parameters()), sgd(model[2])]

    def step(run, _, batch):
        model.zero_grad()
        run.loss(batch).backward()
        for optimizer in optimizers:
            optimizer.step()

    run = loop(
        model, optimizers, lambda m, b: F.cross_entropy(m((b[0] * 16).long()), b[1]), step=step
    )
    assert run.step == 7
    audit(run.root)


def test_optimizers_that_take_turns(audit):
    model = start()
    optimizers = [sgd(model[1]), torch.optim.Adam(model[3].parameters())]
    turns = iter(order := [0, 1, 1, 0, 1, 0, 0])
    run = loop(
        model,
        optimizers,
        step=lambda run, _, batch: plain_step(run, optimizers[next(turns)], batch),
    )
    assert [step.operations[-1].optimizer for step in logged(run)[1]] == order
    audit(run.root)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch's Adagrad takes no later group")
def test_a_group_added_later_starts_from_the_constructors_accumulator(audit):
    model = start()
    model[1].requires_grad_(False)
    optimizer = torch.optim.Adagrad(model[3].parameters(), initial_accumulator_value=0.5)

    def after(run):
        if run.step == 5:
            optimizer.add_param_group({"params": model[1].requires_grad_().parameters()})

    audit(loop(model, optimizer, after=after).root)


def test_capturable_settings_from_a_gpu_can_step_on_the_cpu():
    settings = {"lr": 0.01, "lr_type": "float32", "capturable": True, "foreach": True}
    weight = nn.Parameter(torch.ones(2))
    optimizer = build(Optimizer("Adam", (Group(("w",), settings),)), {"w": weight}, CPU)
    weight.sum().backward()
    optimizer.step()
    assert weight.tolist() == pytest.approx([0.99, 0.99])


def test_a_closure(audit):
    def step(run, optimizer, batch):
        optimizer.step(lambda: (optimizer.zero_grad(), run.loss(batch).backward()))

    audit(loop(step=step).root)
