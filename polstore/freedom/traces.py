"""The freedom that only traces have: the numbers in their slots, and their sheer length."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from polstore import limits
from polstore.freedom.formulas import Floats
from polstore.freedom.series import Describer
from polstore.proof import documents as d
from polstore.recipe.trace import effects, flow

# Spelling a weight takes at least one node, or one item of a list. So a model's traces may have
# this many of those for each trained value, with a floor, and each further one costs these bits.
_EACH, _FLOOR, _EXCESS_BITS = 1 / 4, 384, 16
# A node counts if it ends a run of this many that have not come in that order before.
_WINDOW = 24
_NEAR = 16
_AUGMENTING = (
    *("input", "seed", "item", "tolist", "size", "number.", "getitem", "flip_if"),
    *(f"aten.{name}." for name in ("rand", "randint", "lt", "gt", "flip", "slice", "select")),
    *(f"aten.{name}." for name in ("unbind", "squeeze", "unsqueeze", "view", "constant_pad_nd")),
    "aten.reflection_pad2d.",
)
_BETAS = (0.8, 0.9, 0.92, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999)
_ODD = {"inf": 1e300, "-inf": -1e300, "nan": 2e299}


def _slots_in(value: Any) -> Iterator[int]:
    match value:
        case {"slot": int(position)}:
            yield position
        case list() | tuple():
            for item in value:
                yield from _slots_in(item)


def _rounded_slots(graph: d.Graph) -> set[int]:
    """The slots that are rounded to float32 before anything is computed with them."""
    rounded, others = set[int](), set[int]()
    for node in graph.nodes:
        op = effects.accepted(node.op)
        rounds = op and (effects.of(op).is_elementwise or "scalar_tensor" in node.op)
        (rounded if rounds else others).update(_slots_in([*node.args, *node.kwargs.values()]))
    return set() if flow.is_wide(graph) else rounded - others


def _corrections(length: int) -> Iterator[Floats]:
    """What optimizers like Adam multiply by in their first steps, to correct an average's bias."""
    yield np.ones(length)
    for first in range(1, 5):
        warming = [1 - beta ** np.arange(first, first + length) for beta in _BETAS]
        yield from (each**power for each in warming for power in (1, -1, 0.5, -0.5))
        yield from (second**0.5 / each for each in warming for second in warming)


def _series_bits(describer: Describer, series: Floats, kind: str) -> float:
    if kind != "float32":
        return describer.exact_bits(series, kind)
    head = series[:12]

    def roughness(factors: Floats) -> float:
        return float(np.abs(np.diff(head / factors, 3)).sum() / (np.abs(head / factors).sum() or 1))

    scores = [*map(roughness, _corrections(len(head)))]
    best = int(np.argmin(scores)) if min(scores) < scores[0] / 10 else 0
    factors = next(islice(_corrections(len(series)), best, None))
    return math.log2(len(scores)) + describer.rounded_bits(series, factors)


class Slots:
    """The series of numbers that went into each slot."""

    def __init__(self, recipe: d.Recipe, graphs: Sequence[d.Graph]) -> None:
        self._graphs = graphs
        wide = any(slot.layout.dtype in ("float64", "complex128") for slot in recipe.tensors)
        self._wide = wide or recipe.default_dtype == "float64"
        self._rounded: dict[int, set[int]] = {}
        self._series: defaultdict[tuple[int, str], list[float]] = defaultdict(list)
        self._odd_bits = 0

    def add(self, traced: d.Traced) -> None:
        if traced.numbers and traced.graph not in self._rounded:
            known = traced.graph < len(self._graphs) and not self._wide
            self._rounded[traced.graph] = (
                _rounded_slots(self._graphs[traced.graph]) if known else set()
            )
        for position, number in enumerate(traced.numbers):
            value = _ODD[number] if isinstance(number, str) else number
            if isinstance(value, int):
                kind = "int"
                self._odd_bits += 11 * (abs(value) > 2**53)
            else:
                is_rounded = position in self._rounded[traced.graph] and 1e-37 < abs(value) < 1e38
                kind = "float32" if is_rounded or value == 0 else "float64"
            self._series[position, kind].append(value)

    def bits(self) -> float:
        describer = Describer()
        distinct = {(kind, (*series,)) for (_, kind), series in self._series.items()}
        each = (
            _series_bits(describer, np.array(series, float), kind)
            for kind, series in sorted(distinct)
        )
        choosing = len(self._series) * math.log2(len(distinct) or 1)
        return sum(each) + choosing + self._odd_bits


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


def _chosen_parts(nodes: Iterable[d.Node]) -> Iterator[Hashable]:
    """Each sample may be augmented in its own way. That counts only where no draw chose it."""
    since_last = _Differences()
    for node in nodes:
        whole = [value for value in _given(node) if type(value) is int]
        if node.op in ("getitem", "aten.select.int") and whole:
            yield since_last(node.op, whole[-1])
        elif node.op.startswith("number.") or (node.op == "aten.slice.Tensor" and len(whole) > 2):
            yield node.op, *whole


def _tokens(nodes: Sequence[d.Node], augmenting: set[int]) -> Iterator[Hashable]:
    """One for each other node, and one for each further tensor in a list."""
    others = [index for index in range(len(nodes)) if index not in augmenting]
    used = {ref for index in others for ref in flow.refs(_given(nodes[index]))}
    position = {index: at for at, index in enumerate(others)}
    position |= {
        index: at - limits.GRAPH_NODES for at, index in enumerate(sorted(used & augmenting))
    }
    since_last = _Differences()
    for at, node in ((at, nodes[index]) for at, index in enumerate(others)):
        first = (position[ref] for ref in flow.refs(node.args[:1]))
        far = next((earlier for earlier in first if at - earlier > _NEAR), None)
        token: list[Hashable] = [node.op]
        for argument, value in enumerate(_given(node)):
            named = [position[ref] for ref in flow.refs(value)]
            if len(named) == 1 and at - named[0] <= _NEAR:
                token.append(at - named[0])
            elif named:
                head, *rest = [since_last((node.op, argument), earlier) for earlier in named]
                token.append(("far", head))
                yield from rest
            elif type(value) is int and far is not None:
                token.append(since_last((node.op, argument, far), value))
            else:
                token.append(repr(value))
        if node.op not in flow.SOURCES:
            yield tuple(token)


def length_bits(graphs: Sequence[d.Graph], values: int) -> float:
    """What traces cost for being long beside a model with that many trained values."""
    windows: set[int] = set()
    for nodes in (graph.nodes for graph in graphs if graph.traced):
        augmenting = _augmenting(nodes)
        chosen = _chosen_parts(nodes[index] for index in sorted(augmenting))
        for tokens in ([*map(hash, each)] for each in (_tokens(nodes, augmenting), chosen)):
            ends = range(1, len(tokens) + 1)
            windows.update(hash((*tokens[max(end - _WINDOW, 0) : end],)) for end in ends)
    return _EXCESS_BITS * max(len(windows) - max(_EACH * values, _FLOOR), 0)
