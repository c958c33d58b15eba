"""Tells when a loss function goes another way than before, even if it gives the same loss."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.overrides import TorchFunctionMode

# Hooks change gradients, and export does not see them.
_HOOKS = (torch.Tensor.register_hook, torch.Tensor.register_post_accumulate_grad_hook)
_SET_ITEM = Tensor.__setitem__


class Fingerprint(TorchFunctionMode):
    """A torch function mode that hashes how each tensor was computed: the torch functions that led
    to it, with their plain arguments.

    Whole numbers are mostly sizes, which a graph does not fix, so only 0, 1 and -1 count. Metrics
    that are computed only for logging do not change the loss's hash.
    """

    def __init__(self) -> None:
        super().__init__()
        # By the tensors' ids. If a new tensor reuses an id, its hash replaces the old one.
        self._hashes: dict[int, int] = {}
        self.has_hooks = False
        self.of_the_loss = 0

    def _describe(self, values: Iterable[Any], parts: list[Any]) -> None:
        """Append to `parts` whatever about these arguments goes into the hash."""
        for value in values:
            kind = type(value)
            if kind is Parameter:
                parts.append(id(value))
            elif isinstance(value, Tensor):
                parts.append(self._hashes.get(id(value)))
            elif (
                kind is bool
                or (kind is float and value == value)
                or (kind is int and -1 <= value <= 1)
            ):
                parts.append(repr(value))
            elif (kind is list or kind is tuple) and value and type(value[0]) is not int:
                self._describe(value, parts)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if torch.compiler.is_compiling():
            return result
        made = args[0] if func is _SET_ITEM else result
        if isinstance(made, Tensor | tuple | list) and type(made) is not torch.Size:
            parts = [func, torch.is_grad_enabled()]
            self._describe((*args, *kwargs.values()) if kwargs else args, parts)
            whole = hash((*parts,))
            for position, each in enumerate((made,) if isinstance(made, Tensor) else made):
                self._hashes[id(each)] = whole + position
        elif func in _HOOKS:
            self.has_hooks = True
        return result

    def note(self, loss: Tensor) -> None:
        """Keep the hash of this tensor as `of_the_loss`."""
        self.of_the_loss = self._hashes.get(id(loss), 0)
