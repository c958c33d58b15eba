"""The processes of a distributed run. They talk only at checkpoints, over a group of their own."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from polstore import errors, private
from polstore.errors import PolstoreError, Unavailable, UsageError, first_line
from polstore.prover import side_group
from polstore.store.objects import Store

T = TypeVar("T")


def is_sharded(module: nn.Module) -> bool:
    """Whether FSDP2's `fully_shard` has been applied to this module."""
    return hasattr(module, "_get_fsdp_state")


def _groups_of(module: Any) -> list[Any]:
    """Return a sharded module's FSDP parameter groups. Older versions of torch have at most one."""
    state = module._get_fsdp_state()
    if hasattr(state, "_fsdp_param_groups"):
        return [*state._fsdp_param_groups]
    private.require(state, "torch", "_fsdp_param_group")
    return [state._fsdp_param_group] if state._fsdp_param_group else []


def is_synchronised(module: nn.Module) -> bool:
    """Whether the module is a batch norm whose statistics are over all of several ranks."""
    if not (isinstance(module, nn.SyncBatchNorm) and dist.is_available() and dist.is_initialized()):
        return False
    return dist.get_world_size(module.process_group) == dist.get_world_size() > 1


def lost_peer(error: BaseException) -> bool:
    """Whether the error comes from torch.distributed, as it does when another rank has stopped."""
    text = str(error)
    return isinstance(error, RuntimeError) and (isinstance(error, dist.DistError) or "gloo" in text)


class Ranks:
    """Lets the processes of a run act together. One process alone never uses torch.distributed.

    `replicated` are the model's DistributedDataParallel modules, and `sharded` its FSDP2 modules.
    """

    def __init__(self, model: nn.Module) -> None:
        modules = list(model.modules())
        self.replicated = [m for m in modules if isinstance(m, nn.parallel.DistributedDataParallel)]
        self.sharded: list[Any] = [module for module in modules if is_sharded(module)]
        self.rank = 0
        self.count = 1
        self._group: Any = None
        if (self.replicated or self.sharded) and dist.get_world_size() > 1:
            self.rank = dist.get_rank()
            self.count = dist.get_world_size()
            self._group = side_group.join()
            if self.sharded and next(model.parameters()).is_cpu:
                self._require_a_true_mean()

    def _require_a_true_mean(self) -> None:
        """Raise UsageError if gloo gives a sum when asked for a mean, as that of torch 2.8 does. No
        replay would match that."""
        mean = torch.ones(1, device="cpu")
        ones = torch.ones(self.count, device="cpu")
        try:
            dist.reduce_scatter_tensor(mean, ones, dist.ReduceOp.AVG, self._group)
        except RuntimeError:
            return  # Then FSDP cannot ask for one either.
        if mean.item() > 1.5:
            raise UsageError(
                f"with torch {torch.__version__}, FSDP on CPUs sums the ranks' gradients where it "
                "should average them, so the proof would not verify. Upgrade torch."
            )

    def reduces(self) -> bool:
        """Whether the ranks will average the gradients of the next pass."""
        if self.count == 1:
            return False
        if self.replicated:
            return bool(self.replicated[0].require_backward_grad_sync)
        return all(group.reduce_grads for module in self.sharded for group in _groups_of(module))

    def all(self, value: T) -> list[T]:
        """Return every rank's value, on every rank."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, self._group)
        return values

    def first_like(self, value: bytes) -> int:
        """Return the lowest rank that passed the same value."""
        return self.all(value).index(value)

    def gather(self, value: T, to: int = 0) -> list[T]:
        """Return every rank's value on rank `to`, and an empty list on the others."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count if self.rank == to else []
        dist.gather_object(value, values or None, to, self._group)
        return values

    def together(self, action: Callable[[], T]) -> T:
        """Call `action` on every rank, and return this rank's result. If any fails, all raise."""
        if self.count == 1:
            return action()
        failure = result = None
        try:
            result = action()
        except Exception as error:
            failure = error
        report = None
        if failure:
            text = str(failure) if isinstance(failure, PolstoreError) else first_line(failure)
            report = type(failure).__name__, text
        reports = self.all(report)
        if failure:
            raise failure
        for rank, theirs in enumerate(reports):
            if theirs:
                kind, message = theirs
                raise getattr(errors, kind, Unavailable)(f"rank {rank} failed: {message}")
        return result  # type: ignore[return-value]

    def pool(self, store: Store) -> None:
        """Have rank 0 take over what the others wrote, so that it alone changes the index."""
        if self.count > 1:
            # Rank 0 has nothing to hand over, and gives an empty dict.
            own = self.together(store.layout.hand_over if self.rank else dict)
            for each in self.gather(own):
                store.layout.adopt(each)

    def lead(self, action: Callable[[], T]) -> T:
        """Call `action` on rank 0, and return its result on every rank. If it fails, all raise."""
        box = [self.together(action if self.rank == 0 else lambda: None)]
        if self.count > 1:
            dist.broadcast_object_list(box, 0, self._group)
        return box[0]  # type: ignore[return-value]
