"""Recording under Lightning."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from polstore import private
from polstore.errors import PolstoreError, UsageError
from polstore.prover.adapters.lineage import record_on
from polstore.prover.adapters.order import Reordered, takes_each_row_once
from polstore.prover.patching import patch
from polstore.prover.run import Run
from polstore.prover.script import link
from polstore.store.objects import Location

try:
    from lightning.pytorch import Callback
    from lightning.pytorch.callbacks import (
        OnExceptionCheckpoint,
        StochasticWeightAveraging,
        WeightAveraging,
    )
except ImportError:
    raise UsageError(
        "this needs the package lightning. Install polstore's `lightning` extra."
    ) from None


@contextmanager
def _not_reporting(module: Any) -> Iterator[None]:
    """Switch off the module's logging and metrics within the block, so that they do not count the
    calls which polstore makes for its own sake."""
    metric = getattr(sys.modules.get("torchmetrics"), "Metric", ())
    with ExitStack() as stack:
        for name in ("log", "log_dict"):
            patch(stack, module, name, lambda *_, **__: None)
        for each in (child for child in module.modules() if isinstance(child, metric)):
            for name in ("forward", "update", "compute"):
                patch(stack, each, name, lambda *_, **__: torch.zeros(()))
        yield


class LightningRecorder(Callback):
    """A Lightning callback that records `trainer.fit` into `store`, a folder or a bucket's URL.

    Use it as `Trainer(callbacks=[polstore.LightningRecorder("proofs")])`. Afterwards `root` is the
    proof's, and `run` is the `Run`.

    seeded_order: give the training rows in an order that an auditor can check.
    options: the keywords of `polstore.record`, such as `every` and `name`. `resume` is ignored,
        since the proof goes on whenever Lightning resumes from a checkpoint.
    """

    def __init__(self, store: Location, *, seeded_order: bool = False, **options: Any) -> None:
        self._store = store
        self._seeded_order = seeded_order
        self._options = options
        self._stack = ExitStack()
        self._validating = ExitStack()
        self.run: Run | None = None
        self._has_stream = False

    @property
    def root(self) -> str | None:
        """The proof's newest root, or None until the first checkpoint has been committed."""
        return self.run.root if self.run else None

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Have the training loader's batches come from `run.batches`, with `seeded_order` or under
        `polstore run`.

        This must be done so early, since a module that plans its schedule has the loader made at
        once.
        """
        is_script = link.is_offered()
        if not ((self._seeded_order or is_script) and stage == "fit"):
            return
        self._stack.close()  # A fit that the Tuner began ends with no word to the callbacks.
        process = trainer.strategy.process_dataloader

        def reorder(loader: Any) -> Any:
            if trainer.training:
                limit = trainer.limit_train_batches
                is_partial = (type(limit) is int or limit < 1) and not trainer.fast_dev_run
                ranks = trainer.world_size
                by_rows = not is_script and takes_each_row_once(
                    loader, ranks, is_partial=is_partial
                )
                loader = Reordered(
                    loader, lambda: self.run, ranks, by_rows=by_rows, is_partial=is_partial
                )
                self._has_stream = loader.length is None
            return process(loader)

        patch(self._stack, trainer.strategy, "process_dataloader", reorder)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._stack.close()

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Open the run. With automatic optimization, also log `training_step` and clipping."""
        original = pl_module.training_step
        precision = trainer.precision_plugin
        # The arguments of the current training_step after its batch, such as the batch's index.
        rest: list[Any] = []

        def training_step(batch: Any, *others: Any) -> Any:
            rest[:] = others
            return run.loss(batch)

        options: dict[str, Any] = {"scaler": getattr(precision, "scaler", None)} | self._options
        options["resume"] = "loaded" if trainer.global_step and trainer.ckpt_path else False
        model = trainer.strategy.model
        stack = self._stack
        loss_fn = (lambda _, b: original(b, *rest)) if pl_module.automatic_optimization else None
        run = self.run = record_on(stack, self._store, model, trainer.optimizers, loss_fn, options)
        stack.callback(self._validating.close)
        run.epoch_of = lambda: trainer.current_epoch
        if self._has_stream:  # Lightning has fetched a stream's first batch before the run began.
            private.require(trainer.fit_loop, "lightning", "_data_fetcher")
            iter(trainer.fit_loop._data_fetcher)
        # The run must end before another callback puts its average into the model.
        trainer.callbacks = [self, *(each for each in trainer.callbacks if each is not self)]
        if not pl_module.automatic_optimization:
            return
        run.rehearsal = lambda: _not_reporting(pl_module)
        # Lightning reads its signature.
        training_step.__wrapped__ = original  # type: ignore[attr-defined]
        patch(stack, pl_module, "training_step", training_step)
        patch(stack, precision, "clip_grad_by_norm", lambda _, limit: run.clip_grad_norm_(limit))
        patch(stack, precision, "clip_grad_by_value", lambda _, limit: run.clip_grad_value_(limit))

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """End the run before the extra epoch of StochasticWeightAveraging, which trains nothing and
        only updates the norms' statistics."""
        for each in trainer.callbacks:
            if isinstance(each, StochasticWeightAveraging) and trainer.current_epoch > each.swa_end:
                self._stack.close()

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Pause recording during validation if WeightAveraging swaps its average into the model."""
        swaps = any(isinstance(each, WeightAveraging) for each in trainer.callbacks)
        if self.run and self.run.is_open and swaps:
            self._validating.enter_context(self.run.looking_away())

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        self._validating.close()

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: Any) -> None:
        """End the interval, so that the proof has every checkpoint that Lightning saves."""
        if self.run and self.run.is_open:
            self.run.checkpoint()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._stack.close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        """Close the run with the error. If Lightning will save, end the interval first."""
        # Lightning saves only after this. Ranks stop at one step only if a signal stops them.
        will_save = any(isinstance(each, OnExceptionCheckpoint) for each in trainer.callbacks)
        is_orderly = trainer.received_sigterm or (will_save and trainer.world_size == 1)
        try:
            if is_orderly and not isinstance(exception, PolstoreError):
                self.on_save_checkpoint(trainer, pl_module, None)
        finally:
            self._stack.__exit__(type(exception), exception, exception.__traceback__)
