"""Finds formulas for the numbers that vary between traced steps, in terms of tensors' sizes and of
values that the loop read. A column is one such number's values over several steps."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from polstore.prover.observe.live import Row
from polstore.prover.observe.trace.slicing import Form

# An expression is a number, or a tuple: ("size", node, axis), ("item", node), ("tolist", node,
# position), or the name of an operator on numbers with two expressions.
Expression = Any
READS = ("size", "item", "tolist")
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "truediv": lambda a, b: a / b if b else math.nan,
}


def evaluate(expression: Expression, facts: dict[int, Any]) -> Any:
    """Return the expression's value in the step with these facts, or NaN if it has none there."""
    if not isinstance(expression, tuple):
        return expression
    kind, *operands = expression
    if kind not in READS:
        return _ARITHMETIC[kind](*(evaluate(operand, facts) for operand in operands))
    fact = facts[operands[0]]
    if kind == "item":
        return fact
    return fact[operands[1]] if operands[1] < len(fact) else math.nan


def nodes_read(expression: Expression) -> Iterator[int]:
    """Yield the nodes whose sizes or values the expression uses."""
    if not isinstance(expression, tuple):
        return
    if expression[0] in READS:
        yield expression[1]
    else:
        for operand in expression[1:]:
            yield from nodes_read(operand)


def _candidates(form: Form, row: Row) -> Iterator[tuple[int, Expression]]:
    """Yield the expressions that numbers could be made from, each with the node that gives it."""
    spare = form.spare_nodes()
    for node, fact in row.facts.items():
        name = form.nodes[node][0].name
        if name == "item":
            yield node, ("item", node)
        elif name == "tolist":
            for position in range(len(fact)):
                yield node, ("tolist", node, position)
        elif isinstance(fact, torch.Size) and node not in spare:
            for axis in range(len(fact)):
                yield node, ("size", node, axis)
            if len(fact) > 1:  # A batch's tokens, with and without the last of each row.
                rows = ("size", node, 0)
                length = ("size", node, 1)
                yield node, ("mul", rows, length)
                yield node, ("mul", rows, ("sub", length, 1))


def _pattern(column: Sequence[int]) -> tuple[tuple[int, ...], int]:
    """Return whole numbers with their offset and their scale taken out, and that scale.

    Columns that are linear functions of each other have the same pattern. The column must vary.
    """
    steps = [value - column[0] for value in column]
    sign = 1 if next(step for step in steps if step) > 0 else -1
    scale = math.gcd(*steps) * sign
    return tuple(step // scale for step in steps), scale


class _Linear(NamedTuple):
    """A candidate whose values are whole numbers, with their scale and the first of them."""

    node: int
    expression: Expression
    scale: int
    first: int


class Explainer:
    """Finds an expression that gives a column's value in every one of some rows."""

    def __init__(self, form: Form, rows: Sequence[Row]) -> None:
        self._by_values: defaultdict[Any, list[tuple[int, Expression]]] = defaultdict(list)
        self._by_pattern: defaultdict[Hashable, list[_Linear]] = defaultdict(list)
        for node, fact in _candidates(form, rows[0]):
            values = tuple(evaluate(fact, row.facts) for row in rows)
            if len(set(values)) == 1 or any(isinstance(value, complex) for value in values):
                continue
            if all(type(value) is int for value in values):
                pattern, scale = _pattern(values)
                self._by_pattern[pattern].append(_Linear(node, fact, scale, values[0]))
            for each in (fact, ("truediv", 1, fact), ("sub", 1, fact), ("mul", -1, fact)):
                given = [evaluate(each, row.facts) for row in rows]
                self._by_values[type(given[0]), *given].append((node, each))

    def __call__(self, column: tuple[Any, ...], before: int) -> Expression | None:
        """Return an expression for the column in nodes that come `before` that one, or None."""
        return self._exact(column, before) or self._linear(column, before)

    def _exact(self, column: tuple[Any, ...], before: int) -> Expression | None:
        equal = self._by_values.get((type(column[0]), *column), ())
        fitting = [expression for node, expression in equal if node < before]
        if not fitting:
            return None
        simplest = [expression for expression in fitting if expression[0] in READS] or fitting
        # A size is the same in all of a batch, and a read is used soon after it is made.
        return simplest[0] if simplest[0][0] == "size" else simplest[-1]

    def _linear(self, column: tuple[Any, ...], before: int) -> Expression | None:
        if len(set(column)) == 1 or not all(type(value) is int for value in column):
            return None
        pattern, scale = _pattern(column)
        alike = self._by_pattern.get(pattern, ())
        fitting = [each for each in alike if each.node < before and scale % each.scale == 0]
        if not fitting:
            return None
        best = min(reversed(fitting), key=lambda each: abs(scale // each.scale))
        factor = scale // best.scale
        scaled = best.expression if factor == 1 else ("mul", best.expression, factor)
        offset = column[0] - factor * best.first
        return ("add", scaled, offset) if offset else scaled


def condition_for(read: int, flips: tuple[bool, ...], rows: Sequence[Row]) -> Expression | None:
    """Return the boolean `read` or its negation, if that tells in which rows a flip was made.

    Such a flip needs no slot, and so costs no freedom.
    """
    values = [row.facts[read] for row in rows]
    if not all(type(value) is bool for value in values):
        return None
    for each in (("item", read), ("sub", 1, ("item", read))):
        if all(evaluate(each, row.facts) == flip for row, flip in zip(rows, flips, strict=True)):
            return each
    return None
