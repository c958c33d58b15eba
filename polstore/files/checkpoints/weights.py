"""Finds the weights, and any optimizer state, in a checkpoint file or folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from polstore.errors import UsageError
from polstore.files import formats, reading
from polstore.files.checkpoints import pickles, safetensors_format
from polstore.files.checkpoints.names import is_extra_state
from polstore.store.arrays import Raw

# The keys under which scripts usually save a model's state dict.
MODEL_KEYS = {"model", "state_dict", "net", "network", "model_state_dict", "model_state"}
MODEL_KEYS |= {"module", "weights", "params", "net_state_dict"}
# For each library that loads a folder, the files that it looks for, the preferred ones first.
_LOADERS = (
    (
        "model.safetensors",
        "model.safetensors.index.json",
        "pytorch_model.bin",
        "pytorch_model.bin.index.json",
    ),
    ("adapter_model.safetensors", "adapter_model.bin"),
    ("diffusion_pytorch_model.safetensors", "diffusion_pytorch_model.safetensors.index.json"),
)
CONFIG = "config.json"
ADAPTER_CONFIG = "adapter_config.json"
MODULES = "modules.json"
# These files say how the weights beside them are loaded.
_CONFIGS = (CONFIG, ADAPTER_CONFIG, MODULES)
# The files in which transformers' Trainer and Accelerate save optimizers.
_OPTIMIZER_FILES = ("optimizer.pt", "optimizer.bin", *(f"optimizer_{n}.bin" for n in range(1, 16)))


class CheckpointFile(NamedTuple):
    """The weights and the optimizers' state in a checkpoint file or folder.

    Each of the `optimizers` has each parameter's state, by the parameter's position or name.
    `paths` are the files that hold the weights, and `classes` the names that their pickles would
    import, apart from those of plain data.
    """

    weights: dict[str, Raw]
    optimizers: list[dict[int | str, dict[str, Raw | int | float]]]
    paths: tuple[Path, ...] = ()
    classes: tuple[str, ...] = ()
    is_folder: bool = False

    def beside(self, name: str) -> Path | None:
        """The file of that name in the weights' folder, if there is one."""
        if not self.paths:
            return None
        path = self.paths[0].with_name(name)
        return path if path.is_file() else None

    @property
    def published(self) -> list[Path]:
        """The weights' files, and those beside them that say how to load them."""
        configs = [self.beside(name) for name in _CONFIGS]
        return [*self.paths, *(path for path in configs if path)]

    @property
    def metadata(self) -> dict[str, Any]:
        """The metadata in the header of a safetensors file. Empty for any other format."""
        if self.paths and safetensors_format.looks_like(self.paths[0]):
            return safetensors_format.metadata(self.paths[0])
        return {}

    def settings(self, name: str) -> dict[str, Any]:
        """Return the object in the JSON file of that name beside the weights, or {} if there is no
        such file."""
        if (path := self.beside(name)) is None:
            return {}
        with reading.explaining_errors(path), suppress(ValueError, RecursionError):
            found = reading.json_in(path)
            if isinstance(found, dict):
                return found
        raise UsageError(f"{path} is not a JSON object. Copy it again.")


def _dicts(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Mapping[Any, Any]]]:
    """Yield each dict in the top levels of a loaded file with its dotted path. Optimizers are not
    looked into."""
    if isinstance(value, Mapping):
        yield path, value
    if depth < 3 and isinstance(value, Mapping | list | tuple) and not _is_optimizer(value):
        children = value.items() if isinstance(value, Mapping) else enumerate(value)
        for key, child in children:
            yield from _dicts(child, f"{path}.{key}".lstrip("."), depth + 1)


def _is_optimizer(value: Any) -> bool:
    return isinstance(value, Mapping) and "param_groups" in value


def _is_plain(value: Any, depth: int = 0) -> bool:
    """Whether a value is None, a number, a text or a list of those, as scripts put beside their
    weights."""
    if type(value) in (list, tuple):
        return depth < 2 and all(_is_plain(each, depth + 1) for each in value)
    return value is None or isinstance(value, int | float | str)


def _odd_entry(loaded: Any) -> str:
    """Return a clause for a message that names the entry which keeps a dict of tensors from being a
    state dict, or "" if there is none."""
    if isinstance(loaded, Mapping) and any(isinstance(each, Raw) for each in loaded.values()):
        for name, value in loaded.items():
            if not (isinstance(value, Raw) or _is_plain(value)):
                return f", since its entry {str(name)[:80]!r} is no plain tensor"
    return ""


def _weight_beside(loaded: Any, chosen: Mapping[str, Any]) -> str | None:
    """Return the name of a tensor at a file's top that looks like a model's weight, and not like a
    script's own value: it has a dot, or is also in the `chosen` state dict."""
    if not isinstance(loaded, Mapping):
        return None
    tensors = (str(name) for name, value in loaded.items() if isinstance(value, Raw))
    return next((name for name in tensors if "." in name or name in chosen), None)


def _is_state_dict(found: Mapping[Any, Any], *, is_top: bool) -> bool:
    """Whether a dict maps names to tensors alone, apart from modules' extra state. At a file's top
    it may also have plain values, such as an epoch, unless it holds other dicts."""
    if any(isinstance(each, dict | list | tuple) for each in getattr(found, "args", ())):
        return False  # It was made with items that do not show here.
    values = [value for name, value in found.items() if not is_extra_state(str(name))]
    if is_top and not any(isinstance(value, dict) for value in found.values()):
        values = [value for value in values if not _is_plain(value)]
    has_names = all(isinstance(name, str) for name in found)
    return has_names and bool(values) and all(isinstance(value, Raw) for value in values)


def _choose_weights(file: Path, loaded: Any, key: str | None) -> dict[str, Raw]:
    """Return the state dict at `key` in a loaded file. Without a key, return the one that is
    clearly the model, or raise `UsageError` with the choices."""
    choices = {
        path: found
        for path, found in _dicts(loaded)
        if _is_state_dict(found, is_top=found is loaded)
    }
    places = [*map(str, range(len(loaded)))] if type(loaded) in (list, tuple) else []
    if key is None and len(places) > 1 and [*choices] == places:
        # They are named as `record` names a list of models.
        pairs = ((f"{place}.{name}", t) for place in places for name, t in choices[place].items())
        return {name: tensor for name, tensor in pairs if isinstance(tensor, Raw)}
    if key is None and "" not in choices:
        usual = [path for path in choices if path.rpartition(".")[2] in MODEL_KEYS]
        # A copy with the same names, such as an average of the weights, is as likely to be meant.
        alike = [p for p in choices if any(choices[p].keys() == choices[u].keys() for u in usual)]
        candidates = alike or list(choices)
        key = candidates[0] if len(candidates) == 1 else None
        choices = {path: choices[path] for path in candidates}
        if key and (beside := _weight_beside(loaded, choices[key])):
            raise UsageError(
                f"{file} holds a state dict at {key}, and {beside[:80]} outside it, which another "
                f"loader would take. Name the one that you mean as {file}:{key}, or save it alone."
            )
    elif key is None:
        key = ""
    if key is not None and key in choices:
        return {name: t for name, t in choices[key].items() if isinstance(t, Raw)}
    if not choices:
        raise UsageError(
            f"{file} holds no state dict{_odd_entry(loaded)}. Save `model.state_dict()` in it, and "
            "not a model among other things. Call dequantize() on any quantized tensors."
        )
    raise UsageError(
        f"{file} holds {'no state dict at ' + key if key else 'several state dicts'}. "
        f"Name one of its choices: {', '.join(f'{file}:{path}' for path in choices)}"
    )


def _optimizers_in(loaded: Any) -> list[dict[int | str, dict[str, Raw | int | float]]]:
    """Return the state of each optimizer in a loaded file, by parameter and field."""
    optimizers = []
    for _, found in _dicts(loaded):
        state = found.get("state", {})
        if _is_optimizer(found) and isinstance(state, Mapping):
            optimizers.append(
                {key: _numeric(own) for key, own in state.items() if isinstance(own, Mapping)}
            )
    return optimizers


def _numeric(fields: Mapping[Any, Any]) -> dict[str, Raw | int | float]:
    """Return the fields of one parameter's optimizer state that are tensors or numbers."""
    return {str(k): value for k, value in fields.items() if isinstance(value, Raw | int | float)}


def _from_pickle(path: Path, key: str | None) -> CheckpointFile:
    """Read a file from torch.save, or a folder from torch.distributed.checkpoint."""
    if path.is_dir():
        from polstore.files.checkpoints import distributed

        loaded = distributed.load(path)
        paths = (path / ".metadata", *sorted(path.glob("*.distcp")))
    else:
        loaded = pickles.load(path)
        paths = (path,)
    weights = _choose_weights(path, loaded.content, key)
    return CheckpointFile(weights, _optimizers_in(loaded.content), paths, loaded.classes)


def _from_shards(index: Path) -> CheckpointFile:
    """Read the shards that a Hugging Face index lists. They must hold exactly what it says."""
    try:
        places = {n: str(f) for n, f in reading.json_in(index)["weight_map"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UsageError(f"{index} is not an index of shards: it has no weight_map.") from None
    if index.name in places.values() or any(file.endswith(".json") for file in places.values()):
        raise UsageError(f"{index} lists another index as a shard.")
    if any(Path(file).name != file or not file for file in places.values()):
        raise UsageError(f"{index} lists a shard in another folder. They must lie beside it.")
    shards = {file: _from_file(index.with_name(file), None).weights for file in {*places.values()}}
    if lacking := [name for name, file in places.items() if name not in shards[file]]:
        raise UsageError(f"{index} lists {lacking[0]}, which {places[lacking[0]]} does not hold.")
    for file, tensors in shards.items():
        for name in tensors:
            if places.get(name) != file:
                raise UsageError(f"{file} holds {name}, which {index} does not list there.")
    paths = index, *map(index.with_name, sorted(shards))
    return CheckpointFile({name: shards[file][name] for name, file in places.items()}, [], paths)


def _from_file(path: Path, key: str | None) -> CheckpointFile:
    is_safetensors = safetensors_format.looks_like(path)
    if path.suffix == ".json":
        return _from_shards(path)
    if is_safetensors:
        if key is not None:
            raise UsageError(f"{path} holds one state dict, so leave out :{key}.")
        return CheckpointFile(safetensors_format.read(path), [], (path,))
    name = formats.name_of(path)
    if name and not pickles.is_archive(path):
        remedy = "Give the weights that it was made from, as safetensors or from torch.save."
        raise UsageError(
            f"{path} is in the format {name}, which cannot be compared or stored. "
            f"{formats.remedy_for(name, remedy)}"
        )
    return _from_pickle(path, key)


def _from_folder(folder: Path, key: str | None) -> CheckpointFile:
    """Read the one model that a library would load from a folder, and any optimizers beside it."""
    found = []
    for names in (*_LOADERS, (".metadata",)):
        own = [folder / name for name in names if (folder / name).exists()]
        # Hugging Face folders often hold the same weights in both formats.
        found += [path for path in own if "safetensors" in path.name] or own
    if found == [folder / ".metadata"]:
        return _from_pickle(folder, key)
    if len(found) != 1:
        suffixes = ("safetensors", "pt", "pth", "ckpt", "index.json", "gguf", "onnx", "h5")
        patterns = (*(f"*.{suffix}" for suffix in suffixes), "checkpoint-*")
        choices = found or sorted(path for pattern in patterns for path in folder.glob(pattern))
        # A pipeline has a folder for each of its models.
        choices = sorted({*choices, *(path.parent for path in folder.glob(f"*/{CONFIG}"))})
        listed = f"Name one of: {', '.join(map(str, choices[:20]))}" if choices else "Name a file."
        raise UsageError(f"{folder} is not the folder of one model. {listed}")
    checkpoint = _from_file(found[0], key)
    # Whoever loads this folder must get the very weights that are compared.
    named = checkpoint.settings(CONFIG).get("transformers_weights") or found[0].name
    if named != found[0].name or (checkpoint.beside(ADAPTER_CONFIG) and "adapter" not in named):
        raise UsageError(
            f"the configs in {folder} would load other weights than {found[0].name}. Name the file "
            "that you mean."
        )
    for name in _OPTIMIZER_FILES:
        path = folder / name
        if path.exists():
            reading.beginning(path)  # Refuses a git-lfs pointer.
            checkpoint.optimizers.extend(_optimizers_in(pickles.load(path).content))
    return checkpoint._replace(is_folder=True)


def _files_of_one_model(names: list[str]) -> list[str]:
    """Return those of a repository's file `names` that a library would load, with their configs. Of
    the same weights in several formats, only the preferred one is taken."""
    files = []
    for own in _LOADERS:
        preferred = next((name for name in own if name in names), None)
        if preferred is None:
            continue
        files.append(preferred)
        if preferred.endswith(".json"):
            stem, _, ending = preferred.removesuffix(".index.json").rpartition(".")
            files += [n for n in names if n.startswith(f"{stem}-") and n.endswith(f".{ending}")]
    if not files:
        return []
    return [*files, *(name for name in _CONFIGS if name in names)]


def read(reference: str | os.PathLike[str]) -> CheckpointFile:
    """Return the weights and the optimizers' state that `reference` names.

    That is a file or a folder, here or on the Hub, or FILE:KEY for one of several state dicts in
    it.
    """
    if os.fspath(reference).startswith("hf://"):
        from polstore.store.backends import hub_library

        reference = hub_library.download(os.fspath(reference), _files_of_one_model)
    path, key = reading.file_and_key(reference)
    with reading.explaining_errors(path):
        checkpoint = _from_folder(path, key) if path.is_dir() else _from_file(path, key)
    if not checkpoint.weights:
        raise UsageError(f"{path} holds no tensors. Save `model.state_dict()` in it.")
    return checkpoint
