"""Tells when a loss function goes another way than before, even if it gives the same loss."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# They change gradients, and export does not see them.
_HOOKS = (torch.Tensor.register_hook, torch.Tensor.register_post_accumulate_grad_hook)


class Fingerprint(TorchFunctionMode):
    """The torch functions that a block calls, with their plain arguments. Whole numbers are
    mostly sizes, which a graph does not fix, so only 0, 1 and -1 count."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: list[Any] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.compiler.is_compiling():
            calls = self._calls
            calls.append(func)
            for value in (*args, *kwargs.values()) if kwargs else args:
                kind = type(value)
                if kind is float or kind is bool or (kind is int and -1 <= value <= 1):
                    calls.append(value)
                elif kind is torch.Tensor:
                    calls.append(value.requires_grad)
        return func(*args, **(kwargs or {}))

    @property
    def has_hooks(self) -> bool:
        return any(hook in self._calls for hook in _HOOKS)

    def value(self) -> int:
        # Only NaN is not equal to itself, and its hash differs each time.
        return hash(tuple([each for each in self._calls if each == each]))
