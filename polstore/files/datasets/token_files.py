"""A bare file of tokens, as nanoGPT and llm.c keep them. It names neither a type nor rows."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from polstore.errors import UsageError
from polstore.files.datasets.records import Block, Records, as_raw
from polstore.files.reading import File
from polstore.store.arrays import Raw

SUFFIXES = (".bin", ".tok", ".tokens")
# The NumPy types that a token may have. One of these is called a `kind`.
TYPES = ("<u2", "<u4", "<i8", "u1")
# llm.c puts so many bytes before its tokens, and begins them with one of these numbers.
_HEADER_BYTES = 1024
_MARKS = (20240520, 20240801)


class Tokens(Records):
    """A bare file of tokens, as a table with no fields. `Windows` cuts it into rows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = File(path)
        self.fields = {}
        self.ragged = {}
        self.classes = {}
        self.faults = {}
        self.otherwise = None
        self.rows = 0
        self.texts = []
        mark = int.from_bytes(self._file.read(0, min(4, self._file.size)), "little")
        self._first = _HEADER_BYTES if mark in _MARKS else 0

    def count(self, kind: str) -> int:
        """Return how many tokens the file holds, if they have the type `kind`."""
        return (self._file.size - self._first) // np.dtype(kind).itemsize

    def span(self, kind: str, start: int, end: int) -> Block:
        """Return the tokens from `start` to `end`, read with the type `kind`."""
        width = np.dtype(kind).itemsize
        content = self._file.read(self._first + start * width, self._first + end * width)
        return np.frombuffer(content, kind)

    def columns(self) -> dict[str, Raw]:
        raise UsageError(
            f"{self._path} is a bare file of tokens, and no way to cut it into rows gives the "
            "run's batches. Check that it is the right file, or save the rows as .npy."
        )


class Windows(NamedTuple):
    """One tensor made by cutting a file of tokens of the type `kind` into rows.

    A window of `reach` tokens begins every `stride` tokens. Each row is `shape` long, and begins
    `shift` tokens into its window, since a language model's labels are its input, one token on.
    """

    kind: str
    stride: int
    reach: int
    shift: int
    dtype: str
    shape: tuple[int, ...]
    fields: tuple[str, ...] = ()

    def rows(self, table: Tokens) -> int:
        return (table.count(self.kind) - self.reach) // self.stride + 1

    def read(self, table: Records) -> Raw:
        assert isinstance(table, Tokens)

        def rows(start: int, end: int) -> Block:
            first = start * self.stride + self.shift
            tokens = table.span(self.kind, first, first + (end - 1 - start) * self.stride + length)
            return np.lib.stride_tricks.sliding_window_view(tokens, length)[:: self.stride]

        [length] = self.shape
        return as_raw(self.dtype, (self.rows(table), length), rows)

    def loses_nothing(self, table: Records) -> bool:
        """Whether the table is a file of tokens, and the windows cover it without gaps, in a type
        that is wide enough."""
        if not (isinstance(table, Tokens) and self.kind in TYPES and len(self.shape) == 1):
            return False
        [length] = self.shape
        fits = self.shift in (0, 1) and length + self.shift <= self.reach <= length + 1
        is_wide = np.dtype(self.dtype).itemsize >= np.dtype(self.kind).itemsize
        return fits and is_wide and 0 < self.stride <= self.reach and self.rows(table) > 0
