"""Copies the training state aside, so that training goes on while a checkpoint is written."""

from collections.abc import Collection
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from polstore.recipe.model import State
from polstore.recipe.tensors import CPU, plain


def to_host(tensor: Tensor) -> Tensor:
    """A copy with its axes in the same order in memory. It is ready once the device's queue has
    got this far."""
    if tensor.is_cpu and not tensor.requires_grad:
        return tensor.clone()
    if tensor.is_cuda:
        pinned = torch.empty_like(plain(tensor), device=CPU, pin_memory=True)
        return pinned.copy_(plain(tensor), non_blocking=True)
    return tensor.detach().to(CPU, copy=True)


def fence(device: torch.device) -> Any:
    """Marks this point in a GPU's queue, for another thread to wait on."""
    return torch.cuda.current_stream(device).record_event() if device.type == "cuda" else None


class Snapshot:
    """One copy of the state, in buffers that every checkpoint reuses."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._buffers: dict[str, Tensor] = {}
        self.copied: Any = None

    def _copy(self, key: str, tensor: Tensor) -> Tensor:
        buffer = self._buffers.get(key)
        if buffer is None or (buffer.shape, buffer.dtype) != (tensor.shape, tensor.dtype):
            buffer = self._buffers[key] = torch.empty(
                tensor.shape, dtype=tensor.dtype, device=CPU, pin_memory=tensor.is_cuda
            )
        return buffer.copy_(plain(tensor), non_blocking=tensor.is_cuda)

    def take(self, state: State, buffers: Collection[str]) -> State:
        """On CUDA the next forward pass waits only for `buffers`, which it may change. The rest
        is copied on a side stream, and `before_update` must be called before any of it changes."""
        self._buffers = {key: each for key, each in self._buffers.items() if key in state.tensors}
        copies = {
            key: self._copy(key, state.tensors[key]) for key in buffers if key in state.tensors
        }
        if self._stream:
            self._stream.wait_stream(torch.cuda.current_stream(self._device))
        with torch.cuda.stream(self._stream) if self._stream else nullcontext():
            copies |= {k: self._copy(k, t) for k, t in state.tensors.items() if k not in copies}
            self.copied = fence(self._device)
        return State(copies, dict(state.values))

    def before_update(self) -> None:
        if self.copied is not None:
            torch.cuda.current_stream(self._device).wait_event(self.copied)
            self.copied = None
