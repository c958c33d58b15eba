"""What a recipe does that ordinary training does not. An empty list clears nothing."""

from collections.abc import Iterator, Sequence
from math import prod

from polstore.overview import losses
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.standard.settings import Setting


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _constants(proof: Proof) -> Iterator[str]:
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
    traces = [graph for graph in graphs if graph.traced]
    if not traces:
        return
    from polstore.recipe.exported import reach

    if own := next((each for each in recipe.optimizers if each.traced), None):
        yield f"The weights are written by {own.kind}, which is not one of torch's optimizers."
    elif written := reach.written_parameters(recipe, traces):
        yield f"Weights are written outside an optimizer: {_some(written)}."


def _negative(graphs: Sequence[d.Graph], steps: Sequence[d.Step]) -> Iterator[str]:
    terms = [losses.terms_of(graph) for graph in graphs]
    odd = []
    for number, step in enumerate(steps):
        signs = [(each.graph, each.factor or 1, ()) for each in step.passes]
        signs += [(each.graph, 1, each.numbers) for each in step.traces]  # type: ignore[misc]
        for graph, factor, numbers in signs:
            known = (term for term in terms[graph] if term.name)
            slotted = (
                term.factor
                * prod(float(numbers[at]) for at in term.slots if 0 <= at < len(numbers))
                for term in known
            )
            if factor < 0 or any(each < 0 for each in slotted):
                odd.append(number)
    if odd := [*dict.fromkeys(odd)]:
        yield (
            f"A loss has a negative factor in {len(odd):,} of {len(steps):,} steps, first in step "
            f"{odd[0]:,}. It is then made larger, and not smaller."
        )


def _chosen(
    recipe: d.Recipe, settings: Sequence[Setting], steps: Sequence[d.Step]
) -> Iterator[str]:
    for setting in settings:
        kind = recipe.optimizers[setting.optimizer].kind
        if setting.name == "maximize" and any(setting.values):
            yield f"{kind} maximizes the loss."
        elif setting.varies and not setting.formula():
            yield f"The {setting.name} of {kind} follows no listed schedule."
    factors = {p.factor / (s.scale or 1) for s in steps for p in s.passes if p.factor is not None}
    if len(factors) > 2:
        yield f"The loss is multiplied by {len(factors):,} different factors."
    if slots := max((len(each.numbers) for step in steps for each in step.traces), default=0):
        yield f"A step is given up to {slots:,} numbers that the prover logged."


def of(proof: Proof, settings: Sequence[Setting], steps: Sequence[d.Step]) -> list[str]:
    assert proof.recipe is not None
    found = [
        *_negative(proof.graphs, steps),
        *_written(proof.recipe, proof.graphs),
        *_constants(proof),
        *_chosen(proof.recipe, settings, steps),
    ]
    return [*dict.fromkeys(found)]
