"""A table's rows of numbers, kept in a temporary file, and seen as arrays."""

import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from itertools import groupby
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from polstore.errors import UsageError
from polstore.files.reading import File
from polstore.store.arrays import Raw

Block = np.ndarray[Any, Any]
# A field of text with more distinct words is no class.
CLASSES = 1 << 15
SEVERAL = "has rows of several lengths, sizes or types"


def as_raw(dtype: str, shape: tuple[int, ...], rows: Callable[[int, int], Block]) -> Raw:
    """An array whose rows are made as they are read."""
    little = np.dtype(dtype).newbyteorder("<")
    size = max(prod(shape[1:]) * little.itemsize, 1)

    def read(start: int, end: int) -> bytes:
        first = start // size
        made = rows(first, -(-end // size)).astype(little).tobytes()
        return made[start - first * size : end - first * size]

    return Raw(dtype, shape, read)


class Ragged(NamedTuple):
    """Rows of several lengths: all their values, and how many each row has."""

    values: Block
    lengths: Block


class Words(NamedTuple):
    cells: Sequence[str]


# Some rows of a field, or what is wrong with them.
Part = Block | Ragged | Words | str


class _Lists:
    """A field with a list in each row, kept in a temporary file of its own."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, tempfile.TemporaryFile()  # noqa: SIM115
        self._lengths: list[Block] = []
        self.is_whole = True

    def add(self, part: Ragged) -> None:
        self._file.write(part.values.astype("<f8").data)
        self._lengths.append(part.lengths)
        self.is_whole &= bool((part.values == part.values.round()).all())

    @cached_property
    def ends(self) -> Block:
        return np.cumsum(np.concatenate([[0], *self._lengths]))

    def take(self, start: int, end: int) -> Ragged:
        self._file.flush()
        first, last = 8 * self.ends[[start, end]]
        values = np.frombuffer(File(self._path, self._file).read(int(first), int(last)), "<f8")
        return Ragged(values, np.diff(self.ends[start : end + 1]))


class _Classes:
    """A field of text, whose distinct words are numbered in their sorted order."""

    def __init__(self) -> None:
        self.known: dict[str, int] = {}
        self._codes: list[Block] = []

    def add(self, part: Words) -> None:
        known = self.known
        if len(known) <= CLASSES:
            self._codes.append(np.array([known.setdefault(x, len(known)) for x in part.cells]))

    @cached_property
    def numbers(self) -> Block:
        ranks = {word: rank for rank, word in enumerate(sorted(self.known))}
        numbered: Block = np.array([*map(ranks.get, self.known)])[np.concatenate(self._codes)]
        return numbered


class Records:
    """`blocks` each hold some rows of every field. Those `from_text` count as int64 if all their
    values are whole, or else as float32.

    `fields` has the shape of each field of numbers, `ragged` those whose rows have several lengths,
    and `classes` those of text. Any other is left out, and `faults` says why.
    `otherwise` reads the same files in a second way, if they leave that open.
    """

    def __init__(
        self,
        path: Path,
        blocks: Iterable[Mapping[str, Part]],
        *,
        from_text: bool = False,
        otherwise: Callable[[], "Records"] | None = None,
    ) -> None:
        self.otherwise = otherwise and cache(otherwise)
        self.fields: dict[str, tuple[int, ...]] = {}
        self.ragged: dict[str, _Lists] = {}
        self.classes: dict[str, _Classes] = {}
        self.faults: dict[str, str] = {}
        self._fractional: set[str] = set()
        self._from_text = from_text
        self.rows = 0
        self._path = path
        with tempfile.TemporaryFile() as file:
            for block in blocks:
                file.write(self._joined(block).data)
            file.flush()
            self._file = File(path, file)
        if not self.rows:
            raise ValueError("it has no rows of numbers")
        self._settle()

    def _set_aside(self, name: str, part: Part) -> None:
        """Until the last row, any field of lists may turn out to have several lengths."""
        if isinstance(part, np.ndarray) and part.ndim == 2 and part.dtype.kind != "b":
            part = Ragged(part.reshape(-1), np.full(len(part), part.shape[1]))
        if isinstance(part, str):
            self.faults.setdefault(name, part)
        elif isinstance(part, Words):
            self.classes.setdefault(name, _Classes()).add(part)
        elif isinstance(part, Ragged):
            if name not in self.ragged:
                self.ragged[name] = _Lists(self._path)
            self.ragged[name].add(part)

    def _joined(self, given: Mapping[str, Part]) -> Block:
        for name, part in given.items():
            self._set_aside(name, part)
        block = {name: part for name, part in given.items() if isinstance(part, np.ndarray)}
        lengths = [len(each.lengths) for each in given.values() if isinstance(each, Ragged)]
        if not (counts := [*map(len, block.values()), *lengths]):
            faults = (f"{name} {fault}" for name, fault in self.faults.items())
            raise ValueError(next(faults, "none of its columns holds numbers or images"))
        if not self.rows:
            self.fields = {name: values.shape[1:] for name, values in block.items()}
            self._dtype = np.dtype([(n, v.dtype, v.shape[1:]) for n, v in block.items()])
        joined = np.zeros(counts[0], self._dtype)
        for name, shape in self.fields.items():
            values = block.get(name)
            if values is None or (values.shape[1:], values.dtype) != (
                shape,
                self._dtype[name].base,
            ):
                self.faults.setdefault(name, SEVERAL)
                continue
            joined[name] = values
            if values.dtype.kind == "f" and (values != values.round()).any():
                self._fractional.add(name)
        self.rows += len(joined)
        return joined

    def _settle(self) -> None:
        """Keeps each field in one way alone, and only if every row has it."""
        self.fields = {n: shape for n, shape in self.fields.items() if n not in self.faults}
        for name, lists in [*self.ragged.items()]:
            is_whole = (
                len(lists.ends) == self.rows + 1 and self.faults.get(name, SEVERAL) == SEVERAL
            )
            if name in self.fields or not is_whole:
                del self.ragged[name]
            if name not in self.fields:
                self.faults.setdefault(name, SEVERAL)
        self.texts = [name for name in self.classes if name not in self.faults]
        self.classes = {
            name: self.classes[name]
            for name in self.texts
            if len(self.classes[name].known) <= CLASSES
            and len(self.classes[name].numbers) == self.rows
        }

    def is_whole(self, names: Sequence[str]) -> bool:
        return self._fractional.isdisjoint(names)

    def take(self, names: Sequence[str], start: int, end: int) -> Block:
        """Rows of one field, or of several scalar ones side by side."""
        if names[0] in self.classes:
            return self.classes[names[0]].numbers[start:end]
        size = self._dtype.itemsize
        rows = np.frombuffer(self._file.read(start * size, end * size), self._dtype)
        return structured_to_unstructured(rows[[*names]]) if names[1:] else rows[names[0]]

    def columns(self) -> dict[str, Raw]:
        """Neighbours that differ only in a number, such as pixel0 and pixel1, make one column."""

        def stem(name: str) -> str:
            return name if self.fields[name] else re.sub(r"[_.]?\d+$", "", name) or "x"

        for name, fault in self.faults.items():
            raise UsageError(
                f"cannot use {self._path} as data: {name} {fault}. Fill, pad or resize them as "
                "training did, or leave that column out."
            )
        columns: dict[str, Raw] = {}
        for common, group in groupby(self.fields, stem):
            first = self.take(names := [*group], 0, 1)
            dtype = first.dtype.name
            if self._from_text:
                dtype = "int64" if self.is_whole(names) else "float32"
            name = common if names[1:] and common not in (*columns, *self.fields) else names[0]
            columns[name] = as_raw(dtype, (self.rows, *first.shape[1:]), partial(self.take, names))
        return dict(sorted(columns.items()))
