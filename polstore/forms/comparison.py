"""Compares a model file's tensors with those that a form expects."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from polstore.files.checkpoints import names
from polstore.forms.expected import Expected, Tensors
from polstore.recipe.state.tensors import from_raw, slices
from polstore.store.arrays import Array, Raw, make_arrays

# What older files call some tensors. transformers and diffusers read them so, and write them too.
_LEGACY = {
    r"LayerNorm\.gamma$": "LayerNorm.weight",
    r"LayerNorm\.beta$": "LayerNorm.bias",
    r"\bweight_g$": "parametrizations.weight.original0",
    r"\bweight_v$": "parametrizations.weight.original1",
    r"\.lora(_linear_layer)?\.down\.": ".lora_A.",
    r"\.lora(_linear_layer)?\.up\.": ".lora_B.",
}


class Outcome(NamedTuple):
    """The result of a comparison. `differing` names a tensor that is not as expected, if any.

    `rounded` are the narrower types that the file's tensors were rounded to.
    """

    differing: str | None
    rounded: frozenset[torch.dtype] = frozenset()


def _modernised(weights: Mapping[str, Raw]) -> dict[str, Raw]:
    """Return the tensors with their legacy names replaced by today's."""

    def modern(name: str) -> str:
        for old, new in _LEGACY.items():
            name = re.sub(old, new, name)
        return name

    return {modern(name): raw for name, raw in weights.items()}


def aligned(weights: Mapping[str, Raw], wanted: Iterable[str], file: str) -> dict[str, Raw]:
    """Return the file's tensors, renamed to the `wanted` names as far as fixed rules allow.

    Extra state and an average's count are left out, unless they are wanted.
    """
    known = {*wanted}
    kept = dict(weights)
    if not any(map(names.is_extra_state, known)):
        kept = {name: raw for name, raw in kept.items() if not names.is_extra_state(name)}
    # torch's AveragedModel keeps its count beside the model.
    count = weights.get("n_averaged")
    if "n_averaged" not in known and count and not count.shape:
        del kept["n_averaged"]
    spellings = [kept]
    modern = _modernised(kept)
    if len(modern) == len(kept):  # Otherwise two names became one, and a tensor would be lost.
        spellings.append(modern)
    renamed = (names.rename(each, known, file) for each in spellings)
    return max(renamed, key=lambda each: len(known & each.keys()))


def lacking(found: Mapping[str, Raw], expected: Tensors) -> list[str]:
    """Return the names of the required tensors that the file lacks.

    It need hold only one of several tied tensors.
    """
    held = {expected[name].tie for name in found if name in expected} - {None}
    absent = ((name, each) for name, each in expected.items() if name not in found)
    return [name for name, each in absent if not each.is_optional and each.tie not in held]


def distance(expected: Tensors, found: Mapping[str, Raw]) -> float:
    """Return how far a file's floats are from the expected ones, as a share of the file's norm."""
    gap = 0.0
    norm = 0.0
    for name, raw in found.items():
        if "float" not in raw.dtype:
            continue
        for ours, theirs in slices(expected[name].tensor(), from_raw(raw)):
            gap += float((ours - theirs)[ours != theirs].square().sum())
            norm += float(theirs[theirs.isfinite()].square().sum())
    return math.sqrt(gap / (norm or 1))


def _equal(ours: Tensor, theirs: Tensor) -> bool:
    return all(a.equal(b) for a, b in slices(ours, theirs))


def _rounding(ours: Tensor, theirs: Tensor) -> torch.dtype | None:
    """Return the type to which ours was rounded to give theirs, or None.

    Theirs may have been widened again afterwards.
    """
    if not (ours.is_floating_point() and theirs.is_floating_point()):
        return None
    types = dict.fromkeys([theirs.dtype, torch.bfloat16, torch.float16])
    return next((dtype for dtype in types if _equal(ours.to(dtype), theirs)), None)


class Comparison:
    """Holds a file's tensors, and compares them with one checkpoint after another.

    The tensor that differed last is tried first, so that most checkpoints cost only that one.
    """

    def __init__(self, found: Mapping[str, Raw]) -> None:
        self.found = found
        self._order = sorted(found, key=lambda name: math.prod(found[name].shape))
        self._as_array = cache(self._hashed)

    def _hashed(self, name: str, chunk_bytes: int) -> Array:
        return make_arrays({name: self.found[name]}, chunk_bytes or 1024)[name]

    def _compare_one(self, name: str, expected: Expected) -> Outcome:
        raw = self.found[name]
        array = expected.array
        if raw.shape != expected.shape:
            return Outcome(name)
        if array and self._as_array(name, array.chunk_bytes) == array:
            return Outcome(None)
        theirs = from_raw(raw)
        if expected.fits:
            if not expected.fits(theirs):
                return Outcome(name)
            is_coarse = theirs.itemsize < 2 and theirs.is_floating_point()
            return Outcome(None, frozenset([theirs.dtype])) if is_coarse else Outcome(None)
        ours = expected.tensor()
        if ours.is_complex() != theirs.is_complex():
            return Outcome(name)
        if _equal(ours, theirs):
            return Outcome(None)
        dtype = _rounding(ours, theirs)
        return Outcome(None, frozenset([dtype])) if dtype else Outcome(name)

    def compare(self, expected: Tensors) -> Outcome:
        """Compare the file with `expected`, and stop at the first tensor that differs."""
        odd = [*(self.found.keys() - expected.keys()), *lacking(self.found, expected)]
        if odd:
            return Outcome(min(odd))
        rounded = frozenset[torch.dtype]()
        for name in self._order:
            outcome = self._compare_one(name, expected[name])
            if outcome.differing:
                self._order.remove(name)
                self._order.insert(0, name)
                return outcome
            rounded |= outcome.rounded
        return Outcome(None, rounded)
