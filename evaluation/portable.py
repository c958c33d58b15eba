"""Portable runs of unchanged models: whether they verify exactly elsewhere, and train as well."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

import torch

import polstore
from evaluation import tasks
from evaluation.markdown import print_row
from evaluation.parties import acting_as
from evaluation.tasks import REAL_TASKS, Task
from polstore.arithmetic.primitives import REFERENCE
from polstore.recipe.kernels import switches

_PROJECT = Path(__file__).parents[1]


class Model(NamedTuple):
    task: Task
    optimizer: str = "AdamW"
    has_loss_fn: bool = False


MODELS = {
    "GPT-2": Model(REAL_TASKS["GPT"]),
    "Llama": Model(Task(tasks.llama, tasks.prose, tasks.predict_next, 8), has_loss_fn=True),
    "BERT": Model(Task(tasks.bert, tasks.prose, tasks.fill_in, 8)),
    "ViT": Model(REAL_TASKS["ViT"], has_loss_fn=True),
    "ResNet-20": Model(REAL_TASKS["ResNet-20"], "paper"),
    "LSTM": Model(Task(tasks.LetterModel, tasks.prose, tasks.continue_letters, 16)),
}


def record(
    chosen: Model, store: Path, steps: int, *, seed: int = 0, portable: bool = True
) -> tuple[str, list[float]]:
    """Record a run with clipping and a cosine schedule. Return the root, and each step's loss."""
    torch.manual_seed(seed)
    task = chosen.task
    losses = []
    model = polstore.build(task.factory)
    optimizer = tasks.REAL_OPTIMIZERS[chosen.optimizer](model.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    given = task.loss_fn if chosen.has_loss_fn else None
    with polstore.record(
        store, model, optimizer, given, portable=portable, self_check=portable
    ) as run:
        epochs = repeat(run.batches(task.data(), task.batch_size))
        for batch in islice(chain.from_iterable(epochs), steps):
            optimizer.zero_grad()
            loss = run.loss(batch) if given else task.loss_fn(model, batch)
            loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 5.0)
            optimizer.step()
            schedule.step()
            losses.append(loss.item())
    assert run.root
    return run.root, losses


def audit(root: str, store: Path, settings: dict[str, str], python: str = sys.executable) -> str:
    """Run `verify --all --exact` in another process, with `settings` in its environment.

    Return in words where the proof was exact. Raise unless it is verified.
    """
    code = (
        "import json, platform, sys, torch, polstore\n"
        "report = polstore.verify(*sys.argv[1:], all=True, exact=True, max_seconds=1e5)\n"
        "print(json.dumps([report.verdict, report.reason, platform.machine(), torch.__version__]))"
    )
    command = [python, "-c", code, root, str(store)]
    output = subprocess.check_output(command, env=os.environ | settings)
    verdict, reason, machine, version = json.loads(output)
    if verdict != "verified":
        raise AssertionError(f"{verdict} on {machine} with torch {version}: {reason}")
    return f"exact on {machine} with torch {version}"


def on_other_kernels(folder: Path, names: Sequence[str], steps: int = 120) -> None:
    """Record each model, and audit it with other kernels, by the fast path and by the reference."""
    ways = {
        "the fast path": switches.others(),
        "the reference": switches.others() | {REFERENCE: "1"},
    }
    for name in names or MODELS:
        root, losses = record(MODELS[name], folder / "store", steps)
        print(f"{name}: {steps} steps, the loss from {losses[0]:.2f} to {losses[-1]:.2f}")
        for way, settings in ways.items():
            print(f"  other kernels, {way}: {audit(root, folder / 'store', settings)}", flush=True)


def on_arm(folder: Path, names: Sequence[str], steps: int = 20) -> None:
    """Record each model here, and audit it on an emulated ARM machine.

    Emulated floats are some hundred times slower, so the batches are small.
    """
    machine = _PROJECT / ".venv" / "arm"
    subprocess.run([_PROJECT / "evaluation" / "arm.sh", machine], check=True)
    for name in names or MODELS:
        chosen = MODELS[name]._replace(task=MODELS[name].task._replace(batch_size=2))
        root, _ = record(chosen, folder / "store", steps)
        for way, settings in (("the reference", {REFERENCE: "1"}), ("the fast path", {})):
            found = audit(root, folder / "store", settings, str(machine / "python"))
            print(f"{name}, {steps} steps, {way}: {found}", flush=True)


def _spread(values: Iterable[float]) -> str:
    """Return the values' mean and range as text."""
    ordered = sorted(values)
    return f"{statistics.mean(ordered):.3f} ({ordered[0]:.3f} to {ordered[-1]:.3f})"


def curves(folder: Path, names: Sequence[str], steps: int = 400) -> None:
    """Print the mean loss in each quarter of plain and of portable runs, with its range over eight
    seeds."""
    for name in names or ("ResNet-20", "GPT-2"):
        for portable in (False, True):
            runs = [
                record(MODELS[name], folder / "store", steps, seed=seed, portable=portable)[1]
                for seed in range(8)
            ]
            quarters = (
                _spread(statistics.mean(run[start : start + steps // 4]) for run in runs)
                for start in range(0, steps, steps // 4)
            )
            print_row(name, "Portable" if portable else "Plain", *quarters)


PARTS = {"kernels": on_other_kernels, "arm": on_arm, "curves": curves}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in PARTS:
        sys.exit(f"Name a part, and then any models. The parts: {' '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as scratch, acting_as("prover", Path(scratch)):
        PARTS[sys.argv[1]](Path(scratch), sys.argv[2:])
