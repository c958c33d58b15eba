"""Finds the reading of a table that gives the types and shapes which training saw.

A reading says how each tensor of a batch is made from the table's fields. The one that gives most
of the proof's row digests is proposed, and the judge checks it.

A reading picks the columns, the batch's type and shape, channels first, grey, and division by 255.
Words are numbered in sorted order, and lists of several lengths are cut or padded on either side. A
label may stand among the features, and a column may be used twice, as `input_ids` are for `labels`.
An image folder is also tried without its hidden images, and a CSV with and without a header if its
first line could be either.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, product
from math import prod
from typing import NamedTuple

import numpy as np

from polstore.errors import Inconclusive
from polstore.files.datasets.conversions import SCALES, Column, Padded, Reading
from polstore.files.datasets.records import Records
from polstore.files.datasets.token_files import TYPES, Tokens, Windows
from polstore.judge.tables import TableReading
from polstore.proof import data, tokens
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.store.arrays import lazy
from polstore.store.dtypes import DTYPES, is_float

# This many readings are tried at most.
_READINGS = 2048
# Fewer are tried if together they would take more bytes than this.
_BYTES = 4 << 30
# Against the digests of a whole dataset, a reading is tried on only this many rows.
_PROBED_ROWS = 64


class _Selection(NamedTuple):
    """Some fields of a table, their `name` in a report, and `how` their values are arranged."""

    fields: tuple[str, ...]
    name: str
    how: str = ""


class _Column(NamedTuple):
    """One way to make a batch's tensor from the table, with `how` in a report's words."""

    proposed: Reading
    how: str
    is_usual: bool = True


def first_batch(proof: Proof) -> d.Fed | None:
    """Return the first batch of the first interval that has any rows, or None."""
    steps = proof.log(0).steps if proof.intervals else ()
    fed = (op for step in steps for op in step.operations if isinstance(op, d.Pass | d.Feed))
    return next((each for each in fed if each.batch.rows), None)


def _scalars(table: Records) -> tuple[str, ...]:
    """Return the names of the fields that hold one number in each row."""
    return tuple(name for name, shape in table.fields.items() if not shape)


def _is_colour(table: Records, name: str) -> bool:
    return table.fields[name][2:] == (3,) and table.is_whole([name])


def _usual(table: Records, count: int) -> Iterator[_Selection]:
    """Yield the usual selections with `count` values in a row: one field, or adjacent scalars."""
    for name, shape in table.fields.items():
        if prod(shape) == count:
            yield _Selection((name,), name)
        if len(shape) == 3 and prod(shape) == count:
            yield _Selection((name,), name, "with its channels first")
        if len(shape) == 3 and prod(shape[:2]) == count:
            if _is_colour(table, name):
                yield _Selection((name,), name, "in grey")
            yield _Selection((name,), name, "by its first channel")
    if count == 1:
        for name in table.classes:
            yield _Selection((name,), f"{name}, with its words numbered in sorted order,")
    elif count > 1:
        scalars = _scalars(table)
        for first in range(len(scalars) - count + 1):
            fields = scalars[first : first + count]
            yield _Selection(fields, f"{fields[0]} to {fields[-1]}")


def _unusual(table: Records, count: int) -> Iterator[_Selection]:
    """Yield the rarer selections: an image in grey on three channels, or scalars with a gap."""
    for name, shape in table.fields.items():
        if _is_colour(table, name) and prod(shape) == count:
            yield _Selection((name,), name, "in grey on three channels")
    # A label may stand among the features. Its name is then unlike theirs, so those come first.
    scalars = _scalars(table)
    stems = [name.rstrip("0123456789") for name in scalars]
    alike = Counter(stems)
    for gap in sorted(range(len(scalars)), key=lambda at: alike[stems[at]]):
        for first in range(max(gap - count + 1, 0), min(gap, len(scalars) - count)):
            fields = scalars[first:gap] + scalars[gap + 1 : first + count + 1]
            yield _Selection(fields, f"{fields[0]} to {fields[-1]} without {scalars[gap]}")


def _padded(table: Records, like: d.Layout, paddings: Sequence[int]) -> Iterator[_Column]:
    """Yield the ways to pad a field of uneven rows to the length of `like`, and their masks."""
    shape = like.shape[1:]
    if len(shape) != 1:
        return
    for name, is_left in product(table.ragged, (False, True)):
        side = "on the left" if is_left else "on the right"
        for padding in paddings:
            column = Padded(name, padding, is_left, False, like.dtype, shape)
            yield _Column(column, f"{name} padded {side} with {padding} to {shape[0]}")
        yield _Column(Padded(name, 0, is_left, True, like.dtype, shape), f"the mask of {name}")


def _windows(table: Tokens, like: Sequence[d.Layout]) -> Iterator[list[_Column]]:
    """Yield the readings that cut a file of tokens into an input, and perhaps its labels.

    Rows may follow each other, or begin at every token.
    """
    shape = like[0].shape[1:]
    if len(shape) != 1 or len(like) > 2:
        return
    shifts = [(0,)] if len(like) == 1 else [(0, 1), (0, 0)]
    for own, stride, kind in product(shifts, (shape[0], shape[0] + 1, shape[0] - 1, 1), TYPES):
        reach = shape[0] + own[-1]
        columns = [Windows(kind, stride, reach, at, like[0].dtype, shape) for at in own]
        is_fit = all(column.loses_nothing(table) for column in columns)
        if not is_fit:
            continue
        nbytes = columns[0].read(table).nbytes
        if stride == 1 and nbytes > _BYTES:
            continue
        how = f"a row of {shape[0]} every {stride} of its {np.dtype(kind).name} tokens"
        yield [_Column(each, f"{how}, one further on" if each.shift else how) for each in columns]


def _columns(table: Records, like: d.Layout, taken: set[str], unusual: bool) -> Iterator[_Column]:
    """Yield the ways to make a tensor like that from fields that are not yet `taken`."""
    shape = like.shape[1:]
    selectors = [_usual, _unusual] if unusual else [_usual]
    for select in selectors:
        for fields, name, how in select(table, prod(shape)):
            is_whole = table.is_whole(fields)
            if not taken.isdisjoint(fields) or not (is_whole or is_float(like.dtype)):
                continue
            scales = len(SCALES) if is_whole and is_float(like.dtype) else 1
            for scale in range(scales):
                parts = (name, how, f"as {like.dtype}{[*shape]}", SCALES[scale][0])
                words = " ".join(part for part in parts if part)
                column = Column(fields, how, scale, like.dtype, shape)
                yield _Column(column, words, is_usual=select is _usual)


def _copies(chosen: Sequence[_Column], like: d.Layout) -> Iterator[_Column]:
    """Yield the chosen columns that could also be this tensor, as a language model's labels are
    its input again. A single value is never copied, or any feature could pass for the label."""
    shape = like.shape[1:]
    if prod(shape) <= 1:
        return
    for column in chosen:
        proposed = column.proposed
        if column.is_usual and proposed.dtype == like.dtype and proposed.shape == shape:
            yield column._replace(how=f"a copy of {column.how}", is_usual=False)


def _readings(
    table: Records,
    like: Sequence[d.Layout],
    paddings: Sequence[int],
    unusual: bool,
    chosen: Sequence[_Column] = (),
) -> Iterator[list[_Column]]:
    """Yield each way to extend `chosen` with a column for every tensor in `like`."""
    if not like:
        yield [*chosen]
        return
    taken = {name for column in chosen for name in column.proposed.fields}
    columns = islice(_columns(table, like[0], taken, unusual), _READINGS)
    copies = _copies(chosen, like[0]) if unusual else ()
    for column in chain(columns, _padded(table, like[0], paddings), copies):
        yield from _readings(table, like[1:], paddings, unusual, [*chosen, column])


def _candidates(
    table: Records, like: Sequence[d.Layout], paddings: Sequence[int], tries: int
) -> Iterator[list[_Column]]:
    """Yield the readings to try: up to `tries` usual ones, and then as many unusual ones.

    Each kind has its own limit, so that neither crowds the other out.
    """
    if isinstance(table, Tokens):
        yield from _windows(table, like)
        return
    yield from islice(_readings(table, like, paddings, unusual=False), tries)
    wider = islice(_readings(table, like, paddings, unusual=True), 8 * _READINGS)
    yield from islice((r for r in wider if not all(each.is_usual for each in r)), tries)


def _known_rows(proof: Proof, fed: d.Fed) -> tuple[set[bytes], bool]:
    """Return digests of rows that the run trained on, and whether they come from a dataset's table
    rather than from the one batch."""
    if (source := fed.batch.source) and source.dataset < len(proof.datasets):
        table = lazy(proof.store, proof.datasets[source.dataset].table)
        return {*data.each_row(bytes(table.read(0, min(table.nbytes, 32 << 20))))}, True
    batches = Batches(proof.store, proof.header, proof.datasets)
    return {*data.each_row(batches.row_table(fed) or data.row_digests(batches.fetch(fed)))}, False


def _paddings(proof: Proof, fed: d.Fed) -> list[int]:
    """Return the values that rows may be padded with: 0, the ignored label, and the commonest value
    at each end of the batch's rows."""
    found = [0, tokens.IGNORED]
    with suppress(Inconclusive):
        batch = Batches(proof.store, proof.header, proof.datasets).fetch(fed)
        for rows, end in product(tokens.sequences(batch).values(), (-1, 0)):
            found.append(Counter(rows[:, end].tolist()).most_common(1)[0][0])
    return [*dict.fromkeys(map(int, found))]


def _best_reading(table: Records, proof: Proof, fed: d.Fed) -> tuple[int, list[_Column]]:
    """Return how many rows of the best reading were found in the proof, and that reading."""
    like = sorted(fed.batch.tensors, key=lambda layout: -layout.nbytes)
    if len(like) > 8 or not all(DTYPES[layout.dtype].in_zarr for layout in like):
        return 0, []
    known, is_dataset = _known_rows(proof, fed)
    rows = min(table.rows, _PROBED_ROWS) if is_dataset else table.rows
    tries = min(max(_BYTES * fed.batch.rows // max(rows * fed.batch.nbytes, 1), 8), _READINGS)
    best: list[_Column] = []
    most = 0
    paddings = _paddings(proof, fed) if table.ragged else []
    for reading in _candidates(table, like, paddings, tries):
        heads = [each.proposed.read(table) for each in reading]
        rows = min(heads[0].shape[0], _PROBED_ROWS) if is_dataset else heads[0].shape[0]
        heads = [each._replace(shape=(rows, *each.shape[1:])) for each in heads]
        found = sum(row in known for row in data.each_row(data.row_digests(heads)))
        if found > most:
            best = reading
            most = found
        if most >= min(rows, len(known)):
            break
    return most, best


def _reading(table: Records, proof: Proof, fed: d.Fed) -> TableReading:
    """Return the best reading of the table.

    Some files can be parsed as either of two tables. If both have rows of the proof, the one as
    long as the proof's dataset wins, or else the one with more such rows.
    """
    source = fed.batch.source
    tables = [table]
    rows = [each.rows for at, each in enumerate(proof.datasets) if source and at == source.dataset]
    if table.otherwise:
        with suppress(ValueError, OSError):
            tables.append(table.otherwise())
    fits = [(each, *_best_reading(each, proof, fed)) for each in tables]
    best, _, columns = max(fits, key=lambda fit: (bool(fit[1]), fit[0].rows in rows, fit[1]))
    words = ""
    if columns:
        words = f"Your table was read with {', and '.join(each.how for each in columns)}."
    return TableReading(tuple(each.proposed for each in columns), best is not table, words)


def fit(table: Records, proof: Proof) -> TableReading:
    """Return how training seems to have read the table. It has no columns if nothing fits."""
    with suppress(Inconclusive):
        if fed := first_batch(proof):
            return _reading(table, proof, fed)
    return TableReading()
