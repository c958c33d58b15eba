"""Adds objects to a folder of packs, in the order in which they come."""

import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, wait

from polstore.store.backends.interface import Backend, Bytes
from polstore.store.packs import index, pack_file
from polstore.store.packs.index import Index, Tidying
from polstore.store.packs.lookup import Finder
from polstore.store.packs.pack_file import Pack

# A writer of small objects waits once more than this many packs are on their way.
_PACKS_IN_FLIGHT = 2
# The index is updated before the next `sync` once it lacks this many packs.
_UNNAMED_PACKS = 64


class Shelf:
    """The writer of one folder: it gathers objects into packs, and names those in the index.

    An object is durable once `sync` has returned. Until then only this shelf knows of it.
    """

    def __init__(self, backend: Backend, folder: str) -> None:
        self._backend = backend
        self._folder = folder
        self.finder = Finder(backend, folder)
        self._lock = threading.RLock()
        # By name, the objects that are in no pack yet.
        self.waiting: dict[bytes, Bytes] = {}
        self._waiting_bytes = 0
        # The packs that the index does not name yet, and the writes of those that are ours.
        self._unnamed: list[Pack] = []
        self._writes: dict[str, Future[None]] = {}
        self._relies_on_others = False

    def finish(self, pack: Pack) -> None:
        """Wait until a pack is written, if this shelf is writing it."""
        if write := self._writes.get(pack.name):
            write.result()

    def _seal(self) -> Future[None]:
        """Make a pack of the waiting objects, start writing it, and return that write."""
        contents, parts = pack_file.assemble([*self.waiting.items()])
        write = self._backend.ahead.submit(
            self._backend.put, contents.pack.key(self._folder), *parts
        )
        self._writes[contents.pack.name] = write
        self._unnamed.append(contents.pack)
        self.finder.add_own(contents)
        self.waiting = {}
        self._waiting_bytes = 0
        return write

    def add(self, objects: Sequence[tuple[bytes, Bytes]], *, pack_bytes: int) -> list[Future[None]]:
        """Add objects by name, and return the writes that must end before their memory is reused.

        If they nearly fill a pack of `pack_bytes`, they are written at once and without a copy.
        Fewer are copied, and wait for more.
        """
        is_enough = sum(len(data) for _, data in objects) >= 0.75 * pack_bytes
        most = pack_file.BYTES if is_enough else pack_bytes
        writes = []
        with self._lock:
            if len(self._unnamed) >= _UNNAMED_PACKS:
                self._name_packs()
            for name, data in objects:
                is_full = self._waiting_bytes + len(data) > most
                if self.waiting and (is_full or len(self.waiting) >= pack_file.OBJECTS):
                    writes.append(self._seal())
                self.waiting[name] = data if is_enough else bytes(data)
                self._waiting_bytes += len(data)
            if is_enough:
                return [*writes, self._seal()]
            if writes:
                for earlier in list(self._writes.values())[:-_PACKS_IN_FLIGHT]:
                    earlier.result()
        return []

    def rely_on_others(self) -> None:
        """Have the next `sync` make the index durable, even if this shelf wrote nothing.

        That is needed when another writer has stored an object of ours, since it may have died
        before its own `sync`.
        """
        self._relies_on_others = True

    def adopt(self, found: Iterable[Pack]) -> None:
        """Have the next `sync` name packs that another process has written."""
        with self._lock:
            for pack in found:
                if len(self._unnamed) >= _UNNAMED_PACKS:
                    self._name_packs()
                self._backend.rely_on(pack.key(self._folder))
                if contents := self.finder.contents_of(pack):
                    self.finder.add_own(contents)
                self._unnamed.append(pack)

    def _written(self) -> list[Pack]:
        """Wait for all writes, and return the packs that the index does not name yet."""
        wait(self._writes.values())
        for write in self._writes.values():
            write.result()
        return self._unnamed

    def hand_over(self) -> list[Pack]:
        """Write the waiting objects, and return the packs for another process to `adopt`."""
        with self._lock:
            if self.waiting:
                self._seal()
            written = self._written()
            self._unnamed = []
            self._writes = {}
            self.finder.forget_own({pack.name for pack in written})
        return written

    def _name_packs(self) -> None:
        """Add the unnamed packs to the index, at least once even if there are none, and tidy it."""
        backend = self._backend
        folder = self._folder
        finder = self.finder
        written = self._written()
        for first in range(0, len(written) or 1, _UNNAMED_PACKS):
            named = index.change(backend, folder, Index((*written[first:][:_UNNAMED_PACKS],)))
            finder.take_up(named)
            finder.take_up(Tidying(backend, folder, finder.contents_of).run(named))
        finder.forget_own({pack.name for pack in written})
        self._unnamed = []
        self._writes = {}
        self._relies_on_others = False

    def sync(self) -> None:
        """Write the waiting objects, and name all new packs in the index."""
        with self._lock:
            if self.waiting:
                self._seal()
            if self._unnamed or self._relies_on_others:
                self._name_packs()
