"""Notices a loop that turns chance into Python numbers, which a replay cannot work out again."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from polstore.freedom.code import size
from polstore.freedom.series import Encoder
from polstore.prover.observe.live import LiveStep, LiveTrace
from polstore.prover.observe.trace import nodes as n
from polstore.prover.observe.trace.templates import Fitted, users_of_numbers

# The user's lines are noted in this many first steps.
STEPS = 4
# The search for chance ends once this many traces have been looked at.
TRACES = 64
# With this many steps, a single column of numbers can be judged by how well it compresses.
_MANY_STEPS = 24
# With fewer steps, this many columns must go up and down.
_MANY_NUMBERS = 4
# A step must read this many draws before its changing operators are put down to chance.
_MANY_READS = 8


def drawn_reads(trace: LiveTrace) -> dict[int, object]:
    """Return the values that the loop read straight from a random draw, by the node that drew
    each."""
    nodes = trace.form.nodes
    found: dict[int, object] = {}
    for index, (op, arguments, _) in enumerate(nodes):
        if op.name == "item":
            seeds = (at for at in (arguments[0], index - 1) if at and nodes[at - 1][0] is n.SEED)
            found |= dict.fromkeys(seeds, trace.row.facts.get(index))
    return found


def _turns(column: Sequence[float]) -> int:
    """Return how often the numbers change between rising and falling."""
    changes = [after > before for before, after in pairwise(column) if after != before]
    return sum(before != after for before, after in pairwise(changes))


def _noisy(columns: Sequence[Sequence[float]]) -> Sequence[float] | None:
    """Return a column that looks random, if there is one. A schedule, in contrast, seldom turns and
    has a short description."""
    turning = [column for column in columns if _turns(column) > (len(column) - 2) / 3]
    if turning and len(turning[0]) >= _MANY_STEPS:
        lengths = ((size(Encoder().write(np.array(each, float))), each) for each in turning[:4])
        return next((each for bits, each in lengths if bits > 64 + 2 * len(each)), None)
    return turning[0] if len(turning) >= _MANY_NUMBERS else None


def _line(traces: Sequence[LiveTrace], node: int) -> str:
    """Return the user's line that made this node, or "" if no trace has noted it."""
    return next((each.row.lines[node] for each in traces if node in each.row.lines), "")


def source(fitted: Mapping[LiveTrace, Fitted]) -> str | None:
    """Return a phrase that names the user's line where the steps differ by chance.

    It is "" if they do but the line is not known, and None if they do not.
    """
    alike: defaultdict[int, list[LiveTrace]] = defaultdict(list)
    for trace, found in fitted.items():
        alike[id(found.graph)].append(trace)
    for traces in alike.values():
        slots = zip(*(fitted[trace].numbers for trace in traces), strict=True)
        if noisy := _noisy([[*map(float, column)] for column in slots]):
            columns = [[*each] for each in zip(*(t.row.numbers for t in traces), strict=True)]
            users = users_of_numbers(traces[0].form)
            if noisy not in columns:
                return ""
            return _line(traces, users[columns.index([*noisy])])
    # A draw may also decide which operators run, so that no two steps are alike.
    later = [*fitted][1:]
    reads = drawn_reads(later[0]) if later else {}
    has_floats = any(isinstance(value, float) for value in reads.values())
    is_enough = len(later) >= (2 if has_floats else _MANY_STEPS) and len(reads) >= _MANY_READS
    if is_enough and len({id(trace.form) for trace in later}) == len(later):
        return _line(later[:1], min(reads))
    return None


def awaits_more_draws(steps: Sequence[LiveStep]) -> bool:
    """Whether the first step read random draws, and more steps are needed to see what the loop
    makes of those."""
    if not 0 < len(steps) <= STEPS:
        return False
    return any(isinstance(op, LiveTrace) and drawn_reads(op) for op in steps[0].operations)
