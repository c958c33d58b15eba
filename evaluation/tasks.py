"""Small real models, their data and their optimizers."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn, optim
from torch.utils.data import TensorDataset

from examples.resnet20 import ResNet20, fashion_mnist

LossFunction = Callable[[nn.Module, Any], Tensor]
DISTILGPT2 = "distilbert/distilgpt2"


@cache
def digits() -> TensorDataset:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    pixels = torch.tensor(images[:1600] / 16, dtype=torch.float32)
    return TensorDataset(pixels.reshape(-1, 1, 8, 8), torch.tensor(labels[:1600]))


@cache
def fashion() -> TensorDataset:
    return fashion_mnist("train", 3200)


@cache
def text() -> TensorDataset:
    """Return the project's licence, in overlapping windows of characters."""
    letters = torch.tensor(list((Path(__file__).parents[1] / "LICENSE").read_bytes()))
    return TensorDataset(letters.unfold(0, 12, 5).contiguous())


@cache
def prose() -> TensorDataset:
    """Return Python's own help texts, in overlapping windows of characters."""
    letters = torch.tensor(list("".join(topics.values()).encode()))
    return TensorDataset(letters.unfold(0, 64, 32).contiguous())


@cache
def prose_as_tokens() -> TensorDataset:
    """Return Python's own help texts, in windows of distilgpt2's tokens."""
    from transformers import AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(DISTILGPT2)("".join(topics.values()), verbose=False)
    return TensorDataset(torch.tensor(tokens["input_ids"]).unfold(0, 32, 32).contiguous())


def mlp(inputs: int = 64, width: int = 128) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, 10))


def convnet() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, 3, padding=1),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.1),
        nn.Linear(256, 10),
    )


def autoencoder() -> nn.Module:
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(64, 48),
        nn.GELU(),
        nn.Linear(48, 12),
        nn.LayerNorm(12),
        nn.Linear(12, 48),
        nn.Tanh(),
        nn.Linear(48, 64),
    )


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm = nn.LSTM(8, 32, batch_first=True)
        self.head = nn.Linear(32, 10)

    def forward(self, images: Tensor) -> Any:
        return self.head(self.lstm(images[:, 0])[0][:, -1])


def gpt2() -> nn.Module:
    """Return a tiny GPT-2 of one layer, for `text`."""
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes: dict[str, Any] = {"n_positions": 12, "n_embd": 32, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(GPT2Config(vocab_size=128, bos_token_id=0, eos_token_id=0, **sizes))


def gpt() -> nn.Module:
    """Return a GPT-2 of four layers, for `prose`."""
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes: dict[str, Any] = {"n_positions": 64, "n_embd": 128, "n_layer": 4, "n_head": 4}
    return GPT2LMHeadModel(GPT2Config(vocab_size=256, bos_token_id=0, eos_token_id=0, **sizes))


def vit() -> nn.Module:
    from transformers import ViTConfig, ViTForImageClassification

    settings: dict[str, Any] = {
        "image_size": 28,
        "patch_size": 7,
        "num_channels": 1,
        "num_labels": 10,
        "hidden_size": 96,
        "intermediate_size": 384,
        "num_hidden_layers": 4,
        "num_attention_heads": 4,
        "hidden_dropout_prob": 0.1,
        "attention_probs_dropout_prob": 0.1,
    }
    return ViTForImageClassification(ViTConfig(**settings))


def llama() -> nn.Module:
    from transformers import LlamaConfig, LlamaForCausalLM

    settings: dict[str, Any] = {
        "vocab_size": 256,
        "hidden_size": 128,
        "intermediate_size": 320,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "attention_dropout": 0.1,
    }
    return LlamaForCausalLM(LlamaConfig(**settings))


def bert() -> nn.Module:
    from transformers import BertConfig, BertForMaskedLM

    settings: dict[str, Any] = {
        "vocab_size": 256,
        "hidden_size": 128,
        "intermediate_size": 512,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "max_position_embeddings": 64,
    }
    return BertForMaskedLM(BertConfig(**settings))


class LetterModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(256, 64)
        self.head = nn.Linear(128, 256)
        self.lstm = nn.LSTM(64, 128, 2, batch_first=True, dropout=0.1)

    def forward(self, letters: Tensor) -> Any:
        return self.head(self.lstm(self.embedding(letters))[0])


def distilgpt2() -> nn.Module:
    from transformers import AutoModelForCausalLM

    model: nn.Module = AutoModelForCausalLM.from_pretrained(DISTILGPT2)
    return model.train()


def classify_by_logits(model: nn.Module, batch: Any) -> Tensor:
    return F.cross_entropy(model(batch[0]).logits, batch[1])


def classify(model: nn.Module, batch: Any) -> Tensor:
    return F.cross_entropy(model(batch[0]), batch[1])


def in_bfloat16(loss_fn: LossFunction) -> LossFunction:
    def narrowed(model: nn.Module, batch: Any) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            return loss_fn(model, batch)

    return narrowed


def reconstruct(model: nn.Module, batch: Any) -> Tensor:
    return F.mse_loss(model(batch[0]), batch[0].flatten(1))


def predict_next(model: nn.Module, batch: Any) -> Tensor:
    logits = model(batch[0], use_cache=False).logits
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), batch[0][:, 1:].flatten())


def continue_letters(model: nn.Module, batch: Any) -> Tensor:
    return F.cross_entropy(model(batch[0][:, :24]).flatten(0, 1), batch[0][:, 1:25].flatten())


def fill_in(model: nn.Module, batch: Any) -> Any:
    """Return the loss of a masked language model, with 15% of the tokens hidden."""
    hidden = torch.rand_like(batch[0], dtype=torch.float32) < 0.15
    return model(batch[0].masked_fill(hidden, 1), labels=batch[0].masked_fill(~hidden, -100)).loss


class Task(NamedTuple):
    factory: Callable[[], nn.Module]
    data: Callable[[], TensorDataset]
    loss_fn: LossFunction = classify
    batch_size: int = 32


TASKS = {
    "mlp": Task(partial(mlp, 784, 64), fashion),
    "mlp-bf16": Task(mlp, digits, in_bfloat16(classify)),
    "convnet": Task(convnet, digits),
    "autoencoder": Task(autoencoder, digits, reconstruct),
    "lstm": Task(Recurrent, digits),
    "gpt2": Task(gpt2, text, predict_next, 8),
    "resnet20": Task(ResNet20, fashion),
}
# At the sizes and with the settings that people use.
REAL_TASKS = {
    "ResNet-20": Task(ResNet20, cache(fashion_mnist)),
    "ResNet-20, batch 128": Task(ResNet20, cache(fashion_mnist), batch_size=128),
    "ResNet-20, bf16": Task(ResNet20, cache(fashion_mnist), in_bfloat16(classify)),
    "ViT": Task(vit, cache(fashion_mnist), classify_by_logits),
    "ViT, bf16": Task(vit, cache(fashion_mnist), in_bfloat16(classify_by_logits)),
    "GPT": Task(gpt, prose, predict_next, 8),
    "GPT, bf16": Task(gpt, prose, in_bfloat16(predict_next), 8),
    "distilgpt2": Task(distilgpt2, prose_as_tokens, predict_next, 2),
}
REAL_OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], optim.Optimizer]] = {
    "paper": partial(optim.SGD, lr=0.1, momentum=0.9, weight_decay=1e-4),
    "AdamW": partial(optim.AdamW, lr=1e-3),
    "tuning": partial(optim.AdamW, lr=5e-5),
}
OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], optim.Optimizer]] = {
    "sgd": partial(optim.SGD, lr=0.1),
    "momentum": partial(optim.SGD, lr=0.03, momentum=0.9, weight_decay=5e-4),
    "adam": partial(optim.Adam, lr=1e-3),
    "adamw": partial(optim.AdamW, lr=3e-3, betas=(0.9, 0.95)),
    "rmsprop": partial(optim.RMSprop, lr=1e-3),
    "adagrad": partial(optim.Adagrad, lr=1e-2),
}
