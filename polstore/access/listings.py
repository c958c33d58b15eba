"""A recipe's graphs and constructors as lines of text, for `polstore show --graph`."""

import json
from collections.abc import Callable, Iterator
from typing import Any

from polstore.proof import documents as d
from polstore.store.arrays import Array
from polstore.store.dtypes import DTYPES


def tensor_type(dtype: str, shape: tuple[int, ...]) -> str:
    """Return a tensor's type as text, such as `float32[3, 4]`."""
    return f"{dtype}{list(shape)}"


def _constant(array: Array) -> str:
    """Return a constant's type, and its values if they are inline and NumPy can read them."""
    text = tensor_type(array.dtype, array.shape)
    if array.inline is not None and DTYPES[array.dtype].in_zarr:
        import numpy as np

        text += f" {np.frombuffer(array.inline, array.dtype).tolist()}"
    return text


def _state(key: str) -> str:
    """Return a checkpoint's key as a listing shows it, such as `model["fc.weight"]`."""
    kind, _, name = key.partition("/")
    is_plain = kind in ("model", "transient", "optimizer", "carried")
    return f"{kind}[{json.dumps(name)}]" if is_plain else json.dumps(key)


def _plain(value: Any) -> str:
    """Return an argument as JSON, or as a bare word if it names a dtype, float, enum or device."""
    match value:
        case (
            {"dtype": str(word)}
            | {"float": str(word)}
            | {"enum": str(word)}
            | {"device": str(word)}
        ) if len(value) == 1 and word.lstrip("-").isidentifier():
            return word
    return json.dumps(value)


def _call(node: d.Node, spell: Callable[[Any], str]) -> str:
    """Return a node as `operator(arguments)`. `spell` turns each argument into text."""
    given = [
        *map(spell, node.args),
        *(f"{key}={spell(value)}" for key, value in node.kwargs.items()),
    ]
    return f"{node.op.removesuffix('.default')}({', '.join(given)})"


def graph_lines(graph: d.Graph, recipe: d.Recipe) -> list[str]:
    """Return a graph as text, with a line for each operation. The model's tensors and the batch
    appear by name."""
    names: dict[int, str] = {}

    def spell(value: Any) -> str:
        match value:
            case {"ref": int(node)} if len(value) == 1:
                return names.get(node, f"%{node}")
            case {"slot": int(position)} if len(value) == 1:
                return f"number[{position}]"
            case list():
                return f"[{', '.join(map(spell, value))}]"
        return _plain(value)

    def updated(optimizer: d.Optimizer, gradients: list[Any]) -> Iterator[str]:
        """Yield an update's lines: each gradient that is set, and then the optimizer's step."""
        trained = (name for group in optimizer.groups for name in group.parameters)
        for name, gradient in zip(trained, gradients, strict=False):
            if gradient is not None:
                yield f"{_state(f'model/{name}')}.grad = {spell(gradient)}"
        yield f"{json.dumps(optimizer.kind)}.step()"

    lines = [f"constant[{i}] = {_constant(array)}" for i, array in enumerate(graph.constants)]
    for index, node in enumerate(graph.nodes):
        match node.op, node.args:
            case "state", [str(name)]:
                names[index] = _state(f"model/{name}")
            case "state", [str(key), list()]:
                names[index] = _state(key)
            case "gradient", [str(name)]:
                names[index] = f"{_state(f'model/{name}')}.grad"
            case "input", [int(position)]:
                names[index] = f"batch[{position}]"
            case "constant", [int(position)]:
                names[index] = f"constant[{position}]"
            case "input", [int(feed), int(position)]:
                names[index] = f"batch{feed or ''}[{position}]"
            case "getitem", [whole, int(position)] if graph.traced and len(spell(whole)) < 80:
                names[index] = f"{spell(whole)}[{position}]"
            case "assign", [str(key), value] if graph.traced:
                lines.append(
                    f"del {_state(key)}" if value is None else f"{_state(key)} = {spell(value)}"
                )
            case "update", [int(at), list(gradients), _] if 0 <= at < len(recipe.optimizers):
                lines += updated(recipe.optimizers[at], gradients)
            case _:
                call = _call(node, spell)
                lines.append(
                    call if node.op in ("return", "seed", "loss") else f"%{index} = {call}"
                )
    return lines


def constructor_lines(start: d.Start) -> list[str]:
    """Return a model's constructor as text, with a line for each operation.

    Each tensor appears as a view of a storage. A storage that ends up in the model has the name of
    its tensor there.
    """
    names: dict[int, str] = {}
    for key, output in start.outputs.items():
        match output:
            case {"view": [int(storage), *_]}:
                names.setdefault(storage, _state(key))

    def spell(value: Any) -> str:
        match value:
            case {"view": [int(storage), str(dtype), list(shape), list(strides), int(offset)]} if (
                dtype in DTYPES
            ):
                layout = f"{dtype}{spell(shape)} by {spell(strides)} from {offset}"
                return f"{names.get(storage, f'storage[{storage}]')}<{layout}>"
            case list():
                return f"[{', '.join(map(spell, value))}]"
        return _plain(value)

    lines = [f"constant[{i}] = {_constant(array)}" for i, array in enumerate(start.constants)]
    lines += [_call(node, spell) for node in start.nodes]
    return lines + [f"{_state(key)} = {spell(output)}" for key, output in start.outputs.items()]
