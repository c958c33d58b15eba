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
# A lock that is a file is taken for a dead process's after this long.
_STALE_SECONDS = 120


def flush(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's own cache."""
    if full := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(descriptor, full)
            return
        except OSError as error:
            if error.errno not in {*_UNSUPPORTED, errno.ENOTTY}:
                raise
    os.fsync(descriptor)


def sync_folder(folder: Path | str) -> None:
    """Where that cannot be done, a name is as durable as it can be made."""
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
    """Yields whether the lock is held, or None if this file system has no such locks."""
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
def _by_a_file(path: str) -> Iterator[None]:
    seen = None
    since = 0.0
    while True:
        with suppress(FileExistsError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
            break
        # Clocks differ between machines, so it is stale once it has been seen unchanged for long.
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
    """For a short time, and against other threads too."""
    with flocked(path, fcntl.LOCK_EX) as held:
        if held:
            yield
        else:
            with _by_a_file(f"{path}.held"):
                yield


def name_if_new(staged: str, path: Path | str, lock: Path) -> bool:
    """Give a file that name unless it is taken. `lock` serves where there are no hard links."""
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
