"""Records honest runs, and audits them under other kernels: `python -m evaluation.honest`.

Give `small`, `real` or `long` for one part.
"""

import json
import statistics
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import torch

import polstore
from evaluation import imitation, tasks
from evaluation.markdown import print_row
from evaluation.parties import acting_as, with_other_kernels
from polstore.proof import routes
from polstore.proof.reader import Proof
from polstore.store.objects import Store


class Case(NamedTuple):
    """An honest run to record. Each interval has 50 steps, and `on_gpu` imitates a GPU."""

    task: str
    optimizer: str
    seed: int
    intervals: float
    is_traced: bool = False
    on_gpu: bool = False

    @property
    def name(self) -> str:
        return f"{self.task}, imitated GPU" if self.on_gpu else self.task


def _both_ways(task: str, optimizer: str, intervals: float, *, on_gpu: bool = False) -> list[Case]:
    """Return two cases of one run: recorded with a loss function, and traced."""
    return [
        Case(task, optimizer, 0, intervals, is_traced=False, on_gpu=on_gpu),
        Case(task, optimizer, 2, intervals, is_traced=True, on_gpu=on_gpu),
    ]


PARTS = {
    # The last seed trains for longer, to where the loss is small and the updates are mostly noise.
    "small": [
        Case(task, optimizer, seed, 10 if seed == 5 else 2, is_traced=seed in (2, 3))
        for task, optimizer, seed in product(tasks.TASKS, tasks.OPTIMIZERS, range(6))
        if task != "resnet20"
    ],
    "real": [
        *_both_ways("ResNet-20", "paper", 3),
        *_both_ways("ResNet-20", "paper", 3, on_gpu=True),
        *_both_ways("ResNet-20, bf16", "paper", 3),
        *_both_ways("ResNet-20, batch 128", "paper", 2),
        *_both_ways("ViT", "AdamW", 4),
        *_both_ways("ViT, bf16", "AdamW", 4),
        *_both_ways("GPT", "AdamW", 3),
        *_both_ways("GPT, bf16", "AdamW", 3),
        *_both_ways("distilgpt2", "tuning", 0.4),
    ],
    "long": [Case("ResNet-20", "paper", 0, 100, is_traced=True)],
}


def record(case: Case, store: Path) -> str:
    """Record a case at the default interval, and return its root.

    Odd seeds also clip gradients, and anneal the learning rate to zero.
    """
    task = (tasks.TASKS | tasks.REAL_TASKS)[case.task]
    steps = int(50 * case.intervals)
    torch.manual_seed(case.seed)
    model = task.factory() if case.task == "distilgpt2" else polstore.build(task.factory)
    optimizer = (tasks.OPTIMIZERS | tasks.REAL_OPTIMIZERS)[case.optimizer](model.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with (
        imitation.gpu() if case.on_gpu else nullcontext(),
        polstore.record(store, model, optimizer, None if case.is_traced else task.loss_fn) as run,
    ):
        while run.step < steps:
            for batch in run.batches(task.data(), batch_size=task.batch_size):
                optimizer.zero_grad()
                loss = task.loss_fn(model, batch) if case.is_traced else run.loss(batch)
                loss.backward()
                if case.seed % 2:
                    run.clip_grad_norm_(1.0)
                optimizer.step()
                if case.seed % 2:
                    schedule.step()
                if run.step == steps:
                    break
    assert run.root
    return run.root


def record_all(cases: Sequence[Case], folder: Path) -> None:
    """Record the cases into a store in `folder`, and list their roots in roots.json there."""
    with acting_as("prover", folder):
        roots = [(case, record(case, folder / "store")) for case in cases]
    (folder / "roots.json").write_text(json.dumps(roots))


def _base_of(case: Case) -> str | None:
    """Return the file of published weights that a case starts from, or None."""
    from huggingface_hub import hf_hub_download

    if case.task != "distilgpt2":
        return None
    return hf_hub_download(tasks.DISTILGPT2, "model.safetensors")


def audit_all(folder: Path) -> None:
    """Audit the proofs that `record_all` left in `folder`, and write reports.json there."""
    results = []
    store = folder / "store"
    with acting_as("auditor", folder):
        for fields, root in json.loads((folder / "roots.json").read_text()):
            case = Case(*fields)
            proof = Proof(Store.open(store), root)
            report = polstore.verify(root, store, seed=0, base=_base_of(case))
            waypoints = [len(routes.read(proof.store, link)) for link in proof.links[1:]]
            print(*case, report.verdict, report.reason, waypoints, file=sys.stderr)
            results.append({"task": case.name, "waypoints": sum(waypoints), **report.to_dict()})
    (folder / "reports.json").write_text(json.dumps(results))


def audited(folder: Path) -> list[dict[str, Any]]:
    """Audit the proofs in `folder` with other kernels, and return the reports.

    Raise if every replay of some task was exact, since its tolerance was then not tested.
    """
    with_other_kernels("evaluation.honest", "audit_all", folder)
    reports: list[dict[str, Any]] = json.loads((folder / "reports.json").read_text())
    for task in {report["task"] for report in reports}:
        own = [report for report in reports if report["task"] == task]
        if all(each["exact"] for report in own for each in report["intervals"]):
            raise AssertionError(f"the other kernels gave the same bits for {task}")
    return reports


def print_table(reports: Sequence[dict[str, Any]]) -> None:
    print(
        "| Model | Audits | Verified | Rejected | Intervals | Replayed | Exact | Waypoints "
        "| Median error | Largest error |\n" + "|---" * 10 + "|"
    )
    for task in [*dict.fromkeys(report["task"] for report in reports), "all"]:
        chosen = [report for report in reports if task in (report["task"], "all")]
        verdicts = Counter(report["verdict"] for report in chosen)
        intervals = [interval for report in chosen for interval in report["intervals"]]
        errors = [interval["error"] or 0 for interval in intervals]
        print_row(
            task,
            len(chosen),
            verdicts["verified"],
            verdicts["rejected"],
            sum(report["intervals_total"] for report in chosen),
            len(intervals),
            sum(interval["exact"] for interval in intervals),
            sum(report["waypoints"] for report in chosen),
            f"{statistics.median(errors):.1g}",
            f"{max(errors):.2g}",
        )


def main(*parts: str) -> None:
    for part in parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            record_all(PARTS[part], Path(folder))
            print_table(audited(Path(folder)))


if __name__ == "__main__":
    main(*sys.argv[1:])
