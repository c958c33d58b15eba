"""Makes a sum over three or more ranks run in the order of the ranks, as a replay's does."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def sum_on_first_rank(tensor: Tensor, group: Any = None) -> None:
    """Replace the tensor with the ranks' ordered sum on the first rank, and with -0 on the others.

    An all-reduce then gives that sum in whatever order it adds. Integers, and two ranks or fewer,
    are left alone.
    """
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
    """Fix the order of an all-reduce that sums. The arguments are the first three of
    `c10d.allreduce_`."""
    if reduction.op() == dist.ReduceOp.SUM.value:
        for tensor in tensors:
            sum_on_first_rank(tensor, dist.ProcessGroup.unbox(group))
