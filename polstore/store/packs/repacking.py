"""Removes objects from a folder of packs, by writing the rest of each pack into a new one.

The new packs and a new index are durable before any old file goes.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from polstore.errors import Damaged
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
    """`store` is the view that can check this folder's objects. `found` and `repeated` take the
    keys that it sees once and twice. `objects` and `bytes` count what goes."""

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
        # The packs whose tables are damaged, and the others as they were found.
        self.broken: list[Pack] = []
        self._sound: list[Pack] = []
        self._with_garbage: set[str] = set()
        self._has_repeats = False
        self.objects = self.bytes = 0

    def _keyed(self, contents: Contents) -> Iterator[tuple[str, Span]]:
        return ((key_for(self._folder, name.hex()), span) for name, span in contents.table.items())

    def survey(self, progress: Callable[[int, int], None]) -> None:
        for done, contents in enumerate(
            pack_file.read_each(self._backend, self._folder, self._listed)
        ):
            progress(done, len(self._listed))
            (self._sound if contents.is_sound else self.broken).append(contents.pack)
            for key, _ in self._keyed(contents) if contents.is_sound else ():
                if key not in self._wanted:
                    self._with_garbage.add(contents.pack.name)
                elif not self._found.add(key):
                    self._repeated.add(key)
                    self._has_repeats = True

    def _genuine(self, key: str, stored: bytes) -> bytes:
        if not self._store.is_genuine(key, stored):
            raise Damaged(key)
        return stored

    def _read(self, pack: Pack, key: str, span: Span) -> bytes | None:
        """None if this copy is damaged."""
        file = pack.key(self._folder)
        with suppress(Damaged):
            fetch = partial(pack_file.read_span, self._backend, file, span)
            return self._backend.checked(file, fetch, partial(self._genuine, key))
        return None

    def _stays(self, pack: Pack, key: str, span: Span) -> bool:
        """Of several copies the first sound one stays, and all do if none is sound."""
        if key not in self._repeated:
            return key in self._wanted
        if self._read(pack, key, span) is not None:
            return self._repeated.add(f"kept {key}")
        with suppress(Damaged):
            return not self._store.layout.read(key, 1 << 32, partial(self._genuine, key), False)
        return True

    def _contents_of(self, pack: Pack, staying: dict[str, Span]) -> Iterator[tuple[bytes, Bytes]]:
        whole = memoryview(self._backend.get(pack.key(self._folder), pack.size) or b"")
        for key, span in staying.items():
            stored = whole[span[0] :][: span[1]]
            is_genuine = self._store.is_genuine(key, stored)
            yield (
                bytes.fromhex(key[-64:]),
                bytes(stored) if is_genuine else self._read(pack, key, span) or bytes(stored),
            )

    def _write(self, objects: dict[bytes, Bytes]) -> Pack:
        (pack, *_), parts = pack_file.assemble([*objects.items()])
        self._backend.put(pack.key(self._folder), *parts)
        return pack

    def _rewrite(self, dry_run: bool, progress: Callable[[int, int], None]) -> list[Pack]:
        """Returns the packs that the folder is to have."""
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
            for name, data in self._contents_of(pack, staying) if staying and not dry_run else ():
                if waiting and (
                    size + len(data) > pack_file.BYTES or len(waiting) >= pack_file.OBJECTS
                ):
                    written = self._write(waiting)
                    result[written.name] = written
                    waiting = {}
                    size = 0
                waiting[name] = data
                size = size + len(data)
        return [*result.values(), *([self._write(waiting)] if waiting else [])]

    def _index_names(self, expected: list[Pack]) -> index.Index | None:
        """The index, if it leads to just those packs."""
        found = index.read(self._backend, self._folder)
        if found is None:
            return (
                None if expected or self._backend.exists(index.key(self._folder)) else index.Index()
            )
        named = {*found.packs}
        for file in found.hints:
            if (opened := Hints.open(self._backend, self._folder, file, whole=True)) is None:
                return None
            named.update(opened.packs)
        return found if named == {*expected} else None

    def run(
        self, dry_run: bool, check_lease: LeaseCheck, progress: Callable[[int, int], None]
    ) -> None:
        """Broken packs go too, so the caller must have made sure that nothing needs them."""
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
