"""Operators that compute nothing, or nothing that rounds. Most run as torch has them."""

import math
from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic import Undefined
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import type_in_words

_aten = torch.ops.aten
# Operators that only copy, choose, compare or fill, and so run as torch has them. Among equal
# values, torch's kernels all choose the first.
AS_THEY_ARE = frozenset(
    """
    abs all any argmax argmin bucketize cat ceil constant_pad_nd count_nonzero diag_embed
    diagonal_backward embedding eq eye fill flip floor full full_like gather ge gt
    im2col index index_fill index_select isin isinf isnan isneginf isposinf le logical_and
    logical_not logical_or logical_xor lt masked_fill masked_scatter masked_scatter_backward
    masked_select nan_to_num ne neg new_full new_ones new_zeros nonzero
    ones ones_like pixel_shuffle pixel_unshuffle reflection_pad1d reflection_pad2d repeat
    replication_pad1d replication_pad2d roll round scalar_tensor searchsorted select_backward
    select_scatter sgn sign slice_backward slice_scatter stack take threshold threshold_backward
    tril tril_indices triu triu_indices trunc where zero zeros zeros_like _unsafe_index
    _pack_padded_sequence _amp_foreach_non_finite_check_and_unscale _amp_update_scale
    """.split()  # noqa: SIM905
)
# Like views, these work on tensors of any type.
OF_ANY_TYPE = frozenset(
    """
    clone copy_ empty empty_like empty_permuted empty_strided lift_fresh_copy _local_scalar_dense
    new_empty new_empty_strided _to_copy unsafe_split unsafe_split_with_sizes _unsafe_view
    """.split()  # noqa: SIM905
)
# Operators that are exact, and run as torch has them, if no argument is a float.
ON_WHOLE_NUMBERS = frozenset(
    """
    add amax amin aminmax and bincount bitwise_and bitwise_left_shift bitwise_not bitwise_or
    bitwise_right_shift bitwise_xor clamp clamp_max clamp_min cummax cummin cumprod cumsum
    floor_divide fmod index_add lshift max maximum min minimum mul or pow prod remainder
    repeat_interleave rshift rsub scatter_add sub sum unique unique2 unique_consecutive xor
    """.split()  # noqa: SIM905
)
FLOATS = (torch.float32, torch.float64)


def _castable(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the values in a form that every machine casts to `dtype` alike, or raise Undefined.

    Processors disagree on a float that an integer type cannot hold, so it is clamped, and NaN
    becomes 0.
    """
    if dtype == values.dtype or dtype == torch.bool:
        return values
    if dtype.is_complex or values.is_complex() or (dtype.is_floating_point and dtype not in FLOATS):
        raise Undefined(f"for a cast to {type_in_words(dtype)}")
    if dtype.is_floating_point or not values.is_floating_point():
        return values
    limits = torch.iinfo(dtype)
    return values.double().nan_to_num(0).clamp(limits.min, min(limits.max, (1 << 63) - 1024))


@defines("_to_copy")
def to_copy(values: Tensor, **options: Any) -> Any:
    return _aten._to_copy(_castable(values, options.get("dtype") or values.dtype), **options)


@defines("copy_")
def copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    is_number = not isinstance(source, Tensor)
    return target.copy_(source if is_number else _castable(source, target.dtype), non_blocking)


def _spaced(start: float, step: float, count: int, options: dict[str, Any]) -> Tensor:
    """Return `count` values from `start` on, `step` apart, computed in float64 and then cast."""
    steps = torch.arange(count, dtype=torch.float64, device=options.get("device"))
    dtype = options.get("dtype") or torch.get_default_dtype()
    return _castable(steps * step + start, dtype).to(dtype)


@defines("arange", "arange.start", "arange.start_step")
def arange(*bounds: float, **options: Any) -> Any:
    # The bounds are (end), (start, end) or (start, end, step).
    start, end, step = (*(0, *bounds)[len(bounds) > 1 :], 1)[:3]
    if all(isinstance(bound, int) for bound in bounds):
        whole = _aten.arange.start_step(start, end, step, **options | {"dtype": torch.int64})
        return whole.to(options.get("dtype") or torch.int64)
    return _spaced(start, step, math.ceil((end - start) / step), options)


@defines("linspace")
def linspace(start: float, end: float, steps: int, **options: Any) -> Tensor:
    """Return evenly spaced values. The second half is counted back from `end`, to meet it."""
    step = (end - start) / max(steps - 1, 1)
    first = max(steps // 2, min(steps, 1))
    back = _spaced(end, -step, steps - first, options).flip(0)
    return torch.cat([_spaced(start, step, first, options), back])


@defines("sort", "sort.stable")
def sort(values: Tensor, dim: int = -1, descending: bool = False, **options: Any) -> Any:
    """Return the sorted values and their indices. Equal values keep their order.

    Each -0 becomes 0 first, since a radix sort would tell them apart.
    """
    keys = values + 0.0 if values.is_floating_point() else values
    return tuple(torch.sort(keys, stable=True, dim=dim, descending=descending))


@defines("topk")
def topk(values: Tensor, k: int, dim: int = -1, largest: bool = True, _sorted: bool = True) -> Any:
    found = sort(values, dim, largest)
    return tuple(each.narrow(dim, 0, k).contiguous() for each in found) if values.dim() else found
