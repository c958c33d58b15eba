"""Checks around the accepted operators that could otherwise read memory which no node filled."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from polstore.recipe.operators.preconditions import PRECONDITIONS
from polstore.torch_private import tree_leaves

UNINITIALISED = "empty empty_like empty_permuted empty_strided new_empty new_empty_strided"


def _cleared(tensor: Tensor) -> Tensor:
    """Zero the tensor's whole storage, and return the tensor.

    Strides can leave gaps in the storage, which another view could read.
    """
    torch.empty(0, dtype=torch.uint8, device=tensor.device).set_(tensor.untyped_storage()).zero_()
    return tensor


def guarded(op: Any, instead: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Return a function that calls `op` with the checks that it needs, which for most are none.

    If `instead` is given, it does the computing in place of `op`. A failed check raises ValueError.
    """
    base = op.__name__.partition(".")[0]
    arguments = op._schema.arguments
    run = instead or op
    if base in UNINITIALISED.split():
        return lambda *args, **kwargs: _cleared(run(*args, **kwargs))
    if base in ("_indices", "indices"):  # A sparse tensor's indices are checked only once.
        return lambda *args, **kwargs: run(*args, **kwargs).clone()
    precondition = PRECONDITIONS.get(base)
    outs = [each.name for each in arguments if each.is_out]
    defaults = {each.name: each.default_value for each in arguments if each.has_default_value()}

    def call(*args: Any, **kwargs: Any) -> Any:
        given = dict(zip((each.name for each in arguments), args, strict=False)) | kwargs
        if precondition and not precondition(SimpleNamespace(**defaults | given)):
            raise ValueError(f"{op} is given arguments that do not fit it")
        targets = tree_leaves([given[name] for name in outs])
        sizes = [target.untyped_storage().nbytes() for target in targets]
        result = run(*args, **kwargs)
        if base.startswith("_sparse_coo_tensor"):
            return result.clone()
        for target, size in zip(targets, sizes, strict=True):
            if target.untyped_storage().nbytes() > max(size, target.nbytes):
                raise ValueError(f"{op} grew its output's storage, and filled only a part")
        return result

    return call if precondition or outs else run
