"""Compares a model file with a checkpoint."""

from collections.abc import Mapping

import torch

from polstore.errors import Inconclusive, Rejected
from polstore.files import names
from polstore.proof.documents import Checkpoint
from polstore.recipe.tensors import as_numbers, from_raw, read_tensor
from polstore.store.arrays import Raw, holds
from polstore.store.objects import Store


def matched(weights: Mapping[str, Raw], checkpoint: Checkpoint, file: str) -> dict[str, Raw]:
    """The file's tensors under the checkpoint's names, with tied weights that it saved once."""
    model = checkpoint.model()
    found = names.rename(weights, model, file)
    by_content = {model[name]: raw for name, raw in found.items() if name in model}
    twins = {n: by_content[a] for n, a in model.items() if n not in found and a in by_content}
    return found | twins


def require_equal(
    store: Store, checkpoint: Checkpoint, weights: Mapping[str, Raw], file: str
) -> None:
    arrays = checkpoint.model()
    found = matched(weights, checkpoint, file)
    transient = {
        k.partition("/")[2]: a for k, a in checkpoint.arrays.items() if k.startswith("transient/")
    }
    arrays |= {name: array for name, array in transient.items() if name in found}
    differs = f"{file} is not the model that this proof ends with"
    if odd := sorted(found.keys() ^ arrays.keys()):
        raise Rejected(
            f"{differs}: only {'the file' if odd[0] in found else 'the proof'} has {odd[0]}."
        )
    rounded = None
    for name, array in arrays.items():
        raw = found[name]
        if holds(array, raw):
            continue
        if raw.shape == array.shape and raw.dtype != array.dtype:
            ours, theirs = read_tensor(store, array), from_raw(raw)
            if torch.equal(as_numbers(ours), as_numbers(theirs)):
                continue
            if theirs.is_floating_point() and torch.equal(
                as_numbers(ours.to(theirs.dtype)), as_numbers(theirs)
            ):
                rounded = raw.dtype
                continue
        raise Rejected(f"{differs}: {name} differs.")
    if rounded:
        raise Inconclusive(
            f"{file} is the proof's last checkpoint rounded to {rounded}, so it is close but not "
            "equal. Compare the file from `polstore export`, and round that yourself."
        )
