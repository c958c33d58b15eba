"""What a recipe does that ordinary training does not. A recipe may be crafted and show none."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

from polstore.overview import losses
from polstore.overview.differences import listed
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.standard.settings import Setting


def _constants(proof: Proof) -> Iterator[str]:
    """Yield a sentence each for the steps and the constructor, if they hold constant tensors."""
    for whose, holders in (
        ("The steps hold", proof.graphs),
        ("The constructor holds", proof.starts),
    ):
        arrays = {array for each in holders for array in each.constants if prod(array.shape) > 1}
        if arrays:
            largest = max(arrays, key=lambda array: array.nbytes)
            yield (
                f"{whose} {sum(prod(array.shape) for array in arrays):,} constant values, the most "
                f"in a {largest.dtype}{list(largest.shape)}."
            )


def _written(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> Iterator[str]:
    """Yield a sentence if a trace writes weights otherwise than by one of torch's optimizers."""
    traces = [graph for graph in graphs if graph.traced]
    if not traces:
        return
    from polstore.recipe.exported import reach

    if own := next((each for each in recipe.optimizers if each.traced), None):
        yield f"The weights are written by {own.kind}, which is not one of torch's optimizers."
    elif written := reach.written_parameters(recipe, traces):
        yield f"Weights are written outside an optimizer: {listed(written)}."


def _factor(term: losses.Term, numbers: Sequence[Any]) -> float:
    """Return the term's whole factor in a step that logged those numbers."""
    return term.factor * prod(float(numbers[at]) for at in term.slots if 0 <= at < len(numbers))


def _negative(graphs: Sequence[d.Graph], steps: Sequence[d.Step]) -> Iterator[str]:
    """Yield a sentence if some step gives a pass or a known loss a negative factor."""
    known = [[term for term in losses.terms_of(graph) if term.name] for graph in graphs]
    odd = set()
    for number, step in enumerate(steps):
        for each in step.passes:
            terms = known[each.graph]
            if (each.factor or 1) < 0 or any(term.factor < 0 for term in terms):
                odd.add(number)
        for trace in step.traces:
            if any(_factor(term, trace.numbers) < 0 for term in known[trace.graph]):
                odd.add(number)
    if odd:
        yield (
            f"A loss has a negative factor in {len(odd):,} of {len(steps):,} steps, first in step "
            f"{min(odd):,}. It is then made larger, and not smaller."
        )


def _chosen(
    recipe: d.Recipe, settings: Sequence[Setting], steps: Sequence[d.Step]
) -> Iterator[str]:
    """Yield a sentence for each unusual choice of settings, loss factors or logged numbers."""
    for setting in settings:
        kind = recipe.optimizers[setting.optimizer].kind
        if setting.name == "maximize" and any(setting.values):
            yield f"{kind} maximizes the loss."
        elif setting.varies and not setting.formula():
            yield f"The {setting.name} of {kind} follows no listed schedule."
    factors = {p.factor / (s.scale or 1) for s in steps for p in s.passes if p.factor is not None}
    if len(factors) > 2:
        yield f"The loss is multiplied by {len(factors):,} different factors."
    slots = max((len(each.numbers) for step in steps for each in step.traces), default=0)
    if slots:
        yield f"A step is given up to {slots:,} numbers that the prover logged."


def of(proof: Proof, settings: Sequence[Setting], steps: Sequence[d.Step]) -> list[str]:
    """Return a sentence for each unusual thing in a proof that has a recipe."""
    assert proof.recipe is not None
    found = [
        *_negative(proof.graphs, steps),
        *_written(proof.recipe, proof.graphs),
        *_constants(proof),
        *_chosen(proof.recipe, settings, steps),
    ]
    return [*dict.fromkeys(found)]
