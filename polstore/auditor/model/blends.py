"""Finds the checkpoints that a model file looks like an average of."""

from collections.abc import Iterable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from polstore.forms.expected import Form, Tensors, are_alike
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import as_numbers, from_raw
from polstore.store.arrays import Raw
from polstore.store.dtypes import is_float

# The fit reads this many tensors.
_TENSORS = 4
# It reads up to this many values of each.
_VALUES = 1 << 18
# It reads this many of the latest checkpoints.
_LATEST = 24
# It also reads up to this many earlier ones, evenly spaced.
_SPREAD = 24
# What the fit leaves may be this share of an interval's update. Between two checkpoints, a random
# walk strays half as far from the line as they are apart.
_STRAYS = 0.65
# It must also leave less than the nearest checkpoint does. Added noise lies in no such direction.
_EXPLAINS = 0.95
# A checkpoint with no more than this share is left out of the blend.
_NEGLIGIBLE = 0.01


class Blend(NamedTuple):
    """A weighted mean of checkpoints: their `links`, oldest first, and the share of each."""

    links: list[d.Link]
    shares: list[float]


def _sampled(found: Mapping[str, Raw], first: Tensors, last: Tensors) -> list[str]:
    """Return the names of the tensors to fit: the largest trained ones that are cheap to read, or
    else the smallest trained one."""
    moved = [
        name
        for name, raw in found.items()
        if is_float(raw.dtype)
        and name in first
        and (not last[name].array or first[name].array != last[name].array)
        and not name.endswith(("running_mean", "running_var"))
    ]
    moved.sort(key=lambda name: prod(found[name].shape))
    return [name for name in moved if prod(found[name].shape) <= _VALUES][-_TENSORS:] or moved[:1]


def _vector(tensors: Iterable[Tensor]) -> Any:
    """Return the first values of each tensor, joined into one array."""
    return np.concatenate([as_numbers(each.flatten()[:_VALUES]).numpy() for each in tensors])


def fit(proof: Proof, form: Form, found: Mapping[str, Raw]) -> Blend | None:
    """Return the mix of checkpoints that the file's weights lie near, or None if there is none."""
    from scipy.optimize import nnls

    kept = [link for link in proof.links if link.kept]
    early = kept[:-_LATEST]
    links = early[:: len(early) // _SPREAD + 1] + kept[-_LATEST:]
    last = proof.checkpoint(proof.links[-1])
    links = [link for link in links if are_alike(proof.checkpoint(link), last)]
    states = [form.tensors_of(proof.checkpoint(link)) for link in links]
    if len(states) < 2:
        return None
    names = _sampled(found, states[0], states[-1])
    if not names:
        return None
    target = _vector(from_raw(found[name]) for name in names)
    points = np.stack([_vector(state[name].tensor() for name in names) for state in states])
    gaps = points - target
    # A file that is mostly some checkpoint's very values has been edited, and not averaged.
    moves = points[0] != points[-1]
    if (
        not np.isfinite(gaps).all()
        or not moves.any()
        or ((gaps[:, moves] == 0).mean(1) > 0.5).any()
    ):
        return None
    nearest = np.linalg.norm(gaps, axis=1).min()
    # The heavy last row makes the shares add up to 1.
    system = np.vstack([np.linalg.qr(gaps.T / nearest, mode="r"), np.full(len(links), 1e4)])
    shares = nnls(system, np.append(np.zeros(len(system) - 1), 1e4), maxiter=100 * len(links))[0]
    used = np.flatnonzero(shares > _NEGLIGIBLE)
    updates = np.linalg.norm(np.diff(points, axis=0), axis=1)[max(used[0] - 1, 0) : used[-1] + 1]
    if np.linalg.norm(shares @ gaps) > min(_STRAYS * updates.max(), _EXPLAINS * nearest):
        return None
    return Blend([links[at] for at in used], shares[used].tolist())
