"""Which kernel runs attention. Each draws its dropout in its own way, so a replay needs the same.

A choice is a list of words: the kernels that may run, best first, or none for torch's own choice.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from polstore import torch_private

OPERATOR = "aten.scaled_dot_product_attention.default"
# With this word, a mask that hides nothing or only the future is left out.
LEAN = "lean"
_KERNELS = {
    "flash": SDPBackend.FLASH_ATTENTION,
    "mem_efficient": SDPBackend.EFFICIENT_ATTENTION,
    "math": SDPBackend.MATH,
    "cudnn": SDPBackend.CUDNN_ATTENTION,
}
_IS_ENABLED = {name: torch_private.getter(f"{name}_sdp_enabled") for name in _KERNELS}


def _in_order() -> tuple[str, ...]:
    """Return the names of the enabled kernels, in the order in which torch tries them."""
    order = torch_private.attention_order()
    enabled = [name for name, is_enabled in _IS_ENABLED.items() if is_enabled()]
    return tuple(sorted(enabled, key=lambda name: order.index(_KERNELS[name].value)))


def current() -> tuple[str, ...]:
    """Return the choice that is in force: empty if all kernels are enabled in the usual order."""
    enabled = _in_order()
    return () if enabled == tuple(_KERNELS) else enabled


def is_choice(words: Any) -> bool:
    """Whether a value from a proof is a valid choice: a list of known words, none of them twice."""
    known = (*_KERNELS, LEAN)
    is_list = isinstance(words, list | tuple) and all(word in known for word in words)
    return is_list and len(set(words)) == len(words)


def as_usual() -> AbstractContextManager[Any]:
    """Return a context in which all kernels are enabled, whichever the caller has switched off.

    Torch itself sets their order, by the GPU's model.
    """
    return sdpa_kernel([*_KERNELS.values()]) if len(_in_order()) < len(_KERNELS) else nullcontext()


def _without_mask(mask: Any, query: Tensor, key: Tensor) -> bool | None:
    """Return the `is_causal` that can replace a mask, or None if the mask is needed.

    That is False for a mask that hides nothing, and True for one that hides only the future.
    """
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.is_meta:
        return None
    if mask.all():
        return False
    is_square = query.shape[-2] == key.shape[-2] and mask.shape[-2:] == (key.shape[-2],) * 2
    return True if is_square and mask.equal(torch.ones_like(mask).tril()) else None


class _Lean(TorchFunctionMode):
    """A mode that drops an attention mask which hides nothing or only the future.

    The library transformers leaves such masks out when it runs, but not when it is exported.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if str(func) == OPERATOR:
            names = (argument.name for argument in func._schema.arguments)
            given = dict(zip(names, args, strict=False)) | kwargs
            causal = _without_mask(given.get("attn_mask"), given["query"], given["key"])
            if causal is not None and not given.get("is_causal"):
                return func(**given | {"attn_mask": None, "is_causal": causal})
        return func(*args, **kwargs)


@contextmanager
def chosen(words: Sequence[str]) -> Iterator[None]:
    """Run attention inside the block with this choice of kernels."""
    with ExitStack() as stack:
        if names := [word for word in words if word != LEAN]:
            # Another device may lack all the chosen kernels, but every device has "math".
            kernels = [_KERNELS[name] for name in dict.fromkeys([*names, "math"])]
            stack.enter_context(sdpa_kernel(kernels, set_priority=True))
        if LEAN in words:
            stack.enter_context(_Lean())
        yield
