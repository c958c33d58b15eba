"""A durable commit and a checked read, beside other stores.

Every write starts with nothing waiting for the disk and ends when all of it is there. Every read
comes from the page cache. The stores take turns, and each figure is a median.
"""

import importlib
import os
import random
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import icechunk
import torch
import zarr
from safetensors.torch import load_file, save_file
from torch import Tensor
from zarr.codecs import BloscCodec

from benchmarks import gpt2
from benchmarks.measure import bytes_in, scratch, seconds
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, earlier_proofs, open_destination
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import read_tensors, to_raws
from polstore.store.arrays import make_arrays
from polstore.store.objects import Store, digest_pieces

# ZipNN decorates some lossy helpers, which are not used here, with a function that torch dropped.
vars(torch.jit).setdefault("script", lambda function: function)
ZipNN = importlib.import_module("zipnn").ZipNN

State = dict[str, Tensor]
CORES = os.cpu_count() or 1
ROUNDS = 9


def write_polstore(state: State, folder: Path) -> None:
    with Writer(
        store := open_destination(folder), d.Header("bench", keys.signer(), 1 << 20)
    ) as writer:
        writer.add(d.Link(0, store.put_document(d.Checkpoint(writer.arrays(to_raws(state))))))
        writer.commit()


def read_polstore(folder: Path) -> State:
    proof: Proof = next(earlier_proofs(Store.open(folder), "bench"))
    return read_tensors(proof.store, proof.checkpoint(proof.links[0]).arrays)


def write_zarr(state: State, store: Any) -> None:
    """Blocks of 1 MiB, which compress better than Blosc's default, and all cores."""
    group = zarr.group(store)
    codec = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=1 << 20)

    def write(name: str) -> None:
        flat = state[name].reshape(-1).numpy()
        parts = -(-len(flat) // (1 << 20))
        group.create_array(
            name.replace("/", "."), data=flat, chunks=(-(-len(flat) // parts),), compressors=codec
        )

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(write, state))


def read_zarr(store: Any) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(
            pool.map(lambda array: array[:], zarr.open_group(store, mode="r").array_values())
        )


def write_icechunk(state: State, folder: Path) -> None:
    session = icechunk.Repository.create(
        icechunk.local_filesystem_storage(str(folder))
    ).writable_session("main")
    write_zarr(state, session.store)
    session.commit("bench")


def read_icechunk(folder: Path) -> list[Any]:
    return read_zarr(
        icechunk.Repository.open(icechunk.local_filesystem_storage(str(folder)))
        .readonly_session("main")
        .store
    )


def write_zipnn(state: State, folder: Path) -> None:
    for index, tensor in enumerate(state.values()):
        # It reorders the bits of its input in place, so it needs a copy.
        packed = ZipNN(input_format="torch", threads=CORES).compress(tensor.reshape(-1).clone())
        (folder / str(index)).write_bytes(packed)


def read_zipnn(folder: Path) -> list[Any]:
    return [
        ZipNN(input_format="torch", threads=CORES).decompress(file.read_bytes())
        for file in folder.iterdir()
    ]


STORES: dict[str, tuple[Callable[[State, Path], object], Callable[[Path], Any]]] = {
    "polstore": (write_polstore, read_polstore),
    "ZipNN": (write_zipnn, read_zipnn),
    "zarr-python": (write_zarr, read_zarr),
    "Icechunk": (write_icechunk, read_icechunk),
    "torch.save": (
        lambda state, at: torch.save(state, at / "file"),
        lambda at: torch.load(at / "file"),
    ),
    "safetensors": (
        lambda state, at: save_file(state, at / "file"),
        lambda at: [t.clone() for t in load_file(at / "file").values()],
    ),
}


def plot(rows: dict[str, list[float]], file: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 2.4), sharey=True, layout="constrained")
    for column, title in enumerate(("Durable write, seconds", "Read, seconds", "Size")):
        colours = ["#0550ae" if name == "polstore" else "#8c959f" for name in rows]
        bars = axes[column].barh(list(rows), [row[column] for row in rows.values()], color=colours)
        axes[column].bar_label(bars, fmt="%.3f" if column == 2 else "%.2f", padding=2)
        axes[column].set(title=title, xmargin=0.2)
    axes[0].invert_yaxis()
    figure.savefig(file, dpi=100)


def sample(store: str, state: State) -> tuple[float, float, float]:
    """Seconds to write, seconds to read, and the share of the state's size."""
    (write, read) = STORES[store]
    folder = scratch()
    os.sync()
    wrote = seconds(partial(write, state, folder)) + seconds(os.sync)
    for file in filter(Path.is_file, folder.rglob("*")):
        file.read_bytes()
    took = seconds(partial(read, folder))
    size = bytes_in(folder)
    # Not deleted: ext4 would search past each freed inode for every file that the next store makes.
    for file in filter(Path.is_file, folder.rglob("*")):
        os.truncate(file, 0)
    return wrote, took, size / sum(t.nbytes for t in state.values())


def main() -> None:
    icechunk.set_logs_filter("error")
    model, optimizer, batches = gpt2.make(20)
    for batch in batches:
        gpt2.step(optimizer, gpt2.loss_fn(model, batch))
    tensors = Model(model).state([optimizer]).tensors
    state = {name: t.detach() for name, t in {id(t): (n, t) for n, t in tensors.items()}.values()}
    # What a store leaves behind in memory slows the next one down, so the order changes.
    orders = (random.Random(seed).sample([*STORES], len(STORES)) for seed in range(ROUNDS))
    rounds = [{name: sample(name, state) for name in order} for order in orders]
    rows = {
        name: [statistics.median(found[name][column] for found in rounds) for column in range(3)]
        for name in STORES
    }
    print(f"{sum(t.nbytes for t in state.values()) / 1e6:.0f} MB of state")
    print(f"{'':12} write s  read s   size  write and read, times polstore's (single rounds)")
    for name, row in rows.items():
        print(f"{name:12} {row[0]:7.2f} {row[1]:7.2f} {row[2]:6.3f}", end="")
        for column in range(2):
            ratios = [found[name][column] / found["polstore"][column] for found in rounds]
            ratio = row[column] / rows["polstore"][column]
            print(f"  {ratio:.2f} ({min(ratios):.2f} to {max(ratios):.2f})", end="")
        print()
    raws = to_raws(state)
    print(f"BLAKE3 alone: {seconds(lambda: make_arrays(raws, 1 << 20, digest_pieces)):.2f} s")
    if sys.argv[1:]:
        plot(rows, sys.argv[1])


if __name__ == "__main__":
    main()
