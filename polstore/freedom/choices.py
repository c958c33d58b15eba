"""What the prover chose at each step, gathered from the logs into series, and their length."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from polstore.freedom.formulas import Floats
from polstore.freedom.series import SLACK, Describer
from polstore.freedom.slots import Slots
from polstore.freedom.structure import NONCE_BITS, compressed_bits
from polstore.proof import documents as d
from polstore.recipe.tensors import as_numbers, from_raw
from polstore.store.arrays import Array, Raw
from polstore.store.canonical import digest

# The kinds that every run begins with are chosen from few, and need no spelling out.
_FIRST_KIND_BITS = 8.0
# A step computes with one minus these, so values near 1 differ by much.
_COMPLEMENTED = ("dampening", "betas", "momentum", "alpha", "rho")
FACTORS, SCALES = "loss factors", "loss scales"


class Kinds:
    """A series of things that are not numbers, such as the order of each step's operations."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self.series: list[int] = []

    def add(self, kind: Hashable) -> None:
        self.series.append(self._numbers.setdefault(kind, len(self._numbers)))

    @property
    def whole(self) -> tuple[list[Hashable], list[int]]:
        return [*self._numbers], self.series

    def bits(self, describer: Describer) -> float:
        if not self.series:
            return 0.0
        # One short kind is part of any run. Compressed text takes twice the bits that it needs.
        spelled = repr([*self._numbers]).encode()
        table = compressed_bits(spelled) / 2 if len(self._numbers) > 1 or len(spelled) > 200 else 0
        return _FIRST_KIND_BITS + table + describer.exact_bits(self.series, "int")


class Scalar(NamedTuple):
    """A place among a batch's single numbers."""

    position: int
    dtype: str


def scalar_value(array: Array) -> float:
    """A complex number counts by its real part here, and in full in `Choices`."""
    if array.dtype in ("float32", "int64", "bool"):  # A bool's byte can hold any number.
        return float(np.frombuffer(array.inline or b"", array.dtype.replace("bool", "uint8"))[0])
    return float(as_numbers(from_raw(Raw.of(array.dtype, (), array.inline or b"")))[0])


def _stride_choices(layout: d.Layout) -> list[int]:
    """The order of the axes in memory, apart from their sizes, which belong to the data. An axis of
    size 1 can have any stride at all, so an unnatural one counts in full."""
    axes = zip(layout.strides, layout.shape, strict=False)
    natural = sorted({1, *(stride * size for stride, size in axes if size != 1)})
    return [natural.index(s) if s in natural else -1 - s for s in layout.strides]


def _flattened(settings: d.Settings) -> dict[str, Any]:
    """Each of a pair, such as Adam's betas, is a setting of its own."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, list):
            flat |= {f"{name}.{index}": item for index, item in enumerate(value)}
        else:
            flat[name] = value
    return flat


class Choices:
    """Takes every step of a proof in turn."""

    def __init__(self, header: d.Header, recipe: d.Recipe, graphs: Sequence[d.Graph] = ()) -> None:
        self._header, self._recipe = header, recipe
        self._slots = Slots(header, recipe, graphs)
        self.batches = 0
        # The sizes of what the next trace was fed.
        self._fed: list[Hashable] = []
        self._kinds: defaultdict[str, Kinds] = defaultdict(Kinds)
        self._counts: defaultdict[str, list[float]] = defaultdict(list)
        self._limits: list[float] = []
        self.factors: list[float] = []
        self.scalars: defaultdict[Scalar, list[float]] = defaultdict(list)
        self.scales: list[float | None] = []
        # For each optimizer: the step of each update, and what differed from the recipe in it.
        self._updates: list[list[tuple[int, tuple[d.Settings, ...]]]] = [
            [] for _ in recipe.optimizers
        ]
        self._graph_of: dict[Hashable, set[int]] = defaultdict(set)
        self._epochs: dict[tuple[int, int], d.Ordered] = {}
        self._odd_bits = 0

    def add(self, log: d.Log) -> None:
        machine = log.environment
        kernels = sorted([*machine.precision.items(), *machine.switches.items()], key=repr)
        self._kinds["machines"].add((machine.device, machine.threads, machine.workspace, *kernels))
        for step in log.steps:
            self._add_step(step)

    def _add_step(self, step: d.Step) -> None:
        pattern: list[Hashable] = [step.zeroed, step.scale is None]
        turns: defaultdict[int, int] = defaultdict(int)
        for operation in step.operations:
            match operation:
                case d.Pass():
                    # Ranks' passes come in turn, so each rank counts from the one before.
                    rank = operation.rank - max(turns, default=0)
                    skipped = operation.turn - turns[operation.rank]
                    turns[operation.rank] = operation.turn + 1
                    pattern.append((rank, skipped, operation.factor is None))
                    self._add_pass(operation, step.scale or 1)
                case d.Feed():
                    pattern.append("feed")
                    self._fed.append((self._add_batch(operation), operation.batch.tensors))
                case d.Traced():
                    pattern.append(("traced", operation.stream - operation.rank, operation.turn))
                    self._add_graph(operation.graph, (operation.rank > 0, *self._fed))
                    self._slots.add(operation)
                    self._fed = []
                case d.Clip():
                    pattern.append(operation.norm)
                    self._limits.append(operation.limit)
                case d.Update() if operation.optimizer < len(self._updates):
                    pattern.append((operation.optimizer, len(operation.settings)))
                    self._updates[operation.optimizer].append(
                        (len(self.scales), operation.settings)
                    )
                case _:
                    pattern.append(repr(operation))
        # A step of many like passes is spelled as one pass and a count.
        self._kinds["operations"].add(tuple((kind, len([*run])) for kind, run in groupby(pattern)))
        self.scales.append(step.scale)

    def _add_graph(self, graph: int, sizes: Hashable) -> None:
        self._kinds["graphs"].add(graph)
        self._graph_of[sizes].add(graph)

    def _add_pass(self, each: d.Pass, scale: float) -> None:
        self._add_graph(each.graph, (self._add_batch(each), each.batch.tensors))
        if each.factor is not None:
            self.factors.append(each.factor / scale)
        if each.seed is not None:
            self._counts["seeds"].append(each.seed % 2**32)

    def _add_batch(self, each: d.Fed) -> Hashable:
        """Returns the batch's form."""
        self.batches += 1
        batch, source = each.batch, each.batch.source
        orders = tuple((tensor.dtype, *_stride_choices(tensor)) for tensor in batch.tensors)
        form = (orders, *(scalar.dtype for scalar in batch.scalars), source and source.dataset)
        self._kinds["forms of batches"].add(form)
        self._counts["batch sizes"].append(batch.rows)
        for position, scalar in enumerate(batch.scalars):
            self.scalars[Scalar(position, scalar.dtype)].append(value := scalar_value(scalar))
            if "complex" in scalar.dtype or not abs(value) <= 2**53:
                self._odd_bits += 8 * scalar.nbytes
        if isinstance(source, d.Ordered):
            last = self._epochs.get((source.dataset, each.rank), source)
            if last.epoch != source.epoch:
                self._counts["ends of epochs"].append(last.offset)
            self._epochs[source.dataset, each.rank] = source
        return form

    def setting(self, optimizer: int, group: int, name: str) -> tuple[list[int], list[Any]]:
        """The steps at which that group was updated, and one of its settings at each."""
        usual = _flattened(self._recipe.optimizers[optimizer].groups[group].settings).get(name)
        updates = [(step, own) for step, own in self._updates[optimizer] if group < len(own)]
        values = [_flattened(own[group]).get(name, usual) for _, own in updates]
        return [step for step, _ in updates], values

    def _settings_bits(self, index: int, describer: Describer) -> float:
        groups = [_flattened(group.settings) for group in self._recipe.optimizers[index].groups]
        changes = [[_flattened(own) for own in settings] for _, settings in self._updates[index]]
        changed = {name for update in changes for own in update for name in own}
        bits = 0.0
        for name in sorted(changed.union(*groups)):
            usual = [group.get(name) for group in groups]
            rows = [usual]
            if name in changed:
                # A group that has not been added yet has its first settings.
                rows = [
                    [own.get(name, value) for own, value in zip(update, usual, strict=False)]
                    + usual[len(update) :]
                    for update in changes
                ]
            tables = [table := _as_numbers(rows)]
            if name in changed and name.partition(".")[0] in _COMPLEMENTED:
                tables.append(1 - table)
            bits += max(map(describer.table_bits, tables))
        return bits

    def _graph_bits(self, describer: Describer) -> float:
        """A graph that follows from the batch's sizes is chosen once for each size."""
        bits, graphs = self._kinds["graphs"].bits(describer), len(self._recipe.graphs)
        if all(len(used) == 1 for used in self._graph_of.values()):
            return min(bits, len(self._graph_of) * math.log2(max(graphs, 1)))
        return bits

    def fingerprints(self) -> dict[str | Scalar, str]:
        """For some of the parts, a digest that is equal in two proofs which chose alike."""
        first = [[group.settings for group in each.groups] for each in self._recipe.optimizers]
        parts: dict[str | Scalar, Any] = {
            "the number of steps": len(self.scales),
            "optimizer settings": (first, self._updates),
            "clipping": self._limits,
            FACTORS: self.factors,
            **{name: kinds.whole for name, kinds in self._kinds.items()},
        }
        parts.update(self._counts.items())
        return {name: digest(repr((name, part)).encode()) for name, part in parts.items()}

    def bits(self) -> Mapping[str | Scalar, float]:
        """The length of each part, by its name."""
        wide = any(slot.layout.dtype in ("float64", "complex128") for slot in self._recipe.tensors)
        rounded, exact = Describer(SLACK**2 * 64 if wide else SLACK), Describer()
        found: dict[str | Scalar, float] = {
            "the nonce": NONCE_BITS if self._header.nonce is not None else 0,
            "the number of steps": math.log2(len(self.scales) + 1),
            "operations": self._kinds["operations"].bits(exact),
            "graphs": self._graph_bits(exact),
            "forms of batches": self._kinds["forms of batches"].bits(exact),
            "odd numbers in batches": self._odd_bits,
            "machines": self._kinds["machines"].bits(exact),
            "clipping": rounded.setting_bits(self._limits),
            "optimizer settings": sum(
                self._settings_bits(index, rounded) for index in range(len(self._updates))
            ),
            "numbers that the traces were given": self._slots.bits(),
            FACTORS: exact.exact_bits(self.factors, "float64" if wide else "float32"),
            SCALES: exact.exact_bits([scale for scale in self.scales if scale], "float32"),
        }
        found |= {name: exact.exact_bits(series, "int") for name, series in self._counts.items()}
        return found | {
            place: exact.exact_bits(series, place.dtype) for place, series in self.scalars.items()
        }


def _as_numbers(rows: Sequence[Sequence[Any]]) -> Floats:
    """Words and absent settings are numbered as they come, below any accepted number."""
    others: dict[Hashable, int] = {}

    def number(value: Any) -> float:
        if isinstance(value, int | float):
            return max(min(value, 1e300), -1e300)
        return others.setdefault(value, -100 - len(others))

    return np.array([[number(value) for value in row] for row in rows], dtype=np.float64)
