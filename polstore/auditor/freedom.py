"""Adds up what the prover chose freely, over a proof and its parents."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polstore.auditor.report.fields import Interval
from polstore.auditor.start.explain import Start
from polstore.auditor.way import Way
from polstore.freedom import derived
from polstore.freedom.budget import Freedom
from polstore.freedom.choices import FACTORS, SCALES, Choices, Scalar, scalar_value
from polstore.freedom.length import length_bits
from polstore.freedom.naming import KeyInStart, Naming
from polstore.freedom.structure import fixed_bits
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.store.arrays import Array, Raw, holds, lazy

# A part that is shorter than this is not worth fetching batches for.
_SHORT = 128
# Saying that a part is just as in a parent proof.
_AS_BEFORE_BITS = 2.0
INPUTS = "batches that no --data vouches for"


class Counted(NamedTuple):
    """`largest` names the part of this proof that takes the most bits."""

    freedom: Freedom
    largest: str


def _replayed_steps(proof: Proof, replayed: Iterable[Interval]) -> Iterator[d.Step]:
    return (step for each in replayed for step in proof.log(each.index).steps)


def _numbers_of(step: d.Step, each: d.Pass) -> dict[str | Scalar, float]:
    found: dict[str | Scalar, float] = {
        Scalar(position, scalar.dtype): scalar_value(scalar)
        for position, scalar in enumerate(each.batch.scalars)
    }
    if each.factor is not None:
        found[FACTORS] = each.factor / (step.scale or 1)
    return found


def _expression_bits(
    steps: Sequence[d.Step], batches: Batches, parts: Iterable[str | Scalar]
) -> dict[str | Scalar, float]:
    """For each of those parts, the length of an expression in the batches' counts of tokens."""
    passes = [each for step in steps for each in step.passes]
    ways = derived.ways_to_count([batches.fetch(each) for each in passes[:16]])
    numbers, own, total = [], [], []
    for step in steps:
        counts = [derived.count(batches.fetch(each), ways) for each in step.passes]
        numbers += [_numbers_of(step, each) for each in step.passes]
        own += counts
        total += [np.sum(counts, axis=0)] * len(counts)
    found = {}
    for part in parts:
        having = [index for index, given in enumerate(numbers) if part in given]
        found[part] = derived.expression_bits(
            np.array([numbers[index][part] for index in having]),
            np.array(own)[having],
            np.array(total)[having],
        )
    return found


def _swap_bits(steps: Sequence[d.Step], batches: Batches, passes: int) -> float:
    """Columns of one type can be fed in any order, and only a batch's digest says in which."""
    fitting: dict[Hashable, set[int]] = {}
    columns = 1
    for each in (each for step in steps for each in step.fed):
        batch, order = each.batch, batches.column_order(each)
        kind = (
            batch.source and batch.source.dataset,
            *((t.dtype, t.shape[1:]) for t in batch.tensors),
        )
        for position, possible in enumerate(order):
            fitting[kind, position] = fitting.get((kind, position), possible) & possible
        columns = max(columns, len(order))
    return 0.0 if all(fitting.values()) else passes * math.log2(math.factorial(min(columns, 6)))


def _step_bits(
    proof: Proof, choices: Choices, replayed: Sequence[Interval], batches: Batches
) -> dict[str | Scalar, float]:
    parts, steps = dict(choices.bits()), [*_replayed_steps(proof, replayed)]
    first = proof.links[0].step
    overflowed = {
        step - first: step in each.overflows
        for each in replayed
        for step in range(each.first_step, each.last_step)
    }
    parts[SCALES] = min(parts[SCALES], derived.scaler_bits(choices.scales, overflowed))
    numbers: list[str | Scalar] = [FACTORS, *choices.scalars]
    long = [part for part in numbers if parts[part] > _SHORT]
    if long and any(step.passes for step in steps):
        for part, bits in _expression_bits(steps, batches, long).items():
            parts[part] = min(parts[part], bits)
    parts["the order of columns"] = _swap_bits(steps, batches, choices.batches)
    return parts


def _keys_in_start(proof: Proof) -> KeyInStart:
    arrays = proof.checkpoint(proof.links[0]).arrays
    first = {key: lazy(proof.store, array) for key, array in arrays.items()}
    return lambda array: next((key for key, raw in first.items() if holds(array, raw)), None)


def known_from(proof: Proof, sources: Sequence[Raw]) -> Callable[[Array], bool]:
    """Tells a constant that the auditor has too, or that the start has had to explain."""
    key_in_start = _keys_in_start(proof)
    return lambda array: any(holds(array, raw) for raw in sources) or bool(key_in_start(array))


def count(
    proof: Proof,
    way: Way,
    start: Start,
    choices: Choices,
    replayed: Sequence[Interval],
    batches: Batches,
    known: Sequence[Raw],
    unchecked_bytes: int,
) -> Counted:
    """`replayed` are the intervals that passed, and `known` the tensors the auditor brought.

    `unchecked_bytes` were fed to traces, and are not known to be rows of the auditor's data.
    """
    assert proof.recipe is not None
    earlier = start.parent.freedom if start.parent else Freedom(0, 0, 0)
    naming = Naming(proof.recipe, _keys_in_start(proof))
    fixed = fixed_bits(
        proof.recipe,
        proof.graphs,
        proof.starts,
        proof.store,
        naming,
        known_from(proof, known),
        earlier.parts,
    )
    parts = _step_bits(proof, choices, replayed, batches)
    fingerprints = choices.fingerprints()
    for name in (name for name, digest in fingerprints.items() if digest in earlier.parts):
        parts[name] = min(parts[name], _AS_BEFORE_BITS)
    parts["numbers in the recipe"] = fixed.numbers
    parts["values set by hand in the start"] = start.literal_bits + start.arranging_bits
    parts[INPUTS] = 8.0 * unchecked_bytes
    parts["the length of the traces"] = length_bits(proof.graphs, naming, way.trained_values)
    # What a parent trained counts only as far as it is still in this model.
    untouched = max(start.inherited_values - way.trained_values, 0)
    freedom = Freedom(
        earlier.numbers + sum(parts.values()),
        earlier.structure + fixed.structure,
        way.trained_values + min(earlier.values, untouched),
        earlier.parts.union(fixed.parts, fingerprints.values()),
        earlier.tables + fixed.tables + start.literal_bits,
    )
    parts["the recipe's structure"] = (
        freedom.bits - math.ceil(freedom.numbers) - freedom.for_structure
    )
    parts["the parent proofs"] = earlier.numbers
    largest = max(parts, key=parts.__getitem__)
    return Counted(freedom, "single numbers in batches" if isinstance(largest, Scalar) else largest)
