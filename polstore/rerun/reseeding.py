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

_FIRST_STEPS = 3


class Measured(NamedTuple):
    """`words` say why the trainer did not get as far with the other seed, if it did not."""

    trained: int
    differing: int
    words: str = ""


def _trained(way: Way) -> dict[Piece, int]:
    """With only one checkpoint, nothing shows which values were trained, so all count."""
    if len(way.kept) > 1:
        return {p: each.trained for p, each in way.changes.items() if p.key in way.roles.trained}
    sizes = {}
    for key in way.roles.trained:
        array = way.first.arrays[key]
        for piece in pieces(key, array):
            start, end = array.grid.span(piece.chunk) if array.chunks else (0, array.nbytes)
            sizes[piece] = (end - start) // DTYPES[array.dtype].width
    return sizes


def _unequal(dtype: str, one: Bytes, other: Bytes) -> int:
    ours, theirs = (np.frombuffer(side, f"V{DTYPES[dtype].width}") for side in (one, other))
    return int(np.count_nonzero(ours != theirs))


def _differing(store: Store, way: Way, trained: dict[Piece, int], other: Files) -> int:
    count = 0
    tensors = other.tensors
    for piece, most in trained.items():
        array = way.first.arrays.get(piece.key)
        raw = tensors.get(piece.key)
        like = way.last.arrays[piece.key]
        if not (most and array and raw and prod(raw.shape)):
            continue
        if (like.dtype, like.shape) == (array.dtype, array.shape) == (raw.dtype, raw.shape):
            span = array.grid.span(piece.chunk) if array.chunks else (0, array.nbytes)
            sides = content_of(store, array, piece, piece.source(way.first, array)), raw.read(*span)
            count += min(_unequal(raw.dtype, *sides), most)
    return count


def _between(one: Files, other: Files, model: Collection[str]) -> int:
    """How many of the model's values differ. Outputs have other keys, so there all count."""
    count = 0
    ours = one.tensors
    theirs = other.tensors
    for key in ours.keys() & model or ours:
        if key in theirs and ours[key][:2] == theirs[key][:2]:
            pairs = zip(in_strides(ours[key]), in_strides(theirs[key]), strict=True)
            count += sum(_unequal(ours[key].dtype, *pair) for pair in pairs)
    return count


def measure(reruns: Reruns, way: Way, seed: int) -> Measured:
    """If the trainer saves several times before its first stored checkpoint, the fewest count.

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
    """A trainer's seed that is not the run's."""
    return random.Random(audit_seed).randrange(1, 2**seeds.TRAINER_BITS) ^ seed


def _rows(script: Script, step: d.Step) -> list[bytes]:
    """What a step would be fed, whatever the order of its rows."""
    rows: list[bytes] = []
    for each in step.fed:
        if loaded := each.batch.loaded:
            whole = script.whole_batch(each.rank, loaded)
            for tensor in (whole[pick] for pick in loaded.picks if pick < len(whole)):
                rows += data.each_row(data.row_digests([tensor])) if tensor.nbytes else ()
    return sorted(rows)


def of_script(script: Script, made: Collection[str], audit_seed: int) -> Measured:
    """How many trained values of the first weights differ, among the tensors that the script
    `made`. Unless most do, how many of the first steps are fed other rows."""
    proof = script.proof
    recipe = script.proof.recipe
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
