"""A form is the tensors that a publisher would write for a checkpoint, by their names."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import read_tensor
from polstore.store.arrays import Array
from polstore.store.objects import Store

# Rounding may explain an error of at most this share of a value.
_MOST_ROUNDING = 2.0**-14


class Expected(NamedTuple):
    """A tensor that a model file should hold. `tensor` reads or computes its values.

    `array` is set if it is exactly that stored tensor. A computed one that rounds differently
    between machines has `fits`, which tests the file's tensor in place of equality.
    """

    shape: tuple[int, ...]
    tensor: Callable[[], Tensor]
    array: Array | None = None
    fits: Callable[[Tensor], bool] | None = None
    is_optional: bool = False
    # Equal for tensors that are tied.
    tie: Hashable = None
    # The checkpoint's tensors that it is made of.
    keys: frozenset[str] = frozenset()


Tensors = dict[str, Expected]


class Form(NamedTuple):
    """One way to publish a checkpoint. `tensors_of` gives the tensors of the resulting file.

    `words` go before "the checkpoint" in a report. A form `needs_every_interval` if it holds state
    that the choice of intervals does not follow. An adapter `needs_base`. If the form is only one
    module, `part` is the prefix of its names.
    """

    words: str
    tensors_of: Callable[[d.Checkpoint], Tensors]
    needs_every_interval: bool = False
    needs_base: bool = False
    part: str = ""


def stored(store: Store, array: Array) -> Expected:
    return Expected(array.shape, partial(read_tensor, store, array), array)


def state_dict(proof: Proof, checkpoint: d.Checkpoint) -> Tensors:
    """Return the tensors of the model's plain state dict at that checkpoint.

    Non-persistent buffers and a batch norm's count are optional. Without a recipe, tensors count as
    tied if their values are equal.
    """
    slots = proof.recipe.tensors if proof.recipe else ()
    ties = {slot.name: slot.same_as or slot.name for slot in slots}
    twins: dict[str, list[str]] = {}
    for slot in slots:
        twins.setdefault(ties[slot.name], []).append(slot.key)
    tensors = {}
    for key, array in checkpoint.arrays.items():
        kind, _, name = key.partition("/")
        if kind in ("model", "transient"):
            is_count = name.endswith(".num_batches_tracked") and not array.shape
            # A proof could call two tensors tied, and store different ones.
            tie = ties.get(name), array
            keys = frozenset(twins.get(ties.get(name, name), [key]))
            tensors[name] = stored(proof.store, array)._replace(
                is_optional=kind == "transient" or is_count, tie=tie, keys=keys
            )
    return tensors


def are_alike(one: d.Checkpoint, other: d.Checkpoint) -> bool:
    """Whether two checkpoints' models have the same names and shapes."""
    first, second = (
        {key: a.shape for key, a in each.arrays.items() if key.startswith(("model/", "transient/"))}
        for each in (one, other)
    )
    return first == second


def within_rounding(slack: Tensor, values: Tensor) -> Tensor:
    """Return `slack`, capped at a small share of each value's size or of their median size.

    A bound on a sum's rounding grows with its terms, and a prover could choose huge ones that
    cancel.
    """
    sizes = values.abs()
    if not slack.numel():
        return slack
    return slack.minimum(sizes.clamp(min=sizes.median()) * _MOST_ROUNDING)
