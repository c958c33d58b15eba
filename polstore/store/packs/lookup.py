"""Finds a folder's objects in its packs, by hints that may be stale, wrong or lost."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from polstore.errors import Damaged
from polstore.store.backends import line_ends
from polstore.store.backends.interface import Backend
from polstore.store.packs import hints, index, pack_file
from polstore.store.packs.hints import Hints, Place
from polstore.store.packs.index import Index
from polstore.store.packs.pack_file import Contents, Pack

R = TypeVar("R")
# The tables of this many packs that only hints name are kept.
_TABLES = 8
# Objects are read in the order of their packs, so after this many from one, its table is fetched.
_STREAK = 4
# A writer may add or move an object while it is sought, so the index is read up to this often.
_LOOKS = 8


class Finder:
    """A search for objects in one folder of packs.

    `was_misled` says that an object turned up where the index did not lead. A pack whose line ends
    git has converted does not count as damaged: what it held counts as missing.
    """

    def __init__(self, backend: Backend, folder: str) -> None:
        self.backend = backend
        self.folder = folder
        self._unsound: set[Pack] = set()
        self._converted: dict[str, bool] = {}
        self.was_misled = False
        self._lock = threading.RLock()
        self._index: Index | None = None
        self._is_open = False
        # By name, the packs that the index names directly.
        self._recent: dict[str, Contents] = {}
        # By name, the packs that this process is yet to add to the index.
        self._own: dict[str, Contents] = {}
        # By name, the last few other packs whose tables were read.
        self._others: dict[str, Contents] = {}
        self._hints: list[Hints] = []
        # Hints made from a listing, once the index has failed.
        self._listed: list[Hints] | None = None
        # The pack that hints last led to, and how many times in a row.
        self._streak = "", 0

    def _note(self, contents: Contents) -> Contents:
        """Return `contents`, and remember their pack if its table is damaged."""
        if not contents.is_sound:
            self._unsound.add(contents.pack)
        return contents

    def _is_converted(self, pack: Pack) -> bool:
        """Return whether git has converted a pack's line ends."""
        if pack.name not in self._converted:
            named = [*(self._index or Index()).packs, *(p for h in self._hints for p in h.packs)]
            stated = next((each for each in named if each.name == pack.name), pack)
            self._converted[pack.name] = pack_file.has_other_line_ends(
                self.backend, self.folder, stated
            )
        return self._converted[pack.name]

    @property
    def damaged(self) -> set[str]:
        """The keys of the packs whose tables have been found damaged so far."""
        return {p.key(self.folder) for p in [*self._unsound] if not self._is_converted(p)}

    def take_up(self, found: Index | None) -> None:
        """Go by the index `found` from now on, and read the tables and hints that are new in it."""
        with self._lock:
            if self._is_open and found == self._index:
                return
            named = found or Index()
            known = self._recent | self._own
            new = [pack for pack in named.packs if pack.name not in known]
            for contents in pack_file.read_each(self.backend, self.folder, new):
                known[contents.pack.name] = self._note(contents)
            opened = {each.file: each for each in self._hints}
            files = [file for file in named.hints if file not in opened]
            fetched = self.backend.read_aside(partial(Hints.open, self.backend, self.folder), files)
            opened |= {each.file: each for each in fetched if each}
            self._recent = {p.name: known[p.name] for p in reversed(named.packs) if p.name in known}
            self._hints = [opened[file] for file in reversed(named.hints) if file in opened]
            self._index = found
            self._is_open = True
            self._listed = None

    def reopen(self) -> None:
        """Read the index afresh."""
        with self._lock:
            self.take_up(index.read(self.backend, self.folder))

    def open(self) -> None:
        """Read the index, unless it has been read."""
        if not self._is_open:
            with self._lock:
                if not self._is_open:
                    self.reopen()

    def add_own(self, contents: Contents) -> None:
        """Make a pack's objects findable before the index names it."""
        self._own = {contents.pack.name: contents} | self._own

    def forget_own(self, names: set[str]) -> None:
        """Undo `add_own` for the packs with those names."""
        self._own = {name: each for name, each in self._own.items() if name not in names}

    def named_packs(self) -> set[str]:
        """Return the names of the packs that the index leads to, directly or through hints."""
        self.open()
        return {*self._recent, *(pack.name for each in self._hints for pack in each.packs)}

    def contents_of(self, pack: Pack) -> Contents | None:
        """Return a pack's contents, from memory if possible, or None if the pack is gone."""
        for known in (self._own, self._recent, self._others):
            if found := known.get(pack.name):
                return found
        if found := pack_file.read(self.backend, self.folder, pack):
            self._note(found)
            self._others = dict([(pack.name, found), *self._others.items()][:_TABLES])
        return found

    def places(self, name: bytes, *, cheaply: bool = False) -> Iterator[Place]:
        """Yield the places where the known tables and the hints put an object, newest first.

        With `cheaply`, hints that would take a request to a server are skipped.
        """
        self.open()
        for known in (self._own, self._recent, self._others):
            for contents in known.values():
                if span := contents.table.get(name):
                    yield Place(contents.pack, span)
        for each in self._hints:
            if each.is_held:
                yield from each.find(name)
            elif not (cheaply and self.backend.remote):
                for place in each.find(name):
                    last, count = self._streak
                    self._streak = place.pack.name, count + 1 if last == place.pack.name else 1
                    if self._streak[1] >= _STREAK:
                        self.contents_of(place.pack)
                    yield place

    def _places_by_listing(self, name: bytes) -> Iterator[Place]:
        """Return the places where an object may be, by listing all packs if that is possible."""
        with self._lock:
            if self._listed is None:
                backend = self.backend
                folder = self.folder
                listed = pack_file.listed(backend, folder) if backend.can_list() else iter(())
                contents = map(self._note, pack_file.read_each(backend, folder, listed))
                self._listed = [Hints(backend, folder, *made) for made in hints.build(contents)]
            made = self._listed
        return (place for each in made for place in each.find(name))

    def _try(self, name: bytes, place: Place, use: Callable[[Place], R | None]) -> R | None:
        """Return `use(place)`, or None if that raises Damaged only because a hint was wrong.

        The error stands if the pack's own table puts the object there, or is itself damaged.
        """
        try:
            return use(place)
        except Damaged:
            contents = self.contents_of(place.pack)
            if contents and (not contents.is_sound or contents.table.get(name) == place.span):
                raise
        return None

    def search(self, name: bytes, use: Callable[[Place], R | None], *, optional: bool) -> R | None:
        """Return `use(place)` for the first good copy of an object, or None if it is absent.

        `use` returns None for a copy that is absent, and raises Damaged for a bad one. If no copy
        is good, that error is raised. The search goes by the index, then by the index read afresh,
        and last by a listing, which is skipped for an `optional` object if the index could be read
        whole.
        """
        tried: set[Place] = set()
        damage: dict[Pack, Damaged] = {}

        def first(places: Iterator[Place]) -> R | None:
            for place in places:
                if place not in tried:
                    tried.add(place)
                    try:
                        if (found := self._try(name, place, use)) is not None:
                            return found
                    except Damaged as error:
                        damage.setdefault(place.pack, error)
            return None

        found = first(self.places(name))
        if found is not None:
            return found
        for _ in range(_LOOKS):
            before = self._index
            self.reopen()
            found = first(self.places(name))
            if found is not None:
                return found
            if self._index == before:
                break
        is_whole = self._index is not None and len(self._hints) == len(self._index.hints)
        if not (optional and is_whole):
            found = first(self._places_by_listing(name))
            if found is not None:
                self.was_misled = True
                return found
        if self._index is None and not optional:
            # This raises if access to the index was denied, which until now counted as absence.
            index.read(self.backend, self.folder, optional=False)
        for pack, error in damage.items():
            if not self._is_converted(pack):
                raise error
        for pack in list(damage or self._unsound):
            if self._is_converted(pack):
                raise line_ends.converted(pack.key(self.folder), self.backend.location)
        return None
