"""A graph's nodes in the form in which they run, for exported losses and traces alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class Ref(NamedTuple):
    """An argument that stands for the result of an earlier node."""

    node: int


class NumberSlot(NamedTuple):
    """An argument of a trace that stands for one of the numbers which each step logs."""

    position: int


class Call(NamedTuple):
    """A decoded node. `function` is None if the interpreter handles the node itself."""

    op: str
    function: Callable[..., Any] | None
    args: list[Any]
    kwargs: dict[str, Any]
    # Results that nothing later reads. Dropping them keeps memory as low as in eager mode.
    dead: list[int]


def resolve(args: Iterable[Any], values: list[Any], numbers: Sequence[Any] = ()) -> list[Any]:
    """Return the arguments with each Ref taken from `values` and each NumberSlot from `numbers`."""
    resolved = []
    for arg in args:
        if type(arg) is Ref:
            arg = values[arg.node]
        elif type(arg) is list:
            arg = resolve(arg, values, numbers)
        elif type(arg) is NumberSlot:
            arg = numbers[arg.position]
        resolved.append(arg)
    return resolved
