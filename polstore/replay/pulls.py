"""Measures where an inexact replay's error leads: toward a run's last weights, or nowhere."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from polstore.recipe.state.tensors import slices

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
    """Where one interval's error leads. `notes.Interval` explains the three numbers."""

    pull: float
    sign_pull: float
    astray: float


def measure(tensors: Iterable[Versions]) -> Errors:
    """Return where the errors of all the tensors lead, taken as one vector."""
    along = squares = turned = flips = astray = moving = 0.0
    for versions in tensors:
        dtype = versions.last.dtype
        rounding = 4 * torch.finfo(dtype).eps if dtype.is_floating_point or dtype.is_complex else 0
        for start, ours, theirs, first, last, later in slices(*versions):
            error = theirs - ours
            way = torch.where(first == last, 0, last - first)
            along += float((error + later) @ way)
            squares += float(way @ way)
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
