"""Runs in portable arithmetic: they verify exactly anywhere, or are refused at once."""

import copy
import os
from functools import partial
from pathlib import Path

import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.utils.data import Dataset

import polstore
from evaluation import portable
from polstore import BreakWarning, NotReplayable, UsageError, testing
from polstore.arithmetic import primitives, reference
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer
from polstore.recipe.kernels import switches
from polstore.recipe.state.live_model import State
from polstore.recipe.state.tensors import read_tensors
from polstore.replay.legs import put_state
from polstore.store.objects import Store
from tests.models import convnet, digits, loss_fn, mlp, sgd, train
from tests.prover.loops import logged, loop, start
from tests.prover.scripts import SCRIPTS

pytestmark = pytest.mark.filterwarnings("error::polstore.BreakWarning")
REFUSED = {
    "autocast_with_a_scaler": "as autocast",
    "fused_with_a_scaler": "as autocast",
    "sparse_gradients": "sparse",
    "a_sparse_constant": "sparse",
    "a_complex_number": "complex",
    "pruned_on_the_way": "aten.median",
}


@pytest.mark.slow(unless="LSTM")
@pytest.mark.parametrize("name", portable.MODELS)
def test_an_unchanged_model_verifies_exactly_by_the_reference_on_other_kernels(name):
    chosen = portable.MODELS[name]
    chosen = chosen._replace(task=chosen.task._replace(batch_size=2))
    if name in ("ViT", "ResNet-20"):
        images = torch.nn.functional.interpolate(digits().tensors[0], size=28)
        data = torch.utils.data.TensorDataset(images, digits().tensors[1])
        chosen = chosen._replace(task=chosen.task._replace(data=lambda: data))
    root, _ = portable.record(chosen, store := Path("proofs").absolute(), steps=4)
    assert "exact" in portable.audit(root, store, switches.others() | {primitives.REFERENCE: "1"})


@pytest.mark.slow(unless="mixup|lbfgs")
@pytest.mark.parametrize("name", SCRIPTS)
def test_an_unchanged_loop_verifies_exactly_or_is_told_why_not(name, monkeypatch):
    torch.manual_seed(0)
    record = partial(polstore.record, "proofs", every=4, portable=True)
    if name in REFUSED:
        with pytest.raises(NotReplayable, match=REFUSED[name]):
            SCRIPTS[name](record)
        return
    run, _ = SCRIPTS[name](record)
    monkeypatch.setenv(primitives.REFERENCE, "1")
    report = polstore.verify(run.root, "proofs", all=True, exact=True, threads=2)
    assert report, report.reason


def test_a_run_reaches_complete_and_leaves_torch_as_it_was(audit, dataset, cli):
    before = switches.settings()
    model = start(convnet)
    optimizer = torch.optim.AdamW(model.parameters())
    run = loop(model, optimizer, portable=True)
    assert audit(run.root, data=dataset, strict=True)["assurance"] == "complete"
    assert switches.settings() == before and "_init_group" not in vars(optimizer)
    assert torch.backends.cuda.flash_sdp_enabled()
    assert "portable, version 1" in cli("show", run.root, "--store", "proofs").out


def test_the_root_does_not_depend_on_the_path_and_a_resumed_run_ends_at_its_weights(monkeypatch):
    root, whole = train("one", convnet, portable=True)
    monkeypatch.setenv(primitives.REFERENCE, "1")
    assert train("two", convnet, portable=True)[0] == root
    train("three", convnet, portable=True, epochs=1)
    resumed = train("three", convnet, portable=True, resume=True)[1]
    assert all(map(torch.equal, whole.state_dict().values(), resumed.state_dict().values()))
    with pytest.raises(UsageError, match="recorded with portable=True"):
        train("three", convnet, resume=True)


def test_a_thin_proof_drops_checkpoints_and_has_no_waypoints(audit):
    run = loop(start(convnet), portable=True, every=1, keep_every=4)
    assert sum(link.kept for link in logged(run)[0].links) == 3
    assert {each["legs"] for each in audit(run.root)["intervals"]} == {1}


def test_a_loaders_arithmetic_stays_torchs_so_that_the_auditors_copy_matches(audit):
    class Scaled(Dataset):
        def __len__(self):
            return 200

        def __getitem__(self, row):
            return digits()[row][0] / 7, digits()[row][1]

    torch.save([digits().tensors[0] / 7, digits().tensors[1]], "data.pt")
    run = loop(batches=lambda run: run.batches(Scaled(), 32), portable=True)
    assert audit(run.root, data=os.path.abspath("data.pt"))["claims"]["data"] == "your dataset"


@pytest.mark.slow(unless="RMSprop")
@pytest.mark.parametrize("kind", ["RMSprop", "Adagrad", "Adadelta", "NAdam", "RAdam", "Adamax"])
def test_torchs_other_optimizers_are_traced(audit, kind):
    model = start()
    audit(loop(model, getattr(torch.optim, kind)(model.parameters()), portable=True).root)


def test_a_fused_optimizer_skips_the_steps_that_a_scaler_finds_infinite(audit):
    model = start()
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**127)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def step(run, optimizer, batch):
        optimizer.zero_grad()
        scaler.scale(run.loss(batch) * 8).backward()
        scaler.step(optimizer)
        scaler.update()

    audit(loop(model, optimizer, step=step, scaler=scaler, portable=True).root)
    assert 0 < optimizer.state[model[1].weight]["step"] < 7


# The start


def test_the_start_is_made_again_also_in_a_copy_and_not_where_it_was_loaded():
    model = start()
    nn.init.constant_(model[3].bias, 0.5)
    average = copy.deepcopy(model)
    drawn = model[1].weight.detach().flatten().clone()
    with (
        pytest.warns(UserWarning, match="3.bias, changed after"),
        polstore.record("proofs", model, sgd(model), portable=True),
    ):
        assert not model[1].weight.flatten().equal(drawn)
        assert model[1].weight.equal(average[1].weight)
        assert model[1].weight.std().item() == pytest.approx(drawn.std().item(), rel=0.05)
        assert model[3].bias.eq(0.5).all()


@pytest.mark.parametrize("fill", [nn.init.trunc_normal_, nn.init.kaiming_normal_])
def test_other_draws_rebuild(audit, fill):
    def factory():
        fill((model := mlp())[1].weight)
        return model

    assert audit(loop(start(factory), portable=True).root)["claims"]["start"] == "seed"


# What is refused


def test_an_operator_without_a_definition_is_named_at_the_first_step_with_its_line():
    def odd(model, batch):
        return loss_fn(model, batch).lgamma()

    steps = []
    with pytest.raises(
        NotReplayable, match=r"aten.lgamma.default.*test_portable.py.*no definition"
    ):
        loop(loss=odd, portable=True, after=steps.append)
    assert len(steps) <= 1


def test_it_does_no_harm_where_it_reaches_no_weight(audit):
    model = start()

    def evaluate(_):
        with torch.no_grad(), torch.autocast("cpu"):
            assert model(digits().tensors[0]).double().lgamma().median().isfinite()

    audit(loop(model, portable=True, after=evaluate).root)


def orthogonal():
    nn.init.orthogonal_((model := mlp())[1].weight)
    return model


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: loop(start(orthogonal), portable=True), "constructor, aten.linalg_qr"),
        (lambda: loop(start().double(), portable=True), "trains in float32"),
        (lambda: loop(portable=True, capture=False), "capture=False"),
        (lambda: loop(portable=True, after=lambda _: torch.set_flush_denormal(True)), "denormal"),
    ],
)
def test_what_cannot_be_portable_is_refused_with_its_cause(attempt, message):
    try:
        with pytest.raises((NotReplayable, UsageError), match=message):
            attempt()
    finally:
        torch.set_flush_denormal(False)


def test_a_later_undefined_step_is_a_break_and_no_forgery(audit):
    def step(run, optimizer, batch):
        optimizer.zero_grad()
        loss = run.loss(batch)
        (loss.sinh() if run.step == 5 else loss).backward()
        optimizer.step()

    with pytest.warns(BreakWarning, match="aten.sinh"):
        run = loop(step=step, portable=True)
    audit(run.root, expect="inconclusive")


def test_a_gpus_fused_cell_is_traced_as_plain_operators(audit):
    def gated(model, batch):
        gates = model(batch[0])[:, :8]
        return torch.ops.aten._thnn_fused_lstm_cell(gates, gates, gates[:, :2])[0].sum()

    run = loop(loss=gated, portable=True)
    audit(run.root)
    assert "aten.tanh.default" in {node.op for node in logged(run)[0].graphs[0].nodes}


# Exact or rejected


def signed_again(root, last=lambda tensors: None, **header):
    proof = Proof(store := Store.open("proofs"), root)
    end = proof.checkpoint(link := proof.tip.links[-1])
    last(tensors := read_tensors(store, end.arrays))
    state = put_state(store, State(tensors, end.values), proof.header.chunk_bytes)[1]
    with Writer(store, header := replace(proof.header, **header), proof.tip) as writer:
        writer.add(replace(link, state=state))
        return writer.commit(final=True, header=store.put_document(header))


def one_bit(tensors):
    tensors["model/1.weight"].view(torch.int32)[0, 5] ^= 1


@pytest.mark.parametrize(("is_portable", "verdict"), [(True, "rejected"), (False, "verified")])
def test_one_bit_is_rejected_where_a_tolerance_would_pass_it(audit, is_portable, verdict):
    audit(signed_again(loop(portable=is_portable).root, one_bit), exact=False, expect=verdict)


def test_claiming_or_denying_portable_arithmetic_gains_nothing(audit):
    for loss in (loss_fn, None):
        model = mlp()
        step = {} if loss else {"step": partial(by_hand, model)}
        root = signed_again(loop(model, loss=loss, **step).root, arithmetic=1)
        audit(root, exact=False, expect="rejected")
    audit(signed_again(loop(portable=True).root, arithmetic=None), exact=False, expect="rejected")


def by_hand(model, _, optimizer, batch):
    optimizer.zero_grad()
    loss_fn(model, batch).backward()
    optimizer.step()


def test_a_thiefs_copy_is_rejected(audit, become):
    root = loop(portable=True).root
    become("thief")
    audit(testing.sign_a_copy(root, "proofs", "stolen"), "stolen", expect="rejected")


@pytest.mark.parametrize("factory", [start, mlp])
def test_a_machine_that_fails_the_test_is_inconclusive_and_cannot_record(factory, monkeypatch):
    root = loop(factory(), portable=True).root
    monkeypatch.setenv(primitives.REFERENCE, "1")
    monkeypatch.setattr(reference, "_BITS", 21)
    report = polstore.verify(root, "proofs")
    assert report.verdict == "inconclusive" and "definition for products" in report.reason
    with pytest.raises(NotReplayable, match="cannot compute in portable"):
        loop(portable=True)


def test_a_later_version_is_inconclusive(audit):
    root = signed_again(loop(portable=True).root, arithmetic=2)
    assert "Upgrade polstore" in audit(root, expect="inconclusive")["reason"]
