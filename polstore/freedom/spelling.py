"""Spells structure as the tokens that `judge/description/values.py` reads."""

import lzma
import math
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

from polstore.freedom.code import Code, fixed, of_bytes, whole
from polstore.judge.description import values as v
from polstore.judge.description.values import NAME, NUMBER, Cursor, Packing, Place, Tag
from polstore.proof import documents as d
from polstore.recipe.operators import arguments

# The furthest that a reference can reach back in a token of one byte.
_NEAR = 15


def packed(content: bytes) -> str:
    """Return the bits of the content, compressed in whichever way is shortest."""
    deflated = zlib.compress(content, 9, -15)
    ways = {Packing.NONE: content, Packing.DEFLATE: deflated}
    if len(content) > 64:
        ways[Packing.LZMA] = lzma.compress(content, lzma.FORMAT_RAW, filters=v.FILTERS)
    best = min(ways, key=lambda way: len(ways[way]))
    return fixed(best, 2) + of_bytes(ways[best])


class Speller:
    """Writes one part of a description. `names` are those of the model's tensors."""

    def __init__(self, names: Sequence[str]) -> None:
        self._positions = {name: position for position, name in enumerate(names)}
        self._words = {word: number for number, word in enumerate(v.vocabulary()) if word}
        self._known_words = len(self._words) + 1
        self._out = bytearray()
        self._place = Place()
        self._numbers: dict[tuple[type, float], int] = {}
        # For each node that only gives a tensor, its place among such nodes.
        self._sources: dict[int, int] = {}
        # The current node's large operands, which must be written as numbers.
        self._operands: set[float] = set()
        self.numbers: Code = ()

    @property
    def structure(self) -> Code:
        return (packed(bytes(self._out)),)

    def _token(self, tag: Tag, number: int) -> None:
        folded = 2 * number if number >= 0 else -2 * number - 1
        self._out.append(tag << 5 | min(folded, 31))
        rest = folded - 31
        goes_on = folded >= 31
        while goes_on:
            rest, digits = divmod(rest, 128)
            goes_on = rest > 0
            self._out.append(digits | 128 if goes_on else digits)

    def _word(self, text: str) -> None:
        number = self._words.get(text, 0)
        self._out += (Tag.WORD << 13 | number).to_bytes(2)
        if not number:
            content = text.encode(errors="surrogatepass")
            self._token(Tag.WHOLE, len(content))
            self._out += content
            if self._known_words < v.WORDS:
                self._words[text] = self._known_words
            self._known_words += 1

    def _move(self, cursor: Hashable, to: int) -> int:
        """Move a cursor, and return how far it went."""
        distance = to - self._place.cursors.get(cursor, 0)
        self._place.cursors[cursor] = to
        return distance

    def _text(self, text: str) -> None:
        if self._place.may_name and (meanings := v.meanings(text, self._positions)):
            text, number = meanings[0]
            self._token(Tag.KEY, self._move(NAME if NAME in text else NUMBER, number))
        self._word(text)

    def _number(self, value: int | float) -> None:
        key = type(value), abs(value)
        if key not in self._numbers:
            self._numbers[key] = len(self._numbers) + 1
            if isinstance(value, int):
                self.numbers += ("1" + whole(abs(value)),)
            else:
                self.numbers += ("0", abs(value))
        is_negative = value < 0 or (value == 0 and math.copysign(1, value) < 0)
        self._token(Tag.NUMBER, -self._numbers[key] if is_negative else self._numbers[key])

    def _far(self, kind: Cursor, to: int) -> None:
        self._token(Tag.FAR, self._move(self._place.cursor(kind), to) * len(Cursor) + kind)

    def _ref(self, node: int) -> None:
        back = self._place.nodes - node
        if node in self._sources and (back > 2 or len(self._sources) == self._place.nodes):
            self._far(Cursor.SOURCE, self._sources[node])
        elif back <= _NEAR:
            self._token(Tag.NEAR, back)
        else:
            self._far(Cursor.NODE, node)

    def value(self, value: Any) -> None:
        """Write a JSON-like value, which may hold references to nodes."""
        match value:
            case None | bool():
                self._token(Tag.PLAIN, (None, False, True).index(value))
            case int() if abs(value) <= v.LARGEST_SIZE and abs(value) not in self._operands:
                self._token(Tag.WHOLE, value)
            case int() | float():
                self._number(value)
            case str():
                self._text(value)
            case {"ref": int(node)} if len(value) == 1 and type(node) is int:
                self._ref(node)
            case {"view": [int(storage), *rest]} if len(value) == 1 and type(storage) is int:
                self._token(Tag.LIST, -2)
                self._text("view")
                self._token(Tag.LIST, 1 + len(rest))
                self._far(Cursor.STORAGE, storage)
                for item in rest:
                    self.value(item)
            case dict():
                self._token(Tag.LIST, -len(value) - 1)
                for key, item in value.items():
                    self.value(key)
                    self.value(item)
            case _:
                self._token(Tag.LIST, len(value))
                for item in value:
                    self.value(item)

    def nodes(self, nodes: Sequence[d.Node]) -> None:
        self._place = Place()
        self._sources = {}
        for node in nodes:
            operands = map(abs, arguments.operands(node))
            self._operands = {each for each in operands if each > v.LARGEST_OPERAND}
            self._word(node.op)
            self._place.op = node.op
            self._place.may_name = node.op in v.NAMING
            if node.kwargs:
                self.value(node.kwargs)
            self.value(node.args)
            self._place.end_node()
            if len(self._place.sources) > len(self._sources):
                self._sources[self._place.nodes - 1] = len(self._sources)
        self._operands = set()
        self._place.may_name = True
        self.value(None)
