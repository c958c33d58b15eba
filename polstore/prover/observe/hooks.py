"""Follows a training loop through hooks, and writes down what each step did."""

from collections.abc import Callable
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
from polstore.recipe.state import optimizers


def patch(stack: ExitStack, owner: Any, name: str, replacement: Any) -> None:
    """Replace a method of one object until `stack` closes."""
    if name in vars(owner):
        stack.callback(setattr, owner, name, vars(owner)[name])
    else:
        stack.callback(vars(owner).pop, name, None)
    setattr(owner, name, replacement)


def hook_step(
    stack: ExitStack, optimizer: Any, before: Callable[..., Any], after: Callable[..., Any]
) -> None:
    """Hooks with nothing but the step between them. The user's own, also later ones, go outside."""
    # The class's own method, so that this one stays behind an earlier one of ours.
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


class Listener(Protocol):
    """Watches what the loop does between the operations that are logged here."""

    def takes_over(self, *, gradients: bool = False) -> bool:
        """Whether it logs the rest of the run, as the loop has changed weights or `gradients`."""

    def look_away(self) -> None: ...

    def look_again(self) -> None: ...


class Hooks(ExitStack):
    """Once the `listener` has taken over, it does nothing."""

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
        self._updated: set[int] = set()
        # Gradients left over from an earlier step. None before this step's first backward pass.
        self._stale: set[int] | None = None
        # During a backward pass: the passes that it has reached, with their factors before it.
        self._reached: list[tuple[LivePass, Tensor | None]] = []
        self._depth = 0
        self._listener = listener
        self._looked_away = False
        self._is_retired = False
        self._named: tuple[Any, dict[int, int]] = None, {}
        for index, optimizer in enumerate(trained_by):
            hook_step(
                self, optimizer, partial(self._entering, index), partial(self._leaving, index)
            )
        if scaler is not None:
            private.require(scaler, "torch", "_scale")
            patch(self, scaler, "unscale_", partial(self._unscale, scaler.unscale_))
            patch(self, scaler, "step", partial(self._scaled_step, scaler.step))

    def gradient_name(self, tensor: Tensor) -> str | None:
        """The parameter whose gradient it is, if this step's logged passes made it."""
        if self._stale is None:
            return None
        if self._named[0] is not self._gradients:
            made = ((i, mark) for i, mark in enumerate(self._gradients) if i not in self._stale)
            self._named = self._gradients, {mark[0]: index for index, mark in made if mark}
        index = self._named[1].get(id(tensor))
        is_own = index is not None and self._parameters[index].grad is tensor
        return self._names[index] if index is not None and is_own else None

    def retire(self) -> tuple[LiveStep, set[int]]:
        """Returns what is logged of this step, and the optimizers that have stepped in it."""
        self._is_retired = True
        self._depth = 0
        self.current.operations = self._with_effect(self.current)
        return self.current, self._updated

    # The forward and the backward pass

    def before_forward(self) -> None:
        """Close whatever the loop left open, and make sure that the model is as it was."""
        if self._reached:  # The last backward pass raised, and the loop went on.
            self._reached, self._gradients = [], watch.gradients(self._parameters)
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
        """Passes since the last step do no harm unless they have changed a buffer."""
        if self.step_raised or self._updated:
            return False
        self._require_unchanged_tensors()
        return not any(getattr(op, "changed_buffers", False) for op in self.current.operations)

    @property
    def step_raised(self) -> bool:
        """Whether the last optimizer.step raised. torch then skips the hook that ends it."""
        return self._depth > 0

    def recover(self) -> None:
        self._owner.problem("optimizer.step raised, and may have done part of its work.")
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
            node.register_prehook(partial(self._backward, self.current, each, loss.output_nr))

    def _backward(self, step: LiveStep, each: LivePass, output: int, factors: Any) -> None:
        if (factor := factors[output]) is None or self._is_retired:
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
        if before is None:  # The ranks' reduction ends in a callback that was queued after this.
            torch_private.queue_after_backward(partial(self._after_backward, ()))
            return
        reached = self._reached
        self._reached = []
        if (now := watch.gradients(self._parameters)) != before:
            self._gradients = now
            return
        # That was torch.autograd.grad, which leaves the parameters' gradients alone.
        for each, factor in reached:
            each.factor = factor
        passes = (op for op in self.current.operations if isinstance(op, LivePass))
        if all(each.factor is None for each in passes):
            self.discard_gradients()

    def _look_at_gradients(self) -> None:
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
        """Looking would wait for a GPU, so there a gradient that was touched counts as zero."""
        gradient: Any = self._parameters[index].grad
        if gradient.is_cpu and not gradient.is_sparse:
            return bool(watch.local(gradient).any())
        return not touched

    def discard_gradients(self) -> None:
        """The loop threw this step's gradients away, so its passes so far were only forward."""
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
            for index in [i for i in sorted(self._stale) if id(self._parameters[i]) in used][:1]:
                self._owner.problem(
                    f"the gradient of {self._names[index]} is left over from an earlier step or "
                    "another backward pass. Call model.zero_grad() before run.loss."
                )

    def apply(
        self, operation: d.Clip | d.Unscale, action: Callable[[], Any], *, logged: bool = True
    ) -> Any:
        """Do something to the gradients, and log it as that operation."""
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

    def _index(self, optimizer: Any) -> int | None:
        inner = getattr(optimizer, "optimizer", optimizer)
        found = (i for i, own in enumerate(self._optimizers) if own is optimizer or own is inner)
        return None if self._depth or self._is_retired else next(found, None)

    def _unscale(self, original: Callable[..., Any], optimizer: Any) -> Any:
        if (index := self._index(optimizer)) is None:
            return original(optimizer)
        return self.apply(d.Unscale(index), partial(original, optimizer))

    def _scaled_step(
        self, original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Logged whether or not the scaler skips it. The replay's own scaler decides alike."""
        if (index := self._index(optimizer)) is None:
            return original(optimizer, *args, **kwargs)
        self._entering(index, optimizer, (), {})
        result = original(optimizer, *args, **kwargs)
        self._leaving(index)
        return result

    def _entering(self, index: int, optimizer: Any, args: Any, kwargs: Any) -> Any:
        if self._is_retired:
            return None
        self._depth += 1
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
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
        """Take note of what one optimizer's step, or any one's, has changed."""
        self.tensors.mark()
        self._gradients = watch.gradients(self._parameters)
        for own in range(len(self._states)) if index is None else (index,):
            self._states[own] = watch.optimizer_state(self._optimizers[own])

    def _leaving(self, index: int, *_: Any) -> None:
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
        """Passes that had no effect, such as an evaluation's, are left out."""
        return [
            op
            for op in step.operations
            if not isinstance(op, LivePass) or op.factor is not None or op.changed_buffers
        ]

    def finish(self) -> None:
        if not self._updated:
            self.discard_gradients()
        step = self.current
        self.current = LiveStep()
        self._updated = set()
        self._stale = None
        step.operations = self._with_effect(step)
        if step.operations:
            self._owner.step_done(step)
