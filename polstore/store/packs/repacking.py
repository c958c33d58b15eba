"""Removes objects from a folder of packs, by writing the rest of each pack into a new one.

The new packs and a new index are durable before any old file goes.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from polstore.errors import Damaged, Missing
from polstore.store import canonical
from polstore.store.backends.interface import Bytes, LeaseCheck, Span
from polstore.store.layouts import key_for
from polstore.store.objects import Store
from polstore.store.packs import index, pack_file
from polstore.store.packs.hints import Hints
from polstore.store.packs.pack_file import Contents, Pack
from polstore.store.scratch import Names

_HINTS = re.compile(r".*/hints/[0-9a-f]{32}")


class Repacking:
    """The removal of unwanted objects and extra copies from one folder. Call `survey`, then `run`.

    `store` is the view that can check this folder's objects, and `wanted` has the keys to keep.
    Each wanted key that is seen is added to `found`, and also to `repeated` if it is seen again.
    `objects` and `bytes` count what is removed.
    """

    def __init__(
        self, store: Store, folder: str, wanted: Names, found: Names, repeated: Names
    ) -> None:
        self._store = store
        self._backend = store.backend
        self._folder = folder
        self._wanted = wanted
        self._found = found
        self._repeated = repeated
        self._listed = [*pack_file.listed(self._backend, folder)]
        # The packs whose tables are damaged.
        self.broken: list[Pack] = []
        # The other packs, with the sizes and counts that they were found to have.
        self._sound: list[Pack] = []
        self._with_garbage: set[str] = set()
        self._has_repeats = False
        self.objects = self.bytes = 0

    def _keyed(self, contents: Contents) -> Iterator[tuple[str, Span]]:
        """Yield the key and the span of each object in a pack."""
        return ((key_for(self._folder, name.hex()), span) for name, span in contents.table.items())

    def survey(self, progress: Callable[[int, int], None]) -> None:
        """Read all the packs' tables, to find broken packs, unwanted objects and extra copies."""
        all_contents = pack_file.read_each(self._backend, self._folder, self._listed)
        for done, contents in enumerate(all_contents):
            progress(done, len(self._listed))
            if not contents.is_sound:
                self.broken.append(contents.pack)
                continue
            self._sound.append(contents.pack)
            for key, _ in self._keyed(contents):
                if key not in self._wanted:
                    self._with_garbage.add(contents.pack.name)
                elif not self._found.add(key):
                    self._repeated.add(key)
                    self._has_repeats = True

    def _genuine(self, key: str, stored: bytes) -> bytes:
        """Return `stored`, or raise Damaged unless it is a sound copy of that object."""
        if not self._store.is_genuine(key, stored):
            raise Damaged(key)
        return stored

    def _read(self, pack: Pack, key: str, span: Span) -> bytes | None:
        """Return one copy of an object, or None if that copy is damaged or gone."""
        file = pack.key(self._folder)
        with suppress(Damaged):
            fetch = partial(pack_file.read_span, self._backend, file, span)
            return self._backend.checked(file, fetch, partial(self._genuine, key))
        return None

    def _stays(self, pack: Pack, key: str, span: Span) -> bool:
        """Return whether to keep this copy of an object.

        Of several copies the first sound one is kept, and all are kept if none is sound.
        """
        if key not in self._repeated:
            return key in self._wanted
        if self._read(pack, key, span) is not None:
            return self._repeated.add(f"kept {key}")
        with suppress(Damaged):
            return not self._store.layout.read(key, 1 << 32, partial(self._genuine, key), False)
        return True

    def _objects_to_move(
        self, pack: Pack, staying: dict[str, Span]
    ) -> Iterator[tuple[bytes, Bytes]]:
        """Yield the name and bytes of each object that stays.

        One that arrives damaged is read again, and is moved as it came if that does not help.
        """
        place = pack.key(self._folder)
        if (content := self._backend.get(place, pack.size)) is None:
            raise Missing(f"{place} was listed but cannot be read, so gc stopped. Run it again.")
        whole = memoryview(content)
        for key, (offset, length) in staying.items():
            stored: Bytes = whole[offset:][:length]
            if not self._store.is_genuine(key, stored):
                stored = self._read(pack, key, (offset, length)) or stored
            yield bytes.fromhex(key[-64:]), bytes(stored)

    def _rewrite(self, dry_run: bool, progress: Callable[[int, int], None]) -> list[Pack]:
        """Copy what stays of each pack that loses objects into new packs, unless it is a `dry_run`.

        Returns the packs that the folder is to have.
        """
        doubtful = [p for p in self._sound if self._has_repeats or p.name in self._with_garbage]
        result = {pack.name: pack for pack in self._sound}
        waiting: dict[bytes, Bytes] = {}
        size = 0
        for done, contents in enumerate(pack_file.read_each(self._backend, self._folder, doubtful)):
            progress(done, len(doubtful))
            pack = contents.pack
            staying = {
                key: span for key, span in self._keyed(contents) if self._stays(pack, key, span)
            }
            if len(staying) == len(contents.table) or not contents.is_sound:
                continue
            del result[pack.name]
            self.objects += len(contents.table) - len(staying)
            self.bytes += sum(n for key, (_, n) in self._keyed(contents) if key not in staying)
            if dry_run or not staying:
                continue
            for name, data in self._objects_to_move(pack, staying):
                if waiting and (
                    size + len(data) > pack_file.BYTES or len(waiting) >= pack_file.OBJECTS
                ):
                    written = pack_file.write(self._backend, self._folder, waiting)
                    result[written.name] = written
                    waiting = {}
                    size = 0
                waiting[name] = data
                size += len(data)
        packs = list(result.values())
        if waiting:
            packs.append(pack_file.write(self._backend, self._folder, waiting))
        return packs

    def _index_names(self, expected: list[Pack]) -> index.Index | None:
        """Return the stored index if it leads to exactly the `expected` packs, or else None.

        A folder that is to have no packs needs no index, so an absent one then counts as empty.
        """
        found = index.read(self._backend, self._folder)
        if found is None:
            if expected or self._backend.exists(index.key(self._folder)):
                return None
            return index.Index()
        named = {*found.packs}
        for file in found.hints:
            if (opened := Hints.open(self._backend, self._folder, file, whole=True)) is None:
                return None
            named.update(opened.packs)
        return found if named == {*expected} else None

    def run(
        self, dry_run: bool, check_lease: LeaseCheck, progress: Callable[[int, int], None]
    ) -> None:
        """Write the new packs and the index, and remove the old files. A `dry_run` only counts.

        Broken packs are removed too, so the caller must have made sure that nothing needs them.
        """
        backend = self._backend
        folder = self._folder
        staying = self._rewrite(dry_run, progress)
        self.objects += len(self.broken)
        self.bytes += sum(pack.size for pack in self.broken)
        if dry_run:
            return
        if (named := self._index_names(staying)) is None:
            backend.sync()
            named = index.made_from(backend, folder, staying)
            check_lease()
            backend.put(index.key(folder), canonical.encode(named))
            backend.sync()
        keep = {each.key(folder) for each in staying} | {each.key(folder) for each in named.hints}
        old = [pack.key(folder) for pack in self._listed]
        old += [key for key, _ in backend.list(f"{folder}/hints") if _HINTS.fullmatch(key)]

        def remove(key: str) -> None:
            check_lease()
            backend.delete(key)

        backend.run_all(remove, (key for key in old if key not in keep))
