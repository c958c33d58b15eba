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

_MOST_ROUNDING = 2.0**-14


class Expected(NamedTuple):
    """`array` is set if it is just that stored tensor. One that is worked out, and so rounds
    differently between machines, has `fits` to test a file's tensor."""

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
    """`words` go before "the checkpoint" in a report. Some forms hold state that the choice of
    intervals does not follow, and that `needs_every_interval`. An adapter `needs_base`.
    `part` is the prefix of the names, if it is only one module."""

    words: str
    tensors_of: Callable[[d.Checkpoint], Tensors]
    needs_every_interval: bool = False
    needs_base: bool = False
    part: str = ""


def stored(store: Store, array: Array) -> Expected:
    return Expected(array.shape, partial(read_tensor, store, array), array)


def state_dict(proof: Proof, checkpoint: d.Checkpoint) -> Tensors:
    """A file may also hold the buffers that a state dict leaves out, and may lack a norm's count.
    Without a recipe, only equal values show a tie."""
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
    """Whether their models have the same names and shapes."""
    first, second = (
        {key: a.shape for key, a in each.arrays.items() if key.startswith(("model/", "transient/"))}
        for each in (one, other)
    )
    return first == second


def within_rounding(slack: Tensor, values: Tensor) -> Tensor:
    """A bound on rounding grows with the terms, and a prover could choose huge ones that cancel."""
    sizes = values.abs()
    return (
        slack.minimum(sizes.clamp(min=sizes.median()) * _MOST_ROUNDING) if slack.numel() else slack
    )
