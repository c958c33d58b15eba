"""The updates of SGD, Adam and AdamW. Torch's own differ by device and version, and call `pow`."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from polstore import private
from polstore.arithmetic import primitives
from polstore.arithmetic.reference import Rates
from polstore.errors import NotReplayable

KINDS = ("SGD", "Adam", "AdamW")
# Torch's method that collects a group's tensors for its own kernels, and makes missing state.
METHOD = "_init_group"


def _power(base: float, exponent: int) -> float:
    """Return base ** exponent by squaring from the lowest bit up, which all machines do alike."""
    result = 1.0
    while exponent > 0:
        result *= base if exponent & 1 else 1.0
        base = base * base
        exponent = exponent >> 1
    return result


def _sgd(group: dict[str, Any], weights: Tensor, gradients: Tensor, state: dict[str, Any]) -> None:
    momentum = float(group["momentum"])
    if group["weight_decay"]:
        gradients = gradients + weights * float(group["weight_decay"])
    if momentum:
        if (buffer := state.get("momentum_buffer")) is None:
            buffer = state["momentum_buffer"] = torch.empty_like(weights).copy_(gradients)
        else:
            buffer.mul_(momentum).add_(gradients * (1 - float(group["dampening"])))
        gradients = gradients + buffer * momentum if group["nesterov"] else buffer
    weights.sub_(gradients * float(group["lr"]))


def _adam(group: dict[str, Any], weights: Tensor, gradients: Tensor, state: dict[str, Any]) -> None:
    rate = float(group["lr"])
    decay = float(group["weight_decay"])
    (beta1, beta2) = map(float, group["betas"])
    is_decoupled = group["decoupled_weight_decay"]
    step = int(state["step"].add_(1))
    if decay and not is_decoupled:
        gradients = gradients + weights * decay
    rates = Rates(
        kept=1 - rate * decay if is_decoupled else 1.0,
        to_mean=1 - beta1,
        of_square=beta2,
        to_square=1 - beta2,
        correction=1 / math.sqrt(1 - _power(beta2, step)),
        epsilon=float(group["eps"]),
        size=rate / (1 - _power(beta1, step)),
    )
    moments = ["exp_avg", "exp_avg_sq", *["max_exp_avg_sq"] * bool(group["amsgrad"])]
    primitives.adam_step([weights, gradients, *(state[name] for name in moments)], rates)


def _update(optimizer: Any, group: dict[str, Any], *lists: Any) -> bool:
    """Update one group's parameters, in place of the optimizer's `METHOD`.

    Torch's `lists` stay empty, so its own kernels have nothing to do. The result answers torch's
    question whether any parameter is complex.
    """
    trained = [each for each in group["params"] if each.grad is not None]
    is_plain = all(each.dtype == torch.float32 and not each.grad.is_sparse for each in trained)
    if not is_plain:
        raise NotReplayable(
            "portable arithmetic updates only dense weights and gradients in float32. Convert the "
            "model with .float(), use no sparse=True, or leave out portable=True."
        )
    # Torch's own method still makes any missing state. What it collects is thrown away.
    getattr(type(optimizer), METHOD)(optimizer, group, *([] for _ in lists))
    # A GradScaler leaves skipping and unscaling to an optimizer that was made with fused=True.
    scale, overflowed = (getattr(optimizer, name, None) for name in ("grad_scale", "found_inf"))
    update = _sgd if isinstance(optimizer, torch.optim.SGD) else _adam
    if not (overflowed):
        for weights in trained:
            gradients = weights.grad if scale is None else weights.grad / scale.to(weights.device)
            state = optimizer.state[weights] if update is _adam or group["momentum"] else {}
            update(group, weights.detach(), -gradients if group["maximize"] else gradients, state)
    return False


def replacement(optimizer: torch.optim.Optimizer) -> Callable[..., bool]:
    """Return a function to set as the optimizer's `METHOD`, which makes its steps portable.

    It updates each group itself, and leaves torch nothing to do.
    """
    private.require(optimizer, "torch", METHOD)
    # A cycle of references would keep all its state in memory after its last use.
    weak = weakref.ref(optimizer)
    return lambda *args: _update(weak(), *args)
