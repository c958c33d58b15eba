"""What an append and a look-up cost in a short ledger and in a long one, on local disk.

Run with `python -m benchmarks.ledger`.
"""

import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial

from polstore.ledger import keys, statements, writer
from polstore.ledger.reader import Ledger
from polstore.store import canonical
from polstore.store.backends.interface import Backend
from polstore.store.objects import open_backend

SIZES = (1_000, 100_000)
# A whole tile, since an append rewrites the last tile and so costs more as that fills.
SAMPLES = 256


def _root(number: int) -> str:
    return canonical.digest(str(number).encode())


def _append(numbers: range, backend: Backend) -> None:
    key = keys.signing_key()
    said = (statements.Statement(_root(n), keys.public_text(key), 0, "run", n) for n in numbers)
    entries = [statements.make_entry(key, statement) for statement in said]
    writer.append(backend, writer.open_for_writing(backend), entries)


def _find(number: int, backend: Backend) -> None:
    assert Ledger.open(backend).find(_root(number)).position == number


def _cost(folder: str, action: Callable[[Backend], None]) -> tuple[float, int, int]:
    """With a new backend each time, as a new process would have."""
    backend = open_backend(folder)
    began = time.perf_counter()
    action(backend)
    return time.perf_counter() - began, len(backend.fetched), backend.bytes_fetched


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["POLSTORE_HOME"] = f"{scratch}/home"
        for size in SIZES:
            for start in range(0, size, 10_000):
                _append(range(start, min(start + 10_000, size)), open_backend(f"{scratch}/{size}"))
        costs: dict[tuple[str, int], list[tuple[float, int, int]]] = {}
        # The sizes take turns, so that other work on the machine weighs on both alike.
        for sample in range(SAMPLES):
            for size in SIZES:
                actions = {
                    "append": partial(_append, range(size + sample, size + sample + 1)),
                    "find": partial(_find, random.randrange(size)),
                }
                for name, action in actions.items():
                    costs.setdefault((name, size), []).append(_cost(f"{scratch}/{size}", action))
    print(f"Medians of {SAMPLES}; load average {os.getloadavg()[0]:.1f}.\n")
    print("| Operation | Entries | Time | Files read | Bytes read |\n|---|---|---|---|---|")
    for (name, size), samples in sorted(costs.items()):
        seconds, files, read = map(statistics.median, zip(*samples, strict=True))
        print(f"| {name} | {size:,} | {seconds * 1e3:.1f} ms | {files:.0f} | {read / 1e3:.0f} kB |")


if __name__ == "__main__":
    main()
