"""Stores and reads the checksums of the state after each step of an interval."""

from collections.abc import Mapping, Sequence

import numpy as np

from polstore.errors import Damaged
from polstore.proof import documents as d
from polstore.store.arrays import Raw, lazy, make_arrays
from polstore.store.objects import Store

# The largest prime below 2¹⁶. No power of two is a multiple of it.
MODULUS = 65521
_CHUNK_BYTES = 1 << 20


def write(store: Store, steps: Sequence[Mapping[str, int]]) -> str:
    """Store each step's checksums, given by tensor, and return the digest of their document.

    A tensor that does not exist yet at a step counts as zeros.
    """
    keys = sorted({key for step in steps for key in step})
    sums = np.array([[step.get(key, 0) for key in keys] for step in steps], "<u2")
    raw = Raw.of("uint16", sums.shape, sums.tobytes())
    array = make_arrays({"": raw}, _CHUNK_BYTES, store.put_chunks)[""]
    return store.put_document(d.Checksums(tuple(keys), array))


def read(store: Store, log: d.Log) -> list[dict[str, int]]:
    """Return the checksums by tensor for each step of a log, or [] if the run kept none."""
    if log.checksums is None:
        return []
    found = store.document(log.checksums, d.Checksums)
    if found.sums.shape[0] != len(log.steps):
        raise Damaged("an interval has more or fewer checksums than steps.")
    sums = np.frombuffer(lazy(store, found.sums).whole(), "<u2").reshape(found.sums.shape)
    return [dict(zip(found.keys, row, strict=True)) for row in sums.tolist()]


def differing(ours: Mapping[str, int], theirs: Mapping[str, int]) -> list[str]:
    """Return the names of the tensors that both have, and whose checksums differ."""
    return [key for key in ours if theirs.get(key, ours[key]) != ours[key]]


def flipped_bit(ours: int, theirs: int) -> int | None:
    """Return the bit of a value whose flip would explain the two checksums, or None."""
    gaps = (ours - theirs) % MODULUS, (theirs - ours) % MODULUS
    return next((bit for bit in range(64) if pow(2, bit, MODULUS) in gaps), None)
