"""Small trainings that reach the kernels which real models use. Their data is made up."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from polstore.prover.build import build
from polstore.prover.record import record

_STEPS = 8
_BATCH = 16
_WIDTH = 64
_SIDE = 24


def _convolutions() -> nn.Module:
    def block(inputs: int, stride: int) -> nn.Module:
        convolution = nn.Conv2d(inputs, 32, 3, stride, 1, bias=False)
        return nn.Sequential(convolution, nn.BatchNorm2d(32), nn.ReLU())

    return nn.Sequential(
        nn.Unflatten(1, (1, _SIDE)),
        block(1, 1),
        block(32, 2),
        block(32, 2),
        nn.AvgPool2d(_SIDE // 4),
        nn.Flatten(),
        nn.Linear(32, 10),
    )


class _Attention(nn.Module):
    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.enter = nn.Linear(_SIDE, _WIDTH)
        self.leave = nn.Linear(_WIDTH, 10)
        self.layer = nn.TransformerEncoderLayer(_WIDTH, 2, 128, dropout, "gelu", batch_first=True)

    def forward(self, rows: Tensor) -> Any:
        return self.leave(self.layer(self.enter(rows)).mean(1))


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm = nn.LSTM(_SIDE, _WIDTH, 2, batch_first=True)
        self.leave = nn.Linear(_WIDTH, 10)

    def forward(self, rows: Tensor) -> Any:
        return self.leave(self.lstm(rows)[0][:, -1])


class Sample(NamedTuple):
    """A model, and how to record it.

    Unless it `is_traced`, it is recorded with a loss function. `narrow` is the type for autocast.
    """

    factory: Callable[[], nn.Module]
    is_traced: bool = True
    narrow: torch.dtype | None = None
    is_portable: bool = False


SAMPLES = {
    "convolutions": Sample(_convolutions),
    "convolutions, bfloat16, loss_fn": Sample(
        _convolutions, is_traced=False, narrow=torch.bfloat16
    ),
    "attention": Sample(lambda: _Attention(0.0)),
    "attention, dropout, bfloat16": Sample(lambda: _Attention(0.1), narrow=torch.bfloat16),
    "attention, dropout, loss_fn": Sample(lambda: _Attention(0.1), is_traced=False),
    "attention, float16, GradScaler": Sample(lambda: _Attention(0.0), narrow=torch.float16),
    "LSTM": Sample(_Recurrent),
    "convolutions, portable": Sample(_convolutions, is_portable=True),
    "attention, dropout, portable": Sample(lambda: _Attention(0.1), is_portable=True),
}


def _data() -> TensorDataset:
    """Return a dataset of ten random patterns under noise, each labelled with its pattern."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(10, (_STEPS * _BATCH,), generator=generator)
    patterns = torch.randn(10, _SIDE, _SIDE, generator=generator)[labels]
    return TensorDataset(patterns + torch.randn(patterns.shape, generator=generator), labels)


def train(sample: Sample, store: Path, device: torch.device, *, deterministic: bool) -> str:
    """Record a few steps of the sample into `store`, and return the root."""

    def loss_fn(model: nn.Module, batch: list[Tensor]) -> Tensor:
        with torch.autocast(device.type, sample.narrow, enabled=bool(sample.narrow)):
            return F.cross_entropy(model(batch[0].to(device)), batch[1].to(device))

    model = build(sample.factory).to(device)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    given = None if sample.is_traced else loss_fn
    settings: dict[str, Any] = {"deterministic": deterministic, "portable": sample.is_portable}
    scaler = torch.amp.GradScaler(device.type, 256, enabled=sample.narrow == torch.float16)
    with record(store, model, optimizer, given, every=4, scaler=scaler, **settings) as run:
        for batch in run.batches(_data(), _BATCH):
            optimizer.zero_grad()
            scaler.scale(run.loss(batch) if given else loss_fn(model, batch)).backward()
            scaler.step(optimizer)
            scaler.update()
    assert run.root is not None
    return run.root
