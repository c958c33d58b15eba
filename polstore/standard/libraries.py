"""Builds the model that a hint names, from a library that the auditor has installed.

Only listed settings reach the library, so none can ask for remote code, a kernel or a file.
"""

import re
from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any

from torch import nn

from polstore.proof import documents as d
from polstore.standard import Departs, layers

# By the task's name in transformers' classes, the table of its models.
_TASKS = {
    "CausalLM": "MODEL_FOR_CAUSAL_LM_MAPPING_NAMES",
    "MaskedLM": "MODEL_FOR_MASKED_LM_MAPPING_NAMES",
    "SequenceClassification": "MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING_NAMES",
}
LORA_SETTINGS = (
    *("r", "lora_alpha", "lora_dropout", "target_modules", "modules_to_save", "task_type"),
    *("bias", "use_rslora", "use_dora", "fan_in_fan_out", "layers_to_transform"),
)
# Settings of a configuration that no training step reads.
NOT_FOR_TRAINING = (
    *("architectures", "dtype", "id2label", "label2id", "transformers_version", "model_type"),
    *("use_cache", "return_dict", "output_attentions", "output_hidden_states"),
)
KERNELS = {
    "attn_implementation": ("eager", "sdpa"),
    "experts_implementation": ("eager", "grouped_mm", "batched_mm"),
}
_TIMM_SETTINGS = ("num_classes", "in_chans", "img_size", "drop_rate", "drop_path_rate")
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_]+")
_MOST_LAYERS = 4096
_MOST_CLASSES = 1 << 20


def imported(library: str) -> Any:
    """Import and return a module, or raise `Departs` if it is not installed."""
    try:
        return import_module(library)
    except ImportError:
        package = library.partition(".")[0]
        raise Departs(f"its model is one of {package}, which is not installed here") from None


def task_of(model_type: str, name: str) -> str | None:
    """Return the listed task for which transformers would itself choose that class, or None."""
    tables = imported("transformers.models.auto.modeling_auto")
    fitting = (task for task in _TASKS if getattr(tables, _TASKS[task]).get(model_type) == name)
    return next(fitting, None)


def is_causal(hint: d.Hint) -> bool:
    """Whether the hint names a causal language model of transformers."""
    if hint.library != "transformers":
        return False
    return task_of(hint.settings["model_type"], hint.name) == "CausalLM"


def _require_listed(settings: Mapping[str, Any], listed: Collection[str]) -> None:
    """Raise `Departs` unless every setting is a listed one, and every number within its limit."""
    for name, value in settings.items():
        if name not in listed or name.startswith("_"):
            raise Departs(f"its model has the setting {name[:80]}, which is not a listed one")
        most = 2**31
        if "layer" in name:
            most = _MOST_LAYERS
        elif name == "num_labels":
            most = _MOST_CLASSES
        if (type(value) is int and value > most) or (type(value) is float and value < 0):
            raise Departs(f"its model sets {name} to {value}, which is past the limit")


def _of_torchvision(hint: d.Hint) -> nn.Module:
    models = imported("torchvision.models")
    _require_listed(hint.settings, ["num_classes"])
    if hint.name not in models.list_models(models):
        raise Departs(f"this torchvision has no classifier {hint.name[:80]}")
    model: nn.Module = models.get_model(hint.name, weights=None, **hint.settings)
    return model


def _of_timm(hint: d.Hint) -> nn.Module:
    timm = imported("timm")
    _require_listed(hint.settings, _TIMM_SETTINGS)
    if not (_PLAIN_NAME.fullmatch(hint.name) and timm.is_model(hint.name)):
        raise Departs(f"this timm has no model {hint.name[:80]}")
    model: nn.Module = timm.create_model(hint.name, pretrained=False, **hint.settings)
    return model


def _with_lora(model: nn.Module, settings: Mapping[str, Any]) -> nn.Module:
    peft = imported("peft")
    _require_listed(settings, LORA_SETTINGS)
    # A single string would be run as a regular expression, and so would some names in a list.
    for names in (settings.get("target_modules"), settings.get("modules_to_save") or []):
        if not isinstance(names, list) or not all(re.fullmatch(r"[\w.]+", n) for n in names):
            raise Departs("its configuration does not list LoRA's modules by name")
    adapted: nn.Module = peft.get_peft_model(model, peft.LoraConfig(**settings))
    return adapted


def _of_transformers(hint: d.Hint) -> nn.Module:
    transformers = imported("transformers")
    settings = {**hint.settings}
    model_type = settings.pop("model_type")
    task = task_of(model_type, hint.name)
    if task is None:
        raise Departs(f"this transformers has no {hint.name[:80]} for a listed task")
    kernels = {name: settings.pop(name) for name in KERNELS if name in settings}
    if any(kernel not in KERNELS[name] for name, kernel in kernels.items()):
        raise Departs("its model asks for a kernel that is not torch's own")
    configuration = transformers.CONFIG_MAPPING[model_type]
    if configuration.sub_configs:
        raise Departs(f"{model_type} has a nested configuration, which is not supported")
    _require_listed(settings, {"num_labels", *configuration().to_dict()} - {*NOT_FOR_TRAINING})
    model: nn.Module = getattr(transformers, f"AutoModelFor{task}").from_config(
        configuration(**settings), trust_remote_code=False, **kernels
    )
    return _with_lora(model, hint.lora) if hint.lora else model


def build(hint: d.Hint) -> nn.Module:
    """Return the hint's model with fresh weights, or raise `Departs` for anything unlisted."""
    if hint.library == "transformers":
        return _of_transformers(hint)
    if hint.library == "timm":
        return _of_timm(hint)
    if hint.library == "torchvision":
        return _of_torchvision(hint)
    return layers.build(hint.name, hint.settings)
