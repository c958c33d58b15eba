"""Decodes what a proof fixes once: its tensors and optimizers, its graphs and its constructors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from polstore.judge.description import tensors
from polstore.judge.description.bits import Bits
from polstore.judge.description.reading import CONSTANTS, Reading
from polstore.judge.description.series import Series
from polstore.judge.description.tensors import Account, Origin, Shelf
from polstore.judge.description.values import Values
from polstore.proof import documents as d
from polstore.standard.method import Standard
from polstore.store.arrays import Array
from polstore.store.canonical import digest_of

# The names of the description's parts.
MODEL = "numbers in the recipe"
CONSTRUCTORS = "numbers in the constructor"
NONCES = "nonces"
GRAPH_ORDER = "the order of graphs"
STANDARD = "numbers in the model's settings"
NONCE_BITS = 53


class Fixed(NamedTuple):
    """What a proof fixes once for all its steps. The optimizers' settings are described with the
    steps instead. A `standard` recipe stands in for the graphs, and there are then none."""

    header: d.Header
    recipe: d.Recipe
    graphs: Sequence[d.Graph]
    starts: Sequence[d.Start]
    standard: Standard | None = None

    @property
    def names(self) -> list[str]:
        return [slot.name for slot in self.recipe.tensors]

    @property
    def constants(self) -> list[Array]:
        holders: list[d.Graph | d.Start] = [*self.graphs, *self.starts]
        return [*dict.fromkeys(array for each in holders for array in each.constants)]

    def with_settings(self, settings: Sequence[Sequence[d.Settings]]) -> "Fixed":
        """Return a copy whose optimizers have these settings for each of their groups."""
        optimizers = []
        for optimizer, own in zip(self.recipe.optimizers, settings, strict=True):
            pairs = zip(optimizer.groups, own, strict=True)
            groups = tuple(d.Group(group.parameters, given) for group, given in pairs)
            optimizers.append(replace(optimizer, groups=groups))
        return self._replace(recipe=replace(self.recipe, optimizers=tuple(optimizers)))


def _slot(name: str, role: Any, dtype: str, shape: Any, strides: Any, *rest: Any) -> d.Slot:
    return d.Slot(name, role, d.Layout(dtype, tuple(shape), tuple(strides)), *rest)


def _optimizer(kind: str, groups: Any, is_traced: bool, has_group_state: bool) -> d.Optimizer:
    return d.Optimizer(
        kind, tuple(d.Group(tuple(g), {}) for g in groups), is_traced, has_group_state
    )


def _graph(values: Values, constants: Sequence[Any]) -> d.Graph:
    nodes = values.nodes()
    own, frozen, code, is_traced = values.value()
    if code:
        code = d.Code(code[0], tuple(code[1]), code[2], tuple(code[3]))
    return d.Graph(nodes, tuple(constants[at] for at in own), tuple(frozen), code, is_traced)


def _nonce(bits: Bits) -> int:
    return bits.whole() if bits.take(1) else bits.take(NONCE_BITS)


def read(
    reading: Reading, signed: Fixed, shelves: Mapping[Origin, Shelf]
) -> tuple[Fixed, dict[Array, Account]]:
    """Decode a recipe, and return it with the origin of each of its constants.

    Raises unless it is just what was `signed`, which is the recipe that an auditor reads and notes.
    """
    bits = reading.numbers
    names = signed.names
    accounts = tensors.read(reading, CONSTANTS, signed.constants, shelves)
    constants = [account.array for account in accounts]
    reading.require(constants == signed.constants)
    with reading.values(MODEL, names) as values:
        ranks, arithmetic, dtype, slots, optimizers, types = values.value()
        distinct = [_graph(values, constants) for _ in range(values.value())]
    with bits.part(GRAPH_ORDER):
        graphs = [distinct[at] for at in Series(bits).wholes(bits.whole())]
    with bits.part(NONCES):
        nonce = _nonce(bits) if bits.take(1) else None
        nonces = [_nonce(bits) for _ in range(bits.whole())]
    starts = []
    with reading.values(CONSTRUCTORS, names) as values:
        for own, logged in zip(nonces, signed.starts, strict=True):
            nodes = values.nodes()
            outputs = values.value()
            held = tuple(constants[at] for at in values.value())
            # The generator's fingerprint is taken from the proof, as it only words a failure.
            starts.append(d.Start(own, logged.generator, nodes, outputs, held))
    standard = None
    if signed.standard:
        with reading.values(STANDARD, names) as values:
            standard = msgspec.convert(values.value(), Standard)
    digests = {id(graph): digest_of(graph) for graph in distinct}
    recipe = d.Recipe(
        tuple(_slot(name, *slot) for name, slot in zip(names, slots, strict=True)),
        tuple(_optimizer(*each) for each in optimizers),
        tuple(digests[id(graph)] for graph in graphs),
        dtype,
    )
    said = signed.header
    header = d.Header(
        "replay", said.signer, said.chunk_bytes, nonce, ranks=ranks, arithmetic=arithmetic
    )
    bare = signed.with_settings([[{}] * len(each.groups) for each in signed.recipe.optimizers])
    reading.require(
        (nonce, ranks, arithmetic) == (said.nonce, said.ranks, said.arithmetic)
        and types == [[array.dtype, [*array.shape]] for array in signed.constants]
        and digest_of([recipe, starts, standard])
        == digest_of([bare.recipe, signed.starts, signed.standard])
    )
    fixed = Fixed(header, recipe, graphs, starts, standard)
    return fixed, dict(zip(signed.constants, accounts, strict=True))
