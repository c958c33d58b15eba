"""Measures how long traces are, with what repeats counted once.

The length is limited because a trace could spell out a small model with a node for each weight, and
its description would still fit the smallest budget for structure.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from polstore.proof import documents as d
from polstore.recipe.state.naming import Name, Naming
from polstore.recipe.trace import flow

# A node counts if it ends a run of this many that have not come in that order before.
_WINDOW = 24
# A result from at most this many nodes back is identified by that distance.
_NEAR = 16
_PAD = "aten.constant_pad_nd."
_AUGMENTING = (
    *("input", "seed", "item", "tolist", "size", "number.", "getitem", "flip_if"),
    *(f"aten.{name}." for name in ("rand", "randint", "lt", "gt", "flip", "slice", "select")),
    *(f"aten.{name}." for name in ("unbind", "squeeze", "unsqueeze", "view", "reflection_pad2d")),
    _PAD,
)


def _given(node: d.Node) -> list[Any]:
    return [*node.args, *node.kwargs.values()]


def _augmenting(nodes: Sequence[d.Node]) -> set[int]:
    """Return the nodes that augment a batch: its inputs, their crops and flips, and the draws and
    numbers that steer those."""
    found: set[int] = set()
    for index, node in enumerate(nodes):
        if node.op.startswith(_AUGMENTING) and found.issuperset(flow.refs(_given(node))):
            found.add(index)
    return found


class _Differences:
    """Gives each number as its distance from the last one in the same place. The turns of a loop
    then look alike, unless something is chosen anew in each."""

    def __init__(self) -> None:
        self._last: dict[Hashable, int] = {}

    def __call__(self, place: Hashable, value: int) -> int:
        difference = value - self._last.get(place, 0)
        self._last[place] = value
        return difference


class _Tokens:
    """Turns nodes into tokens: hashes that are equal wherever a trace repeats itself.

    `meant` has a Name for each earlier node: a source's own, or for a node that has been given a
    token, an empty kind and its position among those.
    """

    def __init__(self, sources: Mapping[int, Name]) -> None:
        self._since_last = _Differences()
        self.meant = {**sources}
        self._count = 0

    def _is_near(self, name: Name) -> bool:
        """Whether the name is that of a recent node, which is then identified by its distance."""
        return not name.kind and self._count - name.number <= _NEAR

    def _step(self, node: d.Node, argument: int, name: Name) -> Hashable:
        """Return a name's kind, and how far its number is from the last one in this argument."""
        return name.kind, self._since_last((node.op, argument, name.kind), name.number)

    def of(self, index: int, node: d.Node) -> list[int]:
        """Return a token for each tensor but the first in a list argument, then the node's own."""
        first = (self.meant[ref] for ref in flow.refs(node.args[:1]))
        # Integers that index one distant tensor, or number the seeds, count by their differences.
        walked = next((name for name in first if not self._is_near(name)), node.op == "seed")
        token: list[Hashable] = [node.op]
        further: list[Hashable] = []
        for argument, value in enumerate(_given(node)):
            named = [self.meant[ref] for ref in flow.refs(value)]
            if len(named) == 1 and self._is_near(named[0]):
                token.append(self._count - named[0].number)
            elif named:
                head, *rest = [self._step(node, argument, name) for name in named]
                token.append(head)
                further += rest
            elif type(value) is int and walked:
                token.append(self._since_last((node.op, argument, walked), value))
            else:
                token.append(repr(value))
        self.meant[index] = Name("", self._count)
        self._count += 1
        return [*map(_number_for, (*further, token))]


def _number_for(token: object) -> int:
    """Return a hash of the token's text. Python's own hash is the same for -1 and -2."""
    return hash(repr(token))


def _tokens(graph: d.Graph, naming: Naming) -> tuple[list[int], list[int]]:
    """Return the tokens of a trace's augmentation, and the tokens of all its other nodes.

    A recorder writes each sample's crop a little differently, depending on which of its draws
    happened to stay the same. So all the nodes that make one piece of a batch are one token. Each
    padding adds another.
    """
    nodes = graph.nodes
    augmenting = _augmenting(graph.nodes)
    named = ((index, naming.of_source(node, graph.constants)) for index, node in enumerate(nodes))
    sources = {index: name for index, name in named if name}
    others = [index for index in range(len(nodes)) if index not in augmenting]
    used = {ref for index in others for ref in flow.refs(_given(nodes[index]))}
    of_augmenting = _Tokens(sources)
    of_others = _Tokens(sources)
    pieces: list[int] = []
    made_by: dict[int, int] = {}
    for index in sorted(augmenting - sources.keys()):
        node = nodes[index]
        earlier = [made_by.get(ref) for ref in flow.refs(_given(node))]
        made_by[index] = _number_for((of_augmenting.of(index, node), earlier))
        if index in used:
            of_others.meant[index] = Name("piece", len(of_others.meant))
        if index in used or node.op.startswith(_PAD):
            pieces.append(made_by[index])
    computing = (index for index in others if index not in sources)
    return pieces, [token for index in computing for token in of_others.of(index, nodes[index])]


def distinct_nodes(graphs: Sequence[d.Graph], naming: Naming) -> int:
    """Return how many nodes the traces have, without those that repeat an earlier run of nodes.

    Each tensor after the first in a list argument counts as a node.
    """
    windows: set[int] = set()
    for graph in graphs:
        if not graph.traced:
            continue
        for tokens in _tokens(graph, naming):
            for end in range(1, len(tokens) + 1):
                windows.add(hash(tuple(tokens[max(end - _WINDOW, 0) : end])))
    return len(windows)
