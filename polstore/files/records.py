"""A table's rows of numbers, kept in a temporary file, and seen as arrays."""

import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import groupby
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from polstore.errors import UsageError
from polstore.files.reading import File
from polstore.store.arrays import Raw

Block = np.ndarray[Any, Any]


def as_raw(dtype: str, shape: tuple[int, ...], rows: Callable[[int, int], Block]) -> Raw:
    """An array whose rows are made as they are read."""
    little = np.dtype(dtype).newbyteorder("<")
    size = max(prod(shape[1:]) * little.itemsize, 1)

    def read(start: int, end: int) -> bytes:
        first = start // size
        made = rows(first, -(-end // size)).astype(little).tobytes()
        return made[start - first * size : end - first * size]

    return Raw(dtype, shape, read)


class Records:
    """`blocks` each hold some rows of every field, or say what is wrong with them. Such a field is
    left out. Those `from_text` count as int64 if all their values are whole, or else as float32.

    `otherwise` reads the same files in a second way, if they leave that open.
    """

    def __init__(
        self,
        path: Path,
        blocks: Iterable[Mapping[str, Block | str]],
        *,
        from_text: bool = False,
        otherwise: Callable[[], "Records"] | None = None,
    ) -> None:
        self.otherwise = otherwise and cache(otherwise)
        self.fields: dict[str, tuple[int, ...]] = {}
        self._fractional, self._from_text, self.rows = set[str](), from_text, 0
        self._path, self._faults = path, dict[str, str]()
        with tempfile.TemporaryFile() as file:
            for block in blocks:
                file.write(self._joined(block).data)
            file.flush()
            self._file = File(path, file)
        if not self.rows:
            raise ValueError("it has no rows of numbers")
        self.fields = {n: shape for n, shape in self.fields.items() if n not in self._faults}

    def _joined(self, given: Mapping[str, Block | str]) -> Block:
        self._faults |= {name: fault for name, fault in given.items() if isinstance(fault, str)}
        block = {name: values for name, values in given.items() if not isinstance(values, str)}
        if not block:
            faults = (f"{name} {fault}" for name, fault in self._faults.items())
            raise ValueError(next(faults, "none of its columns holds numbers or images"))
        if not self.fields:
            self.fields = {name: values.shape[1:] for name, values in block.items()}
            self._dtype = np.dtype([(n, v.dtype, v.shape[1:]) for n, v in block.items()])
        joined = np.zeros(len(next(iter(block.values()))), self._dtype)
        for name, shape in self.fields.items():
            values = block.get(name)
            if values is None or (values.shape[1:], values.dtype) != (
                shape,
                self._dtype[name].base,
            ):
                self._faults.setdefault(name, "has rows of several sizes or types")
                continue
            joined[name] = values
            if values.dtype.kind == "f" and (values != values.round()).any():
                self._fractional.add(name)
        self.rows += len(joined)
        return joined

    def is_whole(self, names: Sequence[str]) -> bool:
        return self._fractional.isdisjoint(names)

    def take(self, names: Sequence[str], start: int, end: int) -> Block:
        """Rows of one field, or of several scalar ones side by side."""
        size = self._dtype.itemsize
        rows = np.frombuffer(self._file.read(start * size, end * size), self._dtype)
        return structured_to_unstructured(rows[[*names]]) if names[1:] else rows[names[0]]

    def columns(self) -> dict[str, Raw]:
        """Neighbours that differ only in a number, such as pixel0 and pixel1, make one column."""

        def stem(name: str) -> str:
            return name if self.fields[name] else re.sub(r"[_.]?\d+$", "", name) or "x"

        for name, fault in self._faults.items():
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
