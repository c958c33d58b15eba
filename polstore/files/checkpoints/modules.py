"""The state dict of a model that was pickled whole. None of its classes is imported or run."""

from collections.abc import Iterator
from typing import Any

from polstore.files.checkpoints.inert import Inert
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

_MOST_MODULES = 100_000
_MASK_VALUES = 3


def is_module(value: Any) -> bool:
    return isinstance(value, Inert) and isinstance(value.state, dict) and "_modules" in value.state


def _named(model: Inert) -> Iterator[tuple[str, Raw]]:
    """A module may be held in several places, and then has several names."""
    waiting = [("", model)]
    for count, (prefix, module) in enumerate(waiting):
        if count > _MOST_MODULES or len(prefix) > 1000 or not is_module(module):
            raise ValueError("its modules do not form a model")
        state = module.state
        if hooks := next((name for name in state if name.endswith("_hooks") and state[name]), None):
            raise ValueError(f"{prefix}{hooks} could change what the model computes")
        own = {**state["_parameters"], **state["_buffers"]}
        names = [*state["_parameters"], *state["_buffers"], *state["_modules"], *state]
        if len({*names}) < len(names):
            raise ValueError(f"the module {prefix or 'itself'} has two things under one name")
        for name, tensor in own.items():
            if tensor is not None and not isinstance(tensor, Raw):
                raise ValueError(f"{prefix}{name} is no plain tensor")
            yield from [(f"{prefix}{name}", tensor)] if tensor else ()
        children = state["_modules"].items()
        waiting += [(f"{prefix}{name}.", child) for name, child in children if child is not None]


def _is_mask(raw: Raw) -> bool:
    import numpy as np

    values = np.frombuffer(raw.whole(), f"V{DTYPES[raw.dtype].width}")
    if len(raw.shape) != 2 or not len(values):
        return False
    square = values.reshape(raw.shape)
    is_banded = bool((square[1:, 1:] == square[:-1, :-1]).all())
    return is_banded and len(np.unique(values)) <= _MASK_VALUES


def state_dict(model: Inert, every_tensor: list[Raw]) -> dict[str, Raw]:
    """Raises ValueError if a loader would get more than those tensors. Only a mask may be kept
    outside them, as transformers cache one."""
    try:
        pairs = [*_named(model)]
    except (AttributeError, LookupError, TypeError):
        raise ValueError("its modules do not form a model") from None
    if len(weights := dict(pairs)) < len(pairs):
        raise ValueError("two of its tensors have one name")
    known = {*map(id, weights.values())}
    for raw in every_tensor:
        if id(raw) not in known and not _is_mask(raw):
            raise ValueError(f"it holds a {raw.dtype}{[*raw.shape]} that is no parameter or buffer")
    return weights
