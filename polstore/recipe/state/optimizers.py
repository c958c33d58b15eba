"""The accepted optimizers, and the ranges in which their settings are accepted.

Outside these ranges one real step can wipe the weights or blow up a hidden difference.
"""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from polstore.errors import Inconclusive, NotReplayable
from polstore.proof.documents import Group, Optimizer, Settings
from polstore.recipe.state.tensors import dtype_name, torch_dtype

_ADAM = ("step", "exp_avg", "exp_avg_sq")
# The largest learning rate of each kind, and the state that it keeps for a parameter.
KINDS: dict[str, tuple[float, tuple[str, ...]]] = {
    "SGD": (30, ("momentum_buffer",)),
    "Adam": (1, (*_ADAM, "max_exp_avg_sq")),
    "AdamW": (1, (*_ADAM, "max_exp_avg_sq")),
    "Adadelta": (10, ("step", "square_avg", "acc_delta")),
    "Adafactor": (1, ("step", "row_var", "col_var", "variance")),
    "Adagrad": (10, ("step", "sum")),
    "Adamax": (1, ("step", "exp_avg", "exp_inf")),
    "ASGD": (30, ("step", "eta", "mu", "ax")),
    "Muon": (1, ("momentum_buffer",)),
    "NAdam": (1, (*_ADAM, "mu_product")),
    "RAdam": (1, _ADAM),
    "RMSprop": (1, ("step", "square_avg", "momentum_buffer", "grad_avg")),
    "Rprop": (1, ("step", "prev", "step_size")),
    "SparseAdam": (1, _ADAM),
}
_RANGES = {
    "alpha": (0, 1),
    "beta2_decay": (-2, 0),
    "betas": (0, 0.999999),
    "d": (1, 100),
    "dampening": (0, 1),
    "eps": (1e-30, 1),
    "etas": (0.01, 4),
    "initial_accumulator_value": (0, 100),
    "lambd": (0, 0.01),
    "lr_decay": (0, 10),
    "momentum": (0, 0.9999),
    "momentum_decay": (0, 1),
    "ns_coefficients": (-30, 30),
    "ns_steps": (0, 20),
    "rho": (0, 1),
    "step_sizes": (0, 50),
    "t0": (0, 1e12),
    "weight_decay": (0, 100),
}
_SWITCHES = {"amsgrad", "capturable", "centered", "decoupled_weight_decay", "foreach", "fused"}
_SWITCHES |= {"maximize", "nesterov"}
SETTINGS = {"lr", "lr_type", "adjust_lr_fn", *_RANGES, *_SWITCHES}
# torch takes these from the constructor, whatever a group says: the first to tell a GradScaler
# that the optimizer unscales by itself, the second for the state of a group that is added later.
_OF_THE_CONSTRUCTOR = ("fused", "initial_accumulator_value")
# The largest accepted product of learning rate and weight decay.
_DECAY_PER_STEP = 0.1
# The largest accepted factor on a loss, apart from a GradScaler's scale.
LOSS_FACTOR = 1024.0


def problem_with(kind: str, settings: Mapping[str, Any]) -> str | None:
    """Return in words why a group's settings are not accepted, or None if they are."""
    ranges = _RANGES | {"lr": (0, KINDS[kind][0])}
    for name, value in settings.items():
        if name in ranges:
            low, high = ranges[name]
            numbers = [n for n in value if n is not None] if isinstance(value, list) else [value]
            if not all(isinstance(n, int | float) and low <= n <= high for n in numbers):
                return f"{kind}'s {name} is {value}, outside the accepted {low} to {high}"
        elif name not in SETTINGS or (name in _SWITCHES and value not in (True, False, None)):
            return f"{kind} is given the unknown setting {name}={value}"
    rate = settings.get("lr")
    decay = settings.get("weight_decay", 0)
    if not isinstance(rate, int | float) or not isinstance(decay, int | float):
        return f"{kind} has no single learning rate and weight decay"
    if rate * decay > _DECAY_PER_STEP:
        return f"{kind}'s lr times weight_decay is {rate * decay:g}, above {_DECAY_PER_STEP}"
    return None


def peek_settings(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a group's settings, without waiting for a GPU.

    Tensors among them stay tensors until `to_settings` reads them.
    """
    peeked = {}
    for name, value in group.items():
        if name not in SETTINGS:
            continue
        if isinstance(value, Tensor):
            value = value.clone()
        elif type(value) is list:
            value = value[:]
        peeked[name] = value
    return peeked


def to_settings(peeked: Mapping[str, Any]) -> Settings:
    """Return a group's settings as JSON values. Infinity and NaN become strings."""

    def number(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [number(item) for item in value]
        value = value.item() if hasattr(value, "item") else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    settings = {name: number(value) for name, value in peeked.items() if name in SETTINGS}
    # A rate that is a tensor rounds differently from a Python number.
    rate = peeked.get("lr")
    if isinstance(rate, Tensor):
        settings["lr_type"] = dtype_name(rate.dtype)
    return settings


def differences(settings: Settings, group: Group) -> Settings:
    """Return the settings that the recipe's group lacks, or has another value for."""
    return {name: v for name, v in settings.items() if group.settings.get(name, ...) != v}


def is_stock(optimizer: Any) -> bool:
    """Whether the optimizer is one of torch's accepted classes, and not a subclass of one."""
    kind = type(optimizer).__name__
    return kind in KINDS and type(optimizer) is getattr(torch.optim, kind, None)


def own_state(optimizer: torch.optim.Optimizer) -> Iterator[tuple[Any, str, Any]]:
    """Yield the parameter, field and value of each item in the optimizer's state.

    Fields that a wrapper has added to a stock optimizer's are left out.
    """
    known = KINDS[type(optimizer).__name__][1] if is_stock(optimizer) else None
    for parameter, fields in optimizer.state.items():
        for field, value in fields.items():
            if known is None or field in known:
                yield parameter, field, value


def describe(
    optimizer: torch.optim.Optimizer,
    parameters: Mapping[str, Tensor],
    former: Mapping[int, tuple[str, Tensor]] | None = None,
) -> Optimizer:
    """Return a stock optimizer as a recipe declares it. Any other raises NotReplayable."""
    kind = type(optimizer).__name__
    if not is_stock(optimizer):
        try:
            line = inspect.findsource(type(optimizer))[1] + 1
            source = f" ({inspect.getfile(type(optimizer))}:{line})"
        except (OSError, TypeError):
            source = ""
        raise NotReplayable(
            f"the optimizer {kind}{source} is not one that an auditor can run. Use one of "
            f"torch.optim's {', '.join(KINDS)}; or record with capture=False, after which an "
            "auditor must read your code and run it with `verify --recipe FILE.py:NAME`."
        )
    return Optimizer(kind, describe_groups(optimizer, parameters, former=former))


def describe_groups(
    optimizer: torch.optim.Optimizer,
    parameters: Mapping[str, Tensor],
    *,
    with_settings: bool = True,
    former: Mapping[int, tuple[str, Tensor]] | None = None,
) -> tuple[Group, ...]:
    """Return the optimizer's groups, with its parameters given by name.

    `former` has the name and tensor of each replaced parameter, which the optimizer may still hold.
    """
    named = [*(former or {}).values(), *parameters.items()]
    names = {id(tensor): name for name, tensor in named}
    held = {id(p) for group in optimizer.param_groups for p in group["params"]}
    if not held <= names.keys():
        raise NotReplayable(
            "the optimizer trains a tensor that is not a parameter of the model. Register it on "
            "the model, and make the optimizer after the model is complete."
        )
    if len({names[each] for each in held}) < len(held):
        raise NotReplayable("the optimizer trains both a parameter and the one that replaced it.")
    return tuple(
        Group(
            tuple(names[id(p)] for p in group["params"]),
            to_settings(group) if with_settings else {},
        )
        for group in optimizer.param_groups
    )


def apply(group: dict[str, Any], settings: Settings, device: torch.device) -> None:
    """Write recorded settings into a live group. `capturable` is turned off except on CUDA."""
    group.update({k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()})
    if group.pop("lr_type", None) in ("float32", "float64"):
        group["lr"] = torch.tensor(group["lr"], dtype=torch_dtype(str(settings["lr_type"])))
    if group.get("capturable") and device.type != "cuda":
        group["capturable"] = False
        if isinstance(group["lr"], Tensor):  # The foreach kernels take one only if capturable.
            group["foreach"] = False


def build(
    described: Optimizer, parameters: Mapping[str, Tensor], device: torch.device
) -> torch.optim.Optimizer:
    """Return the torch optimizer that a recipe declares, on these parameters and with no state."""
    factory = getattr(torch.optim, described.kind, None) if described.kind in KINDS else None
    if factory is None:
        raise Inconclusive(f"torch {torch.__version__} has no {described.kind}. Upgrade torch.")
    groups: Sequence[dict[str, Any]] = [
        {"params": [parameters[name] for name in group.parameters]} for group in described.groups
    ]
    for group, source in zip(groups, described.groups, strict=True):
        apply(group, source.settings, device)
    own = {name: groups[0][name] for name in _OF_THE_CONSTRUCTOR if groups[0].get(name)}
    optimizer: torch.optim.Optimizer = factory(groups, **own)
    optimizer.state.clear()
    return optimizer
