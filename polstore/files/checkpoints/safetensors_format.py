"""Safetensors files as streams, so that one of any size takes little memory and no torch."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from safetensors import SafetensorError, safe_open

from polstore import limits
from polstore.errors import UsageError, first_line
from polstore.files.reading import File, beginning
from polstore.store.arrays import Raw, checked_nbytes
from polstore.store.backends.interface import Bytes
from polstore.store.dtypes import DTYPES

_NAMES = {dtype.safetensors: name for name, dtype in DTYPES.items() if dtype.safetensors}
_STRIDE = 32 << 20
_HEADER_BYTES = 100_000_000


def looks_like(path: Path) -> bool:
    """Whether a file's first bytes or its suffix say that it is a safetensors file."""
    return beginning(path)[8:9] == b"{" or path.suffix == ".safetensors"


def _header_end(read: Callable[[int, int], Bytes], size: int) -> int:
    """Return the byte at which the tensors begin, by the length that opens the file."""
    return 8 + int.from_bytes(read(0, min(8, size)), "little")


def _require_within_limits(path: Path, file: File) -> None:
    """Raise `UsageError` if the header lists a tensor over the size limit. This comes before the
    library maps the whole file, and leaves any other fault for the library to report."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        end = _header_end(file.read, file.size)
        if end > min(file.size, _HEADER_BYTES):
            return
        for name, entry in json.loads(file.read(8, end)).items():
            first, last = entry.get("data_offsets", (0, 0))
            if last - first > limits.TENSOR_BYTES:
                raise UsageError(
                    f"{name[:80]} in {path} is over the limit of {limits.TENSOR_BYTES} bytes for "
                    "a tensor. Split it."
                )


def read(path: Path) -> dict[str, Raw]:
    """Return a file's tensors by name. They are read on demand."""
    file = File(path)
    _require_within_limits(path, file)
    try:
        # The library checks the header, and that the tensors fill the file exactly.
        with safe_open(path, framework="numpy"):
            pass
    except SafetensorError as error:
        raise UsageError(
            f"{path} is truncated or is not a safetensors file ({first_line(error)}). "
            "Save or copy it again, and let that finish."
        ) from None
    data = _header_end(file.read, file.size)
    entries = json.loads(file.read(8, data))
    entries.pop("__metadata__", None)
    if odd := {entry["dtype"] for entry in entries.values()} - _NAMES.keys():
        raise UsageError(f"{path} holds tensors of type {odd.pop()}. Save them with torch.save.")
    return {
        name: file.tensor(_NAMES[e["dtype"]], tuple(e["shape"]), data + e["data_offsets"][0])
        for name, e in entries.items()
    }


def metadata(path: Path) -> dict[str, str]:
    with safe_open(path, framework="numpy") as file:
        return file.metadata() or {}


def header(file: Raw) -> tuple[dict[str, tuple[str, tuple[int, ...], int]], object]:
    """Return each tensor's type, shape and first byte, and the metadata, of a file that need not be
    on a disk. Raises ValueError or a LookupError unless the tensors fill the file exactly."""
    data = _header_end(file.read, file.nbytes)
    if data > min(file.nbytes, _HEADER_BYTES):
        raise ValueError("it ends within its header")
    entries = json.loads(bytes(file.read(8, data)))
    metadata = entries.pop("__metadata__", None)
    tensors = {}
    end = 0
    for name, entry in sorted(entries.items(), key=lambda item: item[1]["data_offsets"]):
        dtype = _NAMES[entry["dtype"]]
        shape = tuple(entry["shape"])
        if not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError("a tensor has no proper shape")
        if entry["data_offsets"] != [end, end + checked_nbytes(dtype, shape)]:
            raise ValueError("its tensors leave gaps or overlap")
        tensors[name] = dtype, shape, data + end
        end += checked_nbytes(dtype, shape)
    if data + end != file.nbytes:
        raise ValueError("its tensors do not fill it")
    return tensors, metadata


class Virtual:
    """The safetensors file that some tensors would make, readable at any offset."""

    def __init__(self, tensors: Mapping[str, Raw]) -> None:
        header: dict[str, object] = {"__metadata__": {"format": "pt"}}
        parts = []
        at = 0
        # Wider elements go first, which aligns every tensor.
        for name, raw in sorted(tensors.items(), key=lambda item: -DTYPES[item[1].dtype].width):
            code = DTYPES[raw.dtype].safetensors
            if code is None or name in header:
                raise UsageError(f"safetensors cannot hold {name} ({raw.dtype}). Export to .pt.")
            header[name] = {
                "dtype": code,
                "shape": raw.shape,
                "data_offsets": [at, at + raw.nbytes],
            }
            parts.append(raw)
            at += raw.nbytes
        text = json.dumps(header, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 8)
        front = len(text).to_bytes(8, "little") + text
        self._parts = [Raw.of("uint8", (len(front),), front), *parts]
        self.size = len(front) + at

    def read(self, start: int, end: int) -> bytes:
        pieces: list[Bytes] = []
        for raw in self._parts:
            if start < raw.nbytes and end > 0:
                pieces.append(raw.read(max(start, 0), min(end, raw.nbytes)))
            start -= raw.nbytes
            end -= raw.nbytes
        return b"".join(pieces)

    def __iter__(self) -> Iterator[bytes]:
        return (self.read(at, at + _STRIDE) for at in range(0, self.size, _STRIDE))
