"""Every seed derives from the signer's key, so a copy signed by someone else does not replay."""

from functools import lru_cache

import numpy as np
from blake3 import blake3
from nacl.pwhash import argon2id
from numpy.typing import NDArray

# The size of the seed that a trainer gets.
TRAINER_BITS = 31
# Stands for the signer in the seeds of a script's loaders, which derive from its own seed alone.
SCRIPT = "script"
# Argon2id's costs for a trainer's seed: its passes, and its memory in bytes.
_PASSES = 3
_MEMORY = 128 << 20


def _stream(length: int, *parts: object) -> bytes:
    """Return `length` pseudorandom bytes that depend on all of `parts`."""
    text = " ".join(map(str, parts)).encode()
    return blake3(text, derive_key_context="polstore 1 seed").digest(length)


def _seed(*parts: object) -> int:
    """Return a 63-bit seed that depends on all of `parts`."""
    return int.from_bytes(_stream(8, *parts), "little") >> 1


def for_draw(signer: str, nonce: int, draw: int) -> int:
    """Return the seed for one random call of a model's constructor.

    Each call has its own, since a CPU generator keeps only 32 bits of a seed.
    """
    return _seed("start", signer, nonce, draw)


def for_pass(signer: str, nonce: int, step: int, rank: int, turn: int) -> int:
    """Return the seed for one forward pass of a loss function."""
    return _seed("pass", signer, nonce, step, rank, turn)


def for_traced_draw(signer: str, nonce: int, step: int, stream: int, position: int) -> int:
    """Return the seed for one random operator of a traced step."""
    return _seed("draw", signer, nonce, step, stream, position)


def for_loader(signer: str, nonce: int, epoch: int, rank: int, batch: int) -> int:
    """Return the seed under which `run.batches` loads one batch of a dataset, or a whole stream."""
    return _seed("loader", signer, nonce, epoch, rank, batch)


def for_adopted(
    signer: str, nonce: int, loader: int, epoch: int, rank: int, purpose: str, place: int
) -> int:
    """Return the seed for a draw of a user's own loader, such as its order or one batch."""
    return _seed("adopted", signer, nonce, loader, epoch, rank, purpose, place)


@lru_cache(maxsize=16)
def for_trainer(signer: str, trainer: str | None) -> int:
    """Return the seed that `polstore run` gives a trainer, from the digest of its `Trainer`.

    Trainers take only 31 bits. So each try must be slow, or a thief could search for a key that
    gives a victim's seed.
    """
    salt = _stream(argon2id.SALTBYTES, "trainer", signer)
    key = argon2id.kdf(16, f"{signer} {trainer}".encode(), salt, _PASSES, _MEMORY)
    return int.from_bytes(key, "little") % (1 << TRAINER_BITS)


@lru_cache(maxsize=4)
def _permutation(signer: str, nonce: int, dataset: str, rows: int, epoch: int) -> NDArray[np.intp]:
    # Sorting hashes gives an order that no library's generator can change.
    keys = np.frombuffer(_stream(8 * rows, "order", signer, nonce, dataset, epoch), "<u8")
    return np.argsort(keys, kind="stable")


def order(
    signer: str, nonce: int, dataset: str, rows: int, epoch: int, rank: int, ranks: int
) -> NDArray[np.intp]:
    """Return the indices of a rank's rows for an epoch, in their seeded order.

    All ranks get equally many, so up to `ranks - 1` rows are left out.
    """
    return _permutation(signer, nonce, dataset, rows, epoch)[rank : rows - rows % ranks : ranks]
