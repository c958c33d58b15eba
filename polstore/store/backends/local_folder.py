"""A store in a folder. obstore's own local store never calls fsync, so this one is ours."""

import errno
import fcntl
import os
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from polstore import disk, limits
from polstore.errors import Damaged, Unavailable
from polstore.store import leases
from polstore.store.backends import direct_writes
from polstore.store.backends.interface import Backend, Bytes, LeaseCheck, Span

# A Git LFS pointer is shorter than this.
_LONGEST_POINTER = 1024


def _raise_unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _read_at(descriptor: int, offset: int, length: int) -> bytes:
    """Return `length` bytes of a file from `offset` on, or fewer if it ends first."""
    parts = []
    while length > 0 and (part := os.pread(descriptor, length, offset)):
        parts.append(part)
        offset += len(part)
        length -= len(part)
    return b"".join(parts)


class LocalBackend(Backend):
    remote = False
    # A writer mostly waits for its fsync, and the disk serves many that wait with one flush.
    threads = 32
    spans_at_once = 64

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__()
        self.location = self.address = os.path.realpath(os.path.expanduser(folder))
        self._unsynced: set[str] = set()
        self._syncing = threading.Lock()

    @contextmanager
    def _at(self, key: str, doing: str) -> Iterator[str]:
        """Yield the path of `key`, and turn an OSError into one that says what we were `doing`."""
        try:
            yield f"{self.location}/{key}"
        except OSError as error:
            remedy = "Free some space" if error.errno == errno.ENOSPC else "Mend that"
            raise Unavailable(
                f"cannot {doing} {key} in {self.location}: {error.strerror}. "
                f"{remedy} and try again."
            ) from error

    def _read(
        self, key: str, spans: Sequence[Span], limit: int | None = None
    ) -> tuple[int, list[bytes]] | None:
        """Return a file's size and those parts of it, or None if it is absent."""
        self.count_request()
        with self._at(key, "read") as path:
            try:
                # Without O_NONBLOCK, a named pipe in a stranger's store would hang the reader.
                descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            except (FileNotFoundError, NotADirectoryError):
                return None
            try:
                status = os.fstat(descriptor)
                if not stat.S_ISREG(status.st_mode):
                    raise Damaged(f"{key} in {self.location} is not a regular file.")
                size = status.st_size
                if size < _LONGEST_POINTER and spans:
                    self.require_content(key, os.pread(descriptor, 64, 0))
                if limit is not None:
                    self.check_size(key, size, limit)
                return size, [_read_at(descriptor, at, min(n, size - at)) for at, n in spans]
            finally:
                os.close(descriptor)

    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        if (found := self._read(key, [(0, limit)], limit)) is None:
            return None
        self.count(key, found[0])
        return found[1][0]

    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        if (found := self._read(key, spans)) is None:
            return None
        self.count(f"{key} {spans[0][0]}", sum(map(len, found[1])))
        return found[1]

    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        if (found := self._read(key, [(0, length)] if length else [])) is None:
            return None
        size, parts = found
        return size, b"".join(parts)

    def rely_on(self, key: str) -> None:
        """Have the next `sync` cover every folder on the way to a key that now exists."""
        while key:
            key = os.path.dirname(key)
            self._unsynced.add(key)

    @contextmanager
    def _staged(self, parts: Sequence[Bytes], target: str) -> Iterator[str]:
        """Yield the path of a durable temporary file of `parts`, ready to be named `target`."""
        path = f"{self.location}/tmp/{os.urandom(12).hex()}"
        if not os.path.isdir(os.path.dirname(path)):
            disk.make_folder(Path(path).parent, 0o777)
        try:
            with open(path, "xb") as file:
                if sum(map(len, parts)) >= direct_writes.BLOCK:
                    direct_writes.write(file.fileno(), parts)
                else:
                    file.writelines(parts)
                file.flush()
                disk.flush(file.fileno())
            os.makedirs(os.path.dirname(target), exist_ok=True)
            yield path
        finally:
            with suppress(FileNotFoundError):
                os.unlink(path)

    def create(self, key: str, data: Bytes) -> bool:
        with self._at(key, "write") as path:
            created = not os.path.lexists(path)
            if created:
                with self._staged([data], path) as staged:
                    created = disk.name_if_new(staged, path, Path(self.location, "locks/create"))
        # Also if another wrote it, since that writer may have died before making it durable.
        self.rely_on(key)
        return created

    def put(self, key: str, *parts: Bytes) -> None:
        with self._at(key, "write") as path, self._staged(parts, path) as staged:
            os.replace(staged, path)
        self.rely_on(key)

    def _locks(self) -> Path:
        return disk.make_folder(Path(self.location, "locks"), 0o777)

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        with ExitStack() as stack:
            with self._at("locks/update", "lock"):
                stack.enter_context(disk.locked(self._locks() / "update"))
            if (data := change(self.get(key, limits.NOTE_BYTES))) is not None:
                self.put(key, data)
            self.rely_on(key)
            self.sync()

    def delete(self, key: str) -> None:
        with self._at(key, "remove") as path, suppress(FileNotFoundError):
            os.unlink(path)

    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        with self._at(prefix, "list") as path:
            # A link could lead `gc` or `push` to files outside the store.
            if not os.path.isdir(path) or os.path.realpath(path) != os.path.normpath(path):
                return
            for folder, _, names in os.walk(path, onerror=_raise_unless_gone):
                for name in names:
                    with suppress(FileNotFoundError):
                        file = os.path.join(folder, name)
                        status = os.lstat(file)
                        if stat.S_ISREG(status.st_mode):
                            yield os.path.relpath(file, self.location), status.st_size

    def sync(self) -> None:
        # One at a time, or a thread could return while another still flushes its folders.
        with self._syncing, self._at("folders", "flush"):
            folders = [self._unsynced.pop() for _ in range(len(self._unsynced))]
            try:
                self.run_all(disk.sync_folder, (f"{self.location}/{f}" for f in folders))
            except BaseException:
                self._unsynced.update(folders)
                raise

    @contextmanager
    def lease(self, *, exclusive: bool = False) -> Iterator[LeaseCheck | None]:
        """Hold both an flock and a lease that is announced in a file.

        Release 0.1 goes by the flock alone, which may not reach other machines.
        """
        mode = fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH
        with ExitStack() as stack:
            with self._at("locks/lease", "lock"):
                folder = self._locks()
                check = None
                if stack.enter_context(disk.flocked(folder / "lease", mode)) is not False:
                    check = stack.enter_context(leases.held(leases.Folder(folder), exclusive))
            yield check
