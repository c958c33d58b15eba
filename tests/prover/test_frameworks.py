"""Lightning and the Trainer of transformers, with the options that change what a step does."""

import copy
import os
import signal
import time
from itertools import chain

import lightning
import pytest
import torch
import transformers
import trl
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from datasets import Dataset
from lightning.pytorch import callbacks
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.utils.data import (
    DataLoader,
)
from transformers.optimization import Adafactor

import polstore
from tests.models import convnet, digits, loss_fn
from tests.prover.loops import logged, start

pytestmark = pytest.mark.filterwarnings("ignore", "error::polstore.BreakWarning")


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = convnet()
        self.fails_at = None

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := loss_fn(self.net, batch))
        return {"loss": loss}

    def validation_step(self, batch):
        self.log("validation", loss_fn(self.net, batch))

    def on_train_batch_end(self, *_):
        if self.global_step == self.fails_at:
            raise ValueError

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def quiet_trainer(callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(callbacks=callbacks, accelerator="cpu", **quiet, **options)


def fit(module, recorder, checkpoint=None, **options):
    trainer = quiet_trainer([recorder], max_epochs=2, **options)
    trainer.fit(
        module,
        DataLoader(digits(), 32, shuffle=True),
        DataLoader(digits(), 100),
        ckpt_path=checkpoint,
    )
    return trainer


@pytest.mark.slow(unless="options1")
@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"accumulate_grad_batches": 3, "gradient_clip_val": 0.1, "val_check_interval": 2}, 6),
        (
            {
                "precision": "bf16-mixed",
                "gradient_clip_val": 0.01,
                "gradient_clip_algorithm": "value",
            },
            14,
        ),
        ({"plugins": "scaler", "gradient_clip_val": 1.0}, 14),
    ],
)
def test_lightning(audit, options, steps):
    if "plugins" in options:
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
        options = options | {
            "plugins": lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        }
    module = start(Module)
    recorder = polstore.LightningRecorder("proofs", every=4)
    fit(module, recorder, **options).save_checkpoint("last.ckpt")
    report = audit(recorder.root, model=os.path.abspath("last.ckpt"))
    assert (report["step"], report["final"], logged(recorder)[1][-1].epoch) == (steps, True, 1)
    assert "training_step" not in vars(module)


def test_lightning_goes_on_from_its_own_checkpoint_after_a_failure(audit):
    module = start(Module)
    recorder = polstore.LightningRecorder("proofs", every=7)
    module.fails_at = 9
    with pytest.raises(ValueError):
        fit(module, recorder)
    assert not audit(recorder.root)["final"]
    fit(Module(), recorder, "checkpoints/epoch=0-step=7.ckpt")
    report = audit(recorder.root)
    assert (report["step"], report["claims"]["start"]) == (14, "seed")


class Warming(Module):
    """It has state that Lightning's checkpoints leave out."""

    def __init__(self):
        super().__init__()
        self.register_buffer("warmth", torch.zeros(()), persistent=False)

    def training_step(self, batch):
        self.warmth.mul_(0.8).add_(0.2)
        return loss_fn(self.net, batch) * self.warmth


def test_a_resumed_run_gets_back_the_buffers_that_its_framework_did_not_save(audit, capfd):
    recorder = polstore.LightningRecorder("proofs", every=7)
    fit_with(start(Warming), [recorder], max_epochs=1).save_checkpoint("first.ckpt")
    fit_with(resumed := Warming(), [recorder], "first.ckpt", max_epochs=2)
    assert audit(recorder.root)["step"] == 14
    assert float(resumed.warmth) == pytest.approx(1 - 0.8**14)
    assert "the buffer warmth is in no state dict" in capfd.readouterr().err


class Manual(Module):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(loss_fn(self.net, batch))
        self.optimizers().step()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class ByHand(Manual):
    def training_step(self, batch):
        self.log("loss", loss := loss_fn(self.net, batch))
        self.manual_backward(loss)
        for optimizer in self.optimizers():
            self.clip_gradients(optimizer, 0.1, "norm")
            optimizer.step()
            optimizer.zero_grad()

    def configure_optimizers(self):
        return torch.optim.Adam(self.net[:2].parameters()), Adafactor(self.net[2:].parameters())


def fit_with(module, callbacks, checkpoint=None, **options):
    trainer = quiet_trainer(callbacks, **options)
    trainer.fit(module, DataLoader(digits(), 32), DataLoader(digits(), 100), ckpt_path=checkpoint)
    return trainer


@pytest.mark.slow(unless="Manual")
@pytest.mark.parametrize("kind", [Module, Manual])
def test_whatever_lightning_saves_is_a_checkpoint_of_the_proof(kind):
    recorder = polstore.LightningRecorder("proofs", every=5, keep_every=3)
    savers = [
        callbacks.ModelCheckpoint("epochs", "{step}", monitor="validation", save_top_k=-1),
        callbacks.ModelCheckpoint("steps", "{step}", every_n_train_steps=5, save_top_k=-1),
    ]
    fit_with(start(kind), [*savers, recorder], max_epochs=2)
    for file, step in (
        ("epochs/step=7.ckpt", 7),
        ("steps/step=5.ckpt", 5),
        ("steps/step=10.ckpt", 10),
    ):
        report = polstore.verify(recorder.root, "proofs", model=file, exact=True)
        assert (report.verdict, report.model_step) == ("verified", step), report.reason


class Preempting(callbacks.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 9:
            signal.raise_signal(signal.SIGTERM)


@pytest.mark.slow(unless="Module")
@pytest.mark.parametrize("kind", [Module, Manual])
def test_lightning_goes_on_after_sigterm(kind):
    first, second = (polstore.LightningRecorder("proofs", every=5) for _ in range(2))
    saver = callbacks.OnExceptionCheckpoint(".", "cut")
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit):
        fit_with(start(kind), [Preempting(), saver, first], max_steps=16)
    signal.signal(signal.SIGTERM, handler)
    fit_with(kind(), [second], "cut.ckpt", max_steps=16).save_checkpoint("last.ckpt")
    report = polstore.verify(second.root, "proofs", model="last.ckpt", exact=True)
    assert (report.verdict, report.step, report.claims.start) == ("verified", 16, "seed")


@pytest.mark.slow(unless="moving--1|stochastic-1")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", ["moving", "stochastic"])
def test_an_averaging_callback_in_either_order_is_no_forgery(kind, order):
    averaging = callbacks.StochasticWeightAveraging(1e-3, swa_epoch_start=2)
    averaging = callbacks.EMAWeightAveraging(decay=0.8) if kind == "moving" else averaging
    recorder = polstore.LightningRecorder("proofs", every=5)
    module = start(Module)
    fit_with(module, [averaging, recorder][::order], max_epochs=3)
    report = polstore.verify(recorder.root, "proofs", exact=True)
    assert (report.verdict, report.step) == ("verified", 21), report.reason
    torch.save(module.state_dict(), "average.pt")
    report = polstore.verify(recorder.root, "proofs", model="average.pt")
    assert report.verdict == "inconclusive" and "looks like the run's weights" in report.reason


def language_trainer(kind="GPT2", width=16, **options):
    """Reads each digit's inked pixels as a sentence, so that lengths vary."""
    sizes = {
        "vocab_size": 17,
        "hidden_size": width,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
    }
    config = getattr(transformers, f"{kind}Config")(
        **sizes,
        num_key_value_heads=2,
        intermediate_size=32,
        max_position_embeddings=64,
        bos_token_id=1,
        eos_token_id=1,
    )
    rows = [(image[image > 0] * 16).long() for image, _ in digits()][:28]

    def collate(sentences):
        tokens = torch.nn.utils.rnn.pad_sequence(sentences, batch_first=True)
        return {
            "input_ids": tokens,
            "attention_mask": (tokens > 0).long(),
            "labels": tokens.where(tokens > 0, -100),
        }

    fixed = {
        "report_to": "none",
        "disable_tqdm": True,
        "use_cpu": True,
        "remove_unused_columns": False,
    }
    arguments = transformers.TrainingArguments(
        "out",
        per_device_train_batch_size=4,
        num_train_epochs=2,
        learning_rate=0.01,
        **fixed,
        **options,
    )
    model = start(lambda: transformers.AutoModelForCausalLM.from_config(config))
    return transformers.Trainer(model, arguments, collate, rows, rows)


@pytest.mark.slow(unless="GPT2")
@pytest.mark.parametrize(
    ("kind", "options", "steps"),
    [
        ("GPT2", {"gradient_accumulation_steps": 3, "warmup_steps": 2, "weight_decay": 0.1}, 6),
        ("Llama", {"bf16": True, "max_grad_norm": 0, "gradient_checkpointing": True}, 14),
    ],
)
def test_trainer(audit, kind, options, steps):
    trainer = language_trainer(kind, **options)
    recorder = polstore.record_trainer(trainer, "proofs", every=4)
    trainer.train()
    report = audit(recorder.root, model=os.path.abspath(f"out/checkpoint-{steps}"))
    assert (report["step"], report["final"], report["claims"]["start"]) == (steps, True, "seed")


@pytest.mark.slow
def test_trainer_evaluates_resumes_and_loads_its_best_model(audit):
    options = {
        "eval_strategy": "steps",
        "eval_steps": 4,
        "save_steps": 4,
        "load_best_model_at_end": True,
        "greater_is_better": True,
    }
    for checkpoint in (None, "out/checkpoint-8"):
        trainer = language_trainer(**options)
        recorder = polstore.record_trainer(trainer, "proofs", every=4)
        trainer.train(checkpoint)
        assert audit(recorder.root)["intervals_total"] == 4


@pytest.mark.slow
def test_the_trainers_best_model_is_there_at_any_step_and_resumes():
    best = {"load_best_model_at_end": True, "greater_is_better": True}
    for checkpoint in (None, "out/checkpoint-9"):
        trainer = language_trainer(eval_strategy="steps", eval_steps=3, save_steps=3, **best)
        recorder = polstore.record_trainer(trainer, "proofs", every=50)
        trainer.train(checkpoint)
        trainer.save_model("published")
        report = polstore.verify(recorder.root, "proofs", model="published")
        assert (report.verdict, report.model_step, report.step) == ("verified", 3, 14)


class Stopping(transformers.TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        if state.global_step == 5:
            signal.raise_signal(signal.SIGTERM)
            time.sleep(3.5)  # The trainer waits three seconds before it asks for a checkpoint.


@pytest.mark.slow
def test_the_trainer_goes_on_after_sigterm():
    trainer = language_trainer(enable_jit_checkpoint=True)
    handler = signal.getsignal(signal.SIGTERM)
    trainer.add_callback(Stopping)
    polstore.record_trainer(trainer, "proofs")
    trainer.train()
    signal.signal(signal.SIGTERM, handler)
    assert trainer.state.global_step < 14
    recorder = polstore.record_trainer(trainer := language_trainer(), "proofs")
    trainer.train(resume_from_checkpoint=True)
    report = polstore.verify(recorder.root, "proofs", model="out/checkpoint-14", exact=True)
    assert (report.verdict, report.step, report.claims.start) == ("verified", 14, "seed")


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["record record train", "record train train", "record train " * 2])
def test_a_notebooks_cell_may_run_twice(cell):
    trainer = language_trainer(save_strategy="no")
    for line in cell.split():
        if line == "record":
            recorder = polstore.record_trainer(trainer, "proofs", every=4)
        else:
            trainer.train()
    trainer.save_model("published")
    report = polstore.verify(recorder.root, "proofs", model="published")
    assert report.verdict == "verified", report.reason


@pytest.mark.slow
def test_a_second_training_goes_on_from_the_best_model_that_the_first_loaded():
    best = {"load_best_model_at_end": True, "greater_is_better": True}
    trainer = language_trainer(eval_strategy="steps", eval_steps=3, save_steps=3, **best)
    recorder = polstore.record_trainer(trainer, "proofs")
    trainer.train()
    trainer.train()
    report = polstore.verify(recorder.root, "proofs")
    assert (report.verdict, report.claims.start) == ("verified", "parent"), report.reason


def test_lightning_may_fit_again_for_more_epochs():
    trainer = fit(module := start(Module), recorder := polstore.LightningRecorder("proofs"))
    trainer.fit_loop.max_epochs = 3
    trainer.fit(module, DataLoader(digits(), 32))
    report = polstore.verify(recorder.root, "proofs")
    assert (report.verdict, report.step, report.claims.start) == ("verified", 7, "parent")


def test_lightning_with_manual_optimization(audit):
    fit(start(ByHand), recorder := polstore.LightningRecorder("proofs", every=4))
    assert audit(recorder.root)["step"] == 14


@pytest.mark.slow
def test_trainer_with_experts(audit):
    recorder = polstore.record_trainer(trainer := language_trainer("Mixtral"), "proofs", every=4)
    trainer.train()
    assert audit(recorder.root)["step"] == 14


@pytest.mark.slow
def test_trainer_with_an_optimizer_of_its_own_resumes(audit):
    for checkpoint in (None, "out/checkpoint-8"):
        trainer = language_trainer("Llama", optim="adafactor", save_steps=4)
        recorder = polstore.record_trainer(trainer, "proofs", every=4)
        trainer.train(checkpoint)
        assert audit(recorder.root)["step"] == 14


@pytest.mark.slow(unless="SFT")
@pytest.mark.parametrize("kind", ["SFT", "DPO"])
def test_the_trainers_of_trl(audit, kind):
    words = Tokenizer(models.WordLevel({f"w{i}": i for i in range(32)}, unk_token="w0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="w0", eos_token="w2"
    )
    levels = (16 * digits().tensors[0]).long().flatten(1).tolist()
    texts = [" ".join(f"w{3 + level}" for level in row[: 5 + row[20] // 2]) + " " for row in levels]
    columns = ["text"] if kind == "SFT" else ["prompt", "chosen", "rejected"]
    rows = Dataset.from_dict(
        {name: texts[at * 32 : at * 32 + 32] for at, name in enumerate(columns)}
    )
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1}
    config = transformers.LlamaConfig(vocab_size=32, num_attention_heads=2, **sizes)
    model = start(lambda: transformers.LlamaForCausalLM(config))
    settings = getattr(trl, f"{kind}Config")(
        "out",
        max_steps=6,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        learning_rate=1e-3,
        logging_steps=2,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    reference = {"ref_model": copy.deepcopy(model)} if kind == "DPO" else {}
    trainer = getattr(trl, f"{kind}Trainer")(
        model, args=settings, train_dataset=rows, processing_class=tokenizer, **reference
    )
    recorder = polstore.record_trainer(trainer, "proofs", every=4)
    trainer.train()
    assert audit(recorder.root, model=os.path.abspath("out/checkpoint-6"))["step"] == 6
    assert all(
        type(value) in (int, float)
        for entry in trainer.state.log_history
        for value in entry.values()
    )


def test_a_loop_under_accelerate(audit):
    AcceleratorState._reset_state(reset_partial_state=True)
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model = start(convnet)
    given = model, torch.optim.AdamW(model.parameters()), DataLoader(digits(), 16, shuffle=True)
    model, optimizer, loader = accelerator.prepare(*given)
    with polstore.record("proofs", model, optimizer, every=4) as run:
        for batch in chain(loader, loader):
            with accelerator.accumulate(model):
                accelerator.backward(loss_fn(model, batch))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 0.1)
                optimizer.step()
                optimizer.zero_grad()
    assert audit(run.root)["step"] == 14


def test_a_private_name_that_a_library_has_dropped_is_named(monkeypatch):
    trainer = language_trainer()
    monkeypatch.delattr(transformers.Trainer, "_load_best_model")
    with pytest.raises(
        polstore.UsageError, match=r"_load_best_model of transformers, which version"
    ):
        polstore.record_trainer(trainer, "proofs")


def test_lightning_in_portable_arithmetic(audit):
    recorder = polstore.LightningRecorder("proofs", every=4, portable=True)
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}
    fit(start(Module), recorder, **options).save_checkpoint("last.ckpt")
    assert audit(recorder.root, model=os.path.abspath("last.ckpt"))["claims"]["start"] == "seed"
    assert logged(recorder)[0].header.arithmetic == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["GPT2", "Llama"])
def test_the_trainer_in_portable_arithmetic_and_resumed(audit, kind):
    for checkpoint in (None, "out/checkpoint-8"):
        trainer = language_trainer(kind, save_steps=4)
        recorder = polstore.record_trainer(trainer, "proofs", every=4, portable=True)
        trainer.train(checkpoint)
        report = audit(recorder.root, model=os.path.abspath("out/checkpoint-14"))
        assert report["claims"]["start"] == "seed" and logged(recorder)[0].header.arithmetic == 1
