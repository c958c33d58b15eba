"""Sums large gradients in place, which autograd stops doing under a dispatch mode. The fresh memory
would cost a ResNet as much as all its tracing."""

import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from polstore import torch_private
from polstore.proof.documents import is_dense
from polstore.torch_private import TorchDispatchMode, without_modes

# Smaller gradients are not summed in place.
_LEAST_BYTES = 1 << 18
# Autograd nodes whose formulas have no addition, so that one during their run is autograd's own.
_NODES = {
    f"{name}Backward0"
    for name in ("Add", "Convolution", "Embedding", "NativeBatchNorm", "NativeLayerNorm", "Relu")
}


def _owners(args: Sequence[Any], position: int) -> tuple[int, int, int]:
    """Return three reference counts of `args[position]`: Python's, torch's, and its storage's."""
    of_memory = torch_private.storage_use_count(args[position].untyped_storage()._cdata)
    return sys.getrefcount(args[position]), args[position]._use_count(), of_memory


class _Probe(TorchDispatchMode):
    """A mode that notes the reference counts of the two gradients that autograd adds."""

    owners: Sequence[tuple[int, int, int]] = ()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten.add.Tensor and torch_private.current_autograd_node():
            self.owners = [_owners(args, position) for position in (0, 1)]
        return func(*args, **kwargs or {})


@cache
def owners_when_unshared() -> Sequence[tuple[int, int, int]]:
    """Return the reference counts of two summed gradients that nothing else holds. They are
    measured, since they depend on torch's version."""
    with without_modes(), torch.inference_mode(False), torch.enable_grad():
        leaf = torch.ones(2, device="cpu", requires_grad=True)
        total = (leaf.relu() + leaf.relu()).sum()
        with (probe := _Probe()):  # type: ignore[no-untyped-call]
            torch.autograd.grad(total, leaf)
    return probe.owners


def spare_summand(args: Sequence[Any], unshared: Sequence[tuple[int, int, int]]) -> int | None:
    """Return the position of the summand that this addition may overwrite, or None. There is one
    only if autograd is summing two large gradients, and nothing else holds it."""
    if (
        type(args[1]) is not Tensor
        or args[1].layout != torch.strided
        or args[1].nbytes < _LEAST_BYTES
    ):
        return None
    node = torch_private.current_autograd_node()
    if node is None or node.name() not in _NODES or torch.is_grad_enabled():
        return None
    if type(args[0]) is not Tensor or args[0].layout != torch.strided:
        return None
    if len({(t.dtype, t.device, t.shape, t.stride()) for t in args}) > 1:
        return None
    if not is_dense(args[0].shape, args[0].stride()):
        return None
    return next((at for at, alone in enumerate(unshared) if _owners(args, at) == alone), None)
