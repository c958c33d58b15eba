"""Notices which files of the working folder the trainer reads. Only those become its source.

The candidates are its text files of up to 1 MiB that git does not ignore, as they were at the first
start. Linux does not say who read a file, so until the first checkpoint any reader counts. After
it, only files count that the source mentions. With a launcher, or without inotify, all candidates
are source.
"""

import os
import posixpath
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from polstore.errors import UsageError
from polstore.proof import trainers as t
from polstore.prover.command import secrets
from polstore.prover.command.describing import REMEDY, Described
from polstore.rerun.source import read_file

_CACHE = "__pycache__"
# At most this many files that a rerun will lack are named.
_WARNINGS = 3


class Secret(UsageError):
    """Raised when a file that the trainer reads seems to hold a key or a password."""


class Reads:
    """Watches some folders. Iterating it yields the names of the files that any process on this
    machine has read in them since the last time."""

    def __init__(self, top: Path, folders: list[str]) -> None:
        """Watch `folders`, which are relative to `top`. Raise OSError where the system cannot."""
        if sys.platform != "linux":
            raise OSError("this system has no inotify")
        from inotify_simple import INotify, flags

        self._events = INotify(nonblocking=True)
        self._folders = {}
        self._is_folder = flags.ISDIR
        # Python reads a module's cached form in place of its source.
        for folder in (*folders, *(posixpath.join(folder, _CACHE) for folder in folders)):
            with suppress(FileNotFoundError, PermissionError):
                watch = self._events.add_watch(top / folder, flags.ACCESS | flags.CLOSE_NOWRITE)
                self._folders[watch] = folder

    def __iter__(self) -> Iterator[str]:
        for event in self._events.read(timeout=0):
            if event.wd in self._folders and event.name and not event.mask & self._is_folder:
                name = posixpath.join(self._folders[event.wd], event.name)
                yield re.sub(rf"{_CACHE}/([^./]+)\.[^/]*pyc$", r"\1.py", name)

    def close(self) -> None:
        self._events.close()


class Opened:
    """Collects in `source` the files that the trainer reads, on top of the `earlier` ones.

    `is_input_or_saved` says whether a path is an input, or something that the trainer saves.
    """

    def __init__(
        self,
        described: Described,
        earlier: t.Source,
        is_input_or_saved: Callable[[str], bool],
        warn: Callable[[str], None],
    ) -> None:
        self.source = earlier
        self._described = described
        self._is_input_or_saved = is_input_or_saved
        self._warn = warn
        self._top = Path(described.trainer.folder)
        self._began = time.time_ns()
        self._seals = {*described.trainer.seals}
        self._seen = {*earlier.files}
        self._reads: Reads | None = None
        self._warnings = 0

    def start(self, *, is_elsewhere: bool) -> None:
        """Add the files that the command names, and begin to watch. Raise `Secret` if a file holds
        one.

        Where reads cannot be seen, as when the trainer runs elsewhere, all possible files are
        added.
        """
        words = re.split(r"[\s=;&|'\"]+", " ".join(self._described.trainer.command))
        named = {os.path.relpath(word, self._top) for word in words if word}
        for name in sorted(named & self._described.files.keys()):
            self._take(name)
        try:
            self._reads = None if is_elsewhere else Reads(self._top, self._described.folders)
        except OSError as error:
            self._warn(
                f"cannot see which files the trainer reads ({error}), so all count as source."
            )
        if self._reads is None:
            for name in self._described.files:
                self._take(name)

    def _warn_of_missing(self, name: str, why: str) -> None:
        self._warnings += 1
        if self._warnings <= _WARNINGS:
            self._warn(f"the trainer read {name}, which a rerun will not have: {why}")

    def _take(self, name: str) -> None:
        """Add a file to the source, or warn that a rerun will lack it. Raise `Secret` if it holds
        one."""
        if name in self._seen:
            return
        self._seen.add(name)
        file = self._described.files.get(name)
        if file is None:
            with suppress(OSError):
                is_old = (self._top / name).stat().st_ctime_ns < self._began
                if is_old and not self._is_input_or_saved(name):
                    self._warn_of_missing(
                        name, "it is not small text, or git ignores it. Give it as --input."
                    )
        elif t.seal(name, file) not in self._seals:
            self._warn_of_missing(name, "it is not as it was when the run first started.")
        elif secret := secrets.find(file.content.decode(errors="replace")):
            kind, line = secret
            raise Secret(
                f"line {line} of {name} seems to hold {kind}, and the trainer's source "
                f"is stored. {REMEDY} Or move it to a file that git ignores."
            )
        else:
            self.source = t.Source(self.source.files | {name: file})
            # A script that appends to its own log also reads it, and that does no harm.
            now = read_file(self._top / name)
            if name.endswith(".py") and now and now[0] != file.content:
                self._warn(f"{name} has changed since the run began, and a rerun gets the old one.")

    def _is_mentioned(self, name: str) -> bool:
        """Whether the command or the source so far has the name of the file, or of its package."""
        path = Path(name)
        word = os.fsencode(path.parent.name if path.stem == "__init__" else path.stem)
        command = os.fsencode(" ".join(self._described.trainer.command))
        return any(
            word in text for text in (command, *(f.content for f in self.source.files.values()))
        )

    def look(self, *, is_under_way: bool) -> None:
        """Add the files that were read since the last call. Raise `Secret` if one holds a secret,
        and leave that file out.

        The system does not say who read a file. In a long run that is often an editor or a backup,
        so once the run `is_under_way`, only files count that its source mentions.
        """
        if self._reads is None:
            return
        found = None
        for name in self._reads:
            try:
                if name not in self._seen and (not is_under_way or self._is_mentioned(name)):
                    self._take(name)
            except Secret as secret:
                found = secret
        if found:
            raise found

    def close(self) -> None:
        if self._reads:
            self._reads.close()
