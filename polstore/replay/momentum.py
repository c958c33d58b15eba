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
    values = (value for _, value in setting(index, group, name))
    return max((value for value in values if isinstance(value, int | float)), default=0)


def gains(recipe: d.Recipe, setting: Setting, steps: int) -> Gains:
    """At the run's largest settings, since a forger chooses when to use the momentum."""
    found: Gains = {}
    for index, optimizer in enumerate(recipe.optimizers):
        fields = () if optimizer.kind not in KINDS else KINDS[optimizer.kind][1]
        for field in _MOMENTA.keys() & set(fields):
            for number, group in enumerate(optimizer.groups):
                rate = _largest(setting, index, number, "lr")
                kept = _largest(setting, index, number, _MOMENTA[field])
                gain = -rate * min(kept / max(1 - kept, 1e-9), steps)
                for name in group.parameters:
                    found.setdefault(name, {})[d.optimizer_key(index, name, field)] = gain
    return found


def _divisor(key: str, claimed: Claimed) -> Tensor | float:
    """Adam and its kin divide the momentum by the usual size of a gradient."""
    prefix = key.removesuffix("exp_avg")
    if squares := claimed.tensors.get(f"{prefix}exp_avg_sq"):
        return squares().float().sqrt()
    return largest().float() if (largest := claimed.tensors.get(f"{prefix}exp_inf")) else 1.0


def later_error(gains: dict[str, float], replayed: State, claimed: Claimed) -> Tensor | None:
    """For one weight, if any of its momenta can be compared."""
    total = None
    for key in gains:
        if key in replayed.tensors and key in claimed.tensors:
            ours = plain(replayed.tensors[key]).to(CPU)
            theirs = claimed.tensors[key]()
            if ours.shape == theirs.shape and theirs.is_floating_point():
                error = (theirs.float() - ours.float()) / _divisor(key, claimed)
                total = (
                    torch.nan_to_num(error, 0, 0, 0)
                    .mul_(gains[key])
                    .add_(0 if total is None else total)
                )
    return total
