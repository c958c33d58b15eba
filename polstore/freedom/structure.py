"""The length of what a proof fixes once: its graphs, its constructor, its tensors and optimizers.

Structure is operators, wiring and sizes. It repeats from layer to layer, so it is compressed as a
whole. Numbers that an operator computes with are counted apart, each distinct one once.
"""

import lzma
import math
import zlib
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from polstore.freedom.series import SLACK, Describer, number_bits
from polstore.proof import documents as d
from polstore.recipe import operators
from polstore.store.arrays import Array, lazy
from polstore.store.canonical import digest_of
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Store

_FILTERS = [{"id": lzma.FILTER_LZMA1, "preset": 9, "dict_size": 1 << 22, "lc": 1, "pb": 0}]
# The searches that choosing a nonce allows. Each try costs the prover a start or a whole run.
NONCE_BITS = 32.0


class Fixed(NamedTuple):
    """Bits of structure and of numbers, and the digests of the parts that they pay for.

    `tables` are those of the numbers that lie in constant tensors.
    """

    structure: float
    numbers: float
    tables: float
    parts: frozenset[str]


def compressed_bits(content: bytes) -> float:
    if not content:
        return 0.0
    deflated = zlib.compress(content, 9, -15)
    packed = lzma.compress(content, lzma.FORMAT_RAW, filters=_FILTERS)
    return 8.0 * min(len(content), len(deflated), len(packed))


class _Speller:
    """Writes documents as bytes in which equal layers look alike, and collects their numbers."""

    def __init__(self, recipe: d.Recipe) -> None:
        self.out = bytearray()
        self.numbers: dict[float, int] = {}
        self.constants: set[Array] = set()
        self._recipe = recipe
        self._slots = {slot.name: position for position, slot in enumerate(recipe.tensors)}
        # What relative positions count from.
        self._node = self._slot = self._storage = 0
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
        """Words come from short fixed lists, so two bytes of a checksum tell them apart."""
        self.out += (zlib.crc32(text.encode()) & 0x1FFF | 0xE000).to_bytes(2)

    def _tensor(self, name: str) -> None:
        position = self._slots.get(name, 0)
        self._whole(4, position - self._slot)
        self._slot = position

    def _in_key(self, key: str) -> str:
        """The name of the model's tensor that a key of state is about."""
        is_optimizers = key.startswith("optimizer/")
        return d.split_optimizer_key(key)[1] if is_optimizers else key.partition("/")[2]

    def value(self, value: Any) -> None:
        match value:
            case None | bool():
                self._whole(0, {None: 0, False: 1, True: 2}[value])
            case int():
                self._whole(1, value)
            case float():
                # A draw's bounds and scale are used as float32, and come in opposite pairs.
                size = abs(value)
                size = float(np.float32(size)) if self._draws and size < 1e38 else size
                position = self.numbers.setdefault(size, len(self.numbers)) + 1
                self._whole(2, position if value >= 0 else -position)
            case str() if value in self._slots:
                self._tensor(value)
            case str() if (name := self._in_key(value)) in self._slots:
                self._tensor(name)
                self._word(value.replace(name, "", 1))
            case str() if len(value) > 40:
                self.out += value.encode()
            case str():
                self._word(value)
            case {"ref": int(node)}:
                self._whole(3, self._node - node)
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

    def _nodes(self, nodes: Iterable[d.Node]) -> None:
        """A graph lists the model's tensors first. Each is spelled where it is used, by its
        distance from the one before, so that layers look alike."""
        tensors: dict[int, str] = {}

        def named(value: Any) -> Any:
            match value:
                case {"ref": int(node)} if node in tensors:
                    return tensors[node]
                case list() | tuple():
                    return [named(item) for item in value]
            return value

        for self._node, node in enumerate(nodes):
            if node.op == "state" and node.args and isinstance(node.args[0], str):
                tensors[self._node] = node.args[0]
                if not any(node.args[1:]):
                    continue
            self._draws = operators.draws(node.op)
            self._word(node.op)
            self.value(named([*node.args, *node.kwargs.items()]))
        self._draws = False

    def graph(self, graph: d.Graph) -> None:
        self._slot = 0
        self._nodes(graph.nodes)
        self.value(graph.frozen)
        if graph.code:
            self.value([graph.code.batch, graph.code.autocast, graph.code.evaluating])
        self.constants.update(graph.constants)

    def start(self, start: d.Start) -> None:
        self._nodes(start.nodes)
        for slot in self._recipe.tensors:
            self.value(start.outputs.get(slot.key))
        self.constants.update(start.constants)

    def model(self, recipe: d.Recipe) -> None:
        for slot in recipe.tensors:
            self.value([slot.layout.dtype, slot.layout.shape, slot.layout.strides, slot.same_as])
        for optimizer in recipe.optimizers:
            self.value([optimizer.kind, [group.parameters for group in optimizer.groups]])


def _constant_bits(array: Array, store: Store) -> float:
    if array.nbytes > 1 << 20:  # Compressing a teacher would take long, and not be enough.
        return 8.0 * array.nbytes
    content = bytes(lazy(store, array).whole())
    if not DTYPES[array.dtype].in_zarr or "complex" in array.dtype:
        return compressed_bits(content)
    values = np.frombuffer(content, array.dtype).astype(np.float64)
    if len(values) == 1:
        return number_bits(float(values[0]))
    if not len(values) or not np.isfinite(values).all() or np.abs(values).max() > 2**53:
        return compressed_bits(content)
    return min(compressed_bits(content), Describer(SLACK).exact_bits(values, array.dtype))


def fixed_bits(
    recipe: d.Recipe,
    graphs: Iterable[d.Graph],
    starts: Iterable[d.Start],
    store: Store,
    is_known: Callable[[Array], bool] = lambda _: False,
    paid: Collection[str] = (),
) -> Fixed:
    """`is_known` tells a constant that the auditor has too. Parts that a parent has `paid` for,
    named by their digests, cost nothing again."""
    speller, parts, nonces = _Speller(recipe), set(), 0

    def is_new(document: Any) -> bool:
        parts.add(digest := digest_of(document))
        return digest not in paid

    layout = [(o.kind, [g.parameters for g in o.groups]) for o in recipe.optimizers]
    if is_new([recipe.tensors, layout]):
        speller.model(recipe)
    for graph in filter(is_new, graphs):
        speller.graph(graph)
    for start in filter(is_new, starts):
        speller.start(start)
        nonces += 1
    numbers = NONCE_BITS * nonces + sum(map(number_bits, speller.numbers))
    tables = sum(_constant_bits(a, store) for a in speller.constants if not is_known(a))
    structure = compressed_bits(bytes(speller.out))
    return Fixed(structure, math.ceil(numbers + tables), tables, frozenset(parts))
