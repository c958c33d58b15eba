"""The few fixed ways in which a table can be read. Every value stays the auditor's own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polstore.files.datasets.records import Block, Records, as_raw
from polstore.files.datasets.token_files import Windows
from polstore.store.arrays import Raw
from polstore.store.dtypes import is_float


def luminance(rows: Block) -> Block:
    """Of RGB pixels, as PIL rounds it, and so torchvision's Grayscale."""
    grey: Block = (rows.astype("int64") @ np.array([19595, 38470, 7471]) + 0x8000) >> 16
    return grey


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
    """Some fields of each row, arranged and scaled in one of those ways, as one tensor."""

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
        return is_float(self.dtype) or table.is_whole(self.fields)


class Padded(NamedTuple):
    """A field whose rows have several lengths, each cut or padded to one. Or its mask."""

    field: str
    padding: int
    is_on_the_left: bool
    is_mask: bool
    dtype: str
    shape: tuple[int, ...]
    # It may be taken again, as its own mask and as its own labels.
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
        if self.field not in table.ragged or len(self.shape) != 1:
            return False
        return self.is_mask or is_float(self.dtype) or table.ragged[self.field].is_whole


# One tensor of a batch, as it is read from a table.
Reading = Column | Padded | Windows
