"""Finds the nodes of a tape that reach the training state. The others drop out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import IntFlag
from functools import cached_property
from typing import Any, NamedTuple

from polstore.prover.observe.trace import nodes as n
from polstore.prover.observe.trace.nodes import Node

# A value that the loop reads may explain a later number. It is kept in reserve if it takes no more
# extra nodes than this.
_NODES_FOR_A_READ = 16
# A loss that does not reach the state is kept if it takes no more extra nodes than this.
_NODES_FOR_A_LOSS = 256
_IDENTITIES = ("aten.detach.default", "aten.alias.default")
# Parts of the names of operators that take only a shape or a type from their argument.
_OF_A_SHAPE = ("_like.", "aten.new_")
_ZEROING = ("aten.zero_.default", "aten._foreach_zero_.default")


class _From(IntFlag):
    """What a tensor's values depend on. MIXED means through more than elementwise operators."""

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
    """The nodes of a tape that are kept, numbered afresh. Steps of one form share their templates.

    `spare` pairs each read (`item` or `tolist`) with the nodes that are kept only for its sake.
    """

    nodes: tuple[Node, ...]
    spare: tuple[tuple[int, frozenset[int]], ...]

    def spare_nodes(self) -> set[int]:
        """Return all nodes that only reads need."""
        return {node for _, needs in self.spare for node in needs}


class Slice(NamedTuple):
    """A form, and how it maps back to its tape.

    `kept` has each node's index on the tape. `flips` has three indices for each optional flip: its
    own on the tape, and in the form those of the read before it and of the node that it flipped.
    """

    form: Form
    kept: list[int]
    flips: list[tuple[int, int, int]]


class Analysis:
    """The flow of data through a tape's nodes: which share memory, which write, and which are
    needed.

    A tensor's root is the node that made its memory. On the rank that `leads`, all changes of state
    are kept. Other ranks keep only what they send to that one.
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
        """Note the next node's root, what its values depend on, and which roots it writes to."""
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
        if any(part in op.name for part in _OF_A_SHAPE):
            refs = []
        for ref in refs:
            found |= self._from[roots[ref]]
        if refs and not op.does.is_elementwise:
            found |= int(_From.MIXED)
        self._from[index] = found
        if op.does.writes or op.does.is_norm:
            for ref in n.written(node):
                self._writers[roots[ref]].append(index)
                if roots[ref] not in self._held:
                    self._from[roots[ref]] |= found
        if op is n.STATE or (op is n.ASSIGN and refs and node[1][0].startswith("model/")):
            root = roots[refs[0]] if refs else index
            self._held.add(root)
            self._from[root] = _From.STATE

    def _origin(self, node: int) -> n.Operator:
        """Return the operator that made a tensor's memory, looking past a node that only laid it
        out."""
        root = self.roots[node]
        if self.nodes[root][0] is n.SPREAD:
            root = self._refs[root][0]
        return self.nodes[root][0]

    def is_written(self, node: int) -> bool:
        """Whether any node changes this node's memory in place."""
        is_spread = node + 1 < len(self.nodes) and self.nodes[node + 1][0] is n.SPREAD
        return self.roots[node + is_spread] in self._writers

    def written_after(self, length: int) -> set[int]:
        """Return the roots that are written to after the tape's first `length` nodes."""
        return {root for root, writers in self._writers.items() if writers[-1] >= length}

    def came_from_earlier(self, node: int) -> bool:
        """Whether this node's memory was left over from the previous step."""
        return self._origin(node) is n.EARLIER

    def is_left_over(self, node: int) -> bool:
        """Whether a later step that reads this node's tensor must get it as state, and not as
        data."""
        if node >= len(self.roots):
            return False
        found = self._from[self.roots[node]]
        if found & _From.STATE:
            return True
        if found & _From.DATA:
            return False
        is_filled = self.nodes[self.roots[node]][0].name == "aten.full.default"
        return not is_filled or self.is_written(node)

    def ends_as_zeros(self, node: int) -> bool:
        """Whether the last write to this node's memory sets all of it to zero."""
        root = self.roots[node]
        last = self._writers[root][-1] if root in self._writers else None
        if last is None or self.nodes[last][0].name not in _ZEROING:
            return False
        return any(self._skip_identities(ref) == root for ref in self._refs[last])

    @cached_property
    def copies(self) -> set[int]:
        """The roots that follow the weights elementwise, as an average does, or that accumulate
        from step to step. A later step than the next may read them."""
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
        """Whether a kept node is a tensor left over from the previous step."""
        return any(node[0] is n.EARLIER for node in self.slice.form.nodes)

    def _skip_identities(self, node: int) -> int:
        """Return the node that this one is a `detach` or `alias` of, or else the node itself."""
        while self.nodes[node][0].name in _IDENTITIES:
            node = self._refs[node][0]
        return node

    def closure(
        self, wanted: Iterable[int], have: set[int], limit: int | None = None
    ) -> set[int] | None:
        """Return the `wanted` nodes and all that they depend on, without those that we `have`.

        With a `limit`, return None if that takes more nodes, or any captured tensor.
        """
        waiting = [*wanted]
        found: set[int] = set()
        reached = defaultdict[int, int](int)
        while waiting:
            index = waiting.pop()
            if index in found or index in have:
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
        assignments = [index for index in found if nodes[index][0] is n.ASSIGN]
        held |= {self.roots[ref] for index in assignments for ref in self._refs[index]}
        return found + [writer for root in held for writer in self._writers.get(root, ())]

    def _reads(self, main: set[int]) -> dict[int, set[int]]:
        """Add the losses to `main`. Return the reads that are cheap to keep, each with the further
        nodes that it needs."""
        reads = {}
        last = max(main, default=0)
        for index, (op, _, _) in enumerate(self.nodes[:last]):
            if op is n.LOSS or op is n.TOLIST or op.name == "item":
                limit = _NODES_FOR_A_LOSS if op is n.LOSS else _NODES_FOR_A_READ
                needs = self.closure([index], main, limit)
                if needs and all(self.nodes[each][0].accepted for each in needs):
                    reads[index] = needs
        for index in [*reads]:
            if self.nodes[index][0] is n.LOSS:
                main.update(reads.pop(index))
        return reads

    def _optional_flips(self, kept: set[int], reads: Iterable[int]) -> dict[int, int]:
        """Return the flips that follow a read and replace their tensor, each with the node it
        flips.

        `if torch.rand(1) < 0.5: x = x.flip(-1)` would double the forms with each sample, so such a
        flip is noted beside the form.
        """
        last_use = {
            self._skip_identities(ref): index for index in sorted(kept) for ref in self._refs[index]
        }
        flips = {}
        for read in reads:
            flip = read + 1
            if flip in kept and self.nodes[flip][0].name == "aten.flip.default":
                flipped = self._skip_identities(self._refs[flip][0])
                if last_use[flipped] == flip:
                    flips[flip] = flipped
        return flips

    @cached_property
    def slice(self) -> Slice:
        """The nodes that the state, the losses and the reads need, as a form."""
        main = self.closure(self.effects, set()) or set()
        reads = self._reads(main)
        needed = main.union(*reads.values())
        flips = self._optional_flips(needed, reads)
        numbered: dict[int, int] = {}
        kept: list[int] = []
        formed: list[Node] = []

        def resolved(node: int) -> int:
            node = self._skip_identities(node)
            return resolved(flips[node]) if node in flips else node

        def put(index: int) -> None:
            op, arguments, names = self.nodes[index]
            formed.append((op, renumbered(arguments), names))
            numbered[index] = len(kept)
            kept.append(index)

        def renumbered(argument: Any) -> Any:
            if type(argument) is int:
                return numbered[resolved(argument)]
            if type(argument) is tuple:
                return tuple(map(renumbered, argument))
            return argument

        # A loader's tensors come first, so that their sizes can explain any number.
        used = (resolved(ref) for index in sorted(needed) for ref in self._refs[index])
        for ref in dict.fromkeys(ref for ref in used if self.nodes[ref][0] is n.DELIVERED):
            put(ref)
        for index in sorted(needed):
            op = self.nodes[index][0]
            if op in n.SOURCES or op.name in _IDENTITIES or index in flips:
                continue
            # Any other source comes where it is first used, whatever dropped node met it first.
            user = index + 1 if op is n.SEED else index
            for ref in map(resolved, self._refs[user]):
                if ref not in numbered:
                    put(ref)
            put(index)
        spare = tuple(
            (numbered[read], frozenset(numbered[i] for i in needs - main if i in numbered))
            for read, needs in reads.items()
        )
        noted = [(flip, numbered[flip - 1], numbered[resolved(flip)]) for flip in flips]
        return Slice(Form(tuple(formed), spare), kept, noted)
