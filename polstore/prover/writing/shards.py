"""Writes and reads FSDP2's sharded tensors. Each rank handles its own part, but the chunks are
those of the whole tensor."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore.errors import NotReplayable
from polstore.prover.observe.watch import local
from polstore.prover.ranks import Ranks
from polstore.recipe.state.tensors import dtype_name, from_raw
from polstore.store.arrays import INLINE_BYTES, Array, Grid, Raw, lazy, pieces
from polstore.store.objects import ChunkSink, Store


class Whole(NamedTuple):
    """The type and size of a sharded tensor as a whole. Ranks hold runs of its first axis, as
    torch.chunk cuts them."""

    dtype: str
    shape: tuple[int, ...]
    nbytes: int

    def span(self, rank: int, ranks: int) -> tuple[int, int]:
        """Return the start and end of the bytes that this rank holds."""
        share = -(-self.shape[0] // ranks) * (self.nbytes // max(self.shape[0], 1))
        return min(rank * share, self.nbytes), min((rank + 1) * share, self.nbytes)

    def grid(self, chunk_bytes: int) -> Grid:
        return Grid.even(self.dtype, self.shape, chunk_bytes)


def wholes(tensors: Mapping[str, Any], ranks: int) -> dict[str, Whole]:
    """Return a `Whole` for each tensor that is sharded. Raises NotReplayable for any layout but
    fully_shard's default."""
    found = {}
    for key, tensor in tensors.items():
        placements: Any = getattr(tensor, "placements", ())
        if all(placement.is_replicate() for placement in placements):
            continue
        if (
            len(placements) > 1
            or not placements[0].is_shard(0)
            or tensor.device_mesh.size() != ranks
        ):
            raise NotReplayable(
                f"{key} is not sharded along its first axis over all ranks. Only fully_shard's "
                "default layout can be recorded."
            )
        nbytes = tensor.numel() * tensor.itemsize
        found[key] = Whole(dtype_name(tensor.dtype), tuple(tensor.shape), nbytes)
    return found


def _head(whole: Whole, rank: int, ranks: int, chunk_bytes: int) -> tuple[int, int]:
    """Return how many of a rank's first bytes belong to a chunk that an earlier rank began, and
    which rank that is."""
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
    """Swap bytes between the ranks so that each can write whole chunks. Return, for each tensor,
    the bytes after this rank's own that complete its last chunk."""
    if not sharded:
        return {}
    heads = {
        key: _head(whole, ranks.rank, ranks.count, chunk_bytes) for key, whole in sharded.items()
    }
    tails = dict.fromkeys(sharded, b"")
    for owner in range(ranks.count):
        mine = {
            key: bytes(raws[key].read(0, length))
            for key, (length, begun_by) in heads.items()
            if length and begun_by == owner
        }
        for received in ranks.gather(mine, owner):
            tails |= {key: tails[key] + data for key, data in received.items()}
    return tails


def _joined(own: Raw, offset: int, tail: bytes) -> Callable[[int, int], Any]:
    """Return a reader of the whole tensor's byte ranges, from this rank's `own` bytes, which begin
    at `offset`, and the `tail` that follows them."""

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
    """Give `sink` the chunks that begin on this rank. Return each tensor's digests, or its bytes if
    it is small enough to be inline."""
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
    """Return each sharded tensor's array, from what `write` returned on every rank."""
    arrays = {}
    for key, whole in sharded.items():
        if whole.nbytes <= INLINE_BYTES:
            arrays[key] = Array(whole.dtype, whole.shape, parts[0][key])
        else:
            digests = tuple(digest for part in parts for digest in part[key])
            arrays[key] = Array(whole.dtype, whole.shape, None, chunk_bytes, digests)
    return arrays


def read_like(store: Store, array: Array, like: Tensor, ranks: Ranks) -> Tensor:
    """Return the stored tensor, sharded as `like` is. Only this rank's chunks are fetched."""
    span = Whole(array.dtype, array.shape, array.nbytes).span(ranks.rank, ranks.count)
    tensor = torch.empty_like(like.detach())
    shape = tuple(local(tensor).shape)
    if prod(shape):
        local(tensor).copy_(from_raw(Raw.of(array.dtype, shape, lazy(store, array).read(*span))))
    return tensor
