"""Tells a prover, after the first step, what an audit of the run can be worth."""

from collections.abc import Callable, Sequence

from polstore.freedom.budget import Freedom
from polstore.freedom.length import length_bits
from polstore.freedom.naming import Naming
from polstore.freedom.structure import fixed_bits
from polstore.proof import documents as d
from polstore.store.arrays import Array
from polstore.store.objects import Store

FROM_FILES = (
    "this run can reach only the assurance `replayable`, since its batches are the prover's "
    "choice. For `bound`, train with polstore.record, polstore.build and run.batches."
)


def _unseeded(recipe: d.Recipe, starts: Sequence[d.Start]) -> list[str]:
    """The trained matrices that no constructor explains. Vectors mostly start as plain fills."""
    built = {key for start in starts for key in start.outputs}
    trained = recipe.trained
    return [
        slot.name
        for slot in recipe.tensors
        if slot.name in trained and slot.key not in built and len(slot.layout.shape) > 1
    ]


def _fixed_freedom(
    store: Store,
    recipe: d.Recipe,
    graphs: Sequence[d.Graph],
    starts: Sequence[d.Start],
    is_known: Callable[[Array], bool],
) -> Freedom:
    """What the recipe and the start alone take, if training changes every weight."""
    naming = Naming(recipe)
    fixed = fixed_bits(recipe, graphs, starts, store, naming, is_known)
    numbers = fixed.numbers + length_bits(graphs, naming, recipe.weights)
    return Freedom(numbers, fixed.structure, recipe.weights, tables=fixed.tables)


def describe(
    store: Store,
    header: d.Header,
    recipe: d.Recipe,
    graphs: Sequence[d.Graph],
    is_known: Callable[[Array], bool],
    *,
    ordered: bool,
) -> str:
    """`ordered` says whether the first step's batches were a dataset's rows in seeded order."""
    starts = [store.document(digest, d.Start) for digest in header.starts]
    unseeded = [] if header.parent else _unseeded(recipe, starts)
    freedom = _fixed_freedom(store, recipe, graphs, starts, is_known)
    changes = []
    if not ordered:
        is_traced = any(graph.traced for graph in graphs)
        where = "in the loop, with torch's own generator" if is_traced else "inside the loss"
        changes.append(
            "take its batches from run.batches(dataset, batch_size), or give an adapter "
            f"seeded_order=True, with rows of one shape and any augmentation {where}"
        )
    if not freedom.within:
        changes.append(
            f"simplify the loss or the constructor, whose constants and structure take "
            f"{freedom.bits:,} bits of a freedom budget of {freedom.budget:,}"
        )
    make = "make the model with polstore.build"
    if changes:
        if unseeded:
            changes.append(f"{make}, unless it starts from published weights")
        return (
            "this run can reach only the assurance `replayable`. For `bound` or `complete`, "
            f"{'; and '.join(changes)}."
        )
    if unseeded:
        return (
            f"this run can reach only the assurance `replayable`, unless {unseeded[0]} and the "
            "like are published weights that the auditor gives with --base. Otherwise, for "
            f"`bound` or `complete`, {make}."
        )
    text = (
        "this run can reach the assurance `bound`, and `complete` if all of it is replayed exactly"
    )
    return f"{text}, but no more than its parent." if header.parent else f"{text}."
