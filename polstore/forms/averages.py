"""Averages of a run's weights: one that its loop kept, or the mean of some checkpoints."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from math import prod

import torch
from torch import Tensor

from polstore.forms.expected import (
    Expected,
    Form,
    Tensors,
    state_dict,
    stored,
    within_rounding,
)
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.trace import flow
from polstore.store.arrays import Array, holds, lazy


def _followed_weights(proof: Proof, last: d.Checkpoint) -> dict[str, list[str]]:
    """For a weight, the carried tensors that traces make from it, themselves and single numbers."""
    first = proof.checkpoint(proof.links[0]).arrays
    sources = defaultdict[str, set[Hashable]](set)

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
        tensors = state_dict(proof, checkpoint)
        for weight, keys in followed.items():
            if array := checkpoint.arrays.get(keys[min(number, len(keys) - 1)]):
                name = weight.partition("/")[2]
                tensors[name] = stored(proof.store, array)._replace(
                    tie=name, keys=tensors[name].keys
                )
        for slot in (
            slot for slot in (proof.recipe.tensors if proof.recipe else ()) if slot.same_as
        ):
            tensors[slot.name] = tensors[str(slot.same_as)]
        return tensors

    followed = _followed_weights(proof, last)
    for number in range(min(max(map(len, followed.values()), default=0), 4)):
        words = "a moving average or other copy that the loop made from the weights, and kept in"
        yield Form(words, partial(tensors_of, number), needs_every_interval=True)


def _mean(parts: Sequence[Expected]) -> Expected:
    def tensor() -> Tensor:
        return torch.stack([part.tensor().double() for part in parts]).mean(0)

    def fits(theirs: Tensor) -> bool:
        if not theirs.is_floating_point():
            return any(part.tensor().equal(theirs) for part in parts)
        size = torch.stack([part.tensor().double().abs() for part in parts]).amax(0)
        slack = within_rounding(size * len(parts) * 2.0**-23, mean := tensor())
        low, high = ((mean + sign * slack).to(theirs.dtype).double() for sign in (-1, 1))
        return theirs.double().clamp(low, high).equal(theirs.double())

    is_same = parts[0].array and all(part.array == parts[0].array for part in parts)
    return parts[0] if is_same else parts[0]._replace(tensor=tensor, array=None, fits=fits)


def mean_of(proof: Proof, form: Form, links: Sequence[d.Link]) -> Tensors:
    states = [form.tensors_of(proof.checkpoint(link)) for link in links]
    return {name: _mean([state[name] for state in states]) for name in states[-1]}
