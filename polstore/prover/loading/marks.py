"""Short digests of a batch's tensors, by which they are recognised when a step is fed copies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from polstore.proof import data
from polstore.recipe import batch as batches
from polstore.recipe.state.tensors import to_raw
from polstore.store.canonical import digest
from polstore.store.dtypes import DTYPES

_HASHED_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 13
_STRIDE = 4099


def tensors_of(batch: Any) -> list[Tensor]:
    """The batch's dense tensors that have axes, in its own order. NumPy's arrays count too."""
    leaves: list[Any] = []
    batches.flatten(batch, leaves)
    tensors = []
    for leaf in leaves:
        if isinstance(leaf, np.ndarray) and leaf.ndim and leaf.dtype.name in DTYPES:
            leaf = torch.from_numpy(np.require(leaf, requirements=["C", "W"]))
        if isinstance(leaf, Tensor) and leaf.dim() and leaf.layout == torch.strided:
            is_storable = str(leaf.dtype).removeprefix("torch.") in DTYPES and not leaf.is_nested
            tensors += [leaf] if is_storable else []
    return tensors


def mark(tensor: Tensor) -> str:
    """Hashing a large batch would slow its loader. The sum of each block still shows any value that
    changed, and a sample of the bytes shows values that moved."""
    raw = to_raw(tensor)
    if raw.nbytes <= _HASHED_BYTES:
        return data.tensor_digest(raw)
    content = np.frombuffer(raw.whole(), np.uint8)
    blocks, rest = np.split(content, [len(content) - len(content) % _BLOCK_BYTES])
    sums = blocks.view(np.uint64).reshape(-1, _BLOCK_BYTES // 8).sum(1)
    about = f"{raw.dtype} {raw.shape}".encode()
    return digest(b"".join([about, sums.tobytes(), rest.tobytes(), content[::_STRIDE].tobytes()]))


def marked(batch: Any) -> tuple[Any, list[str]]:
    return batch, [*map(mark, tensors_of(batch))]
