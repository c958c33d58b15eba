"""Finds the operators whose kernels give other bits each time."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from polstore.errors import Inconclusive
from polstore.proof import documents as d
from polstore.recipe.operators.guards import UNINITIALISED
from polstore.replay.interval import Replay
from polstore.torch_private import TorchDispatchMode, tree_leaves, tree_map_only


def _differ(one: Any, other: Any) -> bool:
    is_float = isinstance(one, Tensor) and one.is_floating_point() and one.layout == torch.strided
    return is_float and not torch.allclose(one, other, rtol=0, atol=0, equal_nan=True)


class _Twice(TorchDispatchMode):
    """A dispatch mode that runs each operator twice, and collects the `names` of those whose two
    results differ."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.names: dict[str, None] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__.partition(".")[0]
        given = (args, kwargs or {})
        draws = torch.Tag.nondeterministic_seeded in func.tags and "backward" not in name
        reshapes = func.is_view or torch.Tag.inplace_view in func.tags
        if draws or reshapes or name in UNINITIALISED.split() or func.namespace != "aten":
            return func(*args, **given[1])
        spare = tree_map_only(Tensor, Tensor.clone, given) if func._schema.is_mutable else given
        first = func(*spare[0], **spare[1])
        second = func(*args, **given[1])
        if any(map(_differ, tree_leaves(first), tree_leaves(second))):
            self.names[name] = None
        return second


def operators(replay: Replay, start: d.Checkpoint) -> list[str]:
    """Return the names of the operators in a replay that give other bits when run twice, under the
    caller's own settings. One that agrees by luck is missed."""
    replay.trainer.load(start)
    twice = _Twice()
    with suppress(Inconclusive), twice:
        replay.run(None, repeat=False)
    return [*twice.names]
