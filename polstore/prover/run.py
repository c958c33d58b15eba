"""`Run`, the object that a training loop calls while it is recorded."""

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
    """A recording of one training loop. `polstore.record` returns one, to be used in a `with`.

    Entering the block stores the first checkpoint, or loads the last one of a resumed run. Leaving
    it without an error commits the final checkpoint, and `root` then names the whole proof.
    """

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
        # An adapter sets this where its framework counts the epochs.
        self.epoch_of: Callable[[], int] | None = None
        # An adapter sets this to keep polstore's own calls of the loss out of the user's metrics.
        self.rehearsal: Rehearsal = nullcontext
        self._recorder = Recorder(trained, loss_fn, settings, framework=self)

    @property
    def _has_begun(self) -> bool:
        return self._recorder.phase is not Phase.NEW

    @property
    def step(self) -> int:
        """How many steps the first optimizer has taken, including those before a resume."""
        return self._recorder.observer.step if self._has_begun else 0

    @property
    def root(self) -> str | None:
        """The digest that names the proof as far as it is safely stored, or None until the first
        checkpoint has been committed."""
        return self._recorder.checkpoints.committer.root if self._has_begun else None

    @property
    def epoch(self) -> int:
        """How many epochs of `batches` are done. Only data that was trained on counts."""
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

    def _open_recorder(self) -> Recorder:
        """Return the recorder, or raise UsageError outside the `with` block."""
        if not self.is_open:
            raise UsageError(
                "the run is not open. Train inside `with polstore.record(...) as run:`."
            )
        return self._recorder

    def batches(self, dataset: Any, batch_size: int | None = None, **loader_options: Any) -> Any:
        """Return an iterable of batches in an order that an auditor can check. Each pass over it is
        one epoch.

        As `dataset`, give your own loader, or a function that returns a batch or an epoch of them,
        and nothing else. Or give a dataset with a `batch_size`, and DataLoader's other keywords as
        `loader_options`, except those that choose the order.
        """
        return loaders.of(self._open_recorder().position, dataset, batch_size, loader_options)

    def loss(self, batch: Any) -> Any:
        """Log the batch, and return `loss_fn(model, batch)` for the `loss_fn` given to `record`."""
        recorder = self._open_recorder()
        return recorder.observer.loss(batch, recorder.is_last_step_of_interval)

    def checkpoint(self) -> None:
        """End the interval now, so that the model as it is can be published or resumed from.

        Call it on all ranks, between two steps. In the middle of one it may have to do nothing.
        """
        self._open_recorder().cut_short()

    def looking_away(self) -> AbstractContextManager[None]:
        """Return a context in which nothing is recorded.

        It is for an adapter whose framework changes the model for a while, and then puts it back.
        """
        self._recorder.observer.pause_between_steps()
        return self._recorder.observer.unseen()

    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip all the model's gradients to a total norm of `max_norm`, and log that.

        Return their norm before clipping. `norm_type` is the p of the p-norm, and may be infinite.
        """
        norm = float(norm_type)
        clip = d.Clip(float(max_norm), norm if norm < math.inf else "inf")
        total: Tensor = self._open_recorder().observer.clip(clip)
        return total

    def clip_grad_value_(self, clip_value: float) -> None:
        """Clamp all the model's gradients to [-clip_value, clip_value], and log that."""
        self._open_recorder().observer.clip(d.Clip(float(clip_value), "value"))

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        recorder = self._recorder
        try:
            recorder.close(is_finished=error is None)
        except RuntimeError as failure:
            error = failure
            if not lost_peer(error):
                raise
        if not error:
            return
        commit_failure = recorder.checkpoints.worker.failure
        if commit_failure and commit_failure is not error:
            error.add_note(f"polstore: the last commit failed too: {commit_failure}")
        if isinstance(error, KeyboardInterrupt) and self.root:
            error.add_note(
                f"polstore: the root {self.root} is durable. resume=True goes on from it."
            )
        if recorder.ranks.count > 1 and lost_peer(error):
            raise Unavailable(
                f"another rank stopped ({first_line(error)[-160:]}). The last root, {self.root}, "
                "is valid. Start again with resume=True."
            ) from error
