"""The experiments of Jia et al. (2021), scaled to one core: `make paper`.

ResNet-20 is trained on Fashion-MNIST here, and repeated in a process with other kernels. That
stands in for the paper's GPU, which does not repeat its own sums.
"""

import copy
import json
import statistics
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evaluation import starts, tasks
from evaluation.forger import flat
from evaluation.markdown import print_row
from evaluation.parties import with_other_kernels
from examples.resnet20 import ResNet20, fashion_mnist
from polstore.replay.distances import distances

BATCH = 32
STEPS = 500
METRICS = ("l1", "l2", "linf", "cosine")
# The intervals' lengths, k. Each is measured from step 0 and, if it fits, from the run's middle.
LENGTHS = (1, 2, 5, 10, 20, 50, 100, 200, STEPS)
RATES = (0.001, 0.01, 0.1, 1.0)
# The steps in each stretch at one of the RATES.
RATE_K = 12
# The stretches at each rate.
RATE_REPEATS = 3
KS_SEEDS = 5
# The most steps to wait for the KS test to fail.
KS_PATIENCE = 60
PLOTS = Path(__file__).parents[1] / "docs" / "plots"


class Stretch(NamedTuple):
    """Part of a training: its state at the step `first`, and its weights `after` k more steps."""

    model: dict[str, Tensor]
    optimizer: dict[str, Any]
    first: int
    after: dict[int, Tensor]


@cache
def _data() -> tuple[Tensor, ...]:
    return fashion_mnist("train").tensors


def _fresh(seed: int, lr: float = 0.1) -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(seed)
    model = starts.initialised(ResNet20, "Kaiming uniform")
    return model, torch.optim.SGD(model.parameters(), lr=lr, momentum=0.9, weight_decay=1e-4)


def _train(
    model: nn.Module, optimizer: torch.optim.Optimizer, first: int, steps: int, seed: int = 0
) -> Iterator[int]:
    """Take `steps` steps from the step `first` on, and yield after each how many are done. `seed`
    fixes the order of the data."""
    order = torch.randperm(len(_data()[0]), generator=torch.Generator().manual_seed(seed))
    for done, rows in enumerate(order.split(BATCH)[first : first + steps], 1):
        optimizer.zero_grad()
        tasks.classify(model, [column[rows] for column in _data()]).backward()
        optimizer.step()
        yield done


def _begin(model: nn.Module, optimizer: torch.optim.Optimizer, first: int) -> Stretch:
    """Return a stretch that begins with a copy of the present state."""
    return Stretch(*copy.deepcopy((model.state_dict(), optimizer.state_dict())), first, {})


def _measure(a: Tensor, b: Tensor) -> dict[str, float]:
    return distances(iter([(a, b)]))


def _main_run() -> list[Stretch]:
    """Train the main run, and return its stretches from the start and from the middle."""
    model, optimizer = _fresh(0)
    stretches = [_begin(model, optimizer, 0)]
    for done in _train(model, optimizer, 0, STEPS):
        for stretch in stretches:
            if done - stretch.first in LENGTHS:
                stretch.after[done - stretch.first] = flat(model.parameters())
        if done == STEPS // 2:
            stretches.append(_begin(model, optimizer, done))
    return stretches


def _at_rate(lr: float) -> Iterator[Stretch]:
    """Yield the first few stretches of a run at that learning rate."""
    model, optimizer = _fresh(0, lr)
    for first in range(0, RATE_K * RATE_REPEATS, RATE_K):
        stretch = _begin(model, optimizer, first)
        *_, done = _train(model, optimizer, first, RATE_K)
        stretch.after[done] = flat(model.parameters())
        yield stretch


def repeat(folder: Path) -> None:
    """Train each stretch in `folder` again, and write the distances to errors.json there."""
    errors = []
    for stretch in map(Stretch._make, torch.load(folder / "stretches.pt")):
        model, optimizer = _fresh(0)
        model.load_state_dict(stretch.model)
        optimizer.load_state_dict(stretch.optimizer)
        steps = _train(model, optimizer, stretch.first, max(stretch.after))
        wanted = (k for k in steps if k in stretch.after)
        errors.append({k: _measure(flat(model.parameters()), stretch.after[k]) for k in wanted})
    (folder / "errors.json").write_text(json.dumps(errors))


def _repeated(stretches: list[Stretch]) -> list[dict[str, dict[str, float]]]:
    """Repeat the stretches with other kernels. Return each one's distances, by k and by metric."""
    with tempfile.TemporaryDirectory() as name:
        torch.save([tuple(stretch) for stretch in stretches], Path(name, "stretches.pt"))
        with_other_kernels("evaluation.paper", "repeat", Path(name))
        return list(json.loads(Path(name, "errors.json").read_text()))


def _steps_until_ks_fails(seed: int) -> int | None:
    """Return after how many steps the KS test doubts that the weights are fresh, or None."""
    model, optimizer = _fresh(seed)
    # BatchNorm's weights start as constants, so they would fail after the first step.
    drawn = nn.ParameterList(p for p in model.parameters() if p.dim() > 1)
    steps = _train(model, optimizer, 0, KS_PATIENCE, seed)
    return next((done for done in steps if starts.doubts(drawn, 0.01, spectral=False)), None)


def _plot(name: str, label: str, errors: dict[Any, dict[str, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.2, 3.2), layout="tight")
    axes = figure.subplots()
    for metric in METRICS:
        points = {x: found[metric] for x, found in errors.items() if found[metric] > 0}
        axes.loglog(list(points), list(points.values()), "o-", label=metric, markersize=4)
    axes.set(xlabel=label, ylabel="error / reference distance")
    axes.grid(alpha=0.3)
    axes.legend()
    PLOTS.mkdir(exist_ok=True)
    figure.savefig(PLOTS / f"{name}.png", dpi=90)


def _report(name: str, label: str, errors: dict[Any, dict[str, float]]) -> None:
    """Print a table of errors, and save their plot under `name`."""
    print(f"\n| {label} | {' | '.join(METRICS)} |\n" + "|---" * 5 + "|")
    for x, found in errors.items():
        print_row(x, *(f"{found[metric]:.2g}" for metric in METRICS))
    _plot(name, label, errors)


def main() -> None:
    torch.set_num_threads(1)
    print("Training twice, then repeating under other kernels. About ten minutes.", flush=True)
    run = _main_run()
    other, optimizer = _fresh(1)
    list(_train(other, optimizer, 0, STEPS, seed=1))
    reference = _measure(run[0].after[STEPS], flat(other.parameters()))
    print("Reference distance:", ", ".join(f"{m} {reference[m]:.5g}" for m in METRICS))
    images, labels = fashion_mnist("test", 1000).tensors
    with torch.no_grad():
        print(f"Test accuracy: {(other.eval()(images).argmax(1) == labels).float().mean():.1%}")

    def largest(errors: list[dict[str, dict[str, float]]], k: int) -> dict[str, float]:
        """Return each metric's largest error after k steps, divided by the reference distance."""
        found = [each[str(k)] for each in errors if str(k) in each]
        return {
            metric: max(each[metric] for each in found) / reference[metric] for metric in METRICS
        }

    errors = _repeated(run)
    _report("error-by-interval", "k", {k: largest(errors, k) for k in LENGTHS})
    errors = _repeated([stretch for lr in RATES for stretch in _at_rate(lr)])
    by_rate = {lr: errors[i * RATE_REPEATS :][:RATE_REPEATS] for i, lr in enumerate(RATES)}
    _report("error-by-rate", "learning rate", {r: largest(e, RATE_K) for r, e in by_rate.items()})
    steps = [_steps_until_ks_fails(seed) for seed in range(KS_SEEDS)]
    print(f"\nSteps until the KS test fails (None is over {KS_PATIENCE}): {steps}")
    failed = [step for step in steps if step]
    if len(failed) > 1:
        print(f"Mean {statistics.mean(failed):.1f}, deviation {statistics.stdev(failed):.1f}")


if __name__ == "__main__":
    main()
