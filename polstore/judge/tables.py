"""Checks a proposed reading of the auditor's table."""

from math import prod
from typing import NamedTuple

from polstore.errors import Inconclusive
from polstore.files.datasets.conversions import Reading
from polstore.files.datasets.records import Records
from polstore.proof.data import LocalRows
from polstore.store.arrays import Raw


class TableReading(NamedTuple):
    """A finder's proposal of how a table was turned into tensors. Some files can be read as either
    of two tables, and `is_other_table` picks the second. `words` are for the report."""

    columns: tuple[Reading, ...] = ()
    is_other_table: bool = False
    words: str = ""


def rows_of(loaded: dict[str, Raw] | Records, reading: TableReading) -> LocalRows:
    """Return the auditor's data as tensors. Raises if the proposed `reading` of a table names an
    unknown field, takes one twice or loses information."""
    if not isinstance(loaded, Records):
        return LocalRows([*loaded.values()])
    if not reading.columns:
        return LocalRows([*loaded.columns().values()])
    table = loaded.otherwise() if reading.is_other_table and loaded.otherwise else loaded
    # A language model's labels are its input again. A single value is never taken twice, or any
    # feature could pass for the label.
    single = [column for column in reading.columns if prod(column.shape) == 1]
    distinct = [*single, *({*reading.columns} - {*single})]
    fields = [name for column in distinct for name in column.fields]
    is_known = len({*fields} & {*table.fields, *table.classes}) == len(fields)
    if not (is_known and all(column.loses_nothing(table) for column in distinct)):
        raise Inconclusive("your table cannot be read in the way that the proof seems to need.")
    return LocalRows([column.read(table) for column in reading.columns])
