"""Finds a folder's objects in its packs, by hints that may be stale, wrong or lost."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from polstore.errors import Damaged
from polstore.store.backends.interface import Backend
from polstore.store.packs import hints, index, line_ends, pack_file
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
    """`damaged` are the keys of packs whose tables were found to be so. `was_misled` says that an
    object turned up where the index did not lead. A pack whose line ends were converted is not
    damaged, and what it held is missing."""

    def __init__(self, backend: Backend, folder: str) -> None:
        self.backend = backend
        self.folder = folder
        self._unsound: set[Pack] = set()
        self._converted: dict[str, bool] = {}
        self.was_misled = False
        self._lock = threading.RLock()
        self._index: Index | None = None
        self._is_open = False
        # By name: the packs that the index names, those of this process, and some others.
        self._recent: dict[str, Contents] = {}
        self._own: dict[str, Contents] = {}
        self._others: dict[str, Contents] = {}
        self._hints: list[Hints] = []
        # Made from a listing, once the index has failed.
        self._listed: list[Hints] | None = None
        self._streak = "", 0

    def _note(self, contents: Contents | None) -> Contents | None:
        if contents and not contents.is_sound:
            self._unsound.add(contents.pack)
        return contents

    def _is_converted(self, pack: Pack) -> bool:
        if pack.name not in self._converted:
            named = [*(self._index or Index()).packs, *(p for h in self._hints for p in h.packs)]
            stated = next((each for each in named if each.name == pack.name), pack)
            self._converted[pack.name] = pack_file.has_other_line_ends(
                self.backend, self.folder, stated
            )
        return self._converted[pack.name]

    @property
    def damaged(self) -> set[str]:
        return {p.key(self.folder) for p in [*self._unsound] if not self._is_converted(p)}

    def take_up(self, found: Index | None) -> None:
        with self._lock:
            if self._is_open and found == self._index:
                return
            named = found or Index()
            known = self._recent | self._own
            new = [pack for pack in named.packs if pack.name not in known]
            for contents in pack_file.read_each(self.backend, self.folder, new):
                known[contents.pack.name] = self._note(contents) or contents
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
        with self._lock:
            self.take_up(index.read(self.backend, self.folder))

    def open(self) -> None:
        if not self._is_open:
            with self._lock:
                if not self._is_open:
                    self.reopen()

    def add_own(self, contents: Contents) -> None:
        """A pack that the index does not name yet."""
        self._own = {contents.pack.name: contents} | self._own

    def forget_own(self, names: set[str]) -> None:
        self._own = {name: each for name, each in self._own.items() if name not in names}

    def named_packs(self) -> set[str]:
        self.open()
        return {*self._recent, *(pack.name for each in self._hints for pack in each.packs)}

    def contents_of(self, pack: Pack) -> Contents | None:
        for known in (self._own, self._recent, self._others):
            if found := known.get(pack.name):
                return found
        if found := self._note(pack_file.read(self.backend, self.folder, pack)):
            self._others = dict([(pack.name, found), *self._others.items()][:_TABLES])
        return found

    def places(self, name: bytes, *, cheaply: bool = False) -> Iterator[Place]:
        """Where the index says it is, newest first. `cheaply` asks no server for hints."""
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
        with self._lock:
            if self._listed is None:
                backend = self.backend
                folder = self.folder
                listed = pack_file.listed(backend, folder) if backend.can_list() else iter(())
                contents = filter(
                    None, map(self._note, pack_file.read_each(backend, folder, listed))
                )
                self._listed = [Hints(backend, folder, *made) for made in hints.build(contents)]
            made = self._listed
        return (place for each in made for place in each.find(name))

    def _try(self, name: bytes, place: Place, use: Callable[[Place], R | None]) -> R | None:
        """Raises only for what the pack's own table says is that object, and not for a bad hint."""
        try:
            return use(place)
        except Damaged:
            contents = self.contents_of(place.pack)
            if contents and (not contents.is_sound or contents.table.get(name) == place.span):
                raise
        return None

    def search(self, name: bytes, use: Callable[[Place], R | None], *, optional: bool) -> R | None:
        """The result for the first copy that `use` neither finds absent nor raises Damaged for."""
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
        for _ in range(0 if found is not None else _LOOKS):
            before = self._index
            self.reopen()
            if (found := first(self.places(name))) is not None or self._index == before:
                break
        is_whole = self._index is not None and len(self._hints) == len(self._index.hints)
        if found is None and not (optional and is_whole):
            found = first(self._places_by_listing(name))
            self.was_misled |= found is not None
        if found is None and self._index is None and not optional:
            index.read(self.backend, self.folder, optional=False)  # Raises if it is only denied.
        if found is None:
            for pack, error in damage.items():
                if not self._is_converted(pack):
                    raise error
            for pack in filter(self._is_converted, [*(damage or self._unsound)]):
                raise line_ends.converted(pack.key(self.folder), self.backend.location)
        return found
