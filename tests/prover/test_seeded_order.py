"""`seeded_order=True`: the adapters reach `complete`, and train on the same rows."""

import os

import pytest
import torch
import transformers
from datasets import Dataset
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

import polstore
from tests.models import digits
from tests.prover.loops import start
from tests.prover.test_frameworks import Manual, Module, language_trainer, quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore", "error::polstore.BreakWarning")


def in_order(*others, portable=False, **options):
    recorder = polstore.LightningRecorder("proofs", every=4, seeded_order=True, portable=portable)
    return quiet_trainer([recorder, *others], **options), recorder


def fit_in_order(module, checkpoint=None, *, portable=False, **loading):
    savers = [
        callbacks.ModelCheckpoint("saved", "epoch-{step}", save_top_k=-1),
        callbacks.ModelCheckpoint("saved", "{step}", every_n_train_steps=3, save_top_k=-1),
    ]
    trainer, recorder = in_order(*savers, portable=portable, max_epochs=3)
    loaders = DataLoader(digits(), 32, **loading), DataLoader(digits(), 100)
    trainer.fit(module, *loaders, ckpt_path=checkpoint)
    assert "process_dataloader" not in vars(trainer.strategy)
    return recorder.root


@pytest.mark.slow(unless="options1")
@pytest.mark.parametrize(
    ("kind", "options", "steps"),
    [
        (Module, {"shuffle": True}, 21),
        (Module, {"num_workers": 1, "drop_last": True, "portable": True}, 18),
        (Manual, {}, 21),
    ],
)
def test_lightning_reaches_complete_in_a_seeded_order(audit, dataset, capfd, kind, options, steps):
    report = audit(fit_in_order(start(kind), **options), data=dataset)
    assert (report["assurance"], report["step"]) == ("complete", steps), report["to_raise"]
    assert "can reach the assurance `bound`" in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Module, Manual])
@pytest.mark.parametrize("checkpoint", ["epoch-step=7", "step=9"])
def test_lightning_resumes_at_its_place_in_that_order(audit, dataset, kind, checkpoint):
    fit_in_order(whole := start(kind))
    report = audit(fit_in_order(resumed := kind(), f"saved/{checkpoint}.ckpt"), data=dataset)
    assert (report["assurance"], report["step"]) == ("complete", 21), report["to_raise"]
    assert all(map(torch.equal, whole.parameters(), resumed.parameters()))


class Noting(Module):
    def __init__(self):
        super().__init__()
        self.seen = []

    def on_train_batch_start(self, batch, _):
        self.seen.append(batch[0])


def rows_trained_on(loader, **options):
    in_order(max_epochs=1, **options)[0].fit(module := start(Noting), loader)
    return torch.cat(module.seen)


def places_of(rows):
    equal = (rows.flatten(1)[:, None] == digits().tensors[0].flatten(1)).all(2)
    assert equal.any(1).all()
    return equal.int().argmax(1).tolist()


@pytest.mark.slow(unless="sampler0")
@pytest.mark.parametrize(
    ("sampler", "count", "allowed"),
    [
        (WeightedRandomSampler([1.0] * 50 + [0.0] * 150, 200), 200, range(50)),
        (RandomSampler(digits(), replacement=True, num_samples=250), 250, range(200)),
        (RandomSampler(digits(), num_samples=64), 64, range(200)),
        (RandomSampler(range(100)), 100, range(100)),
        (SequentialSampler(range(100)), 100, range(100)),
        (DistributedSampler(digits(), 2, 0, shuffle=False), 100, range(0, 200, 2)),
    ],
)
def test_a_loader_that_means_more_than_an_order_keeps_its_sampler(sampler, count, allowed):
    places = places_of(rows_trained_on(DataLoader(digits(), 32, sampler=sampler)))
    assert len(places) == count and {*places} <= {*allowed}


class Rescaling(DataLoader):
    def __iter__(self):
        return ((x * 2, y) for x, y in super().__iter__())


def test_one_that_iterates_in_its_own_way_still_does():
    assert rows_trained_on(Rescaling(digits(), 32)).equal(2 * digits().tensors[0])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"limit_train_batches": 3}, {"overfit_batches": 0.5}])
def test_an_unshuffled_one_that_is_cut_short_still_gives_its_first_rows(options):
    assert places_of(rows_trained_on(DataLoader(digits(), 32), **options)) == [*range(96)]


class Planning(Module):
    """It has the loader made before training begins, and a rate for the Tuner to set."""

    lr = 1e-3

    def configure_optimizers(self):
        assert self.trainer.estimated_stepping_batches > 0
        return torch.optim.Adam(self.parameters(), self.lr)


@pytest.mark.slow(unless="tuned|cut short")
@pytest.mark.parametrize("case", ["plain", "tuned", "averaged", "cut short"])
def test_the_order_holds_whatever_else_uses_the_loader(audit, dataset, case):
    averaging = callbacks.StochasticWeightAveraging(1e-3, swa_epoch_start=2)
    limit = {"limit_train_batches": 5} if case == "cut short" else {}
    trainer, recorder = in_order(*[averaging] * (case == "averaged"), max_epochs=3, **limit)
    module = start(Planning)
    loader = DataLoader(digits(), 32, shuffle=True)
    if case == "tuned":
        Tuner(trainer).lr_find(module, loader, num_training=15, max_lr=0.01)
    trainer.fit(module, loader)
    report = audit(recorder.root, data=dataset)
    assert (report["claims"]["order"], report["step"]) == ("seeded", 15 if limit else 21)


def test_a_run_that_stopped_in_an_epoch_takes_as_many_more_steps_as_lightning_plans(audit, dataset):
    trainer, _ = in_order(max_steps=4)
    trainer.fit(start(Module), DataLoader(digits(), 32))
    trainer.save_checkpoint("four.ckpt")
    trainer, recorder = in_order(max_epochs=3)
    trainer.fit(Module(), DataLoader(digits(), 32), ckpt_path="four.ckpt")
    report = audit(recorder.root, data=dataset)
    assert (report["assurance"], report["step"]) == ("complete", 4 + 2 * 7)


def trainer_with_rows_of_one_length(**options):
    """The labels have gaps, so that the count of tokens differs from step to step. The model has
    more weights than a trace of six passes could spell out."""
    trainer = language_trainer("Llama", 48, save_steps=1, **options)
    tokens = (digits().tensors[0][:56].flatten(1)[:, 8:32] * 16).long()
    columns = {"input_ids": tokens, "labels": tokens.where(tokens > 0, -100)}
    trainer.train_dataset = Dataset.from_dict(columns)
    trainer.data_collator = transformers.default_data_collator
    if trainer.is_world_process_zero():
        trainer.train_dataset.to_parquet("train.parquet")
    return trainer


@pytest.mark.slow
@pytest.mark.parametrize("portable", [False, True])
def test_the_trainer_reaches_complete_in_a_seeded_order_also_when_resumed(audit, portable):
    models = []
    for checkpoint in (None, "out/checkpoint-4", "out/checkpoint-3"):
        trainer = trainer_with_rows_of_one_length(gradient_accumulation_steps=6)
        options = {"every": 2, "seeded_order": True, "portable": portable}
        recorder = polstore.record_trainer(trainer, "proofs", **options)
        assert len(next(iter(trainer.get_train_dataloader()))["labels"]) == 4
        trainer.train(checkpoint)
        report = audit(recorder.root, data=os.path.abspath("train.parquet"))
        assert (report["assurance"], report["step"]) == ("complete", 6), report["to_raise"]
        models.append(torch.nn.utils.parameters_to_vector(trainer.model.parameters()))
    assert all(models[0].equal(each) for each in models)


def test_rows_that_are_padded_batch_by_batch_still_verify_and_the_prover_is_told(audit, capfd):
    recorder = polstore.record_trainer(trainer := language_trainer(), "proofs", seeded_order=True)
    trainer.train()
    assert audit(recorder.root)["assurance"] == "replayable"
    assert "with rows of one shape" in capfd.readouterr().err
