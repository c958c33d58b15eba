"""Upsampling and downsampling as `interpolate` does them, one axis after another."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore.arithmetic.operators.products import in_format_of
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import add_at, require, require_float32


class _Taps(NamedTuple):
    """The input positions that the outputs along one axis read, and their weights.

    Both have a row for each tap: each of the inputs that one output mixes. A method that only
    copies has no `weights`.
    """

    places: Tensor
    weights: Tensor | None = None


# Takes the outputs' indices, the ratio of inputs to outputs, and whether the corners are aligned.
_Method = Callable[[Tensor, float, bool], _Taps]


def _nearest(outputs: Tensor, ratio: float, _aligned: bool, *, offset: float = 0) -> _Taps:
    return _Taps(((outputs + offset) * ratio).floor()[None])


def _centres(outputs: Tensor, ratio: float, aligned: bool) -> Tensor:
    """Return the position in the input at which each output's centre lies."""
    return outputs * ratio if aligned else (outputs + 0.5) * ratio - 0.5


def _linear(outputs: Tensor, ratio: float, aligned: bool) -> _Taps:
    centres = _centres(outputs, ratio, aligned).clamp_min(0)
    below = centres.floor()
    past = centres - below
    return _Taps(torch.stack([below, below + 1]), torch.stack([1 - past, past]))


def _cubic(outputs: Tensor, ratio: float, aligned: bool) -> _Taps:
    def near(distance: Tensor) -> Tensor:
        return (distance * 1.25 - 2.25) * distance * distance + 1

    def far(distance: Tensor) -> Tensor:
        return ((distance * -0.75 + 3.75) * distance - 6) * distance + 3

    centres = _centres(outputs, ratio, aligned)
    below = centres.floor()
    past = centres - below
    weights = [far(past + 1), near(past), near(1 - past), far(2 - past)]
    return _Taps(torch.stack([below + tap for tap in (-1, 0, 1, 2)]), torch.stack(weights))


def _axes(
    method: _Method,
    inputs: Sequence[int],
    outputs: Sequence[int],
    settings: Sequence[Any],
    device: torch.device,
) -> Iterator[tuple[int, _Taps]]:
    """Yield each axis whose size changes, with its taps.

    `settings` are the arguments that the operator takes after its sizes.
    """
    fits = len(inputs) == len(outputs) + 2 and min(*inputs[2:], *outputs) > 0
    require(fits, f"a tensor of shape {[*inputs]} cannot be resized to {[*outputs]}")
    aligned, *factors = settings if method in (_linear, _cubic) else (False, *settings)
    factors += [None] * (len(outputs) - len(factors))
    for axis, (size, count, factor) in enumerate(zip(inputs[2:], outputs, factors, strict=True), 2):
        if size == count:
            continue
        if aligned:
            ratio = (size - 1) / max(count - 1, 1)
        else:
            ratio = 1 / factor if factor and factor > 0 else size / count
        places, weights = method(torch.arange(count, device=device).float(), ratio, aligned)
        yield axis, _Taps(places.double().nan_to_num(0).clamp(0, size - 1).long(), weights)


def _along(axis: int, weights: Tensor, like: Tensor) -> Tensor:
    """Return a view of the weights that broadcasts along that axis of `like`."""
    return weights.view(-1, *[1] * (like.dim() - axis - 1))


def _resize(method: _Method, x: Tensor, outputs: Sequence[int], *settings: Any) -> Tensor:
    out = x
    for axis, (places, weights) in _axes(method, x.shape, outputs, settings, x.device):
        terms = [out.index_select(axis, own) for own in places]
        if weights is not None:
            require_float32(x)
            terms = [term * _along(axis, own, x) for term, own in zip(terms, weights, strict=True)]
        out = reduce(torch.add, terms)
    return in_format_of(out.clone(memory_format=torch.contiguous_format), x)


def _resize_backward(
    method: _Method, gradient: Tensor, outputs: Sequence[int], shape: Sequence[int], *settings: Any
) -> Tensor:
    require([*gradient.shape] == [*shape[:2], *outputs], "the gradient has another shape")
    out = gradient
    for axis, (places, weights) in _axes(method, shape, outputs, settings, gradient.device):
        terms = [out] if weights is None else [out * _along(axis, own, out) for own in weights]
        rows = torch.cat([term.movedim(axis, 0) for term in terms])
        out = add_at(shape[axis], places.flatten(), rows).movedim(0, axis)
    return in_format_of(out.clone(memory_format=torch.contiguous_format), gradient)


_METHODS: dict[str, _Method] = {
    **{f"upsample_nearest{axes}d": _nearest for axes in (1, 2, 3)},
    **{f"_upsample_nearest_exact{axes}d": partial(_nearest, offset=0.5) for axes in (1, 2, 3)},
    **{f"upsample_{name}": _linear for name in ("linear1d", "bilinear2d", "trilinear3d")},
    "upsample_bicubic2d": _cubic,
}
for _name, _method in _METHODS.items():
    defines(_name)(partial(_resize, _method))
    defines(f"{_name}_backward")(partial(_resize_backward, _method))
