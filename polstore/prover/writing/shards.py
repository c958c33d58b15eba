"""FSDP2: each rank writes its own part of every tensor, on the grid of the whole tensor."""

import copy
from collections.abc import Callable, Mapping
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from polstore import private
from polstore.errors import NotReplayable
from polstore.prover.observe.watch import local
from polstore.prover.ranks import Ranks
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import dtype_name, from_raw
from polstore.store.arrays import INLINE_BYTES, Array, Grid, Raw, lazy, pieces
from polstore.store.objects import ChunkSink, Store


class Whole(NamedTuple):
    """A sharded tensor. Ranks hold runs of its first axis, as torch.chunk cuts them."""

    dtype: str
    shape: tuple[int, ...]
    nbytes: int

    def span(self, rank: int, ranks: int) -> tuple[int, int]:
        share = -(-self.shape[0] // ranks) * (self.nbytes // max(self.shape[0], 1))
        return min(rank * share, self.nbytes), min((rank + 1) * share, self.nbytes)

    def grid(self, chunk_bytes: int) -> Grid:
        return Grid.even(self.dtype, self.shape, chunk_bytes)


def wholes(tensors: Mapping[str, Any], ranks: int) -> dict[str, Whole]:
    found = {}
    for key, tensor in tensors.items():
        placements: Any = getattr(tensor, "placements", ())
        if any(not placement.is_replicate() for placement in placements):
            if (
                len(placements) > 1
                or not placements[0].is_shard(0)
                or tensor.device_mesh.size() != ranks
            ):
                raise NotReplayable(
                    f"{key} is not sharded along its first axis over all ranks. Only fully_shard's "
                    "default layout can be recorded."
                )
            found[key] = Whole(
                dtype_name(tensor.dtype), (*tensor.shape,), tensor.numel() * tensor.itemsize
            )
    return found


def _head(whole: Whole, rank: int, ranks: int, chunk_bytes: int) -> tuple[int, int]:
    """How many of a rank's first bytes end a chunk that an earlier rank began, and which rank."""
    start, end = whole.span(rank, ranks)
    if start == end:
        return 0, 0
    first = 0
    last = whole.nbytes
    if whole.nbytes > INLINE_BYTES:
        grid = whole.grid(chunk_bytes)
        first, last = grid.span(grid.covering(start, start + 1)[0])
    length = min(last, end) - start if first < start else 0
    return length, first // whole.span(0, ranks)[1]


def exchange(
    sharded: Mapping[str, Whole], raws: Mapping[str, Raw], ranks: Ranks, chunk_bytes: int
) -> dict[str, bytes]:
    """The bytes that follow this rank's own, as far as its last chunk of each tensor reaches."""
    heads = {
        key: _head(whole, ranks.rank, ranks.count, chunk_bytes) for key, whole in sharded.items()
    }
    tails = dict.fromkeys(sharded, b"")
    for owner in range(ranks.count if sharded else 0):
        mine = {k: bytes(raws[k].read(0, n)) for k, (n, to) in heads.items() if n and to == owner}
        for received in ranks.gather(mine, owner):
            tails |= {key: tails[key] + data for key, data in received.items()}
    return tails


def _joined(own: Raw, offset: int, tail: bytes) -> Callable[[int, int], Any]:
    def read(start: int, end: int) -> Any:
        data = own.read(start - offset, min(end - offset, own.nbytes))
        return data if len(data) == end - start else bytes(data) + tail

    return read


def write(
    sharded: Mapping[str, Whole],
    raws: Mapping[str, Raw],
    tails: Mapping[str, bytes],
    ranks: Ranks,
    chunk_bytes: int,
    sink: ChunkSink,
) -> dict[str, Any]:
    """For each tensor, the digests of the chunks that begin on this rank, or its inline bytes."""
    parts: dict[str, Any] = {}
    streams = {}
    for key, whole in sharded.items():
        start, end = whole.span(ranks.rank, ranks.count)
        if whole.nbytes <= INLINE_BYTES:
            parts[key] = bytes(raws[key].whole()) + tails[key]
        else:
            grid = whole.grid(chunk_bytes)
            own = [index for index in grid.covering(start, end) if grid.span(index)[0] >= start]
            raw = Raw(whole.dtype, whole.shape, _joined(raws[key], start, tails[key]))
            streams[key] = len(own), pieces(raw, grid, own)
    digests = iter(sink(piece for _, stream in streams.values() for piece in stream))
    return parts | {key: [next(digests) for _ in range(n)] for key, (n, _) in streams.items()}


def assemble(
    sharded: Mapping[str, Whole], parts: list[dict[str, Any]], chunk_bytes: int
) -> dict[str, Array]:
    return {
        key: Array(w.dtype, w.shape, parts[0][key])
        if w.nbytes <= INLINE_BYTES
        else Array(
            w.dtype, w.shape, None, chunk_bytes, tuple(d for part in parts for d in part[key])
        )
        for key, w in sharded.items()
    }


def read_like(store: Store, array: Array, like: Tensor, ranks: Ranks) -> Tensor:
    """The stored tensor, sharded as `like` is. Only this rank's chunks are fetched."""
    span = Whole(array.dtype, array.shape, array.nbytes).span(ranks.rank, ranks.count)
    tensor = torch.empty_like(like.detach())
    if prod(shape := tuple(local(tensor).shape)):
        local(tensor).copy_(from_raw(Raw.of(array.dtype, shape, lazy(store, array).read(*span))))
    return tensor


def twin(model: Model, ranks: Ranks) -> Model:
    """The model as it was before fully_shard, for capture. Its parameters take no memory."""
    private.require(ranks.sharded[0]._get_fsdp_state(), "torch", "_mp_policy.param_dtype")
    if any(module._get_fsdp_state()._mp_policy.param_dtype for module in ranks.sharded):
        raise NotReplayable(
            "FSDP's MixedPrecisionPolicy cannot be recorded. Use torch.autocast in its place."
        )
    made: dict[int, Any] = {}

    def hollow(tensor: Tensor) -> Any:
        one = torch.zeros((), dtype=tensor.dtype, device=tensor.device)
        return made.setdefault(id(tensor), nn.Parameter(one.expand(tensor.shape), False))

    def unsharded(module: nn.Module) -> Any:
        if id(module) not in made:
            kind = type(module).__bases__[-1] if module in ranks.sharded else type(module)
            clone: Any = object.__new__(kind)
            made[id(module)] = clone
            vars(clone).update(
                {
                    k: copy.copy(v) if k[0] == "_" and isinstance(v, dict) else v
                    for k, v in vars(module).items()
                }
            )
            clone._parameters = {
                n: p if p is None else hollow(p) for n, p in module._parameters.items()
            }
            clone._modules = {
                n: m if m is None else unsharded(m) for n, m in module._modules.items()
            }
            for hooks in (clone._forward_pre_hooks, clone._forward_hooks):
                for key in [
                    k for k, hook in hooks.items() if "fsdp" in getattr(hook, "__module__", "")
                ]:
                    del hooks[key]
        return made[id(module)]

    return Model(unsharded(model.module))
