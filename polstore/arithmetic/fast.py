"""The primitives of `reference.py` in Rust, for CPUs. Each gives the same bits as there."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from polstore import _native
from polstore.arithmetic import reference
from polstore.arithmetic.reference import Rates, Window

# The elementary functions that have a fast path.
_FUNCTIONS = ("cos", "erf", "exp", "log", "sigmoid", "sin", "sqrt", "tanh")
_threads = torch.get_num_threads


def _memory(tensor: Tensor) -> memoryview:
    """Return a tensor's bytes from its first value to its last, without copying them.

    After `numpy()`, the tensor could never be resized.
    """
    span = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    memory = (ctypes.c_ubyte * (span * tensor.itemsize)).from_address(tensor.data_ptr())
    vars(memory)["owner"] = tensor
    return memoryview(memory).cast("B")


def is_aligned(tensor: Tensor) -> bool:
    """Whether the tensor's address is a multiple of its item size. Weights that are mapped from a
    file may lie at any byte."""
    return not tensor.data_ptr() % tensor.itemsize


def _aligned(tensor: Tensor) -> Tensor:
    return tensor if is_aligned(tensor) else tensor.clone()


def _packed(tensor: Tensor) -> memoryview:
    """Return a tensor's bytes in C order at an aligned address, copied only if need be."""
    return _memory(_aligned(tensor.contiguous()))


def multiply(left: Tensor, right: Tensor, out: Tensor, *, adds: bool) -> None:
    factors = [(_memory(each), each.stride()) for each in map(_aligned, (left, right))]
    sizes = *left.shape[1:], right.shape[2]
    _native.multiply(factors[0], factors[1], _memory(out), sizes, adds, _threads())


def total(values: Tensor, factors: Tensor | None) -> Tensor:
    out = values.new_empty(values.shape[1])
    second = None if factors is None else _packed(factors)
    _native.total(_packed(values), second, values.shape, _memory(out), _threads())
    return out


def apply(name: str, values: Tensor, out: Tensor) -> None:
    if name in _FUNCTIONS:
        _native.apply(name, _packed(values), _memory(out), _threads())
    else:
        reference.apply(name, values, out)


def uniform(key: int, out: Tensor) -> None:
    _native.uniform(key, _memory(out), _threads())


def adam_step(state: Sequence[Tensor], rates: Rates) -> None:
    is_plain = all(t.is_contiguous() and is_aligned(t) and t.shape == state[0].shape for t in state)
    if is_plain and len({each.untyped_storage().data_ptr() for each in state}) == len(state) == 4:
        _native.adam_step([*map(_memory, state)], rates, _threads())
        torch.autograd.graph.increment_version([state[0], *state[2:]])
    else:
        reference.adam_step(state, rates)


def _geometry(images: Tensor, results: Tensor, window: Window) -> Any:
    """Return a convolution's sizes as the Rust code takes them, or None to use the reference.

    It is None if the input is mostly padding, since the padded planes would take too much memory.
    """
    axes = [
        *zip(
            images.shape[2:],
            results.shape[2:],
            window.taps,
            window.stride,
            window.padding,
            window.dilation,
            strict=True,
        )
    ]
    padded = math.prod(size + 2 * padding for size, *_, padding, _ in axes)
    if padded > 16 * images[0, 0].numel() + 4096:
        return None
    groups = window.groups
    return groups, images.shape[1] // groups, results.shape[1] // groups, axes


def convolve(images: Tensor, weights: Tensor, window: Window, out: Tensor) -> None:
    rows = reference.weights_for_outputs(weights)
    geometry = _geometry(images, out, window)
    given = _packed(images), _packed(rows), _memory(out), _threads()
    if not (geometry and _native.convolve(geometry, *given)):
        reference.convolve(images, weights, window, out)


def convolve_to_input(gradients: Tensor, weights: Tensor, window: Window, out: Tensor) -> None:
    rows = reference.weights_for_inputs(weights, window.groups)
    geometry = _geometry(out, gradients, window) if rows.sum().isfinite() else None
    given = _packed(gradients), _packed(rows), _memory(out), _threads()
    if not (geometry and _native.convolve_to_input(geometry, *given)):
        reference.convolve_to_input(gradients, weights, window, out)


def convolve_to_weights(
    images: Tensor, gradients: Tensor, window: Window, block: int, out: Tensor
) -> None:
    geometry = _geometry(images, gradients, window)
    given = _packed(images), _packed(gradients), block, _memory(out), _threads()
    if not (geometry and _native.convolve_to_weights(geometry, *given)):
        reference.convolve_to_weights(images, gradients, window, block, out)
