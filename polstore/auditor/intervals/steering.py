"""Whether errors that each pass the tolerance make the model when taken together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from polstore.auditor.choice.sample import LEVELS
from polstore.auditor.report.fields import Interval
from polstore.recipe.tensors import slices

# With fewer changed signs than this between the first weights and the last, they are noise.
_FEWEST_FLIPS = 256


class Versions(NamedTuple):
    """One tensor at an interval's start, at its end in the replay and in the proof, and at the two
    ends of the run. `later` is the error that its momentum's error will make."""

    start: Tensor
    replayed: Tensor
    claimed: Tensor
    first: Tensor
    last: Tensor
    later: Tensor | None = None


class Errors(NamedTuple):
    """Where one interval's error leads. `Interval` explains these."""

    pull: float
    sign_pull: float
    astray: float


def measure(tensors: Iterable[Versions]) -> Errors:
    along = squares = turned = flips = astray = moving = 0.0
    for versions in tensors:
        dtype = versions.last.dtype
        rounding = 4 * torch.finfo(dtype).eps if dtype.is_floating_point or dtype.is_complex else 0
        for start, ours, theirs, first, last, later in slices(*versions):
            error, way = theirs - ours, torch.where(first == last, 0, last - first)
            along, squares = along + float((error + later) @ way), squares + float(way @ way)
            flipped = first * last < 0
            turned += float((theirs.sign() - ours.sign()) @ (last.sign() * flipped)) / 2
            flips += int(flipped.sum())
            scale = torch.minimum((ours - start).abs(), ours.abs()) + rounding * ours.abs()
            astray += int((error.abs() > scale).sum())
            moving += int(((ours != start) | (theirs != start)).sum())
    return Errors(
        along / squares if squares else 0.0,
        turned / flips if flips >= _FEWEST_FLIPS else 0.0,
        astray / moving if moving else 0.0,
    )


class Shares(NamedTuple):
    """The share of the way from the first weights to the last that errors made, and not training:
    as far as chance cannot explain it, and at most."""

    beyond_chance: float
    at_most: float


def shares(pulls: Sequence[float], chances: Sequence[float]) -> Shares:
    """Each replayed interval also speaks for those that could have been drawn in its place."""
    seen = sum(pulls)
    # No single draw stands for more than its own part of the way.
    unseen = [
        max(min(pull * (1 / chance - 1), 1 / LEVELS), -1 / LEVELS)
        for pull, chance in zip(pulls, chances, strict=True)
    ]
    toward, away = sum(x for x in unseen if x > 0), -sum(x for x in unseen if x < 0)
    # Rounding pulls both ways alike, and a few draws can agree by chance.
    return Shares(seen + max(toward - 3 * away - 1 / LEVELS, 0), abs(seen) + toward)


def of(replayed: Sequence[Interval], chances: Mapping[int, float]) -> Shares:
    """By distance or by signs, whichever is more."""
    drawn = [chances.get(each.index, 1.0) for each in replayed]
    raw = shares([each.pull or 0.0 for each in replayed], drawn)
    signs = shares([each.sign_pull or 0.0 for each in replayed], drawn)
    return Shares(*map(max, raw, signs))
