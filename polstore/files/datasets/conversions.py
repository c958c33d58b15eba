"""The few fixed ways in which a table can be read. Every value stays the auditor's own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polstore.files.datasets.records import Block, Records, as_raw
from polstore.files.datasets.token_files import Windows
from polstore.store.arrays import Raw
from polstore.store.dtypes import is_float


def luminance(rows: Block) -> Block:
    """Return the grey values of RGB pixels, rounded as by PIL and so by torchvision's Grayscale."""
    grey: Block = (rows.astype("int64") @ np.array([19595, 38470, 7471]) + 0x8000) >> 16
    return grey


# The ways to arrange an image's channels, by the words for them in a report.
ARRANGEMENTS: dict[str, Callable[[Block], Block]] = {
    "": lambda rows: rows,
    "with its channels first": lambda rows: np.moveaxis(rows, -1, 1),
    "in grey": luminance,
    "in grey on three channels": lambda rows: np.stack([luminance(rows)] * 3, 1),
    "by its first channel": lambda rows: rows[..., 0],
}
# Torchvision has one transform that divides, and one that multiplies.
SCALES: list[tuple[str, Callable[[Block], Block]]] = [
    ("", lambda rows: rows),
    ("divided by 255", lambda rows: rows / 255),
    ("divided by 255", lambda rows: rows * (1 / 255)),
]


class Column(NamedTuple):
    """One tensor made from some `fields` of each row. `arrangement` is a key of `ARRANGEMENTS`,
    `scale` an index of `SCALES`, and `shape` that of one row."""

    fields: tuple[str, ...]
    arrangement: str
    scale: int
    dtype: str
    shape: tuple[int, ...]

    def read(self, table: Records) -> Raw:
        def rows(start: int, end: int) -> Block:
            arranged = ARRANGEMENTS[self.arrangement](table.take(self.fields, start, end))
            return SCALES[self.scale][1](arranged.astype(self.dtype))

        return as_raw(self.dtype, (table.rows, *self.shape), rows)

    def loses_nothing(self, table: Records) -> bool:
        """Whether its type keeps the fields' fractions, if they have any."""
        return is_float(self.dtype) or table.is_whole(self.fields)


class Padded(NamedTuple):
    """One tensor made from a field whose rows have several lengths, by cutting or padding each to
    one length. If it `is_mask`, it says which places are no padding."""

    field: str
    padding: int
    is_on_the_left: bool
    is_mask: bool
    dtype: str
    shape: tuple[int, ...]
    # Empty, so that the field is not used up: it may also give its own mask and its own labels.
    fields: tuple[str, ...] = ()

    def read(self, table: Records) -> Raw:
        def rows(start: int, end: int) -> Block:
            values, lengths = table.ragged[self.field].take(start, end)
            kept = np.minimum(lengths, length)[:, None]
            places = np.arange(length) - (length - kept) * self.is_on_the_left
            is_real: Block = (places >= 0) & (places < kept)
            if self.is_mask:
                return is_real
            padded = np.full(is_real.shape, float(self.padding))
            padded[is_real] = values[((np.cumsum(lengths) - lengths)[:, None] + places)[is_real]]
            return padded

        [length] = self.shape
        return as_raw(self.dtype, (table.rows, length), rows)

    def loses_nothing(self, table: Records) -> bool:
        """Whether the table has such a field, and the type keeps any fractions of its values."""
        if self.field not in table.ragged or len(self.shape) != 1:
            return False
        return self.is_mask or is_float(self.dtype) or table.ragged[self.field].is_whole


# One tensor of a batch, as it is read from a table.
Reading = Column | Padded | Windows
