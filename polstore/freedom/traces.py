"""The freedom that only traces have: the numbers in their slots, and their sheer length."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from polstore.freedom.series import Describer
from polstore.proof import documents as d
from polstore.recipe.trace import effects, flow

# Spelling a weight takes at least one node, or one item of a list. So a model's traces may have
# this many of those for each trained value, with a floor, and each further one costs these bits.
_EACH, _FLOOR, _EXCESS_BITS = 1 / 4, 384, 16
# A node counts if it and this many before it have not come in that order before.
_WINDOW = 24
_NEAR = 16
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
            self._series[position, kind].append(
                float(np.float32(value)) if kind == "float32" else value
            )

    def bits(self) -> float:
        describer = Describer()
        distinct = {(kind, (*series,)) for (_, kind), series in self._series.items()}
        each = (describer.exact_bits(series, kind) for kind, series in sorted(distinct))
        choosing = len(self._series) * math.log2(len(distinct) or 1)
        return sum(each) + choosing + self._odd_bits


def _tokens(graph: d.Graph) -> Iterator[Hashable]:
    """One for each node, and one for each tensor in a list.

    What lies far back, and the numbers beside it, count from their last use in the same place.
    The turns of a loop thus look alike, unless something is chosen anew in each.
    """
    last: dict[Hashable, int] = {}

    def since_last(place: Hashable, value: int) -> int:
        last[place], difference = value, value - last.get(place, 0)
        return difference

    for index, node in enumerate(graph.nodes):
        if node.op in flow.SOURCES:
            continue
        far = next((ref for ref in flow.refs(node.args[:1]) if index - ref > _NEAR), None)
        token: list[Hashable] = [node.op]
        for position, value in enumerate([*node.args, *node.kwargs.values()]):
            for number, ref in enumerate(flow.refs(value)):
                is_near = index - ref <= _NEAR and not isinstance(value, list)
                named = (is_near, index - ref if is_near else since_last((node.op, position), ref))
                if number:
                    yield named
                else:
                    token.append(named)
            if type(value) is int and (far is not None or node.op == "seed"):
                token.append(since_last((node.op, position, far), value))
            elif not any(True for _ in flow.refs(value)):
                token.append(repr(value))
        yield tuple(token)


def length_bits(graphs: Sequence[d.Graph], values: int) -> float:
    """What traces cost for being long beside a model with that many trained values."""
    windows: set[int] = set()
    for graph in (graph for graph in graphs if graph.traced):
        tokens = [hash(token) for token in _tokens(graph)]
        windows.update(
            hash((*tokens[max(end - _WINDOW, 0) : end + 1],)) for end in range(len(tokens))
        )
    return _EXCESS_BITS * max(len(windows) - max(_EACH * values, _FLOOR), 0)
