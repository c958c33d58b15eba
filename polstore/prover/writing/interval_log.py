"""Turns what the hooks saw into a log, off the training thread."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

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
    groups = (
        [p for _, p in run] for _, run in groupby(enumerate(positions), lambda x: x[1] - x[0])
    )
    return tuple((run[0], run[-1] + 1) for run in groups)


def _operations(
    step: LiveStep, recipe: d.Recipe, rank: int, traced: Traced
) -> Iterator[d.Operation]:
    for op in step.operations:
        if isinstance(op, LivePass):
            assert op.batch is not None
            # JSON has no infinity. Any factor this large is refused just the same.
            factor = (
                None
                if op.factor is None
                else float(op.factor.cpu().double().nan_to_num(1e38, 1e38, -1e38))
            )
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
    scale = None if step.scale is None else _finite(float(step.scale))
    return d.Step(
        tuple(_operations(step, recipe, rank, traced)), _runs(step.zeroed), scale, step.epoch
    )


def _between(step: d.Step) -> tuple[list[list[d.Operation]], list[d.Operation | None]]:
    """The operations that all ranks share, and this rank's own before each and at the end. None
    stands for the end of their traces."""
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
    """One step from each rank's view of it. None if they did not do the same."""
    views = [_between(step) for step in steps]
    if any(shared != views[0][1] for _, shared in views):
        return None
    operations: list[d.Operation] = []
    for index in range(len(views[0][0])):
        operations += [each for passes, _ in views for each in passes[index]]
        operations += filter(None, views[0][1][index : index + 1])
    return replace(steps[0], operations=tuple(operations))


def renumbered(step: d.Step, graphs: Sequence[int], datasets: Sequence[int]) -> d.Step:
    """Each rank numbers graphs and datasets as it meets them. The proof has one list of each."""

    def moved(op: d.Operation) -> d.Operation:
        if isinstance(op, d.Fed) and (source := op.batch.source):
            source = replace(source, dataset=datasets[source.dataset])
            op = replace(op, batch=replace(op.batch, source=source))
        if isinstance(op, d.Pass | d.Traced):
            op = replace(op, graph=graphs[op.graph] if graphs else 0)
        return op

    return replace(step, operations=tuple(map(moved, step.operations)))


def without_counts(step: d.Step) -> d.Step:
    """The step for a run that goes on in a format before 3, which has no FLOPs and no tokens."""

    def bare(op: d.Operation) -> d.Operation:
        if isinstance(op, d.Fed):
            return replace(op, batch=replace(op.batch, tokens=None))
        return replace(op, flops=None) if isinstance(op, d.Traced) else op

    return replace(step, operations=tuple(map(bare, step.operations)))
