"""A model that was trained under masks, as `torch.nn.utils.prune` makes them.

Its steps compute with each weight times its mask. So the weights alone are another model.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

from torch import Tensor

from polstore.errors import Inconclusive
from polstore.forms.expected import Expected, Form, Tensors, stored
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import read_tensor
from polstore.recipe.trace.flow import refs
from polstore.store.arrays import Array

_PASSING = ("aten._to_copy.", "aten.to.", "aten.detach.", "aten.alias.", "aten.clone.", "spread")
_ORIGINAL = "_orig"
_MASK = "_mask"
# A mask by its key in a checkpoint, or as a constant.
Mask = str | Array


def _source(graph: d.Graph, at: int) -> Mask | None:
    """The state or the constant that a node is, but for casts and copies."""
    while (node := graph.nodes[at]).op.startswith(_PASSING):
        at = min(next(refs(node.args)), at - 1) if at else len(graph.nodes)
    if node.op == "constant":
        return graph.constants[int(node.args[0])]
    if node.op == "state":
        return str(node.args[0]) if graph.traced else f"model/{node.args[0]}"
    return None


def _products(graph: d.Graph) -> Iterator[tuple[Mask, Mask]]:
    for node in graph.nodes:
        if node.op == "aten.mul.Tensor" and len(operands := [*refs(node.args)]) == 2:
            first, second = (_source(graph, at) for at in operands)
            if first and second:
                yield from ((first, second), (second, first))


def _masks(
    proof: Proof, checkpoint: d.Checkpoint, products: Sequence[tuple[Mask, Mask]]
) -> dict[str, Array]:
    """By each parameter's name: the tensor of its shape that some step multiplies it by, if that
    is no parameter itself and has only zeros and ones."""
    slots = proof.recipe.tensors if proof.recipe else ()
    parameters = {slot.key: slot.name for slot in slots if slot.role == "parameter"}
    found = {}
    for weight, mask in products:
        array = checkpoint.arrays.get(mask) if isinstance(mask, str) else mask
        if not isinstance(weight, str) or weight not in parameters or mask in parameters:
            continue
        if array is not None and array.shape == checkpoint.arrays[weight].shape:
            found[parameters[weight]] = array
    values = {name: read_tensor(proof.store, array) for name, array in found.items()}
    return {name: found[name] for name, v in values.items() if ((v == 0) | (v == 1)).all()}


def _is_held(own: Tensors, mask: Array) -> bool:
    return any(each.array == mask and not each.is_optional for each in own.values())


def _applied(proof: Proof, weight: Expected, mask: Array, keys: frozenset[str]) -> Expected:
    def tensor() -> Tensor:
        values = weight.tensor()
        return values * read_tensor(proof.store, mask).to(values.dtype)

    return Expected(weight.shape, tensor, keys=weight.keys | keys)


def _removed(proof: Proof, own: Tensors, masks: Mapping[str, Array], *, all: bool) -> Tensors:
    """As after `prune.remove`. Unless `all` are, those whose masks the model holds stay apart."""
    tensors = {**own}
    for name, mask in masks.items():
        stem = name.removesuffix(_ORIGINAL)
        if name in own and (all or not _is_held(own, mask)):
            held = tensors.pop(stem + _MASK, None) if name != stem else None
            tensors[stem] = _applied(
                proof, tensors.pop(name), mask, held.keys if held else frozenset()
            )
    return tensors


def _kept(proof: Proof, own: Tensors, masks: Mapping[str, Array]) -> Tensors:
    """As a state dict is while its model is pruned, if that began during the run."""
    tensors = {**own}
    for name, mask in masks.items():
        if name in own and not _is_held(own, mask):
            tensors[name + _ORIGINAL] = tensors.pop(name)
            tensors[name + _MASK] = stored(proof.store, mask)
    return tensors


class Pruned:
    """The forms of a proof's model. The `plain` one has any mask applied that it does not hold."""

    def __init__(self, proof: Proof, state_dict: Callable[[d.Checkpoint], Tensors]) -> None:
        self._proof = proof
        self._state_dict = state_dict

    @cached_property
    def _all_products(self) -> list[tuple[Mask, Mask]]:
        return [pair for graph in self._proof.graphs for pair in _products(graph)]

    def _masks(self, checkpoint: d.Checkpoint) -> dict[str, Array]:
        try:
            return _masks(self._proof, checkpoint, self._all_products)
        except (LookupError, ValueError, TypeError, StopIteration):
            raise Inconclusive("the proof's graphs are malformed.") from None

    def plain(self, checkpoint: d.Checkpoint) -> Tensors:
        own = self._state_dict(checkpoint)
        masks = self._masks(checkpoint)
        return _removed(self._proof, own, masks, all=False)

    def others(self, last: d.Checkpoint) -> Iterator[Form]:
        def removed(each: d.Checkpoint) -> Tensors:
            return _removed(self._proof, self._state_dict(each), self._masks(each), all=True)

        def kept(each: d.Checkpoint) -> Tensors:
            return _kept(self._proof, self._state_dict(each), self._masks(each))

        if self._masks(last):
            yield Form("the pruned model of", removed)
            yield Form("the model with its pruning masks in", kept)
