"""Finds a model file among what a trainer saved. Nothing but rounding may differ."""

import json
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from polstore.errors import Inconclusive, Rejected
from polstore.files.checkpoints import saved, state_dicts
from polstore.files.checkpoints.saved import Files
from polstore.files.checkpoints.state_dicts import StateDict
from polstore.files.checkpoints.weights import ADAPTER_CONFIG, CONFIG, CheckpointFile
from polstore.forms import comparison
from polstore.forms.comparison import Comparison
from polstore.forms.expected import Expected, Tensors
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import from_raw
from polstore.store.arrays import Raw

# A model that is nearer than this to the last checkpoint may be from a few steps later.
_NEAR = 0.25


class Found(NamedTuple):
    """Where a model file was found: the `position` of the proof's link, the state dict in it, and a
    report's `words` for that."""

    position: int
    state_dict: StateDict
    words: str


def _expected(checkpoint: d.Checkpoint, found: StateDict) -> Tensors:
    """Return the tensors that a file must have to be that state dict of the checkpoint."""
    tensors = {}
    for name, (raw, keys, is_stored) in found.tensors.items():
        array = checkpoint.arrays[min(keys)] if is_stored else None
        is_count = name.endswith(".num_batches_tracked") and not raw.shape
        # Only two names for one storage are tied.
        tie = keys if is_stored else None
        tensors[name] = Expected(
            raw.shape, partial(from_raw, raw), array, is_optional=is_count, tie=tie, keys=keys
        )
    return tensors


def _alike(
    proof: Proof, index: int, file: CheckpointFile, name: str
) -> Iterator[tuple[Files, StateDict, Tensors, dict[str, Raw]]]:
    """Yield each state dict of a link that has the file's names and shapes.

    Each item has the link's files, the state dict, its tensors, and the file's tensors under the
    same names.
    """
    checkpoint = proof.checkpoint(proof.links[index])
    files = saved.read(proof.store, checkpoint)
    for found in state_dicts.of(files):
        if len(found.tensors) + 1 < len(file.weights) or not all(found.tensors):
            continue
        expected = _expected(checkpoint, found)
        own = comparison.aligned(file.weights, expected, name)
        fits = all(key in expected and expected[key].shape == raw.shape for key, raw in own.items())
        if fits and not comparison.lacking(own, expected):
            yield files, found, expected, own


def _require_same_settings(files: Files, found: StateDict, file: CheckpointFile, name: str) -> None:
    """Raise `Inconclusive` if a config beside the file differs from the one the trainer saved."""
    for settings in filter(file.beside, (CONFIG, ADAPTER_CONFIG)):
        theirs = files.contents.get(posixpath.join(posixpath.dirname(found.name), settings))
        with suppress(ValueError, RecursionError):
            if theirs is None or json.loads(bytes(theirs.whole())) == file.settings(settings):
                continue
        raise Inconclusive(
            f"{name} has the weights of {found.words}, but another {settings}, so it could load as "
            "another model. Use the one that `polstore export` gives."
        )


def distance(proof: Proof, file: CheckpointFile, name: str) -> float | None:
    """Return how far the file is from the trainer's last model, as a share of the file's norm.

    Return None if the proof's last two links have no model with the file's names and shapes.
    """
    for index in range(proof.intervals, max(proof.intervals - 2, 0), -1):
        alike = _alike(proof, index, file, name)
        distances = [comparison.distance(expected, own) for _, _, expected, own in alike]
        if distances:
            return min(distances)
    return None


def _not_found(proof: Proof, file: CheckpointFile, name: str) -> Inconclusive | Rejected:
    """Return the error for a file that is none of the models that the trainer saved."""
    apart = distance(proof, file, name)
    if apart is None:
        return Inconclusive(
            f"nothing that the trainer saved last has the tensors of {name}, by their names and "
            "shapes. If it was converted or merged later, compare what `polstore export` gives."
        )
    has_outputs = proof.saved(proof.links[-1]).is_outputs
    if apart < _NEAR and not (has_outputs and any(_alike(proof, proof.intervals, file, name))):
        return Inconclusive(
            f"{name} is no checkpoint of this proof, but is near the last. If the trainer saved it "
            "after that, the prover must name it with `polstore run --output`."
        )
    return Rejected(
        f"{name} is not the model that this proof ends with, nor an earlier checkpoint."
    )


def find(proof: Proof, file: CheckpointFile, name: str) -> Found:
    """Return the latest state dict that the file equals, or raise `Rejected` or `Inconclusive`.

    `name` is what the user called the file.
    """
    comparisons: dict[frozenset[str], Comparison] = {}
    for index in range(proof.intervals, 0, -1):
        for files, found, expected, own in _alike(proof, index, file, name):
            outcome = comparisons.setdefault(frozenset(own), Comparison(own)).compare(expected)
            if outcome.differing or any(dtype.itemsize < 2 for dtype in outcome.rounded):
                continue
            _require_same_settings(files, found, file, name)
            link = proof.links[index]
            is_output = proof.saved(link).is_outputs
            where = (
                "an output of the trainer" if is_output else f"the checkpoint at step {link.step}"
            )
            rounded = " and ".join(sorted(str(x).removeprefix("torch.") for x in outcome.rounded))
            if rounded:
                where += f", rounded to {rounded}"
            words = f"{name} is {found.words}, {where}."
            if index < proof.intervals:
                words += " An audit ends there, and leaves out what the trainer did later."
            return Found(index, found, words)
    raise _not_found(proof, file, name)
