"""`--model` that is not the last checkpoint as it is: an earlier one, a rounding, or an average."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import polstore
from polstore.proof import documents as d
from polstore.proof import routes
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import read_tensors
from polstore.store.objects import Store
from tests import models
from tests.auditor.editing import edited
from tests.models import digits, loss_fn, mlp, sgd


def train(after=lambda run, model: None, *, traced=False, model=None, epochs=4, **options):
    """Returns the root, and the weights after each step."""
    torch.manual_seed(0)
    optimizer = sgd(model := model or polstore.build(mlp))
    states = [copy.deepcopy(model.state_dict())]
    options = {"every": 4} | options
    with polstore.record("store", model, optimizer, None if traced else loss_fn, **options) as run:
        for _ in range(epochs):
            for batch in run.batches(digits(), 32):
                optimizer.zero_grad()
                (loss_fn(model, batch) if traced else run.loss(batch)).backward()
                optimizer.step()
                after(run, model)
                states.append(copy.deepcopy(model.state_dict()))
    return run.root, states


def audit(root, state, **options):
    torch.save(state, "model.pt")
    return polstore.verify(root, "store", model="model.pt", **options)


def mixed(states, shares):
    return {
        n: sum(share * s[n] for s, share in zip(states, shares, strict=True)) for n in states[0]
    }


def test_an_earlier_checkpoint_is_audited_up_to_its_step_and_the_start_never():
    root, states = train()
    report = audit(root, states[12])
    assert (report.verdict, report.model_step, report.step) == ("verified", 12, 28)
    assert report.intervals_total == 3 and max(each.last_step for each in report.intervals) == 12
    assert audit(root, states[28]).model_step == 28
    assert polstore.verify(root, "store").model_step is None
    report = audit(root, states[0])
    assert report.verdict == "rejected" and "its start" in report.reason


def test_idle_steps_do_not_make_a_checkpoint_of_the_start():
    optimizer = sgd(model := polstore.build(mlp))
    start = copy.deepcopy(model.state_dict())
    with polstore.record("store", model, optimizer, loss_fn, every=2) as run:
        for batch in run.batches(digits(), 32):
            optimizer.param_groups[0]["lr"] = 0.1 * (run.step > 2)
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
    assert "its start" in audit(run.root, start).reason


def test_a_run_of_bare_files_may_hold_several_models(cli):
    for step, width in enumerate((3, 4, 3, 3)):
        torch.save({"weight": torch.full((width,), step + 1.0)}, f"{step}.pt")
        root = cli("commit", f"{step}.pt", "--store", "store").out
    assert audit(root, {"weight": torch.full((3,), 3.0)}).model_step == 2
    assert audit(root, {"weight": torch.full((3,), 9.0)}).verdict == "rejected"


def test_a_forgery_after_the_model_neither_spoils_it_nor_passes_as_a_parent():
    root, states = train()

    def swap_the_ends(tip):
        first, second = tip["links"][-2:]
        first["state"], second["state"] = second["state"], first["state"]

    forged, _ = edited((root, "store"), swap_the_ends)
    assert audit(forged, states[12], all=True, exact=True)
    (child := mlp()).load_state_dict(states[24])
    child_root, _ = models.train("store", model=child, parent=forged, name="child")
    report = polstore.verify(child_root, "store")
    assert report.verdict == "rejected" and "the parent proof" in report.reason


def test_a_jump_to_the_model_is_found_although_the_run_ends_elsewhere():
    other_root, victim = models.train("store", seed=5, name="other")
    root, _ = train(epochs=9, every=1)
    other = Proof(Store.open("store"), other_root)

    def plant(tip):
        tip["links"][-3]["state"] = other.links[-1].state

    report = audit(edited((root, "store"), plant)[0], victim.state_dict(), seed=0)
    assert report.verdict == "rejected" and "interval" in report.reason, report.reason


def test_freedom_is_counted_up_to_the_model():
    model = polstore.build(mlp)
    states = {}
    optimizer = sgd(model)
    rates = torch.rand(400, dtype=torch.float64).tolist()
    with polstore.record("store", model, optimizer, loss_fn, every=7) as run:
        while run.step < 300:
            for batch in run.batches(digits(), 32):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
                if run.step > 14:
                    optimizer.param_groups[0]["lr"] = 0.05 * rates[run.step]
            states[run.step] = copy.deepcopy(model.state_dict())
    assert audit(run.root, states[14]).claims.freedom == "within budget"
    assert audit(run.root, states[run.step]).claims.freedom == "over budget"


def test_a_waypoint_is_no_checkpoint():
    root, _ = train()
    proof = Proof(Store.open("store"), root)
    inside = Proof(Store.open("store"), train(every=2, name="b")[0])
    waypoint = d.Waypoint(6, inside.links[3].state)
    routes.write(proof.store, proof.links[2], [waypoint])
    assert not audit(root, read_tensors(proof.store, inside.checkpoint(inside.links[3]).model()))


@pytest.mark.slow(unless="3-True")
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("keep_every", [1, 3])
def test_a_loop_can_ask_for_a_checkpoint_at_any_step(traced, keep_every):
    def after(run, model):
        if run.step in (1, 6, 10, 28):
            run.checkpoint()
            run.checkpoint()

    root, states = train(after, traced=traced, keep_every=keep_every)
    for step in (1, 6, 10, 28):
        report = audit(root, states[step], exact=True)
        assert (report.verdict, report.model_step) == ("verified", step), report.reason
    assert report.claims.order == "seeded"


@pytest.mark.slow(unless="convnet-True")
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("factory", [mlp, models.convnet])
def test_asking_for_a_checkpoint_in_the_middle_of_a_step_does_no_harm(traced, factory):
    optimizer = sgd(model := polstore.build(factory))
    with polstore.record("store", model, optimizer, None if traced else loss_fn, every=5) as run:
        for number, batch in enumerate(run.batches(digits(), 10)):
            (loss_fn(model, batch) if traced else run.loss(batch)).backward()
            if number in (2, 7, 12):
                run.checkpoint()
            if number % 2:
                optimizer.step()
                optimizer.zero_grad()
    report = audit(run.root, model.state_dict(), exact=True)
    assert (report.verdict, report.model_step) == ("verified", 10), report.reason


@pytest.mark.slow(unless="dtype0")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_rounded_copy_verifies_and_one_unit_beside_it_does_not(dtype):
    root, states = train()
    for step in (28, 8):
        narrow = {name: tensor.to(dtype) for name, tensor in states[step].items()}
        report = audit(root, narrow)
        assert report.model_step == step and "rounded to" in report.explanations["model"]
        assert report and audit(root, {name: tensor.float() for name, tensor in narrow.items()})
    narrow["1.weight"].view(torch.int16)[0, 5] += 1
    assert not audit(root, narrow)


def test_an_average_that_no_state_holds_is_named_and_other_weights_are_rejected():
    root, states = train()
    ema = mixed(states, [0.8**28, *(0.2 * 0.8 ** (28 - step) for step in range(1, 29))])
    for state in (ema, states[14], mixed(states[10:], [1 / 19] * 19)):
        report = audit(root, state)
        assert report.verdict == "inconclusive" and "moving average" in report.reason
    noisy = {name: t + 1e-3 * torch.randn_like(t) for name, t in states[28].items()}
    for state in (noisy, models.train("elsewhere", seed=5)[1].state_dict()):
        assert audit(root, state).verdict == "rejected"


def test_a_mean_of_checkpoints_verifies_once_all_is_replayed():
    root, states = train()
    mean = mixed([states[12], states[16], states[20]], [1 / 3] * 3)
    report = audit(root, mean)
    assert (report.verdict, report.model_step) == ("verified", 20), report.reason
    assert "--all --exact" in audit(root, mean, intervals=2).reason
    mean["1.weight"][0, 5] += 1e-4
    assert not audit(root, mean)


def test_an_average_that_a_traced_loop_keeps_verifies_under_its_own_names_only():
    def layers():
        return nn.Sequential(*mlp(), nn.Linear(10, 10), nn.Linear(10, 10))

    model = polstore.build(layers)
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9))
    root, _ = train(lambda run, model: average.update_parameters(model), traced=True, model=model)
    for state in (average.state_dict(), average.module.state_dict()):
        report = audit(root, state)
        assert report and "moving average" in report.explanations["model"], report.reason
    assert "--all --exact" in audit(root, state, intervals=2).reason
    first, second = (f"{len(model) - back}.weight" for back in (1, 2))
    assert not audit(root, state | {first: state[second], second: state[first]})


@pytest.mark.slow(unless="lamb")
@pytest.mark.parametrize("kind", ["sgd", "lamb", "madgrad"])
def test_an_average_of_statistics_and_of_single_weights_verifies_with_any_optimizer(kind):
    from timm.optim import create_optimizer_v2
    from timm.utils import ModelEmaV3

    model = polstore.build(lambda: nn.Sequential(models.convnet(), nn.PReLU()))
    optimizer = create_optimizer_v2(model, kind, lr=0.01)
    average = ModelEmaV3(model, decay=0.8)
    with polstore.record("store", model, optimizer, every=4) as run:
        for x, y in run.batches(digits(), 25):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
            average.update(model)
    report = audit(run.root, state := average.module.state_dict())
    assert report and "moving average" in report.explanations["model"], report.reason
    assert not audit(run.root, state | {"0.1.running_mean": state["0.1.running_var"]})


@pytest.mark.parametrize("is_trained", [False, True])
def test_a_file_may_lack_parameters_outside_the_model_only_if_training_left_them(is_trained):
    model = polstore.build(lambda: nn.Sequential(mlp()))
    factors = nn.Parameter(torch.ones(10))
    optimizer = torch.optim.SGD([*model.parameters(), factors], lr=0.1)
    states = []
    with polstore.record("store", model, optimizer, every=4) as run:
        for x, y in run.batches(digits(), 25):
            optimizer.zero_grad()
            logits = model(x) * (factors if is_trained else factors.detach())
            nn.functional.cross_entropy(logits, y).backward()
            optimizer.step()
            states.append(copy.deepcopy(model[0].state_dict()))
    assert audit(run.root, polstore.mount("store").state_dict(run.root))
    last = audit(run.root, states[-1])
    earlier = audit(run.root, states[3])
    if is_trained:
        assert last.verdict == earlier.verdict == "inconclusive" and "(outside).0" in last.reason
    else:
        assert last and earlier and (last.model_step, earlier.model_step) == (8, 4)
        other = {name: each.flip(0) for name, each in states[-1].items()}
        assert audit(run.root, other).verdict == "rejected"


def test_nor_if_a_parent_could_have_trained_them_to_raise_the_budget():
    model = polstore.build(mlp)
    dummies = nn.Parameter(torch.ones(5000))
    root = None
    for is_child in (False, True):
        optimizer = torch.optim.SGD([*model.parameters(), dummies], lr=0.1)
        with polstore.record("store", model, optimizer, every=4, parent=root) as run:
            for batch in run.batches(digits(), 25):
                optimizer.zero_grad()
                extra = 0 if is_child else (dummies * torch.randn(5000)).mean()
                (loss_fn(model, batch) + extra).backward()
                optimizer.step()
        root = run.root
    report = audit(root, model.state_dict())
    assert report.verdict == "inconclusive" and "(outside).0" in report.reason


@pytest.mark.parametrize(
    ("extra", "verifies"),
    [([0, 255], True), ([[0, 0, 0], [9, 9, 9]], True), (None, True), ([torch.ones(2)], False)],
)
def test_plain_values_beside_the_weights_are_skipped_and_a_tensor_never(extra, verifies):
    root, states = train(epochs=1)
    if verifies:
        assert audit(root, states[-1] | {"palette": extra})
    else:
        with pytest.raises(polstore.UsageError, match="palette"):
            audit(root, states[-1] | {"palette": extra})


@pytest.mark.parametrize("extra", [torch.tensor([1, 2]), {"version": 2}, torch.zeros(10_000)])
def test_a_little_extra_state_is_named_and_much_is_not_verified(extra):
    root, states = train()
    report = audit(root, states[-1] | {"1._extra_state": extra})
    assert bool(report) == (len(extra) < 10), report.reason
    assert isinstance(extra, dict) or "_extra_state" in " ".join([report.reason, *report.limits])


def test_an_average_that_began_before_the_block_verifies():
    average = copy.deepcopy(model := polstore.build(mlp)).requires_grad_(False)

    def after(run, model):
        for ours, theirs in zip(average.parameters(), model.parameters(), strict=True):
            ours.mul_(0.9).add_(theirs.detach(), alpha=0.1)

    root, _ = train(after, traced=True, model=model)
    report = audit(root, average.state_dict())
    assert report, report.reason


def test_a_tensor_may_be_left_out_for_a_tied_one_and_not_for_an_equal_one():
    model = nn.Sequential(mlp(), nn.Linear(10, 10).requires_grad_(False))
    root, states = train(model=model.append(copy.deepcopy(model[1])))
    report = audit(root, {n: t for n, t in states[-1].items() if not n.startswith("2.")})
    assert report.verdict == "inconclusive" and "lacks 2." in report.reason
