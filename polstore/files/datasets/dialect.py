"""How a CSV file is written, as far as its first lines show it."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

_NUMBER = re.compile(r"""["' ]*([+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?)["' ]*""", re.IGNORECASE)


class Dialect(NamedTuple):
    """How a CSV file is written. Unless it `is_sure`, `has_header` is only a guess."""

    delimiter: str
    decimal_point: str
    has_header: bool
    is_sure: bool


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Return the cells of each line that is not empty, up to the first that is not CSV. There is
    always at least one row."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        for row in csv.reader(lines, delimiter=delimiter):
            if row:
                rows.append(row)
    if rows:
        return rows
    return [lines[0].strip("\n").split(delimiter) if lines else []]


def _delimiter(lines: Sequence[str]) -> str:
    """Return the first of tab, semicolon and comma that splits all rows into equally many cells, or
    else the first that splits the first row. The last row is ignored, since it may be cut short."""
    uneven = []
    for delimiter in "\t;,":
        rows = _split(lines, delimiter)
        if len(rows[0]) <= 1:
            continue
        if len({len(row) for row in rows[:-1]}) <= 1:
            return delimiter
        uneven.append(delimiter)
    return uneven[0] if uneven else ","


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _are_numbers(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(is_number, cells))


def _decimal_point(columns: Sequence[Sequence[str]]) -> str:
    """Return the decimal mark that the numeric columns use. Text columns are ignored, since their
    commas are punctuation."""
    numeric = ["".join(cells) for cells in columns if _are_numbers(cells)]
    commas = sum("," in text for text in numeric)
    points = sum("." in text for text in numeric)
    return "," if commas >= max(points, 1) else "."


def _header(first: Sequence[str], columns: Sequence[Sequence[str]]) -> tuple[bool, bool]:
    """Return whether the `first` line is a header, and whether that is sure. `columns` has the
    cells below it."""
    numbers = [float(m[1].replace(",", ".")) for m in map(_NUMBER.fullmatch, first) if m]
    if len(numbers) == len(first):
        # pandas numbers the columns that have no names.
        return [*first] == [*map(str, range(len(first)))], True
    pairs = zip(first, columns, strict=True)
    texts = [(cell, below) for cell, below in pairs if not is_number(cell)]
    if not numbers or any(_are_numbers(below) for _, below in texts):
        return True, True
    # Numbers may name columns, as years or wavelengths do. A text that comes again in its column
    # is the name of a class, and so the line is a row.
    is_orderly = numbers == sorted(numbers) or numbers == sorted(numbers, reverse=True)
    are_names = len({*numbers}) == len(numbers) and (
        is_orderly or all(map(float.is_integer, numbers))
    )
    return are_names and not any(cell in below for cell, below in texts), False


def of(lines: Sequence[str]) -> Dialect:
    """Return the dialect that a file's first lines show."""
    delimiter = _delimiter(lines)
    first, *rest = _split(lines, delimiter)
    rows = [row for row in rest if len(row) == len(first)]
    columns = [[row[at] for row in rows if row[at].strip()] for at in range(len(first))]
    point = "." if delimiter == "," else _decimal_point(columns)
    return Dialect(delimiter, point, *_header(first, columns))
