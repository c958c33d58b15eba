"""The floating-point operations of one call, by the formulas of `torch.utils.flop_counter`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from torch.utils.flop_counter import flop_registry

# Takes a call's arguments, its keywords and its result.
Formula = Callable[[Sequence[Any], Mapping[str, Any], Any], int]


def _shapes(value: Any) -> Any:
    """Return the value with each tensor replaced by its shape, also inside tuples."""
    if isinstance(value, Tensor):
        return value.shape
    return (*map(_shapes, value),) if type(value) is tuple else value


def _count(formula: Any, args: Sequence[Any], kwargs: Mapping[str, Any], result: Any) -> int:
    """Return a formula's count for one call, or 0 if the formula refuses it.

    Most formulas take shapes. They are called directly, since torch's own wrapper for that costs
    more than a traced operator.
    """
    try:
        if of_shapes := getattr(formula, "__wrapped__", None):
            named = {name: _shapes(value) for name, value in kwargs.items()}
            return int(of_shapes(*map(_shapes, args), **named, out_shape=_shapes(result)))
        return int(formula(*args, **kwargs, out_val=result))
    except (AssertionError, ValueError):  # A formula refuses shapes that it does not know.
        return 0


def formula_for(operator: Any) -> Formula | None:
    """Return the function that counts an operator's floating-point operations, or None. Only
    products, convolutions and attention have one."""
    formula = flop_registry.get(getattr(operator, "overloadpacket", None))
    return partial(_count, formula) if formula else None
