"""Finds and opens the files that a trainer saves, on the prover's disk or in a sandbox's."""

import fcntl
import os
import posixpath
import re
import resource
import signal
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from polstore import limits
from polstore.errors import UsageError
from polstore.files.checkpoints.anatomy import Torn, dissect
from polstore.files.checkpoints.saved import Files
from polstore.files.reading import File
from polstore.store.arrays import Raw

STEP = "{step}"
SEED = "{seed}"
CHECKPOINT = "{checkpoint}"
_NUMBERED_NAME = re.compile(r"(step|iter)([-_=]?)(\d+)")
_DEPTH = 16
_FEW_FILES = 32


class Stamp(NamedTuple):
    """What changes whenever a file is written."""

    inode: int
    size: int
    modified: int


class Sighting(NamedTuple):
    """A checkpoint as it lies on the disk, whole or not. Its files have names that stay the same
    from one checkpoint to the next. A trainer's outputs have no `path`."""

    path: str | None
    number: int | None
    paths: Mapping[str, str]
    stamps: Mapping[str, Stamp]


def _expression(part: str) -> re.Pattern[str]:
    """Return the regular expression for one part of a pattern, with a group for each {step}."""
    text = re.escape(part).replace(re.escape(STEP), r"(?<!\d)(\d{1,18})(?!\d)")
    return re.compile(re.sub(r"(\\\*)+", ".*?", text))


def check_pattern(pattern: str) -> str:
    """Return a pattern for checkpoints, or raise `UsageError` if it has too many wildcards or an
    unknown placeholder."""
    if pattern.count("*") > limits.WILDCARDS or pattern.count(STEP) > limits.WILDCARDS:
        raise UsageError(f"the pattern {pattern} has over {limits.WILDCARDS} wildcards.")
    if odd := re.search(r"\{(?!step\}|seed\})[^{}]*\}", pattern):
        raise UsageError(
            f"the pattern {pattern} has {odd[0]}. Write {STEP} for the checkpoint's number, "
            "whatever it counts, and * for anything else that varies."
        )
    return pattern


def _stable(name: str, number: int | None) -> str:
    """Return a file's name with the checkpoint's `number` replaced by {step}, since some trainers
    repeat that number in the names inside a checkpoint."""

    def replacement(match: re.Match[str]) -> str:
        word, separator, digits = match.groups()
        return word + separator + STEP if int(digits) == number else match[0]

    return _NUMBERED_NAME.sub(replacement, name)


def is_being_written(descriptor: int) -> bool | None:
    """Whether any process has the file open for writing. None if the system cannot tell.

    Linux grants a read lease only if none has. It is given back at once, so no writer waits.
    """
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # The usual signal would kill us.
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True
    except (OSError, AttributeError):
        return None
    return False


def _allow_many_open_files() -> None:
    """Raise the limit on open files as far as is allowed. A checkpoint may have files for each of a
    thousand ranks, and several checkpoints are held at a time."""
    with suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class Disk:
    """The files that a trainer in `folder` sees.

    In a sandbox they all lie under `root`, and are hostile: no link is followed there, and only
    plain files are opened. `entering` is called with each folder before it is looked into.
    """

    def __init__(self, folder: str, root: Path | None = None) -> None:
        self._folder = folder
        self._root = root
        self.entering: Callable[[str], None] = lambda folder: None

    def absolute(self, path: str) -> str:
        return "/" + posixpath.normpath(posixpath.join(self._folder, path)).lstrip("/")

    def relative(self, path: str) -> str:
        """A path as a proof names it: from the working folder if it lies in that."""
        return self.absolute(path).removeprefix(f"{self._folder.rstrip('/')}/")

    def here(self, path: str) -> Path:
        """Where this process finds what the trainer calls `path`."""
        return Path(self._root or "/", self.absolute(path).lstrip("/"))

    def _status(self, path: str) -> os.stat_result | None:
        """Return a path's status, or None if it is missing or, in a sandbox, leads through a
        link."""
        with suppress(OSError):
            here = self.here(path)
            if not self._root or os.path.realpath(here) == str(here):
                return os.stat(here, follow_symlinks=not self._root)
        return None

    def _enter(self, path: str) -> bool:
        """Return whether a path is a folder, and call `entering` with it if so."""
        status = self._status(path)
        is_folder = status is not None and stat.S_ISDIR(status.st_mode)
        if is_folder:
            self.entering(str(self.here(path)))
        return is_folder

    def _names(self, path: str) -> list[str]:
        with suppress(OSError):
            return sorted(os.listdir(self.here(path)))
        return []

    def matches(self, pattern: str) -> dict[int | None, list[str]]:
        """Return the paths that fit a pattern, by their {step}, or under None if it has no
        {step}."""
        found: list[tuple[str, set[int]]] = [("/" if pattern.startswith("/") else "", set())]
        for part in pattern.split("/"):
            if not part:
                continue
            folders = [(path, numbers) for path, numbers in found if self._enter(path)]
            if STEP not in part and "*" not in part:
                found = [(posixpath.join(path, part), numbers) for path, numbers in folders]
                continue
            expression = _expression(part)
            found = []
            for path, numbers in folders:
                for name in self._names(path):
                    match = expression.fullmatch(name)
                    # As in a shell, only a part that begins with a dot matches a hidden name.
                    if match and name.startswith(".") == part.startswith("."):
                        steps = {int(digits) for digits in match.groups()}
                        found.append((posixpath.join(path, name), numbers | steps))
        by_number: dict[int | None, list[str]] = {}
        for path, numbers in found:
            if len(numbers) <= 1 and os.path.lexists(self.here(path)):
                by_number.setdefault(min(numbers, default=None), []).append(path)
        return by_number

    def _files(self, path: str, inside: str = "") -> Iterator[tuple[str, str, Stamp]]:
        """Yield each plain file at or below `path`: its name inside that, its path and its
        stamp."""
        status = self._status(path)
        if status and stat.S_ISREG(status.st_mode):
            yield inside, path, Stamp(status.st_ino, status.st_size, status.st_mtime_ns)
        elif inside.count("/") < _DEPTH and self._enter(path):
            for name in self._names(path)[: limits.SAVED_FILES + 1]:
                yield from self._files(posixpath.join(path, name), posixpath.join(inside, name))

    def checkpoint(self, paths: list[str], number: int | None) -> Sighting:
        """Return the files at or below `paths` as one checkpoint. There are several paths if they
        share its number, such as a file for each rank."""
        own = {}
        stamps = {}
        for position, top in enumerate(paths):
            for inside, path, stamp in self._files(top):
                name = _stable(inside, number)
                if len(paths) > 1:
                    name = posixpath.join(f"part{position}", name).rstrip("/")
                name = name or "checkpoint"
                own[name] = path
                stamps[name] = stamp
        return Sighting(paths[0], number, own, stamps)

    def named(self, paths: Mapping[str, str]) -> Sighting:
        """Return those of the files in `paths` that exist, under the names that it gives them."""
        stamps = {name: stamp for name, path in paths.items() for _, _, stamp in self._files(path)}
        return Sighting(None, None, {name: paths[name] for name in stamps}, stamps)

    def outputs(self, outputs: Iterable[str], pattern: str | None, seed: int) -> Sighting:
        """Return the files of a trainer's outputs. A folder of outputs may also hold the
        checkpoints that fit `pattern`, and these are left out."""
        matches = self.matches(pattern).values() if pattern else ()
        checkpoints = {self.absolute(path) for paths in matches for path in paths}
        own = {}
        stamps = {}
        for position, output in enumerate(outputs):
            top = output.replace(SEED, str(seed))
            below = (path for path in checkpoints if path.startswith(f"{self.absolute(top)}/"))
            left_out = tuple(f"{path}/" for path in below)
            for inside, path, stamp in self._files(top):
                if not f"{self.absolute(path)}/".startswith(left_out):
                    name = posixpath.join(f"output{position}", inside or posixpath.basename(output))
                    own[name] = path
                    stamps[name] = stamp
        return Sighting(None, None, own, stamps)

    def _open(self, path: str) -> int:
        """Return a descriptor for reading a file. In a sandbox it must be a plain file inside
        it."""
        here = self.here(path)
        if not self._root:
            return os.open(here, os.O_RDONLY | os.O_NONBLOCK)
        # Merely opening a device can do harm, so first see what the path leads to by now.
        handle = os.open(here, os.O_PATH | os.O_NOFOLLOW)
        try:
            opened = f"/proc/self/fd/{handle}"
            is_inside = os.readlink(opened).startswith(f"{self._root}/")
            if not (is_inside and stat.S_ISREG(os.fstat(handle).st_mode)):
                raise FileNotFoundError(0, "it is no plain file")
            return os.open(opened, os.O_RDONLY | os.O_NONBLOCK)
        finally:
            os.close(handle)

    def hold(self, seen: Sighting) -> tuple[Files, bool | None]:
        """Open a checkpoint's files, which can then be read even if the trainer deletes them.

        Returns them, and whether any is still open for writing, or None if the system cannot tell.
        Raises `Torn` unless they are as they were seen, and each is whole. Reading one that has
        changed since raises too.
        """
        if not 0 < len(seen.paths) <= limits.SAVED_FILES:
            where = seen.path or "the trainer's output"
            raise Torn(f"{where} holds no plain file, or over {limits.SAVED_FILES}.")
        if len(seen.paths) > _FEW_FILES:
            _allow_many_open_files()
        contents = {}
        writing = set()
        try:
            for name, path in seen.paths.items():
                with open(self._open(path), "rb") as opened:
                    file = File(Path(path), opened)
                    status = os.fstat(opened.fileno())
                    writing.add(is_being_written(opened.fileno()))
                if seen.stamps[name] != (status.st_ino, status.st_size, status.st_mtime_ns):
                    raise Torn(f"{path} is still being written.")
                contents[name] = Raw("uint8", (file.size,), file.read)
            files = Files(seen.paths, contents, dissect(contents, seen.paths))
        except OSError as error:
            raise Torn(f"{path} cannot be read: {error.strerror}.") from None
        except UsageError as error:
            raise Torn(str(error)) from None
        if True in writing:
            return files, True
        return files, (None if None in writing else False)
