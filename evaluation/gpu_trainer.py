"""A ResNet and a GPT, trained in each way that can be recorded. `evaluation.gpu` uses this file as
a module, and a copy of it as the script under `polstore run`."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, StackDataset

import polstore
from examples.resnet20 import ResNet20

STORE = "store"
BATCH = 8
EVERY = 4


class Job(NamedTuple):
    """What to train, where, and for how long. Unless it `records`, polstore is left out, to compare
    the times."""

    model: str
    device: str
    steps: int
    records: bool = True

    def columns(self) -> dict[str, Tensor]:
        """Return the inputs `x` and the targets `y`, with enough rows for one batch a step."""
        rows = BATCH * self.steps
        if self.model == "GPT":
            letters = torch.tensor(list("".join(topics.values()).encode()))
            windows = letters.unfold(0, 33, 32)[:rows]
            return {"x": windows[:, :-1].contiguous(), "y": windows[:, 1:].contiguous()}
        from sklearn.datasets import load_digits

        images, labels = (torch.tensor(each[:rows]) for each in load_digits(return_X_y=True))
        return {"x": F.interpolate(images.float().view(-1, 1, 8, 8) / 16, 16), "y": labels}

    def data(self) -> Any:
        columns: dict[str, Any] = {**self.columns()}
        return StackDataset(**columns)

    def network(self) -> nn.Module:
        if self.model != "GPT":
            return ResNet20()
        from transformers import GPT2Config, GPT2LMHeadModel

        sizes: dict[str, Any] = {"n_positions": 32, "n_embd": 64, "n_layer": 2, "n_head": 4}
        # Without dropout, so that a CPU can audit what a GPU trained.
        rates: dict[str, Any] = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
        ids: dict[str, Any] = {"vocab_size": 256, "bos_token_id": 0, "eos_token_id": 0}
        return GPT2LMHeadModel(GPT2Config(**sizes, **rates, **ids, use_cache=False))

    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        if self.model == "GPT":
            return torch.optim.AdamW(model.parameters(), 1e-3)
        return torch.optim.SGD(model.parameters(), 0.01, momentum=0.9)


def loss_of(model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
    output = model(batch["x"])
    logits = getattr(output, "logits", output)
    return F.cross_entropy(logits.flatten(0, -2), batch["y"].flatten())


class Trained(NamedTuple):
    """A finished training: its root if it was recorded, and the time at which each step ended."""

    root: str | None
    step_ends: list[float]

    @property
    def seconds(self) -> float:
        """The median time of a step in the second half. The first steps are slowed by checks."""
        later = self.step_ends[len(self.step_ends) // 2 :]
        return statistics.median(end - start for start, end in pairwise(later))


def _now(device: str) -> float:
    """Return the time once the device has finished its work."""
    if device.startswith("cuda"):
        torch.cuda.synchronize()
    return time.perf_counter()


def loop(job: Job, *, has_loss_fn: bool = False, dtype: Any = None, **options: Any) -> Trained:
    """Train in a plain loop. `dtype` is the type for autocast, and `options` go to `record`."""
    model = polstore.build(job.network).to(job.device)
    optimizer = job.optimizer(model)
    kind = torch.device(job.device).type
    ends = []
    scaler = torch.amp.GradScaler(kind, enabled=dtype == torch.float16)
    options |= {"every": EVERY, "scaler": scaler if scaler.is_enabled() else None}
    given = loss_of if has_loss_fn else None
    recording: Any = (
        polstore.record(STORE, model, optimizer, given, **options) if job.records else nullcontext()
    )
    with recording as run:
        loader = DataLoader(job.data(), BATCH, shuffle=True, pin_memory=kind == "cuda")
        for batch in run.batches(loader) if run else loader:
            batch = {name: each.to(job.device, non_blocking=True) for name, each in batch.items()}
            optimizer.zero_grad()
            with torch.autocast(kind, dtype, enabled=dtype is not None):
                loss = run.loss(batch) if run and given else loss_of(model, batch)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
            ends.append(_now(job.device))
    return Trained(run.root if run else None, ends)


def with_lightning(job: Job) -> Trained:
    import lightning

    ends = []

    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.network = job.network()

        def training_step(self, batch: dict[str, Tensor]) -> Tensor:
            return loss_of(self.network, batch)

        def on_train_batch_end(self, *_: Any) -> None:
            ends.append(_now(job.device))

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return job.optimizer(self)

    recorder = polstore.LightningRecorder(STORE, every=EVERY, seeded_order=True)
    lightning.Trainer(
        accelerator=torch.device(job.device).type,
        devices=1,
        max_epochs=1,
        callbacks=[recorder] if job.records else [],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(polstore.build(Module), DataLoader(job.data(), BATCH, shuffle=True))
    return Trained(recorder.root if job.records else None, ends)


def with_trainer(job: Job) -> Trained:
    import transformers

    ends = []

    class WithLoss(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.network = job.network()

        def forward(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
            return {"loss": loss_of(self.network, {"x": x, "y": y})}

    class Clock(transformers.TrainerCallback):
        def on_step_end(self, *_: Any, **__: Any) -> None:
            ends.append(_now(job.device))

    arguments = transformers.TrainingArguments(
        "out",
        per_device_train_batch_size=BATCH,
        num_train_epochs=1,
        use_cpu=job.device == "cpu",
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    model = polstore.build(WithLoss)
    trainer = transformers.Trainer(model, arguments, train_dataset=job.data(), callbacks=[Clock()])
    options: dict[str, Any] = {"every": EVERY, "seeded_order": True}
    recorder = polstore.record_trainer(trainer, STORE, **options) if job.records else None
    trainer.train()
    return Trained(recorder.root if recorder else None, ends)


def recipe(job: Job) -> tuple[nn.Module, torch.optim.Optimizer, Callable[..., Tensor]]:
    """Return the model, the optimizer and the loss function, for `polstore commit --recipe`."""
    model = job.network().to(job.device)
    return model, job.optimizer(model), loss_of


def saving(job: Job, seed: int = 0) -> Trained:
    """Train without polstore. Save checkpoints as saved/0.pt, saved/4.pt and so on, and log each
    step's rows in steps.jsonl."""
    torch.manual_seed(seed)
    model, optimizer, _ = recipe(job)
    columns = job.columns()
    ends = []
    order = torch.randperm(BATCH * job.steps).split(BATCH)

    def save(step: int) -> None:
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        torch.save(state, f"saved/{step}.pt")

    Path("saved").mkdir(exist_ok=True)
    save(0)
    with open("steps.jsonl", "w") as log:
        for step, rows in enumerate(order):
            optimizer.zero_grad()
            batch = {name: column[rows].to(job.device) for name, column in columns.items()}
            loss_of(model, batch).backward()
            optimizer.step()
            log.write(json.dumps({"step": step, "indices": rows.tolist()}) + "\n")
            ends.append(_now(job.device))
            if (step + 1) % EVERY == 0:
                save(step + 1)
    return Trained(None, ends)


if __name__ == "__main__":
    way, name, device, steps, seed = sys.argv[1:]
    torch.manual_seed(int(seed))
    asked = Job(name, device, int(steps))
    trained = saving(asked, int(seed)) if way == "saving" else loop(asked)
    print(json.dumps(trained.step_ends))
