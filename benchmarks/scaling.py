"""Ten times the state, and ten times the checkpoints."""

import time

import torch
import torch.nn.functional as F
from torch import nn

import polstore
from benchmarks.measure import bytes_in, scratch, seconds
from examples.resnet20 import fashion_mnist


def cost(width: int, checkpoints: int) -> tuple[float, float, float]:
    """Seconds to record, bytes stored, and seconds to audit."""
    model = polstore.build(
        lambda: nn.Sequential(nn.Flatten(), nn.Linear(784, width), nn.ReLU(), nn.Linear(width, 10))
    )
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
    store = scratch()
    dataset = fashion_mnist("test", 2 * checkpoints)
    began = time.perf_counter()
    with polstore.record(
        store, model, optimizer, lambda m, b: F.cross_entropy(m(b[0]), b[1]), every=1
    ) as run:
        for batch in run.batches(dataset, 2):
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
    recorded = time.perf_counter() - began
    audited = seconds(lambda: polstore.verify(str(run.root), store) or exit("It did not verify."))
    return recorded, bytes_in(store), audited


def main() -> None:
    cost(8, 4)
    for name, small, large in (
        ("state", (3000, 10), (30_000, 10)),
        ("checkpoints", (32, 200), (32, 2000)),
    ):
        ratios = [b / a for a, b in zip(cost(*small), cost(*large), strict=True)]
        print(
            "ten times the {}: recording {:.1f}, bytes {:.1f}, audit {:.1f} times".format(
                name, *ratios
            )
        )


if __name__ == "__main__":
    main()
