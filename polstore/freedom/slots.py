"""The length of the numbers that went into traces' slots."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from polstore.freedom.formulas import Floats
from polstore.freedom.series import Describer
from polstore.proof import documents as d
from polstore.recipe.trace import effects, flow

# They round a Python number to their tensors' type before they compute with it.
_ROUNDING = ("add", "sub", "rsub", "mul", "addcmul", "addcdiv", "clamp", "clamp_min", "clamp_max")
# Torch's kernels for these do too. In portable arithmetic they first take 1 - x or 1 / x.
_ROUNDING_IN_TORCH = ("lerp", "div")
_BETAS = (0.8, 0.9, 0.92, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999)
_TYPES = ("int", "float32", "float64")
_ODD = {"inf": 1e300, "-inf": -1e300, "nan": 2e299}


def _slots_in(value: Any) -> Iterator[int]:
    match value:
        case {"slot": int(position)}:
            yield position
        case list() | tuple():
            for item in value:
                yield from _slots_in(item)


def _rounds(node: d.Node, *, is_portable: bool) -> bool:
    if node.op == "aten.scalar_tensor.default":
        return node.kwargs.get("dtype") in (None, {"dtype": "float32"})
    op = effects.accepted(node.op)
    name = op and effects.base_name(op).removeprefix("_foreach_")
    return name in _ROUNDING or (name in _ROUNDING_IN_TORCH and not is_portable)


def _rounded_slots(graph: d.Graph, *, is_portable: bool) -> set[int]:
    """The slots that are rounded to float32 before anything is computed with them."""
    rounded, others = set[int](), set[int]()
    for node in graph.nodes:
        slots = _slots_in([*node.args, *node.kwargs.values()])
        (rounded if _rounds(node, is_portable=is_portable) else others).update(slots)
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

    def __init__(self, header: d.Header, recipe: d.Recipe, graphs: Sequence[d.Graph]) -> None:
        self._graphs, self._is_portable = graphs, bool(header.arithmetic)
        wide = any(slot.layout.dtype in ("float64", "complex128") for slot in recipe.tensors)
        self._wide = wide or recipe.default_dtype == "float64"
        self._rounded: dict[int, set[int]] = {}
        self._series: defaultdict[tuple[int, str], list[float]] = defaultdict(list)
        # For each slot of each graph: the type of each number, which says whose series it joins.
        self._types: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        self._odd_bits = 0

    def add(self, traced: d.Traced) -> None:
        if traced.numbers and traced.graph not in self._rounded:
            known = traced.graph < len(self._graphs) and not self._wide
            self._rounded[traced.graph] = (
                _rounded_slots(self._graphs[traced.graph], is_portable=self._is_portable)
                if known
                else set()
            )
        for position, number in enumerate(traced.numbers):
            value = _ODD[number] if isinstance(number, str) else number
            if isinstance(value, int):
                kind = "int"
                self._odd_bits += 11 * (abs(value) > 2**53)
            else:
                is_rounded = position in self._rounded[traced.graph] and 1e-37 < abs(value) < 1e38
                kind = "float32" if is_rounded or value == 0 else "float64"
            self._types[traced.graph, position].append(_TYPES.index(kind))
            self._series[position, kind].append(value)

    def bits(self) -> float:
        describer = Describer()
        distinct = {(kind, (*series,)) for (_, kind), series in self._series.items()}
        each = (
            _series_bits(describer, np.array(series, float), kind)
            for kind, series in sorted(distinct)
        )
        choosing = len(self._series) * math.log2(len(distinct) or 1)
        mixed = (types for types in self._types.values() if len(set(types)) > 1)
        typing = sum(describer.exact_bits(types, "int") for types in mixed)
        return sum(each) + choosing + typing + self._odd_bits
