"""Loops that are recorded as they are, with no loss_fn."""

import copy
import json
import math
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import msgspec
import pytest
import timm.optim
import torch
import torch.nn.functional as F
import torchvision
import torchvision.transforms as T
from torch import nn
from torch.utils.data import DataLoader

import polstore
from evaluation.parties import acting_as
from polstore import BreakWarning, NotReplayable, UsageError
from polstore.freedom.tensors import Sources
from polstore.prover.observe.trace import tracer
from polstore.prover.replays import Replays
from tests.models import convnet, digits, loss_fn, mlp, sgd
from tests.prover import scripts
from tests.prover.loops import logged, start
from tests.prover.scripts import SCRIPTS, loader, usual

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning")
record = partial(polstore.record, "proofs", every=2)


@pytest.mark.slow(
    unless="slices|accumul|autocast|own_grad|reentrant|branch|mixup|experts|mean_teacher]|gan_with_a|sharp|lbfgs|lstm|sparse_g|channels|pruned|stochastic|no_optimizer"
)
@pytest.mark.parametrize("name", SCRIPTS)
def test_an_unchanged_loop_verifies_exactly_and_ends_at_its_weights(audit, name):
    torch.manual_seed(0)
    run, model = SCRIPTS[name](record)
    torch.save(model.state_dict(), "model.pt")
    options = {} if "outside" in name else {"model": os.path.abspath("model.pt")}
    report = audit(run.root, **options)
    assert report["step"] == run.step >= 8 and report["final"]


@pytest.mark.parametrize("name", ["clipped", "accumulated", "sharpness_aware", "lbfgs"])
def test_recording_changes_no_bit_of_a_loop_that_draws_nothing(name):
    class Unrecorded(ExitStack):
        def __init__(self, *_):
            super().__init__()

    def weights(recorder):
        torch.manual_seed(0)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(scripts, "loader", partial(loader, shuffle=False))
            patch.setattr(scripts, "convnet", mlp)
            return SCRIPTS[name](recorder)[1].state_dict().values()

    assert all(map(torch.equal, weights(record), weights(Unrecorded)))


# These need bitsandbytes, apex or a GPU.
TIMM = [name for name in timm.optim.list_optimizers() if not name.startswith(("bnb", "fused"))]


@pytest.mark.slow(unless="^lion]|lookahead_lamb")
@pytest.mark.filterwarnings("ignore::UserWarning", "error::polstore.BreakWarning")
@pytest.mark.parametrize("name", [*TIMM, "lookahead_adamw", "lookahead_lamb"])
def test_every_optimizer_of_timm(audit, name):
    model = start(lambda: mlp(8))
    optimizer = timm.optim.create_optimizer_v2(model, name, lr=1e-3, weight_decay=0.01)
    with polstore.record("proofs", model, optimizer, every=5) as run:
        for x, y in loader(batch_size=16):
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward(create_graph=name == "adahessian")
            optimizer.step()
    assert audit(run.root)["step"] == 13


def ordered(
    augment=lambda x: x, factory=convnet, make=sgd, epochs=2, after=None, rows=16, **options
):
    model = start(factory)
    optimizer = make(model)
    with polstore.record("proofs", model, optimizer, **{"every": 8} | options) as run:
        for _ in range(run.epoch, epochs):
            for x, y in run.batches(digits(), rows):
                optimizer.zero_grad()
                F.cross_entropy(model(augment(x)), y).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
                if after:
                    after(run, model)
    return run, model


def whole_batch(x):
    top, left = torch.randint(3, (2,)).tolist()
    if torch.rand(()) < 0.5:
        x = x.flip(-1)
    return F.pad(x, (1, 1, 1, 1))[..., top : top + 8, left : left + 8]


def without_branches(x):
    x = F.pad(torch.where(torch.rand(len(x), 1, 1, 1) < 0.5, x.flip(-1), x), (1, 1, 1, 1))
    rows, columns = torch.randint(3, (2, len(x), 1)) + torch.arange(8)
    return x[torch.arange(len(x))[:, None, None], 0, rows[:, :, None], columns[:, None]][:, None]


CROP_AND_FLIP = T.Compose([T.RandomCrop(8, padding=1), T.RandomHorizontalFlip()])
MEAN = torch.tensor([0.3, 0.3]).view(2, 1, 1)
AUGMENTATIONS = {
    "none": lambda x: x,
    "the whole batch": whole_batch,
    "without branches": without_branches,
    "torchvision": CROP_AND_FLIP,
    "each sample": lambda x: torch.stack([CROP_AND_FLIP(image) for image in x]),
    "normalised": lambda x: (x - MEAN[:1]) / torch.tensor([0.4]) + torch.randn_like(x) / 9,
}


@pytest.mark.slow(unless="torchvision")
@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_ordered_batches_earn_the_grade_also_when_the_loop_augments_them(
    audit, dataset, capsys, name, tmp_path
):
    # How soon the draws have shown all their ways, and so the number of graphs, depends on the key.
    with acting_as("prover", tmp_path):
        torch.manual_seed(0)
        run, _ = ordered(AUGMENTATIONS[name], epochs=24, every=20)
    assert "can reach the assurance `bound`" in capsys.readouterr().err
    report = audit(run.root, data=dataset, strict=True)
    assert (report["assurance"], report["claims"]["order"]) == ("complete", "seeded")
    proof, steps = logged(run)
    assert len(proof.graphs) <= 6 and not any(
        each.numbers for step in steps for each in step.traces
    )


def test_without_the_auditors_data_a_traces_batches_count_as_freedom(audit):
    report = audit(ordered()[0].root)
    assert (report["assurance"], report["claims"]["freedom"]) == ("replayable", "over budget")
    assert [each["who"] for each in report["to_raise"]] == ["auditor"]


def test_an_evaluation_leaves_no_mark_on_the_proof(audit, dataset, monkeypatch):
    monkeypatch.setattr(tracer, "_LONG", 30)
    lengths = []

    @torch.no_grad()
    def evaluate(run, model):
        correct = torch.zeros(())
        if run.step % 5 == 0:
            for x, y in run.batches(digits(64), 2):
                correct += (model.eval()(x + torch.randn_like(x)).argmax(1) == y).sum()
                lengths.append(len(run._recorder.observer._tracer.tape.nodes))
        model.train()

    (run, model) = ordered(after=evaluate)
    (plain, alone) = ordered(name="plain")
    assert all(map(torch.equal, model.state_dict().values(), alone.state_dict().values()))
    assert logged(run)[0].recipe.graphs == logged(plain)[0].recipe.graphs and max(lengths) < 100
    assert audit(run.root, data=dataset, strict=True)["assurance"] == "complete"


@pytest.mark.slow
@pytest.mark.parametrize("from_a_loader", [False, True])
def test_long_sampling_that_writes_to_its_temporaries_leaves_no_mark(
    audit, monkeypatch, from_a_loader
):
    monkeypatch.setattr(tracer, "_LONG", 30)

    @torch.no_grad()
    def sample(run, model):
        rows = run.batches(digits(64), 2) if from_a_loader else [digits()[:2]] * 32
        if run.step % 5 == 0:
            for x, _ in rows:
                logits = model.eval()(x.clone().mul_(2))
                logits[logits < logits.topk(3).values[:, -1:]] = -torch.inf
                torch.from_numpy(logits.numpy().copy()).exp_()
        model.train()

    (run, _) = ordered(after=sample)
    (plain, _) = ordered(name="plain")
    assert logged(run)[0].recipe.graphs == logged(plain)[0].recipe.graphs
    audit(run.root)


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(17, 16)
        self.head = nn.Linear(16, 17)
        self.layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)

    def forward(self, ids):
        mask = nn.Transformer.generate_square_subsequent_mask(ids.size(1))
        return self.head(self.layer(self.embed(ids), mask, is_causal=True))


def test_a_steady_step_logs_little_also_when_sizes_vary(audit):
    def cut_short(rows):
        return torch.stack([(16 * x).long().flatten()[: 20 + 4 * int(rows[0][1])] for x, _ in rows])

    def loss(model, ids):
        return F.cross_entropy(model(ids[:, :-1]).flatten(0, 1), ids[:, 1:].flatten())

    data = ((ids, None) for ids in loader(batch_size=6, collate_fn=cut_short))
    run, _ = usual(
        partial(polstore.record, "proofs", every=10),
        Tagger,
        loss=lambda model, ids, _: loss(model, ids),
        data=data,
    )
    proof, steps = logged(run)
    assert audit(run.root) and len(proof.graphs) <= 4
    assert len({step.fed[0].batch.nbytes for step in steps}) > 5
    assert max(len(msgspec.json.encode(step)) for step in steps[10:]) < 400


def test_the_sizes_of_experts_are_worked_out_again_and_not_logged(audit, dataset):
    run, _ = ordered(factory=scripts.Experts, epochs=6, rows=32)
    traces = [each for step in logged(run)[1] for each in step.traces]
    assert len({each.outcome for each in traces}) > 3 and not any(each.numbers for each in traces)
    assert audit(run.root, data=dataset, strict=True)


def resumable(store, stop=None):
    model = start(convnet)
    optimizer = timm.optim.Adan(model.parameters(), 0.01)
    average = copy.deepcopy(model).eval()
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    with polstore.record(
        store, model, optimizer, every=3, resume=True, state=[schedule, average]
    ) as run:
        for _ in range(run.epoch, 2):
            for x, y in run.batches(digits(), 32):
                optimizer.zero_grad()
                out = model(whole_batch(x))
                (F.cross_entropy(out, y) + F.mse_loss(out, average(x).detach())).backward()
                optimizer.step()
                schedule.step()
                with torch.no_grad():
                    scripts.in_place(average, model, None)
                if run.step == stop:
                    raise KeyboardInterrupt
    return run, model


def test_a_traced_run_resumes_to_the_weights_of_one_that_never_stopped(audit, dataset):
    for stop in (5, 7, 11):
        with pytest.raises(KeyboardInterrupt):
            resumable("proofs", stop)
    (run, model) = resumable("proofs")
    (_, unbroken) = resumable("unbroken")
    assert all(map(torch.equal, model.state_dict().values(), unbroken.state_dict().values()))
    assert audit(run.root, data=dataset)["step"] == 14


def test_an_encrypted_thin_run_with_private_data(become, cli, dataset):
    run, _ = ordered(whole_batch, encrypt=True, keep_data=False, keep_every=2, every=3)
    assert (
        polstore.verify(run.root, "proofs", all=True, exact=True, data=dataset).assurance
        == "complete"
    )
    asking = {"all": True, "exact": True, "challenge": "ask.json"}
    assert "withheld batches" in polstore.verify(run.root, "proofs", **asking).reason
    assert cli("reveal", "ask.json", "--store", "proofs", "--json").json["rows"] == 200
    assert polstore.verify(run.root, "proofs", **asking)
    become("stranger")
    assert "no grant" in polstore.verify(run.root, "proofs").reason


def test_withheld_data_never_becomes_a_public_constant(cli):
    run, _ = SCRIPTS["the_whole_dataset_each_step"](partial(record, keep_data=False))
    assert not any(graph.constants for graph in logged(run)[0].graphs)
    assert cli("check", "--store", "proofs").code == 0


def test_an_operator_from_an_extension_is_named_at_the_first_step():
    def loss(model, x, y):
        boxes = [torch.tensor([[0.0, 0, 7, 7]])] * len(x)
        return F.cross_entropy(model(torchvision.ops.roi_align(x, boxes, 8)), y)

    steps = []
    with pytest.raises(NotReplayable, match=r"calls torchvision\.roi_align.* capture=False"):
        usual(record, loss=loss, after=steps.append)
    assert len(steps) == 1


def test_an_operator_that_only_a_metric_needs_is_no_obstacle(audit):
    run, _ = usual(record, after=lambda model: torch.histogram(model[1].weight.detach()))
    assert audit(run.root)


def test_a_write_through_numpy_fails_the_self_check():
    with pytest.raises(NotReplayable, match="through NumPy"):
        usual(record, after=lambda model: model[1].weight.detach().numpy().fill(0.1))


@pytest.mark.slow
def test_a_mask_from_outside_is_told_and_needs_a_base(audit):
    torch.save({"mask": (mask := torch.rand(32, 64) < 0.5)}, "mask.pt")
    with pytest.warns(BreakWarning, match=r"constant bool\[32, 64\] reaches the weights.*--base"):
        run, _ = usual(record, after=lambda model: model[1].weight.data.mul_(mask))
    assert "elementwise" in audit(run.root, expect="inconclusive")["reason"]
    assert audit(run.root, base=os.path.abspath("mask.pt"))


def test_what_the_recorder_replaced_is_back_after_its_block_and_other_threads_are_left_alone():
    before = torch.autograd.backward, DataLoader.__iter__, torch.Tensor.tolist
    other = mlp()

    def elsewhere(_):
        thread = threading.Thread(target=lambda: other(next(iter(loader()))[0]).sum().backward())
        thread.start()
        thread.join()

    assert usual(record, between=elsewhere)[0].step == 9
    with pytest.raises(ZeroDivisionError):
        usual(record, between=lambda _: 1 / 0)
    assert before == (torch.autograd.backward, DataLoader.__iter__, torch.Tensor.tolist)
    assert not torch._C._len_torch_dispatch_stack()


def test_a_compiled_model_runs_as_it_is_written_and_says_so(audit, capsys):
    model = torch.compile(start(), backend="aot_eager")
    optimizer = sgd(model)
    with record(model, optimizer) as run:
        for x, y in loader():
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
    assert audit(run.root) and "torch.compile has no effect" in capsys.readouterr().err


def test_what_needs_a_loss_fn_says_so():
    model = mlp()
    with pytest.raises(UsageError, match="cannot be traced"):
        record(model, sgd(model), capture=False)
    with pytest.raises(UsageError, match="needs a loss_fn"), record(model, sgd(model)) as run:
        run.loss(digits()[:4])


def test_show_prints_a_trace_in_the_models_own_names(cli):
    run, _ = SCRIPTS["weights_clipped"](record)
    shown = cli("show", run.root, "--store", "proofs", "--graph").out
    assert "Trace 0" in shown and 'model["3.bias"].grad = ' in shown and '"SGD".step()' in shown
    assert 'aten.clamp_(model["1.weight"], -0.1, 0.1)' in shown


@pytest.mark.slow(unless="experts")
@pytest.mark.parametrize(
    "name", ["mean_teacher", "experts", "weights_clipped", "optimizer_from_scratch"]
)
def test_a_trace_verifies_within_tolerance_on_other_kernels(name):
    torch.manual_seed(0)
    run, _ = SCRIPTS[name](record)
    command = [
        sys.executable,
        "-m",
        "polstore.cli",
        "verify",
        run.root,
        "--store",
        "proofs",
        "--all",
        "--json",
    ]
    other = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    done = subprocess.run(command, capture_output=True, env=os.environ | other)
    report = json.loads(done.stdout)
    assert (report["verdict"], report["claims"]["replay"]) == ("verified", "tolerance"), report[
        "reason"
    ]
    assert name == "experts" or all(
        each["exact"] or each["loose_state"] for each in report["intervals"]
    )


class HandWrittenAdam(torch.optim.Optimizer):
    def __init__(self, model):
        super().__init__(model.parameters(), {"lr": 3e-3})

    @torch.no_grad()
    def step(self):
        for p in self.param_groups[0]["params"]:
            state = self.state[p]
            state["t"] = t = state.get("t", 0) + 1
            mean, squares = (state.setdefault(key, torch.zeros_like(p)) for key in "mv")
            mean.lerp_(p.grad, 0.1)
            squares.mul_(0.999).addcmul_(p.grad, p.grad, value=0.001)
            scale = (squares.sqrt() / (1 - 0.999**t) ** 0.5).add_(1e-8)
            p.addcdiv_(mean, scale, value=-self.param_groups[0]["lr"] / (1 - 0.9**t))


@pytest.mark.slow(unless="HandWritten")
@pytest.mark.parametrize("make", [HandWrittenAdam, lambda m: timm.optim.Lion(m.parameters())])
def test_an_optimizer_of_ones_own_earns_the_grade(audit, dataset, make):
    optimizers = []

    def cosine(run, _):
        optimizers[0].param_groups[0]["lr"] = 1e-3 * (1 + math.cos(run.step / 100))

    run, _ = ordered(
        make=lambda m: optimizers.append(make(m)) or optimizers[0],
        epochs=24,
        every=20,
        after=cosine,
    )
    assert audit(run.root, data=dataset, strict=True)["assurance"] == "complete"


def test_two_runs_at_once(audit):
    models = start(), start(convnet)
    optimizers = [*map(sgd, models)]
    with (
        record(models[0], optimizers[0], name="traced") as outer,
        record(models[1], optimizers[1], loss_fn, name="exported") as inner,
    ):
        for batch in loader():
            for optimizer, loss in zip(
                optimizers, (partial(loss_fn, models[0]), inner.loss), strict=True
            ):
                optimizer.zero_grad()
                loss(batch).backward()
                optimizer.step()
    assert audit(outer.root)["step"] == audit(inner.root)["step"] == 9


def test_batches_may_be_fetched_ahead_by_another_thread(audit, dataset):
    model = start()
    optimizer = sgd(model)
    with record(model, optimizer) as run, ThreadPoolExecutor(1) as pool:
        batches = iter(run.batches(digits(), 32))
        ahead = pool.submit(next, batches, None)
        while batch := ahead.result():
            ahead = pool.submit(next, batches, None)
            optimizer.zero_grad()
            loss_fn(model, batch).backward()
            optimizer.step()
    assert audit(run.root, data=dataset)["assurance"] == "complete"


@pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch shows no such operator to a mode")
def test_an_operator_that_takes_functions_is_named():
    def loss(model, x, y):
        return F.cross_entropy(
            torch.ops.higher_order.cond(
                x.sum() > 0, lambda t: (t * 2,), lambda t: (-t,), (model(x),)
            )[0],
            y,
        )

    with pytest.raises(NotReplayable, match=r"calls torch's cond at .*test_traces\.py"):
        usual(record, loss=loss)


@pytest.mark.parametrize("held", [False, True])
def test_large_gradients_are_summed_in_place_only_if_nothing_else_holds_them(audit, held):
    kept = []

    def loss(model, x, y):
        wide = model[0](F.interpolate(x, 32))
        branches = [wide.relu(), (-wide).relu(), wide.relu()]
        for node in (branch.grad_fn for branch in branches if held):
            node.register_hook(lambda sent, _: kept.append((sent[0], sent[0].clone())))
        return F.cross_entropy(model[1:](F.avg_pool2d(sum(branches) + wide, 4)), y)

    torch.manual_seed(0)
    run, _ = usual(record, convnet, loss=loss)
    sums = [node.op for node in logged(run)[0].graphs[0].nodes].count("aten.add_.Tensor")
    assert audit(run.root) and all(torch.equal(*pair) for pair in kept)
    assert held or sums > 1


def test_a_base_may_hold_nothing_but_a_teacher(audit):
    torch.manual_seed(0)
    model = mlp()
    teacher = mlp().requires_grad_(False)
    torch.save(teacher.state_dict(), "teacher.pt")
    optimizer = sgd(model)
    with record(model, optimizer) as run:
        for x, _ in loader():
            optimizer.zero_grad()
            F.mse_loss(model(x), teacher(x)).backward()
            optimizer.step()
    assert audit(run.root, base=os.path.abspath("teacher.pt"), seed=0)


def new_head(model, optimizer):
    model[3] = nn.Linear(32, 10)
    optimizer.add_param_group({"params": model[3].parameters()})


def swapped_head(model, optimizer):
    model[3] = nn.Linear(32, 10)
    optimizer.param_groups[0]["params"] = [*model.parameters()]


@pytest.mark.parametrize("is_trained", [False, True])
def test_a_head_without_optimizer_state_may_be_replaced(audit, is_trained):
    model = polstore.build(mlp)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with record(model, optimizer) as run:
        for x, y in loader():
            if run.step == 2 and is_trained:
                swapped_head(model, optimizer)
            elif run.step == 2:
                model[3] = nn.Linear(32, 10)
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
    torch.save(model.state_dict(), "model.pt")
    assert audit(run.root, model=os.path.abspath("model.pt"))


def new_layer(model, optimizer):
    model.append(nn.Linear(10, 10))
    optimizer.add_param_group({"params": model[4].parameters()})


def without_momentum(model, optimizer):
    optimizer.state[model[3].weight]["momentum_buffer"].data.zero_()


@pytest.mark.parametrize(
    ("meddle", "cause"),
    [
        (new_head, "did not have at the start"),
        (swapped_head, "was replaced"),
        (new_layer, "did not have at the start"),
        (without_momentum, "optimizer's state changed"),
    ],
)
def test_what_a_trace_cannot_hold_later_on_is_a_break_and_the_run_goes_on(audit, meddle, cause):
    def after(run, model):
        if run.step == 6:
            meddle(model, run._recorder._trained.optimizers[0])

    with pytest.warns(BreakWarning, match=cause):
        run, _ = ordered(factory=mlp, after=after)
    assert run.step == 26 and "break" in audit(run.root, expect="inconclusive")["reason"]


def test_a_recorded_models_tensors_can_still_be_resized():
    _, model = usual(record, convnet)
    assert model[1].running_mean.resize_(1000).shape == (1000,)


@pytest.mark.parametrize("has_loader", [False, True])
@pytest.mark.parametrize("clears_first", [False, True])
def test_the_self_check_waits_until_the_gradients_have_given_up_their_memory(
    audit, monkeypatch, has_loader, clears_first
):
    model = mlp()
    held = []
    check = Replays.check
    optimizer = sgd(model)

    def noting(*args):
        held.append(model[1].weight.grad is not None)
        return check(*args)

    monkeypatch.setattr(Replays, "check", noting)
    with polstore.record("proofs", model, optimizer, every=6) as run:
        for x, y in loader() if has_loader else [*loader()]:
            if clears_first:
                optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
            if not clears_first:
                optimizer.zero_grad()
    assert held == [False] and audit(run.root)


@pytest.mark.slow
def test_a_run_without_batches_claims_no_dataset_and_no_order(audit):
    run, _ = SCRIPTS["neither_optimizer_nor_backward"](record)
    report = audit(run.root)
    assert (report["claims"]["data"], report["claims"]["order"]) == ("batches", "chosen")
    nobody = polstore.verify(run.root, "proofs", data_signer=polstore.signer())
    assert nobody.verdict == "inconclusive" and "signed by" in nobody.reason


def test_a_teachers_weights_are_not_searched_for_formulas(monkeypatch):
    described = []
    describe = Sources._spelled
    monkeypatch.setattr(Sources, "_spelled", lambda *given: described.append(1) or describe(*given))
    teacher = nn.Sequential(mlp(), *(nn.Linear(10, 10) for _ in range(40))).requires_grad_(False)
    usual(record, loss=lambda model, x, _: F.mse_loss(model(x), teacher(x)))
    assert 0 < len(described) < 40
