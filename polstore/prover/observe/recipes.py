"""The types that pass between a run and the graphs of its loss function."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from polstore.errors import NotReplayable

LossFunction = Callable[[Any, Any], Any]
# Entered whenever loss_fn is called for the recorder's sake, and not for training.
Rehearsal = Callable[[], AbstractContextManager[Any]]


class Forward(NamedTuple):
    """A forward pass that has run. `result` is all that loss_fn returned."""

    result: Any
    loss: Tensor
    # The position of its graph in `Graphs.all`.
    graph: int
    # Whether it may have changed the model's tensors, as BatchNorm does.
    may_write: bool
    # Why no graph fits it after all, if so.
    failure: NotReplayable | None = None


class Choice(Protocol):
    """The recipe for one batch, ready to run."""

    @property
    def inputs(self) -> Sequence[Tensor]:
        """The batch's tensors, in the order in which the recipe takes them."""

    def checked(self) -> "Choice":
        """Return the same choice, but one that also compares the recipe with the user's loss."""

    def run(self, seed: int) -> Forward | None:
        """Call the user's loss and return the pass, or None if the loss returned None to skip the
        batch."""


class Check(Protocol):
    """A check whose numbers may still be on a GPU, so that the background reads them."""

    def problem(self) -> str | None:
        """Return a message if the check failed, or else None."""
