"""What a user hands to `record`, as one model and a list of optimizers."""

from collections import OrderedDict
from collections.abc import Callable, Container, Sequence
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from polstore.errors import UsageError
from polstore.proof import documents as d
from polstore.prover.observe.watch import has_hooks
from polstore.prover.ranks import is_sharded, is_synchronised
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import Model, unwrap

# The attributes in which wrappers keep the optimizer that does the work.
_INNER = ("optimizer", "base_optimizer", "_base_optimizer")
# How the class names of frameworks' wrappers begin. Those add nothing to the optimizer's step.
_TRANSPARENT = ("Accelerated", "Lightning")
_WITHOUT_ONE = "If the loop updates the weights itself, leave the optimizer out."


class InTheLoop:
    """A stand-in optimizer for a loop that updates the weights itself."""

    def step(self) -> None:
        """Do nothing. It is never called: a change to the weights shows that a step was taken."""


class HandWritten:
    """Wraps any object with a `step` (`own`), to give it what a recorder needs of a torch
    optimizer: parameter groups, a state and step hooks."""

    def __init__(self, own: Any, model: nn.Module) -> None:
        self.own = own
        self.state: dict[Any, Any] = {}
        self.param_groups = [{"params": [p for p in model.parameters() if p.requires_grad]}]
        self._before: OrderedDict[int, Callable[..., Any]] = OrderedDict()
        self._after: OrderedDict[int, Callable[..., Any]] = OrderedDict()

    def _register(self, hooks: OrderedDict[int, Any], hook: Callable[..., Any]) -> RemovableHandle:
        handle = RemovableHandle(hooks)
        hooks[handle.id] = hook
        return handle

    def register_step_pre_hook(self, hook: Callable[..., Any]) -> RemovableHandle:
        return self._register(self._before, hook)

    def register_step_post_hook(self, hook: Callable[..., Any]) -> RemovableHandle:
        return self._register(self._after, hook)

    def zero_grad(self) -> None:
        """Do nothing, since the loop clears the gradients by its own means."""

    def step(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call `original`, the wrapped object's step, between the registered hooks."""
        for hook in self._before.values():
            hook(self, (self,), {})
        result = original(*args, **kwargs)
        for hook in self._after.values():
            hook(self)
        return result


def _innermost(optimizer: Any) -> tuple[Any, bool]:
    """Return the optimizer inside any wrappers, and whether a wrapper does work of its own."""
    for inner in (getattr(optimizer, name, None) for name in _INNER):
        if isinstance(inner, torch.optim.Optimizer) and not optimizers.is_stock(optimizer):
            found, does_more = _innermost(inner)
            return found, does_more or not type(optimizer).__name__.startswith(_TRANSPARENT)
    return optimizer, False


def _has_gradient_hooks(model: Model) -> bool:
    return has_hooks(model.parameters.values()) or any(
        module._backward_hooks or module._backward_pre_hooks for module in model.modules.values()
    )


def _as_list(model: Any) -> list[nn.Module]:
    """Return the user's model or models as a list, or raise UsageError if they are not modules."""
    models = [*model] if isinstance(model, list | tuple) else [model]
    if not models or not all(isinstance(each, nn.Module) for each in models):
        raise UsageError(
            "record takes a store, a torch.nn.Module or a list of them, and an optimizer."
        )
    return models


def name_of(model: Any) -> str:
    """Return a run's default name: the class names of its models, joined by "+"."""
    return "+".join(type(unwrap(each)).__name__ for each in _as_list(model))[:200]


class Trained:
    """The model and the optimizers that were given to `record`, unwrapped and checked.

    `called` is the model as a loss_fn gets it, `wrapped` lists the models with their wrappers, and
    `model` is all of them as one, without wrappers. With `may_trace`, any optimizer will do. The
    updates of the torch optimizers that are named in `declared` stay out of a trace.
    """

    def __init__(
        self,
        model: Any,
        optimizer: Any,
        *,
        may_trace: bool,
        declared: Container[str] = optimizers.KINDS,
    ) -> None:
        self._declared = declared
        models = _as_list(model)
        self.called = model
        self.wrapped = nn.ModuleList(models)
        whole = nn.ModuleList(map(unwrap, models)) if isinstance(model, list | tuple) else model
        given = [*optimizer] if isinstance(optimizer, list | tuple) else [optimizer]
        may_trace = self.may_trace = may_trace and not any(map(is_sharded, self.wrapped.modules()))
        if not (given or may_trace):
            raise UsageError("a run with capture=False, or a sharded model, needs an optimizer.")
        found = [self._unwrap(each, whole) for each in given or [InTheLoop()]]
        # The models whose next call ends a step, where no optimizer does.
        self.unaided = [] if given else [*map(unwrap, models)]
        self.optimizers: list[Any] = [inner for inner, _ in found]
        groups = (group for each in self.optimizers for group in each.param_groups)
        self.model = Model(whole, [p for g in groups for p in g["params"]] if may_trace else ())
        is_usual = all(optimizers.is_stock(inner) and not does_more for inner, does_more in found)
        has_all = len(self.model.parameters) == len([*self.model.module.parameters()])
        # Whether export could not express the run, whatever the loss.
        self.needs_trace = (
            not (is_usual and has_all and whole is model)
            or _has_gradient_hooks(self.model)
            or any(map(is_synchronised, self.wrapped.modules()))
        )

    def _unwrap(self, optimizer: Any, model: nn.Module) -> tuple[Any, bool]:
        """Return the optimizer to follow, and whether the user's does more than a torch optimizer's
        step. Raise UsageError if it cannot be followed."""
        inner, does_more = _innermost(optimizer)
        if isinstance(inner, torch.optim.Optimizer):
            if does_more and not self.may_trace:
                return optimizer, True
            return inner, does_more
        if not (self.may_trace and callable(getattr(optimizer, "step", None))):
            early = "Call record once the optimizer has been made. " if optimizer is None else ""
            raise UsageError(
                f"expected a torch.optim optimizer, not {type(optimizer).__name__}. {early}"
                f"{_WITHOUT_ONE}"
            )
        return HandWritten(optimizer, model), True

    @property
    def is_compiled(self) -> bool:
        modules = self.wrapped.modules()
        return any("_orig_mod" in each._modules or each._compiled_call_impl for each in modules)

    def describe(self, *, as_code: bool) -> Sequence[d.Optimizer]:
        """Return the optimizers as a recipe lists them. With `as_code`, an auditor will run the
        user's own code for those that are not torch's."""
        return [self._describe(optimizer, as_code=as_code) for optimizer in self.optimizers]

    def _describe(self, optimizer: Any, *, as_code: bool) -> d.Optimizer:
        parameters = self.model.parameters
        is_stock = optimizers.is_stock(optimizer) and type(optimizer).__name__ in self._declared
        if is_stock or not (as_code or self.may_trace):
            return optimizers.describe(optimizer, parameters, self.model.former)
        kind = type(optimizer.own if isinstance(optimizer, HandWritten) else optimizer)
        if as_code:
            groups = optimizers.describe_groups(optimizer, parameters)
            return d.Optimizer(
                kind.__name__, groups, group_state=kind.__name__ not in optimizers.KINDS
            )
        groups = optimizers.describe_groups(optimizer, parameters, with_settings=False)
        return d.Optimizer(f"{kind.__module__}.{kind.__name__}", groups, traced=True)
