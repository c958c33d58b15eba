"""Turns what the hooks saw into a log, off the training thread."""

import math
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import replace

from polstore.proof import documents as d
from polstore.prover.observe.live import LiveFeed, LivePass, LiveStep, LiveTrace, LiveUpdate
from polstore.recipe.state import optimizers
from polstore.replay.traced import mean_loss

# For each trace: the number of its graph, what goes into the slots, and its checksum.
Traced = Mapping[LiveTrace, tuple[int, tuple[d.Filling, ...], int]]


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _runs(positions: Sequence[int]) -> tuple[tuple[int, int], ...]:
    """Return the runs of consecutive positions, each as its start and the position after its
    end."""
    runs: list[tuple[int, int]] = []
    for position in positions:
        if runs and runs[-1][1] == position:
            runs[-1] = runs[-1][0], position + 1
        else:
            runs.append((position, position + 1))
    return tuple(runs)


def _factor(each: LivePass) -> float | None:
    if each.factor is None:
        return None
    # JSON has no infinity. Any factor this large is refused just the same.
    return float(each.factor.cpu().double().nan_to_num(1e38, 1e38, -1e38))


def _operations(
    step: LiveStep, recipe: d.Recipe, rank: int, traced: Traced
) -> Iterator[d.Operation]:
    for op in step.operations:
        if isinstance(op, LivePass):
            assert op.batch is not None
            factor = _factor(op)
            yield d.Pass(op.graph, op.batch, factor, _finite(float(op.loss)), rank, op.turn)
            if op.reduces and factor is not None:
                yield d.Reduce()
        elif isinstance(op, LiveFeed):
            assert op.batch is not None
            yield d.Feed(op.batch, rank)
        elif isinstance(op, LiveTrace):
            graph, numbers, outcome = traced[op]
            loss = _finite(mean_loss(op.losses))
            yield d.Traced(graph, numbers, loss, rank, op.turn, op.stream, outcome, op.flops)
        elif isinstance(op, LiveUpdate):
            groups = zip(op.settings, recipe.optimizers[op.optimizer].groups, strict=False)
            changed = (optimizers.differences(optimizers.to_settings(s), g) for s, g in groups)
            yield d.Update(tuple(changed), op.optimizer)
        else:
            yield op


def resolve(step: LiveStep, recipe: d.Recipe, rank: int, traced: Traced) -> d.Step:
    """Return one rank's live step as a step of the log, reading any numbers that are on a GPU."""
    scale = None if step.scale is None else _finite(float(step.scale))
    return d.Step(
        tuple(_operations(step, recipe, rank, traced)), _runs(step.zeroed), scale, step.epoch
    )


def _own_and_shared(step: d.Step) -> tuple[list[list[d.Operation]], list[d.Operation | None]]:
    """Split a step into groups of this rank's own operations, and those that all ranks share.

    A group comes before each shared operation, and one more at the end. Among the shared ones, None
    stands for the end of the ranks' traces.
    """
    own: list[list[d.Operation]] = [[]]
    shared: list[d.Operation | None] = []
    for op in step.operations:
        is_own = isinstance(op, d.Pass | d.Feed | d.Traced)
        if is_own:
            own[-1].append(op)
        if not is_own or isinstance(op, d.Traced):
            shared.append(None if is_own else op)
            own.append([])
    return own, shared


def merge(steps: Sequence[d.Step]) -> d.Step | None:
    """Return the ranks' views of a step as one step, or None if their shared operations differ."""
    views = [_own_and_shared(step) for step in steps]
    first_own, shared = views[0]
    if any(other != shared for _, other in views):
        return None
    operations: list[d.Operation] = []
    for index in range(len(first_own)):
        for own, _ in views:
            operations += own[index]
        common = shared[index] if index < len(shared) else None
        if common is not None:
            operations.append(common)
    return replace(steps[0], operations=tuple(operations))


def renumbered(step: d.Step, graphs: Sequence[int], datasets: Sequence[int]) -> d.Step:
    """Return a rank's step with the proof's numbers for graphs and datasets in place of that rank's
    own."""

    def moved(op: d.Operation) -> d.Operation:
        if isinstance(op, d.Fed) and op.batch.source:
            source = replace(op.batch.source, dataset=datasets[op.batch.source.dataset])
            op = replace(op, batch=replace(op.batch, source=source))
        if isinstance(op, d.Pass | d.Traced):
            op = replace(op, graph=graphs[op.graph] if graphs else 0)
        return op

    return replace(step, operations=tuple(map(moved, step.operations)))


def without_counts(step: d.Step) -> d.Step:
    """Return the step without its counts of FLOPs and tokens, which formats before 3 do not
    have."""

    def bare(op: d.Operation) -> d.Operation:
        if isinstance(op, d.Fed):
            return replace(op, batch=replace(op.batch, tokens=None))
        return replace(op, flops=None) if isinstance(op, d.Traced) else op

    return replace(step, operations=tuple(map(bare, step.operations)))
