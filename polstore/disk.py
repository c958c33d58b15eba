"""Durable files and locks, also where a file system lacks flock, hard links or synced folders."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL}
_NO_LOCKS = {*_UNSUPPORTED, errno.ENOLCK}
_NO_LINKS = {*_UNSUPPORTED, errno.EPERM, errno.EACCES, errno.EMLINK}
_NO_SYNC = {*_UNSUPPORTED, errno.EBADF, errno.EACCES, errno.EPERM}
# A lock file that has not changed for this long is assumed to belong to a dead process.
_STALE_SECONDS = 120


def flush(descriptor: int) -> None:
    """Make a file's content durable. On macOS, fsync alone leaves it in the drive's own cache."""
    if full := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(descriptor, full)
            return
        except OSError as error:
            if error.errno not in {*_UNSUPPORTED, errno.ENOTTY}:
                raise
    os.fsync(descriptor)


def sync_folder(folder: Path | str) -> None:
    """Make the names in a folder durable. Do nothing where a folder cannot be synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def make_folder(folder: Path, mode: int = 0o700) -> Path:
    """Create `folder` and its parents so that they survive a power cut."""
    if not folder.is_dir():
        make_folder(folder.parent, mode)
        folder.mkdir(mode, exist_ok=True)
        sync_folder(folder.parent)
    return folder


@contextmanager
def flocked(path: Path | str, operation: int) -> Iterator[bool | None]:
    """Hold an flock of the kind `operation` on a file, which is created if absent.

    Yields whether the lock was obtained, or None if this file system has no such locks.
    """
    descriptor = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o666)
    held = None
    try:
        try:
            fcntl.flock(descriptor, operation)
            held = True
        except BlockingIOError:
            held = False
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        yield held
    finally:
        if held:  # Closing alone would leave the lock with any forked DataLoader worker.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


@contextmanager
def _lock_file(path: str) -> Iterator[None]:
    """Hold a lock by creating the file `path`, for file systems without flock."""
    seen = None
    since = 0.0
    while True:
        with suppress(FileExistsError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
            break
        # Clocks differ between machines, so the file's age is counted from when we first saw it.
        with suppress(FileNotFoundError):
            if (changed := os.lstat(path).st_mtime_ns) != seen:
                seen = changed
                since = time.monotonic()
            elif time.monotonic() - since > _STALE_SECONDS:
                os.unlink(path)
        time.sleep(0.01)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            os.unlink(path)


@contextmanager
def locked(path: Path | str) -> Iterator[None]:
    """Hold an exclusive lock on `path`, against other processes and other threads.

    Hold it only briefly: without flock, a lock that is held for long is taken to be stale.
    """
    with flocked(path, fcntl.LOCK_EX) as held:
        if held:
            yield
        else:
            with _lock_file(f"{path}.held"):
                yield


def name_if_new(staged: str, path: Path | str, lock: Path) -> bool:
    """Give the file `staged` the name `path` unless that is taken, and return whether it got it.

    Where there are no hard links, the file is renamed while `lock` is held.
    """
    try:
        os.link(staged, path)
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
        make_folder(lock.parent, 0o777)
        with locked(lock):
            if os.path.lexists(path):
                return False
            os.rename(staged, path)
    return True
