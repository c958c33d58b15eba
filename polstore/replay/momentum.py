"""How far an error in an optimizer's momentum moves the weights later on.

The next leg starts from the claimed momentum, so that movement is in no weight's error.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from polstore.proof import documents as d
from polstore.recipe.state.live_model import State
from polstore.recipe.state.optimizers import KINDS
from polstore.recipe.state.tensors import CPU, plain
from polstore.replay.interval import Claimed

# For each field that is a momentum, the setting that says how much of it a step keeps.
_MOMENTA = {"momentum_buffer": "momentum", "exp_avg": "betas.0"}
# For each weight, by the keys of its momenta: how many times its own size each moves it in all.
Gains = dict[str, dict[str, float]]
# Given an optimizer, a group and a setting's name: each step that updated it, with that setting.
Setting = Callable[[int, int, str], Iterable[tuple[int, Any]]]


def _largest(setting: Setting, index: int, group: int, name: str) -> float:
    """Return the largest value that a group's setting has in the run, or 0 if it has none."""
    values = (value for _, value in setting(index, group, name))
    return max((value for value in values if isinstance(value, int | float)), default=0)


def gains(recipe: d.Recipe, setting: Setting, steps: int) -> Gains:
    """Return how far each momentum moves its weight over all later steps, per unit of its size.

    The run's largest settings are used, since a forger chooses when to use the momentum.
    """
    found: Gains = {}
    for index, optimizer in enumerate(recipe.optimizers):
        if optimizer.kind not in KINDS:
            continue
        fields = KINDS[optimizer.kind][1]
        for field in _MOMENTA.keys() & set(fields):
            for number, group in enumerate(optimizer.groups):
                rate = _largest(setting, index, number, "lr")
                kept = _largest(setting, index, number, _MOMENTA[field])
                gain = -rate * min(kept / max(1 - kept, 1e-9), steps)
                for name in group.parameters:
                    found.setdefault(name, {})[d.optimizer_key(index, name, field)] = gain
    return found


def _divisor(key: str, claimed: Claimed) -> Tensor | float:
    """Return what the optimizer divides the momentum `key` by: the usual size of a gradient for
    Adam and its kin, or else 1."""
    prefix = key.removesuffix("exp_avg")
    if squares := claimed.tensors.get(f"{prefix}exp_avg_sq"):
        return squares().float().sqrt()
    if largest := claimed.tensors.get(f"{prefix}exp_inf"):
        return largest().float()
    return 1.0


def later_error(gains: dict[str, float], replayed: State, claimed: Claimed) -> Tensor | None:
    """Return the error that one weight will get later from the errors in its momenta, or None if
    none of them can be compared."""
    total = None
    for key in gains:
        if key in replayed.tensors and key in claimed.tensors:
            ours = plain(replayed.tensors[key]).to(CPU)
            theirs = claimed.tensors[key]()
            if ours.shape == theirs.shape and theirs.is_floating_point():
                error = (theirs.float() - ours.float()) / _divisor(key, claimed)
                movement = torch.nan_to_num(error, 0, 0, 0).mul_(gains[key])
                total = movement.add_(0 if total is None else total)
    return total
