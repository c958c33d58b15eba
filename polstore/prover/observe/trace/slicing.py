"""Finds the nodes of a tape that reach the training state. The others drop out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import IntFlag
from functools import cached_property
from typing import Any, NamedTuple

from polstore.prover.observe.trace import nodes as n
from polstore.prover.observe.trace.nodes import Node

# What a loop reads may be needed to explain a later number. It is kept in reserve if it takes no
# more nodes than this. A loss may take more.
_NODES_FOR_A_READ = 16
_NODES_FOR_A_LOSS = 256
_IDENTITIES = ("aten.detach.default", "aten.alias.default")
# They take only a shape or a type from their argument.
_OF_A_SHAPE = ("_like.", "aten.new_")
_ZEROING = ("aten.zero_.default", "aten._foreach_zero_.default")


class _From(IntFlag):
    """What a tensor's values depend on. They are MIXED once they are more than elementwise."""

    STATE = 1
    DATA = 2
    MIXED = 4


_OF_SOURCES = {
    n.STATE: int(_From.STATE),
    n.EARLIER: _From.STATE | _From.MIXED,
    n.GRADIENT: _From.STATE | _From.MIXED,
    n.DELIVERED: _From.DATA | _From.MIXED,
    n.OUTSIDE: int(_From.DATA),
}


class Form(NamedTuple):
    """The kept nodes, numbered afresh. Steps of one form share their templates.

    `spare` has, for each read, the nodes that only reads need.
    """

    nodes: tuple[Node, ...]
    spare: tuple[tuple[int, frozenset[int]], ...]


class Slice(NamedTuple):
    """`kept` has each node's place on the tape. `flips` has, for each flip that followed a read,
    its own place there, and in the form the read and the node that it flipped."""

    form: Form
    kept: list[int]
    flips: list[tuple[int, int, int]]


class Analysis:
    """What follows from a tape's nodes alone. A tensor's root is the node that made its memory.

    On the rank that `leads`, all changes of state are kept. On others, what they send to it.
    """

    def __init__(self, nodes: Sequence[Node], *, leads: bool) -> None:
        self.nodes = nodes
        self._leads = leads
        self._refs = [[*n.refs(node[1])] for node in nodes]
        self.roots: list[int] = []
        self._writers: defaultdict[int, list[int]] = defaultdict(list)
        self._from: dict[int, int] = {}
        # The roots that are state, and so count as depending on nothing else.
        self._held: set[int] = set()
        for index, node in enumerate(nodes):
            self._add(index, node)

    def _add(self, index: int, node: Node) -> None:
        op = node[0]
        refs = self._refs[index]
        roots = self.roots
        is_view = (
            op.does.is_view
            and refs
            and (op is not n.GETITEM or self.nodes[refs[0]][0].does.is_view)
        )
        roots.append(roots[refs[0]] if is_view else index)
        if is_view:
            return
        found = int(_OF_SOURCES.get(op, 0))
        refs = [] if any(part in op.name for part in _OF_A_SHAPE) else refs
        for ref in refs:
            found |= self._from[roots[ref]]
        if refs and not op.does.is_elementwise:
            found |= int(_From.MIXED)
        self._from[index] = found
        for ref in n.written(node) if op.does.writes or op.does.is_norm else ():
            self._writers[roots[ref]].append(index)
            if roots[ref] not in self._held:
                self._from[roots[ref]] |= found
        if op is n.STATE or (op is n.ASSIGN and refs and node[1][0].startswith("model/")):
            self._held.add(root := roots[refs[0]] if refs else index)
            self._from[root] = _From.STATE

    def _origin(self, node: int) -> n.Operator:
        """The operator that a tensor's memory comes from, but for how it was laid out."""
        root = self.roots[node]
        return self.nodes[self._refs[root][0] if self.nodes[root][0] is n.SPREAD else root][0]

    def is_written(self, node: int) -> bool:
        is_spread = node + 1 < len(self.nodes) and self.nodes[node + 1][0] is n.SPREAD
        return self.roots[node + is_spread] in self._writers

    def written_after(self, length: int) -> set[int]:
        return {root for root, writers in self._writers.items() if writers[-1] >= length}

    def came_from_earlier(self, node: int) -> bool:
        return self._origin(node) is n.EARLIER

    def is_left_over(self, node: int) -> bool:
        """Whether a later step that reads it must get it as state."""
        if node >= len(self.roots):
            return False
        found = self._from[self.roots[node]]
        is_given = self.nodes[self.roots[node]][0].name == "aten.full.default"
        return bool(found & _From.STATE) or (
            not found & _From.DATA and (not is_given or self.is_written(node))
        )

    def ends_as_zeros(self, node: int) -> bool:
        root = self.roots[node]
        last = self._writers[root][-1] if root in self._writers else None
        if last is None or self.nodes[last][0].name not in _ZEROING:
            return False
        return any(self._same(ref) == root for ref in self._refs[last])

    @cached_property
    def copies(self) -> set[int]:
        """The roots that follow the weights elementwise, as an average does, or that gather
        something from step to step. A later step than the next may read them."""
        return {
            root
            for root, found in self._from.items()
            if found & _From.STATE
            and root not in self._held
            and self.nodes[root][0] is not n.ASSIGN
            and (
                not found & _From.MIXED or (self.came_from_earlier(root) and root in self._writers)
            )
        }

    @cached_property
    def has_earlier(self) -> bool:
        return any(node[0] is n.EARLIER for node in self.slice.form.nodes)

    def _same(self, node: int) -> int:
        while self.nodes[node][0].name in _IDENTITIES:
            node = self._refs[node][0]
        return node

    def closure(
        self, wanted: Iterable[int], have: set[int], limit: int | None = None
    ) -> set[int] | None:
        """What those nodes need beyond what we `have`. With a `limit`, None if that is more nodes,
        or any tensor from outside."""
        waiting = [*wanted]
        found: set[int] = set()
        reached = defaultdict[int, int](int)
        while waiting:
            if (index := waiting.pop()) in found or index in have:
                continue
            found.add(index)
            if limit and (len(found) > limit or self.nodes[index][0] in n.CAPTURED):
                return None
            if index and self.nodes[index - 1][0] is n.SEED:
                waiting.append(index - 1)
            for ref in self._refs[index]:
                waiting.append(ref)
                root = self.roots[ref]
                writers = self._writers.get(root, ())
                while reached[root] < len(writers) and writers[reached[root]] < index:
                    waiting.append(writers[reached[root]])
                    reached[root] += 1
        return found

    @cached_property
    def effects(self) -> list[int]:
        """The nodes that change the state, or that send gradients to the other ranks."""
        nodes = self.nodes
        if not self._leads:
            return [index for index, node in enumerate(nodes) if node[0] is n.REDUCE]
        found = [i for i, node in enumerate(nodes) if node[0] in (n.ASSIGN, n.UPDATE, n.REDUCE)]
        held = {index for index, node in enumerate(nodes) if node[0] is n.STATE}
        held |= {self.roots[ref] for i in found if nodes[i][0] is n.ASSIGN for ref in self._refs[i]}
        return found + [writer for root in held for writer in self._writers.get(root, ())]

    def _reads(self, main: set[int]) -> dict[int, set[int]]:
        """Adds the losses to `main`, and returns the reads with what each needs."""
        reads = {}
        last = max(main, default=0)
        for index, (op, _, _) in enumerate(self.nodes[:last]):
            if op is n.LOSS or op is n.TOLIST or op.name == "item":
                limit = _NODES_FOR_A_LOSS if op is n.LOSS else _NODES_FOR_A_READ
                needs = self.closure([index], main, limit)
                if needs and all(self.nodes[each][0].accepted for each in needs):
                    reads[index] = needs
        main.update(*(reads.pop(i) for i in [*reads] if self.nodes[i][0] is n.LOSS))
        return reads

    def _optional_flips(self, kept: set[int], reads: Iterable[int]) -> dict[int, int]:
        """`if torch.rand(1) < 0.5: x = x.flip(-1)` would double the forms with each sample. So a
        flip that follows a read, and that takes its tensor's place, is noted beside the form."""
        last_use = {self._same(ref): index for index in sorted(kept) for ref in self._refs[index]}
        flips = {}
        for flip in (read + 1 for read in reads if read + 1 in kept):
            if self.nodes[flip][0].name == "aten.flip.default":
                flipped = self._same(self._refs[flip][0])
                if last_use[flipped] == flip:
                    flips[flip] = flipped
        return flips

    @cached_property
    def slice(self) -> Slice:
        main = self.closure(self.effects, set()) or set()
        reads = self._reads(main)
        needed = main.union(*reads.values())
        flips = self._optional_flips(needed, reads)
        numbered: dict[int, int] = {}
        kept: list[int] = []
        formed: list[Node] = []

        def meant(node: int) -> int:
            node = self._same(node)
            return meant(flips[node]) if node in flips else node

        def put(index: int) -> None:
            op, arguments, names = self.nodes[index]
            formed.append((op, renumbered(arguments), names))
            numbered[index] = len(kept)
            kept.append(index)

        def renumbered(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(
                numbered[meant(a)] if type(a) is int else renumbered(a) if type(a) is tuple else a
                for a in arguments
            )

        # A loader's tensors come first, so that their sizes can explain any number.
        used = (meant(ref) for index in sorted(needed) for ref in self._refs[index])
        for ref in dict.fromkeys(ref for ref in used if self.nodes[ref][0] is n.DELIVERED):
            put(ref)
        for index in sorted(needed):
            op = self.nodes[index][0]
            if op in n.SOURCES or op.name in _IDENTITIES or index in flips:
                continue
            # Any other source comes where it is first used, whatever dropped node met it first.
            user = index + 1 if op is n.SEED else index
            for ref in map(meant, self._refs[user]):
                if ref not in numbered:
                    put(ref)
            put(index)
        spare = tuple(
            (numbered[read], frozenset(numbered[i] for i in needs - main if i in numbered))
            for read, needs in reads.items()
        )
        noted = [(flip, numbered[flip - 1], numbered[meant(flip)]) for flip in flips]
        return Slice(Form(tuple(formed), spare), kept, noted)
