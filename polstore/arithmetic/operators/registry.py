"""Where the definitions are kept, by names such as `add.Tensor`."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
DEFINED: dict[str, Callable[..., Any]] = {}


def defines(*names: str) -> Callable[[F], F]:
    """Return a decorator that registers a function as the definition of the named operators.

    A name with no dot means the operator's `default` overload.
    """

    def register(function: F) -> F:
        DEFINED.update({name if "." in name else f"{name}.default": function for name in names})
        return function

    return register
