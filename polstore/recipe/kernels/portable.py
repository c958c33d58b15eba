"""Portable arithmetic for a recipe: whether it can be replayed here, and its operators."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch

from polstore import arithmetic
from polstore.arithmetic import known_answers, optimizers, table
from polstore.errors import Inconclusive
from polstore.proof import documents as d


def require_able(version: int, device: torch.device) -> None:
    """Only a machine that passes this may hold a difference against a proof."""
    if version != arithmetic.VERSION:
        raise Inconclusive(
            f"the proof is in version {version} of portable arithmetic, and this polstore knows "
            f"version {arithmetic.VERSION}. Upgrade polstore."
        )
    if failure := known_answers.failure(device):
        raise Inconclusive(
            f"this {device.type} cannot compute in portable arithmetic: {failure}. Use another "
            "device or machine. `polstore doctor` tests one."
        )


def unknown_optimizer(described: Iterable[d.Optimizer]) -> str | None:
    """The first declared optimizer whose update has no definition."""
    kinds = (each.kind for each in described if not each.traced)
    return next((kind for kind in kinds if kind not in optimizers.KINDS), None)


def _call(op: Any, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except arithmetic.Undefined as undefined:
        raise Inconclusive(
            f"{f'{op} {undefined}'.strip()} has no definition in this polstore's portable "
            "arithmetic."
        ) from None


def function_for(op: Any) -> Callable[..., Any]:
    function = table.find(op)
    return function if function is op else partial(_call, op, function)
