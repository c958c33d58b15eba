"""Turns steps of one form into a graph that they share, off the training thread.

Each number of the form is a column over the steps. One that stays becomes a literal. One that
follows from a size or from a value that the loop read becomes an expression. The rest get slots.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch

from polstore.proof import documents as d
from polstore.prover.observe.live import Row
from polstore.prover.observe.trace import nodes as n
from polstore.prover.observe.trace.slicing import Form
from polstore.recipe.operators import arguments
from polstore.recipe.trace.program import checksum
from polstore.store.arrays import Array

# An expression is a number, or a tuple: ("size", node, axis), ("item", node), ("tolist", node,
# position), or the name of an operator on numbers with two expressions.
Expression = Any
Flip = tuple[int, int, tuple[int, ...]]
Source = d.Node | Array
_FOR_SPEED = ("pin_memory", "non_blocking")
_READS = ("size", "item", "tolist")
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "truediv": lambda a, b: a / b if b else math.nan,
}
# A new template must also fit this many of its family's earlier steps, so that it is more general.
_REMEMBERED_ROWS = 48


class Fitted(NamedTuple):
    graph: d.Graph
    numbers: tuple[d.Filling, ...]
    outcome: int


class Slot(NamedTuple):
    position: int


def _value(expression: Expression, facts: dict[int, Any]) -> Any:
    if not isinstance(expression, tuple):
        return expression
    kind, *operands = expression
    if kind in _READS:
        fact = facts[operands[0]]
        return (
            fact if kind == "item" else fact[operands[1]] if operands[1] < len(fact) else math.nan
        )
    return _ARITHMETIC[kind](*(_value(operand, facts) for operand in operands))


def _facts(form: Form, row: Row) -> Iterator[tuple[int, Expression]]:
    """What numbers could be made from, each with the node after which it is known."""
    spare = set[int]().union(*(needs for _, needs in form.spare))
    for node, fact in row.facts.items():
        name = form.nodes[node][0].name
        if name == "item":
            yield node, ("item", node)
        elif name == "tolist":
            yield from ((node, ("tolist", node, position)) for position in range(len(fact)))
        elif isinstance(fact, torch.Size) and node not in spare:
            yield from ((node, ("size", node, axis)) for axis in range(len(fact)))
            if len(fact) > 1:  # A batch's tokens, with and without the last of each row.
                rows = ("size", node, 0)
                length = ("size", node, 1)
                yield from ((node, ("mul", rows, each)) for each in (length, ("sub", length, 1)))


def _shape(column: Sequence[int]) -> tuple[tuple[int, ...], int]:
    """What is left of whole numbers without their offset and their scale, and that scale."""
    steps = [value - column[0] for value in column]
    scale = math.gcd(*steps) * (1 if next(step for step in steps if step) > 0 else -1)
    return tuple(step // scale for step in steps), scale


class _Explainer:
    """Finds the expression that gives a column in every one of some rows."""

    def __init__(self, form: Form, rows: Sequence[Row]) -> None:
        self._exact: defaultdict[Any, list[tuple[int, Expression]]] = defaultdict(list)
        self._scaled: defaultdict[Hashable, list[tuple[int, Expression, int, int]]] = defaultdict(
            list
        )
        for node, fact in _facts(form, rows[0]):
            values = tuple(_value(fact, row.facts) for row in rows)
            if len(set(values)) == 1 or any(isinstance(value, complex) for value in values):
                continue
            if all(type(value) is int for value in values):
                shape, scale = _shape(values)
                self._scaled[shape].append((node, fact, scale, values[0]))
            for each in (fact, ("truediv", 1, fact), ("sub", 1, fact), ("mul", -1, fact)):
                given = [_value(each, row.facts) for row in rows]
                self._exact[type(given[0]), *given].append((node, each))

    def __call__(self, column: tuple[Any, ...], before: int) -> Expression | None:
        exact = [
            each for each in self._exact.get((type(column[0]), *column), ()) if each[0] < before
        ]
        if exact:
            plain = [each for each in exact if each[1][0] in _READS] or exact
            # A size is the same in all of a batch, and a read is used soon after it is made.
            return plain[0][1] if plain[0][1][0] == "size" else plain[-1][1]
        if len(set(column)) == 1 or not all(type(value) is int for value in column):
            return None
        shape, scale = _shape(column)
        fitting = [e for e in self._scaled.get(shape, ()) if e[0] < before and not scale % e[2]]
        if not fitting:
            return None
        _, fact, own, first = min(reversed(fitting), key=lambda each: abs(scale // each[2]))
        factor = scale // own
        scaled = fact if factor == 1 else ("mul", fact, factor)
        offset = column[0] - factor * first
        return ("add", scaled, offset) if offset else scaled


def _decided_by(read: int, flips: tuple[bool, ...], rows: Sequence[Row]) -> Expression | None:
    """A flip that is made whenever a read is true, or whenever it is false, costs no freedom."""
    values = [row.facts[read] for row in rows]
    if all(type(value) is bool for value in values):
        for each in (("item", read), ("sub", 1, ("item", read))):
            if all(_value(each, row.facts) == flip for row, flip in zip(rows, flips, strict=True)):
                return each
    return None


def _count(values: tuple[Any, ...]) -> int:
    """How many numbers a node's arguments stand for."""
    return sum(
        1 if v is n.NUMBER else len(v) if type(v) is range else _count(v) if type(v) is tuple else 0
        for v in values
    )


def users_of_numbers(form: Form) -> list[int]:
    """For each of a row's numbers, the node that takes it."""
    return [index for index, node in enumerate(form.nodes) for _ in range(_count(node[1]))]


def _getter(columns: Sequence[int]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    return itemgetter(*columns, columns[0]) if columns else lambda _: ()


class Template:
    """A graph that fits the `rows`, and tells which others it fits."""

    def __init__(
        self, form: Form, sources: Sequence[Source], rows: Sequence[Row], device: torch.device
    ) -> None:
        self._flips = sorted(frozenset[Flip]().union(*(row.flips for row in rows)))
        users = users_of_numbers(form)
        columns = [*zip(*map(self._columns, rows), strict=True)]
        explain = _Explainer(form, rows)
        slots: dict[Hashable, Slot] = {}

        def stand_in(column: tuple[Any, ...], before: int) -> Any:
            if column.count(column[0]) == len(column) and column[0] == column[0]:
                return column[0]
            key = type(column[0]), *map(repr, column)
            return explain(column, before) or slots.setdefault(key, Slot(len(slots)))

        spare = set[int]().union(*(needs for _, needs in form.spare))
        given: list[Any] = [
            None if user in spare else stand_in(column, user)
            for user, column in zip(users, columns, strict=False)
        ]
        given += [
            _decided_by(read, c, rows) or stand_in(c, read + 1)
            for (read, _, _), c in zip(self._flips, columns[len(users) :], strict=True)
        ]
        used = {node for each in given for node in _read_in(each)}
        dropped = spare.difference(*(needs for read, needs in form.spare if read in used))
        for index, user in enumerate(users):
            if user in spare and user not in dropped:
                given[index] = stand_in(columns[index], 0)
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
        return (
            (*row.numbers, *(flip in row.flips for flip in self._flips))
            if self._flips
            else row.numbers
        )

    def fill(self, row: Row) -> tuple[tuple[d.Filling, ...], int] | None:
        """The slots' numbers, and the checksum of what the trace reads. None if it does not fit."""
        columns = self._columns(row)
        fillings: list[d.Filling] = []
        if not row.flips.issubset(self._flips) or self._literal(columns) != self._literals:
            return None
        for each, getter in self._varying:
            values = getter(columns)
            wanted = values[0] if isinstance(each, Slot) else _value(each, row.facts)
            if values.count(wanted) != len(values) and any(
                v == v or wanted == wanted for v in values
            ):
                return None
            if isinstance(each, Slot):
                fillings.append(wanted + 0 if math.isfinite(wanted) else str(wanted))  # type: ignore[arg-type]
        read = (
            value
            for kind, node, *rest in self._watched
            for value in (
                row.facts[node] if kind == "tolist" else [_value((kind, node, *rest), row.facts)]
            )
        )
        return tuple(fillings), checksum(read)


def _read_in(expression: Expression) -> Iterator[int]:
    if isinstance(expression, tuple) and not isinstance(expression, Slot):
        if expression[0] in _READS:
            yield expression[1]
        else:
            for operand in expression[1:]:
                yield from _read_in(operand)


class _Writer:
    """Writes a form as a graph. `given` stands for each of its numbers, and then of its flips."""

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
        if isinstance(each, Slot):
            return {"slot": each.position}
        if not isinstance(each, tuple):
            return arguments.encode(each, repr, self._device)
        if each not in self._expressions:
            self._expressions[each] = self._expression(*each)
        return self._expressions[each]

    def _expression(self, kind: str, *operands: Any) -> dict[str, int]:
        if kind not in _READS:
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
        return arguments.encode(
            value.value if type(value) is n.Fixed else value, repr, self._device
        )

    def _source(self, is_on_host: bool) -> dict[str, int]:
        source = next(self._sources)
        where = {"host": True} if is_on_host else {}
        if isinstance(source, Array):
            position = self._constants.setdefault(source, len(self._constants))
            return self._add("constant", position, **where)
        return self._add(source.op, *source.args, **where)

    def _write(self, index: int, node: n.Node) -> dict[str, int]:
        op, values, names = node
        if op in n.CAPTURED:
            return self._source(values[-1].value)
        if op is n.STATE:
            where = {"host": True} if values[2].value else {}
            return self._add("state", values[0], [*values[1].value], **where)
        if op.name in _READS:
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
                for _ in range(_count(node[1])):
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

    def _first_fit(self, row: Row) -> tuple[d.Graph, tuple[d.Filling, ...], int] | None:
        filled = ((template.graph, template.fill(row)) for template in self._templates)
        return next(((graph, *found) for graph, found in filled if found), None)

    def fit(self, rows: Sequence[Row]) -> list[tuple[d.Graph, tuple[d.Filling, ...], int]]:
        """For each row: its graph, what goes into the slots, and its checksum."""
        found = [self._first_fit(row) for row in rows]
        if odd := [row for row, fitted in zip(rows, found, strict=True) if fitted is None]:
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
