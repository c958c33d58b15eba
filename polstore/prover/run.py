"""The run that a training loop talks to."""

import copy
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import torch
from msgspec.structs import replace
from torch import Tensor, nn

from polstore.errors import NotReplayable, Unavailable, UsageError, first_line
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.prover import resume, selfcheck
from polstore.prover.alarms import Alarms
from polstore.prover.loading.epochs import Epochs, Position
from polstore.prover.observe import catalogue
from polstore.prover.observe.comparison import Comparer
from polstore.prover.observe.graphs import ComparedGraphs, Graphs, Unrecorded, UsersLoss
from polstore.prover.observe.hooks import Hooks
from polstore.prover.observe.live import LivePass, LiveStep
from polstore.prover.observe.recipes import Choice, LossFunction, Recipes
from polstore.prover.ranks import Ranks, lost_peer
from polstore.prover.settings import Settings
from polstore.prover.writing import shards
from polstore.prover.writing.checkpoints import Checkpoints
from polstore.prover.writing.committer import Work
from polstore.prover.writing.snapshot import to_host
from polstore.recipe import devices, optimizers
from polstore.recipe.code import as_list
from polstore.recipe.model import Model
from polstore.replay import trainer
from polstore.store.objects import Location

_FIRST_STEPS = 3
_DRIFTED = "a Python value in loss_fn changed, which its graph fixes. Pass it in the batch."
_CAUSES = (
    "Likely causes: a term added to the loss outside loss_fn; weights or gradients changed "
    "through `.data` or by a hook; a Python value in loss_fn that changes; or a GradScaler that "
    "was not passed as scaler=."
)


class Run:
    """A recording in progress. `record` makes one."""

    def __init__(
        self,
        store: Location,
        model: nn.Module,
        optimizer: Any,
        loss_fn: LossFunction,
        settings: Settings,
    ) -> None:
        self._location, self._settings = store, settings
        self._called, self._loss_fn = model, loss_fn
        self._model, self._optimizers = Model(model), as_list(optimizer)
        scaler = settings.scaler
        self._scaler = scaler if scaler is not None and scaler.is_enabled() else None
        self._things = resume.named(settings.state) | ({"scaler": scaler} if self._scaler else {})
        self._described = tuple(map(self._describe, self._optimizers))
        self.step = 0
        self._open: bool | None = None
        self._steps: list[LiveStep] = []
        self._told_outlook = False
        self._alarms = Alarms(early=settings.self_check)
        self._due: Callable[[Any], None] | None = None
        # An adapter sets this where a framework counts the epochs.
        self.epoch_of: Callable[[], int] | None = None

    def _describe(self, optimizer: torch.optim.Optimizer) -> d.Optimizer:
        if self._settings.capture:
            return optimizers.describe(optimizer, self._model.parameters)
        groups = optimizers.describe_groups(optimizer, self._model.parameters)
        return d.Optimizer(type(optimizer).__name__, groups)

    def _recipe(self) -> d.Recipe:
        """Groups that were added meanwhile join it. The others keep their first settings."""
        self._described = tuple(
            replace(old, groups=old.groups + self._describe(optimizer).groups[len(old.groups) :])
            for old, optimizer in zip(self._described, self._optimizers, strict=True)
        )
        return self._model.recipe(self._described)

    @property
    def root(self) -> str | None:
        """The newest root that is durable. None until the first checkpoint has been committed."""
        return None if self._open is None else self._checkpoints.committer.root

    @property
    def epoch(self) -> int:
        """Epochs of `batches` that are done."""
        return 0 if self._open is None else self._position.epoch

    def __enter__(self) -> Self:
        if self._open is not None:
            raise UsageError("a run can be entered once. Call polstore.record again.")
        model, settings = self._model, self._settings
        ranks = self._ranks = Ranks(self._called)
        self._loss = UsersLoss(self._loss_fn, self._called, devices.generators(model.device))
        self.graphs = self._make_recipes()
        with ExitStack() as stack:
            warn = self._alarms.from_background.append
            self._checkpoints = stack.enter_context(
                Checkpoints(model, self._optimizers, ranks, settings, warn)
            )
            self._checkpoints.open(self._location, self._recipe())
            self._position = Position(self._checkpoints.committer.header, ranks.rank, self._submit)
            if self._checkpoints.resumed:
                self._go_on_from(self._checkpoints.resumed)
            hooks = self._step_done, self._problem, self._checkpoints.snapshot.before_update
            self._hooks = stack.enter_context(
                Hooks(model, self._optimizers, self._scaler, *hooks, distributed=ranks.count > 1)
            )
            self._stack, self._open = stack.pop_all(), True
        return self

    def _make_recipes(self) -> Recipes:
        model, ranks, known = self._model, self._ranks, catalogue.Catalogue(self._recipe)
        twin = shards.twin(model, ranks) if ranks.sharded else None
        if twin and self._settings.keep_every > 1:
            raise UsageError("keep_every needs the self-check, which a sharded run does not have.")
        if not self._settings.capture:
            return Graphs(model, self._loss, known, partial(catalogue.as_code, model))
        if twin:
            make = partial(catalogue.exported_from_twin, model, twin, self._loss_fn)
            return Graphs(model, self._loss, known, make)
        make = partial(catalogue.exported, model, self._loss_fn)
        comparer = Comparer(model, known, own_buffers=ranks.count == 1)
        return ComparedGraphs(model, self._loss, known, make, comparer, self._problem)

    def _go_on_from(self, proof: Proof) -> None:
        assert proof.recipe is not None
        if self._settings.resume != "loaded":
            if not self._ranks.rank:
                resume.announce(proof, self._described)
            self._position.places = resume.restore(
                proof, self._things, self._optimizers, self._ranks.rank, self._model.device
            )
        self.step, self._described = proof.step, proof.recipe.optimizers

    def _require_open(self) -> None:
        if not self._open:
            raise UsageError(
                "the run is not open. Train inside `with polstore.record(...) as run:`."
            )

    def batches(self, dataset: Any, batch_size: int, **loader_options: Any) -> Epochs:
        """One epoch in an order that an auditor can check. Takes DataLoader's other options."""
        self._require_open()
        return Epochs(self._position, dataset, batch_size, loader_options)

    def loss(self, batch: Any) -> Any:
        """Log the batch, and return what `loss_fn(model, batch)` does."""
        self._require_open()
        if not torch.is_grad_enabled():
            return self._loss_fn(self._called, batch)
        self._catch_up()
        choice = self._choose_recipe(batch)
        logged = self._log_batch(choice)
        return self._run_pass(choice, logged)

    def _catch_up(self) -> None:
        """Do what waited for the next batch: end the last step, and hear how its commit went."""
        self._hooks.before_forward()
        if self._due:
            self._submit()
        if self._alarms.from_background or self._checkpoints.worker.failure:
            self._hear_background()
        # Not at the step's end, when its gradients still take memory that the replay needs.
        if self._alarms.early and len(self._steps) >= _FIRST_STEPS:
            self._self_check()

    def _choose_recipe(self, batch: Any) -> Choice:
        try:
            choice = self.graphs.choose(batch)
        except NotReplayable as error:
            self._problem(str(error), error)
            return Unrecorded(self._loss, batch)
        ends_interval = len(self._steps) == self._settings.every - 1
        return choice.checked() if ends_interval else choice

    def _log_batch(self, choice: Choice) -> LivePass:
        """Copy the batch now, since the loss may change it in place."""
        inputs, hints = [*map(to_host, choice.inputs)], (*self._position.hints,)
        return LivePass(self._hooks.current.turns, inputs, hints, self._ranks.reduces())

    def _run_pass(self, choice: Choice, logged: LivePass) -> Any:
        hooks, position = self._hooks, self._position
        if hooks.tensors.forward_writes_weights:
            self._checkpoints.snapshot.before_update()
        forward = choice.run(position.seed_for(self.step, logged.turn))
        if forward is None:
            return None
        logged.graph = forward.graph
        logged.loss = forward.loss.item() if forward.loss.is_cpu else forward.loss.detach().clone()
        logged.changed_buffers = forward.may_write and hooks.tensors.mark_after_forward()
        position.fed()
        hooks.current.turns += 1
        hooks.current.epoch = self._logged_epoch()
        hooks.add(logged, forward.loss)
        self._checkpoints.add_batch(logged)
        return forward.result

    def _logged_epoch(self) -> int | None:
        if self.epoch_of:
            return self.epoch_of()
        return self._position.epoch if self._position.places else None

    def _clip(self, operation: d.Clip) -> Any:
        self._require_open()
        action = partial(trainer.clip, self._model.parameters.values(), operation)
        return self._hooks.apply(operation, action, logged=math.isfinite(operation.limit))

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
        self._alarms.problem(self.step, text, cause)

    def _hear_background(self) -> None:
        self._alarms.hear_background()
        # Ranks hear of a failure when they wait at a checkpoint, so that all stop at one step.
        if (failure := self._checkpoints.worker.failure) and self._ranks.count == 1:
            raise failure

    # Checkpoints

    def _work(self) -> Work:
        environment = devices.environment(self._model.device)
        steps, graphs, checks = [*self._steps], [*self.graphs.all], [*self.graphs.pending]
        return Work(steps, self._recipe(), graphs, environment, self._alarms.broken, checks)

    def _step_done(self, step: LiveStep) -> None:
        self.step += 1
        self._steps.append(step)
        if not self._told_outlook:
            self._told_outlook = True
            self._checkpoints.tell_outlook(self._work())
        if len(self._steps) >= self._settings.every and self._open:
            if self._alarms.early:
                self._self_check()
            if self._has_drifted():
                self._problem(_DRIFTED)
            self._submit()
            self._due = self._checkpoints.take(self.step, self._work(), final=False)
            self._steps, self._alarms.broken = [], None
            self.graphs.end_interval()
            # A scheduler or a scaler has yet to take this step, so it is saved at the next batch.
            if not self._things:
                self._submit()

    def _submit(self, *, resumable: bool = True) -> None:
        """Hand the checkpoint that was taken last to the background, if it still waits."""
        if (due := self._due) is None:
            return
        self._due, saved = None, None
        if resumable:
            places = copy.deepcopy(self._position.places)
            saved = resume.save(self._things, self._optimizers, places, self._model.device)
        due(saved)

    def _replay(self) -> selfcheck.Finding | None:
        loss_fn = None if self._settings.capture else self._loss_fn
        return self._checkpoints.replay(self.step, self._work(), loss_fn, self.graphs.rehearsal)

    def _self_check(self) -> None:
        self._alarms.early = False
        try:
            finding = self._replay()
            if finding and self._settings.keep_every > 1:
                selfcheck.require_exact(finding)
            if finding and (finding.mismatch or not self._ranks.rank):
                selfcheck.report(finding, len(self._steps), _CAUSES)
        except NotReplayable as error:
            self._alarms.broken = self._alarms.broken or str(error)
            raise
        storage = self._checkpoints.committer.storage
        if storage.offered and not storage.datasets and not self._ranks.rank:
            selfcheck.say(
                "batches change between run.batches and run.loss, so they are stored as they are "
                "and not bound to the dataset. Move that change into loss_fn."
            )

    def _finish(self) -> None:
        self._submit()
        self._checkpoints.wait()  # The ranks' group serves one thread at a time.
        self._open = False
        if self._hooks.step_raised:
            self._alarms.early = False
            self._hooks.recover()
        changed = self._hooks.tensors.changed()
        self._hooks.finish()
        changed = self._ranks.lead(lambda: changed)
        if changed and self._steps:
            self._alarms.early = False
            self._problem(f"{changed} changed after the last step. Do that after the `with` block.")
        elif changed:
            text = f"{changed} changed after the last step, and the proof ends before that change."
            self._alarms.warn(text)
        if self._alarms.early and self._steps:
            self._self_check()
        elif self._steps and not self._ranks.lead(self._is_still_captured):
            self._problem(_DRIFTED)
        stays = bool(changed and not self._steps)
        self._due = self._checkpoints.take(self.step, self._work(), final=True, changed=stays)
        self._submit()
        self._checkpoints.wait()
        self._hear_background()

    def _has_drifted(self) -> bool:
        return not self._alarms.broken and self.graphs.has_drifted()

    def _is_still_captured(self) -> bool:
        """The check that ends each interval, for a last one that was cut short."""
        if not self._has_drifted():
            return True
        # The value may have changed after the last step. Only a replay can tell.
        replayable = (
            self._ranks.count == 1 and self._checkpoints.intervals % self._settings.keep_every == 0
        )
        return replayable and not getattr(self._replay(), "mismatch", None)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            with self._stack:
                if error is None:
                    self._finish()
                elif self._ranks.count == 1:
                    self._submit(resumable=False)
        except RuntimeError as failure:
            error = failure
            if not lost_peer(error):
                raise
        finally:
            self._open = False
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
