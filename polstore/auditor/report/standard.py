"""Puts a standard recipe into words."""

from polstore.judge.evidence import Disorder, Evidence
from polstore.overview import modules
from polstore.standard.method import Standard

_LOSSES = {"own": "its own loss", "trl": "its loss as TRL computes it"}
_DIVISIONS = {
    "no": "added up",
    "batches": "averaged",
    "full step": "averaged",
    "labels": "averaged over their labels",
}
_MODES = {"all": "in evaluation mode", "norms": "with its batch norms in evaluation mode"}


def in_short(e: Evidence, recipe: Standard) -> str:
    """Return the sentences that name a standard recipe in a verified proof's reason."""
    text = f"The recipe is standard: {modules.model_name(recipe.hint)}, from your own installation."
    if e.fed and e.fed.disorder == Disorder.CHOSEN:
        text += " The prover chose the order of the batches."
    return text


def in_full(e: Evidence, recipe: Standard) -> str:
    """Return the explanation of a standard recipe: its model, its loss, and what was checked."""
    method = recipe.method
    parts = [_LOSSES.get(method.loss, method.loss)]
    if method.smoothing:
        parts.append(f"label smoothing {method.smoothing:g}")
    if recipe.full_step > 1:
        parts.append(f"{recipe.full_step} batches a step, {_DIVISIONS[method.divided]}")
    if method.autocast:
        parts.append(f"autocast to {method.autocast}")
    if method.evaluating in _MODES:
        parts.append(f"the model {_MODES[method.evaluating]}")
    return (
        f"The replay ran {modules.model_name(recipe.hint)}, built by your own installation, with "
        f"{'; '.join(parts)}. It began from its usual start or from your base, a stock optimizer "
        "followed a formula, and no batch was skipped. Each of the proof's graphs gives the same "
        "bits here."
    )
