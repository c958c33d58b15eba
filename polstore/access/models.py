"""The model of a checkpoint, in either kind of proof."""

from collections.abc import Callable

from polstore.files.checkpoints import state_dicts
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.store.arrays import Array, Raw


def tensors(proof: Proof, step: int | None, read: Callable[[Array], Raw]) -> dict[str, Raw]:
    """By default the last. `read` gives the bytes of a stored array."""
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
    """A checkpoint's name in a mount. A trainer's outputs have the step of its last checkpoint."""
    is_outputs = proof.trainer and link is proof.links[-1] and proof.saved(link).is_outputs
    return "outputs" if is_outputs else str(link.step)


def kept(proof: Proof) -> list[d.Link]:
    """The links that hold something. A trainer starts from nothing."""
    return [link for link in proof.links[bool(proof.trainer) :] if link.kept]


def file_paths(proof: Proof, link: d.Link) -> dict[str, str]:
    """For each saved file, a path that stays inside whatever folder it is put into."""
    paths = {}
    for name, file in proof.saved(link).files.items():
        parts = [part for part in file.path.split("/") if part not in ("", ".", "..")]
        paths[name] = "/".join(parts) or "file"
    return paths
