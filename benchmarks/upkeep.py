"""The time and memory of `check`, `gc` and `push` on a store of very many chunks.

Run with `python -m benchmarks.upkeep [CHUNKS...]`. The chunks are tiny, to save disk.
"""

import os
import sys
from pathlib import Path

from benchmarks.measure import POLSTORE, process, scratch
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.proof.writer import Writer, open_destination
from polstore.store.arrays import Raw

CHUNK_BYTES = 1024
PER_CHECKPOINT = 10_000


def _fill(chunks: int) -> Path:
    """One checkpoint in ten is in no proof, so that `gc` has something to remove."""
    store = open_destination(folder := scratch())
    size = CHUNK_BYTES * PER_CHECKPOINT
    with Writer(store, d.Header("bench", keys.signer(), CHUNK_BYTES)) as writer:
        for step in range(chunks // PER_CHECKPOINT):
            arrays = writer.arrays({"model/w": Raw.of("uint8", (size,), os.urandom(size))})
            if step % 10 != 5:
                writer.add(d.Link(step, store.put_document(d.Checkpoint(arrays))))
                writer.commit()
    return folder


def main(*counts: str) -> None:
    for chunks in map(int, counts or (100_000, 1_000_000)):
        store = _fill(chunks)
        print(f"{chunks:,} chunks in {sum(path.is_file() for path in store.rglob('*'))} files")
        for command in (["check", "--read-data"], ["push", str(scratch())], ["gc"]):
            usage = process(POLSTORE, *command, "--store", store)
            print(f"  {command[0]}: {usage.seconds:.0f} s, {usage.peak_bytes / 1e6:.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
