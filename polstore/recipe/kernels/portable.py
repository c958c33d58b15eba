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
    """Raise Inconclusive unless `device` computes this version of portable arithmetic correctly.

    Only a machine that passes may hold a difference against a proof.
    """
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
    """Return the kind of the first declared optimizer that has no portable update, or None."""
    kinds = (each.kind for each in described if not each.traced)
    return next((kind for kind in kinds if kind not in optimizers.KINDS), None)


def _call(op: Any, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except arithmetic.Undefined as undefined:
        call = f"{op} {undefined}".strip()
        raise Inconclusive(
            f"{call} has no definition in this polstore's portable arithmetic."
        ) from None


def function_for(op: Any) -> Callable[..., Any]:
    """Return the portable form of an ATen operator. A call of it that has no definition raises
    Inconclusive."""
    function = table.find(op)
    return function if function is op else partial(_call, op, function)
