"""The state dict of a model that was pickled whole. None of its classes is imported or run."""

from collections.abc import Iterator
from typing import Any

from polstore.files.checkpoints.inert import Inert
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

_MOST_MODULES = 100_000
# An attention mask has at most so many distinct values.
_MASK_VALUES = 3


def is_module(value: Any) -> bool:
    """Whether an unpickled value stands in for an `nn.Module`."""
    return isinstance(value, Inert) and isinstance(value.state, dict) and "_modules" in value.state


def _named_tensors(model: Inert) -> Iterator[tuple[str, Raw]]:
    """Yield each parameter and buffer with its dotted name. A module that is held in several places
    gives its tensors once under each name."""
    waiting = [("", model)]
    for count, (prefix, module) in enumerate(waiting):
        if count > _MOST_MODULES or len(prefix) > 1000 or not is_module(module):
            raise ValueError("its modules do not form a model")
        state = module.state
        for name in state:
            if name.endswith("_hooks") and state[name]:
                raise ValueError(f"{prefix}{name} could change what the model computes")
        own = {**state["_parameters"], **state["_buffers"]}
        names = [*state["_parameters"], *state["_buffers"], *state["_modules"], *state]
        if len({*names}) < len(names):
            raise ValueError(f"the module {prefix or 'itself'} has two things under one name")
        for name, tensor in own.items():
            if tensor is None:
                continue
            if not isinstance(tensor, Raw):
                raise ValueError(f"{prefix}{name} is no plain tensor")
            yield f"{prefix}{name}", tensor
        children = state["_modules"].items()
        waiting += [(f"{prefix}{name}.", child) for name, child in children if child is not None]


def _is_mask(raw: Raw) -> bool:
    """Whether a tensor looks like an attention mask: a matrix with few distinct values, and only
    one along each diagonal."""
    import numpy as np

    values = np.frombuffer(raw.whole(), f"V{DTYPES[raw.dtype].width}")
    if len(raw.shape) != 2 or not len(values):
        return False
    square = values.reshape(raw.shape)
    is_banded = bool((square[1:, 1:] == square[:-1, :-1]).all())
    return is_banded and len(np.unique(values)) <= _MASK_VALUES


def state_dict(model: Inert, every_tensor: list[Raw]) -> dict[str, Raw]:
    """Return the model's parameters and buffers by name.

    Raises ValueError if a loader would get more than these, such as a hook or any other tensor of
    the file, which `every_tensor` lists. Only a mask is let pass, since transformers cache one.
    """
    try:
        pairs = [*_named_tensors(model)]
    except (AttributeError, LookupError, TypeError):
        raise ValueError("its modules do not form a model") from None
    weights = dict(pairs)
    if len(weights) < len(pairs):
        raise ValueError("two of its tensors have one name")
    known = {*map(id, weights.values())}
    for raw in every_tensor:
        if id(raw) not in known and not _is_mask(raw):
            raise ValueError(f"it holds a {raw.dtype}{[*raw.shape]} that is no parameter or buffer")
    return weights
