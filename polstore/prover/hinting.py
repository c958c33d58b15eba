"""Finds out whether a model is a library's own, so that an auditor can build it from theirs."""

import json
import sys
import warnings
from contextlib import suppress
from typing import Any, get_type_hints

import msgspec
import torch
from msgspec.structs import replace
from torch import nn

from polstore import limits
from polstore.proof import documents as d
from polstore.recipe.state.live_model import Model
from polstore.standard import layers, libraries
from polstore.store import canonical
from polstore.torch_private import without_modes


def _is_from(module: nn.Module, package: str) -> bool:
    return type(module).__module__.startswith(f"{package}.")


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in module.state_dict().items()}


def _of_layers(module: nn.Module) -> d.Hint | None:
    """Return the hint for a model made only of torch.nn's stock layers, or None."""
    described = layers.describe(module)
    if described is None:
        return None
    name, settings = described
    return d.Hint(library="torch.nn", name=name, settings=settings)


def _of_torchvision(module: nn.Module) -> d.Hint | None:
    """Return the hint for a model of torchvision, or None if no builder gives the same shapes.

    Its models do not know their names, so each builder of that class is tried.
    """
    models = sys.modules["torchvision.models"]
    shapes = _shapes(module)
    # The last tensor is the bias of the head.
    settings = {"num_classes": [*shapes.values()][-1][0]}
    for name in models.list_models(models):
        builder = models.get_model_builder(name)
        if get_type_hints(builder).get("return") is type(module):
            # RegNets work out their sizes in tensors, which therefore need values.
            with torch.device("cpu" if name.startswith("regnet") else "meta"):
                if _shapes(builder(**settings)) == shapes:
                    return d.Hint(library="torchvision", name=name, settings=settings)
    return None


def _of_timm(module: Any) -> d.Hint:
    """Return the hint for a model of timm, with the settings that differ from the usual ones."""
    usual = module.pretrained_cfg
    parts = [*module.modules()]
    channels = next((each.in_channels for each in parts if isinstance(each, nn.Conv2d)), 3)
    size = getattr(getattr(module, "patch_embed", None), "img_size", None)
    drops = (each.drop_prob for each in parts if type(each).__name__ == "DropPath")
    settings: dict[str, Any] = {}
    if channels and channels != 3:
        settings["in_chans"] = channels
    if size and tuple(size) != tuple(usual["input_size"][1:]):
        settings["img_size"] = list(size)
    if drop_rate := getattr(module, "drop_rate", 0):
        settings["drop_rate"] = drop_rate
    if drop_path_rate := round(max(drops, default=0), 6):
        settings["drop_path_rate"] = drop_path_rate
    settings["num_classes"] = module.num_classes
    return d.Hint(library="timm", name=usual["architecture"], settings=settings)


def _changed_settings(configuration: Any) -> dict[str, Any]:
    """Return the fewest keywords that give this transformers configuration again.

    Some settings follow from others unless they are given, so keywords are added in rounds.
    """
    kind = type(configuration)
    wanted = configuration.to_dict()
    names = [
        name
        for name in kind().to_dict()
        if name in wanted and name not in libraries.NOT_FOR_TRAINING and not name.startswith("_")
    ]
    settings: dict[str, Any] = {}
    while True:
        given = kind(**settings).to_dict()
        odd = {name: wanted[name] for name in names if given.get(name) != wanted[name]}
        if odd.keys() <= settings.keys():
            return settings
        settings |= odd


def _lora_of(module: Any) -> dict[str, Any]:
    """Return a peft model's target modules, and its LoRA settings that are not the defaults."""
    configuration = module.active_peft_config
    usual = type(configuration)()
    settings = {name: getattr(configuration, name) for name in libraries.LORA_SETTINGS}
    settings = {name: value for name, value in settings.items() if value != getattr(usual, name)}
    targets = configuration.target_modules
    is_pattern = isinstance(targets, str)
    settings["target_modules"] = sorted(module.targeted_module_names if is_pattern else targets)
    if saved := settings.get("modules_to_save"):
        settings["modules_to_save"] = sorted({*saved})
    return settings


def _of_transformers(module: Any) -> d.Hint | None:
    """Return the hint for a model of transformers, with or without LoRA. Return None for another
    kind of adapter, or for an unknown task."""
    lora = None
    if _is_from(module, "peft"):
        if module.active_peft_config.peft_type != "LORA":
            return None
        lora = _lora_of(module)
        module = module.get_base_model()
    configuration = module.config
    name = type(module).__name__
    if not (task := libraries.task_of(configuration.model_type, name)):
        return None
    settings = {"model_type": configuration.model_type, **_changed_settings(configuration)}
    if task == "SequenceClassification":
        settings["num_labels"] = configuration.num_labels
    for kernel in libraries.KERNELS:
        if chosen := getattr(configuration, f"_{kernel}", None):
            settings[kernel] = chosen
    return d.Hint(library="transformers", name=name, settings=settings, lora=lora)


def _recognise(module: nn.Module) -> d.Hint | None:
    if _is_from(module, "transformers") or _is_from(module, "peft"):
        return _of_transformers(module)
    if _is_from(module, "timm"):
        return _of_timm(module)
    if _is_from(module, "torchvision"):
        return _of_torchvision(module)
    return _of_layers(module)


def _configs(model: Model) -> tuple[dict[str, Any], ...]:
    """Return the distinct configs of the model's modules from transformers and diffusers, without
    the path that each was loaded from."""
    found = {}
    for module in model.modules.values():
        if hasattr(type(module), "save_pretrained") and not _is_from(module, "peft"):
            with suppress(Exception):
                writer = module if hasattr(module, "to_json_string") else module.config
                config = json.loads(writer.to_json_string(), object_hook=_without_paths)
                found[canonical.encode(config)] = config
    return tuple(found.values())


def _without_paths(config: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in config.items() if name != "_name_or_path"}


def hint_for(model: Model) -> d.Hint:
    """Return a hint that lists the model's modules, and names its library if that is recognised.
    The loop sees no side effect, such as a random draw."""
    hint = d.Hint()
    seed = str(torch.initial_seed())
    # A model that only looks like a library's can fail in any way, and is then no library's.
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        without_modes(),
        torch.random.fork_rng(devices=[]),
    ):
        if found := _recognise(model.module):
            plain = canonical.encode(msgspec.to_builtins(replace(found, seed=seed)))
            hint = canonical.decode(plain, d.Hint, "the hint")
    modules = tuple(
        (name, type(module).__name__[: limits.NAME_LENGTH])
        for name, module in model.modules.items()
        if len(name) <= limits.NAME_LENGTH
    )
    return replace(hint, modules=modules, configs=_configs(model))


def with_present_configs(hint: d.Hint, model: Model) -> d.Hint:
    """Return the hint with the model's present configs added.

    A config may change during a run, as its vocabulary does when embeddings are resized.
    """
    later = [config for config in _configs(model) if config not in hint.configs]
    return replace(hint, configs=(*hint.configs, *later))
