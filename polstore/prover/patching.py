"""Replaces a method of one of the user's objects for the length of a recording."""

from contextlib import ExitStack
from typing import Any


def patch(stack: ExitStack, owner: Any, name: str, replacement: Any) -> None:
    """Replace a method of one object until `stack` closes."""
    if name in vars(owner):
        stack.callback(setattr, owner, name, vars(owner)[name])
    else:
        stack.callback(vars(owner).pop, name, None)
    setattr(owner, name, replacement)
