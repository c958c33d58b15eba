"""Reads plain facts off a graph, which may be hostile or malformed."""

from typing import Any

from polstore.proof import documents as d

_NARROW = ("bfloat16", "float16")
_RESHAPING = ("view", "reshape", "flatten", "_unsafe_view")


def name_of(node: d.Node) -> str:
    """Its operator without the namespace, the overload and the mark of working in place."""
    return node.op.split(".")[1].removesuffix("_") if "." in node.op else node.op


def source(graph: d.Graph, value: Any, before: int) -> int | None:
    """The earlier node that an argument refers to, if it does."""
    at = value.get("ref") if isinstance(value, dict) else None
    return at if type(at) is int and 0 <= at < before else None


def argument(node: d.Node, place: int, name: str = "") -> Any:
    return node.args[place] if place < len(node.args) else node.kwargs.get(name)


def _operand(graph: d.Graph, at: int, name: str) -> int | None:
    """The node that gives this one's first argument, if it has that name."""
    found = source(graph, argument(graph.nodes[at], 0), at)
    return found if found is not None and name_of(graph.nodes[found]) == name else None


def autocast_in(graph: d.Graph) -> str | None:
    """The narrow type that it casts to."""
    for node in graph.nodes:
        given = argument(node, 0) if node.op == "autocast" else None
        given = node.kwargs.get("dtype") if name_of(node) == "_to_copy" else given
        if isinstance(given, dict) and given.get("dtype") in _NARROW:
            return str(given["dtype"])
    return None


def reshapes_its_input(graph: d.Graph) -> bool:
    reshapes = (at for at, node in enumerate(graph.nodes) if name_of(node) in _RESHAPING)
    return any(_operand(graph, at, "input") is not None for at in reshapes)


def _clip_at(graph: d.Graph, at: int) -> d.Clip | None:
    """Torch scales gradients by `limit / (norm + 1e-6)`, as a reciprocal and a product."""
    node = graph.nodes[at]
    limit = argument(node, 1)
    if type(limit) not in (int, float):
        return None
    if name_of(node) == "_foreach_clamp_max":
        return d.Clip(float(limit), "value")
    reciprocal = _operand(graph, at, "reciprocal") if name_of(node) == "mul" else None
    added = None if reciprocal is None else _operand(graph, reciprocal, "add")
    norm = None if added is None else _operand(graph, added, "linalg_vector_norm")
    if norm is None:
        return None
    order = argument(graph.nodes[norm], 1) or 2.0
    return d.Clip(float(limit), float(order) if type(order) in (int, float) else "inf")


def clip_in(graph: d.Graph) -> d.Clip | None:
    """How a trace clips its gradients, if it does so with torch's functions."""
    clips = (_clip_at(graph, at) for at in reversed(range(len(graph.nodes) * graph.traced)))
    return next(filter(None, clips), None)
