"""Compares a model file's tensors with those that a form expects."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from math import prod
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
    """`differing` is a tensor that is not as expected. `rounded` are the narrower types that the
    others were rounded to."""

    differing: str | None
    rounded: frozenset[torch.dtype] = frozenset()


def _modernised(weights: Mapping[str, Raw]) -> dict[str, Raw]:
    def modern(name: str) -> str:
        for old, new in _LEGACY.items():
            name = re.sub(old, new, name)
        return name

    return {modern(name): raw for name, raw in weights.items()}


def aligned(weights: Mapping[str, Raw], wanted: Iterable[str], file: str) -> dict[str, Raw]:
    """The file's tensors under the names that are wanted, as far as fixed rules get them there."""
    known = {*wanted}
    spellings = [dict(weights)]
    if not any(map(names.is_extra_state, known)):
        spellings = [{n: raw for n, raw in weights.items() if not names.is_extra_state(n)}]
    # torch's AveragedModel keeps its count beside the model.
    if "n_averaged" not in known and (count := weights.get("n_averaged")) and not count.shape:
        del spellings[0]["n_averaged"]
    if len(modern := _modernised(spellings[0])) == len(spellings[0]):
        spellings.append(modern)
    renamed = (names.rename(each, known, file) for each in spellings)
    return max(renamed, key=lambda each: len(known & each.keys()))


def lacking(found: Mapping[str, Raw], expected: Tensors) -> list[str]:
    """What the file leaves out. It need hold only one of several tied tensors."""
    held = {expected[name].tie for name in found if name in expected} - {None}
    absent = ((name, each) for name, each in expected.items() if name not in found)
    return [name for name, each in absent if not each.is_optional and each.tie not in held]


def _equal(ours: Tensor, theirs: Tensor) -> bool:
    return all(a.equal(b) for a, b in slices(ours, theirs))


def _rounding(ours: Tensor, theirs: Tensor) -> torch.dtype | None:
    """The type to which ours was rounded to give theirs, which may have been widened again."""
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
        self._order = sorted(found, key=lambda name: prod(found[name].shape))
        self._as_array = cache(self._hashed)

    def _hashed(self, name: str, chunk_bytes: int) -> Array:
        return make_arrays({name: self.found[name]}, chunk_bytes or 1024)[name]

    def compare_one(self, name: str, expected: Expected) -> Outcome:
        raw = self.found[name]
        array = expected.array
        if raw.shape != expected.shape:
            return Outcome(name)
        if array and self._as_array(name, array.chunk_bytes) == array:
            return Outcome(None)
        theirs = from_raw(raw)
        if expected.fits:
            coarse = frozenset(
                [theirs.dtype] if theirs.itemsize < 2 and theirs.is_floating_point() else []
            )
            return Outcome(None, coarse) if expected.fits(theirs) else Outcome(name)
        if (ours := expected.tensor()).is_complex() != theirs.is_complex():
            return Outcome(name)
        if _equal(ours, theirs):
            return Outcome(None)
        dtype = _rounding(ours, theirs)
        return Outcome(None, frozenset([dtype])) if dtype else Outcome(name)

    def compare(self, expected: Tensors) -> Outcome:
        if odd := [*(self.found.keys() - expected.keys()), *lacking(self.found, expected)]:
            return Outcome(min(odd))
        rounded = frozenset[torch.dtype]()
        for name in self._order:
            if (outcome := self.compare_one(name, expected[name])).differing:
                self._order.remove(name)
                self._order.insert(0, name)
                return outcome
            rounded |= outcome.rounded
        return Outcome(None, rounded)
