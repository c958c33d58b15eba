"""Finds where tensors come from, and writes that as `judge/description/tensors.py` reads it."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np

from polstore.freedom.code import Code, Stream, size
from polstore.freedom.series import Encoder
from polstore.freedom.spelling import packed
from polstore.judge.budget import NUMBERS
from polstore.judge.description.tensors import Origin, Shelf, pattern
from polstore.recipe.state.tensors import as_numbers, from_raw
from polstore.store.arrays import Array, Raw, lazy
from polstore.store.dtypes import DTYPES, is_float
from polstore.store.objects import Store

# Spelling out a teacher's weights would take minutes, and could not make them fit a budget.
_LARGEST = 1 << 20


class Choice(NamedTuple):
    """Where a tensor is to come from. `pick` is its place on a shelf, counted from just after the
    last tensor taken. `numbers` are those of its pattern."""

    origin: Origin
    pick: int = 0
    numbers: Sequence[float] = ()


def _values(raw: Raw, first: int = 0, count: int | None = None) -> np.ndarray:
    count = prod(raw.shape) if count is None else count
    width = DTYPES[raw.dtype].width
    content = raw.read(first * width, (first + count) * width)
    return as_numbers(from_raw(Raw.of(raw.dtype, (count,), content))).numpy()


class Sources:
    """Finds the origins of tensors and writes them. Tensors must be found in the order written."""

    def __init__(self, store: Store, shelves: Mapping[Origin, Shelf]) -> None:
        self._store = store
        self._shelves = shelves
        self._cursors: dict[tuple[Origin, tuple[int, ...]], int] = {}
        self._places: dict[
            tuple[Origin, str, tuple[int, ...], int], dict[Array | None, list[int]]
        ] = {}

    def _on_a_shelf(self, array: Array) -> Choice | None:
        for origin, shelf in self._shelves.items():
            count = len(shelf.by_shape[array.shape])
            key = origin, array.dtype, array.shape, array.chunk_bytes
            if key not in self._places:
                self._places[key] = defaultdict(list)
                for place in range(count):
                    self._places[key][shelf.array(place, array)].append(place)
            if places := self._places[key].get(array):
                cursor = self._cursors.get((origin, array.shape), 0)
                place = places[bisect_left(places, cursor) % len(places)]
                self._cursors[origin, array.shape] = place + 1
                ahead = (place - cursor) % count
                return Choice(origin, ahead if ahead <= count // 2 else ahead - count)
        return None

    def _as_pattern(self, array: Array) -> Choice | None:
        raw = lazy(self._store, array)
        count = prod(array.shape)
        head = _values(raw, 0, min(count, 16)).tolist() or [0.0]
        tries = [Choice(Origin.FILL, numbers=head[:1])] if len(set(head)) == 1 else []
        if head == [*range(len(head))]:
            tries.append(Choice(Origin.COUNT))
        if len(set(head)) <= 3 and len(array.shape) > 1 and min(array.shape[-2:]) > 1 and count:
            below = _values(raw, array.shape[-1], 1).tolist()
            tries.append(Choice(Origin.MASK, numbers=[*head[:2], below[0]]))
        for choice in tries:
            with suppress(RuntimeError, ValueError, OverflowError, TypeError):
                if pattern(choice.origin, array, choice.numbers) == array:
                    return choice
        return None

    def find(self, array: Array) -> Choice | None:
        """Return the array's place among the auditor's tensors, or its plain pattern, or None."""
        return self._on_a_shelf(array) or self._as_pattern(array)

    def _spelled(self, array: Array, series: Encoder) -> tuple[Origin, Code]:
        """Return the shorter code for the array's values: a series, or compressed bytes."""
        raw = lazy(self._store, array)
        plain = Origin.PACKED, (packed(bytes(raw.whole())),)
        values = _values(raw)
        is_odd = not (np.abs(values) < 2**53).all() or (
            array.dtype == "bool" and max(raw.whole()) > 1
        )
        if is_odd or "complex" in array.dtype or DTYPES[array.dtype].safetensors is None:
            return plain
        kind = {"is_whole": not is_float(array.dtype), "is_exact": array.dtype == "float64"}
        if size(Encoder().write(values, width=1, **kind)) >= size(plain[1]):
            return plain
        return Origin.SERIES, series.write(values, width=1, **kind)

    def write(
        self, stream: Stream, part: str, arrays: Sequence[Array], choices: Sequence[Choice]
    ) -> None:
        """Write each array's origin. A small one that was to be attached is spelled out instead."""
        spelled: Code = ()
        origins = []
        contents = Encoder()
        for array, (origin, _, _) in zip(arrays, choices, strict=True):
            if (
                origin == Origin.ATTACHED
                and array.nbytes <= _LARGEST
                and size(spelled) <= NUMBERS.ceiling
            ):
                origin, code = self._spelled(array, contents)
                spelled += code
            origins.append(origin)
        series = Encoder()
        picks = [choice.pick for choice in choices if choice.origin in self._shelves]
        fills = np.array([number for choice in choices for number in choice.numbers], float)
        listed = *series.wholes(origins), *series.wholes(picks), *series.write(fills, is_exact=True)
        stream.part(f"the origins of tensors: {part}", listed)
        stream.part(part, spelled)
