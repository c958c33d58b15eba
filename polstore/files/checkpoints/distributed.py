"""Reads folders from torch.distributed.checkpoint. Their index is a pickle, and is not run."""

from collections import Counter
from pathlib import Path
from typing import Any

import torch

from polstore.errors import UsageError, first_line
from polstore.files.checkpoints import inert, pickles
from polstore.files.reading import File
from polstore.recipe.state.tensors import from_raw, to_raw


def _assemble(folder: Path, index: Any) -> dict[str, Any]:
    """Return every value by its flat name, with each tensor put together from its shards."""
    values: dict[str, Any] = {}
    tensors: dict[str, torch.Tensor] = {}
    filled = Counter[str]()
    for item, place in index["storage_data"].items():
        name = item.state["fqn"]
        where = place.state
        part = folder / Path(where["relative_path"]).name
        blob = File(part).read(where["offset"], where["offset"] + where["length"])
        value = pickles.load(part, blob).content
        about = index["state_dict_metadata"][name].state
        if about and "size" in about:
            value = from_raw(value)
            corner = item.state["offset"]
            if name not in tensors:
                tensors[name] = torch.empty(about["size"], dtype=value.dtype)
            region = tuple(slice(at, at + n) for at, n in zip(corner, value.shape, strict=True))
            tensors[name][region] = value
            filled[name] += value.numel()
        else:
            values[name] = value
    for name, tensor in tensors.items():
        if filled[name] != tensor.numel():
            raise ValueError(f"parts of {name} are missing")
        values[name] = to_raw(tensor)
    return values


def load(folder: Path) -> pickles.Loaded:
    """Return the checkpoint's content, nested as it was saved. Its tensors are held in memory."""
    nested: dict[str, Any] = {}
    try:
        path = folder / ".metadata"
        index = inert.Unpickler(path, path.read_bytes(), {"torch.Size": tuple}).load().state
        for name, value in _assemble(folder, index).items():
            *parents, last = (index.get("planner_data") or {}).get(name, (name,))
            level = nested
            for parent in parents:
                level = level.setdefault(parent, {})
            level[last] = value
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(
            f"{folder} is not a whole torch.distributed.checkpoint ({first_line(error)}). "
            "Save or copy it again, and let every rank finish."
        ) from None
    return pickles.Loaded(nested)
