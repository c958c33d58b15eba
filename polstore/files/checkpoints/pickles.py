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
from polstore.files.checkpoints import inert, modules
from polstore.files.reading import File
from polstore.proof.documents import usual_strides
from polstore.store.arrays import Raw, checked_nbytes
from polstore.store.backends.interface import Bytes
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
# The header of a zip entry, which ends with the lengths of the name and the extra field after it.
_LOCAL_HEADER = struct.Struct("<26xHH")


class Loaded(NamedTuple):
    """The `content` of an unpickled file, in which each tensor is a `Raw`, and the `classes` that a
    usual loader would import, apart from those of plain data."""

    content: Any
    classes: tuple[str, ...] = ()


class Storage(NamedTuple):
    """The bytes of an `entry` in the archive, which begin `at` that byte unless compressed."""

    entry: str
    dtype: str
    size: int
    read: Callable[[int, int], Bytes]
    at: int | None


class Strided(NamedTuple):
    """A tensor as torch saves it. `flags` say that it is read as conjugated or negated."""

    storage: Storage
    dtype: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    flags: tuple[str, ...]

    @property
    def is_plain(self) -> bool:
        """Whether its values lie in the storage as they are, in C order and without gaps."""
        is_in_order = self.strides == usual_strides(self.shape) or not prod(self.shape)
        return is_in_order and not self.flags


def _strided(
    storage: Storage, at: int, shape: Any, strides: Any, dtype: str, flags: Any
) -> Strided:
    """Return the tensor that a pickle describes. Raises ValueError unless it fits its storage."""
    shape = tuple(shape)
    strides = tuple(strides)
    if not all(type(number) is int and number >= 0 for number in (at, *shape, *strides)):
        raise ValueError("a tensor has no proper shape")
    checked_nbytes(dtype, shape)
    width = DTYPES[dtype].width
    last = sum((n - 1) * s for n, s in zip(shape, strides, strict=True))
    if prod(shape) and (at + last + 1) * width > storage.size:
        raise ValueError("a tensor reaches past its storage")
    named = tuple(name for name in ("conj", "neg") if flags and flags.get(name))
    return Strided(storage, dtype, shape, strides, at, named)


def _as_raw(saved: Strided) -> Raw:
    """Return a saved tensor's values in C order. One that is not plain is gathered in memory when
    it is first read."""
    storage = saved.storage
    width = DTYPES[saved.dtype].width
    first = saved.offset * width
    if saved.is_plain:
        return Raw(saved.dtype, saved.shape, lambda a, b: storage.read(first + a, first + b))

    @cache
    def gathered() -> Raw:
        from polstore.recipe.state.tensors import from_raw, to_raw

        values = from_raw(Raw(saved.dtype, (storage.size // width,), storage.read))
        tensor = values.as_strided(saved.shape, saved.strides, saved.offset)
        if "conj" in saved.flags:
            tensor = tensor.conj()
        if "neg" in saved.flags:
            tensor = -tensor
        return to_raw(tensor)

    return Raw(saved.dtype, saved.shape, lambda start, end: gathered().read(start, end))


def _sparse(layout: inert.Inert, parts: Any) -> Any:
    """Return a saved sparse tensor as a `Raw`, or as an `Inert` if its parts are not `Raw`s."""
    if not isinstance(parts[0], Raw):
        return inert.Inert(layout, parts)
    import torch

    from polstore.recipe.state.tensors import from_raw, to_raw

    tensors = [from_raw(part) for part in parts if isinstance(part, Raw)]
    kind = layout.args[0].removeprefix("torch.sparse_")
    if kind not in ("coo", "csr", "csc", "bsr", "bsc"):
        raise ValueError("a sparse tensor has no known layout")
    make = getattr(torch, f"sparse_{kind}_tensor")
    return to_raw(make(*tensors, parts[len(tensors)], check_invariants=True))


def _with_state(tensor: Any, state: Any) -> Any:
    """Return a tensor that was pickled with attributes. Raises ValueError if one of them, such as
    `data`, would replace its values when torch sets it."""
    parts = state if isinstance(state, tuple) else [state]
    for attributes in parts:
        if attributes and {"data", "real", "imag"} & attributes.keys():
            raise ValueError("a tensor is replaced as it is loaded")
    if isinstance(tensor, inert.Inert):  # A subclass, such as DTensor, keeps its tensors there.
        tensor.state = state
    return tensor


def _builders(finish: Callable[[Strided], Any]) -> dict[str, Callable[..., Any]]:
    """Return stand-ins for torch's functions that rebuild tensors, by their dotted names. Each
    tensor becomes what `finish` makes of it."""

    def second(storage: Storage, at: int, shape: Any, strides: Any, *rest: Any) -> Any:
        flags = rest[2] if len(rest) > 2 else None
        return finish(_strided(storage, at, shape, strides, storage.dtype, flags))

    def third(storage: Storage, at: int, shape: Any, strides: Any, *rest: Any) -> Any:
        dtype = rest[2].name.removeprefix("torch.")
        flags = rest[3] if len(rest) > 3 else None
        return finish(_strided(storage, at, shape, strides, dtype, flags))

    return {
        "torch.Size": tuple,
        "torch._utils._rebuild_tensor": second,
        "torch._utils._rebuild_tensor_v2": second,
        "torch._utils._rebuild_tensor_v3": third,
        "torch._utils._rebuild_sparse_tensor": _sparse,
        "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
        "torch._utils._rebuild_parameter_with_state": lambda raw, *rest: _with_state(raw, rest[2]),
        "torch._tensor._rebuild_from_type_v2": lambda build, _, args, state: _with_state(
            build(*args), state
        ),
    }


def place_of(entry: zipfile.ZipInfo, read: Callable[[int, int], Bytes]) -> int | None:
    """Return the byte of a zip archive at which an entry's content begins, or None if the entry is
    compressed."""
    if entry.compress_type != zipfile.ZIP_STORED:
        return None
    header = entry.header_offset + _LOCAL_HEADER.size
    return header + int(sum(_LOCAL_HEADER.unpack(read(entry.header_offset, header))))


class Archive(inert.Unpickler):
    """An unpickler for the zip archive that torch.save writes.

    `read` gives a range of the whole file's bytes, and each tensor becomes what `finish` makes of
    it. `storages` collects the storages that the pickle names.
    """

    def __init__(
        self,
        path: Path,
        archive: zipfile.ZipFile,
        read: Callable[[int, int], Bytes],
        finish: Callable[[Strided], Any] = _as_raw,
    ) -> None:
        self._archive = archive
        self._read = read
        self._entries = {each.filename.partition("/")[2]: each for each in archive.infolist()}
        self.storages: dict[str, Storage] = {}
        # Torch must not find other entries under these names than we do.
        names = [each.filename.lower() for each in archive.infolist()]
        tops = {name.partition("/")[0] for name in names}
        first = archive.infolist()[0]
        if len(tops) > 1 or len({*names}) < len(names) or first.header_offset:
            raise ValueError("it holds more than one archive")
        if "constants.pkl" in self._entries:
            raise inert.carries_code(path, "TorchScript")
        order = self._entries.get("byteorder")
        if order and archive.read(order) != b"little":
            raise UsageError(f"{path} is from a big-endian machine. Save it as safetensors.")
        super().__init__(path, archive.read(self._entries["data.pkl"]), _builders(finish))

    def persistent_load(self, named: Any) -> Storage:
        _, kind, key, *_ = named
        dtype = _STORAGES.get(kind.name.removeprefix("torch.").removesuffix("Storage"), "uint8")
        name = f"data/{key}"
        entry = self._entries[name]
        read = self._read
        at = place_of(entry, read)
        if at is None:
            whole = self._archive.read(entry)
            storage = Storage(name, dtype, len(whole), lambda start, end: whole[start:end], None)
        else:
            storage = Storage(name, dtype, entry.file_size, lambda a, b: read(at + a, at + b), at)
        if self.storages.setdefault(name, storage).dtype != dtype and entry.file_size:
            raise ValueError("a storage has two types")
        return storage


def is_archive(path: Path) -> bool:
    """Whether `torch.save` wrote the file, whatever its name."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("/data.pkl") for name in archive.namelist())


def load(path: Path, blob: bytes | None = None) -> Loaded:
    """Return the content of a file from torch.save, or the state dict if it is a whole model.

    If `blob` is given, those bytes are read, and `path` is only their name in messages.
    """
    read = File(path).read if blob is None else lambda start, end: blob[start:end]
    tensors: list[Raw] = []

    def noted(saved: Strided) -> Raw:
        tensors.append(_as_raw(saved))
        return tensors[-1]

    with path.open("rb") if blob is None else io.BytesIO(blob) as file:
        if file.read(2) != b"PK":
            raise UsageError(
                f"{path} is not a checkpoint, or is in the format from before torch 1.6. If you "
                "trust it, load it yourself and save it again."
            )
        try:
            unpickler = Archive(path, zipfile.ZipFile(file), read, noted)
            content = unpickler.load()
        except UsageError:
            raise
        except Exception as error:
            raise UsageError(
                f"{path} is truncated or is not a checkpoint ({first_line(error)[:100]}). "
                "Save or copy it again, and let that finish."
            ) from None
    if modules.is_module(content):
        try:
            content = modules.state_dict(content, tensors)
        except ValueError as error:
            raise UsageError(
                f"{path} is a whole pickled model, and {error}. Save `model.state_dict()` instead."
            ) from None
    classes = tuple(name for name in unpickler.named if not name.startswith(_PLAIN))
    return Loaded(content, classes)
