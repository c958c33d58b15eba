"""Gives a table's fields the types and shapes that training saw.

The proof only picks among a few fixed readings, so every value is still the auditor's own.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from polstore.errors import Inconclusive
from polstore.files.records import Block, Records, as_raw
from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.store.arrays import Raw, lazy
from polstore.store.dtypes import DTYPES, is_float

# This many readings are tried at most, and fewer if they would take more bytes than that.
_READINGS, _BYTES = 2048, 4 << 30
_PROBED_ROWS = 64
_ARRANGEMENTS: dict[str, Callable[[Block], Block]] = {
    "": lambda rows: rows,
    "with its channels first": lambda rows: np.moveaxis(rows, -1, 1),
    "in grey": lambda rows: rows[..., 0],
}
# Torchvision has one transform that divides, and one that multiplies.
_SCALES: list[tuple[str, Callable[[Block], Block]]] = [
    ("", lambda rows: rows),
    ("divided by 255", lambda rows: rows / 255),
    ("divided by 255", lambda rows: rows * (1 / 255)),
]


class Own(NamedTuple):
    """`how` says how a table was read."""

    rows: data.LocalRows
    how: str = ""


class _Column(NamedTuple):
    fields: tuple[str, ...]
    how: str
    raw: Raw


def first_batch(proof: Proof) -> d.Fed | None:
    steps = proof.log(0).steps if proof.intervals else ()
    fed = (op for step in steps for op in step.operations if isinstance(op, d.Pass | d.Feed))
    return next((each for each in fed if each.batch.rows), None)


def _selections(table: Records, count: int) -> Iterator[tuple[tuple[str, ...], str]]:
    """The fields that have that many values in a row, each with how they may be arranged."""
    for name, shape in table.fields.items():
        if prod(shape) == count:
            yield (name,), ""
        if len(shape) == 3 and prod(shape) == count:
            yield (name,), "with its channels first"
        if len(shape) == 3 and prod(shape[:2]) == count:
            yield (name,), "in grey"
    scalars = tuple(name for name, shape in table.fields.items() if not shape)
    for first in range(len(scalars) - count + 1 if count > 1 else 0):
        yield scalars[first : first + count], ""


def _columns(table: Records, like: d.Layout, taken: set[str]) -> Iterator[_Column]:
    def rows(fields: Sequence[str], how: str, scale: int, start: int, end: int) -> Block:
        arranged = _ARRANGEMENTS[how](table.take(fields, start, end))
        return _SCALES[scale][1](arranged.astype(like.dtype))

    shape = (table.rows, *like.shape[1:])
    for fields, how in _selections(table, prod(shape[1:])):
        is_whole = table.is_whole(fields)
        if not taken.isdisjoint(fields) or not (is_whole or is_float(like.dtype)):
            continue
        name = fields[0] if len(fields) == 1 else f"{fields[0]} to {fields[-1]}"
        for scale in range(len(_SCALES) if is_whole and is_float(like.dtype) else 1):
            words = filter(None, (name, how, f"as {like.dtype}{[*shape[1:]]}", _SCALES[scale][0]))
            raw = as_raw(like.dtype, shape, partial(rows, fields, how, scale))
            yield _Column(fields, " ".join(words), raw)


def _readings(table: Records, like: Sequence[d.Layout], taken: set[str]) -> Iterator[list[_Column]]:
    if not like:
        yield []
        return
    for column in islice(_columns(table, like[0], taken), _READINGS):
        for rest in _readings(table, like[1:], {*taken, *column.fields}):
            yield [column, *rest]


def _known_rows(proof: Proof, fed: d.Fed) -> tuple[set[bytes], bool]:
    """Digests of rows that the proof was trained on, and whether they are a whole dataset's."""
    if (source := fed.batch.source) and source.dataset < len(proof.datasets):
        table = lazy(proof.store, proof.datasets[source.dataset].table)
        return {*data.each_row(bytes(table.read(0, min(table.nbytes, 32 << 20))))}, True
    batches = Batches(proof.store, proof.header, proof.datasets)
    return {*data.each_row(batches.row_table(fed) or data.row_digests(batches.fetch(fed)))}, False


def _best_reading(table: Records, proof: Proof, fed: d.Fed) -> list[_Column]:
    like = sorted(fed.batch.tensors, key=lambda layout: -layout.nbytes)
    if len(like) > 8 or not all(DTYPES[layout.dtype].in_zarr for layout in like):
        return []
    known, is_dataset = _known_rows(proof, fed)
    rows = min(table.rows, _PROBED_ROWS) if is_dataset else table.rows
    tries = min(max(_BYTES * fed.batch.rows // max(rows * fed.batch.nbytes, 1), 8), _READINGS)
    best, most = list[_Column](), 0
    for reading in islice(_readings(table, like, set()), tries):
        heads = [each.raw._replace(shape=(rows, *each.raw.shape[1:])) for each in reading]
        if (found := sum(row in known for row in data.each_row(data.row_digests(heads)))) > most:
            best, most = reading, found
        if most >= min(rows, len(known)):
            break
    return best


def fit(loaded: dict[str, Raw] | Records, proof: Proof) -> Own:
    if not isinstance(loaded, Records):
        return Own(data.LocalRows([*loaded.values()]))
    with suppress(Inconclusive):
        if (fed := first_batch(proof)) and (reading := _best_reading(loaded, proof, fed)):
            how = f"Your table was read with {', and '.join(each.how for each in reading)}."
            return Own(data.LocalRows([each.raw for each in reading]), how)
    return Own(data.LocalRows([*loaded.columns().values()]))
