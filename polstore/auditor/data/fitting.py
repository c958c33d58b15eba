"""Finds the reading of a table that gives the types and shapes which training saw."""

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

# This many readings are tried at most, and fewer if they would take more bytes than that.
_READINGS = 2048
_BYTES = 4 << 30
_PROBED_ROWS = 64


class _Selection(NamedTuple):
    fields: tuple[str, ...]
    name: str
    how: str = ""


class _Column(NamedTuple):
    proposed: Reading
    how: str
    is_usual: bool = True


def first_batch(proof: Proof) -> d.Fed | None:
    steps = proof.log(0).steps if proof.intervals else ()
    fed = (op for step in steps for op in step.operations if isinstance(op, d.Pass | d.Feed))
    return next((each for each in fed if each.batch.rows), None)


def _scalars(table: Records) -> tuple[str, ...]:
    return tuple(name for name, shape in table.fields.items() if not shape)


def _is_colour(table: Records, name: str) -> bool:
    return table.fields[name][2:] == (3,) and table.is_whole([name])


def _usual(table: Records, count: int) -> Iterator[_Selection]:
    """The fields that have that many values in a row, each with how they may be arranged."""
    for name, shape in table.fields.items():
        if prod(shape) == count:
            yield _Selection((name,), name)
        if len(shape) == 3 and prod(shape) == count:
            yield _Selection((name,), name, "with its channels first")
        if len(shape) == 3 and prod(shape[:2]) == count:
            if _is_colour(table, name):
                yield _Selection((name,), name, "in grey")
            yield _Selection((name,), name, "by its first channel")
    for name in table.classes if count == 1 else ():
        yield _Selection((name,), f"{name}, with its words numbered in sorted order,")
    scalars = _scalars(table)
    for first in range(len(scalars) - count + 1 if count > 1 else 0):
        fields = scalars[first : first + count]
        yield _Selection(fields, f"{fields[0]} to {fields[-1]}")


def _unusual(table: Records, count: int) -> Iterator[_Selection]:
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
    shape = like.shape[1:]
    for name, is_left in product(table.ragged if len(shape) == 1 else (), (False, True)):
        side = "on the left" if is_left else "on the right"
        for padding in paddings:
            column = Padded(name, padding, is_left, False, like.dtype, shape)
            yield _Column(column, f"{name} padded {side} with {padding} to {shape[0]}")
        yield _Column(Padded(name, 0, is_left, True, like.dtype, shape), f"the mask of {name}")


def _windows(table: Tokens, like: Sequence[d.Layout]) -> Iterator[list[_Column]]:
    """An input, and perhaps its labels. Rows may follow each other, or begin at every token."""
    shape = like[0].shape[1:]
    if len(shape) != 1 or len(like) > 2:
        return
    shifts = [(0,)] if len(like) == 1 else [(0, 1), (0, 0)]
    for own, stride, kind in product(shifts, (shape[0], shape[0] + 1, shape[0] - 1, 1), TYPES):
        reach = shape[0] + own[-1]
        columns = [Windows(kind, stride, reach, at, like[0].dtype, shape) for at in own]
        is_fit = all(column.loses_nothing(table) for column in columns)
        if is_fit and columns[0].read(table).nbytes * (stride == 1) <= _BYTES:
            how = f"a row of {shape[0]} every {stride} of its {np.dtype(kind).name} tokens"
            yield [_Column(column, how + ", one further on" * column.shift) for column in columns]


def _columns(table: Records, like: d.Layout, taken: set[str], unusual: bool) -> Iterator[_Column]:
    shape = like.shape[1:]
    for select in (_usual, _unusual) if unusual else (_usual,):
        for fields, name, how in select(table, prod(shape)):
            is_whole = table.is_whole(fields)
            if not taken.isdisjoint(fields) or not (is_whole or is_float(like.dtype)):
                continue
            for scale in range(len(SCALES) if is_whole and is_float(like.dtype) else 1):
                words = (name, how, f"as {like.dtype}{[*shape]}", SCALES[scale][0])
                column = Column(fields, how, scale, like.dtype, shape)
                yield _Column(column, " ".join(filter(None, words)), select is _usual)


def _copies(chosen: Sequence[_Column], like: d.Layout) -> Iterator[_Column]:
    """A language model's labels are its input again. A single value is never copied, or any
    feature could pass for the label."""
    for each in chosen if prod(like.shape[1:]) > 1 else ():
        if each.is_usual and (each.proposed.dtype, each.proposed.shape) == (
            like.dtype,
            like.shape[1:],
        ):
            yield each._replace(how=f"a copy of {each.how}", is_usual=False)


def _readings(
    table: Records,
    like: Sequence[d.Layout],
    paddings: Sequence[int],
    unusual: bool,
    chosen: Sequence[_Column] = (),
) -> Iterator[list[_Column]]:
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
    """The unusual ones have tries of their own, so that neither kind crowds the other out."""
    if isinstance(table, Tokens):
        yield from _windows(table, like)
        return
    yield from islice(_readings(table, like, paddings, unusual=False), tries)
    wider = islice(_readings(table, like, paddings, unusual=True), 8 * _READINGS)
    yield from islice((r for r in wider if not all(each.is_usual for each in r)), tries)


def _known_rows(proof: Proof, fed: d.Fed) -> tuple[set[bytes], bool]:
    """Digests of rows that the proof was trained on, and whether they are a whole dataset's."""
    if (source := fed.batch.source) and source.dataset < len(proof.datasets):
        table = lazy(proof.store, proof.datasets[source.dataset].table)
        return {*data.each_row(bytes(table.read(0, min(table.nbytes, 32 << 20))))}, True
    batches = Batches(proof.store, proof.header, proof.datasets)
    return {*data.each_row(batches.row_table(fed) or data.row_digests(batches.fetch(fed)))}, False


def _paddings(proof: Proof, fed: d.Fed) -> list[int]:
    """The usual ones, and the commonest value at each end of the first batch's rows."""
    found = [0, tokens.IGNORED]
    with suppress(Inconclusive):
        batch = Batches(proof.store, proof.header, proof.datasets).fetch(fed)
        for rows, end in product(tokens.sequences(batch).values(), (-1, 0)):
            found.append(Counter(rows[:, end].tolist()).most_common(1)[0][0])
    return [*dict.fromkeys(map(int, found))]


def _best_reading(table: Records, proof: Proof, fed: d.Fed) -> tuple[int, list[_Column]]:
    """With the number of its rows that were found in the proof."""
    like = sorted(fed.batch.tensors, key=lambda layout: -layout.nbytes)
    if len(like) > 8 or not all(DTYPES[layout.dtype].in_zarr for layout in like):
        return 0, []
    known, is_dataset = _known_rows(proof, fed)
    rows = min(table.rows, _PROBED_ROWS) if is_dataset else table.rows
    tries = min(max(_BYTES * fed.batch.rows // max(rows * fed.batch.nbytes, 1), 8), _READINGS)
    best: list[_Column] = []
    most = 0
    for reading in _candidates(table, like, _paddings(proof, fed) if table.ragged else (), tries):
        heads = [each.proposed.read(table) for each in reading]
        rows = min(heads[0].shape[0], _PROBED_ROWS) if is_dataset else heads[0].shape[0]
        heads = [each._replace(shape=(rows, *each.shape[1:])) for each in heads]
        if (found := sum(row in known for row in data.each_row(data.row_digests(heads)))) > most:
            best = reading
            most = found
        if most >= min(rows, len(known)):
            break
    return most, best


def _reading(table: Records, proof: Proof, fed: d.Fed) -> TableReading:
    """Of a table that can be read in two ways, the one as long as the proof's dataset, or else the
    one with more of its rows."""
    source = fed.batch.source
    tables = [table]
    rows = [each.rows for at, each in enumerate(proof.datasets) if source and at == source.dataset]
    if table.otherwise:
        with suppress(ValueError, OSError):
            tables.append(table.otherwise())
    fits = [(each, *_best_reading(each, proof, fed)) for each in tables]
    best, _, columns = max(fits, key=lambda fit: (bool(fit[1]), fit[0].rows in rows, fit[1]))
    words = f"Your table was read with {', and '.join(each.how for each in columns)}."
    return TableReading(
        tuple(each.proposed for each in columns), best is not table, words * bool(columns)
    )


def fit(table: Records, proof: Proof) -> TableReading:
    with suppress(Inconclusive):
        if fed := first_batch(proof):
            return _reading(table, proof, fed)
    return TableReading()
