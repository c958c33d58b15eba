"""Short digests of a batch's tensors, by which they are recognised when a step is fed copies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from polstore.proof import data
from polstore.recipe import batch as batches
from polstore.recipe.tensors import to_raw
from polstore.store.dtypes import DTYPES

_SAMPLED_VALUES = 1021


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


def mark(tensor: Tensor, *, is_whole: bool) -> str:
    """Unless it `is_whole`, a mark covers only a sample of the values, which costs little."""
    if not is_whole:
        tensor = tensor.reshape(-1)[:: tensor.numel() // _SAMPLED_VALUES | 1]
    return data.tensor_digest(to_raw(tensor))


def marked(batch: Any, *, is_whole: bool) -> tuple[Any, list[str]]:
    return batch, [mark(tensor, is_whole=is_whole) for tensor in tensors_of(batch)]
