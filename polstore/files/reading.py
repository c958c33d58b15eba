"""Opening the files that users name, and reading parts of large ones."""

import codecs
import io
import json
import os
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from polstore import limits
from polstore.errors import UsageError
from polstore.store.arrays import Raw
from polstore.store.backends.interface import LFS_POINTER

# One call of pread returns less than 2 GB.
_READ_BYTES = 1 << 30


def file_and_key(reference: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split FILE:KEY, which names one of several things in a file, into the path and the key.

    The key is None if the whole reference is a path that exists, or if FILE does not exist.
    """
    path = Path(reference).expanduser()
    file, _, key = str(path).rpartition(":")
    if file and not path.exists() and Path(file).exists():
        return Path(file), key
    return path, None


def require_apart(out: str | os.PathLike[str] | None, given: Iterable[str | None]) -> None:
    """Raise `UsageError` if the file `out`, which is to be written, is one of the `given`
    inputs."""
    paths = (file_and_key(each)[0] for each in given if each)
    if out and os.path.exists(out) and any(p.exists() and p.samefile(out) for p in paths):
        raise UsageError(f"{out} is also read here, and would be lost. Write to another file.")


@contextmanager
def explaining_errors(path: Path) -> Iterator[None]:
    """Turn system errors, and running out of memory or stack, into a `UsageError` about `path`."""
    try:
        yield
    except OSError as error:
        raise UsageError(
            f"cannot read {error.filename or path}: {error.strerror or error}. Check the path."
        ) from None
    except RecursionError:
        raise UsageError(f"cannot read {path}: it nests too deeply. Save it again.") from None
    except MemoryError:
        raise UsageError(
            f"there is not enough memory to open {path}. Check that it is the right file, or "
            "raise the limit on memory."
        ) from None


def json_in(path: Path) -> Any:
    """Return the value in a JSON file. Raises ValueError unless it is JSON, and `UsageError`,
    without reading it, if it is over the size limit."""
    beginning(path)
    if path.stat().st_size > limits.DOCUMENT_BYTES:
        raise UsageError(f"{path} is over the limit of {limits.DOCUMENT_BYTES} bytes for JSON.")
    return json.loads(path.read_bytes())


def beginning(path: Path) -> bytes:
    """Return a file's first bytes, enough to tell its format. Raises `UsageError` if it is only a
    git-lfs pointer."""
    with path.open("rb") as file:
        found = file.read(64)
    if found.startswith(LFS_POINTER):
        raise UsageError(
            f"{path} is a git-lfs pointer, and not the file itself. Install git-lfs, and run "
            "`git lfs pull` in that clone."
        )
    return found


def is_text(front: bytes) -> bool:
    """Whether a file with these first bytes is text in UTF-8."""
    try:
        return "\0" not in codecs.getincrementaldecoder("utf-8")().decode(front)
    except UnicodeDecodeError:
        return False


def encoding_of(front: bytes) -> str:
    """Return a text's encoding, by its byte order mark or a zero byte in its first character."""
    # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    if front.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if front.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in front[:2]:
        return "utf-16-be" if front[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, Any]:
    """Return a .npy file's shape, whether it is in Fortran's order, and its NumPy dtype. The file
    is left at the first byte of the values."""
    from numpy.lib import format as npy

    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


class Stream(io.RawIOBase):
    """A seekable file object over a `Raw`, for libraries that want a file. It reads on demand."""

    def __init__(self, content: Raw) -> None:
        self._content = content
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = (0, self._at, self._content.nbytes)[whence]
        at = origin + offset
        if at < 0:
            raise OSError("it has no bytes before its first")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        count = max(min(len(buffer), self._content.nbytes - self._at), 0)
        buffer[:count] = self._content.read(self._at, self._at + count)
        self._at += count
        return count


class Changed(UsageError):
    """A file was written to while it was read."""


class File:
    """An open file whose byte ranges can be read. A read raises `Changed` if the file has been
    written to since it was opened.

    It uses pread, since a mapping would count as memory, and crash if the file shrank. If `opened`
    is given, that file is read, and `path` is only its name in messages.
    """

    def __init__(self, path: Path, opened: IO[bytes] | None = None) -> None:
        self._path = path
        self._descriptor = os.dup(opened.fileno()) if opened else os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self._stamp = self._current_stamp()
        self.size = self._stamp[0]

    def _current_stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def read(self, start: int, end: int) -> bytes:
        data = b"".join(
            os.pread(self._descriptor, min(_READ_BYTES, end - at), at)
            for at in range(start, end, _READ_BYTES)
        )
        if len(data) != end - start or self._current_stamp() != self._stamp:
            raise Changed(f"{self._path} changed while it was read. Wait until it is written.")
        return data

    def tensor(self, dtype: str, shape: tuple[int, ...], at: int) -> Raw:
        """Return the tensor that begins at the byte `at`. It is read on demand."""
        return Raw(dtype, shape, lambda start, end: self.read(at + start, at + end))
