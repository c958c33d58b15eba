"""Under a dispatch mode, autograd stops summing gradients in place. This gives that back, since
the fresh memory costs a ResNet as much as all its tracing."""

import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from polstore import torch_private
from polstore.proof.documents import is_dense
from polstore.torch_private import TorchDispatchMode, without_modes

_LEAST_BYTES = 1 << 18
# Their formulas add nothing, so an addition while one of them runs is autograd's own.
_NODES = {
    f"{name}Backward0"
    for name in ("Add", "Convolution", "Embedding", "NativeBatchNorm", "NativeLayerNorm", "Relu")
}


def _owners(args: Sequence[Any], position: int) -> tuple[int, int, int]:
    """How often the tensor is held by Python and by torch, and its memory by any tensor."""
    of_memory = torch_private.storage_use_count(args[position].untyped_storage()._cdata)
    return sys.getrefcount(args[position]), args[position]._use_count(), of_memory


class _Probe(TorchDispatchMode):
    owners: Sequence[tuple[int, int, int]] = ()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten.add.Tensor and torch_private.current_autograd_node():
            self.owners = [_owners(args, position) for position in (0, 1)]
        return func(*args, **kwargs or {})


@cache
def owners_when_unshared() -> Sequence[tuple[int, int, int]]:
    """The counts for two gradients that nothing else holds. They depend on torch's version."""
    with without_modes(), torch.inference_mode(False), torch.enable_grad():
        leaf = torch.ones(2, device="cpu", requires_grad=True)
        total = (leaf.relu() + leaf.relu()).sum()
        with (probe := _Probe()):  # type: ignore[no-untyped-call]
            torch.autograd.grad(total, leaf)
    return probe.owners


def spare_summand(args: Sequence[Any], unshared: Sequence[tuple[int, int, int]]) -> int | None:
    """If this addition sums two large gradients: which of them may be overwritten."""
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
