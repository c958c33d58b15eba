"""What audits cost beside the training: by default, with keep_every, and on two Ray workers."""

import json
import statistics
import time
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import torch

import polstore
from benchmarks.measure import POLSTORE, bytes_in, process, scratch
from examples.resnet20 import ResNet20, fashion_mnist, loss_fn
from polstore.proof.reader import Proof
from polstore.store.objects import Store

BATCH = 4


def train(intervals: int, every: int, **options: Any) -> tuple[str, Path, float, int]:
    """The root, the store, the seconds of training after the first interval's one-time work
    scaled to all intervals, and the size of one torch.save checkpoint."""
    model = polstore.build(ResNet20)
    store = scratch()
    dataset = fashion_mnist()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.005, momentum=0.9)
    with polstore.record(store, model, optimizer, loss_fn, every=every, **options) as run:
        for batch in islice(
            chain.from_iterable(repeat(run.batches(dataset, BATCH))), intervals * every
        ):
            if run.step == every:
                began = time.perf_counter()
            optimizer.zero_grad()
            run.loss(batch).backward()
            optimizer.step()
        took = (time.perf_counter() - began) * intervals / (intervals - 1)
    torch.save(
        {"model": model.state_dict(), "optimizer": optimizer.state_dict()},
        file := scratch() / "file",
    )
    return str(run.root), store, took, file.stat().st_size


def audit(root: str, store: Path, training: float, *options: str) -> float:
    usage = process(POLSTORE, "verify", root, "--store", store, "--exact", "--json", *options)
    report = json.loads(usage.output)
    print(
        f"  verify --exact {' '.join(options)}: {len(report['intervals'])} of "
        f"{report['intervals_total']} intervals, "
        f"{report['bytes_fetched'] / 1e6:.0f} MB, {usage.seconds:.1f} s, "
        f"{usage.seconds / training:.1%} of training"
    )
    return usage.seconds


def by_default() -> None:
    root, store, training, _ = train(400, 20)
    print(f"ResNet-20, batch {BATCH}, every=20: {training:.0f} s of training")
    # Each audit draws a sample of another size.
    seconds = statistics.median(audit(root, store, training) for _ in range(3))
    print(f"  median: {seconds / training:.1%} of training")


def thin() -> None:
    root, store, training, one = train(400, 20, keep_every=10)
    proof = Proof(Store.open(store), root)
    arrays = proof.datasets[0].table, *proof.datasets[0].columns
    data = {proof.store.key(ref) for array in arrays for ref in array.refs()}
    sizes = proof.store.layout.listing("chunks")
    kept = bytes_in(store) - sum(size for key, size in sizes if key in data)
    print(f"keep_every=10: {kept / (401 * one):.1%} of 401 torch.save files, dataset apart")
    seconds = statistics.median(audit(root, store, training) for _ in range(3))
    print(f"  median: {seconds / training:.1%} of training")


def on_ray() -> None:
    torch.set_num_threads(1)
    root, store, training, _ = train(100, 10)
    alone, together = (audit(root, store, training, "--all", "--ray", f"local:{n}") for n in (1, 2))
    print(f"  two Ray workers are {alone / together:.2f} times as fast as one, start-up included")


def main() -> None:
    by_default()
    thin()
    on_ray()


if __name__ == "__main__":
    main()
