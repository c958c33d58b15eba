"""Checks around the accepted operators that could otherwise read memory which no node filled."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

UNINITIALISED = "empty empty_like empty_permuted empty_strided new_empty new_empty_strided"


def _fits_its_weight(given: Mapping[str, Any]) -> bool:
    axis = given.get("dim", 0)
    return bool(given["g"].numel() == (1 if axis == -1 else given["v"].shape[axis]))


# What these kernels take on trust from torch's Python layer.
_PRECONDITIONS: dict[str, Callable[[Mapping[str, Any]], bool]] = {
    "grid_sampler": lambda given: {given["interpolation_mode"], given["padding_mode"]} <= {0, 1, 2},
    "_weight_norm": _fits_its_weight,
}


def _cleared(tensor: Tensor) -> Tensor:
    """The whole storage, since strides can leave gaps that another view would read."""
    torch.empty(0, dtype=torch.uint8, device=tensor.device).set_(tensor.untyped_storage()).zero_()
    return tensor


def guarded(op: Any) -> Callable[..., Any]:
    """Most operators need no guard, and come back as they are."""
    base, arguments = op.__name__.partition(".")[0], op._schema.arguments
    if base in UNINITIALISED.split():
        return lambda *args, **kwargs: _cleared(op(*args, **kwargs))
    holds, outs = _PRECONDITIONS.get(base), [each.name for each in arguments if each.is_out]

    def call(*args: Any, **kwargs: Any) -> Any:
        given = dict(zip((each.name for each in arguments), args, strict=False)) | kwargs
        if holds and not holds(given):
            raise ValueError(f"{op} is given arguments that do not fit it")
        targets = tree_leaves([given[name] for name in outs])
        sizes = [target.untyped_storage().nbytes() for target in targets]
        result = op(*args, **kwargs)
        for target, size in zip(targets, sizes, strict=True):
            if target.untyped_storage().nbytes() > max(size, target.nbytes):
                raise ValueError(f"{op} grew its output's storage, and filled only a part")
        return result

    return call if holds or outs else op
