"""Follows a training loop through hooks, and writes down what each step did."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from polstore import private, torch_private
from polstore.proof import documents as d
from polstore.prover.observe import watch
from polstore.prover.observe.live import LivePass, LiveStep, LiveUpdate
from polstore.prover.observe.owner import Owner
from polstore.prover.observe.state import LiveState
from polstore.prover.patching import patch
from polstore.recipe.state import optimizers


def hook_step(
    stack: ExitStack, optimizer: Any, before: Callable[..., Any], after: Callable[..., Any]
) -> None:
    """Call `before` and `after` around each optimizer.step, until `stack` closes.

    Nothing but the step runs between the two. The user's own hooks, also later ones, run outside
    them.
    """
    # The class's method bypasses the patch below, so this hook runs after an earlier one of ours.
    first = type(optimizer).register_step_pre_hook(optimizer, before)
    second = optimizer.register_step_post_hook(after)
    stack.callback(first.remove)
    stack.callback(second.remove)
    second.hooks_dict_ref().move_to_end(second.id, last=False)
    original = optimizer.register_step_pre_hook

    def register(hook: Callable[..., Any]) -> Any:
        handle = original(hook)
        first.hooks_dict_ref().move_to_end(first.id)
        return handle

    patch(stack, optimizer, "register_step_pre_hook", register)


def closure_of(args: Sequence[Any], kwargs: Any) -> Any:
    """Return the closure among the arguments that a step's hook is given, if there is one."""
    return kwargs.get("closure", args[1] if len(args) > 1 else None)


class Listener(Protocol):
    """Watches what the loop does between the operations that are logged here."""

    def takes_over(self, *, gradients: bool = False) -> bool:
        """Return whether the listener logs the rest of the run, which it starts to do once the loop
        has changed weights or `gradients`."""

    def look_away(self) -> None:
        """Stop watching, since what follows is logged by the hooks."""

    def look_again(self) -> None:
        """Go on watching after `look_away`."""


class Hooks(ExitStack):
    """Logs the backward passes, clipping and updates of a loop that calls run.loss.

    `current` is the step so far. Changes made in any other way are reported to the `owner`. Once
    the `listener` has taken over, the hooks do nothing.
    """

    def __init__(
        self, state: LiveState, scaler: Any, owner: Owner, listener: Listener, *, distributed: bool
    ) -> None:
        super().__init__()
        model = state.model
        trained_by = state.optimizers
        self._owner = owner
        self._optimizers = trained_by
        self._scaler = scaler
        self._distributed = distributed
        self._names = [*model.parameters]
        self._parameters = [*model.parameters.values()]
        positions = {slot.name: position for position, slot in enumerate(model.slots)}
        self._slots = [positions[name] for name in self._names]
        self.tensors = watch.Tensors(model, buffers=not distributed)
        self._gradients = watch.gradients(self._parameters)
        self._states = [watch.optimizer_state(optimizer) for optimizer in trained_by]
        self.current = LiveStep()
        # The optimizers that have stepped in the current step.
        self._updated: set[int] = set()
        # Gradients left over from an earlier step. None before this step's first backward pass.
        self._stale: set[int] | None = None
        # During a backward pass: the passes that it has reached, with their factors before it.
        self._reached: list[tuple[LivePass, Tensor | None]] = []
        # How many calls of an optimizer's or a scaler's step are running.
        self._depth = 0
        self._listener = listener
        self._looked_away = False
        self._is_retired = False
        # A cache of each gradient's parameter, by the gradient's id, and the marks it was made for.
        self._index_by_gradient: dict[int, int] = {}
        self._indexed_marks: Any = None
        for index, optimizer in enumerate(trained_by):
            hook_step(
                self, optimizer, partial(self._before_step, index), partial(self._after_step, index)
            )
        if scaler is not None:
            private.require(scaler, "torch", "_scale")
            patch(self, scaler, "unscale_", partial(self._unscale, scaler.unscale_))
            patch(self, scaler, "step", partial(self._scaled_step, scaler.step))

    def gradient_name(self, tensor: Tensor) -> str | None:
        """Return the name of the parameter whose gradient this tensor is, if this step's logged
        passes made it."""
        if self._stale is None:
            return None
        if self._indexed_marks is not self._gradients:
            self._indexed_marks = self._gradients
            self._index_by_gradient = {
                mark[0]: index
                for index, mark in enumerate(self._gradients)
                if mark and index not in self._stale
            }
        index = self._index_by_gradient.get(id(tensor))
        if index is None or self._parameters[index].grad is not tensor:
            return None
        return self._names[index]

    def retire(self) -> tuple[LiveStep, set[int]]:
        """Stop logging for good. Return what is logged of the current step, and the optimizers that
        have stepped in it."""
        self._is_retired = True
        self._depth = 0
        self.current.operations = self._with_effect(self.current)
        return self.current, self._updated

    # The forward and the backward pass

    def before_forward(self) -> None:
        """Close whatever the loop left open, and make sure that the model is as it was."""
        if self._reached:  # The last backward pass raised, and the loop went on.
            self._reached = []
            self._gradients = watch.gradients(self._parameters)
            self.discard_gradients()
        if self.step_raised:
            self.recover()
        if self._updated:
            self.finish()
        now = self._gradients if self._stale is None else watch.gradients(self._parameters)
        is_changed = (any(now) and now != self._gradients) or watch.has_hooks(self._parameters)
        if not self._listener.takes_over(gradients=is_changed):
            self._require_unchanged_tensors()

    def is_between_steps(self) -> bool:
        """Return whether the state is that of a step's end. Passes since the last step do no harm
        unless they have changed a buffer."""
        if self.step_raised or self._updated:
            return False
        self._require_unchanged_tensors()
        return not any(getattr(op, "changed_buffers", False) for op in self.current.operations)

    @property
    def step_raised(self) -> bool:
        """Whether the last optimizer.step raised. torch then skips the hook that ends it."""
        return self._depth > 0

    def recover(self) -> None:
        """Report that optimizer.step raised, and go on from the state that it left."""
        self._owner.problem(watch.STEP_RAISED)
        self._depth = 0
        self._accept()
        self._look_away()
        self._look_again()

    def _look_away(self) -> None:
        if not self._looked_away:
            self._looked_away = True
            self._listener.look_away()

    def _look_again(self) -> None:
        if self._looked_away:
            self._looked_away = False
            self._listener.look_again()

    def _require_unchanged_tensors(self) -> None:
        if name := self.tensors.changed():
            self._owner.problem(
                f"{name} changed outside run.loss and optimizer.step. Evaluate in model.eval(), "
                "keep averaged or reloaded weights in a copy of the model, and apply masks or "
                "clamps inside loss_fn."
            )

    def add(self, each: LivePass, loss: Tensor) -> None:
        """Put a forward pass into the current step, and wait for its backward pass."""
        self.current.operations.append(each)
        if (node := loss.grad_fn) is not None:
            node.metadata[watch.LOGGED] = True  # type: ignore[index]
            node.register_prehook(partial(self._on_backward, self.current, each, loss.output_nr))

    def _on_backward(self, step: LiveStep, each: LivePass, output: int, factors: Any) -> None:
        """Note the factor of a logged loss when a backward pass reaches it."""
        factor = factors[output]
        if factor is None or self._is_retired:
            return
        if step is not self.current:
            self._owner.problem(
                "a loss was backpropagated after its step. Call run.loss anew for each."
            )
        if not self._reached:
            self._look_at_gradients()
            marks = None if self._distributed else watch.gradients(self._parameters)
            torch_private.queue_after_backward(partial(self._after_backward, marks))
        self._reached.append((each, each.factor))
        each.factor = factor.detach() if each.factor is None else each.factor + factor.detach()

    def _after_backward(self, before: Any) -> None:
        """Accept the gradients that a backward pass made, or forget the pass if it made none.

        `before` are the gradients' marks from before the pass, or None if there are several ranks.
        """
        if before is None:  # The ranks' reduction ends in a callback that was queued after this.
            torch_private.queue_after_backward(partial(self._after_backward, ()))
            return
        reached = self._reached
        self._reached = []
        now = watch.gradients(self._parameters)
        if now != before:
            self._gradients = now
            return
        # That was torch.autograd.grad, which leaves the parameters' gradients alone.
        for each, factor in reached:
            each.factor = factor
        passes = (op for op in self.current.operations if isinstance(op, LivePass))
        if all(each.factor is None for each in passes):
            self.discard_gradients()

    def _look_at_gradients(self) -> None:
        """Check the gradients as a backward pass begins. At a step's first, note which of them are
        zeros and which are left over, and the scaler's scale."""
        now = watch.gradients(self._parameters)
        step = self.current
        if self._stale is not None and not any(now) and any(self._gradients):
            self.discard_gradients()
        if self._stale is not None:
            self._require_unchanged_gradients()
            return
        present = [index for index, mark in enumerate(now) if mark]
        self._stale = {i for i in present if self._is_nonzero(i, now[i] != self._gradients[i])}
        step.zeroed = [self._slots[index] for index in present if index not in self._stale]
        if self._scaler is not None and self._scaler._scale is not None:
            step.scale = self._scaler._scale.clone()

    def _is_nonzero(self, index: int, touched: bool) -> bool:
        """Return whether that parameter's gradient holds anything but zeros.

        Looking would wait for a GPU. So there, and if it is sparse, a gradient that was `touched`
        counts as zero.
        """
        gradient: Any = self._parameters[index].grad
        if gradient.is_cpu and not gradient.is_sparse:
            return bool(watch.local(gradient).any())
        return not touched

    def discard_gradients(self) -> None:
        """Log this step's passes so far as forward only, since the loop threw their gradients
        away."""
        passes = [op for op in self.current.operations if isinstance(op, LivePass)]
        for each in passes:
            each.factor = None
        self.current.operations = [*passes]
        self.current.zeroed = ()
        self._stale = None

    def _require_unchanged_gradients(self) -> None:
        now = watch.gradients(self._parameters)
        if now != self._gradients:
            name = next(
                n for n, a, b in zip(self._names, now, self._gradients, strict=True) if a != b
            )
            self._gradients = now
            self._owner.problem(
                f"the gradient of {name} changed outside the backward pass of run.loss. Clip with "
                "run.clip_grad_norm_, pass a GradScaler as scaler=, and compute every term of "
                "the loss inside loss_fn."
            )

    # Whatever uses the gradients

    def _is_taken_over(self) -> bool:
        if self._is_retired:
            return True
        now = watch.gradients(self._parameters)
        return self._listener.takes_over(gradients=any(now) and now != self._gradients)

    def _before_using(self, optimizer: torch.optim.Optimizer | None) -> None:
        """Report a problem unless the gradients of that optimizer, or all if it is None, come from
        this step's logged passes alone."""
        if self._stale is None:
            self._owner.problem(
                "gradients were used that did not come from run.loss. Call "
                "run.loss(batch).backward() in place of your own loss, before each step."
            )
            return
        self._require_unchanged_gradients()
        if self._stale:
            groups = optimizer.param_groups if optimizer else [{"params": self._parameters}]
            used = {id(parameter) for group in groups for parameter in group["params"]}
            stale = [index for index in self._stale if id(self._parameters[index]) in used]
            if stale:
                name = self._names[min(stale)]
                self._owner.problem(
                    f"the gradient of {name} is left over from an earlier step or "
                    "another backward pass. Call model.zero_grad() before run.loss."
                )

    def apply(
        self, operation: d.Clip | d.Unscale, action: Callable[[], Any], *, logged: bool = True
    ) -> Any:
        """Run `action`, which changes the gradients, log it as `operation`, and return its
        result."""
        if self._is_taken_over():
            return action()
        if isinstance(operation, d.Clip):
            self._before_using(None)
        else:
            self._before_using(self._optimizers[operation.optimizer])
        self._listener.look_away()
        try:
            result = action()
        finally:
            self._listener.look_again()
        if logged:
            self.current.operations.append(operation)
        self._gradients = watch.gradients(self._parameters)
        return result

    def _index_to_log(self, optimizer: Any) -> int | None:
        """Return the position of an optimizer that the scaler was given. Return None if the call is
        not logged: inside a step, after `retire`, or for an optimizer that is not the run's."""
        if self._depth or self._is_retired:
            return None
        inner = getattr(optimizer, "optimizer", optimizer)
        found = (i for i, own in enumerate(self._optimizers) if own is optimizer or own is inner)
        return next(found, None)

    def _unscale(self, original: Callable[..., Any], optimizer: Any) -> Any:
        if (index := self._index_to_log(optimizer)) is None:
            return original(optimizer)
        return self.apply(d.Unscale(index), partial(original, optimizer))

    def _scaled_step(
        self, original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Run the scaler's step, and log an update even if the scaler skips it. The replay's own
        scaler decides alike."""
        if (index := self._index_to_log(optimizer)) is None:
            return original(optimizer, *args, **kwargs)
        self._before_step(index, optimizer, (), {})
        result = original(optimizer, *args, **kwargs)
        self._after_step(index)
        return result

    def _before_step(self, index: int, optimizer: Any, args: Any, kwargs: Any) -> Any:
        """Begin an update: at once, or after the step's closure has run, if it has one."""
        if self._is_retired:
            return None
        self._depth += 1
        closure = closure_of(args, kwargs)
        if self._depth > 1 or closure is None:
            if self._depth == 1:
                self._begin_update(index)
            return None

        def then_begin() -> Any:
            depth = self._depth
            self._depth = 0
            result = closure()
            if not self._is_retired:
                self._depth = depth
                self._begin_update(index)
            return result

        return args[:1], kwargs | {"closure": then_begin}

    def _begin_update(self, index: int) -> None:
        """Check the weights, gradients and state that an optimizer is about to use, and log its
        update."""
        optimizer = self._optimizers[index]
        if index in self._updated and not any(watch.gradients(self._parameters)):
            self.finish()
        if self._is_taken_over():
            return
        self._look_away()
        if self._stale is None and not any(watch.gradients(self._parameters)):
            return  # With no gradients, a step does nothing.
        self._require_unchanged_tensors()
        self._before_using(optimizer)
        if watch.optimizer_state(optimizer) != self._states[index]:
            self._owner.problem(watch.OPTIMIZER_CHANGED)
        settings = [optimizers.peek_settings(group) for group in optimizer.param_groups]
        self.current.operations.append(LiveUpdate(index, settings))
        self._updated.add(index)

    def _accept(self, index: int | None = None) -> None:
        """Accept the changes made by that optimizer's step, or by any optimizer's if `index` is
        None."""
        self.tensors.mark()
        self._gradients = watch.gradients(self._parameters)
        accepted = range(len(self._states)) if index is None else (index,)
        for own in accepted:
            self._states[own] = watch.optimizer_state(self._optimizers[own])

    def _after_step(self, index: int, *_: Any) -> None:
        """Accept an update's changes, and end the step once all optimizers have stepped."""
        if self._is_retired:
            return
        self._depth -= 1
        if self._depth < 0:  # It was this step's closure that found the last step had raised.
            self.recover()
        elif self._depth == 0:
            self._accept(index)
            try:
                if len(self._updated) == len(self._optimizers):
                    self.finish()
            finally:
                self._look_again()

    def _with_effect(self, step: LiveStep) -> list[Any]:
        """Return the step's operations without the passes that had no effect, such as an
        evaluation's."""
        return [
            op
            for op in step.operations
            if not isinstance(op, LivePass) or op.factor is not None or op.changed_buffers
        ]

    def finish(self) -> None:
        """End the current step, and hand it to the owner unless nothing happened in it."""
        if not self._updated:
            self.discard_gradients()
        step = self.current
        self.current = LiveStep()
        self._updated = set()
        self._stale = None
        step.operations = self._with_effect(step)
        if step.operations:
            self._owner.step_done(step)
