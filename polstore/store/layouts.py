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
_RUN = re.compile(r"(sealed/[0-9a-f]{64})/.*")
# One read takes up to this much from a disk, which then stays in a core's cache, or from a server.
_READ_BYTES = {False: 1 << 20, True: 8 << 20}
# Bytes that nobody asked for are read across, up to this many, to save a request.
_GAP = 4 << 10
_FRAME_HEADER = 16


def key_for(folder: str, name: str) -> str:
    return f"{folder}/{name[:2]}/{name}"


def folder_of(key: str) -> str:
    return key[:-68]


def _name(key: str) -> bytes:
    return bytes.fromhex(key[-64:])


def folders(backend: Backend) -> list[str]:
    """The plain ones, and that of each encrypted run."""
    runs = {found[1] for key, _ in backend.list("sealed") if (found := _RUN.fullmatch(key))}
    return ["chunks", "docs", *sorted(runs)]


class Fetch(NamedTuple):
    """One request. `run` gives those of the objects that came, unchecked."""

    keys: list[str]
    run: Callable[[], Iterator[tuple[str, Bytes]]]


class Layout(ABC):
    version: int
    # How large a pack is filled before it is written.
    pack_bytes = 20 << 20

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abstractmethod
    def read(self, key: str, limit: int, check: Callable[[bytes], R], optional: bool) -> R | None:
        """`check(object)`, or None if absent."""

    @abstractmethod
    def plan(self, limits: Mapping[str, int]) -> list[Fetch]:
        """Few requests for many objects. Any that they do not bring must be `read`."""

    @abstractmethod
    def glance(self, key: str, optional: bool) -> tuple[int, bytes] | None:
        """Its size and, if they cost nothing more, its first bytes."""

    @abstractmethod
    def write(
        self, objects: Sequence[tuple[str, Bytes]], whole: Callable[[list[str]], set[str]]
    ) -> list[Future[None]]:
        """All are for one folder, and their memory is in use until the returned writes have ended.
        Of those that seem to be stored, the ones that `whole` picks are left out."""

    @abstractmethod
    def listing(self, folder: str) -> Iterator[tuple[str, int]]: ...

    def count(self, folder: str) -> int:
        """About how many objects it holds, or 0 if that takes long to tell."""
        return 0

    def sync(self) -> None:
        self.backend.sync()

    def hand_over(self) -> Handed:
        """In place of `sync`, for a process whose work another one will `adopt` and sync."""
        self.backend.sync()
        return {}

    def adopt(self, handed: Handed) -> None:  # noqa: B027
        """Have the next `sync` cover what another process handed over."""

    def adopt_strays(self, folder: str) -> None:  # noqa: B027
        """The same for what a writer left there who never came to its `sync`."""


class Files(Layout):
    version = 1

    def read(self, key: str, limit: int, check: Callable[[bytes], R], optional: bool) -> R | None:
        return self.backend.get_checked(key, limit, check, optional=optional)

    def _fetch(self, key: str, limit: int) -> Iterator[tuple[str, Bytes]]:
        if (data := self.backend.get(key, limit, optional=True)) is not None:
            yield key, data

    def plan(self, limits: Mapping[str, int]) -> list[Fetch]:
        return [Fetch([key], partial(self._fetch, key, limit)) for key, limit in limits.items()]

    def glance(self, key: str, optional: bool) -> tuple[int, bytes] | None:
        return self.backend.peek(key, _FRAME_HEADER, optional=optional)

    def write(
        self, objects: Sequence[tuple[str, Bytes]], whole: Callable[[list[str]], set[str]]
    ) -> list[Future[None]]:
        def write(key: str, data: Bytes) -> None:
            if not self.backend.create(key, data) and not whole([key]):
                self.backend.put(key, data)

        return [self.backend.ahead.submit(write, *each) for each in objects]

    def listing(self, folder: str) -> Iterator[tuple[str, int]]:
        return (each for each in self.backend.list(folder) if _KEY.fullmatch(each[0]))


def _runs(wanted: list[tuple[Span, str]], gap: int, most: int) -> Iterator[list[tuple[Span, str]]]:
    """Objects that lie together, of up to `most` bytes."""
    run: list[tuple[Span, str]] = []
    for span, key in sorted(wanted):
        if run and (span[0] - sum(run[-1][0]) > gap or sum(span) - run[0][0][0] > most):
            yield run
            run = []
        run.append((span, key))
    yield run


def _span_of(run: list[tuple[Span, str]]) -> Span:
    return run[0][0][0], max(sum(span) for span, _ in run) - run[0][0][0]


class Packs(Layout):
    version = 2

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.shelves: dict[str, Shelf] = {}

    def shelf(self, folder: str) -> Shelf:
        return self.shelves.get(folder) or self.shelves.setdefault(
            folder, Shelf(self.backend, folder)
        )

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
        self, folder: str, pack: Pack, runs: list[list[tuple[Span, str]]]
    ) -> Iterator[tuple[str, Bytes]]:
        self.shelf(folder).finish(pack)
        spans = [*map(_span_of, runs)]
        parts = self.backend.get_spans(pack.key(folder), spans) or ()
        for run, (start, _), part in zip(runs, spans, parts, strict=False):
            yield from ((key, memoryview(part)[at - start :][:n]) for (at, n), key in run)

    def plan(self, limits: Mapping[str, int]) -> list[Fetch]:
        by_pack = defaultdict[tuple[str, Pack], list[tuple[Span, str]]](list)
        for key, limit in limits.items():
            place = next(self.shelf(folder_of(key)).finder.places(_name(key)), None)
            if place and 0 < place.span[1] <= limit:
                by_pack[folder_of(key), place.pack].append((place.span, key))
        fetches = []
        most = _READ_BYTES[self.backend.remote]
        for (folder, pack), wanted in by_pack.items():
            requests: list[list[list[tuple[Span, str]]]] = []
            size = 0
            for run in _runs(wanted, _GAP, most):
                size += (length := _span_of(run)[1])
                if not requests or size > most or len(requests[-1]) >= self.backend.spans_at_once:
                    requests.append([])
                    size = length
                requests[-1].append(run)
            for runs in requests:
                keys = [key for run in runs for _, key in run]
                fetches.append(Fetch(keys, partial(self._fetch, folder, pack, runs)))
        return fetches

    def glance(self, key: str, optional: bool) -> tuple[int, bytes] | None:
        finder = (shelf := self.shelf(folder_of(key))).finder
        name = _name(key)
        if (waiting := shelf.waiting.get(name)) is not None:
            return len(waiting), b""

        def use(place: Place) -> tuple[int, bytes] | None:
            contents = finder.contents_of(place.pack)
            if contents and not contents.is_sound:
                raise Damaged(f"{place.pack.key(finder.folder)} is cut short or changed.")
            return (
                (place.span[1], b"")
                if contents and contents.table.get(name) == place.span
                else None
            )

        return finder.search(name, use, optional=optional)

    def write(
        self, objects: Sequence[tuple[str, Bytes]], whole: Callable[[list[str]], set[str]]
    ) -> list[Future[None]]:
        if not objects:
            return []
        shelf = self.shelf(folder_of(objects[0][0]))
        new = {key: data for key, data in objects if _name(key) not in shelf.waiting}
        seeming = [key for key in new if any(shelf.finder.places(_name(key), cheaply=True))]
        if stored := whole(seeming) if seeming else set():
            shelf.rely_on_others()
        named = [(_name(key), data) for key, data in new.items() if key not in stored]
        return shelf.add(named, pack_bytes=self.pack_bytes)

    def listing(self, folder: str) -> Iterator[tuple[str, int]]:
        for contents in pack_file.read_each(
            self.backend, folder, pack_file.listed(self.backend, folder)
        ):
            for name, (_, length) in contents.table.items() if contents.is_sound else ():
                yield key_for(folder, name.hex()), length

    def count(self, folder: str) -> int:
        return found.count if (found := index.read(self.backend, folder)) else 0

    def _in_order(self) -> list[tuple[str, Shelf]]:
        """Chunks come before the documents that name them."""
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
            self.shelf(folder).adopt([each.pack] * each.is_sound)
