"""Decides when a checkpoint that a trainer is saving is whole.

Each of its files must parse, be closed, and have stayed as it is for a moment. That is 0.03 s on a
local disk, 2 s where the system cannot tell whether a file is open, and 30 s where it says that one
is, as NFS does of every file. Linux grants a read lease only if no process has the file open for
writing, so this needs no hook in the trainer. Also:

- A numbered folder, or a pattern with `*`, must have all the files of the checkpoint before. The
  first is whole once a later one has the same files, or the trainer has exited with 0.
- In a folder that is overwritten, every file that a save rewrites must be new. The first save only
  shows which those are, and is missed.

Missing a checkpoint only makes an interval longer, so whatever is in doubt is left. A trainer can
also say when one is whole, by running `polstore commit PATH`.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from polstore.files.checkpoints.anatomy import Torn
from polstore.files.checkpoints.saved import Files
from polstore.rerun.places import STEP, Disk, Sighting, Stamp

# How many seconds a checkpoint's files must stay as they are, by whether one is open for writing.
# None means that the system cannot tell. A network file system may say True of every file.
_QUIET = {False: 0.03, None: 2.0, True: 30.0}
# The same for a checkpoint that is the first, or has files that the one before had not.
_QUIET_IF_NEW = 1.0
# This many checkpoints are kept open at a time, in case the trainer deletes them.
_OPEN = 6


class Whole(NamedTuple):
    """A checkpoint that is completely saved: where it was seen, and its files, held open."""

    seen: Sighting
    files: Files


class Pattern(NamedTuple):
    """What a trainer's checkpoints consist of: each file's size, and which of them hold tensors."""

    sizes: Mapping[str, int]
    with_tensors: frozenset[str]

    @classmethod
    def of(cls, files: Files) -> "Pattern":
        sizes = {name: content.nbytes for name, content in files.contents.items()}
        return cls(sizes, frozenset(n for n, found in files.anatomies.items() if found.tensors))

    def is_met_by(self, files: Files, *, after_failure: bool) -> bool:
        """Whether `files` has every file of this pattern, with tensors wherever those are expected.

        A killed trainer leaves closed files of any length. So `after_failure`, a file whose format
        cannot show that it was cut must be at least as long as before.
        """
        own = Pattern.of(files)
        if not (self.sizes.keys() <= own.sizes.keys() and self.with_tensors <= own.with_tensors):
            return False
        formless = (
            name
            for name in self.sizes
            if files.anatomies[name].kind in ("text", "other") and not name.endswith(".json")
        )
        return not after_failure or all(own.sizes[name] >= self.sizes[name] for name in formless)


@dataclass
class _Track:
    """A checkpoint that is being watched, for as long as its files stay as they were `seen`.

    It has `files` once they were found sound and quiet, and is not opened until it has been quiet
    for `not_before` seconds. It `is_gone` once the trainer has begun to delete it.
    """

    seen: Sighting
    since: float = field(default_factory=time.monotonic)
    files: Files | None = None
    is_gone: bool = False
    not_before: float = _QUIET[False]

    @property
    def quiet(self) -> float:
        """For how many seconds its files have not changed."""
        return time.monotonic() - self.since


class Watcher(ABC):
    """Finds the checkpoints that become whole at a path `pattern`.

    `known` is what the run's last checkpoint consisted of. `has_no_tensors` is the path of a
    checkpoint that is in no format that we read.
    """

    def __init__(self, disk: Disk, pattern: str, known: Pattern | None) -> None:
        self._disk = disk
        self._pattern = pattern
        self._known = known
        self.has_no_tensors: str | None = None

    def _hold(self, track: _Track, *, has_ended: bool) -> None:
        """Open a checkpoint's files and set `track.files`, if they are sound, hold tensors, and
        have been quiet for long enough. Once the trainer `has_ended`, there is no need to wait."""
        if track.files or track.is_gone or not (has_ended or track.quiet >= track.not_before):
            return
        try:
            files, is_being_written = self._disk.hold(track.seen)
        except Torn:
            track.not_before = 2 * track.quiet
            return
        if not has_ended and track.quiet < _QUIET[is_being_written]:
            track.not_before = min(1.5 * track.quiet, _QUIET[is_being_written])
        elif files.tensors:
            track.files = files
        else:
            track.not_before = 2 * track.quiet
            if has_ended or track.quiet > _QUIET[True]:
                self.has_no_tensors = track.seen.path

    def _is_one_file(self, seen: Sighting) -> bool:
        return "*" not in self._pattern and [*seen.paths.values()] == [seen.path]

    @abstractmethod
    def ignore_what_is_there(self) -> None:
        """Ignore the checkpoints that are on the disk now, unless the trainer writes them again."""

    @abstractmethod
    def look(self, room: int, code: int | None = None) -> Iterator[Whole]:
        """Yield up to `room` checkpoints that have become whole. `code` is the trainer's exit code,
        or None while it runs."""


class Numbered(Watcher):
    """The watcher for a pattern with {step}. Checkpoints up to number `last` are stored already."""

    def __init__(self, disk: Disk, pattern: str, known: Pattern | None, last: int) -> None:
        super().__init__(disk, pattern, known)
        self._last = last
        self._tracks: dict[int, _Track] = {}
        self._old: dict[str, Mapping[str, Stamp]] = {}

    def ignore_what_is_there(self) -> None:
        for number, paths in self._disk.matches(self._pattern).items():
            self._old |= {path: self._disk.checkpoint([path], number).stamps for path in paths}

    def _sightings(self) -> dict[int, Sighting]:
        found: dict[int, Sighting] = {}
        matches = self._disk.matches(self._pattern)
        for number in sorted(n for n in matches if n is not None and n > self._last):
            paths = [path for path in matches[number] if not self._is_old(path, number)]
            if paths:
                found[number] = self._disk.checkpoint(paths, number)
        return found

    def _is_old(self, path: str, number: int) -> bool:
        """Whether a path is to be ignored, as nothing in it was written since
        `ignore_what_is_there`."""
        if path not in self._old:
            return False
        stamps = self._disk.checkpoint([path], number).stamps
        return stamps.items() <= self._old[path].items()

    def _follow(self) -> None:
        """Bring the tracks up to date with the disk. A checkpoint that changed gets a new track."""
        found = self._sightings()
        for number, track in [*self._tracks.items()]:
            left = found[number].stamps if number in found else {}
            # Once a later one exists, a checkpoint that only loses files is being deleted.
            is_later = any(other > number for other in found)
            if track.files and is_later and left.items() < track.seen.stamps.items():
                track.is_gone = True
            if not track.is_gone and track.seen != found.get(number):
                del self._tracks[number]
        for number, seen in found.items():
            self._tracks.setdefault(number, _Track(seen))

    def _is_whole(self, number: int, track: _Track, code: int | None) -> bool:
        if track.files is None:
            return False
        is_settled = code is not None or track.is_gone or track.quiet > _QUIET_IF_NEW
        if self._known:
            is_usual = self._known.sizes.keys() == track.seen.paths.keys()
            is_met = self._known.is_met_by(track.files, after_failure=bool(code))
            return is_met and (is_usual or is_settled)
        if self._is_one_file(track.seen):
            return True
        # Nothing says how many files the first one will have, until a later one has as many.
        later = [each.seen.paths.keys() for n, each in self._tracks.items() if n > number]
        own = track.seen.paths.keys()
        return is_settled and (own in later or code == 0) and not any(own < each for each in later)

    def look(self, room: int, code: int | None = None) -> Iterator[Whole]:
        self._follow()
        held = 0
        for number, track in sorted(self._tracks.items()):
            if held >= room + _OPEN:
                break
            self._hold(track, has_ended=code is not None)
            held += bool(track.files)
            if room and track.files and self._is_whole(number, track, code):
                room -= 1
                held = 0
                self._known = Pattern.of(track.files)
                self._last = number
                self._tracks = {n: each for n, each in self._tracks.items() if n > number}
                yield Whole(track.seen, track.files)
        gone = sorted(number for number, track in self._tracks.items() if track.is_gone)
        for number in gone[: -(_OPEN // 2)]:
            del self._tracks[number]


class InPlace(Watcher):
    """The watcher for a checkpoint that the trainer overwrites. Its files must be from one save."""

    def __init__(self, disk: Disk, pattern: str, known: Pattern | None) -> None:
        super().__init__(disk, pattern, known)
        self._track: _Track | None = None
        self._old: set[str] = set()
        # The files as the last save left them.
        self._saved: dict[str, Stamp] = {}
        # The files as they were last seen.
        self._previous: Mapping[str, Stamp] = {}
        # The files that each save writes anew.
        self._rewritten = {*known.sizes} if known else set()
        # The file that a save writes first.
        self._leader: str | None = None

    def ignore_what_is_there(self) -> None:
        paths = self._disk.matches(self._pattern).get(None, [])
        if "*" in self._pattern:
            self._old = {str((path, self._disk.checkpoint([path], None).stamps)) for path in paths}
        elif paths:
            self._previous = self._disk.checkpoint(paths, None).stamps
            self._saved = dict(self._previous)

    def _sighting(self) -> Sighting | None:
        paths = self._disk.matches(self._pattern).get(None, [])
        if self._old:
            each = {path: self._disk.checkpoint([path], None).stamps for path in paths}
            paths = [path for path in paths if str((path, each[path])) not in self._old]
        return self._disk.checkpoint(paths, None) if paths else None

    def _fresh(self, stamps: Mapping[str, Stamp]) -> set[str]:
        """Return the names of the files that have been written since the last complete save."""
        return {name for name, stamp in stamps.items() if stamp != self._saved.get(name)}

    def _note(self, stamps: Mapping[str, Stamp]) -> None:
        """Take in a new sighting. A file that is written a second time shows that a new save has
        begun, and so which files a save writes."""
        before = self._fresh(self._previous)
        again = {name for name in before & stamps.keys() if stamps[name] != self._previous[name]}
        if again:
            began = min(stamps[name].modified for name in again)
            ended = {n: stamp for n, stamp in stamps.items() if stamp.modified < began}
            self._rewritten = (before | self._fresh(ended)) & stamps.keys()
            self._saved = {**self._previous, **ended}
        self._previous = stamps

    def _is_whole(self, seen: Sighting, files: Files, code: int | None) -> bool:
        fresh = self._fresh(seen.stamps)
        if not fresh:
            return False
        if self._known and not self._known.is_met_by(files, after_failure=bool(code)):
            return False
        if code == 0 or self._is_one_file(seen):
            return True
        times = sorted(seen.stamps[name].modified for name in fresh)
        # If the file that a save begins with is much the newest, the others are of the one before.
        is_ahead = len(times) > 1 and times[-1] - times[-2] > 1e9 * _QUIET[False]
        if is_ahead and self._leader in fresh and seen.stamps[self._leader].modified == times[-1]:
            return False
        return bool(self._rewritten) and self._rewritten <= fresh

    def look(self, room: int, code: int | None = None) -> Iterator[Whole]:
        seen = self._sighting()
        if seen is None:
            return
        if not self._track or self._track.seen != seen:
            self._track = _Track(seen)
        self._hold(self._track, has_ended=code is not None)
        files = self._track.files
        if files is None:
            return
        self._note(seen.stamps)
        if room and self._is_whole(seen, files, code):
            self._leader = min(self._fresh(seen.stamps), key=lambda n: seen.stamps[n].modified)
            self._known = Pattern.of(files)
            self._saved = dict(seen.stamps)
            yield Whole(seen, files)


def watcher(disk: Disk, pattern: str, known: Pattern | None, last: int | None) -> Watcher:
    """Return the watcher that fits `pattern`. `last` is the number of the last stored
    checkpoint."""
    if STEP in pattern:
        return Numbered(disk, pattern, known, -1 if last is None else last)
    return InPlace(disk, pattern, known)
