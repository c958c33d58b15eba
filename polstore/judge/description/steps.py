"""Decodes what each step did, and gives a replay the steps of one interval."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from polstore.judge.description import columns as c
from polstore.judge.description.bits import Floats
from polstore.judge.description.columns import Column, Columns, Topic
from polstore.judge.description.reading import Description, Parts, Reading
from polstore.judge.description.rules import Scaler, Weighing, claimed_overflows
from polstore.judge.description.series import Series, as_integers
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.proof.batches import Batches
from polstore.store.canonical import encode

FORMS = "the forms of steps"
# The topics whose numbers may follow from counts of tokens.
WEIGHED = (Topic.FACTORS, Topic.SCALARS)


def part_of(column: Column) -> str:
    """Return the name of a column's part in the description. A report shows it up to the colon."""
    return f"{column.topic.value}: {column.detail} {column.is_whole}"


def draws(header: d.Header, steps: range, position: int) -> Floats:
    """Return what a trace's `torch.rand(1)` at that position draws in each of those steps."""
    generator = torch.Generator()
    found = []
    for step in steps:
        generator.manual_seed(
            seeds.for_traced_draw(header.signer, header.nonce or 0, step, 0, position)
        )
        found.append(float(torch.rand(1, generator=generator, dtype=torch.float32, device="cpu")))
    return np.array(found)


def agree(column: Column, ours: Floats, logged: Floats) -> bool:
    """Whether decoded and logged numbers are equal, once any floats are rounded to float32."""
    rounded = partial(as_integers, is_whole=column.is_whole, is_narrow=True)
    return np.array_equal(rounded(ours), rounded(logged))


def are_equal(ours: Columns, logged: Columns) -> bool:
    """Whether decoded and logged columns are equal in every bit."""
    return all(ours[column].tobytes() == values.tobytes() for column, values in logged.items())


class Steps:
    """The decoded steps of a whole run. Making it raises unless the description gives the table's
    forms, and numbers that `agree` with the table's.

    Some numbers follow from an interval's batches. Those are worked out only for a replay.
    """

    def __init__(self, reading: Reading, header: d.Header, table: c.Table) -> None:
        self._logged = table.columns
        self._starts = table.starts
        self._datasets = table.datasets
        self._columns: dict[Column, Floats] = {}
        self._weighings: dict[Column, Weighing] = {}
        self._overflows: list[bool] = []
        with reading.values(FORMS, ()) as values:
            self._forms: Mapping[Column, Any] = {column: values.value() for column in table.forms}
        reading.require(encode([*self._forms.values()]) == encode([*table.forms.values()]))
        bits = reading.numbers
        with bits.part(Topic.OPERATIONS.value):
            reading.require(bits.whole() == len(table.columns[c.STEPS]))
        series = Series(bits, partial(draws, header))
        for column, logged in table.columns.items():
            with bits.part(part_of(column)):
                if column.topic in WEIGHED and bits.take(1):
                    self._weighings[column] = Weighing.read(bits)
                    continue
                if column == c.SCALES and bits.take(1):
                    reading.require(len(logged) == len(table.columns[c.STEPS]))
                    self._overflows = claimed_overflows(logged)
                    ours = Scaler.read(bits).scales(self._overflows)
                else:
                    ours = series.read(len(logged), is_whole=column.is_whole)
            reading.require(column.topic == Topic.ARRANGEMENTS or agree(column, ours, logged))
            self._columns[column] = ours

    def first_settings(self) -> list[list[d.Settings]]:
        return c.Assembly(self._forms, c.cut(self._columns, self._starts, 0), ()).first_settings

    def described(self, index: int, log: d.Log, batches: Batches) -> Columns:
        """Return an interval's numbers, as the description gives them."""
        found = c.cut(self._columns, self._starts, index)
        for column, weighing in self._weighings.items():
            count = weighing.tokens.count_in
            counts = [[count(batches.fetch(each)) for each in step.passes] for step in log.steps]
            found[column] = weighing.of_counts(counts)
        return {column: found[column] for column in self._logged}

    def logged(self, index: int, log: d.Log, batches: Batches, described: Columns) -> Columns:
        """Return an interval's numbers as the prover had them. No log gives the arrangement of a
        batch's tensors, so that is found from its rows."""
        found = c.cut(self._logged, self._starts, index)
        arranged = {k: iter(v) for k, v in described.items() if k.topic == Topic.ARRANGEMENTS}
        fitting: dict[Column, list[int]] = {column: [] for column in arranged}
        for each in log.fed:
            if (column := c.arrangement_of(each.batch)) in arranged:
                fitting[column].append(batches.arrangement(each, int(next(arranged[column]))))
        return found | {column: np.array(values, float) for column, values in fitting.items()}

    def log(self, numbers: Columns, logged: d.Log) -> d.Log:
        return c.Assembly(self._forms, numbers, self._datasets).log(logged)

    def unconfirmed_bits(self, first: int, last: int, overflows: list[int]) -> int:
        """Return the price of the overflows that the scales claim from step `first` to `last`:
        nothing if the replay had just those `overflows`, or else a bit for each step."""
        claims = self._overflows[first:last]
        is_confirmed = claims == [step in overflows for step in range(first, first + len(claims))]
        return 0 if is_confirmed else len(claims)


def patched(index: int, described: Columns, patch: bytes, logged: Columns) -> Columns:
    """Decodes an interval's logged bits from a patch: its index, and each column's corrections."""
    with Reading("a step's numbers", Description(patch, b""), Parts()) as reading:
        reading.require(reading.numbers.whole() == index)
        corrected = Series(reading.numbers).corrected
        found = {k: corrected(values, is_whole=k.is_whole) for k, values in described.items()}
        reading.require(are_equal(found, logged))
        return found
