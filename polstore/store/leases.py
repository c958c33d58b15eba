"""Leases, which keep `gc` and writers apart without a lock.

Each side announces itself before it looks for the other, so at least one of them sees the other.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Protocol

from polstore.errors import Unavailable
from polstore.store import canonical
from polstore.store.backends.interface import LeaseCheck

# How long an announcement of each kind counts unless it is renewed. That of `gc` is short, since a
# dead writer only delays `gc`, while a dead `gc` holds up every writer.
SECONDS = {"write": 3600.0, "gc": 120.0}
_HEARTBEAT_SECONDS = 15


class Board(Protocol):
    """The place where leases are announced. Each name there begins with its kind and a dash."""

    def announce(self, kind: str) -> str:
        """Post an announcement of the kind "write" or "gc", and return its name."""

    def renew(self, name: str) -> None:
        """Mark an announcement as still alive."""

    def require_held(self, name: str) -> None:
        """Raise Unavailable if the other side may have taken the announcer for dead."""

    def has_any(self, kind: str, own: str) -> bool:
        """Return whether there is a live announcement of that kind. `own` names the caller's."""

    def withdraw(self, name: str) -> None:
        """Remove an announcement."""


@contextmanager
def held(board: Board, exclusive: bool) -> Iterator[LeaseCheck | None]:
    """Hold a lease, and yield a function that raises once the lease has lapsed.

    Writers share the lease, and wait while `gc` has it. `gc` takes it as `exclusive`, and gets None
    if any writer has it.
    """
    name = board.announce("gc" if exclusive else "write")
    done = threading.Event()

    def keep_renewing() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            with suppress(Unavailable, OSError):
                board.renew(name)

    heartbeat = threading.Thread(target=keep_renewing, daemon=True)
    heartbeat.start()
    try:
        while not exclusive and board.has_any("gc", name):
            time.sleep(1)
        is_busy = exclusive and board.has_any("write", name)
        yield None if is_busy else lambda: board.require_held(name)
    finally:
        done.set()
        heartbeat.join()
        with suppress(Unavailable, OSError):
            board.withdraw(name)


@cache
def _this_machine() -> str:
    """Return a name that two processes share only if they see each other's process ids."""
    try:
        about = (
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            os.readlink("/proc/self/ns/pid"),
        )
    except OSError:
        about = socket.gethostname(), str(uuid.getnode())
    return canonical.digest(" ".join(about).encode())[:16]


def _has_died(name: str) -> bool:
    """Return whether an announcement is from a process of this machine that has ended."""
    match name.split("-"):
        case [_, machine, process, _] if machine == _this_machine() and process.isdecimal():
            try:
                os.kill(int(process), 0)
            except (OSError, OverflowError) as error:
                return not isinstance(error, PermissionError)
    return False


class Folder:
    """A board in a folder. Each announcement is a file, removed by whoever finds its owner dead."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def announce(self, kind: str) -> str:
        name = f"{kind}-{_this_machine()}-{os.getpid()}-{os.urandom(4).hex()}"
        (self._folder / name).touch(exist_ok=False)
        return name

    def renew(self, name: str) -> None:
        os.utime(self._folder / name)

    def require_held(self, name: str) -> None:
        try:
            self.renew(name)
        except OSError as error:
            raise Unavailable(
                f"the lock {self._folder / name} was lost ({error.strerror}), as happens after a "
                "long pause. Start again."
            ) from None

    def has_any(self, kind: str, own: str) -> bool:
        # Ages are measured on the file system's clock.
        self.require_held(own)
        now = (self._folder / own).stat().st_mtime
        found = False
        for other in self._folder.glob(f"{kind}-*"):
            with suppress(FileNotFoundError):
                if now - other.lstat().st_mtime < SECONDS[kind] and not _has_died(other.name):
                    found = True
                else:
                    other.unlink()
        return found

    def withdraw(self, name: str) -> None:
        (self._folder / name).unlink()
