"""A store in a folder. obstore's own local store never calls fsync, so this one is ours."""

import errno
import fcntl
import os
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from polstore import home, limits
from polstore.errors import Damaged, Unavailable
from polstore.store.backend import Backend, Bytes, LeaseCheck

_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


class LocalBackend(Backend):
    remote = False
    # A writer mostly waits for its fsync, and the disk serves many that wait with one flush.
    threads = 32

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__()
        self.location = self.address = os.path.realpath(os.path.expanduser(folder))
        self._unsynced: set[str] = set()
        self._syncing = threading.Lock()

    @contextmanager
    def _at(self, key: str, doing: str) -> Iterator[str]:
        try:
            yield f"{self.location}/{key}"
        except OSError as error:
            remedy = "Free some space" if error.errno == errno.ENOSPC else "Mend that"
            raise Unavailable(
                f"cannot {doing} {key} in {self.location}: {error.strerror}. "
                f"{remedy} and try again."
            ) from error

    def _read(self, key: str, length: int, whole: bool) -> tuple[int, bytes] | None:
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
                if whole:
                    self.check_size(key, status.st_size, length)
                wanted, parts = min(status.st_size, length), []
                while wanted and (part := os.read(descriptor, wanted)):
                    parts.append(part)
                    wanted -= len(part)
                return status.st_size, b"".join(parts)
            finally:
                os.close(descriptor)

    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        if (found := self._read(key, limit, whole=True)) is None:
            return None
        self.count(key, found[0])
        return found[1]

    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        return self._read(key, length, whole=False)

    def _named(self, key: str) -> None:
        """Have the next `sync` cover every folder on the way to a key that now exists."""
        while key:
            key = os.path.dirname(key)
            self._unsynced.add(key)

    @contextmanager
    def _staged(self, data: Bytes, target: str) -> Iterator[str]:
        """A temporary file whose content is on disk before it gets its real name."""
        path = f"{self.location}/tmp/{os.urandom(12).hex()}"
        if not os.path.isdir(os.path.dirname(path)):
            home.make_folder(Path(path).parent, 0o777)
        try:
            with open(path, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.makedirs(os.path.dirname(target), exist_ok=True)
            yield path
        finally:
            with suppress(FileNotFoundError):
                os.unlink(path)

    def _link(self, staged: str, path: str) -> bool:
        try:
            os.link(staged, path)
        except FileExistsError:
            return False
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            with self._lock("locks/create", fcntl.LOCK_EX):
                if os.path.lexists(path):
                    return False
                os.rename(staged, path)
        return True

    def create(self, key: str, data: Bytes) -> bool:
        with self._at(key, "write") as path:
            created = not os.path.lexists(path)
            if created:
                with self._staged(data, path) as staged:
                    created = self._link(staged, path)
        # Also if another wrote it, since that writer may have died before making it durable.
        self._named(key)
        return created

    def put(self, key: str, data: Bytes) -> None:
        with self._at(key, "write") as path, self._staged(data, path) as staged:
            os.replace(staged, path)
        self._named(key)

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        with self._lock("locks/update", fcntl.LOCK_EX):
            if (data := change(self.get(key, limits.NOTE_BYTES))) is not None:
                self.put(key, data)
            self._named(key)
            self.sync()

    def delete(self, key: str) -> None:
        with self._at(key, "remove") as path, suppress(FileNotFoundError):
            os.unlink(path)

    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        with self._at(prefix, "list") as path:
            # A link could lead `gc` or `push` to files outside the store.
            if not os.path.isdir(path) or os.path.realpath(path) != os.path.normpath(path):
                return
            for folder, _, names in os.walk(path, onerror=_unless_gone):
                for name in names:
                    with suppress(FileNotFoundError):
                        status = os.lstat(file := os.path.join(folder, name))
                        if stat.S_ISREG(status.st_mode):
                            yield os.path.relpath(file, self.location), status.st_size

    def sync(self) -> None:
        # One at a time, or a thread could return while another still flushes its folders.
        with self._syncing, self._at("folders", "flush"):
            folders = [self._unsynced.pop() for _ in range(len(self._unsynced))]
            try:
                self.run_all(home.sync_folder, (f"{self.location}/{f}" for f in folders))
            except BaseException:
                self._unsynced.update(folders)
                raise

    @contextmanager
    def _lock(self, key: str, mode: int) -> Iterator[bool]:
        with self._at(key, "lock") as path:
            home.make_folder(Path(path).parent, 0o777)
            descriptor = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o666)
        try:
            with self._at(key, "lock"):
                try:
                    fcntl.flock(descriptor, mode)
                    held = True
                except BlockingIOError:
                    held = False
            yield held
        finally:
            # Closing alone would leave the lock with any forked DataLoader worker.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)

    @contextmanager
    def lease(self, *, exclusive: bool = False) -> Iterator[LeaseCheck | None]:
        mode = fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH
        with self._lock("locks/lease", mode) as held:
            yield (lambda: None) if held else None
