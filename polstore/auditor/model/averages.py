"""Averages of a run's weights: those that can be checked, and what merely looks like one."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from polstore.auditor.model import forms
from polstore.auditor.model.forms import Expected, Form, Tensors
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.tensors import as_numbers, from_raw
from polstore.recipe.trace import flow
from polstore.store.arrays import Array, Raw, holds, lazy
from polstore.store.dtypes import is_float

# The fit reads this many tensors, of up to that many values, in some of the checkpoints.
_TENSORS, _VALUES, _LATEST, _SPREAD = 4, 1 << 18, 24, 24
# What the fit leaves may be this share of an interval's update. Between two checkpoints, a random
# walk strays half as far from the line as they are apart.
_STRAYS = 0.65
# It must also leave less than the nearest checkpoint does. Added noise lies in no such direction.
_EXPLAINS = 0.95
_NEGLIGIBLE = 0.01


def _followed_weights(proof: Proof, last: d.Checkpoint) -> dict[str, list[str]]:
    """For a weight, the carried tensors that traces make from it, themselves and single numbers."""
    first, sources = proof.checkpoint(proof.links[0]).arrays, defaultdict[str, set[Hashable]](set)

    model = {key for key in last.arrays if key.startswith("model/")}
    single = {key for key, array in last.arrays.items() if prod(array.shape) == 1}

    def label(graph: d.Graph, node: d.Node) -> Hashable:
        if node.op == "constant":
            array = graph.constants[node.args[0]]
            return array if prod(array.shape) > 1 else None
        return node.args[0] if node.op == "state" and node.args[0] in last.arrays else "outside"

    for graph in (each for each in proof.graphs if each.traced):
        found = flow.follow(graph, partial(label, graph), elementwise=False, ends=model)
        for key, labels in found.reached.items():
            sources[key] |= labels - {key}
    followed = defaultdict[str, list[str]](list)
    kept = (key for key in last.arrays if key.startswith(d.CARRIED))
    for key in sorted(kept, key=lambda key: (len(key), key)):
        for weight in model & sources[key]:
            start = first.get(str(weight))
            if (
                start
                and start.shape == last.arrays[key].shape
                and all(
                    isinstance(other, Array) and holds(start, lazy(proof.store, other))
                    for other in sources[key] - {weight} - single
                )
            ):
                followed[str(weight)].append(key)
    return followed


def carried(proof: Proof, last: d.Checkpoint) -> Iterator[Form]:
    """The moving averages that a traced loop kept."""

    def tensors_of(number: int, checkpoint: d.Checkpoint) -> Tensors:
        tensors = forms.state_dict(proof, checkpoint)
        for weight, keys in followed.items():
            if array := checkpoint.arrays.get(keys[min(number, len(keys) - 1)]):
                name = weight.partition("/")[2]
                tensors[name] = forms.stored(proof.store, array)._replace(tie=name)
        for slot in (
            slot for slot in (proof.recipe.tensors if proof.recipe else ()) if slot.same_as
        ):
            tensors[slot.name] = tensors[str(slot.same_as)]
        return tensors

    followed = _followed_weights(proof, last)
    for number in range(min(max(map(len, followed.values()), default=0), 4)):
        words = "a moving average or other copy that the loop made from the weights, and kept in"
        yield Form(words, partial(tensors_of, number), needs_every_interval=True)


class Blend(NamedTuple):
    """`links` are the checkpoints that have a share in it, oldest first."""

    links: list[d.Link]
    shares: list[float]


def _sampled(found: Mapping[str, Raw], first: Tensors, last: Tensors) -> list[str]:
    """The largest of the trained tensors that are cheap to read, or else the smallest one."""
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


def fit(proof: Proof, form: Form, found: Mapping[str, Raw]) -> Blend | None:
    """The mix of checkpoints that the file's weights lie near, if they do."""
    from scipy.optimize import nnls

    kept = [link for link in proof.links if link.kept]
    early = kept[:-_LATEST]
    links = early[:: len(early) // _SPREAD + 1] + kept[-_LATEST:]
    last = proof.checkpoint(proof.links[-1])
    links = [link for link in links if forms.are_alike(proof.checkpoint(link), last)]
    states = [form.tensors_of(proof.checkpoint(link)) for link in links]
    if len(states) < 2 or not (names := _sampled(found, states[0], states[-1])):
        return None

    def values(tensor_of: Callable[[str], Tensor]) -> Any:
        return np.concatenate([as_numbers(tensor_of(n).flatten()[:_VALUES]).numpy() for n in names])

    target = values(lambda name: from_raw(found[name]))
    points = np.stack([values(lambda name, s=s: s[name].tensor()) for s in states])  # type: ignore[misc]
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


def _mean(parts: Sequence[Expected]) -> Expected:
    def tensor() -> Tensor:
        return torch.stack([part.tensor().double() for part in parts]).mean(0)

    def fits(theirs: Tensor) -> bool:
        if not theirs.is_floating_point():
            return any(part.tensor().equal(theirs) for part in parts)
        size = torch.stack([part.tensor().double().abs() for part in parts]).amax(0)
        slack = forms.within_rounding(size * len(parts) * 2.0**-23, mean := tensor())
        low, high = ((mean + sign * slack).to(theirs.dtype).double() for sign in (-1, 1))
        return theirs.double().clamp(low, high).equal(theirs.double())

    is_same = parts[0].array and all(part.array == parts[0].array for part in parts)
    return parts[0] if is_same else parts[0]._replace(tensor=tensor, array=None, fits=fits)


def mean_of(proof: Proof, form: Form, links: Sequence[d.Link]) -> Tensors:
    states = [form.tensors_of(proof.checkpoint(link)) for link in links]
    return {name: _mean([state[name] for state in states]) for name in states[-1]}
