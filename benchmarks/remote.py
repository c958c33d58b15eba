"""How much a default exact audit downloads, and how much longer it takes over a slow network.

Run with `python -m benchmarks.remote [FOLDER]`. The proof and its copy take 12 GB of disk. The
proof is kept in FOLDER, and used again, if one is given.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from torch import nn

import polstore
from polstore.access.push import push
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests import models
from tests.servers import WebServer

INTERVALS = 200
EVERY = 5
WIDTH = 2000
DELAY = 0.05
REPEATS = 3


def _network() -> nn.Module:
    layers = nn.Linear(64, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh()
    return nn.Sequential(nn.Flatten(), *layers, nn.Linear(WIDTH, 10))


def _record(store: Path) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    model = polstore.build(_network)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
    with polstore.record(store, model, optimizer, models.loss_fn, every=EVERY) as run:
        while run.step < INTERVALS * EVERY:
            for batch in run.batches(models.digits(1600), batch_size=64):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()


def _audit(root: str, store: object, seed: int) -> tuple[float, dict[str, Any]]:
    """The whole command, as an auditor with an empty home and so an empty cache."""
    command = [sys.executable, "-m", "polstore.cli", "verify", root, "--exact", "--json"]
    with tempfile.TemporaryDirectory() as home:
        began = time.perf_counter()
        done = subprocess.run(
            [*command, "--store", str(store), "--seed", str(seed)],
            env=os.environ | {"POLSTORE_HOME": home},
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - began, json.loads(done.stdout)


def _measure(store: Path) -> None:
    proof = Proof(Store.open(store), polstore.mount(store).log()[-1]["root"])
    states = [proof.checkpoint(link).arrays.values() for link in proof.links]
    keys = {proof.store.key(ref) for state in states for array in state for ref in array.refs()}
    stored = sum(size for key, size in proof.store.layout.listing("chunks") if key in keys)
    state_bytes = sum(array.nbytes for array in states[-1])
    print(
        f"{proof.intervals} intervals, a state of {state_bytes / 1e6:.1f} MB, "
        f"{stored / 1e6:.0f} MB of checkpoints as stored.\n"
    )
    print("| Seed | Ranges | Share | Server sent | Requests | Disk | HTTP + 50 ms | Ratio |")
    print("|---" * 8 + "|")
    for seed in range(REPEATS):
        local, _ = _audit(proof.root, store, seed)
        # Web servers take many ranges in a request, and buckets and the Hub only one.
        for ranges in (64, 1):
            with WebServer(store, DELAY, ranges) as server:
                remote, report = _audit(proof.root, server.url, seed)
            print(
                f"| {seed} | {ranges} | {report['bytes_fetched'] / stored:.1%} "
                f"| {server.bytes_sent / 1e6:.0f} MB | {server.requests.total()} | {local:.1f} s "
                f"| {remote:.1f} s | {remote / local:.2f} |"
            )


def _size(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def main(folder: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["POLSTORE_HOME"] = f"{folder or scratch}/home"
        if not (store := Path(folder or scratch, "store")).exists():
            _record(store)
        print("As it was recorded:")
        _measure(store)
        pushed = Path(scratch, "pushed")
        push(Store.open(store), pushed, None, lambda *_: None, lambda _: None)
        print(
            f"\nAfter `polstore push`, whose copy is {_size(pushed) / _size(store):.3f} as large:"
        )
        _measure(pushed)


if __name__ == "__main__":
    main(*sys.argv[1:])
