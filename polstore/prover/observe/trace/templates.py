"""Turns steps of one form into a graph that they share, off the training thread.

Each number of the form is a column over the steps. A constant column becomes a literal. One that
follows from a size or from a value that the loop read becomes an expression. The rest get slots,
which each step's log fills.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch

from polstore.proof import documents as d
from polstore.prover.observe.live import Row
from polstore.prover.observe.trace import nodes as n
from polstore.prover.observe.trace.expressions import (
    READS,
    Explainer,
    Expression,
    condition_for,
    evaluate,
    nodes_read,
)
from polstore.prover.observe.trace.slicing import Form
from polstore.recipe.operators import arguments
from polstore.recipe.trace.program import checksum
from polstore.store.arrays import Array

# The node that was read, the node that was flipped, and the axes.
Flip = tuple[int, int, tuple[int, ...]]
# Where a captured tensor comes from: a node of the graph, or a stored constant.
Source = d.Node | Array
# Arguments that change no value, and are left out of a graph.
_FOR_SPEED = ("pin_memory", "non_blocking")
# A new template must also fit this many of its family's earlier steps, so that it is more general.
_REMEMBERED_ROWS = 48


class Fitted(NamedTuple):
    """A traced step as a log has it: its graph, the numbers for that graph's slots, and a checksum
    of the sizes and values that it read."""

    graph: d.Graph
    numbers: tuple[d.Filling, ...]
    outcome: int


class Slot(NamedTuple):
    """A number that the graph leaves open, and that each step logs."""

    position: int


def _count_numbers(values: tuple[Any, ...]) -> int:
    """Return how many numbers a node's arguments stand for."""
    count = 0
    for value in values:
        if value is n.NUMBER:
            count += 1
        elif type(value) is range:
            count += len(value)
        elif type(value) is tuple:
            count += _count_numbers(value)
    return count


def users_of_numbers(form: Form) -> list[int]:
    """Return, for each of a row's numbers, the node that takes it."""
    return [index for index, node in enumerate(form.nodes) for _ in range(_count_numbers(node[1]))]


def _getter(columns: Sequence[int]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    """Return a function that picks those columns from a row's numbers. The first is picked twice,
    so that the result is always a tuple."""
    if not columns:
        return lambda _: ()
    return itemgetter(*columns, columns[0])


class Template:
    """A graph that is made to fit the `rows`, and that `fill` can try on other rows."""

    def __init__(
        self, form: Form, sources: Sequence[Source], rows: Sequence[Row], device: torch.device
    ) -> None:
        self._flips = sorted(frozenset[Flip]().union(*(row.flips for row in rows)))
        users = users_of_numbers(form)
        columns = [*zip(*map(self._columns, rows), strict=True)]
        explain = Explainer(form, rows)
        slots: dict[Hashable, Slot] = {}

        def stand_in(column: tuple[Any, ...], before: int) -> Any:
            if column.count(column[0]) == len(column) and column[0] == column[0]:
                return column[0]
            key = type(column[0]), *map(repr, column)
            return explain(column, before) or slots.setdefault(key, Slot(len(slots)))

        # The numbers of spare nodes wait until it is known which reads the others use.
        spare = form.spare_nodes()
        given: list[Any] = [
            None if user in spare else stand_in(column, user)
            for user, column in zip(users, columns, strict=False)
        ]
        for (read, _, _), column in zip(self._flips, columns[len(users) :], strict=True):
            given.append(condition_for(read, column, rows) or stand_in(column, read + 1))
        expressions = (each for each in given if not isinstance(each, Slot))
        used = {node for each in expressions for node in nodes_read(each)}
        dropped = spare.difference(*(needs for read, needs in form.spare if read in used))
        for index, user in enumerate(users):
            if user in spare and user not in dropped:
                given[index] = stand_in(columns[index], 0)
        # The columns of each slot, in the slots' order, and of each expression. None has literals.
        groups: defaultdict[Hashable, list[int]] = defaultdict(
            list, {each: [] for each in slots.values()}
        )
        for index, each in enumerate(given):
            if each is not None:
                groups[each if isinstance(each, tuple) else None].append(index)
        self._literal = _getter(groups.pop(None, []))
        self._literals = self._literal(given)
        self._varying = [(each, _getter(columns)) for each, columns in groups.items()]
        writer = _Writer(form, sources, given, self._flips, dropped, device)
        self.graph = writer.graph()
        self._watched = writer.watched

    def _columns(self, row: Row) -> tuple[Any, ...]:
        """Return the row's numbers, followed by whether it makes each of the optional flips."""
        if not self._flips:
            return row.numbers
        return (*row.numbers, *(flip in row.flips for flip in self._flips))

    def fill(self, row: Row) -> Fitted | None:
        """Return the row fitted to this graph, or None if its literals or expressions do not
        hold."""
        columns = self._columns(row)
        fillings: list[d.Filling] = []
        if not row.flips.issubset(self._flips) or self._literal(columns) != self._literals:
            return None
        for each, getter in self._varying:
            values = getter(columns)
            wanted = values[0] if isinstance(each, Slot) else evaluate(each, row.facts)
            # NaN equals nothing, so values that are all NaN fit a wanted NaN too.
            if values.count(wanted) != len(values) and any(
                v == v or wanted == wanted for v in values
            ):
                return None
            if isinstance(each, Slot):
                fillings.append(wanted + 0 if math.isfinite(wanted) else str(wanted))  # type: ignore[arg-type]
        read: list[Any] = []
        for kind, node, *rest in self._watched:
            if kind == "tolist":
                read += row.facts[node]
            else:
                read.append(evaluate((kind, node, *rest), row.facts))
        return Fitted(self.graph, tuple(fillings), checksum(read))


class _Writer:
    """Writes a form as a graph, without the `dropped` nodes.

    `given` has a literal, an expression or a slot for each of the form's numbers, and then for each
    of its flips.
    """

    def __init__(
        self,
        form: Form,
        sources: Sequence[Source],
        given: Sequence[Any],
        flips: Sequence[Flip],
        dropped: set[int],
        device: torch.device,
    ) -> None:
        self._form = form
        self._device = device
        self._sources = iter(sources)
        self._given = iter(given)
        self._flips = [*zip(flips, given[len(given) - len(flips) :], strict=True)]
        self._dropped = dropped
        self._nodes: list[d.Node] = []
        self._constants: dict[Array, int] = {}
        self._numbered: dict[int, int] = {}
        self._expressions: dict[Expression, dict[str, int]] = {}
        # The reads whose values are part of the checksum, in the graph's order.
        self.watched: list[tuple[Any, ...]] = []

    def _add(self, op: str, *args: Any, **kwargs: Any) -> dict[str, int]:
        self._nodes.append(d.Node(op, args, kwargs))
        return {"ref": len(self._nodes) - 1}

    def _number(self, each: Any) -> Any:
        """Return a literal, a slot or an expression as an argument of a node."""
        if isinstance(each, Slot):
            return {"slot": each.position}
        if not isinstance(each, tuple):
            return arguments.encode(each, repr, self._device)
        if each not in self._expressions:
            self._expressions[each] = self._expression(*each)
        return self._expressions[each]

    def _expression(self, kind: str, *operands: Any) -> dict[str, int]:
        """Add the nodes that compute an expression, and return a reference to its value."""
        if kind not in READS:
            return self._add(f"number.{kind}", *map(self._number, operands))
        node = {"ref": self._numbered[operands[0]]}
        if kind == "size" and self._nodes[node["ref"]].op != "input":
            self.watched.append((kind, *operands))
        if kind == "item":
            return node
        return self._add("size" if kind == "size" else "getitem", node, operands[1])

    def _argument(self, value: Any) -> Any:
        if type(value) is int:
            return {"ref": self._numbered[value]}
        if value is n.NUMBER:
            return self._number(next(self._given))
        if type(value) is range:
            return [self._number(next(self._given)) for _ in value]
        if type(value) is tuple:
            return [*map(self._argument, value)]
        if type(value) is n.Fixed:
            value = value.value
        return arguments.encode(value, repr, self._device)

    def _source(self, is_on_host: bool) -> dict[str, int]:
        """Add the node for the next captured tensor, and return a reference to it."""
        source = next(self._sources)
        where = {"host": True} if is_on_host else {}
        if isinstance(source, Array):
            position = self._constants.setdefault(source, len(self._constants))
            return self._add("constant", position, **where)
        return self._add(source.op, *source.args, **where)

    def _write(self, index: int, node: n.Node) -> dict[str, int]:
        """Add one of the form's nodes to the graph, and return a reference to it."""
        op, values, names = node
        if op in n.CAPTURED:
            return self._source(values[-1].value)
        if op is n.STATE:
            where = {"host": True} if values[2].value else {}
            return self._add("state", values[0], [*values[1].value], **where)
        if op.name in READS:
            self.watched.append((op.name, index))
        # The numbers of a draw are worked out before its seed, which must come right before it.
        seeds = [self._nodes.pop()] if self._nodes and self._nodes[-1].op == "seed" else []
        given = [*map(self._argument, values)]
        count = len(values) - len(names)
        self._nodes += seeds
        named = {
            name: value
            for name, value in zip(names, given[count:], strict=True)
            if name not in _FOR_SPEED
        }
        self._nodes.append(d.Node(op.name, tuple(given[:count]), named))
        return {"ref": len(self._nodes) - 1}

    def graph(self) -> d.Graph:
        for index, node in enumerate(self._form.nodes):
            if index in self._dropped:
                for _ in range(_count_numbers(node[1])):
                    next(self._given)
            else:
                self._numbered[index] = self._write(index, node)["ref"]
            for (read, flipped, axes), condition in self._flips:
                if max(read, flipped) == index:
                    given = self._number(condition), self._argument(flipped), [*axes]
                    self._numbered[flipped] = self._add("flip_if", *given)["ref"]
        return d.Graph(tuple(self._nodes), tuple(self._constants), traced=True)


class Family:
    """The templates for steps of one form, whose tensors come from the same sources."""

    def __init__(self, form: Form, sources: Sequence[Source], device: torch.device) -> None:
        self._form = form
        self._sources = sources
        self._device = device
        self._templates: list[Template] = []
        self._rows: list[Row] = []

    def _first_fit(self, row: Row) -> Fitted | None:
        for template in self._templates:
            if fitted := template.fill(row):
                return fitted
        return None

    def fit(self, rows: Sequence[Row]) -> list[Fitted]:
        """Fit each row to a template, making one new template for all rows that fit none."""
        found = [self._first_fit(row) for row in rows]
        odd = [row for row, fitted in zip(rows, found, strict=True) if fitted is None]
        if odd:
            self._templates.append(
                Template(self._form, self._sources, [*self._rows, *odd], self._device)
            )
            # The newest come first, so what told the templates apart is not forgotten.
            self._rows = [*odd[:: len(odd) // 16 + 1], *self._rows][:_REMEMBERED_ROWS]
            found = [
                fitted or self._first_fit(row) for row, fitted in zip(rows, found, strict=True)
            ]
        assert all(found)
        return [fitted for fitted in found if fitted]
