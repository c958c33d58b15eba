"""The run that a training loop talks to."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

from torch import Tensor

from polstore.arithmetic import optimizers as portable_updates
from polstore.errors import Unavailable, UsageError, first_line
from polstore.proof import documents as d
from polstore.prover.loading import loaders
from polstore.prover.observe.recipes import LossFunction, Rehearsal
from polstore.prover.ranks import lost_peer
from polstore.prover.recorder import Phase, Recorder
from polstore.prover.settings import Settings
from polstore.prover.trained import Trained
from polstore.recipe.state import optimizers
from polstore.store.objects import Location


class Run:
    """A recording in progress. `record` makes one."""

    def __init__(
        self,
        store: Location,
        model: Any,
        optimizer: Any,
        loss_fn: LossFunction | None,
        settings: Settings,
    ) -> None:
        declared = (portable_updates if settings.portable else optimizers).KINDS
        trained = Trained(model, optimizer, may_trace=bool(settings.capture), declared=declared)
        if loss_fn is None and not trained.may_trace:
            raise UsageError(
                "a run with capture=False, or with a sharded model, cannot be traced. Give record "
                "a loss_fn, and call run.loss(batch) in the loop."
            )
        self._location = store
        # An adapter sets these where a framework counts the epochs, or keeps metrics.
        self.epoch_of: Callable[[], int] | None = None
        self.rehearsal: Rehearsal = nullcontext
        self._recorder = Recorder(trained, loss_fn, settings, framework=self)

    @property
    def _has_begun(self) -> bool:
        return self._recorder.phase is not Phase.NEW

    @property
    def step(self) -> int:
        """How many steps the first optimizer has taken."""
        return self._recorder.observer.step if self._has_begun else 0

    @property
    def root(self) -> str | None:
        """The newest root that is durable. None until the first checkpoint has been committed."""
        return self._recorder.checkpoints.committer.root if self._has_begun else None

    @property
    def epoch(self) -> int:
        """Epochs of `batches` that are done."""
        return self._recorder.position.epoch if self._has_begun else 0

    @property
    def is_open(self) -> bool:
        """Whether steps are being recorded, as they are inside the `with` block."""
        return self._recorder.phase is Phase.OPEN

    def __enter__(self) -> Self:
        if self._has_begun:
            raise UsageError("a run can be entered once. Call polstore.record again.")
        self._recorder.open(self._location)
        self.graphs = self._recorder.observer.graphs
        return self

    def _open(self) -> Recorder:
        if not self.is_open:
            raise UsageError(
                "the run is not open. Train inside `with polstore.record(...) as run:`."
            )
        return self._recorder

    def batches(self, dataset: Any, batch_size: int | None = None, **loader_options: Any) -> Any:
        """Batches in an order that an auditor can check. Each pass over the result is an epoch.

        Give your own loader, or a function that returns a batch or an epoch of them. Or give a
        dataset with a `batch_size`, and any of DataLoader's other options.
        """
        return loaders.of(self._open().position, dataset, batch_size, loader_options)

    def loss(self, batch: Any) -> Any:
        """Log the batch, and return what `loss_fn(model, batch)` does."""
        recorder = self._open()
        return recorder.observer.loss(batch, recorder.is_last_step_of_interval)

    def checkpoint(self) -> None:
        """End the interval now, so that the model as it is can be published or resumed from.

        Call it on all ranks, between two steps. In the middle of one it may have to do nothing.
        """
        self._open().cut_short()

    def looking_away(self) -> AbstractContextManager[None]:
        """For an adapter whose framework changes the model for a while, and puts it back."""
        self._recorder.observer.pause_between_steps()
        return self._recorder.observer.unseen()

    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip all the model's gradients, log it, and return their norm."""
        norm = float(norm_type)
        clip = d.Clip(float(max_norm), norm if norm < math.inf else "inf")
        total: Tensor = self._open().observer.clip(clip)
        return total

    def clip_grad_value_(self, clip_value: float) -> None:
        """Clamp all the model's gradients, and log it."""
        self._open().observer.clip(d.Clip(float(clip_value), "value"))

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        recorder = self._recorder
        try:
            recorder.close(is_finished=error is None)
        except RuntimeError as failure:
            error = failure
            if not lost_peer(error):
                raise
        if error and (lost := recorder.checkpoints.worker.failure) and lost is not error:
            error.add_note(f"polstore: the last commit failed too: {lost}")
        if isinstance(error, KeyboardInterrupt) and self.root:
            error.add_note(
                f"polstore: the root {self.root} is durable. resume=True goes on from it."
            )
        if error and recorder.ranks.count > 1 and lost_peer(error):
            raise Unavailable(
                f"another rank stopped ({first_line(error)[-160:]}). The last root, {self.root}, "
                "is valid. Start again with resume=True."
            ) from error
