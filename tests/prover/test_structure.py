"""A model may change while it is recorded. Each such run records, resumes and verifies."""

import pytest
import torch
import transformers
from torch import nn
from torch.ao import quantization
from torch.nn.utils import prune
from torch.optim import lr_scheduler
from torch.utils.data import TensorDataset

import polstore
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.environment import python
from tests.models import digits, loss_fn, mlp

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
# In the middle of the second interval of the first epoch.
CHANGE = 5


class Job:
    """`change` is made at one step. `catch_up` is what a script does before it resumes after it."""

    data = property(lambda _: digits())
    loss = staticmethod(loss_fn)

    def make(self):
        model = polstore.build(mlp)
        return model, torch.optim.Adam(model.parameters(), 0.01), []

    def change(self, model, optimizer): ...

    def catch_up(self, model): ...

    def run(self, name, epochs, *, resumes=False):
        torch.manual_seed(0)
        model, optimizer, schedulers = self.make()
        if resumes:
            self.catch_up(model)
            if not {*map(id, model.parameters())} >= {
                *map(id, optimizer.param_groups[0]["params"])
            }:
                optimizer = type(optimizer)(model.parameters(), 0.1)
        options = {"every": 4, "name": name, "resume": True, "state": schedulers}
        with polstore.record("proofs", model, optimizer, **options) as run:
            for _ in range(run.epoch, epochs):
                for batch in run.batches(self.data, 32):
                    if run.step == CHANGE:
                        self.change(model, optimizer)
                    optimizer.zero_grad()
                    self.loss(model, batch).backward()
                    optimizer.step()
                    for scheduler in schedulers:
                        scheduler.step()
        return run.root, model


class AddsAGroup(Job):
    def make(self):
        (model := polstore.build(mlp))[1].requires_grad_(False)
        return model, torch.optim.Adam(model[3].parameters(), 0.01), []

    def change(self, model, optimizer):
        optimizer.add_param_group({"params": model[1].requires_grad_().parameters(), "lr": 0.001})


class Unfreezes(Job):
    def make(self):
        model, optimizer, _ = super().make()
        model[1].requires_grad_(False)
        return model, optimizer, []

    def change(self, model, optimizer):
        model.requires_grad_()


class Prunes(Job):
    def change(self, model, optimizer):
        prune.l1_unstructured(model[1], "weight", 0.5)


class Quantizes(Job):
    version = 1

    def make(self):
        model = polstore.build(lambda: nn.Sequential(quantization.QuantStub(), *mlp()))
        model.qconfig = quantization.get_default_qat_qconfig("x86", self.version)
        quantization.prepare_qat(model, inplace=True)
        return model, torch.optim.SGD(model.parameters(), 0.1), []


class QuantizesUnfused(Quantizes):
    version = 0


class Resizes(Job):
    data = property(lambda _: TensorDataset((16 * digits().tensors[0]).long().flatten(1)[:, 16:24]))

    def make(self):
        sizes = {"vocab_size": 20, "n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 8}
        model = polstore.build(transformers.GPT2LMHeadModel, transformers.GPT2Config(**sizes))
        return model, torch.optim.SGD(model.parameters(), 0.1), []

    def loss(self, model, batch):
        return model(batch[0], labels=batch[0]).loss

    def change(self, model, optimizer=None):
        model.resize_token_embeddings(24)

    catch_up = change


class WarmUp(lr_scheduler.LRScheduler):
    def __init__(self, optimizer, then):
        self.then = then
        super().__init__(optimizer)

    def get_lr(self):
        if self.last_epoch < 4:
            return [rate * (self.last_epoch + 1) / 4 for rate in self.base_lrs]
        self.then.step()
        return self.then.get_last_lr()


class NestsSchedulers(Job):
    def make(self):
        model, optimizer, _ = super().make()
        return model, optimizer, [WarmUp(optimizer, lr_scheduler.CosineAnnealingLR(optimizer, 10))]


class FusesItsOwnOptimizer(Job):
    def make(self):
        model = polstore.build(mlp)
        return model, type("Own", (torch.optim.AdamW,), {})(model.parameters(), fused=True), []


JOBS = (
    *(AddsAGroup, Unfreezes, Prunes, Quantizes, QuantizesUnfused, Resizes, NestsSchedulers),
    FusesItsOwnOptimizer,
)


@pytest.mark.slow(unless="Group|Quantizes]|Resizes|Nests")
@pytest.mark.parametrize("job", JOBS)
def test_it_records_resumes_and_verifies(job):
    whole = job().run("whole", 2)[1].state_dict()
    job().run("parts", 1)
    root, model = job().run("parts", 2, resumes=True)
    torch.testing.assert_close(model.state_dict(), whole, rtol=0, atol=0)
    torch.save(whole, "model.pt")
    report = polstore.verify(root, "proofs", all=True, exact=True, model="model.pt")
    assert (report.verdict, report.step) == ("verified", 14), report.reason


def test_all_intervals_up_to_a_resizing_are_replayed():
    root, model = Resizes().run("resized", 3)
    assert Proof(Store.open("proofs"), root).recipe.resized == CHANGE + 1
    model.save_pretrained("out")
    report = polstore.verify(root, "proofs", intervals=1, model="out")
    assert report and {0, 1} <= {each.index for each in report.intervals}, report.reason


def test_a_loss_fn_may_have_its_model_resized():
    model, optimizer, _ = (job := Resizes()).make()
    with polstore.record("proofs", model, optimizer, job.loss, every=4) as run:
        for batch in run.batches(job.data, 32):
            if run.step == CHANGE:
                job.change(model)
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
    report = polstore.verify(run.root, "proofs", all=True, exact=True)
    assert report.verdict == "verified", report.reason


@pytest.mark.slow
def test_a_resized_run_verifies_on_other_kernels():
    others = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    root = Resizes().run("resized", 2)[0]
    result = python("-m", "polstore.cli", "verify", root, "--store", "proofs", "--json", **others)
    assert (result.code, result.json["claims"]["replay"]) == (0, "tolerance"), result.json["reason"]


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_pruned_model_verifies_only_with_its_masks(when):
    class Early(Job):
        def make(self):
            def pruned():
                Prunes().change(model := mlp(), None)
                return model

            model = polstore.build(pruned)
            return model, torch.optim.Adam(model.parameters(), 0.01), []

    root, model = (Prunes if when == "during" else Early)().run("pruned", 1)
    unmasked = model[1].weight_orig.detach().clone()
    files = {"masked": {name: tensor.clone() for name, tensor in model.state_dict().items()}}
    prune.remove(model[1], "weight")
    files |= {
        "removed": model.state_dict(),
        "unmasked": model.state_dict() | {"1.weight": unmasked},
    }
    for name, state in files.items():
        torch.save(state, "model.pt")
        report = polstore.verify(root, "proofs", model="model.pt")
        assert report.verdict == ("rejected" if name == "unmasked" else "verified"), report.reason
