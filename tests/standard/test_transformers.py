"""Models of transformers, in their own trainers and in loops."""

import sys

import numpy as np
import peft
import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.utils.data import TensorDataset

import polstore
from tests.models import digits
from tests.rerun.folders import ScriptFolder, require_sandbox
from tests.standard.runs import audit, record

SIZES = {"vocab_size": 32, "hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 32}
QUIET = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "save_strategy": "no"}


def tokenizer():
    words = Tokenizer(models.WordLevel({f"w{i}": i for i in range(32)}, unk_token="w0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    special = {"pad_token": "w0", "mask_token": "w1", "eos_token": "w2"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, **special)


def levels(rows=40):
    return (16 * digits().tensors[0][:rows]).long().flatten(1) + 3


def texts():
    return [" ".join(f"w{n}" for n in row[: 5 + row[20]]) + " " for row in levels().tolist()]


def padded():
    lengths = 5 + levels()[:, 20:21]
    mask = (torch.arange(24) < lengths).long()
    return levels()[:, :24] * mask, mask


def save_bases(folder="."):
    llama = transformers.LlamaConfig(**SIZES, num_hidden_layers=2)
    bert = transformers.BertConfig(**SIZES, num_hidden_layers=2, max_position_embeddings=32)
    for name, model in (
        ("llama", transformers.LlamaForCausalLM(llama)),
        ("bert", transformers.BertModel(bert)),
    ):
        model.save_pretrained(f"{folder}/{name}")
        tokenizer().save_pretrained(f"{folder}/{name}")


def with_a_head():
    return transformers.AutoModelForSequenceClassification.from_pretrained("bert", num_labels=10)


def with_lora(model, task):
    return peft.get_peft_model(model, peft.LoraConfig(r=4, lora_dropout=0.1, task_type=task))


def gpt2():
    sizes = {"vocab_size": 32, "n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 32}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))


def masked():
    return transformers.BertForMaskedLM(transformers.BertConfig(**SIZES, num_hidden_layers=1))


def trainers_run(factory, columns, **arguments):
    np.savez("data.npz", **columns)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    usual = {"per_device_train_batch_size": 8, "num_train_epochs": 2, "warmup_steps": 2}
    settings = transformers.TrainingArguments("out", **QUIET | usual | arguments)
    trainer = transformers.Trainer(polstore.build(factory), settings, train_dataset=rows)
    recorder = polstore.record_trainer(trainer, "proofs", every=4, seeded_order=True)
    trainer.train()
    return recorder.root


def columns_for(task):
    ids, mask = padded()
    labels = {
        "causal": ids.masked_fill(mask == 0, -100),
        "masked": ids.masked_fill((mask == 0) | (torch.arange(24) % 3 > 0), -100),
        "classes": digits().tensors[1][:40],
    }
    return {"input_ids": ids, "attention_mask": mask, "labels": labels[task]}


TRAINERS = {
    "a new head": (with_a_head, "classes", {}),
    "a new head with LoRA": (lambda: with_lora(with_a_head(), "SEQ_CLS"), "classes", {}),
    "smoothing": (with_a_head, "classes", {"label_smoothing_factor": 0.1}),
    "accumulation": (gpt2, "causal", {"gradient_accumulation_steps": 2}),
    "bfloat16": (gpt2, "causal", {"bf16": True, "lr_scheduler_type": "cosine"}),
    "masked": (masked, "masked", {"gradient_accumulation_steps": 2}),
}


@pytest.mark.slow(unless="a new head]")
@pytest.mark.parametrize("name", TRAINERS)
def test_the_trainer_of_transformers(name):
    save_bases()
    factory, task, arguments = TRAINERS[name]
    root = trainers_run(factory, columns_for(task), **arguments)
    report = audit(root, base=["bert"] * (task == "classes"))
    assert (report.verdict, report.claims.recipe) == ("verified", "standard"), report.reason
    assert report.assurance == "complete", report.to_raise
    assert report.work.tokens == 2 * padded()[1].sum()


@pytest.mark.slow
def test_a_count_of_labels_that_is_wrong_in_one_step_is_not_standard(monkeypatch):
    honest = transformers.Trainer._get_num_items_in_batch

    def count(trainer, *given):
        return honest(trainer, *given) + 50 * (trainer.state.global_step == 5)

    monkeypatch.setattr(transformers.Trainer, "_get_num_items_in_batch", count)
    report = audit(trainers_run(gpt2, columns_for("causal")), intervals=2)
    assert report.claims.recipe == "custom" and "at step 5" in report.reason


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_loop_whose_labels_are_its_input(mode):
    def loss(model, ids, mask, _):
        return model(ids, attention_mask=mask, labels=ids.masked_fill(mask == 0, -100)).loss

    root = record(lambda: getattr(gpt2(), mode)(), loss, data=TensorDataset(*padded()))
    report = audit(root)
    assert report.assurance == "complete", report.reason
    assert ("evaluation mode" in report.explanations["recipe"]) == (mode == "eval")


SCRIPT = """
import polstore, trl, peft, datasets
settings = trl.SFTConfig("out", num_train_epochs=2, per_device_train_batch_size=4,
    gradient_accumulation_steps=3, warmup_steps=2, use_cpu=True, report_to="none")
rows = datasets.Dataset.from_text("texts.txt")
lora = peft.LoraConfig(r=4, lora_dropout=0.1, task_type="CAUSAL_LM")
trainer = trl.SFTTrainer("llama", args=settings, train_dataset=rows, peft_config=lora)
PLANT
polstore.record_trainer(trainer, "proofs", every=4)
trainer.train()
"""
PLANT = "next(p for p in trainer.model.parameters() if p.requires_grad).data[0, 0] = 0.1"


@pytest.mark.slow
@pytest.mark.parametrize("plant", ["", PLANT], ids=["stock", "planted"])
def test_stock_trl_under_polstore_run(tmp_path, plant):
    require_sandbox()
    folder = ScriptFolder(tmp_path / "p", {"PLANT": plant}, SCRIPT)
    save_bases(folder.path)
    (folder / "texts.txt").write_text("\n".join(texts()))
    folder.options["--input"] = "llama"
    folder.record(flags=["--input", "texts.txt"])
    inputs = [folder / "llama", folder / "texts.txt"]
    report = folder.audit(input=inputs, source=folder.path, command=[sys.executable, "train.py"])
    assert report.verdict == "verified", report.reason
    expected = ("custom", "over budget") if plant else ("standard", "within budget")
    assert (report.claims.recipe, report.claims.freedom) == expected, report.explanations
    assert plant or report.assurance == "complete"
