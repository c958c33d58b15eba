"""Whether the files beside a model's weights would load them as the model that was trained."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from polstore.errors import Inconclusive, UsageError
from polstore.files import reading
from polstore.files.checkpoints.weights import CONFIG, MODULES, CheckpointFile
from polstore.proof import documents as d
from polstore.proof.reader import Proof

# These settings say how a model is called or what its outputs are named, and not what it computes.
_HARMLESS = {
    *("architectures", "dtype", "torch_dtype", "id2label", "label2id", "use_cache", "return_dict"),
    *("bos_token_id", "eos_token_id", "pad_token_id", "problem_type", "task_specific_params"),
    *("output_attentions", "output_hidden_states", "transformers_version", "transformers_weights"),
    *("_name_or_path", "_diffusers_version", "_use_default_values"),
}
# The modules of sentence-transformers that have no weights.
_WEIGHTLESS = ("Pooling", "Normalize")


def _settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config without its harmless settings, at any depth."""
    return {
        name: _settings(value) if isinstance(value, dict) else value
        for name, value in config.items()
        if name not in _HARMLESS
    }


def _completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config's settings, with the defaults of the auditor's transformers filled in.

    Versions differ in which defaults they write.
    """
    with suppress(Exception):  # Without the library, or for another's config, it stays as it is.
        import transformers

        plain = {name: value for name, value in config.items() if "implementation" not in name}
        kind = transformers.CONFIG_MAPPING[plain.pop("model_type")]
        if not kind.sub_configs:
            return _settings(kind(**plain).to_dict())
    return _settings(config)


def _differing(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    return [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]


def _require_as_trained(config: Mapping[str, Any], hint: d.Hint, *, is_resized: bool) -> None:
    """Raise `Inconclusive` unless the file's config agrees with one that the hint recorded.

    It must also agree with the hint's own settings, which a standard recipe is checked with. Those
    date from the start, so they are skipped for a run that `is_resized`, which is never standard.
    """
    differences = []
    for trained in hint.configs:
        odd = _differing(_settings(config), _settings(trained))
        if odd:
            odd = _differing(_completed(config), _completed(trained))
        differences.append(odd)
    odd = min(differences, key=len, default=[])
    if hint.library == "transformers" and not (odd or is_resized):
        ours = _completed(config)
        named = _completed(hint.settings)
        odd = [name for name in named if ours.get(name) != named[name]]
    if hint.library == "timm" and config.get("architecture", hint.name) != hint.name:
        odd = ["architecture"]
    if odd:
        raise Inconclusive(
            f"its {CONFIG} sets {odd[0][:80]} otherwise than training had it, so it would load as "
            "another model. Give the config that was saved with it, or only the file of weights."
        )


def _require_no_further_layer(file: CheckpointFile) -> None:
    """Raise if a sentence-transformers folder lists a module whose weights were not compared."""
    path = file.beside(MODULES)
    if path is None:
        return
    try:
        with reading.explaining_errors(path):
            modules = [(str(each["type"]), each["path"]) for each in reading.json_in(path)]
    except (ValueError, LookupError, TypeError):
        raise UsageError(f"{path} is not a list of modules. Copy it again.") from None
    for place, (kind, folder) in enumerate(modules):
        package = kind.partition(".")[0]
        name = kind.rpartition(".")[2]
        is_the_model = (place, name, folder) == (0, "Transformer", "")
        if package != "sentence_transformers" or not (is_the_model or name in _WEIGHTLESS):
            raise Inconclusive(
                f"its {MODULES} adds {kind[:120]}, which is not among the weights that were "
                "compared. Give only the file of weights, or the one from `polstore export`."
            )


def is_checked(file: CheckpointFile, hint: d.Hint | None) -> bool:
    """Whether the proof says which config it had, so that the file's can be compared."""
    return bool(hint and file.beside(CONFIG) and (hint.configs or hint.library == "transformers"))


def require_same_model(file: CheckpointFile, proof: Proof) -> None:
    """Raise unless the other files in a model's folder would load it as it was trained."""
    _require_no_further_layer(file)
    config = file.settings(CONFIG)
    for key in ("auto_map", "custom_pipelines"):
        if config.get(key):
            raise Inconclusive(
                f"its {CONFIG} has {key}, so it is loaded by code that no proof covers. Read that "
                "code, and give only the file of weights."
            )
    if config and proof.hint and proof.recipe:
        _require_as_trained(config, proof.hint, is_resized=bool(proof.recipe.resized))
