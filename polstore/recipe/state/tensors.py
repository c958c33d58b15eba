"""Conversions between torch's tensors and the store's bytes."""

import ctypes
import mmap
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from polstore.errors import Inconclusive, UsageError
from polstore.proof.documents import Layout, is_dense, usual_strides
from polstore.store.arrays import Array, Raw, read_into
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Store

CPU = torch.device("cpu")
# The values in a slice. So few stay in the processor's cache as float64, and need no fresh memory.
_SLICE = 1 << 17
_HUGE_PAGE = 2 << 20
_madvise = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_HUGEPAGE") else None


def dtype_name(dtype: torch.dtype) -> str:
    """Return the store's name for a type, or raise UsageError if it cannot be stored."""
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise UsageError(
            f"tensors of type {name} cannot be stored as they are. "
            "Store their `int_repr()` and scales, or `dequantize()` them."
        )
    return name


def torch_dtype(name: str) -> torch.dtype:
    """Return the type that a store names, or raise Inconclusive if this torch lacks it."""
    dtype = getattr(torch, name, None) if name in DTYPES else None
    if not isinstance(dtype, torch.dtype):
        raise Inconclusive(f"torch {torch.__version__} has no type {name[:40]!r}. Upgrade torch.")
    return dtype


def _same_bits(tensor: Tensor) -> Tensor:
    """Return a view as integers of the same width, since torch cannot copy some exotic types."""
    as_int = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
    return tensor.view(as_int.get(tensor.itemsize, tensor.dtype))


def plain(tensor: Tensor) -> Tensor:
    """Return the same values in a detached, dense tensor with no lazy conjugation or negation."""
    tensor = tensor.detach()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return tensor.resolve_conj().resolve_neg()


class _Bytes:
    """Shows NumPy a tensor's memory. After `Tensor.numpy`, its owner could never resize it."""

    def __init__(self, tensor: Tensor) -> None:
        if not tensor.is_cpu:
            raise TypeError(f"a tensor on {tensor.device} has no memory here")
        self._storage = tensor.untyped_storage()
        self.__array_interface__ = {
            "version": 3,
            "typestr": "|u1",
            "shape": (tensor.nbytes,),
            "data": (tensor.data_ptr(), False),
        }


def memory_of(tensor: Tensor) -> memoryview:
    """Return a dense CPU tensor's bytes in the order of its memory, without copying them."""
    if tensor.numel() == 0:
        return memoryview(bytearray())
    return np.asarray(_Bytes(tensor)).data


def to_raw(tensor: Tensor) -> Raw:
    """Return the tensor as a Raw, from which the store reads its bytes in C order.

    A contiguous CPU tensor is never copied. Any other is copied when it is first read.
    """
    dtype = dtype_name(tensor.dtype)
    shape = tuple(tensor.shape)
    held: list[memoryview] = []

    def read(start: int, end: int) -> memoryview:
        if not held:
            held.append(memory_of(_same_bits(plain(tensor)).to(CPU).contiguous()))
        # Letting go at the end keeps just one copied tensor in memory while a state is hashed.
        return (held.pop() if end >= len(held[0]) else held[0])[start:end]

    return Raw(dtype, shape, read)


def to_raws(tensors: Mapping[str, Tensor]) -> dict[str, Raw]:
    return {name: to_raw(tensor) for name, tensor in tensors.items()}


def empty(dtype: str, shape: tuple[int, ...]) -> Tensor:
    """Return an uninitialised CPU tensor that is quick to fill.

    Linux gives it huge pages only if asked, and with small ones most of a read's time goes to page
    faults.
    """
    tensor = torch.empty(shape, dtype=torch_dtype(dtype), device=CPU)
    if tensor.nbytes >= 2 * _HUGE_PAGE and _madvise:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        span = (
            ctypes.c_void_p(tensor.data_ptr() + skipped),
            ctypes.c_size_t(tensor.nbytes - skipped - mmap.PAGESIZE),
        )
        _madvise(*span, mmap.MADV_HUGEPAGE)
    return tensor


def from_raw(raw: Raw) -> Tensor:
    tensor = empty(raw.dtype, raw.shape)
    memory_of(tensor)[:] = raw.whole()
    return tensor


def read_tensors(store: Store, arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    """Read arrays from the store into CPU tensors. Equal arrays still become separate tensors."""
    tensors = {name: empty(array.dtype, array.shape) for name, array in arrays.items()}
    read_into(store, [(array, memory_of(tensors[name])) for name, array in arrays.items()])
    return tensors


def read_tensor(store: Store, array: Array) -> Tensor:
    return read_tensors(store, {"": array})[""]


def layout_of(tensor: Tensor) -> Layout:
    """Return a tensor's type and shape, with its strides if it is dense but not in C order."""
    shape = tuple(tensor.shape)
    strides = tensor.stride()
    unusual = strides != usual_strides(shape) and tensor.numel() > 0 and is_dense(shape, strides)
    return Layout(dtype_name(tensor.dtype), shape, strides if unusual else ())


def placed(tensor: Tensor, strides: tuple[int, ...], device: torch.device) -> Tensor:
    """Return a contiguous CPU tensor's values on `device`, with `strides` if any are given."""
    if not strides or strides == tensor.stride():
        return tensor.to(device)
    target = torch.empty_strided(tensor.shape, strides, dtype=tensor.dtype, device=device)
    return target.copy_(tensor)


def to_host(tensor: Tensor) -> Tensor:
    """Return a copy on the CPU, with its axes in the same order in memory. A CUDA tensor's copy is
    ready only once the device's queue has got this far."""
    if tensor.is_cpu and not tensor.requires_grad:
        return tensor.clone()
    if tensor.is_cuda:
        pinned = torch.empty_like(plain(tensor), device=CPU, pin_memory=True)
        return pinned.copy_(plain(tensor), non_blocking=True)
    return tensor.detach().to(CPU, copy=True)


def as_numbers(tensor: Tensor) -> Tensor:
    """Return the values as a flat float64 CPU tensor, for measuring distances. A complex value
    becomes two."""
    tensor = plain(tensor).to(CPU)
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).double().reshape(-1)


def is_finite(tensor: Tensor) -> bool:
    return all(bool(numbers.isfinite().all()) for (numbers,) in slices(tensor))


def slices(*tensors: Tensor | None) -> Iterator[list[Tensor]]:
    """Yield the same slice of each flattened tensor as float64, one slice after another.

    None counts as zeros. A shorter tensor, such as one that is resized later, is padded with zeros.
    """
    flat = [None if tensor is None else plain(tensor).reshape(-1) for tensor in tensors]
    for at in range(0, max(len(t) for t in flat if t is not None), _SLICE):
        parts = [
            torch.zeros(0, device=CPU) if t is None else as_numbers(t[at : at + _SLICE])
            for t in flat
        ]
        length = max(map(len, parts))
        yield [
            part if len(part) == length else pad(part.double(), (0, length - len(part)))
            for part in parts
        ]
