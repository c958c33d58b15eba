"""The protocol through which the parts that follow a loop reach the recorder."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from torch import Tensor

from polstore.errors import NotReplayable
from polstore.proof import documents as d
from polstore.prover.observe.live import LiveFeed, LivePass, LiveStep


class Owner(Protocol):
    """The recorder as its parts see it. After `problem`, the methods are events in a step's
    order."""

    def recipe(self) -> d.Recipe:
        """Return the recipe of the model and its optimizers as they are now, without graphs."""

    def rehearsal(self) -> AbstractContextManager[Any]:
        """Return the training framework's context for a call of loss_fn that is not training."""

    def logged_epoch(self) -> int | None:
        """Return the epoch to log with the current step, if it is known."""

    def problem(self, text: str, cause: NotReplayable | None = None) -> None:
        """Report something that the proof cannot express. This raises early in a run, and later
        marks the interval as a break."""

    def before_training(self) -> None:
        """Called just before a batch is fetched or logged, or a traced backward pass runs."""

    def look_back(self) -> None:
        """Run the checks that are due between steps. Called once a traced step has begun by
        clearing the gradients."""

    def add_batch(self, each: LivePass | LiveFeed) -> None:
        """Queue a batch to be stored."""

    def last_step_settled(self, handed: dict[str, Tensor]) -> None:
        """Called when the traced step before the one that is ending is complete. `handed` are the
        tensors that it leaves to its successor."""

    def step_done(self, step: LiveStep) -> None:
        """Called when a step has ended."""
