"""Embeddings with more or fewer rows than a base has. Each new row is the mean of the old ones."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from polstore.recipe.state.tensors import from_raw, to_raw, torch_dtype
from polstore.store.arrays import Array, Raw
from polstore.store.dtypes import is_float


def mean_row(rows: Tensor) -> Tensor:
    """Return the mean of the rows. It is summed in float64, so every machine rounds it alike."""
    values = rows.detach().cpu().to(torch.promote_types(rows.dtype, torch.float32)).numpy()
    return torch.as_tensor(values.mean(0, dtype=np.float64), device="cpu").to(rows.dtype)


def _resized(base: Raw, like: Array) -> Raw:
    """Return `base` cut or extended to the rows and type of `like`, computed at its first read."""

    @cache
    def whole() -> Raw:
        old = from_raw(base).to(torch_dtype(like.dtype))[: like.shape[0]]
        added = mean_row(old).expand(like.shape[0] - len(old), *old.shape[1:])
        return to_raw(torch.cat([old, added]))

    return Raw(like.dtype, like.shape, lambda start, end: whole().read(start, end))


def _could_become(base: Raw, like: Array) -> bool:
    """Whether both are floats with rows of one shape, in numbers within a factor of two."""
    if not (base.shape and like.shape and is_float(base.dtype) and is_float(like.dtype)):
        return False
    fewer, more = sorted((base.shape[0], like.shape[0]))
    return base.shape[1:] == like.shape[1:] and more <= 2 * fewer


def variants(bases: Sequence[tuple[str, Raw]], likes: Iterable[Array]) -> Iterator[tuple[str, Raw]]:
    """Yield each base tensor's file, and that tensor resized to a shape among `likes`.

    Shapes that one of the bases already has are left out.
    """
    known = {raw.shape for _, raw in bases}
    missing = {(like.dtype, like.shape): like for like in likes if like.shape not in known}
    for like in missing.values():
        for file, raw in bases:
            if _could_become(raw, like):
                yield file, _resized(raw, like)
