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
# The fault of a field whose rows are not alike. It follows the field's name in a message.
SEVERAL = "has rows of several lengths, sizes or types"


def as_raw(dtype: str, shape: tuple[int, ...], rows: Callable[[int, int], Block]) -> Raw:
    """Return a `Raw` whose rows are made as they are read, by calling `rows(start, end)`."""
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
    """Some rows of a field of text."""

    cells: Sequence[str]


# Some rows of a field, or what is wrong with them.
Part = Block | Ragged | Words | str


class _Lists:
    """A field with a list in each row, kept in a temporary file of its own."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lengths: list[Block] = []
        self.is_whole = True

    def add(self, part: Ragged) -> None:
        self._file.write(part.values.astype("<f8").data)
        self._lengths.append(part.lengths)
        self.is_whole &= bool((part.values == part.values.round()).all())

    @cached_property
    def ends(self) -> Block:
        """Where each row ends among all the values, after a leading 0. Read it only once all rows
        are added."""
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
        """The number of each row's word. Read it only once all rows are added."""
        ranks = {word: rank for rank, word in enumerate(sorted(self.known))}
        numbered: Block = np.array([*map(ranks.get, self.known)])[np.concatenate(self._codes)]
        return numbered


class Records:
    """A table, read once from `blocks` that each hold some rows of every field.

    `fields` has the shape of each field of numbers, `ragged` the fields whose rows have several
    lengths, and `classes` the fields of text with few enough distinct words. `texts` names the
    fields of text, however many words they have. A field that cannot be used is in `faults`, with
    the reason.

    Numbers that come `from_text` count as int64 if all of a column's are whole, or else as float32.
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
        self.otherwise: Callable[[], Records] | None = cache(otherwise) if otherwise else None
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
        """Note a part that is a fault, text or lists. Lists of one length are noted too, since
        until the last row they may turn out to have several."""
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
        """Take in a block, and return its fields of numbers as one structured array. The first
        block fixes their types and shapes."""
        for name, part in given.items():
            self._set_aside(name, part)
        block = {name: part for name, part in given.items() if isinstance(part, np.ndarray)}
        lengths = [len(each.lengths) for each in given.values() if isinstance(each, Ragged)]
        counts = [*map(len, block.values()), *lengths]
        if not counts:
            faults = (f"{name} {fault}" for name, fault in self.faults.items())
            raise ValueError(next(faults, "none of its columns holds numbers or images"))
        if not self.rows:
            self.fields = {name: values.shape[1:] for name, values in block.items()}
            self._dtype = np.dtype([(n, v.dtype, v.shape[1:]) for n, v in block.items()])
        joined = np.zeros(counts[0], self._dtype)
        for name, shape in self.fields.items():
            values = block.get(name)
            dtype = self._dtype[name].base
            if values is None or (values.shape[1:], values.dtype) != (shape, dtype):
                self.faults.setdefault(name, SEVERAL)
                continue
            joined[name] = values
            if values.dtype.kind == "f" and (values != values.round()).any():
                self._fractional.add(name)
        self.rows += len(joined)
        return joined

    def _settle(self) -> None:
        """Once all rows are read, keep each field in one form alone, and only if every row has
        it."""
        self.fields = {n: shape for n, shape in self.fields.items() if n not in self.faults}
        for name, lists in [*self.ragged.items()]:
            has_every_row = len(lists.ends) == self.rows + 1
            has_other_fault = self.faults.get(name, SEVERAL) != SEVERAL
            if name in self.fields or not has_every_row or has_other_fault:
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
        """Whether these fields hold only whole numbers."""
        return self._fractional.isdisjoint(names)

    def take(self, names: Sequence[str], start: int, end: int) -> Block:
        """Return the rows from `start` to `end` of one field, or of several scalar fields side by
        side."""
        if names[0] in self.classes:
            return self.classes[names[0]].numbers[start:end]
        size = self._dtype.itemsize
        rows = np.frombuffer(self._file.read(start * size, end * size), self._dtype)
        return structured_to_unstructured(rows[[*names]]) if names[1:] else rows[names[0]]

    def columns(self) -> dict[str, Raw]:
        """Return the fields of numbers as arrays, sorted by name. Raises if any field has a fault.

        Neighbours whose names differ only in a number, such as pixel0 and pixel1, make one column.
        """

        def stem(name: str) -> str:
            return name if self.fields[name] else re.sub(r"[_.]?\d+$", "", name) or "x"

        if self.faults:
            name, fault = next(iter(self.faults.items()))
            raise UsageError(
                f"cannot use {self._path} as data: {name} {fault}. Fill, pad or resize them as "
                "training did, or leave that column out."
            )
        columns: dict[str, Raw] = {}
        for common, group in groupby(self.fields, stem):
            names = [*group]
            first = self.take(names, 0, 1)
            dtype = first.dtype.name
            if self._from_text:
                dtype = "int64" if self.is_whole(names) else "float32"
            is_taken = common in columns or common in self.fields
            name = common if len(names) > 1 and not is_taken else names[0]
            columns[name] = as_raw(dtype, (self.rows, *first.shape[1:]), partial(self.take, names))
        return dict(sorted(columns.items()))
