"""A folder's index: the one file that names its packs, so that a reader needs no listing.

It names the newest packs itself, and older ones through files of hints. Writers merge what is
small, so that there are never many of either. All of it can be made again from the packs.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from polstore import limits
from polstore.errors import Damaged, Unavailable
from polstore.store import canonical
from polstore.store.backends.interface import Backend
from polstore.store.packs import hints, pack_file
from polstore.store.packs.hints import HintFile, Hints
from polstore.store.packs.pack_file import Contents, Pack

T = TypeVar("T", Pack, HintFile)
# A pack with fewer bytes and objects than these is small.
_SMALL_BYTES = 4 << 20
_SMALL_OBJECTS = 1 << 10
# With more small packs than this, some are merged into one.
_SMALL_PACKS = 10
# With more large packs than this, the index names them through a file of hints instead.
_LARGE_PACKS = 10
# With more unfilled files of hints than this, some are merged into one.
_HINT_FILES = 3


class Index(canonical.Document, frozen=True):
    """A folder's newest packs, and the files of hints for its older ones. Both are oldest first."""

    packs: tuple[Pack, ...] = ()
    hints: tuple[HintFile, ...] = ()

    @property
    def files(self) -> list[Pack | HintFile]:
        return [*self.packs, *self.hints]

    @property
    def count(self) -> int:
        """The number of objects in all the packs, counting each copy."""
        return sum(pack.count for pack in self.packs) + sum(file.count for file in self.hints)


def key(folder: str) -> str:
    return f"{folder}/index"


def _decode(raw: bytes) -> Index:
    return canonical.decode(raw, Index, "an index")


def read(backend: Backend, folder: str, *, optional: bool = True) -> Index | None:
    """Return a folder's index, or None if it is absent or damaged."""
    with suppress(Damaged):
        return backend.get_checked(key(folder), limits.NOTE_BYTES, _decode, optional=optional)
    return None


def _put_hints(
    backend: Backend, folder: str, made: Iterable[tuple[HintFile, bytes]]
) -> list[HintFile]:
    """Write files of hints, and return their records for the index."""
    files = []
    for file, content in made:
        backend.put(file.key(folder), content)
        files.append(file)
    return files


def made_from(backend: Backend, folder: str, listed: Sequence[Pack]) -> Index:
    """Return a new index of those packs, without storing it.

    If it needs files of hints, those are written and made durable.
    """
    contents = pack_file.read_each(backend, folder, listed)
    if len(listed) <= _SMALL_PACKS:
        return Index(tuple(each.pack for each in contents))
    files = _put_hints(backend, folder, hints.build(contents))
    backend.sync()
    return Index(hints=(*files,))


def _joined(before: Sequence[T], gone: set[str], added: Sequence[T]) -> tuple[T, ...]:
    """Return the files from `before` whose names are not `gone`, and then the `added` ones."""
    by_name = {each.name: each for each in before if each.name not in gone}
    return tuple((by_name | {each.name: each for each in added}).values())


def change(
    backend: Backend,
    folder: str,
    new: Index,
    old: Index | None = None,
) -> Index:
    """Add the files in `new` to the stored index, remove those in `old`, and return the result.

    Others may change the index meanwhile. If it is lost or damaged, it is first made again.
    """
    result = Index()
    gone = {each.name for each in (old or Index()).files}

    def changed(raw: bytes | None) -> bytes | None:
        nonlocal result
        before = None
        with suppress(Damaged):
            before = None if raw is None else _decode(raw)
        if before is None:
            own = {pack.name for pack in new.packs} | gone
            others = [pack for pack in pack_file.listed(backend, folder) if pack.name not in own]
            before = made_from(backend, folder, others)
        result = Index(
            _joined(before.packs, gone, new.packs), _joined(before.hints, gone, new.hints)
        )
        encoded = canonical.encode(result)
        return None if encoded == raw else encoded

    backend.sync()
    backend.update(key(folder), changed)
    return result


def rebuild(backend: Backend, folder: str) -> None:
    """Make a folder's index again from a listing of its packs."""
    old = read(backend, folder)
    change(backend, folder, made_from(backend, folder, [*pack_file.listed(backend, folder)]), old)


def _to_merge(files: Sequence[T]) -> list[T]:
    """Return the files to merge, in their given order.

    They are the smaller half and at least two, and then each next one that is no larger than those
    together. So a byte is rewritten only a few times.
    """
    chosen: set[T] = set()
    total = 0
    for file in sorted(files, key=lambda each: each.size):
        if len(chosen) >= max(len(files) // 2, 2) and file.size > total:
            break
        chosen.add(file)
        total += file.size
    return [file for file in files if file in chosen]


class Tidying:
    """The merging that keeps a folder's packs and files of hints few.

    Each step makes its new file durable and names it, and only then removes the old ones.
    `contents_of` gives a pack's contents, or None if another writer has merged the pack by now.
    """

    def __init__(
        self, backend: Backend, folder: str, contents_of: Callable[[Pack], Contents | None]
    ) -> None:
        self._backend = backend
        self._folder = folder
        self._contents_of = contents_of

    def _replace(self, old: Index, new: Index, *, remove: bool = True) -> Index:
        """Put `new` in place of `old`, and return the index. `remove` deletes the old files."""
        result = change(self._backend, self._folder, new, old)
        if remove:
            for file in old.files:
                self._backend.delete(file.key(self._folder))
        return result

    def _objects_in(self, pack: Pack) -> dict[bytes, memoryview]:
        """Return a pack's objects by name, or nothing if the pack is gone.

        A remote pack is read twice. It is about to be removed, so a fault on the way must not go
        unnoticed.
        """
        if (contents := self._contents_of(pack)) is None:
            return {}
        fetch = partial(self._backend.get, pack.key(self._folder), contents.pack.size)
        whole = fetch()
        if whole is not None and (
            len(whole) != contents.pack.size
            or (self._backend.remote and fetch() not in (None, whole))
        ):
            raise Unavailable(f"{pack.key(self._folder)} changed as it was read. Try again.")
        view = memoryview(whole or b"")
        table = contents.table if whole else {}
        return {name: view[offset:][:length] for name, (offset, length) in table.items()}

    def _merge_packs(self, chosen: Sequence[Pack]) -> Index:
        """Merge packs into one, and return the new index.

        If two copies of an object differ, either may be the damaged one, so the pack with the
        second copy is left as it is.
        """
        objects: dict[bytes, memoryview] = {}
        taken = []
        for pack in chosen:
            own = self._objects_in(pack)
            if all(objects.get(name, data) == data for name, data in own.items()):
                objects |= own
                taken.append(pack)
        merged = pack_file.write(self._backend, self._folder, objects)
        return self._replace(Index((*taken,)), Index((merged,)))

    def _fold(self, chosen: Sequence[Pack]) -> Index:
        """Name those packs through files of hints instead of directly, and return the new index."""
        found = (self._contents_of(pack) for pack in chosen)
        made = hints.build(contents for contents in found if contents)
        files = _put_hints(self._backend, self._folder, made)
        return self._replace(Index((*chosen,)), Index(hints=(*files,)), remove=False)

    def _merge_hints(self, index: Index, chosen: Sequence[HintFile]) -> Index:
        """Merge files of hints and return the new index, or `index` if any is unreadable."""
        builder = hints.Builder()
        for file in chosen:
            if (opened := Hints.open(self._backend, self._folder, file, whole=True)) is None:
                return index
            builder.add_all(opened)
        files = _put_hints(self._backend, self._folder, [builder.finish()])
        return self._replace(Index(hints=(*chosen,)), Index(hints=(*files,)))

    def _is_small(self, pack: Pack) -> bool:
        """Return whether a pack is small and so may be merged. A damaged pack never is."""
        if pack.size >= _SMALL_BYTES or pack.count >= _SMALL_OBJECTS:
            return False
        contents = self._contents_of(pack)
        return contents is None or contents.is_sound

    def run(self, index: Index) -> Index:
        """Merge whatever `index` has too many of, and return the index as it is then."""
        small = [pack for pack in index.packs if self._is_small(pack)]
        if len(small) > _SMALL_PACKS:
            index = self._merge_packs(_to_merge(small))
        large = [pack for pack in index.packs if not self._is_small(pack)]
        if len(large) > _LARGE_PACKS:
            index = self._fold(large)
        unfilled = [file for file in index.hints if file.count < hints.ENTRIES // 4]
        if len(unfilled) > _HINT_FILES:
            index = self._merge_hints(index, _to_merge(unfilled))
        return index
