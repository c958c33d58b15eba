"""An `nn.Sequential` of torch's stock layers, as plain data and back."""

import inspect
from typing import Any

from torch import nn

from polstore.standard import Departs

_NAMES = """
AdaptiveAvgPool1d AdaptiveAvgPool2d AdaptiveAvgPool3d AdaptiveMaxPool1d AdaptiveMaxPool2d
AdaptiveMaxPool3d AlphaDropout AvgPool1d AvgPool2d AvgPool3d BatchNorm1d BatchNorm2d BatchNorm3d
CELU Conv1d Conv2d Conv3d ConvTranspose1d ConvTranspose2d ConvTranspose3d Dropout Dropout1d
Dropout2d Dropout3d ELU Embedding Flatten GELU GLU GroupNorm Hardsigmoid Hardswish Identity
InstanceNorm1d InstanceNorm2d InstanceNorm3d LayerNorm LeakyReLU Linear LogSigmoid LogSoftmax
MaxPool1d MaxPool2d MaxPool3d Mish PixelShuffle PReLU ReLU ReLU6 RMSNorm SELU Sigmoid SiLU Softmax
Softplus Softsign Tanh Unflatten Upsample ZeroPad2d
"""
_STOCK = frozenset(_NAMES.split())
_NOT_SETTINGS = ("self", "args", "kwargs", "device", "dtype", "inplace")


def _defaults(kind: str) -> dict[str, Any]:
    """Return the settings that a layer's constructor takes, each with its default."""
    parameters = inspect.signature(getattr(nn, kind).__init__).parameters
    return {
        name: parameter.default
        for name, parameter in parameters.items()
        if name not in _NOT_SETTINGS and not name.startswith("_")
    }


def _settings(layer: nn.Module) -> dict[str, Any]:
    """Return the layer's constructor arguments that differ from their defaults."""
    found = {}
    for name, default in _defaults(type(layer).__name__).items():
        value = getattr(layer, name, default)
        if name == "bias":
            value = value is not None or not getattr(layer, "affine", True)
        if isinstance(value, tuple) and len({*value}) == 1 and value[0] == default:
            continue
        if value != default:
            found[name] = [*value] if isinstance(value, tuple) else value
    return found


def describe(module: nn.Module) -> tuple[str, dict[str, Any]] | None:
    """Return a module's class name and settings, or None unless all its layers are stock ones."""
    kind = type(module).__name__
    if type(module) is not nn.Sequential:
        is_stock = kind in _STOCK and type(module) is getattr(nn, kind)
        return (kind, _settings(module)) if is_stock else None
    layers = []
    for position, (name, child) in enumerate(module._modules.items()):
        if child is None or (described := describe(child)) is None:
            return None
        layers.append([*described] if name == str(position) else [*described, name])
    return kind, {"layers": layers}


def build(kind: str, settings: dict[str, Any]) -> nn.Module:
    """Return the module that `describe` gave this for. Raise `Departs` for anything not stock."""
    if kind == "Sequential":
        model = nn.Sequential()
        for position, (inner, own, *name) in enumerate(settings["layers"]):
            model.add_module(name[0] if name else str(position), build(inner, own))
        return model
    if kind not in _STOCK or not settings.keys() <= _defaults(kind).keys():
        raise Departs(f"its model has a layer or a setting that is not a stock one: {kind[:80]}")
    given = {name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()}
    layer: nn.Module = getattr(nn, kind)(**given)
    return layer
