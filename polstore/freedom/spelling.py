"""Spells a proof's fixed documents as bytes, whose compressed length is that of their structure."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from polstore.freedom.naming import MODEL, Name, Naming
from polstore.freedom.series import count_bits, number_bits
from polstore.proof import documents as d
from polstore.recipe import arguments, operators
from polstore.store.arrays import Array

# A whole number up to this says no more than a size does, and counts as structure alone.
_SMALL = 255


class _Back(NamedTuple):
    """A reference to the node that was spelled this many before."""

    nodes: int


class Speller:
    """Writes documents as bytes in which equal layers look alike, and collects their numbers.

    Two documents that a replay can tell apart must never be spelled alike, or the difference would
    be a channel that costs nothing.
    """

    def __init__(self, recipe: d.Recipe, naming: Naming) -> None:
        self.out = bytearray()
        # Each size's place among them, and those that only bound or scale a draw.
        self._numbers: dict[float, int] = {}
        self._of_draws: set[float] = set()
        self._integers: set[int] = set()
        self.constants: set[Array] = set()
        self._recipe, self._naming = recipe, naming
        # The words with each checksum, and the number of the last name of each kind.
        self._words: defaultdict[int, list[str]] = defaultdict(list)
        self._last: dict[str, int] = {}
        self._storage = 0
        self._draws = False

    def _whole(self, tag: int, number: int) -> None:
        """One byte for a tag and a small number. Larger ones go on in groups of seven bits."""
        number = 2 * number if number >= 0 else -2 * number - 1
        self.out.append(tag << 5 | min(number, 31))
        number -= 31
        while number >= 0:
            self.out.append(number & 127 | (128 if number > 127 else 0))
            number = (number >> 7) - 1

    def _word(self, text: str) -> None:
        """For one from a short fixed list: two bytes of a checksum, and which of its words."""
        alike = self._words[checksum := zlib.crc32(text.encode()) & 0x1FFF]
        alike += [text] * (text not in alike)
        self.out += (checksum | 0xE000).to_bytes(2)
        if position := alike.index(text):
            self._whole(0, -position)

    def _text(self, text: str) -> None:
        """For any other. It is written out once."""
        if text not in self._words[zlib.crc32(text.encode()) & 0x1FFF]:
            self.out += text.encode()
        self._word(text)

    def _name(self, name: Name) -> None:
        """A parameter and its optimizer's state count from one another."""
        counted = MODEL if name.kind.startswith(("optimizer/", "state", "gradient")) else name.kind
        self._whole(4, name.number - self._last.get(counted, 0))
        self._last[counted] = name.number
        if name.kind not in (MODEL, "state by name"):
            self._text(name.kind)

    def _float(self, value: float) -> None:
        if (size := abs(value)) not in self._numbers and self._draws:
            self._of_draws.add(size)
        elif not self._draws:
            self._of_draws.discard(size)
        position = self._numbers.setdefault(size, len(self._numbers)) + 1
        self._whole(2, int(math.copysign(position, value)))

    def value(self, value: Any) -> None:
        match value:
            case None | bool():
                self._whole(0, {None: 0, False: 1, True: 2}[value])
            case Name():
                self._name(value)
            case _Back():
                self._whole(3, value.nodes)
            case int():
                self._whole(1, value)
            case float():
                self._float(value)
            case str():
                self._word(value)
            case {"view": [int(storage), *geometry]}:
                self._whole(5, storage - self._storage)
                self._storage = storage
                self.value(geometry)
            case dict():
                self.value([item for pair in value.items() for item in pair])
            case _:
                self._whole(6, len(value))
                for item in value:
                    self.value(item)

    def _tensors(self, names: Iterable[str | None]) -> list[Name | None]:
        positions = self._naming.positions
        return [Name(MODEL, positions[name]) if name in positions else None for name in names]

    def _node(self, node: d.Node, given: list[Any]) -> None:
        self._draws = operators.draws(node.op)
        self._word(node.op)
        if node.op.startswith("aten.einsum"):
            self._text(str(node.kwargs.get("equation") or node.args[:1]))
        elif node.op == "assign" and given and isinstance(key := given[0], str):
            given[0] = self._tensors([key])[0] or self._naming.of_key(key)
        self.value(given)
        self._integers.update(each for each in arguments.operands(node) if type(each) is int)
        self._draws = False

    def _nodes(
        self, nodes: Iterable[d.Node], constants: Sequence[Array], *, is_traced: bool = False
    ) -> None:
        """A tensor of the state is spelled where it is used, by its distance from the one before,
        so that layers look alike. Its own node is then left out, also of all distances."""
        meant: list[Name | int] = []
        named: set[Name] = set()
        count, has_assigned = 0, False

        def told(value: Any) -> Any:
            match value:
                case {"ref": int(node)} if 0 <= node < len(meant):
                    earlier = meant[node]
                    return earlier if isinstance(earlier, Name) else _Back(count - earlier)
                case list() | tuple():
                    return [told(item) for item in value]
            return value

        for node in nodes:
            name, given = self._naming.of_source(node, constants), [*node.args]
            # A name stands for only one node, and for none that depends on where it comes.
            is_named = name and node.op == "state" and name not in named and not has_assigned
            if name and node.op != "input":
                given[0] = name
            if not is_named or any(node.args[1:]):
                self._node(node, [*map(told, given), *map(told, node.kwargs.items())])
                count += 1
            meant.append(name if name and is_named else count - 1)
            named.update([name] if name else ())
            has_assigned |= node.op == "assign" and not is_traced
        self.constants.update(constants)

    def graph(self, graph: d.Graph) -> None:
        self._last.clear()
        self._nodes(graph.nodes, graph.constants, is_traced=graph.traced)
        self.value(self._tensors(graph.frozen))
        if graph.code:
            self.value([graph.code.batch, graph.code.autocast, graph.code.evaluating])

    def start(self, start: d.Start) -> None:
        self._nodes(start.nodes, start.constants)
        for slot in self._recipe.tensors:
            self.value(start.outputs.get(slot.key))
        for key in sorted(start.outputs, key=self._naming.of_key):
            if (name := self._naming.of_key(key)).kind != MODEL:
                self.value([name, start.outputs[key]])

    def model(self, recipe: d.Recipe) -> None:
        for slot in recipe.tensors:
            layout, twin = slot.layout, self._tensors([slot.same_as])[0]
            self.value([layout.dtype, layout.shape, layout.strides, twin, slot.role == "parameter"])
        for optimizer in recipe.optimizers:
            groups = [self._tensors(group.parameters) for group in optimizer.groups]
            self.value([optimizer.kind, groups])

    def number_bits(self) -> float:
        """A draw takes its numbers as float32, unless anything is wider. Two formulas for one bound
        then differ by a few last places, and only those are paid for again."""
        words = {word for alike in self._words.values() for word in alike}
        words |= {slot.layout.dtype for slot in self._recipe.tensors}
        words.add(str(self._recipe.default_dtype))
        is_narrow = words.isdisjoint(("float64", "complex128"))
        bits = sum(count_bits(each) for each in self._integers if abs(each) > _SMALL)
        first_alike: dict[float, float] = {}
        for size in self._numbers:
            if not (is_narrow and size in self._of_draws and 0 < size < 1e38):
                bits += number_bits(size)
            elif (first := first_alike.setdefault(float(np.float32(size)), size)) == size:
                bits += number_bits(float(np.float32(size)))
            else:
                bits += min(count_bits(round((size - first) / math.ulp(first))), 64)
        return bits
