"""Writes the descriptions that the judge asks for: of a recipe, of a start, and of the steps."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial

import msgspec
import numpy as np

from polstore.errors import Inconclusive, Rejected
from polstore.freedom import rules
from polstore.freedom.code import Code, Stream, fixed, size, to_bytes, whole
from polstore.freedom.series import SHORT, Encoder, corrections
from polstore.freedom.spelling import Speller
from polstore.freedom.tensors import Choice, Sources
from polstore.judge.description import columns as c
from polstore.judge.description import recipe as r
from polstore.judge.description import steps
from polstore.judge.description.columns import Column, Columns, Topic
from polstore.judge.description.reading import (
    CONSTANTS,
    OTHER_STATE,
    SET_BY_HAND,
    Description,
    Parts,
)
from polstore.judge.description.series import as_integers
from polstore.judge.description.tensors import Origin, Shelf
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.store.arrays import Array
from polstore.store.objects import Store


class Draft:
    """A description that is being written."""

    def __init__(self, inherited: Parts) -> None:
        self.numbers = Stream(inherited.numbers)
        self._structure = Stream(inherited.structure)

    def add(self, part: str, speller: Speller) -> None:
        self.numbers.part(part, speller.numbers)
        self._structure.part(part, speller.structure)

    def finish(self) -> Description:
        return Description(self.numbers.content(), self._structure.content())


def _nonce(nonce: int) -> str:
    return "1" + whole(nonce) if nonce >> r.NONCE_BITS else "0" + fixed(nonce, r.NONCE_BITS)


def _slot(slot: d.Slot) -> tuple[object, ...]:
    layout = slot.layout
    fields = slot.role, layout.dtype, layout.shape, layout.strides, slot.same_as
    return (*fields, slot.resized) if slot.resized > 0 else fields


def _model(signed: r.Fixed, graphs: Sequence[d.Graph], places: Mapping[Array, int]) -> Speller:
    """Spell the tensors, optimizers and graphs of a recipe. `places` numbers its constants."""
    speller = Speller(signed.names)
    header = signed.header
    recipe = signed.recipe
    slots = [_slot(slot) for slot in recipe.tensors]
    optimizers = [
        (o.kind, [g.parameters for g in o.groups], o.traced, o.group_state)
        for o in recipe.optimizers
    ]
    types = [(array.dtype, array.shape) for array in places]
    speller.value([header.ranks, header.arithmetic, recipe.default_dtype, slots, optimizers, types])
    speller.value(len(graphs))
    for graph in graphs:
        speller.nodes(graph.nodes)
        code = graph.code
        fields = (code.batch, code.evaluating, code.autocast, code.attention) if code else None
        constants = [places[array] for array in graph.constants]
        speller.value([constants, graph.frozen, fields, graph.traced])
    return speller


def _constructors(signed: r.Fixed, places: Mapping[Array, int]) -> Speller:
    speller = Speller(signed.names)
    for start in signed.starts:
        speller.nodes(start.nodes)
        # In the model's order, so that layers look alike.
        keys = [slot.key for slot in signed.recipe.tensors if slot.key in start.outputs]
        speller.value(dict.fromkeys(keys) | start.outputs)
        speller.value([places[array] for array in start.constants])
    return speller


def of_recipe(
    signed: r.Fixed, store: Store, shelves: Mapping[Origin, Shelf], inherited: Parts
) -> Description:
    """Describe a recipe. Constants that are on the `shelves` are only pointed to."""
    draft = Draft(inherited)
    sources = Sources(store, shelves)
    constants = signed.constants
    choices = [sources.find(array) or Choice(Origin.ATTACHED) for array in constants]
    sources.write(draft.numbers, CONSTANTS, constants, choices)
    places = {array: place for place, array in enumerate(constants)}
    distinct = dict(zip(signed.recipe.graphs, signed.graphs, strict=True))
    draft.add(r.MODEL, _model(signed, [*distinct.values()], places))
    numbers = {digest: number for number, digest in enumerate(distinct)}
    order = [numbers[digest] for digest in signed.recipe.graphs]
    draft.numbers.part(r.GRAPH_ORDER, (whole(len(order)), *Encoder().wholes(order)))
    own = "0" if signed.header.nonce is None else "1" + _nonce(signed.header.nonce)
    nonces = (_nonce(start.nonce) for start in signed.starts)
    draft.numbers.part(r.NONCES, (own, whole(len(signed.starts)), *nonces))
    draft.add(r.CONSTRUCTORS, _constructors(signed, places))
    if signed.standard:
        speller = Speller(signed.names)
        speller.value(msgspec.to_builtins(signed.standard))
        draft.add(r.STANDARD, speller)
    return draft.finish()


def of_start(
    fixed: r.Fixed,
    outline: list[object],
    left: Mapping[str, Array],
    store: Store,
    shelves: Mapping[Origin, Shelf],
    inherited: Parts,
) -> Description:
    """Describe the first checkpoint. `left` are its tensors that no constructor builds."""
    draft = Draft(inherited)
    speller = Speller(fixed.names)
    sources = Sources(store, shelves)
    speller.value(outline)
    draft.add(OTHER_STATE, speller)
    choices = []
    for key, array in left.items():
        otherwise = Origin.COPY if key.startswith("optimizer/") else Origin.UNDESCRIBED
        choices.append(sources.find(array) or Choice(otherwise))
    sources.write(draft.numbers, SET_BY_HAND, [*left.values()], choices)
    return draft.finish()


class _Sample:
    """The intervals that will be replayed. Only their batches can show a rule."""

    def __init__(
        self, table: c.Table, logs: Mapping[int, Callable[[], d.Log]], batches: Batches | None
    ) -> None:
        self._table = table
        self._logs = logs
        self._batches = batches
        self._fetched = cache(self._fetch)

    def _fetch(self) -> rules.Sample:
        assert self._batches is not None
        taken = (step for log in self._logs.values() for step in log().steps)
        return [[self._batches.fetch(each) for each in step.passes] for step in taken]

    def weighing(self, column: Column) -> Code | None:
        """Return the code of a rule that gives the column from counts of tokens, or None."""
        if not (self._batches and self._logs):
            return None
        own = {column: self._table.columns[column]}
        numbers = [c.cut(own, self._table.starts, index)[column] for index in self._logs]
        with suppress(Inconclusive, Rejected):
            return rules.weighing(self._fetched(), np.concatenate(numbers))
        return None

    def arrangement(self, column: Column) -> int:
        """Return the order of tensors in the first batch of the column's kind, or 0 if unknown."""
        fed = (each for log in self._logs.values() for each in log().fed)
        first = next((each for each in fed if c.arrangement_of(each.batch) == column), None)
        with suppress(Inconclusive, Rejected):
            return self._batches.arrangement(first, 0) if first and self._batches else 0
        return 0


def _column(column: Column, table: c.Table, series: Encoder, sample: _Sample, width: int) -> Code:
    """Return a column's code: a series, or a rule if the series is long and a rule fits."""
    values = table.columns[column]
    if column.topic == Topic.ARRANGEMENTS:
        values = np.full(len(values), float(sample.arrangement(column)))
    write = partial(series.write, values, is_whole=column.is_whole, width=width)
    if column.topic not in steps.WEIGHED and column != c.SCALES:
        return write()
    if size(Encoder().write(values, is_whole=column.is_whole)) > SHORT:
        is_each_step = len(values) == len(table.columns[c.STEPS])
        if column.topic in steps.WEIGHED and (rule := sample.weighing(column)):
            return "1", *rule
        if column == c.SCALES and is_each_step and (rule := rules.scaler(values)):
            return "1", *rule
    return "0", *write()


def of_steps(
    signed: r.Fixed,
    table: c.Table,
    logs: Mapping[int, Callable[[], d.Log]],
    batches: Batches | None,
    inherited: Parts,
) -> Description:
    """Describe all steps of a run. `logs` are those of the intervals that will be replayed."""
    draft = Draft(inherited)
    speller = Speller(())
    count = len(table.columns[c.STEPS])
    for forms in table.forms.values():
        speller.value(forms)
    draft.add(steps.FORMS, speller)
    draft.numbers.part(Topic.OPERATIONS.value, (whole(count),))
    series = Encoder(partial(steps.draws, signed.header), count)
    sample = _Sample(table, logs, batches)
    for column in table.columns:
        width = 1
        match column:
            case Column(Topic.SETTINGS, ((int(optimizer), _), _)):
                width = len(signed.recipe.optimizers[optimizer].groups)
        draft.numbers.part(steps.part_of(column), _column(column, table, series, sample, width))
    return draft.finish()


def patch(index: int, described: Columns, logged: Columns) -> bytes:
    """Return the corrections that turn an interval's described numbers into the logged ones."""
    texts = [whole(index)]
    for column, values in described.items():
        exactly = partial(as_integers, is_whole=column.is_whole)
        wrong = exactly(values) != exactly(logged[column])
        texts.append(corrections(values, logged[column], wrong, is_whole=column.is_whole))
    return to_bytes("".join(texts))
