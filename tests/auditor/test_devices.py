import pytest
import torch

import polstore
from polstore.proof.batches import Batches
from polstore.proof.documents import Graph
from polstore.proof.reader import Proof
from polstore.prover.observe.export import capture
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.state.live_model import Model
from polstore.replay.trainer import Trainer
from polstore.store.objects import Store
from tests.auditor.editing import edited
from tests.models import convnet, digits, loss_fn, mlp, sgd, train

GPUS = [
    pytest.param(
        kind, marks=pytest.mark.skipif(not getattr(torch, kind).is_available(), reason=f"no {kind}")
    )
    for kind in ("cuda", "mps")
]


def test_a_replay_keeps_every_tensor_on_the_chosen_device():
    """The meta device refuses to mix with the CPU, as a GPU does."""

    def loss(model, batch):
        images, labels = batch
        noise = torch.rand(images.shape[0], 1, 1, 1, device=images.device)
        return loss_fn(model, (images * torch.tensor([0.5]).to(images.device) + noise, labels))

    model = polstore.build(convnet)
    optimizer = torch.optim.Adam(model.parameters())
    with polstore.record("store", model, optimizer, loss, every=4) as run:
        for batch in run.batches(digits(), 32):
            optimizer.zero_grad()
            run.loss(batch).backward()
            run.clip_grad_norm_(1.0)
            optimizer.step()
    proof = Proof(Store.open("store"), run.root)
    trainer = Trainer(proof.store, proof.header, proof.recipe, proof.graphs, torch.device("meta"))
    trainer.load(proof.checkpoint(proof.links[1]))
    fetch = Batches(proof.store, proof.header, proof.datasets).fetch
    losses = [trainer.step(n, step, fetch)[0] for n, step in enumerate(proof.log(1).steps, 4)]
    state = [t for key, t in trainer.state().tensors.items() if not key.endswith("/step")]
    assert {tensor.device.type for tensor in [*state, *losses]} == {"meta"}


def test_what_the_prover_computed_on_the_host_is_replayed_there():
    shift = torch.tensor([0.5])

    def loss(model, batch):
        images = batch[0] * torch.rand(batch[0].shape) + shift
        return loss_fn(model, (images.to("meta"), batch[1].to("meta")))

    model = Model(mlp().to("meta"))
    batch = [*digits()[:8]]
    nodes, constants = capture(model, loss, batch, batch)
    assert Program(Graph(nodes), constants, model.device)(model.tensors(), batch).is_meta


def test_draws_that_this_device_cannot_match_are_inconclusive_and_not_forged():
    def pretend(tip):
        """As if another generator had made other dropout masks."""
        tip["links"][1]["log"]["environment"] |= {"device": "cuda", "generator": "cuda 0123"}
        tip["links"][1]["log"]["steps"][0]["operations"][0]["turn"] = 1

    proof = edited((train("store", convnet, epochs=1)[0], "store"), pretend)
    report = polstore.verify(*proof, device="cpu")
    assert report.verdict == "inconclusive" and "same kind of device" in report.reason


@pytest.mark.parametrize("kind", GPUS)
def test_a_run_on_the_cpu_verifies_on_a_gpu(proof, kind):
    report = polstore.verify(*proof, device=kind)
    assert report and {interval.device for interval in report.intervals} == {kind}


@pytest.mark.parametrize("kind", GPUS)
@pytest.mark.parametrize(("factory", "on_cpu"), [(mlp, "verified"), (convnet, "inconclusive")])
def test_a_run_on_a_gpu_verifies_there_and_without_dropout_on_the_cpu(kind, factory, on_cpu):
    optimizer = sgd(model := polstore.build(factory).to(kind))
    with polstore.record("store", model, optimizer, loss_fn, every=4) as run:
        for batch in run.batches(digits(), 32):
            optimizer.zero_grad()
            run.loss([tensor.to(kind) for tensor in batch]).backward()
            optimizer.step()
    assert polstore.verify(run.root, "store")
    assert polstore.verify(run.root, "store", device="cpu").verdict == on_cpu
