"""Where the definitions are kept, by names such as `add.Tensor`."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
DEFINED: dict[str, Callable[..., Any]] = {}


def defines(*names: str) -> Callable[[F], F]:
    """A name with no dot is that of an operator's default form."""

    def register(function: F) -> F:
        DEFINED.update({name if "." in name else f"{name}.default": function for name in names})
        return function

    return register
