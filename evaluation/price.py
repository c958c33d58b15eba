"""What a default audit of an honest run costs: `python -m evaluation.price [FOLDER]`.

The proofs are kept in FOLDER, and used again, if one is given.
"""

import copy
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import save_file
from torch import Tensor, nn, optim
from torch.optim import lr_scheduler

import polstore
from evaluation.markdown import print_row
from evaluation.parties import acting_as
from evaluation.tasks import TASKS

SEEDS = 5
# Each takes the optimizer and the run's number of steps.
SCHEDULES: dict[str, Callable[[optim.Optimizer, int], Any]] = {
    "constant": lambda o, n: lr_scheduler.ConstantLR(o, 1.0),
    "cosine": lambda o, n: lr_scheduler.CosineAnnealingLR(o, n),
    "steps": lambda o, n: lr_scheduler.MultiStepLR(o, [n // 2, 3 * n // 4]),
    "restarts": lambda o, n: lr_scheduler.CosineAnnealingWarmRestarts(o, n // 4),
    "one cycle": lambda o, n: lr_scheduler.OneCycleLR(o, o.defaults["lr"], total_steps=n + 1),
}
OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], optim.Optimizer]] = {
    "SGD": partial(optim.SGD, lr=0.1),
    "momentum": partial(optim.SGD, lr=0.02, momentum=0.9),
    "momentum, decay 5e-4": partial(optim.SGD, lr=0.1, momentum=0.9, weight_decay=5e-4),
    "momentum, decay 5e-3": partial(optim.SGD, lr=0.05, momentum=0.9, weight_decay=5e-3),
    "AdamW": partial(optim.AdamW, lr=2e-3),
    "AdamW, decay 1": partial(optim.AdamW, lr=3e-3, weight_decay=1.0),
    "AdamW, gentle": partial(optim.AdamW, lr=1e-4),
}


class Case(NamedTuple):
    """An honest run to record, with `every` steps in each of its `intervals`.

    `start` is "seed", or else "tuned" or "LoRA" for a run that starts from a trained base.
    """

    task: str
    optimizer: str
    schedule: str
    intervals: int = 200
    every: int = 10
    start: str = "seed"
    keep_every: int = 1


CASES = [
    Case("mlp", "SGD", "constant"),
    Case("mlp", "momentum", "constant", 400, 20),
    Case("mlp", "momentum", "steps", 300, 1),
    Case("mlp", "momentum, decay 5e-3", "cosine"),
    Case("mlp", "AdamW", "cosine", 400),
    Case("mlp", "AdamW", "restarts", every=2),
    Case("mlp", "AdamW, decay 1", "constant", every=20),
    Case("mlp", "AdamW, gentle", "constant", start="tuned"),
    Case("mlp", "AdamW", "cosine", start="LoRA"),
    Case("mlp", "momentum", "cosine", 1000, 2, keep_every=5),
    Case("convnet", "momentum, decay 5e-4", "cosine", 400, 15),
    Case("convnet", "momentum, decay 5e-4", "restarts", 400, 15),
    Case("convnet", "momentum, decay 5e-3", "constant"),
    Case("convnet", "momentum, decay 5e-3", "steps"),
    Case("convnet", "AdamW", "one cycle", every=5),
    Case("convnet", "momentum", "cosine", start="tuned"),
    Case("autoencoder", "AdamW", "constant", 1000, 3),
    Case("autoencoder", "AdamW, decay 1", "restarts", 400, 5, keep_every=2),
    Case("lstm", "momentum", "one cycle"),
    Case("lstm", "AdamW", "cosine"),
    Case("gpt2", "AdamW", "cosine", every=5),
    Case("gpt2", "AdamW, gentle", "cosine", every=3, start="tuned"),
    Case("gpt2", "AdamW", "constant", every=3, start="LoRA"),
    Case("resnet20", "momentum, decay 5e-4", "steps", every=2),
    Case("convnet", "momentum, decay 5e-3", "constant", every=50),
    Case("convnet", "momentum, decay 5e-3", "restarts", every=50),
    Case("mlp", "AdamW, decay 1", "cosine", every=50),
    Case("mlp", "momentum, decay 5e-4", "steps", every=50),
    Case("autoencoder", "AdamW", "cosine", 4000, 2),
]


def _base(case: Case) -> nn.Module:
    """Return a trained model, which stands for one that someone else has published."""
    task = TASKS[case.task]
    model = task.factory()
    optimizer = optim.AdamW(model.parameters(), lr=3e-3)
    for _ in range(200):
        optimizer.zero_grad()
        rows = torch.randint(len(task.data()) // 2, (task.batch_size,))
        task.loss_fn(model, task.data()[rows]).backward()
        optimizer.step()
    return model


def _start(case: Case, folder: Path) -> nn.Module:
    """Return the model that a case begins with. Any base that it has is saved in `folder`."""
    if case.start == "seed":
        return polstore.build(TASKS[case.task].factory)
    model = _base(case)
    save_file(
        {name: tensor.clone() for name, tensor in model.state_dict().items()},
        folder / "base.safetensors",
    )
    if case.start == "tuned":
        return model
    from peft import LoraConfig, get_peft_model

    layers = ["c_attn", "c_fc"] if case.task == "gpt2" else ["1", "3"]
    config = LoraConfig(r=4, target_modules=layers, fan_in_fan_out=case.task == "gpt2")
    adapt: Any = get_peft_model
    return polstore.build(adapt, copy.deepcopy(model), config)  # type: ignore[no-any-return]


def record(case: Case, folder: Path) -> None:
    """Record a case. Leave the store, the dataset, any base and the root in the new `folder`."""
    task = TASKS[case.task]
    steps = case.intervals * case.every
    folder.mkdir(parents=True)
    columns = {str(i): column.contiguous() for i, column in enumerate(task.data().tensors)}
    save_file(columns, folder / "data.safetensors")
    torch.manual_seed(0)
    model = _start(case, folder)
    optimizer = OPTIMIZERS[case.optimizer](p for p in model.parameters() if p.requires_grad)
    schedule = SCHEDULES[case.schedule](optimizer, steps)
    options: dict[str, Any] = {"every": case.every, "keep_every": case.keep_every}
    with polstore.record(folder / "store", model, optimizer, task.loss_fn, **options) as run:
        while run.step < steps:
            for batch in run.batches(task.data(), task.batch_size):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
                schedule.step()
                if run.step == steps:
                    break
    (folder / "root").write_text(str(run.root))


def audit(folder: Path, seed: int) -> polstore.Report:
    """Audit the proof that `record` left in `folder`, with its dataset and any base."""
    base = folder / "base.safetensors"
    data = folder / "data.safetensors"
    known_base = base if base.exists() else None
    root = (folder / "root").read_text()
    return polstore.verify(root, folder / "store", seed=seed, data=data, base=known_base)


def spans_replayed(case: Case, report: polstore.Report) -> int:
    """Return how many spans between kept checkpoints an audit replayed. Where every checkpoint is
    kept, those are the intervals."""
    return len({interval.index // case.keep_every for interval in report.intervals})


def main(kept: str | None = None) -> None:
    torch.set_num_threads(1)
    print("| Model | Start | Optimizer | Schedule | Intervals | Median | Most | Bound | Freedom |")
    print("|---" * 9 + "|")
    everything = []
    with tempfile.TemporaryDirectory() as scratch:
        for number, case in enumerate(CASES):
            folder = Path(kept or scratch, str(number))
            if not folder.exists():
                with acting_as("prover", folder.parent):
                    record(case, folder)
            with acting_as("auditor", Path(scratch)):
                reports = [audit(folder, seed) for seed in range(SEEDS)]
            counts = [spans_replayed(case, report) for report in reports]
            everything += counts
            length = f"{case.intervals} of {case.every}"
            if case.keep_every > 1:
                length += f", 1 in {case.keep_every} kept"
            print_row(
                case.task,
                case.start,
                case.optimizer,
                case.schedule,
                length,
                f"{statistics.median(counts):g}",
                max(counts),
                sum(report.assurance == "bound" for report in reports),
                f"{reports[0].freedom_bits} of {reports[0].freedom_budget}",
            )
    print(f"\nAll audits: median {statistics.median(everything):g}, most {max(everything)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
