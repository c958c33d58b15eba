"""Records and audits a ResNet and a GPT in every way of recording, and writes one table.

It uses a GPU if there is one, and no network. It exits with 1 unless every run verifies on the
device that trained it, and no audit on the CPU rejects one.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

import polstore
from evaluation import gpu_trainer
from evaluation.gpu_trainer import EVERY, STORE, Job, Trained
from evaluation.parties import acting_as
from examples import resnet20
from polstore.errors import first_line

MODELS = ("ResNet-20", "GPT")
_RECIPE = """
from train import Job, recipe

def make():
    return recipe({job!r})
"""


def _polstore(*arguments: object) -> list[str]:
    """Run a polstore command and return the lines of its stdout. Raise if it fails."""
    command = [sys.executable, "-m", "polstore.cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    print(done.stderr)
    if done.returncode:
        raise RuntimeError(done.stderr.strip().rpartition("\n")[2])
    return done.stdout.splitlines()


def _copy_the_script() -> None:
    """Copy the trainer into the current folder as train.py, with the example that it imports."""
    Path("examples").mkdir()
    Path("examples/__init__.py").touch()
    shutil.copy(resnet20.__file__, "examples")
    shutil.copy(gpu_trainer.__file__, "train.py")


def _under_run(way: str, *options: str, job: Job) -> Trained:
    """Record the trainer's function `way` under `polstore run`, with those options."""
    if not job.records:
        return gpu_trainer.saving(job) if way == "saving" else gpu_trainer.loop(job)
    _copy_the_script()
    script = "python", "train.py", way, job.model, job.device, job.steps, "{seed}"
    *_, ends, root = _polstore("run", "--store", STORE, *options, "--", *script)
    return Trained(root, json.loads(ends))


def _by_commit(job: Job) -> Trained:
    """Train without polstore, and then `polstore commit` the first and the last checkpoint."""
    trained = gpu_trainer.saving(job)
    if not job.records:
        return trained
    _copy_the_script()
    Path("recipe.py").write_text(_RECIPE.format(job=job))
    torch.save(job.columns(), "data.pt")
    _polstore(
        "commit", "saved/0.pt", "--store", STORE, "--recipe", "recipe.py:make", "--data", "data.pt"
    )
    last = job.steps - job.steps % EVERY
    later = "--step", last, "--steps", "steps.jsonl", "--final"
    root = _polstore("commit", f"saved/{last}.pt", "--store", STORE, *later)[-1]
    return trained._replace(root=root)


class Way(NamedTuple):
    """A way of recording: the function that trains, and how its proof is audited."""

    train: Callable[..., Trained]
    # Whether an audit runs the script again.
    reruns: bool = False
    # False if the script left no trace, so that only its own kind of machine can audit it.
    is_for_any_device: bool = True


_CHECKPOINTS = "--deterministic", "--checkpoints", "saved/{step}.pt"
WAYS = {
    "traced": Way(gpu_trainer.loop),
    "loss_fn": Way(partial(gpu_trainer.loop, has_loss_fn=True)),
    "bfloat16": Way(partial(gpu_trainer.loop, dtype=torch.bfloat16)),
    "float16 and a scaler": Way(partial(gpu_trainer.loop, dtype=torch.float16)),
    "deterministic": Way(partial(gpu_trainer.loop, deterministic=True)),
    "portable": Way(partial(gpu_trainer.loop, portable=True)),
    "Lightning": Way(gpu_trainer.with_lightning),
    "Trainer": Way(gpu_trainer.with_trainer),
    "run": Way(partial(_under_run, "loop"), reruns=True),
    "run --checkpoints": Way(
        partial(_under_run, "saving", *_CHECKPOINTS), reruns=True, is_for_any_device=False
    ),
    "commit": Way(_by_commit),
}


class Row(NamedTuple):
    """One row of the table. `step` and `audit` are timings."""

    model: str
    way: str
    here: str
    on_the_cpu: str = ""
    step: str = ""
    audit: str = ""

    @property
    def is_sound(self) -> bool:
        return self.here.startswith("verified") and not self.on_the_cpu.startswith("rejected")


def _audit(root: str, way: Way, device: str) -> str:
    options: dict[str, Any] = {"rerun": True} if way.reruns else {"data": "data.pt"}
    if way.is_for_any_device:
        options["device"] = device
    report = polstore.verify(root, STORE, all=True, **options)
    if not report:
        return f"{report.verdict}: {report.reason}"
    return f"verified, {report.assurance}, {report.claims.replay}"


def _measure(job: Job, name: str) -> Row:
    """Train with and without recording in the way `name`, audit the proof, and return the row."""
    way = WAYS[name]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        plain = way.train(job=job._replace(records=False))
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        recorded = way.train(job=job)
        assert recorded.root
        torch.save(job.columns(), "data.pt")
        began = time.perf_counter()
        here = _audit(recorded.root, way, job.device)
        seconds = time.perf_counter() - began
        is_elsewhere = job.device != "cpu" and way.is_for_any_device
        on_the_cpu = _audit(recorded.root, way, "cpu") if is_elsewhere else ""
    step = f"{1000 * recorded.seconds:.1f} ms, {recorded.seconds / plain.seconds:.2f} times"
    return Row(job.model, name, here, on_the_cpu, step, f"{seconds:.1f} s")


def _row(job: Job, name: str) -> Row:
    """Return `_measure`'s row, or a row for its exception, so that one failure hides no others.

    What the training printed is shown only if the row is not sound.
    """
    said = io.StringIO()
    with redirect_stdout(said), redirect_stderr(said):
        try:
            row = _measure(job, name)
        except Exception as error:
            traceback.print_exc()
            row = Row(job.model, name, f"failed: {type(error).__name__}: {first_line(error)}")
    if not row.is_sound:
        print(said.getvalue(), file=sys.stderr)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--steps", type=int, help="40 on a GPU and 16 on a CPU. At most 200.")
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--ways", nargs="+", default=[*WAYS], choices=WAYS)
    parser.add_argument("--out", type=Path, default=Path("gpu.md"))
    args = parser.parse_args()
    steps = args.steps or (16 if args.device == "cpu" else 40)
    os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    machine = "a CPU" if args.device == "cpu" else torch.cuda.get_device_name(args.device)
    lines = [
        f"{steps} steps on {machine}, with torch {torch.__version__}.\n",
        "| Model | Recorded by | Audit here | Audit on the CPU | Median step, against none "
        "| The audit took |",
        "|---" * len(Row._fields) + "|",
    ]
    print(*lines, sep="\n", flush=True)
    rows = []
    with tempfile.TemporaryDirectory() as homes, acting_as("prover", Path(homes)):
        for model in args.models:
            for name in args.ways:
                rows.append(_row(Job(model, args.device, steps), name))
                lines.append(f"| {' | '.join(rows[-1])} |")
                print(lines[-1], flush=True)
                args.out.write_text("\n".join(lines) + "\n")
    sys.exit(not all(row.is_sound for row in rows))


if __name__ == "__main__":
    main()
