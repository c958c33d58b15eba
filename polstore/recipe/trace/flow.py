"""Where a trace's values come from, and what they reach. Nothing here runs it."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from msgspec.structs import replace

from polstore.proof import documents as d
from polstore.recipe.trace import effects, neutral

SOURCES = ("state", "gradient", "input", "constant")
OF_THE_WORLD = (*SOURCES, "seed", "loss", "assign", "update", "reduce")
# Where an update's gradients go, beside the keys of state.
UPDATE = "update"
_VIEWS = ("view", "getitem", "flip_if")


def refs(value: Any) -> Iterator[int]:
    match value:
        case {"ref": int(node)}:
            yield node
        case list() | tuple():
            for item in value:
                yield from refs(item)


def _effects(node: d.Node) -> effects.Effects:
    if node.op in neutral.FUNCTIONS:
        return effects.Effects(is_norm=node.op.endswith("_batch_norm.default"))
    op = effects.accepted(node.op)
    return effects.of(op) if op else effects.Effects(is_elementwise=node.op not in ("size", "seed"))


def is_seeded(nodes: Sequence[d.Node], index: int) -> bool:
    """Attention counts as a draw in torch, and draws nothing on a CPU."""
    follows_seed = index > 0 and nodes[index - 1].op == "seed"
    return follows_seed or any(word in nodes[index].op for word in ("attention", "mkldnn_rnn"))


def is_size_of_input(nodes: Sequence[d.Node], node: d.Node) -> bool:
    return node.op == "size" and all(nodes[ref].op == "input" for ref in refs(node.args))


def is_number(nodes: Sequence[d.Node], index: int) -> bool:
    node = nodes[index]
    if node.op == "getitem":
        return any(nodes[ref].op == "tolist" for ref in refs(node.args[:1]))
    return node.op in ("size", "item") or node.op.startswith("number.")


def _changed_by(node: d.Node) -> list[int]:
    return [*refs(_effects(node).written(node.args, node.kwargs))]


def _roots(graph: d.Graph) -> list[frozenset[int]]:
    """For each node, the nodes that made the memory which it may return."""
    roots: list[frozenset[int]] = []
    for index, node in enumerate(graph.nodes):
        shared = _changed_by(node) if _effects(node).writes else []
        if node.op in _VIEWS or _effects(node).is_view:
            shared = [*refs([*node.args, *node.kwargs.values()])]
            # A size among the arguments is a number, and has no memory.
            shared = [ref for ref in shared if not is_number(graph.nodes, ref)]
        roots.append(frozenset().union(*(roots[ref] for ref in shared)) or frozenset([index]))
    return roots


def written(graph: d.Graph) -> set[int]:
    """The nodes whose memory is changed, or handed to what may change it."""
    roots = _roots(graph)
    changed: list[int] = []
    for node in graph.nodes:
        changed += refs(node.args) if node.op in ("assign", "update") else _changed_by(node)
    return {root for ref in changed for root in roots[ref]}


class Flow(NamedTuple):
    """For each key of state that a trace changes, and for UPDATE: the labels that reach it."""

    reached: dict[str, set[Hashable]]
    collected: set[str]


def _followed(node: d.Node, *, elementwise: bool) -> list[int]:
    """The nodes whose values this one passes on."""
    does = _effects(node)
    args = node.args
    if elementwise and not does.is_elementwise:
        stores = "index_put" in node.op and True not in args[3:4]
        stores |= any(word in node.op for word in ("scatter_.", "scatter.", "index_copy"))
        if not (does.picks or stores):
            return []
        values = args[2:3] if "index_put" in node.op else args[-1:] if stores else ()
        return [*refs([*args[:1], *values, *node.kwargs.values()])]
    ignored = effects.collected(node.op, args)
    return [*refs([*(a for at, a in enumerate(args) if at not in ignored), *node.kwargs.values()])]


def _parts(graph: d.Graph) -> Iterator[tuple[int, d.Node]]:
    """The nodes, with one that changes a list of tensors taken apart into one for each."""
    for index, node in enumerate(graph.nodes):
        lengths = {len(each) for each in node.args if isinstance(each, list)}
        if node.op.startswith("aten._foreach_") and _effects(node).writes and len(lengths) == 1:
            for at in range(lengths.pop()):
                own = tuple([each[at]] if isinstance(each, list) else each for each in node.args)
                yield index, replace(node, args=own)
        else:
            yield index, node


def follow(
    graph: d.Graph,
    label: Callable[[d.Node], Hashable],
    *,
    elementwise: bool,
    ends: Container[str] = (),
) -> Flow:
    """Follows the sources to which `label` gives one. With `elementwise`, only as far as each value
    stays apart from the others. What reaches one of the keys `ends` goes on as that key."""
    roots = _roots(graph)
    nothing = frozenset[Hashable]()
    held: dict[int, frozenset[Hashable]] = {}
    keys: defaultdict[int, set[str]] = defaultdict(set)
    flow = Flow(defaultdict(set), set())

    def of(ref: int) -> frozenset[Hashable]:
        return nothing.union(*(held.get(root, nothing) for root in roots[ref]))

    for index, node in _parts(graph):
        if node.op in SOURCES:
            held[index] = nothing if (name := label(node)) is None else frozenset([name])
            keys[index] |= {node.args[0]} if node.op == "state" else set()
            continue
        found = nothing.union(*map(of, _followed(node, elementwise=elementwise)))
        changed = {root for ref in _changed_by(node) for root in roots[ref]}
        if node.op == "update":
            flow.reached[UPDATE] |= found
        elif node.op == "assign":
            flow.reached[node.args[0]] |= found
            for root in (root for ref in refs(node.args) for root in roots[ref]):
                keys[root].add(node.args[0])
                held |= {root: frozenset(node.args[:1])} if node.args[0] in ends else {}
        elif _effects(node).is_norm:
            flow.collected.update(key for root in changed for key in keys[root])
        for root in changed | (roots[index] & {index}):
            if not any(key in ends for key in keys.get(root, ())):
                held[root] = held.get(root, nothing) | found
            for key in keys.get(root, ()):
                flow.reached[key] |= found
    return flow


def reaching_weights(recipe: d.Recipe, flows: Sequence[Flow]) -> set[Hashable]:
    """The labels that reach a trained weight, also through state, whose label is its key."""
    waiting: list[Hashable] = [UPDATE, *(f"model/{name}" for name in recipe.trained)]
    found: set[Hashable] = set()
    while waiting:
        sink = waiting.pop()
        new = set().union(*(each.reached.get(str(sink), ()) for each in flows)) - found
        found |= new
        waiting += [label for label in new if isinstance(label, str)]
    return found


def is_wide(graph: d.Graph) -> bool:
    """Whether it makes tensors with more digits than float32 has."""
    wide = [{"dtype": str(dtype)[6:]} for dtype in (torch.float64, torch.complex128)]
    given = (value for node in graph.nodes for value in (*node.args, *node.kwargs.values()))
    return any(value in wide for value in given) or any(
        {"dtype": array.dtype} in wide for array in graph.constants
    )
