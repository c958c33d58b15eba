"""The auditor's own model for a proof: built from its hint, and laid out as its recipe says."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from polstore.errors import PolstoreError, first_line
from polstore.proof import documents as d
from polstore.recipe.kernels import devices
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import torch_dtype
from polstore.standard import Departs, confinement, libraries

# A model may register this many modules and tensors for each of the proof's tensors.
_PARTS_FOR_EACH = 16
# It may register this many on top of those.
_SPARE_PARTS = 1024


@contextmanager
def in_a_library(doing: str) -> Iterator[None]:
    """Run a library's code offline and without warnings, and turn its errors into `Departs`.

    A library's failure must not count against a proof. `doing` names the work in the message.
    """
    try:
        with confinement.offline(), warnings.catch_warnings(action="ignore"):
            yield
    except PolstoreError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {first_line(error).rstrip('.')}"
        raise Departs(f"{doing} fails with the libraries here ({cause})") from None


def construct(hint: d.Hint, recipe: d.Recipe) -> nn.Module:
    """Return the hint's model, built offline and with a limit on its number of parts."""
    with (
        in_a_library("building its model"),
        confinement.at_most(_PARTS_FOR_EACH * len(recipe.tensors) + _SPARE_PARTS),
        devices.default_dtype(torch_dtype(recipe.default_dtype or "float32")),
    ):
        return libraries.build(hint)


def _outline(slot: d.Slot) -> tuple[str, str, tuple[int, ...], str | None]:
    return slot.name, slot.role, slot.layout.shape, slot.same_as


def require_like(module: nn.Module, hint: d.Hint, recipe: d.Recipe) -> None:
    """Raise `Departs` unless the module's tensors have the recipe's names, roles, shapes and ties.

    Types may differ, since a model is often cast after it has been built.
    """
    with in_a_library("building its model"):
        ours = {*map(_outline, Model(module).slots)}
    odd = sorted(ours ^ {*map(_outline, recipe.tensors)}, key=str)
    if odd:
        raise Departs(f"its tensor {odd[0][0]} is not as in {hint.library}'s {hint.name}")


def require_fitting(hint: d.Hint, recipe: d.Recipe) -> None:
    """Raise `Departs` unless the hint's model fits the recipe, without allocating its weights.

    A hostile hint thus cannot ask for more memory than the proof's model takes.
    """
    # Torchvision works some sizes out in tensors, which fails on the meta device. Only its number
    # of classes can be chosen.
    if hint.library == "torchvision":
        largest = max(math.prod(slot.layout.shape) for slot in recipe.tensors)
        classes = hint.settings.get("num_classes")
        if not isinstance(classes, int) or classes > largest:
            raise Departs("it names a far larger model than it holds")
        return
    with torch.device("meta"):
        module = construct(hint, recipe)
    require_like(module, hint, recipe)
