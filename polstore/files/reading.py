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


def file_and_key(reference: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE:KEY names one of several things in a file."""
    path = Path(reference).expanduser()
    file, _, key = str(path).rpartition(":")
    return (Path(file), key) if file and not path.exists() and Path(file).exists() else (path, None)


def require_apart(out: str | os.PathLike[str] | None, given: Iterable[str | None]) -> None:
    """Refuses to write a file that is also read."""
    paths = (file_and_key(each)[0] for each in given if each)
    if out and os.path.exists(out) and any(p.exists() and p.samefile(out) for p in paths):
        raise UsageError(f"{out} is also read here, and would be lost. Write to another file.")


@contextmanager
def explaining_errors(path: Path) -> Iterator[None]:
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
    """Raises ValueError unless it is JSON. One over the limit is not read."""
    beginning(path)
    if path.stat().st_size > limits.DOCUMENT_BYTES:
        raise UsageError(f"{path} is over the limit of {limits.DOCUMENT_BYTES} bytes for JSON.")
    return json.loads(path.read_bytes())


def beginning(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    with path.open("rb") as file:
        found = file.read(64)
    if found.startswith(LFS_POINTER):
        raise UsageError(
            f"{path} is a git-lfs pointer, and not the file itself. Install git-lfs, and run "
            "`git lfs pull` in that clone."
        )
    return found


def is_text(front: bytes) -> bool:
    """Whether a file that begins so is text, in UTF-8."""
    try:
        return "\0" not in codecs.getincrementaldecoder("utf-8")().decode(front)
    except UnicodeDecodeError:
        return False


class Stream(io.RawIOBase):
    """Bytes that are read on demand, as a file for other libraries."""

    def __init__(self, content: Raw) -> None:
        self._content = content
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (at := offset + (0, self._at, self._content.nbytes)[whence]) < 0:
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
    """Reads with pread: a mapping would count as memory, and crash if the file shrank.

    If `opened` is given, that is read, and `path` is only its name in messages.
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
        spans = ((min(1 << 30, end - at), at) for at in range(start, end, 1 << 30))
        data = b"".join(os.pread(self._descriptor, *span) for span in spans)
        if len(data) != end - start or self._current_stamp() != self._stamp:
            raise Changed(f"{self._path} changed while it was read. Wait until it is written.")
        return data

    def tensor(self, dtype: str, shape: tuple[int, ...], at: int) -> Raw:
        return Raw(dtype, shape, lambda start, end: self.read(at + start, at + end))
