"""What cannot be recorded fails in the first steps. What goes wrong later is a break."""

import errno
import os
import re
import threading

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import polstore
from polstore import BreakWarning, NotReplayable, Unavailable, UsageError
from polstore.prover.writing import background, checkpoints
from polstore.store.local import LocalBackend
from tests.models import convnet, digits, loss_fn, mlp, sgd
from tests.prover.loops import logged, loop, plain_step, start

RECIPE = """
import torch
from tests.models import loss_fn, mlp

class Sign(torch.optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.01})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                trail = self.state[p].setdefault("trail", torch.zeros_like(p))
                p -= group["lr"] * trail.lerp_(p.grad, 0.5).sign()

def branching(model, batch):
    loss = loss_fn(model, batch)
    return loss * 2 if loss > 2.25 else loss

def make():
    model = mlp()
    return model, Sign(model.parameters()), branching
"""


def branching(model, batch):
    loss = loss_fn(model, batch)
    if loss > 2:
        loss = loss / 2
    return loss


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.clone())
    backward = staticmethod(lambda _, gradient: -gradient)


@torch.library.custom_op("polstore_tests::twice", mutates_args=())
def twice(x: torch.Tensor) -> torch.Tensor:
    return x * 2


twice.register_fake(torch.empty_like)


def reversing(model, batch):
    return F.cross_entropy(Reversed.apply(model(batch[0])), batch[1])


def doubling(model, batch):
    return F.cross_entropy(model(twice(batch[0])), batch[1])


@pytest.mark.parametrize(
    ("loss", "below", "cause"),
    [
        (branching, 2, "depends on a tensor's values"),
        (reversing, 1, "custom operator"),
        (doubling, 1, "twice"),
    ],
)
def test_what_cannot_be_captured_fails_at_once_with_its_line_and_the_ways_out(loss, below, cause):
    with pytest.raises(NotReplayable, match=cause) as caught:
        loop(loss=loss, self_check=False, after=lambda _: pytest.fail("a step was taken"))
    assert re.search(
        rf"test_problems.py:{loss.__code__.co_firstlineno + below}\b", str(caught.value)
    )
    assert "--recipe FILE.py:NAME" in str(caught.value)


def test_a_custom_optimizer_is_refused_before_anything_is_written():
    class Mine(torch.optim.SGD): ...

    model = mlp()
    with pytest.raises(NotReplayable, match=r"Mine \(.*test_problems.py:\d+\).*capture=False"):
        loop(model, Mine(model.parameters()))
    assert not os.path.exists("proofs")


def test_an_uncaptured_run_verifies_only_with_code_that_the_auditor_names(tmp_path, become):
    (tmp_path / "recipe.py").write_text(RECIPE)
    exec(RECIPE, code := {})
    model = start()
    run = loop(model, code["Sign"](model.parameters()), code["branching"], capture=False)
    become("auditor")
    refused = polstore.verify(run.root, "proofs")
    assert refused.verdict == "inconclusive" and "--recipe FILE.py:NAME" in refused.reason
    report = polstore.verify(run.root, "proofs", recipe="recipe.py:make", exact=True)
    assert report.verdict == "verified" and "ran your own code, recipe.py:make" in report.reason
    (tmp_path / "recipe.py").write_text(RECIPE.replace("p -= group", "p += group"))
    assert polstore.verify(run.root, "proofs", recipe="recipe.py:make").verdict == "rejected"


def own_clipping(run, optimizer, batch):
    optimizer.zero_grad()
    run.loss(batch).backward()
    nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 0.1)
    optimizer.step()


def no_zeroing(run, optimizer, batch):
    run.loss(batch).backward()
    optimizer.step()


def extra_term(run, optimizer, batch):
    optimizer.zero_grad()
    (run.loss(batch) + optimizer.param_groups[0]["params"][0].square().sum()).backward()
    optimizer.step()


def own_loss(run, optimizer, batch):
    optimizer.zero_grad()
    optimizer.param_groups[0]["params"][0].sum().backward()
    optimizer.step()


def huge_factor(run, optimizer, batch):
    optimizer.zero_grad()
    (run.loss(batch) * 65536).backward()
    optimizer.step()


def foreign_gradient(run, optimizer, batch):
    optimizer.zero_grad()
    optimizer.param_groups[0]["params"][0].sum().backward()
    run.loss(batch).backward()
    optimizer.step()


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (own_clipping, "Clip with run.clip_grad_norm_"),
        (no_zeroing, r"Call model.zero_grad\(\)"),
        (extra_term, "a term added to the loss outside loss_fn"),
        (own_loss, "did not come from run.loss"),
        (foreign_gradient, "another backward pass"),
        (huge_factor, "must be passed as `scaler=`"),
    ],
)
def test_a_loop_that_would_not_verify_fails_in_its_first_steps(step, cause):
    def after(run):
        assert run.step <= 3

    with pytest.raises(NotReplayable, match=cause):
        loop(step=step, after=after, every=50)


def test_randomness_from_outside_torch_fails_at_once():
    import random

    with pytest.raises(NotReplayable, match="draw it with torch"):
        loop(loss=lambda m, b: loss_fn(m, b) * (1 + random.random()))


def test_weights_hidden_in_a_closure_are_refused():
    teacher = mlp().requires_grad_(False)
    with pytest.raises(NotReplayable, match="literal values"):
        loop(loss=lambda m, b: F.mse_loss(m(b[0]), teacher(b[0])))


@torch.no_grad()
def scale(model, _):
    model[0].weight.mul_(0.5)


MEDDLING = {
    "in place": (scale, "0.weight changed"),
    "through data": (lambda model, _: model[6].weight.data.mul_(0.5), "6.weight changed"),
    "replaced": (lambda model, _: setattr(model[6].bias, "data", torch.ones(10)), "6.bias changed"),
    "a forward pass": (lambda model, _: model(digits().tensors[0]), r"1\.\w+ changed.*model.eval"),
    "optimizer": (lambda _, optimizer: optimizer.state.clear(), "optimizer's state changed"),
}


@pytest.mark.parametrize("how", MEDDLING)
def test_a_change_behind_the_recorders_back_is_a_break_and_the_run_goes_on(audit, how):
    model, (meddle, cause) = start(convnet), MEDDLING[how]
    optimizer = sgd(model)
    with pytest.warns(BreakWarning, match=f"at step 6, .*{cause}") as warned:
        run = loop(
            model, optimizer, after=lambda r: r.step == 6 and meddle(model, optimizer), epochs=2
        )
    assert run.step == 14 and len(warned) == 1 and warned[0].filename.endswith("loops.py")
    assert [bool(log.broken) for log in logged(run)[0].logs()] == [False, True, False, False]
    assert "interval 1 is a break" in audit(run.root, expect="inconclusive")["reason"]


@pytest.mark.parametrize(
    ("changes_at", "verdict"), [(5, "inconclusive"), (13, "inconclusive"), (14, "verified")]
)
def test_a_python_value_that_changes_is_a_break_only_if_a_step_used_it(
    audit, recwarn, changes_at, verdict
):
    weight = [1.0]

    def after(run):
        weight[0] = 3.0 if run.step >= changes_at else 1.0

    run = loop(loss=lambda m, b: weight[0] * loss_fn(m, b), after=after, epochs=2)
    told = [w for w in recwarn if w.category is BreakWarning and "in the batch" in str(w.message)]
    assert bool(told) == (verdict != "verified")
    audit(run.root, expect=verdict)


def test_a_changed_momentum_of_batch_norm_is_a_break(audit):
    model = start(convnet)
    with pytest.warns(BreakWarning, match="BatchNorm's momentum"):
        run = loop(
            model,
            after=lambda r: r.step == 5 and setattr(model[1], "momentum", 0.5),
            batches=lambda r: r.batches(digits(), 25),
        )
    audit(run.root, expect="inconclusive")


def test_a_few_seeded_weights_do_not_tie_a_proof_to_its_signer(tmp_path):
    model = nn.ModuleDict({"body": mlp(), "added": start(lambda: nn.Linear(8, 8))})
    torch.save(model["body"].state_dict(), "base.pt")
    run = loop(
        model, loss=lambda m, b: loss_fn(m["body"], b), batches=lambda _: [digits()[:32]] * 4
    )
    report = polstore.verify(run.root, "proofs", base="base.pt")
    assert (report.claims.start, report.bound_to_signer) == ("seed+base", False)
    assert polstore.verify(loop().root, "proofs").bound_to_signer


def test_a_loss_that_cannot_be_captured_any_more_does_not_stop_the_run(audit):
    def loss(model, batch):
        return branching(model, batch) if len(batch[0]) == 8 else loss_fn(model, batch)

    with pytest.warns(BreakWarning, match="cannot be captured"):
        run = loop(loss=loss, epochs=2)
    assert run.step == 14
    audit(run.root, expect="inconclusive")


@pytest.mark.parametrize(("every", "verdict"), [(7, "verified"), (4, "inconclusive")])
def test_weights_changed_after_the_last_step_are_never_part_of_a_verified_proof(
    audit, every, verdict
):
    model = start(convnet)
    with pytest.warns(BreakWarning, match="after the last step"):
        run = loop(model, after=lambda run: run.step == 7 and scale(model, None), every=every)
    audit(run.root, expect=verdict)
    torch.save(model.state_dict(), "model.pt")
    assert not polstore.verify(run.root, "proofs", model="model.pt")


def test_weights_changed_after_build_are_not_claimed_to_come_from_its_seed(audit):
    model = start()
    nn.init.xavier_uniform_(model[1].weight)
    with pytest.warns(UserWarning, match=r"1\.weight, changed after polstore\.build"):
        run = loop(model)
    assert audit(run.root, seed=0)["claims"]["start"] == "seed+statistical"


def test_a_failure_in_the_background_is_raised_in_the_loop(audit, monkeypatch):
    roots = []

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def after(run):
        if run.root and not roots:
            roots.append(run.root)
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(Unavailable, match="No space left"):
        loop(after=after, epochs=1000)
    assert not audit(roots[0])["final"]


def test_a_slow_store_holds_the_loop_up_before_batches_pile_up(monkeypatch):
    monkeypatch.setattr(checkpoints, "_LOT_BYTES", 1)
    monkeypatch.setattr(background, "_WAITING_BYTES", 30_000)
    create, gate, taken_when_opened, taken = LocalBackend.create, threading.Event(), [], []

    def open_gate():
        taken_when_opened.append(len(taken))
        gate.set()

    def after(run):
        taken.append(run.step)
        if run.step == 4:
            monkeypatch.setattr(LocalBackend, "create", lambda *a: gate.wait() and create(*a))
            threading.Timer(1, open_gate).start()

    loop(batches=lambda _: (digits()[i : i + 32] for i in range(40)), after=after, every=50)
    assert len(taken) == 40 and taken_when_opened[0] < 12


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_an_interruption_keeps_what_was_committed_and_is_not_final(audit, error):
    model = start()
    optimizer = sgd(model)
    with pytest.raises(error), polstore.record("proofs", model, optimizer, loss_fn, every=3) as run:
        for batch in run.batches(digits(), 16):
            plain_step(run, optimizer, batch)
            if run.step == 7:
                raise error
    report = audit(run.root)
    assert (report["step"], report["final"]) == (6, False)
    assert not optimizer._optimizer_step_pre_hooks and not optimizer._optimizer_step_post_hooks


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "every must be"),
        ({"name": "a\x1b[2J"}, "cannot name a run"),
        ({"parent": "ab" * 32}, "parent proof must be in the same store"),
        ({"state": [3]}, "state_dict"),
        ({"keep_every": 2, "self_check": False}, "needs the self-check"),
        ({"timestamp": "clock"}, "http"),
    ],
)
def test_wrong_arguments_leave_no_store(options, message):
    with pytest.raises(UsageError, match=message):
        loop(**options)
    assert not os.path.exists("proofs")


def test_a_run_outside_its_block_says_so():
    with pytest.raises(UsageError, match=r"with polstore\.record"):
        loop().loss(digits()[:4])
