"""Copies the training state aside, so that training goes on while a checkpoint is written."""

import mmap
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from polstore.recipe.state.tensors import CPU, plain

# The flag cudaHostRegisterPortable, with which memory counts as pinned for every GPU.
_PORTABLE = 1
# Smaller tensors are not worth pages of their own, and are copied while the loop waits.
_LEAST_PINNED = 1 << 12


def fence(device: torch.device) -> Any:
    """Return an event at this point of a GPU's queue for another thread to wait on, or None for any
    device but CUDA."""
    return torch.cuda.current_stream(device).record_event() if device.type == "cuda" else None


def _unpin(runtime: Any, address: int, _held_until_now: mmap.mmap) -> None:
    """Unpin host memory. The last argument keeps its pages mapped until this call."""
    runtime.cudaHostUnregister(address)


def _clear_the_last_error(device: torch.device) -> None:
    """Run a kernel to use up the error of a failed CUDA call.

    CUDA keeps that error until someone asks, and torch asks after its next kernel, which must not
    be the loop's.
    """
    with suppress(RuntimeError):
        torch.ones(1, device=device)


class Snapshot:
    """One copy of the state, in buffers that every checkpoint reuses.

    A GPU copies in the loop's own stream. On another stream, nothing would keep the loop from
    swapping or overwriting a weight through `.data` meanwhile, as moving averages do.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._buffers: dict[str, Tensor] = {}
        self._unpin: dict[str, Any] = {}

    def _allocate(self, key: str, like: Tensor) -> Tensor:
        """Return a host buffer for a tensor like this one, pinned if that is useful and possible.

        It is pinned by hand, since torch's own pinned memory is rounded up to a power of two, and
        never given back.
        """
        size = like.numel() * like.itemsize
        if self._device.type != "cuda" or size < _LEAST_PINNED:
            return torch.empty(like.shape, dtype=like.dtype, device=CPU)
        pages = mmap.mmap(-1, size)
        memory = torch.frombuffer(pages, dtype=torch.uint8)
        runtime = torch.cuda.cudart()
        address = memory.data_ptr()
        if int(runtime.cudaHostRegister(address, size, _PORTABLE)):
            _clear_the_last_error(self._device)
        else:
            self._unpin[key] = weakref.finalize(self, _unpin, runtime, address, pages)
        return memory.view(like.dtype).view(like.shape)

    def _drop(self, key: str) -> None:
        if unpin := self._unpin.pop(key, None):
            unpin()
        self._buffers.pop(key, None)

    def _copy(self, key: str, tensor: Tensor) -> Tensor:
        buffer = self._buffers.get(key)
        if buffer is None or (buffer.shape, buffer.dtype) != (tensor.shape, tensor.dtype):
            self._drop(key)
            buffer = self._buffers[key] = self._allocate(key, tensor)
        return buffer.copy_(plain(tensor), non_blocking=key in self._unpin)

    def take(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return copies of the tensors, which the next call overwrites. They are ready once the
        device's queue has got this far."""
        for key in self._buffers.keys() - tensors.keys():
            self._drop(key)
        return {key: self._copy(key, tensor) for key, tensor in tensors.items()}

    def release(self) -> None:
        """Free all buffers."""
        self.take({})
