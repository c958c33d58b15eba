"""What a trace costs for its sheer length. It could spell a small model with a node for each
weight, which the budget for structure would allow."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from polstore.freedom.naming import Name, Naming
from polstore.proof import documents as d
from polstore.recipe.trace import flow

# Spelling a weight takes at least one node, or one item of a list. So a model's traces may have
# this many of those for each trained value, with a floor, and each further one costs these bits.
_EACH, _FLOOR, _EXCESS_BITS = 1 / 4, 384, 16
# A node counts if it ends a run of this many that have not come in that order before.
_WINDOW = 24
_NEAR = 16
# What may decide on a flip. None of these changes a tensor.
_DECIDING = (
    *("item", "tolist", "number.", "getitem"),
    *(f"aten.{name}." for name in ("rand", "randint", "lt", "gt", "select")),
)


def _given(node: d.Node) -> list[Any]:
    return [*node.args, *node.kwargs.values()]


def _flips(nodes: Sequence[d.Node]) -> tuple[dict[int, int], set[int]]:
    """Each optional flip with the node whose place it takes, and the nodes that only decide on one.

    A recorder knows only the flips that it has seen, so these make a loop's turns look unlike.
    """
    users: defaultdict[int, list[int]] = defaultdict(list)
    for index, node in enumerate(nodes):
        for ref in flow.refs(_given(node)):
            users[ref].append(index)
    flips = {
        index: flipped
        for index, node in enumerate(nodes)
        if node.op == "flip_if"
        for flipped in flow.refs(node.args[1:2])
        if users[flipped][-1] == index
    }
    deciding: set[int] = set()
    for index, node in reversed([*enumerate(nodes)]):
        own = [index + 1] if node.op == "seed" else users[index]
        decides = (user in deciding or flips.get(user, index) != index for user in own)
        if own and node.op.startswith((*_DECIDING, "seed")) and all(decides):
            deciding.add(index)
    return flips, deciding


class _Differences:
    """Gives each number as its distance from the last one in the same place. The turns of a loop
    then look alike, unless something is chosen anew in each."""

    def __init__(self) -> None:
        self._last: dict[Hashable, int] = {}

    def __call__(self, place: Hashable, value: int) -> int:
        self._last[place], difference = value, value - self._last.get(place, 0)
        return difference


class _Tokens:
    """Gives one token for each node that computes, and one for each further tensor in a list."""

    def __init__(self) -> None:
        self._since_last = _Differences()
        # What each node of the graph stands for: a source, or a place among those with tokens.
        self.meant: dict[int, Name] = {}
        self._count = 0

    def _is_near(self, name: Name) -> bool:
        return not name.kind and self._count - name.number <= _NEAR

    def _step(self, node: d.Node, argument: int, name: Name) -> Hashable:
        return name.kind, self._since_last((node.op, argument, name.kind), name.number)

    def of(self, index: int, node: d.Node) -> Iterator[Hashable]:
        first = (self.meant[ref] for ref in flow.refs(node.args[:1]))
        # Whole numbers that walk along one tensor, or along the seeds, count by their steps.
        walked = next((name for name in first if not self._is_near(name)), node.op == "seed")
        token: list[Hashable] = [node.op]
        for argument, value in enumerate(_given(node)):
            named = [self.meant[ref] for ref in flow.refs(value)]
            if len(named) == 1 and self._is_near(named[0]):
                token.append(self._count - named[0].number)
            elif named:
                head, *rest = [self._step(node, argument, name) for name in named]
                token.append(head)
                yield from rest
            elif type(value) is int and walked:
                token.append(self._since_last((node.op, argument, walked), value))
            else:
                token.append(repr(value))
        yield tuple(token)
        self.meant[index], self._count = Name("", self._count), self._count + 1


def _tokens(graph: d.Graph, naming: Naming) -> tuple[list[int], int]:
    """The hashes of its tokens, and the number of its optional flips."""
    (flips, deciding), tokens, found = _flips(graph.nodes), _Tokens(), list[int]()
    for index, node in enumerate(graph.nodes):
        if index in flips:
            tokens.meant[index] = tokens.meant[flips[index]]
        elif name := naming.of_source(node, graph.constants):
            tokens.meant[index] = name
        elif index not in deciding:
            found += map(hash, tokens.of(index, node))
    return found, len(flips)


def length_bits(graphs: Sequence[d.Graph], naming: Naming, values: int) -> float:
    """What traces cost for being long beside a model with that many trained values."""
    windows, flips = set[int](), 0
    for tokens, own in (_tokens(graph, naming) for graph in graphs if graph.traced):
        ends = range(1, len(tokens) + 1)
        windows.update(hash((*tokens[max(end - _WINDOW, 0) : end],)) for end in ends)
        flips += own
    return _EXCESS_BITS * max(len(windows) + flips - max(_EACH * values, _FLOOR), 0)
