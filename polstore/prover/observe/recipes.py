"""What a run needs from any way of writing the user's loss down as a recipe."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from polstore.errors import NotReplayable
from polstore.proof import documents as d

LossFunction = Callable[[Any, Any], Any]
# Entered whenever loss_fn is called for the recorder's sake, and not for training.
Rehearsal = Callable[[], AbstractContextManager[Any]]


class Forward(NamedTuple):
    """A forward pass that has run. `result` is all that loss_fn returned."""

    result: Any
    loss: Tensor
    # The position of its graph in `Recipes.all`.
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
        """The same choice, which also makes sure that the recipe still equals the user's loss."""

    def run(self, seed: int) -> Forward | None:
        """Call the user's loss. None if that returned None, which skips the batch."""


class Check(Protocol):
    """A check whose numbers may still be on a GPU, so that the background reads them."""

    def problem(self) -> str | None: ...


class Recipes(Protocol):
    """All the recipes of one run."""

    rehearsal: Rehearsal

    @property
    def all(self) -> list[tuple[d.Graph, list[Tensor]]]:
        """Each graph so far, with its constants."""

    @property
    def pending(self) -> list[Check]:
        """The checks of this interval that nobody has read yet."""

    def choose(self, batch: Any) -> Choice:
        """Raises NotReplayable if no recipe can express the loss on this batch."""

    def has_drifted(self) -> bool:
        """Whether a recipe that this interval used no longer equals the user's loss."""

    def end_interval(self) -> None:
        """Forget what this interval left unchecked."""
