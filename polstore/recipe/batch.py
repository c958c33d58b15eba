"""Takes a batch apart into tensors and everything else, and puts it together again."""

import copy
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, MutableMapping
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from polstore.errors import NotReplayable
from polstore.recipe.operators import arguments

_PLAIN = (str, bytes, int, float, type(None))
_FORM = attrgetter("dtype", "shape")


def _children(value: Any, top: bool) -> list[tuple[Any, Any]] | None:
    """Return a container's keys and children, or None for a leaf.

    Below the top, a list of plain values, such as file names, is one leaf.
    """
    if isinstance(value, Tensor):
        return None
    if isinstance(value, list | tuple):
        leaf = not top and all(isinstance(item, _PLAIN) for item in value)
        return None if leaf else list(enumerate(value))
    if isinstance(value, Mapping):
        return list(value.items())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    return None


def flatten(value: Any, leaves: list[Any], top: bool = True) -> Any:
    """Append the batch's leaves to `leaves`, and return its structure."""
    if (children := _children(value, top)) is None:
        leaves.append(value)
        return Tensor if isinstance(value, Tensor) else type(value)
    return type(value), *[(key, flatten(child, leaves, False)) for key, child in children]


def flat_form(batch: Any) -> tuple[Hashable, list[Any]]:
    """Return a hashable key for a flat batch's structure, types and shapes, and its tensors.

    This is quicker than `flatten`. A batch that nests, or holds anything but tensors, gives (None,
    []).
    """
    kind = type(batch)
    names = tuple(batch) if kind is dict else ()
    if kind is dict:
        items = list(batch.values())
    elif kind in (list, tuple):
        items = list(batch)
    else:
        items = [batch]
    if {*map(type, items)} != {Tensor}:
        return None, []
    return (kind, names, *map(_FORM, items)), items


def rebuild(value: Any, leaves: Iterator[Any], top: bool = True) -> Any:
    """Return a copy of the batch `value` that has these leaves, in the order of `flatten`."""
    if (children := _children(value, top)) is None:
        return next(leaves)
    new = {key: rebuild(child, leaves, False) for key, child in children}
    if isinstance(value, list | tuple):
        make = getattr(type(value), "_make", type(value))  # Only a named tuple has `_make`.
        return make(new.values())
    is_read_only = isinstance(value, Mapping) and not isinstance(value, MutableMapping)
    if type(value) is dict or is_read_only:
        return new
    rebuilt = copy.copy(value)
    for key, child in new.items():
        if isinstance(rebuilt, MutableMapping):
            rebuilt[key] = child
        else:
            object.__setattr__(rebuilt, key, child)
    return rebuilt


def as_tensor(leaf: Any, numbers: tuple[type, ...]) -> Any:
    """Return the leaf as a tensor if it has one of the types in `numbers`, and else unchanged.

    An exported graph would keep a Python number as a constant. A bool is never converted.
    """
    if isinstance(leaf, numbers) and not isinstance(leaf, bool):
        return torch.tensor(float(leaf) if isinstance(leaf, float) else leaf)
    return leaf


def input_order(leaves: list[Any]) -> list[int]:
    """Return the positions of a graph's inputs in `leaves`: tensors with axes, then scalars."""
    found = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Tensor)]
    return sorted(found, key=lambda i: leaves[i].dim() == 0)


def describe(value: Any, inputs: dict[int, int]) -> Any:
    """Return the batch's nesting and plain values as JSON, for a loss function that runs as code.

    Each tensor is replaced by its position, which `inputs` gives by the tensor's id.
    """
    if isinstance(value, Tensor):
        return {"input": inputs[id(value)]}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": [[key, describe(child, inputs)] for key, child in value.items()]}
    if isinstance(value, list | tuple):
        return [describe(child, inputs) for child in value]
    if value is None or isinstance(value, str | bool | int | float):
        return value
    raise NotReplayable(
        f"with capture=False a batch cannot hold a {type(value).__name__}. "
        "Use tensors and plain values in tuples, lists and dicts."
    )


def from_description(described: Any, inputs: list[Tensor]) -> Any:
    """Return the batch that `describe` described, with `inputs` as its tensors."""
    match described:
        case {"input": int(position)}:
            return inputs[position]
        case {"dict": list(pairs)}:
            return {key: from_description(child, inputs) for key, child in pairs}
        case list():
            return [from_description(child, inputs) for child in described]
        case dict():
            raise arguments.malformed(described)
    return described


def loss_of(result: Any) -> Tensor:
    """Return the loss in a loss function's result: the result, its first item, or its `loss`."""
    if isinstance(result, Tensor):
        loss: Any = result
    elif isinstance(result, Mapping):
        loss = result.get("loss")
    else:
        first = result[0] if isinstance(result, tuple | list) and result else None
        loss = getattr(result, "loss", first)
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(result).__name__
        raise NotReplayable(
            f"loss_fn must return one number as a tensor, not {found}. It may also return a tuple "
            'that starts with the loss, or a dict with "loss".'
        )
    return loss
