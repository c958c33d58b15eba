"""What cannot be recorded fails in the first steps. What goes wrong later is a break."""

import errno
import os
import threading

import pytest
import torch
from torch import nn

import polstore
from polstore import BreakWarning, NotReplayable, Unavailable, UsageError
from polstore.prover.writing import background, checkpoints
from polstore.store import layouts
from polstore.store.backends.local_folder import LocalBackend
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


def no_zeroing(run, optimizer, batch):
    run.loss(batch).backward()
    optimizer.step()


def huge_factor(run, optimizer, batch):
    optimizer.zero_grad()
    (run.loss(batch) * 65536).backward()
    optimizer.step()


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (no_zeroing, r"Call model.zero_grad\(\)"),
        (huge_factor, "must be passed as `scaler=`"),
    ],
)
def test_a_loop_that_would_not_verify_fails_in_its_first_steps(step, cause):
    def after(run):
        assert run.step <= 3

    with pytest.raises(NotReplayable, match=cause):
        loop(step=step, after=after, every=50)


@torch.no_grad()
def scale(model, _):
    model[0].weight.mul_(0.5)


MEDDLING = {
    "through numpy": (
        lambda model, _: model[6].weight.detach().numpy().fill(0),
        "6.weight changed",
    ),
    "its momentum": (
        lambda model, optimizer: optimizer.state[model[6].weight]["momentum_buffer"].data.zero_(),
        "optimizer's state changed",
    ),
    "optimizer": (lambda _, optimizer: optimizer.state.clear(), "optimizer's state changed"),
}


@pytest.mark.parametrize("how", MEDDLING)
def test_a_change_behind_the_recorders_back_is_a_break_and_the_run_goes_on(audit, how):
    model = start(convnet)
    (meddle, cause) = MEDDLING[how]
    optimizer = sgd(model)
    with pytest.warns(BreakWarning, match=f"at step 6, .*{cause}") as warned:
        run = loop(
            model, optimizer, after=lambda r: r.step == 6 and meddle(model, optimizer), epochs=2
        )
    assert run.step == 14 and len(warned) == 1 and warned[0].filename.endswith("loops.py")
    assert [bool(log.broken) for log in logged(run)[0].logs()] == [False, True, False, False]
    assert "interval 1 is a break" in audit(run.root, expect="inconclusive")["reason"]


def test_a_few_seeded_weights_do_not_tie_a_proof_to_its_signer(tmp_path):
    model = nn.ModuleDict({"body": mlp(), "added": start(lambda: nn.Linear(8, 8))})
    torch.save(model["body"].state_dict(), "base.pt")
    run = loop(
        model, loss=lambda m, b: loss_fn(m["body"], b), batches=lambda _: [digits()[:32]] * 4
    )
    report = polstore.verify(run.root, "proofs", base="base.pt")
    assert (report.claims.start, report.bound_to_signer) == ("seed+base", False)
    assert polstore.verify(loop().root, "proofs").bound_to_signer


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
    monkeypatch.setattr(layouts.Layout, "pack_bytes", 1)
    put = LocalBackend.put
    gate = threading.Event()
    taken_when_opened = []
    taken = []

    def open_gate():
        taken_when_opened.append(len(taken))
        gate.set()

    def after(run):
        taken.append(run.step)
        if run.step == 4:
            monkeypatch.setattr(LocalBackend, "put", lambda *a: gate.wait() and put(*a))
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
