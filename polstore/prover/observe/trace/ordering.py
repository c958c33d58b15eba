"""Makes a sum over three or more ranks run in the order of the ranks, as a replay's does."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def sum_on_first_rank(tensor: Tensor, group: Any = None) -> None:
    """Leaves the sum on the first rank and -0 on the others, which any order then adds alike."""
    count = dist.get_world_size(group)
    if count > 2 and tensor.is_floating_point():
        parts = [torch.empty_like(tensor) for _ in range(count)]
        dist.all_gather(parts, tensor, group)
        if dist.get_rank(group):
            tensor.fill_(-0.0)
        else:
            for part in parts[1:]:
                tensor.add_(part)


def before_all_reduce(tensors: Sequence[Tensor], group: Any, reduction: Any) -> None:
    """Takes the first arguments of the operator."""
    if reduction.op() == dist.ReduceOp.SUM.value:
        for tensor in tensors:
            sum_on_first_rank(tensor, dist.ProcessGroup.unbox(group))
