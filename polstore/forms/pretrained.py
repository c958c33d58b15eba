"""The form in which `save_pretrained` writes a model, by the auditor's own copy of transformers.

The architecture is the one that the file's config.json names. The proof has no say in it.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from polstore.errors import Inconclusive, first_line
from polstore.files.checkpoints import names
from polstore.forms.expected import Expected, Tensors
from polstore.store.arrays import Array


def _empty_model(config: Mapping[str, Any]) -> Any:
    """Return the model that the config names, on the meta device.

    Only classes of transformers itself are made, and never code that a repository brings.
    """
    import transformers

    kind = getattr(transformers, config["architectures"][0])
    if not issubclass(kind, transformers.PreTrainedModel):
        raise TypeError(f"{kind.__name__} is no model")
    # Naming a kernel would have the library download it.
    plain = {key: value for key, value in config.items() if "implementation" not in key}
    with torch.device("meta"):
        return kind._from_config(kind.config_class.from_dict(plain), attn_implementation="eager")


def _as_saved(convert: Callable[[dict[str, Tensor]], dict[str, Tensor]], own: Tensors) -> Tensors:
    """Return the tensors that `convert` makes of `own`.

    One that is only renamed keeps its stored array. The others are computed when first needed.
    """
    shapes = {name: torch.empty(each.shape, device="meta") for name, each in own.items()}
    sources = {id(tensor): name for name, tensor in shapes.items()}
    converted = convert(shapes)
    renamed = {new: sources[id(t)] for new, t in converted.items() if id(t) in sources}
    rest = own.keys() - renamed.values()
    keys = frozenset(key for name in rest for key in own[name].keys)
    made = cache(lambda: convert({name: own[name].tensor() for name in rest}))

    def computed(name: str) -> Tensor:
        return made()[name]

    tensors = {}
    for name, tensor in converted.items():
        if name in renamed:
            tensors[name] = own[renamed[name]]
        else:
            tensors[name] = Expected(tuple(tensor.shape), partial(computed, name), keys=keys)
    return tensors


def saver(config: Mapping[str, Any], first: Collection[Array]) -> Callable[[Tensors], Tensors]:
    """Return a function that turns a model's tensors into those that `save_pretrained` writes.

    `first` are the tensors at the run's start. Raise `Inconclusive` if transformers is missing, or
    cannot make the config's model.
    """
    try:
        from transformers.core_model_loading import revert_weight_conversion

        model = _empty_model(config)
    except ImportError:
        raise Inconclusive(
            "its names may be those of save_pretrained, which takes transformers 5 to check. "
            "Install polstore's `transformers` extra, or upgrade it."
        ) from None
    except Exception as error:
        raise Inconclusive(
            f"transformers cannot make the model that its config.json names ({first_line(error)}). "
            "Upgrade transformers, or compare the file from `polstore export`."
        ) from None
    known = {*model.state_dict(), *(name for name, _ in model.named_buffers())}

    def as_saved(own: Tensors) -> Tensors:
        try:
            inside = names.rename(own, known, "the proof")
            # Some architectures make a table of positions anew when they are loaded.
            for name in inside.keys() & (getattr(model, "_keys_to_ignore_on_save", None) or ()):
                inside[name] = inside[name]._replace(is_optional=inside[name].array in first)
            return _as_saved(partial(revert_weight_conversion, model), inside)
        except (RuntimeError, ValueError, LookupError) as error:
            raise Inconclusive(
                f"the proof's tensors do not fit its config.json ({first_line(error)})."
            ) from None

    return as_saved
