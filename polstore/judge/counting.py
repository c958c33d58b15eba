"""Adds up the descriptions of a proof and its parents, and what earns them a budget."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from polstore.judge.budget import Freedom
from polstore.judge.description.reading import CONSTANTS, SET_BY_HAND, Length, Parts
from polstore.judge.description.recipe import Fixed
from polstore.judge.description.tensors import Account, Origin
from polstore.judge.evidence import Counted, Evidence, How
from polstore.progress.way import Way
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.recipe.state.naming import Naming
from polstore.recipe.trace.length import distinct_nodes
from polstore.store.arrays import Array

# Keys of `Counted.sizes`, which a report prints.
INPUTS = "batches that no --data vouches for"
LAST_BITS = "the last bits of the steps' numbers"
PARENTS = "the parent proofs"
SCRIPT_SEED = "the script's seed and threads"
# The bits that a prover chooses with each new start of a trainer, apart from where.
THREAD_BITS = 64


def published(e: Evidence, recipe: d.Recipe) -> Mapping[frozenset[str], int]:
    """Return how many published values are made from each set of checkpoint keys. Without a model
    file, the state dict is taken to be what is published."""
    if e.model:
        return e.model.held
    own = (s for s in recipe.tensors if s.role != "transient" and not s.name.startswith(d.OUTSIDE))
    return {frozenset([slot.key]): math.prod(slot.layout.shape) for slot in own}


def earning_values(e: Evidence, recipe: d.Recipe, way: Way) -> int:
    """Return how many published values training changed, which is what earns a budget. The values
    that a parent trained count as far as the published model inherits them."""
    changed = way.trained_values()
    trained = 0
    inherited = 0
    for keys, size in published(e, recipe).items():
        trained += min(sum(changed[key] for key in keys), size)
        if e.start:
            from_parent = (key for key in keys if e.start.how.get(key) == How.PARENT)
            inherited += min(sum(e.start.sizes[key] for key in from_parent), size)
    return trained + min(e.parent.freedom.values if e.parent else 0, max(inherited - trained, 0))


def count(
    e: Evidence,
    fixed: Fixed,
    lengths: Sequence[Length],
    values: int,
    constants: Mapping[Array, Account],
    fed_bytes: int,
    source: int,
) -> Counted:
    """Add up the freedom of a proof and its parents, from the `lengths` of its descriptions.

    `fed_bytes` were given to traces, and are not known to be rows of the auditor's data. `source`
    is the length in bits of a script's description.
    """
    earlier = e.parent.freedom if e.parent else Freedom()
    parts = e.parent.parts if e.parent else Parts()
    # What a sample had to pay, the other intervals would have too.
    paid = math.ceil(sum(each.paid for each in e.replayed) * e.intervals / max(len(e.replayed), 1))
    sizes = Counter({PARENTS: earlier.numbers, INPUTS: 8 * fed_bytes, LAST_BITS: paid})
    sizes[SCRIPT_SEED] = (seeds.TRAINER_BITS + THREAD_BITS) * bool(e.script)
    numbers = sizes.total() + sum(each.numbers for each in lengths)
    for each in lengths:
        sizes.update(each.sizes)
        parts |= each.parts
    in_start = {a: each.source for a, each in constants.items() if each.origin == Origin.CHECKPOINT}
    freedom = Freedom(
        numbers,
        earlier.structure + source + sum(each.structure for each in lengths),
        earlier.tables + sizes[CONSTANTS] + sizes[SET_BY_HAND],
        values,
        max(earlier.nodes, distinct_nodes(fixed.graphs, Naming(fixed.recipe, in_start.get))),
        earlier.source + source,
    )
    return Counted(freedom, sizes, parts)
