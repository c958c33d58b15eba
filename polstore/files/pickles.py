"""Files from torch.save, at any protocol. Their tensors are read as needed, and nothing is run."""

import io
import struct
import zipfile
from collections.abc import Callable
from functools import cache
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from polstore.errors import UsageError, first_line
from polstore.files import inert
from polstore.files.reading import File
from polstore.proof.documents import usual_strides
from polstore.store.arrays import Raw, checked_nbytes
from polstore.store.backend import Bytes
from polstore.store.dtypes import DTYPES

_STORAGES = {
    "Double": "float64",
    "Float": "float32",
    "Half": "float16",
    "BFloat16": "bfloat16",
    "Long": "int64",
    "Int": "int32",
    "Short": "int16",
    "Char": "int8",
    "Byte": "uint8",
    "Bool": "bool",
    "ComplexFloat": "complex64",
    "ComplexDouble": "complex128",
}
# Objects from these packages are data to any loader.
_PLAIN = ("collections.", "torch.", "numpy.", "_codecs.", "pathlib", "argparse.", "datetime.")
_LOCAL_HEADER = struct.Struct("<26xHH")


class Loaded(NamedTuple):
    """In `content` a tensor is a Raw. `classes` are those that a usual loader would import."""

    content: Any
    classes: tuple[str, ...] = ()


class _Storage(NamedTuple):
    dtype: str
    size: int
    read: Callable[[int, int], Bytes]


def _strided(storage: _Storage, like: Raw, at: int, strides: Any, flags: Any) -> Raw:
    from polstore.recipe.tensors import from_raw, to_raw

    @cache
    def gathered() -> Raw:
        values = (storage.size // DTYPES[like.dtype].width,)
        tensor = from_raw(Raw(like.dtype, values, storage.read)).as_strided(like.shape, strides, at)
        tensor = tensor.conj() if flags.get("conj") else tensor
        return to_raw(-tensor if flags.get("neg") else tensor)

    return like._replace(read=lambda start, end: gathered().read(start, end))


def _tensor(storage: _Storage, at: int, shape: Any, strides: Any, dtype: str, flags: Any) -> Raw:
    shape, strides = tuple(shape), tuple(strides)
    if not all(type(number) is int and number >= 0 for number in (at, *shape, *strides)):
        raise ValueError("a tensor has no proper shape")
    checked_nbytes(dtype, shape)
    width, last = DTYPES[dtype].width, sum((n - 1) * s for n, s in zip(shape, strides, strict=True))
    if prod(shape) and (at + last + 1) * width > storage.size:
        raise ValueError("a tensor reaches past its storage")
    first = at * width
    raw = Raw(dtype, shape, lambda start, end: storage.read(first + start, first + end))
    is_plain = not flags and (strides == usual_strides(shape) or not prod(shape))
    return raw if is_plain else _strided(storage, raw, at, strides, flags or {})


def _tensor_v2(storage: _Storage, at: int, shape: Any, strides: Any, *rest: Any) -> Raw:
    flags = rest[2] if len(rest) > 2 else None
    return _tensor(storage, at, shape, strides, storage.dtype, flags)


def _tensor_v3(storage: _Storage, at: int, shape: Any, strides: Any, *rest: Any) -> Raw:
    flags = rest[3] if len(rest) > 3 else None
    return _tensor(storage, at, shape, strides, rest[2].name.removeprefix("torch."), flags)


def _sparse(layout: inert.Inert, parts: Any) -> Raw:
    import torch

    from polstore.recipe.tensors import from_raw, to_raw

    tensors = [from_raw(part) for part in parts if isinstance(part, Raw)]
    kind = layout.args[0].removeprefix("torch.sparse_")
    if kind not in ("coo", "csr", "csc", "bsr", "bsc"):
        raise ValueError("a sparse tensor has no known layout")
    make = getattr(torch, f"sparse_{kind}_tensor")
    return to_raw(make(*tensors, parts[len(tensors)], check_invariants=True))


def _first(tensor: Raw, *_: Any) -> Raw:
    return tensor


def _with_state(tensor: Raw, state: Any) -> Raw:
    """Torch sets these attributes on the tensor, and one such as `data` would replace it."""
    for attributes in filter(None, state if isinstance(state, tuple) else [state]):
        if {"data", "real", "imag"} & attributes.keys():
            raise ValueError("a tensor is replaced as it is loaded")
    return tensor


_BUILDERS: dict[str, Callable[..., Any]] = {
    "torch.Size": tuple,
    "torch._utils._rebuild_tensor": _tensor_v2,
    "torch._utils._rebuild_tensor_v2": _tensor_v2,
    "torch._utils._rebuild_tensor_v3": _tensor_v3,
    "torch._utils._rebuild_sparse_tensor": _sparse,
    "torch._utils._rebuild_parameter": _first,
    "torch._utils._rebuild_parameter_with_state": lambda raw, *rest: _with_state(raw, rest[2]),
    "torch._tensor._rebuild_from_type_v2": lambda build, _, args, state: _with_state(
        build(*args), state
    ),
}


class _Archive(inert.Unpickler):
    """`read` gives bytes of the whole file."""

    def __init__(
        self, path: Path, archive: zipfile.ZipFile, read: Callable[[int, int], Bytes]
    ) -> None:
        self._archive, self._read = archive, read
        self._entries = {each.filename.partition("/")[2]: each for each in archive.infolist()}
        self._types: dict[str, str] = {}
        # Torch must not find other entries under these names than we do.
        names = [each.filename.lower() for each in archive.infolist()]
        tops, first = {name.partition("/")[0] for name in names}, archive.infolist()[0]
        if len(tops) > 1 or len({*names}) < len(names) or first.header_offset:
            raise ValueError("it holds more than one archive")
        if "constants.pkl" in self._entries:
            raise inert.carries_code(path, "TorchScript")
        if (order := self._entries.get("byteorder")) and archive.read(order) != b"little":
            raise UsageError(f"{path} is from a big-endian machine. Save it as safetensors.")
        super().__init__(path, archive.read(self._entries["data.pkl"]), _BUILDERS)

    def persistent_load(self, named: Any) -> _Storage:
        _, kind, key, *_ = named
        dtype = _STORAGES.get(kind.name.removeprefix("torch.").removesuffix("Storage"), "uint8")
        entry = self._entries[f"data/{key}"]
        if self._types.setdefault(entry.filename, dtype) != dtype and entry.file_size:
            raise ValueError("a storage has two types")
        if entry.compress_type != zipfile.ZIP_STORED:
            whole = self._archive.read(entry)
            return _Storage(dtype, len(whole), lambda start, end: whole[start:end])
        header = entry.header_offset + _LOCAL_HEADER.size
        at = header + sum(_LOCAL_HEADER.unpack(self._read(entry.header_offset, header)))
        read = self._read
        return _Storage(dtype, entry.file_size, lambda start, end: read(at + start, at + end))


def load(path: Path, blob: bytes | None = None) -> Loaded:
    """With `blob`, that is read in the file's place."""
    read = File(path).read if blob is None else lambda start, end: blob[start:end]
    with path.open("rb") if blob is None else io.BytesIO(blob) as file:
        if file.read(2) != b"PK":
            raise UsageError(
                f"{path} is not a checkpoint, or is in the format from before torch 1.6. If you "
                "trust it, load it yourself and save it again."
            )
        try:
            unpickler = _Archive(path, zipfile.ZipFile(file), read)
            content = unpickler.load()
        except UsageError:
            raise
        except Exception as error:
            raise UsageError(
                f"{path} is truncated or is not a checkpoint ({first_line(error)[:100]}). "
                "Save or copy it again, and let that finish."
            ) from None
    state = content.state if isinstance(content, inert.Inert) else None
    if isinstance(state, dict) and "_modules" in state:
        raise inert.carries_code(path, content.name)
    return Loaded(content, (*(name for name in unpickler.named if not name.startswith(_PLAIN)),))
