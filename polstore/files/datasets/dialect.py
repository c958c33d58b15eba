"""How a CSV file is written, as far as its first lines show it."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

_NUMBER = re.compile(r"""["' ]*([+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?)["' ]*""", re.IGNORECASE)


class Dialect(NamedTuple):
    """Unless it `is_sure`, the first line may be a header as well as a row."""

    delimiter: str
    decimal_point: str
    has_header: bool
    is_sure: bool


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(filter(None, csv.reader(lines, delimiter=delimiter)))
    return rows or [lines[0].strip("\n").split(delimiter) if lines else []]


def _delimiter(lines: Sequence[str]) -> str:
    """The first that gives all rows as many cells. The last of those read may be cut short."""
    splits = {each: rows for each in "\t;," if len((rows := _split(lines, each))[0]) > 1}
    even = (each for each, rows in splits.items() if len({*map(len, rows[:-1])}) < 2)
    return next(even, next(iter(splits), ","))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _are_numbers(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(_NUMBER.fullmatch, cells))


def _decimal_point(columns: Sequence[Sequence[str]]) -> str:
    """A comma in a column of text says nothing."""
    numeric = ["".join(cells) for cells in columns if _are_numbers(cells)]
    commas, points = (sum(mark in text for text in numeric) for mark in ",.")
    return "," if commas >= max(points, 1) else "."


def _header(first: Sequence[str], columns: Sequence[Sequence[str]]) -> tuple[bool, bool]:
    """Whether the first line is one, and whether that is sure."""
    numbers = [float(m[1].replace(",", ".")) for m in map(_NUMBER.fullmatch, first) if m]
    if len(numbers) == len(first):
        return [*first] == [*map(str, range(len(first)))], True
    texts = [
        (c, below) for c, below in zip(first, columns, strict=True) if not _NUMBER.fullmatch(c)
    ]
    if not numbers or any(_are_numbers(below) for _, below in texts):
        return True, True
    # Numbers may name columns, as years or wavelengths do, and a class's name comes again.
    is_orderly = numbers == sorted(numbers) or numbers == sorted(numbers, reverse=True)
    are_names = len({*numbers}) == len(numbers) and (
        is_orderly or all(map(float.is_integer, numbers))
    )
    return are_names and not any(cell in below for cell, below in texts), False


def of(lines: Sequence[str]) -> Dialect:
    first, *rest = _split(lines, delimiter := _delimiter(lines))
    rows = [row for row in rest if len(row) == len(first)]
    columns = [[row[at] for row in rows if row[at].strip()] for at in range(len(first))]
    point = "." if delimiter == "," else _decimal_point(columns)
    return Dialect(delimiter, point, *_header(first, columns))
