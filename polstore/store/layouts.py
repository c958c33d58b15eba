"""The two ways in which a store holds objects: a file for each, or packs.

Either way an object has a key such as `chunks/ab/ab12...`: a folder, two digits, and its name.
"""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple, TypeVar

from polstore.errors import Damaged
from polstore.store.backends.interface import Backend, Bytes, Span
from polstore.store.packs import index, pack_file
from polstore.store.packs.appending import Shelf
from polstore.store.packs.hints import Place
from polstore.store.packs.pack_file import Pack

R = TypeVar("R")
# By folder, the packs that one process hands to another.
Handed = Mapping[str, Sequence[Pack]]
_KEY = re.compile(r"(?:chunks|docs|sealed/[0-9a-f]{64})/[0-9a-f]{2}/[0-9a-f]{64}")
_SEALED = re.compile(r"(sealed/[0-9a-f]{64})/.*")
# One read from a disk takes up to this much, which then stays in a core's cache.
_DISK_READ_BYTES = 1 << 20
# One request to a server takes up to this much.
_SERVER_READ_BYTES = 8 << 20
# Bytes that nobody asked for are read across, up to this many, to save a request.
_GAP = 4 << 10
# The length of a Blosc frame's header.
FRAME_HEADER = 16
# Objects that lie close together in a pack, in order, each with its span and its key.
_Stretch = list[tuple[Span, str]]


def key_for(folder: str, name: str) -> str:
    """Return the key of the object with that name, in hex, in that folder."""
    return f"{folder}/{name[:2]}/{name}"


def folder_of(key: str) -> str:
    """Return the folder that an object's key begins with."""
    return key[:-68]


def _name(key: str) -> bytes:
    """Return the name that an object's key ends with, as 32 bytes."""
    return bytes.fromhex(key[-64:])


def folders(backend: Backend) -> list[str]:
    """Return a store's folders of objects: the two plain ones, and that of each encrypted run."""
    runs = {found[1] for key, _ in backend.list("sealed") if (found := _SEALED.fullmatch(key))}
    return ["chunks", "docs", *sorted(runs)]


class Fetch(NamedTuple):
    """One request for the objects with those `keys`.

    `run` makes it, and yields the key and the unchecked bytes of each object that came.
    """

    keys: list[str]
    run: Callable[[], Iterator[tuple[str, Bytes]]]


class Layout(ABC):
    """A way of keeping objects in a backend. It moves their bytes, and callers check them."""

    version: int
    # How large a pack is filled before it is written.
    pack_bytes = 20 << 20

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abstractmethod
    def read(self, key: str, limit: int, check: Callable[[bytes], R], optional: bool) -> R | None:
        """Return `check(object)` for the object with that key, or None if it is absent.

        `check` raises Damaged for bad bytes. An object longer than `limit` is damaged too.
        """

    @abstractmethod
    def plan(self, limits: Mapping[str, int]) -> list[Fetch]:
        """Return few requests that fetch many objects, given each one's key and longest length.

        Any object that they do not bring must be fetched with `read`.
        """

    @abstractmethod
    def glance(self, key: str, optional: bool) -> tuple[int, bytes] | None:
        """Return an object's size and its first bytes, or None if it is absent.

        The bytes are left out where they would cost more.
        """

    @abstractmethod
    def write(
        self, objects: Sequence[tuple[str, Bytes]], whole: Callable[[list[str]], set[str]]
    ) -> list[Future[None]]:
        """Start writing objects, all into one folder, and return the writes that are under way.

        The objects' memory is in use until those have ended. `whole` is given the keys that seem to
        be stored already, and returns those whose copies are sound. They are not written again.
        """

    @abstractmethod
    def listing(self, folder: str) -> Iterator[tuple[str, int]]:
        """Yield the key and the stored size of each object in a folder."""

    def count(self, folder: str) -> int:
        """Return about how many objects a folder holds, or 0 if that would take long to tell."""
        return 0

    def sync(self) -> None:
        """Return once all that was written is durable, and can be read by others."""
        self.backend.sync()

    def hand_over(self) -> Handed:
        """Finish this process's writes, and return the packs for another process to `adopt`.

        It takes the place of `sync`, which that other process calls.
        """
        self.backend.sync()
        return {}

    def adopt(self, handed: Handed) -> None:  # noqa: B027
        """Have the next `sync` cover what another process handed over."""

    def adopt_strays(self, folder: str) -> None:  # noqa: B027
        """Have the next `sync` cover the packs in a folder whose writer never reached its own."""


class Files(Layout):
    """Layout 1: each object is a file, whose path is its key."""

    version = 1

    def read(self, key: str, limit: int, check: Callable[[bytes], R], optional: bool) -> R | None:
        return self.backend.get_checked(key, limit, check, optional=optional)

    def _fetch(self, key: str, limit: int) -> Iterator[tuple[str, Bytes]]:
        if (data := self.backend.get(key, limit, optional=True)) is not None:
            yield key, data

    def plan(self, limits: Mapping[str, int]) -> list[Fetch]:
        return [Fetch([key], partial(self._fetch, key, limit)) for key, limit in limits.items()]

    def glance(self, key: str, optional: bool) -> tuple[int, bytes] | None:
        return self.backend.peek(key, FRAME_HEADER, optional=optional)

    def write(
        self, objects: Sequence[tuple[str, Bytes]], whole: Callable[[list[str]], set[str]]
    ) -> list[Future[None]]:
        def write(key: str, data: Bytes) -> None:
            if not self.backend.create(key, data) and not whole([key]):
                self.backend.put(key, data)

        return [self.backend.ahead.submit(write, *each) for each in objects]

    def listing(self, folder: str) -> Iterator[tuple[str, int]]:
        return (each for each in self.backend.list(folder) if _KEY.fullmatch(each[0]))


def _stretches(wanted: list[tuple[Span, str]], most: int) -> Iterator[_Stretch]:
    """Yield a pack's wanted objects in groups that lie together, each of up to `most` bytes."""
    stretch: _Stretch = []
    start = end = 0
    for (offset, length), key in sorted(wanted):
        if stretch and (offset - end > _GAP or offset + length - start > most):
            yield stretch
            stretch = []
        if not stretch:
            start = offset
        end = offset + length
        stretch.append(((offset, length), key))
    yield stretch


def _span_of(stretch: _Stretch) -> Span:
    """Return the one span of a pack that covers all those objects."""
    (start, _), _ = stretch[0]
    end = max(offset + length for (offset, length), _ in stretch)
    return start, end - start


class Packs(Layout):
    """Layout 2: objects are gathered in packs, which an index in each folder names."""

    version = 2

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.shelves: dict[str, Shelf] = {}

    def shelf(self, folder: str) -> Shelf:
        """Return the folder's shelf. Threads that race to make it all get the same one."""
        if folder in self.shelves:
            return self.shelves[folder]
        return self.shelves.setdefault(folder, Shelf(self.backend, folder))

    def read(self, key: str, limit: int, check: Callable[[bytes], R], optional: bool) -> R | None:
        shelf = self.shelf(folder_of(key))
        if (waiting := shelf.waiting.get(_name(key))) is not None:
            return check(bytes(waiting))

        def use(place: Place) -> R | None:
            shelf.finish(place.pack)
            self.backend.check_size(key, place.span[1], limit)
            file = place.pack.key(folder_of(key))
            fetch = partial(pack_file.read_span, self.backend, file, place.span)
            return self.backend.checked(file, fetch, check)

        return shelf.finder.search(_name(key), use, optional=optional)

    def _fetch(
        self, folder: str, pack: Pack, stretches: list[_Stretch]
    ) -> Iterator[tuple[str, Bytes]]:
        """Read those stretches of a pack in one request, and yield each object's key and bytes."""
        self.shelf(folder).finish(pack)
        spans = [*map(_span_of, stretches)]
        parts = self.backend.get_spans(pack.key(folder), spans) or ()
        for stretch, (start, _), part in zip(stretches, spans, parts, strict=False):
            for (offset, length), key in stretch:
                yield key, memoryview(part)[offset - start :][:length]

    def plan(self, limits: Mapping[str, int]) -> list[Fetch]:
        by_pack = defaultdict[tuple[str, Pack], list[tuple[Span, str]]](list)
        for key, limit in limits.items():
            place = next(self.shelf(folder_of(key)).finder.places(_name(key)), None)
            if place and 0 < place.span[1] <= limit:
                by_pack[folder_of(key), place.pack].append((place.span, key))
        fetches = []
        most = _SERVER_READ_BYTES if self.backend.remote else _DISK_READ_BYTES
        for (folder, pack), wanted in by_pack.items():
            requests: list[list[_Stretch]] = []
            size = 0
            for stretch in _stretches(wanted, most):
                _, length = _span_of(stretch)
                size += length
                if not requests or size > most or len(requests[-1]) >= self.backend.spans_at_once:
                    requests.append([])
                    size = length
                requests[-1].append(stretch)
            for stretches in requests:
                keys = [key for stretch in stretches for _, key in stretch]
                fetches.append(Fetch(keys, partial(self._fetch, folder, pack, stretches)))
        return fetches

    def glance(self, key: str, optional: bool) -> tuple[int, bytes] | None:
        shelf = self.shelf(folder_of(key))
        finder = shelf.finder
        name = _name(key)
        if (waiting := shelf.waiting.get(name)) is not None:
            return len(waiting), b""

        def use(place: Place) -> tuple[int, bytes] | None:
            contents = finder.contents_of(place.pack)
            if contents and not contents.is_sound:
                raise Damaged(f"{place.pack.key(finder.folder)} is cut short or changed.")
            if contents and contents.table.get(name) == place.span:
                return place.span[1], b""
            return None

        return finder.search(name, use, optional=optional)

    def write(
        self, objects: Sequence[tuple[str, Bytes]], whole: Callable[[list[str]], set[str]]
    ) -> list[Future[None]]:
        if not objects:
            return []
        shelf = self.shelf(folder_of(objects[0][0]))
        new = {key: data for key, data in objects if _name(key) not in shelf.waiting}
        maybe_stored = [key for key in new if any(shelf.finder.places(_name(key), cheaply=True))]
        stored = whole(maybe_stored) if maybe_stored else set()
        if stored:
            shelf.rely_on_others()
        named = [(_name(key), data) for key, data in new.items() if key not in stored]
        return shelf.add(named, pack_bytes=self.pack_bytes)

    def listing(self, folder: str) -> Iterator[tuple[str, int]]:
        listed = pack_file.listed(self.backend, folder)
        for contents in pack_file.read_each(self.backend, folder, listed):
            if contents.is_sound:
                for name, (_, length) in contents.table.items():
                    yield key_for(folder, name.hex()), length

    def count(self, folder: str) -> int:
        found = index.read(self.backend, folder)
        return found.count if found else 0

    def _in_order(self) -> list[tuple[str, Shelf]]:
        """Return each folder with its shelf. Chunks come before the documents that name them."""
        return sorted(self.shelves.items(), key=lambda each: each[0])

    def sync(self) -> None:
        for _, shelf in self._in_order():
            shelf.sync()
        self.backend.sync()

    def hand_over(self) -> Handed:
        handed = {folder: shelf.hand_over() for folder, shelf in self._in_order()}
        self.backend.sync()
        return handed

    def adopt(self, handed: Handed) -> None:
        for folder, found in handed.items():
            self.shelf(folder).adopt(found)

    def adopt_strays(self, folder: str) -> None:
        named = self.shelf(folder).finder.named_packs()
        strays = (pack for pack in pack_file.listed(self.backend, folder) if pack.name not in named)
        for each in pack_file.read_each(self.backend, folder, strays):
            if each.is_sound:
                self.shelf(folder).adopt([each.pack])
