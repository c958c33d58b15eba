"""Whether peft, given an adapter_config.json, would load the adapter that was trained."""

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from polstore.errors import Inconclusive

# The other ways to begin an adapter take a part out of the base.
_PLAIN_STARTS = (True, False, "gaussian", "eva", "orthogonal")
# Settings for other kinds of LoRA, whose tensors may look like the plain one's.
_OTHER_KINDS = re.compile(
    r"use_(?!rslora$|dora$).*|(?!runtime|eva).*_config|.*_tokens|layer_replication|ensure_.*"
)
_REMEDY = "Give the config that was saved with it, or the file from `polstore export`."


class Trained(NamedTuple):
    """The adapter that a proof trained. `kinds` are the kinds of its tensors, such as lora_A.

    `scales` has the scale of each adapted layer, or 0 if the recipe gives it none. `others` are the
    layers without an adapter.
    """

    kinds: Collection[str]
    scales: Mapping[str, float]
    others: Collection[str]


def _is_named(layer: str, targets: str | Sequence[str]) -> bool:
    """Whether `targets`, a list of names or one pattern, matches the layer as peft reads it."""
    if isinstance(targets, str):
        return targets == "all-linear" or bool(re.fullmatch(targets, layer))
    return any(f".{layer}".endswith(f".{target}") for target in targets)


def _is_among_the_layers(layer: str, config: Mapping[str, Any]) -> bool:
    """Whether the config's `layers_to_transform` lets peft adapt this layer."""
    wanted = config.get("layers_to_transform")
    stacks = config.get("layers_pattern")
    if wanted in (None, []) or layer in config["target_modules"]:
        return True
    if isinstance(stacks, str):
        stacks = [stacks]
    patterns = [rf"(?:^|.*?\.){each}" for each in stacks] if stacks else [r".*?\.[^.]*"]
    found = (re.match(rf"{pattern}\.(?P<at>\d+)\.", layer) for pattern in patterns)
    number = next((int(each["at"]) for each in found if each), None)
    return number in (wanted if isinstance(wanted, list) else [wanted])


def _is_targeted(layer: str, config: Mapping[str, Any]) -> bool:
    """Whether peft would put an adapter on this layer under that config."""
    saved_whole = config.get("modules_to_save") or ()
    return (
        _is_named(layer, config["target_modules"])
        and _is_among_the_layers(layer, config)
        and not _is_named(layer, config.get("exclude_modules") or ())
        and not any(re.match(rf"(^|.*\.){each}($|\..*)", layer) for each in saved_whole)
    )


def _scale(layer: str, config: Mapping[str, Any]) -> float:
    """Return the factor by which peft would scale this layer's adapter under that config."""

    def setting(patterns: str, usual: str) -> float:
        given = (config.get(patterns) or {}).items()
        own = (value for key, value in given if re.match(rf"(.*\.)?({key})$", layer))
        return float(next(own, config[usual]))

    rank = setting("rank_pattern", "r")
    alpha = setting("alpha_pattern", "lora_alpha")
    return alpha / (math.sqrt(rank) if config.get("use_rslora") else rank)


def _difference(config: Mapping[str, Any], trained: Trained) -> str | None:
    """Return a clause on the first way in which the config differs from training, or None."""
    begun = config.get("init_lora_weights", config.get("init_ia3_weights", True))
    if begun not in _PLAIN_STARTS:
        return "changes the base model as it is loaded"
    for name, value in config.items():
        if value and _OTHER_KINDS.fullmatch(name):
            return f"sets {name[:80]}, which cannot be checked"
    if config["peft_type"] != ("IA3" if "ia3_l" in trained.kinds else "LORA"):
        return "names another kind of adapter than was trained"
    for switch, kind in (("use_dora", "lora_magnitude_vector"), ("lora_bias", "lora_B.bias")):
        if bool(config.get(switch)) != (kind in trained.kinds):
            return f"has another {switch} than training had"
    for layer, scale in trained.scales.items():
        if not _is_targeted(layer, config):
            return f"leaves out {layer}, which was trained"
        if scale:
            given = _scale(layer, config)
            if not math.isclose(given, scale, rel_tol=1e-6):
                return f"scales {layer} by {given:g}, and the recipe by {scale:g}"
    # An adapter that the file does not fill changes the model only if it begins at random.
    more = config.get("target_parameters") or any(_is_targeted(n, config) for n in trained.others)
    return "adds random adapters to layers that had none" if more and not begun else None


def stated_scale(metadata: Mapping[str, str]) -> float | None:
    """Return the scale that kohya's scripts state in a file's metadata, or None."""
    try:
        return float(metadata["ss_network_alpha"]) / float(metadata["ss_network_dim"])
    except (KeyError, ValueError, ZeroDivisionError):
        return None


def from_header(text: str, prefix: str) -> dict[str, Any]:
    """Return one model's adapter config from the JSON that diffusers puts into a file's header.

    Each key there begins with its model's name, which is `prefix`.
    """
    try:
        return {
            k.removeprefix(prefix): v for k, v in json.loads(text).items() if k.startswith(prefix)
        }
    except (ValueError, AttributeError, RecursionError):
        raise Inconclusive(f"the adapter's config in its header is malformed. {_REMEDY}") from None


def require_same(config: Mapping[str, Any], trained: Trained) -> None:
    """Raise `Inconclusive` unless the config places and scales the adapter as it was trained.

    It would otherwise load as another model.
    """
    try:
        difference = _difference(config, trained)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, re.error):
        difference = "lacks a setting of LoRA"
    if difference:
        raise Inconclusive(f"its adapter_config.json {difference}. {_REMEDY}")
