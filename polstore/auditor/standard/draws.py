"""Finds the generator that each first tensor was drawn from.

Under `polstore.build` each draw has a seed of its own. Otherwise all come from torch's generator,
whose stream is searched for a few of the tensor's values.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from polstore.proof import seeds
from polstore.proof.reader import Proof
from polstore.recipe.start import constructor
from polstore.recipe.state.tensors import from_raw, read_tensor
from polstore.standard.start import REACH, Draw, Draws, Source
from polstore.store.arrays import Raw, lazy
from polstore.store.canonical import digest_of

# Torch turns this many uniform values into normal ones at a time.
_GROUP = 16
# The stream is made and searched this many values at a time.
_BLOCK = 1 << 19
# This many of a tensor's values are searched for.
_PROBED = 8
# The search covers this many draws for each weight, since constructors often draw a tensor again.
_DRAWN_FOR_EACH = 4
# It covers this many more, since a script may draw for other ends first.
_DRAWN_BEFORE = 1 << 20


class _Probe(NamedTuple):
    """Some `values` of a tensor from `offset` on, scaled back to a unit distribution."""

    is_normal: bool
    offset: int
    values: Tensor
    slack: float


def _built(proof: Proof) -> Iterator[tuple[str, Source]]:
    """Yield the key of each tensor that `polstore.build` drew, with the seed of its last draw."""
    for program in proof.starts:
        constants = [read_tensor(proof.store, array) for array in program.constants]
        with Draws({}) as draws:
            outputs = constructor.replay(program, proof.header.signer, constants)
        for key, tensor in outputs.items():
            if origins := draws.of(tensor):
                number = origins[-1].number
                yield key, Source(seeds.for_draw(proof.header.signer, program.nonce, number))


def _probe(raw: Raw, draw: Draw) -> _Probe | None:
    """Return a few of a tensor's values to search for, or None unless it is normal or uniform.

    They come from its middle, since a constructor may blank the first row.
    """
    if draw.operator not in ("normal_", "uniform_"):
        return None
    size = math.prod(raw.shape)
    is_normal = draw.operator == "normal_"
    offset = max(size // 2 // _GROUP - 1, 0) * _GROUP
    count = min(_PROBED, size)
    width = raw.nbytes // size
    part = from_raw(Raw.of(raw.dtype, (count,), raw.read(offset * width, (offset + count) * width)))
    # The mean and the deviation, or the bounds.
    first = draw.arguments[0] if draw.arguments else 0.0
    second = draw.arguments[1] if len(draw.arguments) > 1 else 1.0
    values = (part.float() - first) / (second if is_normal else second - first)
    return _Probe(is_normal, offset, values, max(4 * torch.finfo(part.dtype).eps, 1e-4))


def _as_normal(uniform: Tensor) -> Tensor:
    """Return, for each place in a uniform stream, the first normal value that torch would make from
    a group that began there. Torch uses the Box-Muller transform."""
    half = _GROUP // 2
    return (-2 * (1 - uniform[:-half]).log()).sqrt() * (2 * math.pi * uniform[half:]).cos()


def _place_in(stream: Tensor, probe: _Probe) -> int | None:
    """Return where in the stream's first block the probe's values stand, or None."""
    places = ((stream[:_BLOCK] - probe.values[0]).abs() <= probe.slack).nonzero()[:, 0]
    windows = stream[places[:, None] + torch.arange(len(probe.values))]
    errors = (windows - probe.values).abs().amax(1)
    return int(places[errors.argmin()]) if len(places) and errors.min() <= probe.slack else None


def _searched(seed: int, probes: dict[str, _Probe], reach: int) -> Iterator[tuple[str, Source]]:
    """Yield each probe's key and source, if it lies in the first `reach` values from that seed.

    A probe that is found is removed from `probes`.
    """
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand(_GROUP, generator=generator, dtype=torch.float32)
    for begin in range(0, reach, _BLOCK):
        if not probes:
            return
        fresh = torch.rand(_BLOCK, generator=generator, dtype=torch.float32)
        uniform = torch.cat([uniform[-_GROUP:], fresh])
        normal = _as_normal(uniform)
        for key, probe in [*probes.items()]:
            place = _place_in(normal if probe.is_normal else uniform, probe)
            if place is not None:
                del probes[key]
                yield key, Source(seed, begin + place - probe.offset)


def _seeds(proof: Proof) -> list[int]:
    """Return the seeds that torch's generator may have had: the trainer's, and the hint's."""
    found = []
    if proof.started:
        found.append(seeds.for_trainer(proof.header.signer, digest_of(proof.started)))
    if proof.hint and proof.hint.seed.isdecimal():
        found.append(int(proof.hint.seed) % 2**64)
    return [*dict.fromkeys(found)]


def find(proof: Proof, draws: Mapping[str, Draw]) -> dict[str, Source]:
    """Return the source of each first tensor's draw, by the tensor's key, where one is found."""
    found = {key: source for key, source in _built(proof) if key in draws} if draws else {}
    arrays = proof.checkpoint(proof.links[0]).arrays
    probes = {}
    for key in draws.keys() - found.keys():
        if probe := _probe(lazy(proof.store, arrays[key]), draws[key]):
            probes[key] = probe
    if not probes:
        return found
    values = sum(math.prod(array.shape) for array in arrays.values())
    reach = min(_DRAWN_FOR_EACH * values + _DRAWN_BEFORE, REACH)
    for seed in _seeds(proof):
        found.update(_searched(seed, probes, reach))
    return found
