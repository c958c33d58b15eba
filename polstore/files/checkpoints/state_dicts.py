"""The sets of tensors in a trainer's files that a loader could take for a model."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

from polstore.errors import Inconclusive
from polstore.files.checkpoints import saved
from polstore.files.checkpoints.anatomy import Trail, View
from polstore.files.checkpoints.saved import Files
from polstore.files.checkpoints.weights import MODEL_KEYS
from polstore.proof import documents as d
from polstore.proof.documents import usual_strides
from polstore.proof.reader import Proof
from polstore.proof.trainers import tensor_key
from polstore.store.arrays import Raw, checked_nbytes
from polstore.store.dtypes import DTYPES

_SHARD = re.compile(r"-\d{5}-of-\d{5}(?=\.\w+$)|__\d+_\d+\.distcp$")
_OF_A_MODEL = re.compile(r"(^|/)(adapter_|pytorch_|diffusion_pytorch_)?model\.\w+$")
_OF_THE_TRAINING = re.compile(r"(?<![a-z])(opt|optim\w*|sched\w*|rng\w*|random\w*|scaler)(?![a-z])")


class Tensor(NamedTuple):
    """A tensor as a loader gets it. `keys` name the checkpoint's arrays that it is made of, and it
    `is_stored` if it is exactly one such array."""

    raw: Raw
    keys: frozenset[str]
    is_stored: bool


class StateDict(NamedTuple):
    """The `tensors` that the keys in `trail` lead to, in the file with that `name` and `path`."""

    name: str
    path: str
    trail: Trail
    tensors: dict[str, Tensor]

    @property
    def words(self) -> str:
        """Its place for a message, as FILE or FILE:KEY."""
        return f"{self.path}:{'.'.join(self.trail)}" if self.trail else self.path

    @property
    def values(self) -> int:
        """The number of values in all its tensors."""
        return sum(prod(tensor.raw.shape) for tensor in self.tensors.values())

    @property
    def keys(self) -> set[str]:
        """The keys of the checkpoint's arrays that its tensors are made of."""
        return {key for tensor in self.tensors.values() for key in tensor.keys}

    @property
    def is_of_the_training(self) -> bool:
        """Whether its name says that it is an optimizer's state or the like."""
        return bool(_OF_THE_TRAINING.search("/".join([self.name, *self.trail]).lower()))


def _gathered(parts: Sequence[tuple[Raw, View]], dtype: str, shape: tuple[int, ...]) -> Raw:
    """Return a tensor that is strided, or in shards. It is put together when it is first read."""

    def read(start: int, end: int) -> memoryview:
        return _assembled(tuple(parts), DTYPES[dtype].width, shape)[start:end]

    return Raw(dtype, shape, read)


@lru_cache(maxsize=1)
def _assembled(parts: tuple[tuple[Raw, View], ...], width: int, shape: Sequence[int]) -> memoryview:
    """Return the bytes, in C order, of the tensor that the parts make up."""
    import numpy as np

    whole = np.zeros(shape, f"V{width}")
    try:
        for raw, view in parts:
            strides = [width * stride for stride in view.strides]
            piece = np.ndarray(view.shape, whole.dtype, raw.whole(), width * view.offset, strides)
            corner = view.corner or (0,) * len(shape)
            region = tuple(slice(at, at + n) for at, n in zip(corner, view.shape, strict=True))
            whole[region] = piece
    except (ValueError, TypeError):
        raise Inconclusive("the parts of a saved tensor do not fit together.") from None
    return whole.reshape(-1).view(np.uint8).data


def _tensor(parts: Sequence[tuple[str, Raw, View]]) -> Tensor | None:
    """Return the tensor that the parts make up. None if they do not make one whole tensor, or if a
    loader would change its values."""
    _, raw, view = parts[0]
    shape = view.shape if view.whole is None else view.whole
    keys = frozenset(key for key, _, _ in parts)
    if view.flags or sum(prod(each.shape) for _, _, each in parts) != prod(shape):
        return None
    is_plain = view.strides == usual_strides(shape) and not view.offset
    if len(parts) == 1 and is_plain and (raw.dtype, raw.shape) == (view.dtype, shape):
        return Tensor(raw, keys, True)
    try:
        checked_nbytes(view.dtype, shape)
    except (ValueError, TypeError):
        return None
    return Tensor(_gathered([part[1:] for part in parts], view.dtype, shape), keys, False)


def _by_prefix(found: StateDict) -> Iterator[StateDict]:
    """Yield the models that a flat file holds beside an optimizer's state, under names such as
    `params/w`."""
    for prefix in sorted(MODEL_KEYS):
        pattern = re.compile(rf"{prefix}[./](.+)")
        matches = ((pattern.fullmatch(name), tensor) for name, tensor in found.tensors.items())
        tensors = {match[1]: tensor for match, tensor in matches if match}
        others = (name for name in found.tensors if not pattern.fullmatch(name))
        if tensors and any(_OF_THE_TRAINING.search(name.lower()) for name in others):
            yield found._replace(trail=(*found.trail, prefix), tensors=tensors)


def _rank(found: StateDict) -> tuple[bool, bool, int]:
    """Return a sort key that puts the likeliest model first: by its name, and then by its size."""
    is_named = (found.trail[-1] in MODEL_KEYS) if found.trail else _OF_A_MODEL.search(found.name)
    return found.is_of_the_training, not is_named, -found.values


def of(files: Files) -> list[StateDict]:
    """Return every state dict in the files, with the one that is most likely the model first."""
    parts: dict[tuple[str, Trail], dict[str, list[tuple[str, Raw, View]]]] = {}
    paths = {}
    for name, found in sorted(files.anatomies.items()):
        whole = _SHARD.sub("", name)
        paths[whole] = posixpath.normpath(_SHARD.sub("", files.paths[name]))
        for trail, view in found.views:
            last_key = trail[-1] if trail else ""
            own = parts.setdefault((whole, trail[:-1]), {}).setdefault(last_key, [])
            own.append((tensor_key(name, view.of), found.tensors[view.of], view))
    dicts = []
    for (name, trail), members in parts.items():
        tensors = {key: tensor for key, own in members.items() if (tensor := _tensor(own))}
        if len(tensors) == len(members):
            dicts.append(StateDict(name, paths[name], trail, tensors))
            dicts += _by_prefix(dicts[-1])
    return sorted(dicts, key=_rank)


def model_of(proof: Proof, step: int | None = None) -> tuple[d.Link, StateDict]:
    """Return the link at `step`, and the likeliest model in its checkpoint. By default that is the
    model in the trainer's outputs, or else in its last checkpoint."""
    links = proof.links[1:][-2:] if step is None else [proof.link_at(step)]
    for link in reversed(links):
        if found := of(saved.read(proof.store, proof.checkpoint(link))):
            return link, found[0]
    raise Inconclusive("the trainer saved no tensors there that could be a model.")
