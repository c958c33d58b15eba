"""Where a trace's values come from, and what they reach. Nothing here runs it."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from polstore.proof import documents as d
from polstore.recipe.trace import effects, neutral

# Nodes that give a tensor which the trace did not compute.
SOURCES = ("state", "gradient", "input", "constant")
# Nodes that read or change something outside the trace, and so are not plain functions.
OF_THE_WORLD = (*SOURCES, "seed", "loss", "assign", "update", "reduce")
# The key in `Flow.reached` for the gradients that are given to a declared update.
UPDATE = "update"
_VIEWS = ("view", "getitem", "flip_if")


def refs(value: Any) -> Iterator[int]:
    """Yield the index of each node that an encoded argument refers to, also inside lists."""
    match value:
        case {"ref": int(node)}:
            yield node
        case list() | tuple():
            for item in value:
                yield from refs(item)


def _effects(node: d.Node) -> effects.Effects:
    """Return the Effects of any node of a trace, also of one that is not an ATen operator."""
    if node.op in neutral.FUNCTIONS:
        return effects.Effects(is_norm=node.op.endswith("_batch_norm.default"))
    op = effects.accepted(node.op)
    return effects.of(op) if op else effects.Effects(is_elementwise=node.op not in ("size", "seed"))


def is_seeded(nodes: Sequence[d.Node], index: int) -> bool:
    """Whether the random operator at `index` follows a "seed" node, or needs none.

    Torch marks attention and oneDNN's LSTM as random, though they draw nothing on a CPU.
    """
    follows_seed = index > 0 and nodes[index - 1].op == "seed"
    return follows_seed or any(word in nodes[index].op for word in ("attention", "mkldnn_rnn"))


def is_size_of_input(nodes: Sequence[d.Node], node: d.Node) -> bool:
    return node.op == "size" and all(nodes[ref].op == "input" for ref in refs(node.args))


def is_number(nodes: Sequence[d.Node], index: int) -> bool:
    """Whether the node at `index` gives a Python number."""
    node = nodes[index]
    if node.op == "getitem":
        return any(nodes[ref].op == "tolist" for ref in refs(node.args[:1]))
    return node.op in ("size", "item") or node.op.startswith("number.")


def _changed_by(node: d.Node) -> list[int]:
    """Return the nodes whose results this node changes in place."""
    return [*refs(_effects(node).written(node.args, node.kwargs))]


def _roots(graph: d.Graph) -> list[frozenset[int]]:
    """Return, for each node, its roots: the nodes that made the memory which it may return."""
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
    """Return the nodes whose memory the trace changes, or hands to an "assign" or an "update"."""
    roots = _roots(graph)
    changed: list[int] = []
    for node in graph.nodes:
        changed += refs(node.args) if node.op in ("assign", "update") else _changed_by(node)
    return {root for ref in changed for root in roots[ref]}


class Flow(NamedTuple):
    """What a trace's labelled sources reach.

    `reached` has the labels that reach each key of state that the trace changes, and UPDATE.
    `collected` has the keys in which a batch norm collects running statistics.
    """

    reached: dict[str, set[Hashable]]
    collected: set[str]


def _followed(node: d.Node, *, elementwise: bool) -> list[int]:
    """Return the nodes whose values this node passes on, with `elementwise` only one by one."""
    does = _effects(node)
    args = node.args
    if elementwise and not does.is_elementwise:
        # The fourth argument of index_put says whether it accumulates.
        stores = "index_put" in node.op and True not in args[3:4]
        stores |= any(word in node.op for word in ("scatter_.", "scatter.", "index_copy"))
        if not (does.picks or stores):
            return []
        values: Sequence[Any] = ()
        if "index_put" in node.op:
            values = args[2:3]
        elif stores:
            values = args[-1:]
        return [*refs([*args[:1], *values, *node.kwargs.values()])]
    ignored = effects.collected(node.op, args)
    used = [arg for at, arg in enumerate(args) if at not in ignored]
    return [*refs([*used, *node.kwargs.values()])]


def _parts(graph: d.Graph) -> Iterator[tuple[int, d.Node]]:
    """Yield each node with its index. An in-place `_foreach_` node comes once for each tensor."""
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
    """Return which of a trace's sources reach each piece of state that it changes.

    `label` names a source node, or returns None to ignore it. With `elementwise`, a source is
    followed only as far as each of its values stays apart from the others. Whatever reaches one of
    the keys in `ends` goes on with that key as its label.
    """
    roots = _roots(graph)
    nothing = frozenset[Hashable]()
    # The labels that have reached each root's memory.
    held: dict[int, frozenset[Hashable]] = {}
    # The keys of the state that lies in each root's memory.
    keys: defaultdict[int, set[str]] = defaultdict(set)
    flow = Flow(defaultdict(set), set())

    def labels_of(ref: int) -> frozenset[Hashable]:
        return nothing.union(*(held.get(root, nothing) for root in roots[ref]))

    for index, node in _parts(graph):
        if node.op in SOURCES:
            name = label(node)
            held[index] = nothing if name is None else frozenset([name])
            if node.op == "state":
                keys[index].add(node.args[0])
            continue
        found = nothing.union(*map(labels_of, _followed(node, elementwise=elementwise)))
        changed = {root for ref in _changed_by(node) for root in roots[ref]}
        if node.op == "update":
            flow.reached[UPDATE] |= found
        elif node.op == "assign":
            assigned = node.args[0]
            flow.reached[assigned] |= found
            for ref in refs(node.args):
                for root in roots[ref]:
                    keys[root].add(assigned)
                    if assigned in ends:
                        held[root] = frozenset([assigned])
        elif _effects(node).is_norm:
            flow.collected.update(key for root in changed for key in keys[root])
        for root in changed | (roots[index] & {index}):
            if not any(key in ends for key in keys.get(root, ())):
                held[root] = held.get(root, nothing) | found
            for key in keys.get(root, ()):
                flow.reached[key] |= found
    return flow


def reaching_weights(recipe: d.Recipe, flows: Sequence[Flow]) -> set[Hashable]:
    """Return the labels that reach a trained weight, directly or through other state.

    The flows must label state with its key.
    """
    waiting: list[Hashable] = [UPDATE, *(f"model/{name}" for name in recipe.trained)]
    found: set[Hashable] = set()
    while waiting:
        sink = waiting.pop()
        new = set().union(*(each.reached.get(str(sink), ()) for each in flows)) - found
        found |= new
        waiting += [label for label in new if isinstance(label, str)]
    return found
