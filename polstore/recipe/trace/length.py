"""How long traces are, with what repeats counted once. A trace could spell a small model with a
node for each weight, in a description that the least budget for structure has room for."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from polstore.proof import documents as d
from polstore.recipe.state.naming import Name, Naming
from polstore.recipe.trace import flow

# A node counts if it ends a run of this many that have not come in that order before.
_WINDOW = 24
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
    """A batch, its crops and flips, and the draws and numbers that steer those."""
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
        self._last[place], difference = value, value - self._last.get(place, 0)
        return difference


class _Tokens:
    """Gives one token for each node that computes, and one for each further tensor in a list.

    `meant` has what each earlier node stands for: a source, or a place among this one's nodes.
    """

    def __init__(self, sources: Mapping[int, Name]) -> None:
        self._since_last = _Differences()
        self.meant = {**sources}
        self._count = 0

    def _is_near(self, name: Name) -> bool:
        return not name.kind and self._count - name.number <= _NEAR

    def _step(self, node: d.Node, argument: int, name: Name) -> Hashable:
        return name.kind, self._since_last((node.op, argument, name.kind), name.number)

    def of(self, index: int, node: d.Node) -> list[int]:
        first = (self.meant[ref] for ref in flow.refs(node.args[:1]))
        # Whole numbers that walk along one tensor, or along the seeds, count by their steps.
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
        self.meant[index], self._count = Name("", self._count), self._count + 1
        return [*map(_number_for, (*further, token))]


def _number_for(token: object) -> int:
    """By its text, since Python gives -1 and -2 one hash."""
    return hash(repr(token))


def _tokens(graph: d.Graph, naming: Naming) -> tuple[list[int], list[int]]:
    """Those of the augmentation, and of all else.

    A recorder writes each sample's crop a little differently, as far as its draws happened to stay
    the same. So all that makes one piece of a batch is one token, but for what a padding adds.
    """
    nodes = graph.nodes
    augmenting = _augmenting(graph.nodes)
    named = ((index, naming.of_source(node, graph.constants)) for index, node in enumerate(nodes))
    sources = {index: name for index, name in named if name}
    others = [index for index in range(len(nodes)) if index not in augmenting]
    used = {ref for index in others for ref in flow.refs(_given(nodes[index]))}
    within = _Tokens(sources)
    beyond = _Tokens(sources)
    pieces: list[int] = []
    made_by: dict[int, int] = {}
    for index in sorted(augmenting - sources.keys()):
        node = nodes[index]
        earlier = [made_by.get(ref) for ref in flow.refs(_given(node))]
        made_by[index] = _number_for((within.of(index, node), earlier))
        if index in used:
            beyond.meant[index] = Name("piece", len(beyond.meant))
        if index in used or node.op.startswith(_PAD):
            pieces.append(made_by[index])
    computing = (index for index in others if index not in sources)
    return pieces, [token for index in computing for token in beyond.of(index, nodes[index])]


def distinct_nodes(graphs: Sequence[d.Graph], naming: Naming) -> int:
    """Each further item of a list counts as a node."""
    windows: set[int] = set()
    for tokens in (each for graph in graphs if graph.traced for each in _tokens(graph, naming)):
        ends = range(1, len(tokens) + 1)
        windows.update(hash((*tokens[max(end - _WINDOW, 0) : end],)) for end in ends)
    return len(windows)
