"""Takes a proof's logs apart into forms and columns of numbers, and puts steps together again.

A form is a step without its numbers. A description must give every form and column. Steps are put
together from what it gave, so whatever is not taken apart here never reaches a replay.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from enum import Enum
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from polstore.judge.description.bits import Floats
from polstore.proof import documents as d
from polstore.store.arrays import Array
from polstore.store.dtypes import DTYPES


class Topic(Enum):
    """What a column is about. The values are the words for it in a report."""

    OPERATIONS = "operations"
    MACHINES = "machines"
    GRAPHS = "the choice of graphs"
    SIZES = "batch sizes"
    PLACES = "skipped batches"
    LOADED = "the order of the batches"
    STRIDES = "forms of batches"
    ARRANGEMENTS = "the order of columns"
    SCALARS = "single numbers in batches"
    SEEDS = "seeds"
    FACTORS = "loss factors"
    SCALES = "loss scales"
    CLIPPING = "clipping"
    SETTINGS = "optimizer settings"
    FIRST_SETTINGS = "the first optimizer settings"
    SLOTS = "numbers that the traces were given"


class Column(NamedTuple):
    """The name of one series of numbers in the logs, such as one optimizer's learning rates."""

    topic: Topic
    detail: Hashable = None
    is_whole: bool = True


Columns = Mapping[Column, Floats]
# The numbers in these two columns say which of the column's forms comes next.
STEPS = Column(Topic.OPERATIONS)
MACHINES = Column(Topic.MACHINES)
# A GradScaler's scale in each step.
SCALES = Column(Topic.SCALES, is_whole=False)
# In a form, these stand for a column's next number. Any other value is in a list of its own.
_WHOLE = 0
_FLOAT = 1
_NO_CHANGE: d.Settings = {}


def arrangement_of(batch: d.Batch) -> Column | None:
    """Return the column that says in which order a batch has its dataset's tensors, or None.
    Tensors of one type can be fed in any order, and only the batch's rows show in which."""
    types = tuple((layout.dtype, layout.shape[1:]) for layout in batch.tensors)
    if isinstance(batch.source, d.Ordered) and len(set(types)) < len(types):
        return Column(Topic.ARRANGEMENTS, (batch.source.dataset, types))
    return None


def _value_of(scalar: Array) -> int | float:
    """Return a finite float32 or float64 as a float, and any other scalar's bytes as an int."""
    content = scalar.inline or b""
    if scalar.dtype in ("float32", "float64"):
        value = float(np.frombuffer(content, scalar.dtype)[0])
        if math.isfinite(value):
            return value
    return int.from_bytes(content, "little", signed=True)


def _scalar(dtype: str, value: int | float) -> Array:
    if isinstance(value, float):
        return Array(dtype, (), np.array(value, dtype).tobytes())
    return Array(dtype, (), value.to_bytes(DTYPES[dtype].width, "little", signed=True))


class Table:
    """All the logs of a proof, taken apart. Add each in turn, and then call `finish`."""

    def __init__(self, recipe: d.Recipe, datasets: Sequence[d.Dataset]) -> None:
        self._recipe = recipe
        self.datasets = datasets
        self._growing: defaultdict[Column, array[float]] = defaultdict(lambda: array("d"))
        self._forms: defaultdict[Column, dict[Hashable, int]] = defaultdict(dict)
        # Each interval's updates, which wait until it is known what they ever change.
        self._updates: list[list[d.Update]] = []
        # For each interval and one more, where it begins in the columns that have begun.
        self.starts: list[dict[Column, int]] = [{}]
        self.columns: dict[Column, Floats] = {}
        self.forms: dict[Column, list[Any]] = {}

    def _put(self, topic: Topic, detail: Hashable, value: Any) -> Hashable:
        """Add a number to its column, and return what stands for the value in a form."""
        is_whole = type(value) is int and abs(value) < 2**53
        if not is_whole and type(value) is not float:
            return (value,)
        self._growing[Column(topic, detail, is_whole)].append(value)
        return _WHOLE if is_whole else _FLOAT

    def _put_form(self, column: Column, form: Hashable) -> None:
        known = self._forms[column]
        self._growing[column].append(known.setdefault(form, len(known)))

    def _batch(self, batch: d.Batch, rank: int) -> Hashable:
        """Return a batch's form. Unless it is seeded or a script's, only its scalars are described:
        the rest is the prover's choice, as the report says."""
        scalars = tuple(
            (each.dtype, self._put(Topic.SCALARS, position, _value_of(each)))
            for position, each in enumerate(batch.scalars)
        )
        if loaded := batch.loaded:
            whose = (loaded.loader, rank, loaded.picks)
            at = (loaded.epoch, loaded.place)
            strides = (
                self._put_each(Topic.STRIDES, n, x.strides) for n, x in enumerate(batch.tensors)
            )
            return scalars, (whose, self._put_each(Topic.LOADED, whose, at), (*strides,))
        source = batch.source
        if not isinstance(source, d.Ordered) or source.dataset >= len(self.datasets):
            return scalars, None
        place = source.epoch * self.datasets[source.dataset].rows + source.offset
        if arrangement := arrangement_of(batch):
            self._growing[arrangement].append(0)
        layouts = tuple(
            (each.dtype, each.shape[1:], self._put_each(Topic.STRIDES, position, each.strides))
            for position, each in enumerate(batch.tensors)
        )
        rows = self._put(Topic.SIZES, None, batch.rows)
        where = self._put(Topic.PLACES, source.dataset, place)
        return scalars, (source.dataset, where, rows, layouts)

    def _put_each(self, topic: Topic, detail: Hashable, values: Sequence[Any]) -> Hashable:
        return tuple(self._put(topic, (detail, at), value) for at, value in enumerate(values))

    def _operation(self, op: d.Operation, scale: float) -> Hashable:
        match op:
            case d.Pass():
                return (
                    "pass",
                    self._put(Topic.GRAPHS, None, op.graph),
                    self._put_each(Topic.OPERATIONS, "pass", (op.rank, op.turn)),
                    self._batch(op.batch, op.rank),
                    self._put(Topic.FACTORS, None, op.factor and op.factor / scale),
                    self._put(Topic.SEEDS, None, op.seed),
                )
            case d.Feed():
                return (
                    "feed",
                    self._put(Topic.OPERATIONS, "feed", op.rank),
                    self._batch(op.batch, op.rank),
                )
            case d.Traced():
                return (
                    "traced",
                    self._put(Topic.GRAPHS, None, op.graph),
                    self._put_each(Topic.OPERATIONS, "traced", (op.rank, op.turn, op.stream)),
                    self._put_each(Topic.SLOTS, None, op.numbers),
                )
            case d.Clip():
                return "clip", self._put_each(Topic.CLIPPING, None, (op.limit, op.norm))
            case d.Update() if op.optimizer < len(self._recipe.optimizers):
                self._updates[-1].append(op)
                return "update", op.optimizer, len(op.settings)
            case d.Unscale():
                return "unscale", op.optimizer
        return ("reduce",)

    def add(self, log: d.Log) -> None:
        used = log.environment
        kernels = (tuple(sorted(each.items())) for each in (used.precision, used.switches))
        machine = used.device, used.threads, *kernels, used.workspace
        self._updates.append([])
        for step in log.steps:
            operations = tuple(self._operation(op, step.scale or 1) for op in step.operations)
            self._put_form(
                STEPS, (step.zeroed, self._put(Topic.SCALES, None, step.scale), operations)
            )
            self._put_form(MACHINES, machine)
        self.starts.append({column: len(values) for column, values in self._growing.items()})

    def _put_settings(self, topic: Topic, index: int, groups: Sequence[d.Settings]) -> None:
        def put(name: str, value: Any) -> Hashable:
            if isinstance(value, list):
                return name, True, self._put_each(topic, (index, name), _as_floats(name, value))
            return name, False, self._put_each(topic, (index, name), _as_floats(name, [value]))

        form = tuple(tuple(put(*item) for item in sorted(group.items())) for group in groups)
        self._put_form(Column(topic, index), form)

    def _changing(self, index: int) -> list[d.Settings]:
        """Return each group's first values of the settings that an optimizer ever changes."""
        updates = (update for update in chain(*self._updates) if update.optimizer == index)
        names = {name for update in updates for name in chain(*update.settings)}
        groups = (group.settings for group in self._recipe.optimizers[index].groups)
        return [{name: group[name] for name in names & group.keys()} for group in groups]

    def finish(self) -> None:
        """Add the optimizers' settings, and fill `columns` and `forms`.

        A setting that ever changes is taken from every group and update, so that a schedule stays
        one series where it happens to meet its first value.
        """
        usual = [*map(self._changing, range(len(self._recipe.optimizers)))]
        for index, optimizer in enumerate(self._recipe.optimizers):
            self._put_settings(Topic.FIRST_SETTINGS, index, [g.settings for g in optimizer.groups])
        for interval, starts in zip(self._updates, self.starts[1:], strict=True):
            for update in interval:
                pairs = zip_longest(usual[update.optimizer], update.settings, fillvalue=_NO_CHANGE)
                self._put_settings(Topic.SETTINGS, update.optimizer, [a | b for a, b in pairs])
            starts |= {c: len(v) for c, v in self._growing.items() if c.topic == Topic.SETTINGS}
        self.columns = {column: np.array(values) for column, values in self._growing.items()}
        self.forms = {column: [*known] for column, known in self._forms.items()}
        self._growing.clear()
        self._updates.clear()


def _as_floats(name: str, values: Sequence[Any]) -> list[Any]:
    """Return a setting's ints as floats, so that 0 is like 0.0. A count of steps stays whole."""
    is_count = name == "ns_steps"
    return [float(v) if type(v) is int and abs(v) < 2**53 and not is_count else v for v in values]


def cut(
    columns: Columns, starts: Sequence[Mapping[Column, int]], index: int
) -> dict[Column, Floats]:
    """Return one interval's part of each column. The first settings belong whole to every one."""
    begin, end = starts[index : index + 2]
    found = dict(columns)
    for column, values in columns.items():
        if column.topic != Topic.FIRST_SETTINGS:
            found[column] = values[begin.get(column, 0) : end.get(column, 0)]
    return found


class Assembly:
    """Puts an interval's steps together from decoded forms and columns."""

    def __init__(
        self, forms: Mapping[Column, Sequence[Any]], columns: Columns, datasets: Sequence[d.Dataset]
    ) -> None:
        self._forms = forms
        self._datasets = datasets
        self._columns: dict[Column, Iterator[float]] = {
            column: iter(values.tolist()) for column, values in columns.items()
        }
        firsts = (column for column in forms if column.topic == Topic.FIRST_SETTINGS)
        # For each optimizer, its groups' settings as the recipe has them.
        self.first_settings = [self._settings(column) for column in firsts]

    def _take(self, topic: Topic, detail: Hashable, token: Any) -> Any:
        """Return the value that a form's token stands for: its own, or its column's next number."""
        if isinstance(token, list):
            return token[0]
        value = next(self._columns[Column(topic, detail, token == _WHOLE)])
        return int(value) if token == _WHOLE else value

    def _take_each(self, topic: Topic, detail: Hashable, tokens: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(self._take(topic, (detail, at), token) for at, token in enumerate(tokens))

    def _take_form(self, column: Column) -> Any:
        return self._forms[column][int(next(self._columns[column]))]

    def _settings(self, column: Column) -> list[d.Settings]:
        def take(name: str, is_list: bool, tokens: Sequence[Any]) -> tuple[str, Any]:
            values = self._take_each(column.topic, (column.detail, name), tokens)
            return name, [*values] if is_list else values[0]

        return [dict(take(*item) for item in group) for group in self._take_form(column)]

    def _batch(self, form: Any, logged: d.Batch) -> d.Batch:
        """Rebuild a batch. A seeded one takes from the log only a digest to be checked against."""
        scalars = tuple(
            _scalar(dtype, self._take(Topic.SCALARS, position, token))
            for position, (dtype, token) in enumerate(form[0])
        )
        if form[1] is None:
            return replace(logged, scalars=scalars)
        if logged.loaded:
            # The logged types and shapes must be those of the script's batch.
            (loader, rank, picks), place, strides = form[1]
            epoch, place = self._take_each(Topic.LOADED, (loader, rank, (*picks,)), place)
            tensors = tuple(
                replace(layout, strides=self._take_each(Topic.STRIDES, position, own))
                for position, (layout, own) in enumerate(zip(logged.tensors, strides, strict=True))
            )
            loaded = d.Loaded(loader, epoch, place, (*picks,))
            return d.Batch(logged.digest, tensors, scalars, loaded=loaded)
        dataset, place, rows, layouts = form[1]
        rows = self._take(Topic.SIZES, None, rows)
        place = self._take(Topic.PLACES, dataset, place)
        tensors = tuple(
            d.Layout(dtype, (rows, *shape), self._take_each(Topic.STRIDES, position, strides))
            for position, (dtype, shape, strides) in enumerate(layouts)
        )
        source = d.Ordered(dataset, *divmod(place, self._datasets[dataset].rows))
        return d.Batch(logged.digest, tensors, scalars, source)

    def _operation(self, form: Any, scale: float, logged: Any) -> d.Operation:
        take: Callable[..., Any] = self._take
        match form:
            case "pass", graph, whose, batch, factor, seed:
                rank, turn = self._take_each(Topic.OPERATIONS, "pass", whose)
                factor = take(Topic.FACTORS, None, factor)
                seed = take(Topic.SEEDS, None, seed)
                graph = take(Topic.GRAPHS, None, graph)
                batch = self._batch(batch, logged.batch)
                return d.Pass(graph, batch, factor and factor * scale, None, rank, turn, seed)
            case "feed", rank, batch:
                batch = self._batch(batch, logged.batch)
                return d.Feed(batch, take(Topic.OPERATIONS, "feed", rank))
            case "traced", graph, whose, numbers:
                rank, turn, stream = self._take_each(Topic.OPERATIONS, "traced", whose)
                graph = take(Topic.GRAPHS, None, graph)
                numbers = self._take_each(Topic.SLOTS, None, numbers)
                # The outcome is only compared with the replay's, and can excuse nothing.
                return d.Traced(graph, numbers, None, rank, turn, stream, logged.outcome)
            case "clip", given:
                return d.Clip(*self._take_each(Topic.CLIPPING, None, given))
            case "update", optimizer, count:
                changed = self._settings(Column(Topic.SETTINGS, optimizer))
                groups = zip(self.first_settings[optimizer], changed[:count], strict=False)
                return d.Update(tuple(first | own for first, own in groups), optimizer)
            case "unscale", optimizer:
                return d.Unscale(optimizer)
        return d.Reduce()

    def log(self, logged: d.Log) -> d.Log:
        """Return the log to replay. `logged` gives only what is not described, such as digests."""
        steps = []
        for step in logged.steps:
            zeroed, scale, forms = self._take_form(STEPS)
            scale = self._take(Topic.SCALES, None, scale)
            pairs = zip(forms, step.operations, strict=True)
            operations = tuple(self._operation(form, scale or 1, op) for form, op in pairs)
            steps.append(d.Step(operations, tuple(map(tuple, zeroed)), scale))
        device, threads, precision, switches, workspace = self._take_form(MACHINES)
        # Torch's version is for messages alone.
        about = logged.environment.torch, device, threads, "", dict(precision), dict(switches)
        return d.Log(tuple(steps), d.Environment(*about, workspace))
