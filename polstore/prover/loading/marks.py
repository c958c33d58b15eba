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

# A tensor up to this size is hashed whole.
_HASHED_BYTES = 1 << 20
# A larger one is summed in blocks of this size.
_BLOCK_BYTES = 1 << 13
# And one byte in this many is hashed as it is.
_STRIDE = 4099


def tensors_of(batch: Any) -> list[Tensor]:
    """Return the batch's dense tensors that are not scalars, in its own order. NumPy's arrays count
    too."""
    leaves: list[Any] = []
    batches.flatten(batch, leaves)
    tensors = []
    for leaf in leaves:
        if isinstance(leaf, np.ndarray) and leaf.ndim and leaf.dtype.name in DTYPES:
            leaf = torch.from_numpy(np.require(leaf, requirements=["C", "W"]))
        if isinstance(leaf, Tensor) and leaf.dim() and leaf.layout == torch.strided:
            is_storable = str(leaf.dtype).removeprefix("torch.") in DTYPES and not leaf.is_nested
            if is_storable:
                tensors.append(leaf)
    return tensors


def mark(tensor: Tensor) -> str:
    """Return a digest of a tensor's type, shape and values.

    Hashing a large tensor whole would slow its loader. The sum of each block still shows any value
    that changed, and a sample of the bytes shows values that moved.
    """
    raw = to_raw(tensor)
    if raw.nbytes <= _HASHED_BYTES:
        return data.tensor_digest(raw)
    content = np.frombuffer(raw.whole(), np.uint8)
    blocks, rest = np.split(content, [len(content) - len(content) % _BLOCK_BYTES])
    sums = blocks.view(np.uint64).reshape(-1, _BLOCK_BYTES // 8).sum(1)
    about = f"{raw.dtype} {raw.shape}".encode()
    return digest(b"".join([about, sums.tobytes(), rest.tobytes(), content[::_STRIDE].tobytes()]))


def marked(batch: Any) -> tuple[Any, list[str]]:
    """Return the batch with the mark of each of its tensors."""
    return batch, [*map(mark, tensors_of(batch))]
