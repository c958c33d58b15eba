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

# No more averages than this are tried for one weight.
_MOST_AVERAGES = 4


def _followed_weights(proof: Proof, last: d.Checkpoint) -> dict[str, list[str]]:
    """Return, by a weight's key, the keys of the carried tensors that may be averages of it.

    The traces make such a tensor from nothing but the weight, the tensor itself, single numbers and
    constants that equal the weight's start.
    """
    first = proof.checkpoint(proof.links[0]).arrays
    sources = defaultdict[str, set[Hashable]](set)
    model = {key for key in last.arrays if key.startswith("model/")}
    single = {key for key, array in last.arrays.items() if prod(array.shape) == 1}

    def label(graph: d.Graph, node: d.Node) -> Hashable:
        if node.op == "constant":
            array = graph.constants[node.args[0]]
            return array if prod(array.shape) > 1 else None
        return node.args[0] if node.op == "state" and node.args[0] in last.arrays else "outside"

    for graph in proof.graphs:
        if not graph.traced:
            continue
        found = flow.follow(graph, partial(label, graph), elementwise=False, ends=model)
        for key, labels in found.reached.items():
            sources[key] |= labels - {key}
    followed = defaultdict[str, list[str]](list)
    kept = (key for key in last.arrays if key.startswith(d.CARRIED))
    for key in sorted(kept, key=lambda key: (len(key), key)):
        for weight in model & sources[key]:
            start = first.get(str(weight))
            if not start or start.shape != last.arrays[key].shape:
                continue
            others = sources[key] - {weight} - single
            if all(isinstance(x, Array) and holds(start, lazy(proof.store, x)) for x in others):
                followed[str(weight)].append(key)
    return followed


def carried(proof: Proof, last: d.Checkpoint) -> Iterator[Form]:
    """Yield a form for each moving average that a traced loop kept: the state dict with that
    average in place of each weight that has one."""
    followed = _followed_weights(proof, last)

    def tensors_of(number: int, checkpoint: d.Checkpoint) -> Tensors:
        tensors = state_dict(proof, checkpoint)
        for weight, keys in followed.items():
            key = keys[min(number, len(keys) - 1)]
            if array := checkpoint.arrays.get(key):
                name = weight.partition("/")[2]
                average = stored(proof.store, array)
                tensors[name] = average._replace(tie=name, keys=tensors[name].keys)
        if proof.recipe:
            for slot in proof.recipe.tensors:
                if slot.same_as:
                    tensors[slot.name] = tensors[slot.same_as]
        return tensors

    averages = max(map(len, followed.values()), default=0)
    for number in range(min(averages, _MOST_AVERAGES)):
        words = "a moving average or other copy that the loop made from the weights, and kept in"
        yield Form(words, partial(tensors_of, number), needs_every_interval=True)


def _mean(parts: Sequence[Expected]) -> Expected:
    """Return the mean of one tensor over several checkpoints, allowing for float32 rounding.

    A tensor of whole numbers fits if it equals any one of the parts.
    """

    def tensor() -> Tensor:
        return torch.stack([part.tensor().double() for part in parts]).mean(0)

    def fits(theirs: Tensor) -> bool:
        if not theirs.is_floating_point():
            return any(part.tensor().equal(theirs) for part in parts)
        size = torch.stack([part.tensor().double().abs() for part in parts]).amax(0)
        mean = tensor()
        slack = within_rounding(size * len(parts) * 2.0**-23, mean)
        low, high = ((mean + sign * slack).to(theirs.dtype).double() for sign in (-1, 1))
        return theirs.double().clamp(low, high).equal(theirs.double())

    is_same = parts[0].array and all(part.array == parts[0].array for part in parts)
    return parts[0] if is_same else parts[0]._replace(tensor=tensor, array=None, fits=fits)


def mean_of(proof: Proof, form: Form, links: Sequence[d.Link]) -> Tensors:
    """Return the tensors of the plain mean of those checkpoints, in that form."""
    states = [form.tensors_of(proof.checkpoint(link)) for link in links]
    return {name: _mean([state[name] for state in states]) for name in states[-1]}
