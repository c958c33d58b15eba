"""An operator's arguments as JSON, and how many literal numbers they spell out."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from polstore import limits
from polstore.errors import Damaged, Inconclusive
from polstore.proof.documents import Node
from polstore.recipe.operators import accepted
from polstore.recipe.state.tensors import CPU, dtype_name, torch_dtype
from polstore.store.arrays import Array

_ENUMS = {
    "strided": torch.strided,
    "sparse_coo": torch.sparse_coo,
    **{
        name: getattr(torch, name)
        for name in ("contiguous_format", "preserve_format", "channels_last", "channels_last_3d")
    },
}
# The tag that an argument of each type must have. Torch would also take a bare string or number,
# which could name a backend or a type that is not accepted.
_TAGS = {"Device": "device", "ScalarType": "dtype", "Layout": "enum", "MemoryFormat": "enum"}


def encode(value: Any, other: Callable[[Any], Any], device: torch.device) -> Any:
    """Return an operator's argument as JSON.

    `other` encodes whatever is not a plain value, such as a tensor. `device` is the one that the
    model is on.
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, list | tuple):
        return [encode(item, other, device) for item in value]
    if isinstance(value, complex):
        return {"complex": encode([value.real, value.imag], other, device)}
    if isinstance(value, torch.dtype):
        return {"dtype": dtype_name(value)}
    if isinstance(value, torch.device):
        return {"device": "model" if value.type == device.type else "host"}
    if isinstance(value, torch.layout | torch.memory_format) and value in _ENUMS.values():
        return {"enum": str(value).removeprefix("torch.")}
    return other(value)


def decode(value: Any, other: Callable[[dict[str, Any]], Any], device: torch.device) -> Any:
    """Return the argument that `encode` wrote. `other` decodes each dict with an unknown tag."""
    match value:
        case list():
            return [decode(item, other, device) for item in value]
        case dict() if len(value) != 1:
            raise malformed(value)
        case {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case {"complex": [int() | float() as real, int() | float() as imaginary]}:
            return complex(real, imaginary)
        case {"dtype": str(name)}:
            return torch_dtype(name)
        case {"device": "model" | "host" as which}:
            return device if which == "model" else CPU
        case {"enum": str(name)} if name in _ENUMS:
            return _ENUMS[name]
        case dict():
            return other(value)
    return value


def _typed(node: Node) -> Iterator[tuple[str, Any]]:
    """Yield the declared type and the value of each argument that a node gives an ATen operator."""
    for position, (name, kind) in enumerate(accepted.parameters(node.op)):
        for given in (*node.args[position : position + 1], node.kwargs.get(name)):
            if given is not None:
                yield kind, given


def decode_all(
    node: Node, other: Callable[[dict[str, Any]], Any], device: torch.device
) -> tuple[list[Any], dict[str, Any]]:
    """Return a node's decoded positional and keyword arguments. A malformed one raises Damaged."""
    for kind, given in _typed(node):
        tag = _TAGS.get(kind.removeprefix("Optional[").removesuffix("]"))
        if tag and not (isinstance(given, dict) and tag in given):
            raise malformed(given)
    keywords = {key: decode(value, other, device) for key, value in node.kwargs.items()}
    return decode(list(node.args), other, device), keywords


def malformed(value: object) -> Damaged:
    """Return the error to raise for a malformed part of a graph."""
    return Damaged(f"a graph in the proof is malformed near {str(value)[:80]!r}.")


def _numbers(value: Any, views: bool) -> Iterator[int | float]:
    """Yield the numbers in an encoded argument, other than 0, 1, -1 and references to nodes.

    A view's shape, strides and offset are included only with `views`.
    """
    match value:
        case {"ref": _}:
            pass
        case {"view": [_, *geometry]}:
            yield from _numbers(geometry if views else [], views)
        case dict():
            yield from _numbers(list(value.values()), views)
        case list():
            for item in value:
                yield from _numbers(item, views)
        case int() | float() if value not in (0, 1, -1):
            yield value


def operands(node: Node) -> Iterator[int | float]:
    """Yield the numbers that a node computes with, other than 0, 1, -1, sizes and axes."""
    if node.op.startswith("number."):
        yield from _numbers([*node.args], views=False)
    for kind, given in _typed(node):
        if "Tensor" in kind or "number" in kind:
            yield from _numbers(given, views=False)


def count_literals(nodes: Iterable[Node], constants: Iterable[Array]) -> int:
    """Return how many literal numbers the nodes and constants spell out.

    Each element of a constant counts, and each use of a number as a tensor's value. Sizes, axes and
    other settings repeat in every layer, so each distinct one counts once.
    """
    count = sum(max(math.prod(array.shape), array.nbytes // 4) for array in set(constants))
    distinct: set[int | float] = set()
    for node in nodes:
        if node.op in ("input", "constant", "getitem"):
            # A last integer is a position. Anything else could be a list of literals.
            rest = node.args[:-1] if node.args and type(node.args[-1]) is int else node.args
            count += sum(1 for _ in _numbers([*rest, *node.kwargs.values()], views=False))
            continue
        if not node.op.startswith("number."):
            count += sum(1 for _ in operands(node))
        distinct.update(_numbers([*node.args, *node.kwargs.values()], views=True))
    return count + len(distinct)


def check_literals(what: str, count: int, weights: int) -> None:
    """Raise Inconclusive if `count` literals are too many for a model with that many `weights`."""
    if count > (allowed := limits.literals(weights)):
        raise Inconclusive(
            f"{what} spells out {count} literal values, and the limit for this model is {allowed}, "
            "since literals could carry someone else's weights. Compute large constants in the "
            "model's constructor as buffers, under `polstore.build`."
        )
