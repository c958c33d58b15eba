"""All that the parts which follow a loop ask of the recorder that owns them, or tell it."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from torch import Tensor

from polstore.errors import NotReplayable
from polstore.proof import documents as d
from polstore.prover.observe.live import LiveFeed, LivePass, LiveStep


class Owner(Protocol):
    """The events are in the order in which a step has them."""

    def recipe(self) -> d.Recipe: ...

    def rehearsal(self) -> AbstractContextManager[Any]: ...

    def logged_epoch(self) -> int | None: ...

    def problem(self, text: str, cause: NotReplayable | None = None) -> None: ...

    def before_training(self) -> None:
        """A batch is about to be fetched or logged, or a traced backward pass to run."""

    def look_back(self) -> None:
        """A traced step has begun by clearing the gradients."""

    def add_batch(self, each: LivePass | LiveFeed) -> None: ...

    def last_step_settled(self, handed: dict[str, Tensor]) -> None:
        """The traced step before the one that is ending is complete, and hands those tensors on."""

    def step_done(self, step: LiveStep) -> None: ...
