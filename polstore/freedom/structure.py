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

from polstore.freedom.budget import NUMBERS
from polstore.freedom.naming import Naming
from polstore.freedom.series import SLACK, Describer, number_bits
from polstore.freedom.spelling import Speller
from polstore.proof import documents as d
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


def _constant_bits(array: Array, store: Store) -> float:
    content = bytes(lazy(store, array).whole())
    if not DTYPES[array.dtype].in_zarr or "complex" in array.dtype:
        return compressed_bits(content)
    # A bool's byte can hold any number, and a view can read that.
    values = np.frombuffer(content, array.dtype.replace("bool", "uint8")).astype(np.float64)
    if len(values) == 1:
        return number_bits(float(values[0]))
    if not len(values) or not np.isfinite(values).all() or np.abs(values).max() > 2**53:
        return compressed_bits(content)
    return min(compressed_bits(content), Describer(SLACK).exact_bits(values, array.dtype))


def _table_bits(constants: Iterable[Array], store: Store) -> float:
    """Describing a teacher's weights would take minutes, and could not make them fit a budget."""
    bits = 0.0
    for array in sorted(constants, key=lambda array: (array.nbytes, repr(array))):
        is_hopeless = bits > NUMBERS[2] or array.nbytes > 1 << 20
        bits += 8.0 * array.nbytes if is_hopeless else _constant_bits(array, store)
    return bits


def fixed_bits(
    recipe: d.Recipe,
    graphs: Iterable[d.Graph],
    starts: Iterable[d.Start],
    store: Store,
    naming: Naming,
    is_known: Callable[[Array], bool],
    paid: Collection[str] = (),
) -> Fixed:
    """`is_known` tells a constant that the auditor has too. Parts that a parent has `paid` for,
    named by their digests, cost only the choice among them, and nothing if that is the parent's."""
    speller, digests, nonces = Speller(recipe, naming), list[str](), 0

    def is_new(document: Any) -> bool:
        digests.append(digest := digest_of(document))
        return digest not in paid

    layout = [(o.kind, [g.parameters for g in o.groups]) for o in recipe.optimizers]
    if is_new([recipe.tensors, layout]):
        speller.model(recipe)
    for graph in filter(is_new, graphs):
        speller.graph(graph)
    for start in filter(is_new, starts):
        speller.start(start)
        nonces += 1
    numbers = NONCE_BITS * nonces + speller.number_bits()
    reused = sum(digest in paid for digest in digests)
    if is_new([*digests]):
        numbers += reused * math.log2(1 + len(paid))
    tables = _table_bits((a for a in speller.constants if not is_known(a)), store)
    structure = compressed_bits(bytes(speller.out))
    return Fixed(structure, math.ceil(numbers + tables), tables, frozenset(digests))
