"""Finds the reading of a table that gives the types and shapes which training saw."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from math import prod
from typing import NamedTuple

from polstore.errors import Inconclusive
from polstore.files.conversions import SCALES, Column
from polstore.files.records import Records
from polstore.judge.tables import TableReading
from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.store.arrays import lazy
from polstore.store.dtypes import DTYPES, is_float

# This many readings are tried at most, and fewer if they would take more bytes than that.
_READINGS, _BYTES = 2048, 4 << 30
_PROBED_ROWS = 64


class _Selection(NamedTuple):
    fields: tuple[str, ...]
    name: str
    how: str = ""


class _Column(NamedTuple):
    proposed: Column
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
    table: Records, like: Sequence[d.Layout], unusual: bool, chosen: Sequence[_Column] = ()
) -> Iterator[list[_Column]]:
    if not like:
        yield [*chosen]
        return
    taken = {name for column in chosen for name in column.proposed.fields}
    columns = islice(_columns(table, like[0], taken, unusual), _READINGS)
    for column in chain(columns, _copies(chosen, like[0]) if unusual else ()):
        yield from _readings(table, like[1:], unusual, [*chosen, column])


def _candidates(table: Records, like: Sequence[d.Layout], tries: int) -> Iterator[list[_Column]]:
    """The unusual ones have tries of their own, so that neither kind crowds the other out."""
    yield from islice(_readings(table, like, unusual=False), tries)
    wider = islice(_readings(table, like, unusual=True), 8 * _READINGS)
    yield from islice((r for r in wider if not all(each.is_usual for each in r)), tries)


def _known_rows(proof: Proof, fed: d.Fed) -> tuple[set[bytes], bool]:
    """Digests of rows that the proof was trained on, and whether they are a whole dataset's."""
    if (source := fed.batch.source) and source.dataset < len(proof.datasets):
        table = lazy(proof.store, proof.datasets[source.dataset].table)
        return {*data.each_row(bytes(table.read(0, min(table.nbytes, 32 << 20))))}, True
    batches = Batches(proof.store, proof.header, proof.datasets)
    return {*data.each_row(batches.row_table(fed) or data.row_digests(batches.fetch(fed)))}, False


def _best_reading(table: Records, proof: Proof, fed: d.Fed) -> tuple[int, list[_Column]]:
    """With the number of its rows that were found in the proof."""
    like = sorted(fed.batch.tensors, key=lambda layout: -layout.nbytes)
    if len(like) > 8 or not all(DTYPES[layout.dtype].in_zarr for layout in like):
        return 0, []
    known, is_dataset = _known_rows(proof, fed)
    rows = min(table.rows, _PROBED_ROWS) if is_dataset else table.rows
    tries = min(max(_BYTES * fed.batch.rows // max(rows * fed.batch.nbytes, 1), 8), _READINGS)
    best, most = list[_Column](), 0
    for reading in _candidates(table, like, tries):
        heads = [e.proposed.read(table)._replace(shape=(rows, *e.proposed.shape)) for e in reading]
        if (found := sum(row in known for row in data.each_row(data.row_digests(heads)))) > most:
            best, most = reading, found
        if most >= min(rows, len(known)):
            break
    return most, best


def _reading(table: Records, proof: Proof, fed: d.Fed) -> TableReading:
    """Of a table that can be read in two ways, the one as long as the proof's dataset, or else the
    one with more of its rows."""
    source, tables = fed.batch.source, [table]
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
