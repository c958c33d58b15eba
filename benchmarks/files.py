"""`polstore commit` of a 10 GB file, and how soon the light commands answer."""

import statistics
import sys

import numpy as np

from benchmarks.measure import POLSTORE, process, scratch
from polstore.files.checkpoints.safetensors_format import Virtual
from polstore.store.arrays import Raw


def main() -> None:
    folder = scratch()
    rng = np.random.default_rng(0)
    block = rng.standard_normal(1 << 24, np.float32)

    def draw(start: int, end: int) -> bytes:
        return (block[: (end - start) // 4] * np.float32(rng.uniform(0.01, 0.02))).tobytes()

    with open(folder / "large.safetensors", "wb") as file:
        file.writelines(
            Virtual({f"layer.{n}": Raw("float32", (25_000, 20_000), draw) for n in range(5)})
        )
    store = "--store", folder / "proofs"
    usage = process(POLSTORE, "commit", folder / "large.safetensors", *store)
    print(f"commit of 10 GB: {usage.peak_bytes / 1e6:.0f} MB of memory, {usage.seconds:.0f} s")
    for name, command in {
        "python alone": (sys.executable, "-c", "pass"),
        "--help": (POLSTORE, "--help"),
        "log": (POLSTORE, "log", *store),
        "show": (POLSTORE, "show", usage.output, *store),
    }.items():
        print(f"{name}: {statistics.median(process(*command).seconds for _ in range(9)):.2f} s")


if __name__ == "__main__":
    main()
