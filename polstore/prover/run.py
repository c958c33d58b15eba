"""The run that a training loop talks to."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, Self

from msgspec.structs import replace
from torch import Tensor

from polstore.arithmetic import optimizers as portable_updates
from polstore.errors import NotReplayable, Unavailable, UsageError, first_line
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.prover import resume
from polstore.prover.ending import Ending
from polstore.prover.intervals import Asked, Intervals
from polstore.prover.loading import loaders
from polstore.prover.loading.position import Position
from polstore.prover.observe import layers
from polstore.prover.observe.observer import Observer, Told
from polstore.prover.observe.recipes import LossFunction, Rehearsal
from polstore.prover.observe.state import LiveState
from polstore.prover.outlook import Circumstances
from polstore.prover.portability import portably
from polstore.prover.ranks import Ranks, lost_peer
from polstore.prover.replays import Replays
from polstore.prover.safeguards import Safeguards
from polstore.prover.settings import Settings
from polstore.prover.trained import Trained
from polstore.prover.writing.checkpoints import Checkpoints
from polstore.recipe import kernels, optimizers
from polstore.store.objects import Location

_GREW = (
    "the optimizer trains a tensor that the model did not have at the start. End this run, and "
    "record the changed model with parent=run.root."
)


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
        self._location, self._settings, self._trained = store, settings, trained
        self._loss_fn, self._model, self._optimizers = loss_fn, trained.model, trained.optimizers
        scaler = settings.scaler
        self._scaler = scaler if scaler is not None and scaler.is_enabled() else None
        self._things = resume.named(settings.state) | ({"scaler": scaler} if self._scaler else {})
        self._described = tuple(trained.describe(as_code=not settings.capture))
        asked = Asked(
            self._recipe,
            self._problem,
            self._save,
            self._circumstances,
            has_things=bool(self._things),
        )
        self._intervals = Intervals(settings, self._model.device, asked)
        self._has_begun = False
        # An adapter sets these where a framework counts the epochs, or keeps metrics.
        self.epoch_of: Callable[[], int] | None = None
        self.rehearsal: Rehearsal = nullcontext

    def _recipe(self) -> d.Recipe:
        """Groups that were added meanwhile join it. The others keep their first settings."""
        try:
            now = self._trained.describe(as_code=not self._settings.capture)
        except NotReplayable:
            self._problem(_GREW)
            now = self._described
        self._described = tuple(
            replace(old, groups=old.groups + new.groups[len(old.groups) :])
            for old, new in zip(self._described, now, strict=True)
        )
        return self._model.recipe(self._described)

    @property
    def step(self) -> int:
        """How many steps the first optimizer has taken."""
        return self._observer.step if self._has_begun else 0

    @property
    def root(self) -> str | None:
        """The newest root that is durable. None until the first checkpoint has been committed."""
        return self._checkpoints.committer.root if self._has_begun else None

    @property
    def epoch(self) -> int:
        """Epochs of `batches` that are done."""
        return self._position.epoch if self._has_begun else 0

    @property
    def is_open(self) -> bool:
        """Whether steps are being recorded, as they are inside the `with` block."""
        return self._intervals.is_open

    def __enter__(self) -> Self:
        if self._has_begun:
            raise UsageError("a run can be entered once. Call polstore.record again.")
        model, settings, intervals = self._model, self._settings, self._intervals
        ranks = self._ranks = Ranks(self._trained.wrapped)
        asked = self._recipe, self._logged_epoch, lambda: self.rehearsal()
        events = intervals.step_done, intervals.last_step_settled, intervals.catch_up
        told = Told(*asked, self._problem, *events, intervals.look_back)
        observer = self._observer = Observer(self._trained, self._loss_fn, settings, ranks, told)
        self.graphs = observer.graphs
        with ExitStack() as stack:
            if settings.portable:
                stack.enter_context(portably(self._trained, self._described))
            # On a GPU only strictness would do, which may stop a run. That is the user's choice.
            if settings.deterministic or (settings.keep_every > 1 and model.device.type == "cpu"):
                is_strict = settings.deterministic or kernels.is_strict()
                stack.enter_context(kernels.repeating(strict=is_strict))
            stack.enter_context(layers.recordable(self._trained.wrapped, observer))
            self._state = LiveState(model, self._optimizers, self._described)
            stack.callback(lambda: self._state.groups.close())
            warn = intervals.alarms.from_background.append
            checkpoints = stack.enter_context(Checkpoints(self._state, ranks, settings, warn))
            checkpoints.open(self._location, self._recipe())
            self._checkpoints = checkpoints
            header, script = checkpoints.committer.header, settings.script
            seed_of = header.signer, header.nonce or 0
            self._position = Position(
                seed_of, ranks, intervals.submit, script.seed if script else None
            )
            if checkpoints.resumed:
                self._go_on_from(checkpoints.resumed)
            uncaptured = None if settings.capture else self._loss_fn
            replays = Replays(self._state, checkpoints, observer, ranks, uncaptured)
            safeguards = Safeguards(
                replays, observer, ranks, settings, model.device, checkpoints.intervals
            )
            intervals.start(observer, checkpoints, safeguards, ranks)
            self._ending = Ending(
                intervals, observer, checkpoints, replays, ranks, settings.keep_every
            )
            stack.enter_context(observer).start(
                self._state, checkpoints, self._position, self._scaler
            )
            self._stack = stack.pop_all()
        self._has_begun = intervals.is_open = True
        return self

    def _go_on_from(self, proof: Proof) -> None:
        assert proof.recipe is not None
        if proof.tip.format == 1 and not self._loss_fn:
            raise UsageError(
                f"the run {proof.header.name!r} was recorded in format 1, which has no traces. "
                "Resume it with its loss_fn, or start another run with name= and parent=."
            )
        if self._settings.resume == "loaded":
            self._position.restore(resume.places(proof, self._ranks.rank))
        else:
            if not self._ranks.rank:
                resume.announce(proof, self._described)
            self._position.restore(
                resume.restore(proof, self._things, self._state, self._ranks.rank)
            )
        self._described = proof.recipe.optimizers

    def _save(self) -> Any:
        return resume.save(self._things, self._state, self._position.saved())

    def _require_open(self) -> None:
        if not self.is_open:
            raise UsageError(
                "the run is not open. Train inside `with polstore.record(...) as run:`."
            )

    def batches(self, dataset: Any, batch_size: int | None = None, **loader_options: Any) -> Any:
        """Batches in an order that an auditor can check. Each pass over the result is an epoch.

        Give your own loader, or a function that returns a batch or an epoch of them. Or give a
        dataset with a `batch_size`, and any of DataLoader's other options.
        """
        self._require_open()
        return loaders.of(self._position, dataset, batch_size, loader_options)

    def _circumstances(self) -> Circumstances:
        return Circumstances(
            script=self._settings.script,
            loaders=[*self._position.loaders],
            has_dataset=bool(self._position.scanned),
            loader_line=self._observer.loader_line,
            is_adapted=self.epoch_of is not None,
            is_compiled=self._observer.is_compiled,
            is_sharded=bool(self._ranks.sharded),
        )

    def loss(self, batch: Any) -> Any:
        """Log the batch, and return what `loss_fn(model, batch)` does."""
        self._require_open()
        intervals, every = self._intervals, self._settings.every
        return self._observer.loss(batch, lambda: len(intervals.steps) == every - 1)

    def checkpoint(self) -> None:
        """End the interval now, so that the model as it is can be published or resumed from.

        Call it on all ranks, between two steps. In the middle of one it may have to do nothing.
        """
        self._require_open()
        if self._observer.pause_between_steps():
            with self._observer.unseen():
                self._intervals.cut_short()

    def looking_away(self) -> AbstractContextManager[None]:
        """For an adapter whose framework changes the model for a while, and puts it back."""
        self._observer.pause_between_steps()
        return self._observer.unseen()

    def _logged_epoch(self) -> int | None:
        if self.epoch_of:
            return self.epoch_of()
        return self._position.epoch if self._position.places else None

    def _clip(self, operation: d.Clip) -> Any:
        self._require_open()
        return self._observer.clip(operation)

    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip all the model's gradients, log it, and return their norm."""
        norm = float(norm_type)
        total: Tensor = self._clip(d.Clip(float(max_norm), norm if norm < math.inf else "inf"))
        return total

    def clip_grad_value_(self, clip_value: float) -> None:
        """Clamp all the model's gradients, and log it."""
        self._clip(d.Clip(float(clip_value), "value"))

    def _problem(self, text: str, cause: NotReplayable | None = None) -> None:
        # A loss that never could be captured is refused even without the self-check.
        if cause and not self.graphs.all:
            raise cause
        self._intervals.alarms.problem(self.step, text, cause)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            with self._stack, self._observer.unseen():
                if error is None:
                    self._ending.finish()
                elif self._ranks.count == 1:
                    self._intervals.submit_as_it_is(resumable=False)
        except RuntimeError as failure:
            error = failure
            if not lost_peer(error):
                raise
        finally:
            self._intervals.is_open = False
            self.graphs.end_interval()
        if error and (lost := self._checkpoints.worker.failure) and lost is not error:
            error.add_note(f"polstore: the last commit failed too: {lost}")
        if isinstance(error, KeyboardInterrupt) and self.root:
            error.add_note(
                f"polstore: the root {self.root} is durable. resume=True goes on from it."
            )
        if error and self._ranks.count > 1 and lost_peer(error):
            raise Unavailable(
                f"another rank stopped ({first_line(error)[-160:]}). The last root, {self.root}, "
                "is valid. Start again with resume=True."
            ) from error
