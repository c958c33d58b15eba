"""Operators that write by an index, where several values may meet in one place."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic import Undefined
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import add_at


def _put(x: Tensor, pick: Callable[[Tensor], Tensor], values: Tensor, *, adds: bool) -> Tensor:
    """Return a copy of x with `values` written to the places that `pick(x)` would read.

    With `adds` they are added there. Otherwise the last value for a place wins.
    """
    picked = pick(torch.arange(x.numel(), device=x.device).view(x.shape))
    surplus = max(values.dim() - picked.dim(), 0)
    values = values.reshape(values.shape[surplus:]).to(x.device).expand(picked.shape)
    places = picked.flatten()
    values = values.flatten()
    out = x.flatten().clone()
    if adds and x.is_floating_point():
        out.add_(add_at(len(out), places, values))
    elif adds:
        out.index_add_(0, places, values)
    else:
        turns = torch.arange(len(places), device=x.device)
        last = places.new_zeros(len(out)).scatter_reduce_(0, places, turns, "amax")
        out[places] = values[last[places]].to(x.dtype)
    return torch.empty_like(x).copy_(out.view(x.shape))


@defines("index_put", "_unsafe_index_put", "_index_put_impl")
def index_put(
    x: Tensor, indices: Sequence[Any], values: Tensor, adds: bool = False, _unsafe: bool = False
) -> Tensor:
    if values.numel() == 1 and not adds:
        return torch.ops.aten.index_put(x, indices, values)  # type: ignore[no-any-return]
    return _put(x, lambda places: torch.ops.aten.index(places, indices), values, adds=adds)


def _scatter(x: Tensor, dim: int, index: Tensor, values: Tensor, *, adds: bool) -> Tensor:
    used = values[tuple(slice(size) for size in index.shape)]
    return _put(x, lambda places: places.gather(dim, index), used, adds=adds)


defines("scatter.src")(lambda *args: _scatter(*args, adds=False))
defines("scatter_add")(lambda *args: _scatter(*args, adds=True))
defines("scatter.value")(torch.ops.aten.scatter.value)


@defines("index_add")
def index_add(x: Tensor, dim: int, index: Tensor, values: Tensor, *, alpha: float = 1) -> Tensor:
    rows = torch.atleast_1d(values * alpha).movedim(dim, 0)
    sums = add_at(torch.atleast_1d(x).shape[dim], index.flatten(), rows)
    return x + sums.movedim(0, dim).reshape(x.shape)


@defines("index_copy")
def index_copy(x: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    return _put(x, lambda places: places.index_select(dim, index), values, adds=False)


@defines("unfold_backward")
def unfold_backward(gradient: Tensor, shape: list[int], dim: int, size: int, step: int) -> Tensor:
    zeros = gradient.new_zeros(shape)
    return _put(zeros, lambda places: places.unfold(dim, size, step), gradient, adds=True)


def _padding_backward(forward: Any) -> Callable[..., Tensor]:
    """Return the gradient function for a padding operator that copies values of its input."""

    def backward(gradient: Tensor, x: Tensor, padding: list[int]) -> Tensor:
        zeros = torch.zeros_like(x)
        return _put(zeros, lambda at: forward(at.double(), padding).long(), gradient, adds=True)

    return backward


for _name in ("reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d"):
    defines(f"{_name}_backward")(_padding_backward(getattr(torch.ops.aten, _name)))


@defines("embedding_dense_backward")
def embedding_backward(
    gradient: Tensor, index: Tensor, rows: int, padding: int, by_frequency: bool
) -> Tensor:
    if by_frequency:
        raise Undefined("with scale_grad_by_freq")
    out = add_at(rows, index.flatten(), gradient.reshape(-1, gradient.shape[-1]))
    if padding >= 0:
        out[padding] = 0
    return out
