"""The model and the files of a checkpoint, whether a loop recorded it or a trainer saved it."""

from collections.abc import Callable

from polstore.files.checkpoints import state_dicts
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.store.arrays import Array, Raw


def tensors(proof: Proof, step: int | None, read: Callable[[Array], Raw]) -> dict[str, Raw]:
    """Return the model's tensors by name, at `step` or by default at the last checkpoint.

    `read` gives the bytes of a stored array.
    """
    if not proof.trainer:
        arrays = proof.checkpoint(proof.link_at(step)).model()
        return {name: read(array) for name, array in arrays.items()}
    link, found = state_dicts.model_of(proof, step)
    arrays = proof.checkpoint(link).arrays
    return {
        name: read(arrays[min(each.keys)]) if each.is_stored else each.raw
        for name, each in found.tensors.items()
    }


def label(proof: Proof, link: d.Link) -> str:
    """Return a checkpoint's folder name in a mount: its step, or "outputs".

    A trainer's outputs need their own name, since they share the step of its last checkpoint.
    """
    is_outputs = proof.trainer and link is proof.links[-1] and proof.saved(link).is_outputs
    return "outputs" if is_outputs else str(link.step)


def kept(proof: Proof) -> list[d.Link]:
    """Return the links whose checkpoints were stored, without a trainer's empty first link."""
    links = proof.links[1:] if proof.trainer else proof.links
    return [link for link in links if link.kept]


def file_paths(proof: Proof, link: d.Link) -> dict[str, str]:
    """Return for each saved file a relative path that cannot lead out of its folder."""
    paths = {}
    for name, file in proof.saved(link).files.items():
        parts = [part for part in file.path.split("/") if part not in ("", ".", "..")]
        paths[name] = "/".join(parts) or "file"
    return paths
