"""Every seed derives from the signer's key, so a copy signed by someone else does not replay."""

from functools import lru_cache

import numpy as np
from blake3 import blake3
from nacl.pwhash import argon2id
from numpy.typing import NDArray

TRAINER_BITS = 31
# Stands for the signer in the seeds of a script's loaders, which derive from its own seed alone.
SCRIPT = "script"
_PASSES = 3
_MEMORY = 128 << 20


def _stream(length: int, *parts: object) -> bytes:
    text = " ".join(map(str, parts)).encode()
    return blake3(text, derive_key_context="polstore 1 seed").digest(length)


def _seed(*parts: object) -> int:
    return int.from_bytes(_stream(8, *parts), "little") >> 1


def for_draw(signer: str, nonce: int, draw: int) -> int:
    """One seed for each random call of a constructor: a CPU generator keeps only 32 bits of one."""
    return _seed("start", signer, nonce, draw)


def for_pass(signer: str, nonce: int, step: int, rank: int, turn: int) -> int:
    return _seed("pass", signer, nonce, step, rank, turn)


def for_traced_draw(signer: str, nonce: int, step: int, stream: int, position: int) -> int:
    return _seed("draw", signer, nonce, step, stream, position)


def for_loader(signer: str, nonce: int, epoch: int, rank: int, batch: int) -> int:
    return _seed("loader", signer, nonce, epoch, rank, batch)


def for_adopted(
    signer: str, nonce: int, loader: int, epoch: int, rank: int, purpose: str, place: int
) -> int:
    """For the draws of a user's own loader."""
    return _seed("adopted", signer, nonce, loader, epoch, rank, purpose, place)


@lru_cache(maxsize=16)
def for_trainer(signer: str, trainer: str | None) -> int:
    """The seed of `polstore run`, from the digest of its `Trainer`.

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
    """A rank's rows for an epoch. All ranks get equally many; up to `ranks - 1` rows sit out."""
    return _permutation(signer, nonce, dataset, rows, epoch)[rank : rows - rows % ranks : ranks]
