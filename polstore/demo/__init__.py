"""`polstore demo`: an honest run that verifies, and a thief's that does not."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from polstore.errors import PolstoreError, UsageError
from polstore.prover.build import build
from polstore.prover.record import record
from polstore.testing import swap_in

_TRAINING_ROWS = 1500
# The arguments with which `polstore run` records trainer.py.
RUN = (
    *("--input", "digits.safetensors", "--checkpoints", "epoch-{step}.pt"),
    *("--resume", "{checkpoint}", "--", "python", "trainer.py", "digits.safetensors", "{seed}"),
)


class Trained(NamedTuple):
    """A recorded run, with its model's accuracy on the digits that were held out."""

    root: str
    steps: int
    accuracy: float


class DigitNet(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(
            nn.Conv2d(1, 16, 3, padding=1, bias=False),
            nn.BatchNorm2d(16),
            nn.ReLU(),
            nn.Conv2d(16, 32, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(0.2),
            nn.Linear(512, 10),
        )


def _digits() -> tuple[Tensor, Tensor]:
    try:
        from sklearn.datasets import load_digits
    except ImportError:
        raise UsageError("the demo needs scikit-learn. Install polstore's `demo` extra.") from None
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images / 16).float().reshape(-1, 1, 8, 8), torch.tensor(labels)


def save_dataset(file: str) -> None:
    """Write the training data to `file`, as an auditor would have it from its publisher."""
    images, labels = _digits()
    save_file({"images": images[:_TRAINING_ROWS], "labels": labels[:_TRAINING_ROWS]}, file)


def train(store: str, name: str, epochs: int, on_step: Callable[[int, int], None]) -> Trained:
    """Train and record a DigitNet. After each step, call `on_step(steps done, all steps)`."""
    torch.set_num_threads(1)  # More threads only slow down a model this small.
    images, labels = _digits()
    dataset = TensorDataset(images[:_TRAINING_ROWS], labels[:_TRAINING_ROWS])
    model = build(DigitNet)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    with record(store, model, optimizer, every=10, name=name) as run:
        batches = run.batches(dataset, batch_size=50)
        for _ in range(epochs):
            for x, y in batches:
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()
                on_step(run.step, epochs * len(batches))
    guesses = model.eval()(images[_TRAINING_ROWS:]).argmax(1)
    accuracy = float((guesses == labels[_TRAINING_ROWS:]).float().mean())
    return Trained(str(run.root), run.step, accuracy)


def run_unchanged_trainer(store: str, data: str, folder: Path) -> str:
    """Record trainer.py with `polstore run` in the empty `folder`, and return the root."""
    shutil.copy(Path(__file__).with_name("trainer.py"), folder)
    shutil.copy(data, folder / "digits.safetensors")
    where = store if "://" in store else os.path.abspath(os.path.expanduser(store))
    command = [sys.executable, "-m", "polstore.cli", "run", "--store", where, "--run", "unchanged"]
    path = {"PATH": f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [*command, *RUN], cwd=folder, env=os.environ | path, capture_output=True, text=True
    )
    if done.returncode:
        raise PolstoreError(f"the demo's trainer failed: {done.stderr.strip()}")
    return done.stdout.split()[-1]


def forge(store: str, stolen: str) -> str:
    """Make a thief's proof and return its root. It is a short run of the thief's own, which ends
    with the weights of the proof `stolen`."""
    own = train(store, "thief", 1, lambda *_: None)
    return swap_in(store, own.root, stolen)
