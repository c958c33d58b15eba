"""A constructor as data: tracing how it fills tensors, and filling them again from the seed.

A tensor is named as a view: [storage, dtype, shape, strides, offset]. Storages are numbered in
the order in which operations make them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from polstore import limits
from polstore.errors import Inconclusive
from polstore.proof import seeds
from polstore.proof.documents import Node, Recipe, Start
from polstore.recipe.kernels import devices, portable
from polstore.recipe.operators import accepted, arguments
from polstore.recipe.operators.guards import guarded
from polstore.recipe.state.tensors import CPU, as_numbers, dtype_name, torch_dtype
from polstore.torch_private import TorchDispatchMode, tree_leaves

# A tensor from outside the constructor that is larger than this is not carried along as a literal.
_CONSTANT_ELEMENTS = 256
# The allowed gap, as a fraction of a typical value. Square orthogonal matrices differ between
# kernels by up to a tenth of this.
_ROUNDING = 1e-3


def generator() -> str:
    """Return a short text that is equal on two machines only if their constructors draw alike."""
    with devices.Seeded([torch.default_generator], 1):
        drawn = [draw(64, dtype=torch.float32, device=CPU) for draw in (torch.rand, torch.randn)]
    return " ".join(f"{float(values.double().sum()):.2f}" for values in drawn)


def is_close(built: Tensor, claimed: Tensor) -> bool:
    """Whether the claimed tensor equals the one built here, up to another machine's rounding.

    Normal and orthogonal draws round differently between machines, and a rare value of a truncated
    one falls on the other side of its bound. So one value in 100,000 may differ by more. Only
    floating-point tensors can be close.
    """
    if not claimed.is_floating_point():
        return False
    ours = as_numbers(built)
    gaps = (ours - as_numbers(claimed)).abs()
    # The median, since a mean would let one huge value make room for any others.
    typical = float(ours[ours != 0].abs().median()) if ours.any() else 0.0
    slack = _ROUNDING * typical + torch.finfo(claimed.dtype).eps * ours.abs()
    outliers = int((~(gaps <= slack)).sum())  # Negated, so that a NaN counts.
    return outliers <= len(gaps) // 100_000 and bool(gaps.max() <= 2 * ours.abs().max())


def _tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _is_untraceable(tensor: Tensor) -> bool:
    return tensor.layout != torch.strided or tensor.is_meta or tensor.is_quantized


def _new_storages(result: Any, inputs: Iterable[Tensor]) -> list[Tensor]:
    """Return the tensors in an operator's result that share no storage with its inputs."""
    old = {tensor.untyped_storage()._cdata for tensor in inputs}
    return [t for t in _tensors_in(result) if t.untyped_storage()._cdata not in old]


def _leaves_the_meta_device(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether a call makes a real tensor in the shape of a meta tensor, as `to_empty` does."""
    takes_only_the_shape = name.startswith("aten.new_") or "_like." in name
    device = kwargs.get("device")
    return bool(takes_only_the_shape and args[0].is_meta and device and device.type != "meta")


class Tracer(TorchDispatchMode):
    """Seeds each random call, and writes down every operation that makes or changes a tensor."""

    def __init__(self, signer: str, nonce: int) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._seed_of: Callable[[int], int] = lambda draw: seeds.for_draw(signer, nonce, draw)
        self.nodes: list[Node] = []
        self.constants: list[Tensor] = []
        # None marks a storage whose content the nodes do not explain.
        self._numbers: dict[StorageWeakRef, int | None] = {}
        self._storages = self._draws = 0
        self._default = torch.float32

    def _register(self, tensor: Tensor, explained: bool) -> None:
        """Give the tensor's storage the next number, or mark its content as unexplained."""
        storage = StorageWeakRef(tensor.untyped_storage())
        if explained:
            self._numbers[storage] = self._storages
            self._storages += 1
        else:
            self._numbers[storage] = None

    def view(self, tensor: Tensor) -> dict[str, Any] | None:
        """Return the tensor as a view of a numbered storage, or None if it is unexplained."""
        if tensor.layout != torch.strided:
            return None
        number = self._numbers.get(StorageWeakRef(tensor.untyped_storage()))
        geometry = [list(tensor.shape), list(tensor.stride()), tensor.storage_offset()]
        return None if number is None else {"view": [number, dtype_name(tensor.dtype), *geometry]}

    def _adopt(self, tensor: Tensor) -> None:
        """Carry a small tensor from outside, such as torch.tensor([...]) makes, as a literal."""
        storage = tensor.untyped_storage()
        elements = storage.nbytes() // tensor.itemsize
        if StorageWeakRef(storage) not in self._numbers and elements <= _CONSTANT_ELEMENTS:
            self.nodes.append(Node("constant", (len(self.constants),)))
            self.constants.append(
                tensor.detach().as_strided((elements,), (1,), 0).to(CPU, copy=True)
            )
            self._register(tensor, True)

    def _encode(self, value: Any) -> Any:
        """Return an argument as JSON, or raise LookupError if a node cannot express it."""

        def other(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and (view := self.view(leaf)):
                return view
            raise LookupError

        return arguments.encode(value, other, CPU)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = str(func)
        if _leaves_the_meta_device(name, args, kwargs):
            shape = args[0].shape, args[0].stride()
            kind = {"dtype": args[0].dtype, "device": CPU}
            stand_in = self.__torch_dispatch__(
                torch.ops.aten.empty_strided.default, (), shape, kind
            )
            args = stand_in, *args[1:]
        inputs = _tensors_in((args, kwargs))
        if any(map(_is_untraceable, inputs)):
            return func(*args, **kwargs)
        for tensor in inputs:
            self._adopt(tensor)
        node = None
        try:
            keywords = {key: self._encode(value) for key, value in kwargs.items()}
            node = Node(name, tuple(self._encode(args)), keywords) if accepted.find(name) else None
        except LookupError:
            pass
        draws = torch.Tag.nondeterministic_seeded in func.tags
        if node and draws:
            with devices.Seeded([torch.default_generator], self._seed_of(self._draws)):
                result = func(*args, **kwargs)
        else:
            result = func(*args, **kwargs)
        outputs = _tensors_in(result)
        if any(map(_is_untraceable, outputs)):
            return result
        if draws and any(tensor.device != CPU for tensor in outputs):
            node = None
        made = _new_storages(result, inputs)
        changes = func._schema.is_mutable
        if node and (made or changes):
            if self._default != torch.get_default_dtype():
                self._default = torch.get_default_dtype()
                self.nodes.append(Node("default", (self._encode(self._default),)))
            self.nodes.append(node)
            self._draws += draws
        # A change that no node records leaves the changed storages unexplained too.
        affected = outputs if changes and not node else made
        for tensor in affected:
            self._register(tensor, node is not None)
        return result


def _storages_in(value: Any) -> list[int]:
    """Return the storage's number for each view in a node, a view or a list, with repeats."""
    match value:
        case Node():
            return _storages_in([*value.args, *value.kwargs.values()])
        case {"view": [int(number), *_]}:
            return [number]
        case list():
            return [number for item in value for number in _storages_in(item)]
    return []


def check(starts: Sequence[Start], recipe: Recipe) -> None:
    """Raise Inconclusive if the starts have more operations or literals than real ones need."""
    nodes = [node for start in starts for node in start.nodes]
    allowed = limits.start_operations(len(recipe.tensors), recipe.weights)
    # One `cat` of many views could line a few literals up into any tensor, so each view counts.
    operations = sum(max(1, len(_storages_in(node)) - 2) for node in nodes)
    if operations > allowed:
        raise Inconclusive(
            f"the constructor takes {operations} operations, and the limit for this model is "
            f"{allowed}, since a long one could spell out someone else's weights."
        )
    constants = [array for start in starts for array in start.constants]
    count = arguments.count_literals(nodes, constants)
    arguments.check_literals("the constructor", count, recipe.weights)


def replay(
    start: Start, signer: str, constants: Sequence[Tensor], *, is_portable: bool = False
) -> dict[str, Tensor]:
    """Run a recorded constructor with the signer's seeds, and return its CPU tensors by name."""
    storages: dict[int, torch.UntypedStorage] = {}
    # Truncated draws make many temporaries of a tensor's size, so each goes after its last use.
    users = [*start.nodes, list(start.outputs.values())]
    last_use = {number: at for at, user in enumerate(users) for number in _storages_in(user)}

    def view(value: dict[str, Any]) -> Tensor:
        match value:
            case {"view": [int(number), str(dtype), list(shape), list(strides), int(offset)]}:
                if number in storages:
                    empty = torch.empty(0, dtype=torch_dtype(dtype), device=CPU)
                    return empty.set_(storages[number]).as_strided(shape, strides, offset)
        raise arguments.malformed(value)

    draws = made = 0
    default = torch.float32
    for at, node in enumerate(start.nodes):
        args, kwargs = arguments.decode_all(node, view, CPU)
        if node.op == "default":
            default = args[0]
            result = None
        elif node.op == "constant":
            result = constants[args[0]].clone()
        else:
            function = accepted.require(node.op)
            if is_portable and (op := accepted.overload(node.op)):
                function = guarded(op, portable.function_for(op))
            seed = None
            if accepted.draws(node.op):
                seed = seeds.for_draw(signer, start.nonce, draws)
                draws += 1
            with devices.Seeded([torch.default_generator], seed), devices.default_dtype(default):
                result = function(*args, **kwargs)
        for tensor in _new_storages(result, _tensors_in((args, kwargs))):
            if made in last_use:
                storages[made] = tensor.untyped_storage()
            made += 1
        for number in _storages_in(node):
            if last_use[number] == at:
                storages.pop(number, None)
    return {name: view(value) for name, value in start.outputs.items()}
