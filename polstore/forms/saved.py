"""Finds a model file among what a trainer saved. Nothing but rounding may differ."""

import json
import math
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
from polstore.recipe.state.tensors import from_raw, slices
from polstore.store.arrays import Raw

# A model that is nearer than this to the last checkpoint may be from a few steps later.
_NEAR = 0.25


class Found(NamedTuple):
    """The file is that state dict, in the proof's link at that `position`."""

    position: int
    state_dict: StateDict
    words: str


def _expected(checkpoint: d.Checkpoint, found: StateDict) -> Tensors:
    tensors = {}
    for name, (raw, keys, is_stored) in found.tensors.items():
        array = checkpoint.arrays[min(keys)] if is_stored else None
        is_count = name.endswith(".num_batches_tracked") and not raw.shape
        # Only two names for one storage are tied.
        tie = keys if is_stored else None
        tensors[name] = Expected(
            raw.shape, partial(from_raw, raw), array, None, is_count, tie, keys
        )
    return tensors


def _alike(
    proof: Proof, index: int, file: CheckpointFile, name: str
) -> Iterator[tuple[Files, StateDict, Tensors, dict[str, Raw]]]:
    """The state dicts of a link that have the file's names and shapes, and the file's tensors."""
    files = saved.read(proof.store, checkpoint := proof.checkpoint(proof.links[index]))
    for found in state_dicts.of(files):
        if len(found.tensors) + 1 < len(file.weights) or not all(found.tensors):
            continue
        expected = _expected(checkpoint, found)
        own = comparison.aligned(file.weights, expected, name)
        fits = all(n in expected and expected[n].shape == raw.shape for n, raw in own.items())
        if fits and not comparison.lacking(own, expected):
            yield files, found, expected, own


def _require_same_settings(files: Files, found: StateDict, file: CheckpointFile, name: str) -> None:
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
    """From the proof's last such model to the file, as a share of the file's norm."""
    for index in range(proof.intervals, max(proof.intervals - 2, 0), -1):
        distances = []
        for _, _, expected, own in _alike(proof, index, file, name):
            gap = norm = 0.0
            for key in (key for key, raw in own.items() if "float" in raw.dtype):
                for ours, theirs in slices(expected[key].tensor(), from_raw(own[key])):
                    gap += float((ours - theirs)[ours != theirs].square().sum())
                    norm += float(theirs[theirs.isfinite()].square().sum())
            distances.append(math.sqrt(gap / (norm or 1)))
        if distances:
            return min(distances)
    return None


def _not_found(proof: Proof, file: CheckpointFile, name: str) -> Inconclusive | Rejected:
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
    """The latest that is the file. Raises if there is none."""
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
            words = f"{name} is {found.words}, {where}{f', rounded to {rounded}' * bool(rounded)}."
            if index < proof.intervals:
                words += " An audit ends there, and leaves out what the trainer did later."
            return Found(index, found, words)
    raise _not_found(proof, file, name)
