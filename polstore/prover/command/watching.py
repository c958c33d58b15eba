"""Decides when a checkpoint that a trainer is saving is whole. docs/recording.md lists the rules.

Missing one only makes an interval longer, so whatever is in doubt is left.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from polstore.files.checkpoints.anatomy import Torn
from polstore.files.checkpoints.saved import Files
from polstore.rerun.places import STEP, Disk, Sighting, Stamp

# How many seconds a checkpoint's files must stay as they are: if none is open for writing, if the
# system cannot tell, and if one is. A network file system may say that of every file.
_QUIET = {False: 0.03, None: 2.0, True: 30.0}
# And if it has files that the one before had not, or is the first.
_QUIET_IF_NEW = 1.0
# So many checkpoints are kept open at a time, in case the trainer deletes them.
_OPEN = 6


class Whole(NamedTuple):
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
        """A killed trainer leaves closed files of any length, which only their form can expose."""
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
    """One state of a checkpoint on the disk. It has `files` once it was found sound and quiet."""

    seen: Sighting
    since: float = field(default_factory=time.monotonic)
    files: Files | None = None
    is_gone: bool = False
    not_before: float = _QUIET[False]

    @property
    def quiet(self) -> float:
        return time.monotonic() - self.since


class Watcher(ABC):
    """`known` is what the run's last checkpoint consisted of. `has_no_tensors` names a checkpoint
    that is in no format that we read."""

    def __init__(self, disk: Disk, pattern: str, known: Pattern | None) -> None:
        self._disk = disk
        self._pattern = pattern
        self._known = known
        self.has_no_tensors: str | None = None

    def _hold(self, track: _Track, *, has_ended: bool) -> None:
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
        """Only what the trainer writes from now on counts."""

    @abstractmethod
    def look(self, room: int, code: int | None = None) -> Iterator[Whole]:
        """Up to `room` checkpoints that have become whole. `code` is the trainer's exit code."""


class Numbered(Watcher):
    """For checkpoints with a {step}. Those up to `last` are stored already."""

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
        if path not in self._old:
            return False
        stamps = self._disk.checkpoint([path], number).stamps
        return stamps.items() <= self._old[path].items()

    def _follow(self) -> None:
        found = self._sightings()
        for number, track in [*self._tracks.items()]:
            left = found[number].stamps if number in found else {}
            # Once a later one exists, a checkpoint that only loses files is being deleted.
            is_later = any(other > number for other in found)
            track.is_gone |= (
                bool(track.files) and is_later and left.items() < track.seen.stamps.items()
            )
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
                room = room - 1
                held = 0
                self._known = Pattern.of(track.files)
                self._last = number
                self._tracks = {n: each for n, each in self._tracks.items() if n > number}
                yield Whole(track.seen, track.files)
        gone = sorted(number for number, track in self._tracks.items() if track.is_gone)
        for number in gone[: -(_OPEN // 2)]:
            del self._tracks[number]


class InPlace(Watcher):
    """For a checkpoint that the trainer overwrites. Its files must all be from one save."""

    def __init__(self, disk: Disk, pattern: str, known: Pattern | None) -> None:
        super().__init__(disk, pattern, known)
        self._track: _Track | None = None
        self._old: set[str] = set()
        # The files as the last save left them, and as they were last seen.
        self._saved: dict[str, Stamp] = {}
        self._previous: Mapping[str, Stamp] = {}
        # The files that each save writes anew, and the one that it writes first.
        self._rewritten = {*known.sizes} if known else set()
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
        return {name for name, stamp in stamps.items() if stamp != self._saved.get(name)}

    def _note(self, stamps: Mapping[str, Stamp]) -> None:
        """A file that is written a second time shows that a new save has begun."""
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
        if not fresh or (
            self._known and not self._known.is_met_by(files, after_failure=bool(code))
        ):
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
        if (files := self._track.files) is None:
            return
        self._note(seen.stamps)
        if room and self._is_whole(seen, files, code):
            self._leader = min(self._fresh(seen.stamps), key=lambda n: seen.stamps[n].modified)
            self._known = Pattern.of(files)
            self._saved = dict(seen.stamps)
            yield Whole(seen, files)


def watcher(disk: Disk, pattern: str, known: Pattern | None, last: int | None) -> Watcher:
    if STEP in pattern:
        return Numbered(disk, pattern, known, -1 if last is None else last)
    return InPlace(disk, pattern, known)
