"""Finds the portable form of any of torch's operators, also in place, with `out` or for lists."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic import Undefined, operators
from polstore.arithmetic.operators import moving
from polstore.arithmetic.primitives import type_in_words

Function = Callable[..., Any]
_WHOLE = (torch.int64, torch.bool, torch.int32, torch.uint8, torch.int16, torch.int8)
# What is done to each tensor of a list, where that is not the operator's `default`.
_FOR_EACH = {
    **{name: f"{name}.Tensor" for name in ("add", "div", "lerp", "mul", "sub")},
    "max": "amax.default",
    "norm": "linalg_vector_norm.default",
    "pow": "pow.Tensor_Tensor",
}


def _is_all_whole(values: Iterable[Any]) -> bool:
    """Whether the arguments hold no float: as a number, as a tensor or as a type.

    Raises Undefined for a tensor or a type that has no portable arithmetic.
    """
    is_whole = True
    for value in values:
        kind = value
        if isinstance(value, Tensor):
            if value.layout != torch.strided or value.is_nested:
                raise Undefined("on sparse or nested tensors")
            kind = value.dtype
        if isinstance(kind, torch.dtype):
            if kind not in moving.FLOATS and kind not in _WHOLE:
                raise Undefined(f"in {type_in_words(kind)}")
            is_whole &= kind in _WHOLE
        elif isinstance(value, list | tuple):
            is_whole &= _is_all_whole(value)
        elif isinstance(value, float):
            is_whole = False
    return is_whole


def _in_place(function: Function, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Run an operator's in-place form by means of the `function` for its ordinary form."""
    return _store(tensor, function(tensor, *args, **kwargs))


def _store(target: Tensor, result: Tensor) -> Tensor:
    """Copy a result into `target`, and refuse a cast that torch would refuse."""
    if not torch.can_cast(result.dtype, target.dtype):
        raise RuntimeError(f"a result of type {result.dtype} cannot be stored as {target.dtype}")
    return target.copy_(result)


def _with_out(function: Function, name: str, *args: Any, **kwargs: Any) -> Tensor:
    """Run an operator's `out=` form, whose output is the keyword `name`."""
    out = kwargs.pop(name)
    result = function(*args, **kwargs)
    return _store(out if out.shape == result.shape else out.resize_(result.shape).zero_(), result)


def _for_each(function: Function, returns: bool, *args: Any, **kwargs: Any) -> Any:
    """Run an operator's `_foreach_` form. An argument that is not a list goes to every call."""
    count = next(len(arg) for arg in args if isinstance(arg, list | tuple))
    lists = (arg if isinstance(arg, list | tuple) else [arg] * count for arg in args)
    calls = [*zip(*lists, strict=True)]
    if not returns and len({call[0].dtype for call in calls}) > 1:
        for first, *rest in calls:  # If one type has no definition, none may have been changed.
            function(first.clone(), *rest, **kwargs)
    results = [function(*call, **kwargs) for call in calls]
    return results if returns else None


def _inputs(op: Any) -> list[tuple[str, str]]:
    """Return the name and type of each of an operator's arguments that is not an output."""
    return [(each.name, str(each.type)) for each in op._schema.arguments if not each.is_out]


def _by_name(base: str, variant: str) -> Function | None:
    """Return the registered definition, or None. An in-place form that has none of its own is
    derived from the ordinary form."""
    if (own := operators.DEFINED.get(f"{base}.{variant}")) or not base.endswith("_"):
        return own
    functional = operators.DEFINED.get(f"{base[:-1]}.{variant}")
    return functional and partial(_in_place, functional)


def _definition(op: Any) -> Function | None:
    """Return the function that defines an ATen operator, registered or derived, or None. An
    operator that rounds nothing is its own definition."""
    base, _, variant = op.__name__.partition(".")
    outs = [each.name for each in op._schema.arguments if each.is_out]
    if outs:
        packet = op.overloadpacket
        others = (getattr(packet, each) for each in packet.overloads() if each != variant)
        ordinary = next((each for each in others if _inputs(each) == _inputs(op)), None)
        is_plain = ordinary and len(outs) == 1 and not ordinary._schema.is_mutable
        function = _definition(ordinary) if is_plain else None
        return function and partial(_with_out, function, outs[0])
    if own := _by_name(base, variant):
        return own
    single = base.removeprefix("_foreach_")
    if single.removesuffix("_") in moving.AS_THEY_ARE and variant != "decimals":
        return op  # type: ignore[no-any-return]
    if single == base or (variant == "Tensor" and single.startswith("addc")):
        return None
    name = single.removesuffix("_")
    is_in_place = single.endswith("_")
    name, _, variant = _FOR_EACH.get(name, f"{name}.default").partition(".")
    function = _by_name(f"{name}_" if is_in_place else name, variant)
    return function and partial(_for_each, function, not is_in_place)


@cache
def find(op: Any) -> Function:
    """Return the portable form of `op`: a function that takes the same arguments, and raises
    Undefined for a call that has no portable result."""
    base = op.__name__.partition(".")[0]
    definition = _definition(op) if op.namespace == "aten" else None
    is_view = op.is_view or torch.Tag.inplace_view in op.tags
    if op.namespace == "aten" and (is_view or base in moving.OF_ANY_TYPE):
        return definition or op
    is_exact_on_whole = op.namespace == "aten" and base.strip("_") in moving.ON_WHOLE_NUMBERS

    def call(*args: Any, **kwargs: Any) -> Any:
        is_whole = _is_all_whole((*args, *kwargs.values()))
        if is_whole and (
            is_exact_on_whole or (base in ("div", "div_") and kwargs.get("rounding_mode"))
        ):
            return op(*args, **kwargs)
        if definition is None:
            raise Undefined
        return definition(*args, **kwargs)

    return call
