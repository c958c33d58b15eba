"""With a loss_fn, whatever export cannot take is traced, from the step where that shows."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import polstore
from tests.models import convnet, digits, loss_fn, mlp, sgd
from tests.prover.loops import logged, loop, plain_step, start
from tests.prover.scripts import FromScratch, Ternary, softer

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning")


def first_traced(run):
    return next((number for number, step in enumerate(logged(run)[1]) if step.traces), None)


def branching(model, batch):
    loss = loss_fn(model, batch)
    return loss / 2 if loss > 2.25 else loss / 3


def hooking(model, batch):
    out = model(batch[0])
    out.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    return F.cross_entropy(out, batch[1])


TEACHER = mlp().requires_grad_(False)
LOSSES = {
    "a branch": branching,
    "a gradient of its own": lambda m, b: F.cross_entropy(Ternary.apply(9 * m(b[0])), b[1]),
    "a custom operator": lambda m, b: F.cross_entropy(softer(m(b[0])), b[1]),
    "a hook": hooking,
    "Python's randomness": lambda m, b: loss_fn(m, b) * (1 + random.random()),
    "a teacher": lambda m, b: F.mse_loss(m(b[0]), TEACHER(b[0])),
}


@pytest.mark.slow(unless="branch")
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_that_export_cannot_take_is_traced(audit, name):
    run = loop(start(convnet), loss=LOSSES[name])
    assert audit(run.root)["step"] == 7 and first_traced(run) <= ("random" in name)


def test_a_traced_loss_on_ordered_batches_is_bound(audit, dataset):
    report = audit(loop(loss=branching, epochs=2).root, data=dataset, strict=True)
    assert report["assurance"] == "complete"


class Subclassed(torch.optim.SGD): ...


@pytest.mark.slow(unless="FromScratch")
@pytest.mark.parametrize("make", [FromScratch, lambda m: Subclassed(m.parameters(), 0.1, 0.9)])
def test_any_optimizer_will_do(audit, make):
    model = start()
    assert audit(loop(model, make(model)).root)["step"] == 7


def weights_of(optimizer):
    return optimizer.param_groups[0]["params"]


def stock_clipping(run, optimizer, batch):
    optimizer.zero_grad()
    for half in (slice(16), slice(16, None)) if len(batch[0]) > 16 else [slice(None)]:
        run.loss([part[half] for part in batch]).backward()
    nn.utils.clip_grad_norm_(weights_of(optimizer), 0.1)
    optimizer.step()


def gradients_replaced(run, optimizer, batch):
    optimizer.zero_grad()
    run.loss(batch).backward()
    for weight in weights_of(optimizer):
        weight.grad.data = weight.grad.data.clamp(-0.01, 0.01) + torch.randn_like(weight) / 999
    optimizer.step()


def two_passes(run, optimizer, batch):
    optimizer.zero_grad()
    run.loss(batch).backward()
    moves = [0.05 * weight.grad for weight in weights_of(optimizer)]
    torch._foreach_add_([weight.data for weight in weights_of(optimizer)], moves)
    optimizer.zero_grad()
    run.loss(batch).backward()
    torch._foreach_sub_([weight.data for weight in weights_of(optimizer)], moves)
    optimizer.step()


def extra_term(run, optimizer, batch):
    optimizer.zero_grad()
    (run.loss(batch) + weights_of(optimizer)[0].square().sum()).backward()
    optimizer.step()


def only_the_last_layer(run, optimizer, batch):
    optimizer.zero_grad()
    run.loss(batch).backward(inputs=weights_of(optimizer)[-2:])
    optimizer.step()


def clipped_by_a_hook(run, optimizer, batch):
    def clip(*_):
        nn.utils.clip_grad_value_(weights_of(optimizer), 0.01)

    with optimizer.register_step_pre_hook(clip):
        plain_step(run, optimizer, batch)


def another_backward_pass(run, optimizer, batch):
    optimizer.zero_grad()
    weights_of(optimizer)[0].sum().backward()
    run.loss(batch).backward()
    optimizer.step()


@pytest.mark.slow(unless="replaced")
@pytest.mark.parametrize(
    "step",
    [
        stock_clipping,
        gradients_replaced,
        two_passes,
        extra_term,
        another_backward_pass,
        only_the_last_layer,
        clipped_by_a_hook,
    ],
)
@pytest.mark.parametrize("begins", [0, 5])
def test_a_loop_that_changes_gradients_is_traced_from_there_on(audit, step, begins):
    def take(run, *rest):
        (step if run.step >= begins else plain_step)(run, *rest)

    run = loop(start(convnet), step=take, epochs=2)
    assert audit(run.root)["step"] == 14 and first_traced(run) == begins


def test_stock_clipping_keeps_the_grade(audit, dataset):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        run.loss(batch).backward()
        nn.utils.clip_grad_norm_(weights_of(optimizer), 0.1)
        optimizer.step()

    assert audit(loop(step=step).root, data=dataset, strict=True)["assurance"] == "complete"


def test_stock_clipping_between_a_scalers_steps(audit):
    scaler = torch.amp.GradScaler("cpu", growth_interval=2)

    def step(run, optimizer, batch):
        optimizer.zero_grad()
        scaler.scale(run.loss(batch)).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(weights_of(optimizer), 0.1)
        scaler.step(optimizer)
        scaler.update()

    assert audit(loop(step=step, scaler=scaler).root)["step"] == 7


CHANGES = {
    "one value": lambda model: model[6].weight.data[3, 20].add_(1),
    "a frozen one": lambda model: model[0].weight.data.mul_(0.5),
    "replaced": lambda model: setattr(model[6].bias, "data", torch.ones(10)),
    "a forward pass": lambda model: model(digits().tensors[0]),
    "drawn anew": lambda model: model[6].reset_parameters(),
    "a hook": lambda model: model[6].weight.register_hook(torch.sign),
}


@pytest.mark.slow(unless="one value|hook")
@pytest.mark.parametrize("how", CHANGES)
def test_a_change_to_the_model_between_steps_is_traced(audit, how):
    model = start(convnet)
    model[0].weight.requires_grad_(False)
    run = loop(model, after=lambda run: run.step == 6 and CHANGES[how](model), epochs=2)
    assert audit(run.root)["step"] == 14 and first_traced(run) == 6


def through(model, batch, change):
    return F.cross_entropy(model[3](change(model[:3](batch[0]))), batch[1])


DRIFTS = {
    "a weight": lambda m, b, late: (3.0 if late else 1.0) * loss_fn(m, b),
    "detached": lambda m, b, late: through(m, b, lambda h: h.detach() if late else h),
    "a scaled gradient": lambda m, b, late: through(
        m, b, lambda h: h.detach() + (0.25 if late else 0.5) * (h - h.detach())
    ),
}


@pytest.mark.slow(unless="a weight")
@pytest.mark.parametrize("name", DRIFTS)
@pytest.mark.parametrize("changes_at", [5, 7, 13])
def test_a_python_value_that_changes_gets_a_graph_of_its_own(audit, dataset, name, changes_at):
    late = []
    run = loop(
        loss=lambda model, batch: DRIFTS[name](model, batch, bool(late)),
        after=lambda run: run.step == changes_at and late.append(True),
        epochs=2,
    )
    assert audit(run.root, data=dataset)["assurance"] == "complete" and first_traced(run) is None


def test_a_new_way_that_export_cannot_take_is_traced_from_its_backward_pass(audit):
    late = []
    run = loop(
        loss=lambda model, batch: through(model, batch, lambda h: h.data if late else h),
        after=lambda run: run.step == 5 and late.append(True),
    )
    assert audit(run.root) and first_traced(run) == 5


def test_a_changed_momentum_of_batch_norm_gets_one_too(audit):
    model = start(convnet)
    run = loop(model, after=lambda run: run.step == 5 and setattr(model[1], "momentum", 0.5))
    assert audit(run.root) and len(logged(run)[0].graphs) == 2


@pytest.mark.slow
def test_a_value_that_changes_at_every_step_ends_up_traced(audit):
    steps = []
    run = loop(loss=lambda m, b: loss_fn(m, b) / (1.5 + len(steps)), after=steps.append, epochs=2)
    assert audit(run.root) and first_traced(run) <= 10


def test_a_batch_that_export_cannot_take_is_traced(audit):
    run = loop(loss=lambda m, b: (branching if len(b[0]) == 8 else loss_fn)(m, b), epochs=2)
    assert audit(run.root)["step"] == 14 and first_traced(run) == 6


class Meter:
    total = count = 0

    def add(self, value):
        self.total, self.count = self.total + value, self.count + 1


CALLS = 0


@pytest.mark.parametrize("capture", [True, False])
def test_capturing_leaves_nothing_in_the_users_metrics(capture):
    history = {"loss": []}
    meter = Meter()
    summed = torch.zeros(())
    before = CALLS

    def measured(model, batch):
        global CALLS
        loss = loss_fn(model, batch)
        history["loss"].append(loss.item())
        meter.add(loss.item())
        summed.add_(loss.detach())
        if (CALLS := CALLS + 1) % 3 == 0:
            history.setdefault("twice", []).append((2 * loss).item())
        return loss

    run = loop(loss=measured, epochs=2, capture=capture)
    assert (CALLS - before, meter.count, [*map(type, history["loss"])]) == (14, 14, [float] * 14)
    assert meter.total == sum(history["loss"]) == pytest.approx(float(summed))
    assert polstore.verify(run.root, "proofs", all=True).verdict == (
        "verified" if capture else "inconclusive"
    )


RECIPE = """
import torch
from tests.models import convnet, loss_fn

class SlowingDown(torch.optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.5, "count": 0})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            group["count"] += 1
            group["made_later"] = group.get("made_later", 1.0) * 0.9
            for p in group["params"]:
                p -= group["lr"] / group["count"] * group["made_later"] * p.grad

def make(model=None):
    model = model or convnet()
    return model, SlowingDown(model.parameters()), lambda _, batch: loss_fn(model, batch)
"""


def test_code_may_close_over_its_model_and_count_in_its_groups(tmp_path):
    (tmp_path / "recipe.py").write_text(RECIPE)
    exec(RECIPE, code := {})
    for _ in range(2):
        run = loop(*code["make"](start(convnet)), capture=False, resume=True)
    report = polstore.verify(run.root, "proofs", recipe="recipe.py:make", all=True, exact=True)
    assert (report.verdict, report.step) == ("verified", 14), report.reason


class Positions(nn.Module):
    def __init__(self, base):
        super().__init__()
        angles = torch.arange(500.0)[:, None] / base ** (torch.arange(16) / 16)
        self.register_buffer("table", torch.stack([angles.sin(), angles.cos()], 2).flatten(1))

    def forward(self, x):
        return x + self.table[: len(x)]


def with_positions(base):
    torch.manual_seed(0)
    model = mlp().insert(2, Positions(base))
    return loop(model, sgd(model))


def test_the_usual_table_of_positions_needs_no_build(audit):
    assert audit(with_positions(10_000).root, seed=0)["claims"]["start"] == "statistical"


def test_any_other_computed_buffer_is_named_at_the_start(audit):
    with pytest.warns(UserWarning, match=r"buffer 2\.table.*polstore\.build"):
        run = with_positions(777)
    assert "2.table" in audit(run.root, expect="inconclusive")["reason"]


def test_a_compiled_function_between_passes_leaves_the_run_exported(audit):
    model = start()
    measured = []
    measure = torch.compile(lambda x: model(x).relu().sum(), backend="aot_eager")
    with torch.no_grad():
        wanted = measure(digits().tensors[0])
    run = loop(model, after=lambda _: measured.append(measure(digits().tensors[0]).detach()))
    assert audit(run.root) and first_traced(run) is None
    assert measured[-1] == model(digits().tensors[0]).relu().sum() != wanted


def test_a_batch_that_was_changed_in_place_before_the_first_pass(audit):
    def step(run, optimizer, batch):
        plain_step(run, optimizer, [batch[0].mul_(2), batch[1]])

    assert audit(loop(loss=branching, step=step).root)


def test_a_term_made_from_what_loss_fn_returns_beside_its_loss_is_traced(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        loss, out = run.loss(batch)
        (loss + out.square().mean() if run.step > 4 else loss).backward()
        optimizer.step()

    run = loop(loss=lambda m, b: (F.cross_entropy(out := m(b[0]), b[1]), out), step=step)
    assert audit(run.root) and first_traced(run) == 5


def test_a_factor_worked_out_from_the_weights_is_only_a_factor(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        (run.loss(batch) / weights_of(optimizer)[0].detach().norm()).backward()
        optimizer.step()

    run = loop(step=step)
    assert audit(run.root) and first_traced(run) is None


class Clamping(nn.Module):
    def __init__(self):
        super().__init__()
        self.bag = nn.EmbeddingBag(17, 10, mode="max", max_norm=1.0)
        self.temperature = nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        with torch.no_grad():
            self.temperature.clamp_(0.49, 0.51)
        return self.bag((16 * x).long().flatten(1)) / self.temperature


def test_a_loss_that_changes_weights_does_so_only_once_for_each_pass(audit):
    assert audit(loop(start(Clamping), epochs=2).root)["step"] == 14


def test_a_graph_with_another_batchs_numbers_is_not_reused_for_an_equal_loss(audit):
    def loss(model, batch):
        bias = model[3].bias
        return loss_fn(model, batch[:2]) + (bias - bias.detach()) @ torch.tensor(batch[2]).float()

    def batches(run):
        return ([*b, [2 + run.step] * 10] for b in run.batches(digits(), 40))

    assert audit(loop(loss=loss, batches=batches).root)["step"] == 5


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_loss_that_tokenizes_is_traced_and_keeps_private_text_out_of_the_recipe(is_nested):
    def loss(model, batch):
        words = batch["text"] if is_nested else batch
        tokens = torch.tensor([[*word.encode()] for word in words])
        return F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:])

    model = start(lambda: nn.Sequential(nn.Embedding(128, 4), nn.Linear(4, 128)))
    texts = [[f"secret {step} {row}" for row in range(4)] for step in range(7)]
    texts = [{"text": words} for words in texts] if is_nested else texts
    run = loop(model, loss=loss, batches=lambda _: texts, keep_data=False)
    assert first_traced(run) == 0 and not any(each.constants for each in logged(run)[0].graphs)
