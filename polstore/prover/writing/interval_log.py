"""Turns what the hooks saw into a log, off the training thread."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from msgspec.structs import replace

from polstore.proof import documents as d
from polstore.prover.observe.live import LivePass, LiveStep, LiveUpdate
from polstore.recipe import optimizers


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _runs(positions: Sequence[int]) -> tuple[tuple[int, int], ...]:
    groups = (
        [p for _, p in run] for _, run in groupby(enumerate(positions), lambda x: x[1] - x[0])
    )
    return tuple((run[0], run[-1] + 1) for run in groups)


def _operations(step: LiveStep, recipe: d.Recipe, rank: int) -> Iterator[d.Operation]:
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
        elif isinstance(op, LiveUpdate):
            groups = zip(op.settings, recipe.optimizers[op.optimizer].groups, strict=False)
            changed = (optimizers.differences(optimizers.to_settings(s), g) for s, g in groups)
            yield d.Update(tuple(changed), op.optimizer)
        else:
            yield op


def resolve(step: LiveStep, recipe: d.Recipe, rank: int) -> d.Step:
    scale = None if step.scale is None else _finite(float(step.scale))
    return d.Step(tuple(_operations(step, recipe, rank)), _runs(step.zeroed), scale, step.epoch)


def _between(step: d.Step) -> tuple[list[list[d.Pass]], list[d.Operation]]:
    """The operations that all ranks share, and this rank's passes before each and at the end."""
    passes: list[list[d.Pass]] = [[]]
    shared: list[d.Operation] = []
    for op in step.operations:
        if isinstance(op, d.Pass):
            passes[-1].append(op)
        else:
            shared.append(op)
            passes.append([])
    return passes, shared


def merge(steps: Sequence[d.Step]) -> d.Step | None:
    """One step from each rank's view of it. None if they did not do the same."""
    views = [_between(step) for step in steps]
    if any(shared != views[0][1] for _, shared in views):
        return None
    operations: list[d.Operation] = []
    for index in range(len(views[0][0])):
        operations += [each for passes, _ in views for each in passes[index]]
        operations += views[0][1][index : index + 1]
    return replace(steps[0], operations=tuple(operations))


def renumbered(step: d.Step, graphs: Sequence[int], datasets: Sequence[int]) -> d.Step:
    """Each rank numbers graphs and datasets as it meets them. The proof has one list of each."""

    def moved(each: d.Pass) -> d.Pass:
        batch, source = each.batch, each.batch.source
        if source:
            batch = replace(batch, source=replace(source, dataset=datasets[source.dataset]))
        return replace(each, graph=graphs[each.graph] if graphs else 0, batch=batch)

    operations = (moved(op) if isinstance(op, d.Pass) else op for op in step.operations)
    return replace(step, operations=tuple(operations))
