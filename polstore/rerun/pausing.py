"""Holds a rerun still whenever it has saved a file, until the auditor has looked.

Otherwise a quick trainer could overwrite or delete the checkpoint that is wanted. The kernel itself
sends the trainer SIGSTOP with each inotify event, so there is no race. Processes that have left its
group run on, and their files are merely looked at often.
"""

import fcntl
import os
import select
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

# The longest wait for an event, in seconds.
_PATIENCE = 0.02


class Pauser:
    """Stops a group of processes whenever a file is made, written or moved into a watched folder.
    Without inotify it stops nothing, and `go_on` only sleeps."""

    def __init__(self) -> None:
        self._group: int | None = None
        self._events = None
        self._has_had_events = False
        if sys.platform == "linux":
            from inotify_simple import INotify, flags

            self._mask = flags.CLOSE_WRITE | flags.MOVED_TO | flags.CREATE
            self._mask |= flags.ONLYDIR | flags.DONT_FOLLOW
            with suppress(OSError):
                self._events = INotify(nonblocking=True)

    def watch(self, folder: str) -> None:
        if self._events:
            with suppress(OSError):
                self._events.add_watch(folder, self._mask)

    def hold(self, group: int | None) -> None:
        """From now on, each event stops that group of processes."""
        if self._events and group:
            self._group = group
            events = self._events.fileno()
            fcntl.fcntl(events, fcntl.F_SETOWN, -group)
            fcntl.fcntl(events, fcntl.F_SETSIG, signal.SIGSTOP)
            fcntl.fcntl(events, fcntl.F_SETFL, fcntl.fcntl(events, fcntl.F_GETFL) | os.O_ASYNC)

    def _is_stopped(self) -> bool:
        with suppress(OSError):
            return Path(f"/proc/{self._group}/stat").read_text().rpartition(") ")[2].startswith("T")
        return False

    def go_on(self) -> None:
        """Lets the trainer run until there may be something new to look at."""
        if not self._events:
            time.sleep(_PATIENCE / 4)
            return
        # Waking a trainer that runs could undo a stop that comes at this very moment.
        is_held = self._has_had_events or self._is_stopped()
        if not self._events.read(timeout=0):
            if self._group and is_held:
                with suppress(ProcessLookupError):
                    os.killpg(self._group, signal.SIGCONT)
            select.select([self._events], [], [], _PATIENCE)
            self._has_had_events = bool(self._events.read(timeout=0))

    def close(self) -> None:
        if self._events:
            self._events.close()
