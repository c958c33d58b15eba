"""Tells a prover, after the first step, what an audit of the run can be worth."""

from collections.abc import Sequence

from msgspec.structs import replace

from polstore.freedom import encoder
from polstore.judge.budget import Freedom
from polstore.judge.description.reading import CONSTANTS, Parts, Reading
from polstore.judge.description.recipe import Fixed, read
from polstore.judge.description.tensors import Item, Origin, Shelf
from polstore.judge.start import in_order
from polstore.proof import documents as d
from polstore.recipe.naming import Naming
from polstore.recipe.trace.length import distinct_nodes
from polstore.store.canonical import digest_of
from polstore.store.objects import Store

FROM_FILES = (
    "this run can reach only the assurance `replayable`, since its batches are the prover's "
    "choice. For `bound`, train with polstore.record, polstore.build and run.batches."
)
BY_CHANCE = (
    "this run can reach only the assurance `replayable`. Its steps differ by random Python "
    "numbers{}, which an auditor cannot work out again, so each counts as the prover's choice. "
    "For `bound` or `complete`, draw with torch and keep the result in tensors, as for "
    "F.affine_grid. Flips and crops of one size, such as RandomCrop's, cost nothing."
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


def _fixed_freedom(store: Store, signed: Fixed, first: d.Checkpoint) -> Freedom:
    """What the recipe and the constructors alone take, if training changes every weight."""
    recipe, tensors = signed.recipe, in_order(signed.recipe, first).items()
    shelves = {Origin.CHECKPOINT: Shelf(Item.stored(store, *item) for item in tensors)}
    described = encoder.of_recipe(signed, store, shelves, Parts())
    with Reading("the recipe", described, Parts()) as reading:
        read(reading, signed, shelves)
    numbers, structure, sizes, _ = reading.length
    nodes = distinct_nodes(signed.graphs, Naming(recipe))
    return Freedom(numbers, structure, sizes[CONSTANTS], recipe.weights, nodes)


def describe(
    store: Store,
    header: d.Header,
    recipe: d.Recipe,
    graphs: Sequence[d.Graph],
    first: d.Checkpoint,
    *,
    ordered: bool,
) -> str:
    """`ordered` says whether the first step's batches were a dataset's rows in seeded order."""
    starts = [store.document(digest, d.Start) for digest in header.starts]
    unseeded = [] if header.parent else _unseeded(recipe, starts)
    recipe = replace(recipe, graphs=tuple(map(digest_of, graphs)))
    freedom = _fixed_freedom(store, Fixed(header, recipe, graphs, starts), first)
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
