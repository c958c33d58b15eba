"""Reads plain facts off a graph, which may be hostile or malformed."""

from typing import Any

from polstore.proof import documents as d

_NARROW = ("bfloat16", "float16")
_RESHAPING = ("view", "reshape", "flatten", "_unsafe_view")


def name_of(node: d.Node) -> str:
    """Return a node's bare operator: "add" for "aten.add_.Tensor"."""
    return node.op.split(".")[1].removesuffix("_") if "." in node.op else node.op


def source(graph: d.Graph, value: Any, before: int) -> int | None:
    """Return the index of the node that an argument refers to, or None unless it lies `before`."""
    at = value.get("ref") if isinstance(value, dict) else None
    return at if type(at) is int and 0 <= at < before else None


def argument(node: d.Node, place: int, name: str = "") -> Any:
    """Return a node's argument by its place, or else by its keyword, or None."""
    return node.args[place] if place < len(node.args) else node.kwargs.get(name)


def _operand(graph: d.Graph, at: int, name: str) -> int | None:
    """Return the index of the node that gives node `at` its first argument, or None unless that
    node's operator is `name`."""
    found = source(graph, argument(graph.nodes[at], 0), at)
    return found if found is not None and name_of(graph.nodes[found]) == name else None


def autocast_in(graph: d.Graph) -> str | None:
    """Return the half-precision type that the graph casts to, or None."""
    for node in graph.nodes:
        if node.op == "autocast":
            given = argument(node, 0)
        elif name_of(node) == "_to_copy":
            given = node.kwargs.get("dtype")
        else:
            continue
        if isinstance(given, dict) and given.get("dtype") in _NARROW:
            return str(given["dtype"])
    return None


def reshapes_its_input(graph: d.Graph) -> bool:
    reshapes = (at for at, node in enumerate(graph.nodes) if name_of(node) in _RESHAPING)
    return any(_operand(graph, at, "input") is not None for at in reshapes)


def _clip_at(graph: d.Graph, at: int) -> d.Clip | None:
    """Return the gradient clipping that node `at` performs, or None.

    To clip a norm, torch scales gradients by `limit / (norm + 1e-6)`, as a reciprocal and a
    product.
    """
    node = graph.nodes[at]
    limit = argument(node, 1)
    if type(limit) not in (int, float):
        return None
    if name_of(node) == "_foreach_clamp_max":
        return d.Clip(float(limit), "value")
    if name_of(node) != "mul":
        return None
    for name in ("reciprocal", "add", "linalg_vector_norm"):
        operand = _operand(graph, at, name)
        if operand is None:
            return None
        at = operand
    order = argument(graph.nodes[at], 1) or 2.0
    return d.Clip(float(limit), float(order) if type(order) in (int, float) else "inf")


def clip_in(graph: d.Graph) -> d.Clip | None:
    """Return how a trace clips its gradients with torch's functions, or None."""
    if not graph.traced:
        return None
    for at in reversed(range(len(graph.nodes))):
        if clip := _clip_at(graph, at):
            return clip
    return None
