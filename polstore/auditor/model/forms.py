"""A form is the tensors that a publisher would write for a checkpoint, by their names."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from polstore.proof import documents as d
from polstore.recipe.tensors import read_tensor
from polstore.store.arrays import Array
from polstore.store.objects import Store


class Expected(NamedTuple):
    """`array` is set if it is just that stored tensor. One that is worked out, and so rounds
    differently between machines, has `fits` to test a file's tensor."""

    shape: tuple[int, ...]
    tensor: Callable[[], Tensor]
    array: Array | None = None
    fits: Callable[[Tensor], bool] | None = None
    is_optional: bool = False


Tensors = dict[str, Expected]


class Form(NamedTuple):
    """`words` go before "the checkpoint" in a report. Some forms hold state that the choice of
    intervals does not follow, and that `needs_every_interval`."""

    words: str
    tensors_of: Callable[[d.Checkpoint], Tensors]
    needs_every_interval: bool = False


def stored(store: Store, array: Array) -> Expected:
    return Expected(array.shape, partial(read_tensor, store, array), array)


def state_dict(store: Store, checkpoint: d.Checkpoint) -> Tensors:
    """A file may also hold the buffers that a state dict leaves out."""
    tensors = {name: stored(store, array) for name, array in checkpoint.model().items()}
    for key, array in checkpoint.arrays.items():
        if key.startswith("transient/"):
            tensors[key.partition("/")[2]] = stored(store, array)._replace(is_optional=True)
    return tensors
