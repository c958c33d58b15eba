"""Runs a trainer or a script with another seed, and counts what differs."""

import random
from collections.abc import Collection
from math import prod
from typing import NamedTuple

import numpy as np

from polstore.errors import Inconclusive, UsageError
from polstore.files.checkpoints.saved import Files, in_strides
from polstore.progress.pieces import Piece, content_of, pieces
from polstore.progress.way import Way
from polstore.proof import data, seeds
from polstore.proof import documents as d
from polstore.rerun.intervals import Reruns
from polstore.rerun.script import Script
from polstore.rerun.setup import is_plain
from polstore.store.backends.interface import Bytes
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Store

# The batches of so many steps are compared.
_FIRST_STEPS = 3


class Measured(NamedTuple):
    """How many of the `trained` values differ under another seed. For a script, both numbers may
    count steps instead.

    `words` say why the trainer did not get as far with the other seed, if it did not.
    """

    trained: int
    differing: int
    words: str = ""


def _trained(way: Way) -> dict[Piece, int]:
    """Return how many values of each piece of the model were trained. With only one checkpoint
    nothing shows that, so all count."""
    if len(way.kept) > 1:
        return {p: each.trained for p, each in way.changes.items() if p.key in way.roles.trained}
    sizes = {}
    for key in way.roles.trained:
        array = way.first.arrays[key]
        for piece in pieces(key, array):
            start, end = piece.span(array)
            sizes[piece] = (end - start) // DTYPES[array.dtype].width
    return sizes


def _unequal(dtype: str, one: Bytes, other: Bytes) -> int:
    """Count the values whose bits differ."""
    ours, theirs = (np.frombuffer(side, f"V{DTYPES[dtype].width}") for side in (one, other))
    return int(np.count_nonzero(ours != theirs))


def _differing(store: Store, way: Way, trained: dict[Piece, int], other: Files) -> int:
    """Count the values in which `other` differs from the proof's first checkpoint. No piece counts
    for more values than were trained in it."""
    count = 0
    tensors = other.tensors
    for piece, most in trained.items():
        array = way.first.arrays.get(piece.key)
        raw = tensors.get(piece.key)
        like = way.last.arrays[piece.key]
        if not (most and array and raw and prod(raw.shape)):
            continue
        if (like.dtype, like.shape) == (array.dtype, array.shape) == (raw.dtype, raw.shape):
            recorded = content_of(store, array, piece, piece.source(way.first, array))
            reseeded = raw.read(*piece.span(array))
            count += min(_unequal(raw.dtype, recorded, reseeded), most)
    return count


def _between(one: Files, other: Files, model: Collection[str]) -> int:
    """Count the model's values that differ between two saves. Outputs have other keys than `model`
    lists, so there all tensors count."""
    count = 0
    ours = one.tensors
    theirs = other.tensors
    keys = (ours.keys() & model) or ours.keys()
    for key in keys:
        if key in theirs and ours[key][:2] == theirs[key][:2]:
            pairs = zip(in_strides(ours[key]), in_strides(theirs[key]), strict=True)
            count += sum(_unequal(ours[key].dtype, *pair) for pair in pairs)
    return count


def measure(reruns: Reruns, way: Way, seed: int) -> Measured:
    """Rerun a trainer with another `seed`, and count the trained values in which it differs from
    the proof's first checkpoint. If it saves several times by then, the lowest count is taken.

    Arguments for resuming could set a victim's seed, and start over with it. So if they were used,
    and are more than the checkpoint's path, the interval after a restart must differ too.
    """
    trained = _trained(way)
    try:
        counts = [_differing(reruns.proof.store, way, trained, x) for x in reruns.with_seed(seed)]
        if reruns.has_resumed and not is_plain(reruns.setup.job.resume):
            sides = reruns.after_restart(reruns.seed), reruns.after_restart(seed)
            counts.append(_between(*sides, way.roles.trained))
    except (Inconclusive, UsageError) as error:
        return Measured(sum(trained.values()), 0, str(error))
    return Measured(sum(trained.values()), min(counts))


def another(seed: int, audit_seed: int) -> int:
    """Return a trainer's seed that is not the run's `seed`, drawn from the audit's."""
    return random.Random(audit_seed).randrange(1, 2**seeds.TRAINER_BITS) ^ seed


def _rows(script: Script, step: d.Step) -> list[bytes]:
    """Return the digests of the rows that a script would feed to a step, sorted so that their order
    does not count."""
    rows: list[bytes] = []
    for each in step.fed:
        if loaded := each.batch.loaded:
            whole = script.whole_batch(each.rank, loaded)
            for tensor in (whole[pick] for pick in loaded.picks if pick < len(whole)):
                if tensor.nbytes:
                    rows += data.each_row(data.row_digests([tensor]))
    return sorted(rows)


def of_script(script: Script, made: Collection[str], audit_seed: int) -> Measured:
    """Run a script with another seed, and count the trained values of its first weights that
    differ, among the tensors that it `made`. Unless most differ, count instead how many of the
    first steps are fed other rows."""
    proof = script.proof
    recipe = proof.recipe
    assert recipe is not None
    slots = [slot for slot in recipe.tensors if not slot.same_as]
    steps = proof.log(0).steps[:_FIRST_STEPS]
    trained = recipe.trained
    try:
        rows = [_rows(script, step) for step in steps]
        script.close()
        with Script(script.setup, another(script.seed, audit_seed), proof) as other:
            other.start()
            pairs = zip(slots, script.start_digests, other.start_digests, strict=False)
            changed = (slot for slot, ours, theirs in pairs if ours != theirs and slot.key in made)
            differing = sum(prod(slot.layout.shape) for slot in changed if slot.name in trained)
            if 2 * differing > recipe.weights:
                return Measured(recipe.weights, differing)
            fed = (_rows(other, step) != own for step, own in zip(steps, rows, strict=True))
            return Measured(len(steps), sum(fed))
    except Inconclusive as problem:
        return Measured(1, 0, str(problem))
