"""Reads the same few secret chunks of every checkpoint, to see where a run moved and how."""

import random
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polstore.errors import Inconclusive
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.tensors import as_numbers, from_raw
from polstore.store.arrays import Array, Raw, allocate
from polstore.store.dtypes import DTYPES, is_float
from polstore.store.objects import Ref

Floats = NDArray[np.float64]
# Of each checkpoint's bytes, for each of weights, optimizer state and buffers.
_SHARE = 0.01
_MOST_CHUNKS = 8
# Checkpoints are fetched this many at a time.
_WINDOW = 64


class Probes(NamedTuple):
    """For each span between kept checkpoints: its first interval, and how much each part moved.

    `line` is the span's share of the way from the first weights to the last.
    """

    starts: list[int]
    end: int
    weights: Floats
    optimizer: Floats
    buffers: Floats
    line: Floats


class _Site(NamedTuple):
    key: str
    chunk: int | None


def _sites(keys: Sequence[str], last: d.Checkpoint, rng: random.Random) -> list[_Site]:
    """All tensors that come inline, and some chunks."""
    arrays = {key: last.arrays[key] for key in keys if is_float(last.arrays[key].dtype)}
    chunked = [key for key, array in arrays.items() if array.chunks]
    sites = [_Site(key, None) for key, array in arrays.items() if array.inline]
    room = _SHARE * sum(array.nbytes for array in last.arrays.values())
    for drawn in range(_MOST_CHUNKS if chunked else 0):
        key = rng.choices(chunked, [arrays[key].nbytes for key in chunked])[0]
        room -= arrays[key].grid.size
        if drawn and room < 0:
            break
        sites.append(_Site(key, rng.randrange(len(arrays[key].chunks))))
    return list(dict.fromkeys(sites))


def _refs(checkpoint: d.Checkpoint, last: d.Checkpoint, sites: Sequence[_Site]) -> dict[_Site, Ref]:
    return {
        site: Ref(array.chunks[site.chunk], array.grid.size)
        for site in sites
        if site.chunk is not None and (array := _like_last(checkpoint, last, site.key))
    }


def _like_last(checkpoint: d.Checkpoint, last: d.Checkpoint, key: str) -> Array | None:
    array, model = checkpoint.arrays.get(key), last.arrays[key]
    return array if array and (array.dtype, array.shape) == (model.dtype, model.shape) else None


def _read(
    proof: Proof, checkpoint: d.Checkpoint, last: d.Checkpoint, sites: Sequence[_Site]
) -> Floats:
    """State that an optimizer has not made yet reads as zeros."""
    refs, parts = _refs(checkpoint, last, sites), dict[str, list[bytes]]()
    for site in sites:
        model = last.arrays[site.key]
        if site in refs:
            proof.store.read(refs[site], out := allocate(model.grid.size))
            data = bytes(out)
        else:
            array = _like_last(checkpoint, last, site.key)
            data = (array and array.inline) or bytes(
                model.grid.size if model.chunks else model.nbytes
            )
        parts.setdefault(model.dtype, []).append(data)
    joined = {dtype: b"".join(pieces) for dtype, pieces in parts.items()}
    raws = [
        Raw.of(dtype, (len(data) // DTYPES[dtype].width,), data) for dtype, data in joined.items()
    ]
    return np.concatenate([np.zeros(0), *(as_numbers(from_raw(raw)).numpy() for raw in raws)])


def probe(proof: Proof, recipe: d.Recipe, rng: random.Random) -> Probes:
    kept = [index for index, link in enumerate(proof.links) if link.kept]
    first, last = (proof.checkpoint(proof.links[index]) for index in (kept[0], kept[-1]))
    moved = [key for key, array in last.arrays.items() if first.arrays.get(key) != array]
    trained = {f"model/{name}" for name in recipe.trained}
    tied = {slot.key for slot in recipe.tensors if slot.same_as}
    groups = [
        _sites([key for key in moved if key in trained], last, rng),
        _sites([key for key in moved if key.startswith("optimizer/")], last, rng),
        _sites(
            [k for k in moved if k not in trained | tied and not k.startswith("optimizer/")],
            last,
            rng,
        ),
    ]
    everywhere = [site for sites in groups for site in sites]
    direction = _read(proof, last, last, groups[0]) - _read(proof, first, last, groups[0])
    rows: list[list[float]] = []
    changed: list[list[str]] = []
    before: tuple[d.Checkpoint, list[Floats]] | None = None
    for at in range(0, len(kept), _WINDOW):
        links = [proof.links[index] for index in kept[at : at + _WINDOW]]
        proof.store.prefetch(Ref(proof.links[i].state) for i in kept[at : at + 2 * _WINDOW])
        checkpoints = [proof.checkpoint(link) for link in links]
        proof.store.prefetch(r for c in checkpoints for r in _refs(c, last, everywhere).values())
        for link, checkpoint in zip(links, checkpoints, strict=True):
            checks.check_checkpoint(recipe, checkpoint, link.step)
            values = [_read(proof, checkpoint, last, sites) for sites in groups]
            if not np.isfinite(values[0]).all():
                raise Inconclusive(f"the weights at step {link.step} are NaN or infinite.")
            if before:
                with np.errstate(all="ignore"):
                    gaps = [
                        np.where(a == b, 0, a - b) for a, b in zip(values, before[1], strict=True)
                    ]
                    along = float(gaps[0] @ direction / (direction @ direction or 1))
                    rows.append([*(float(np.linalg.norm(gap)) for gap in gaps), along])
                changed.append(
                    [
                        s.key
                        for s in recipe.tensors
                        if checkpoint.arrays[s.key] != before[0].arrays[s.key]
                    ]
                )
            before = checkpoint, values
    table = np.nan_to_num(np.array(rows).reshape(-1, 4), nan=1e100, posinf=1e100, neginf=0)
    # A tensor that hardly ever changes shows in the digests alone, wherever the probes are.
    counts = Counter(key for keys in changed for key in keys)
    rare = [any(counts[key] <= len(changed) / 20 for key in keys) for keys in changed]
    return Probes(
        kept[:-1],
        kept[-1],
        table[:, 0],
        table[:, 1],
        np.where(rare, 1e100, table[:, 2]),
        table[:, 3],
    )
