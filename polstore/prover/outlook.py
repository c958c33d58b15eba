"""Tells a prover, after the first step, what an audit of the run can be worth."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from polstore.freedom import encoder
from polstore.judge.budget import SOURCE, Freedom
from polstore.judge.description.reading import CONSTANTS, Parts, Reading
from polstore.judge.description.recipe import Fixed, read
from polstore.judge.description.tensors import Item, Origin, Shelf
from polstore.judge.start import in_order
from polstore.proof import documents as d
from polstore.prover.loading import seeding
from polstore.prover.loading.loaders import Adopted
from polstore.prover.script.link import Link
from polstore.recipe.state.naming import Naming
from polstore.recipe.trace.length import distinct_nodes
from polstore.rerun.job import Job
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
LATER_INPUT = (
    "this run can now reach only the assurance `replayable`. A step took {}, which did not come "
    "from run.batches and is no constant. Have the loader make all that a step is fed."
)
_IF_THE_MODEL_MAKES_THEM = (
    " If the batches depend on the model, as in reinforcement learning, no loader can make them. "
    "Then leave out record, and use `polstore run --checkpoints PATTERN`."
)
_ANY_COMMAND = "polstore run --input DATA -- COMMAND"


class Circumstances(NamedTuple):
    """What is known of how the script trains, for choosing the advice.

    `loader_line` names the line where it iterates a loader that was not given to `run.batches`. It
    `has_dataset` if `run.batches` was given a dataset, and `is_adapted` under a framework.
    """

    script: Link | None
    loaders: Sequence[Adopted]
    has_dataset: bool
    loader_line: str
    is_adapted: bool
    is_compiled: bool
    is_sharded: bool
    was_built: bool

    @property
    def has_own_seed(self) -> bool:
        """Whether a script under `polstore run` replaced the seed that it was given."""
        return bool(self.script and self.script.has_own_seed)


def _unseeded(recipe: d.Recipe, starts: Sequence[d.Start]) -> list[str]:
    """Return the names of the weight matrices that no recorded constructor made. Vectors are
    ignored, since they mostly start as plain fills."""
    built = {key for start in starts for key in start.outputs}
    weights = (slot for slot in recipe.tensors if slot.role == "parameter" and not slot.same_as)
    return [slot.name for slot in weights if slot.key not in built and len(slot.layout.shape) > 1]


def _fixed_freedom(
    store: Store, signed: Fixed, first: d.Checkpoint, script: Link | None
) -> Freedom:
    """Return the bits that the recipe, the constructors and the source count for in an audit, with
    the budget that the run earns if training changes every weight."""
    recipe = signed.recipe
    tensors = in_order(signed.recipe, first).items()
    shelves = {Origin.CHECKPOINT: Shelf(Item.stored(store, *item) for item in tensors)}
    source = 0
    if script:
        shelves[Origin.AUDITOR] = Shelf(Item.stored(store, "", each) for each in signed.constants)
        source = 8 * len(Job.of(script.documents.trainer, script.source).described())
    described = encoder.of_recipe(signed, store, shelves, Parts())
    with Reading("the recipe", described, Parts()) as reading:
        read(reading, signed, shelves)
    numbers, structure, sizes, _ = reading.length
    nodes = distinct_nodes(signed.graphs, Naming(recipe))
    return Freedom(numbers, structure + source, sizes[CONSTANTS], recipe.weights, nodes, source)


def kinds_in(batch: d.Batch) -> str:
    """Return the types and shapes of a batch's first three tensors, as text for a message."""
    return ", ".join(f"{each.dtype}{list(each.shape)}" for each in batch.tensors[:3])


def _advice_to_use_polstore_run(how: Circumstances) -> str:
    """Return advice with the `polstore run` command for this very script. It names the data's
    folder if a dataset has a `root`."""
    parts = seeding.parts_of(*(getattr(loader, "dataset", None) for loader in how.loaders))
    roots = (getattr(part, "__dict__", {}).get("root") for part in parts)
    data = next((str(root) for root in roots if isinstance(root, str | Path)), "DATA")
    command = shlex.join(["polstore", "run", "--input", data, "--", "python", *sys.orig_argv[1:]])
    return f"start the script as `{command if len(command) < 200 else _ANY_COMMAND}`"


def _advice_on_batches(
    fed: Sequence[d.Batch], how: Circumstances, *, is_traced: bool
) -> str | None:
    """Return the smallest change after which an auditor could account for every batch, or None if
    none is needed."""
    loose = [batch for batch in fed if not (batch.source or batch.loaded)]
    if not loose and (fed or how.script):
        return None
    wrap = f"take the batches{how.loader_line} from run.batches(loader), or from a function"
    if how.script:
        if not how.loaders:
            return f"{wrap}, as in run.batches(get_batch)"
        if not all(loader.trial.repeats for loader in how.loaders if loader.trial):
            return (
                "have the loader draw only from the default generators of torch, NumPy and random, "
                "since it gave two different batches for one seed"
            )
        return (
            f"have the loader make all that a step is fed, for example in its collate_fn. The step "
            f"also takes {kinds_in(loose[0])}, which did not come from run.batches in that form"
        )
    start = _advice_to_use_polstore_run(how)
    if how.loaders or (how.is_adapted and not fed):
        return start
    if how.has_dataset:
        where = "in the loop, with torch's own generator" if is_traced else "inside the loss"
        return f"{start}. Or else train with rows of one shape and any augmentation {where}"
    if how.is_adapted:
        return f"{start}. Or else, if all rows have one shape, give the adapter seeded_order=True"
    return (
        f"{wrap}, and {start}. Or else, if the rows never change, take the batches from "
        "run.batches(dataset, batch_size)"
    )


def _advice_on_seed(how: Circumstances, starts: Sequence[d.Start]) -> str | None:
    """Return advice if neither a script's first weights nor its batches depend on the signer's key,
    since nothing else ties it to its signer."""
    trials = [loader.trial for loader in how.loaders if loader.trial]
    if how.has_own_seed and not (starts or any(t.depends_on_seeds for t in trials)):
        return (
            "shuffle the batches or leave out the script's own seed, or pass it {seed}, so that "
            "it depends on your key"
        )
    return None


def _advice_on_freedom(freedom: Freedom) -> str | None:
    """Return advice if the source or the recipe takes more bits than an audit allows."""
    if freedom.source > SOURCE.of(freedom.values):
        return (
            f"have the auditor run their own copy with --source, since the command and the source "
            f"take {freedom.source:,} bits, and so small a model may have "
            f"{SOURCE.of(freedom.values):,}"
        )
    if not freedom.within:
        return (
            f"simplify the loss or the constructor, whose constants and structure take "
            f"{freedom.bits:,} bits of a freedom budget of {freedom.budget:,}"
        )
    return None


def _note_on_untraceable(how: Circumstances) -> str:
    """Return a sentence to append for a compiled or sharded run, and "" for any other."""
    if not (how.is_compiled or how.is_sharded):
        return ""
    what = "FSDP2" if how.is_sharded else "torch.compile"
    return (
        f" A trace cannot follow {what}. To prove the run just as it computes, leave out record, "
        "and start the script with `polstore run --checkpoints PATTERN`."
    )


def describe(
    store: Store,
    header: d.Header,
    recipe: d.Recipe,
    graphs: Sequence[d.Graph],
    first: d.Checkpoint,
    fed: Sequence[d.Batch],
    how: Circumstances,
) -> str:
    """Return a message that says which assurance the run can reach, and what would raise it.

    `first` is the first checkpoint, and `fed` are the batches of the first step.
    """
    starts = [store.document(digest, d.Start) for digest in header.starts]
    unseeded = [] if header.parent or how.script else _unseeded(recipe, starts)
    recipe = replace(recipe, graphs=tuple(map(digest_of, graphs)))
    freedom = _fixed_freedom(store, Fixed(header, recipe, graphs, starts), first, how.script)
    batches = _advice_on_batches(fed, how, is_traced=any(graph.traced for graph in graphs))
    seed = _advice_on_seed(how, starts) if how.script and not batches else None
    if batches and unseeded and not (how.loaders or how.was_built):
        batches += ", and make the model with polstore.build unless it is a published one"
    only = "this run can reach only the assurance `replayable`"
    changes = [change for change in (batches, seed, _advice_on_freedom(freedom)) if change]
    if changes:
        text = f"{only}. For `bound` or `complete`, {'; and '.join(changes)}."
        if batches and how.script and not how.loaders:
            text += _IF_THE_MODEL_MAKES_THEM
    elif unseeded and how.was_built:
        text = (
            "this run can reach the assurance `bound`, and `complete` if all of it is replayed "
            f"exactly, provided that {unseeded[0]} and the like are published weights that the "
            "auditor gives with --base. The factory did not draw them."
        )
    elif unseeded:
        text = (
            f"{only}, unless {unseeded[0]} and the like are published weights that the auditor "
            "gives with --base. Otherwise, for `bound` or `complete`, make the model with "
            "polstore.build."
        )
    else:
        caveat = ", but no more than its parent" if header.parent else ""
        text = (
            "this run can reach the assurance `bound`, and `complete` if all of it is replayed "
            f"exactly{caveat}."
        )
    return text + _note_on_untraceable(how)
