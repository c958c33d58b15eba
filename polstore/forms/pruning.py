"""The forms of a model that was trained under masks, as `torch.nn.utils.prune` makes them.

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
    """Return the state key or the constant that a node is a cast or a copy of, or None."""
    node = graph.nodes[at]
    while node.op.startswith(_PASSING):
        if at == 0:
            raise IndexError("a graph's first node has no operand")
        at = min(next(refs(node.args)), at - 1)  # A hostile graph must not lead in a circle.
        node = graph.nodes[at]
    if node.op == "constant":
        return graph.constants[int(node.args[0])]
    if node.op == "state":
        return str(node.args[0]) if graph.traced else f"model/{node.args[0]}"
    return None


def _products(graph: d.Graph) -> Iterator[tuple[Mask, Mask]]:
    """Yield each two state tensors or constants that the graph multiplies, in both orders."""
    for node in graph.nodes:
        if node.op != "aten.mul.Tensor":
            continue
        operands = list(refs(node.args))
        if len(operands) == 2:
            first, second = (_source(graph, at) for at in operands)
            if first and second:
                yield first, second
                yield second, first


def _masks(
    proof: Proof, checkpoint: d.Checkpoint, products: Sequence[tuple[Mask, Mask]]
) -> dict[str, Array]:
    """Return each pruned parameter's mask, by the parameter's name.

    A mask is a tensor of its shape that some step multiplies it by, that is no parameter itself,
    and that has only zeros and ones.
    """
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
    """Whether the mask is one of the tensors that the model's file must hold anyway."""
    return any(each.array == mask and not each.is_optional for each in own.values())


def _applied(proof: Proof, weight: Expected, mask: Array, keys: frozenset[str]) -> Expected:
    """Return the weight times its mask. `keys` are the mask's in the checkpoint."""

    def tensor() -> Tensor:
        values = weight.tensor()
        return values * read_tensor(proof.store, mask).to(values.dtype)

    return Expected(weight.shape, tensor, keys=weight.keys | keys)


def _removed(
    proof: Proof, own: Tensors, masks: Mapping[str, Array], *, including_held: bool
) -> Tensors:
    """Return the tensors as after `prune.remove`, with each mask multiplied into its weight.

    A mask that the state dict holds stays apart from its weight, unless `including_held`.
    """
    tensors = dict(own)
    for name, mask in masks.items():
        stem = name.removesuffix(_ORIGINAL)
        if name in own and (including_held or not _is_held(own, mask)):
            held = tensors.pop(stem + _MASK, None) if name != stem else None
            keys = held.keys if held else frozenset()
            tensors[stem] = _applied(proof, tensors.pop(name), mask, keys)
    return tensors


def _kept(proof: Proof, own: Tensors, masks: Mapping[str, Array]) -> Tensors:
    """Return the tensors as a pruned model's state dict has them, with `_orig` and `_mask`.

    This adds the masks that the checkpoint's model lacks, since pruning began during the run.
    """
    tensors = {**own}
    for name, mask in masks.items():
        if name in own and not _is_held(own, mask):
            tensors[name + _ORIGINAL] = tensors.pop(name)
            tensors[name + _MASK] = stored(proof.store, mask)
    return tensors


class Pruned:
    """The forms of a proof's model, given that it may have been trained under masks."""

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
        """Return the state dict, with every mask that it does not hold applied."""
        own = self._state_dict(checkpoint)
        masks = self._masks(checkpoint)
        return _removed(self._proof, own, masks, including_held=False)

    def others(self, last: d.Checkpoint) -> Iterator[Form]:
        """Yield, if the model is pruned, the forms with every mask applied and with all apart."""

        def removed(each: d.Checkpoint) -> Tensors:
            own = self._state_dict(each)
            return _removed(self._proof, own, self._masks(each), including_held=True)

        def kept(each: d.Checkpoint) -> Tensors:
            return _kept(self._proof, self._state_dict(each), self._masks(each))

        if self._masks(last):
            yield Form("the pruned model of", removed)
            yield Form("the model with its pruning masks in", kept)
