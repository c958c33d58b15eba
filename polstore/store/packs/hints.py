"""A file of hints: where the objects of many packs lie, sorted by name. None of it is trusted."""

import struct
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from polstore.errors import Damaged
from polstore.store import canonical
from polstore.store.backends.interface import Backend, Span
from polstore.store.packs import pack_file
from polstore.store.packs.pack_file import Contents, FileName, Pack, Size

MAGIC = b"polhint\0"
# The most entries in a file, which is built in memory.
ENTRIES = 1 << 19
# A file up to this size is read whole. In a larger one, a name takes one small read.
_HELD_BYTES = 4 << 20
# The numbers of packs and of entries.
_COUNTS = struct.Struct("<II")
# A pack's name, size and number of objects.
_PACK = struct.Struct("<16sII")
# Big-endian, so that entries sort as bytes: the name's beginning, its pack, offset and length.
_ENTRY = struct.Struct(">8sIII")
# An entry has this many of a name's first bytes.
_PREFIX = 8
# Entries are grouped by their first 12 bits, and the file says at which entry each group starts.
_BUCKETS = 1 << 12
_STARTS = struct.Struct(f"<{_BUCKETS + 1}I")
_MOST_CANDIDATES = 16


class HintFile(canonical.Document, frozen=True):
    """The index's record of a file of hints: its name, its size and its number of packs.

    The name is a digest of the file's content.
    """

    name: FileName
    size: Size
    packs: Size

    def key(self, folder: str) -> str:
        return f"{folder}/hints/{self.name}"

    @property
    def first_entry(self) -> int:
        """The offset in the file at which the entries begin."""
        return len(MAGIC) + _COUNTS.size + self.packs * _PACK.size + _STARTS.size

    @property
    def count(self) -> int:
        """The number of entries, one for each object."""
        return max(self.size - self.first_entry, 0) // _ENTRY.size


class Place(NamedTuple):
    """Where an object lies: its pack, and its offset and length there."""

    pack: Pack
    span: Span


class Builder:
    """A file of hints that is being made in memory."""

    def __init__(self) -> None:
        self._packs: list[Pack] = []
        self.entries: list[bytes] = []

    def add(self, contents: Contents) -> None:
        """Add an entry for each object of a pack."""
        number = len(self._packs)
        self._packs.append(contents.pack)
        self.entries += [
            _ENTRY.pack(name, number, min(offset, 2**32 - 1), length)
            for name, (offset, length) in contents.table.items()
        ]

    def add_all(self, hints: "Hints") -> None:
        """Add all the packs and entries of another file of hints."""
        first = len(self._packs)
        self._packs += hints.packs
        entries = _ENTRY.iter_unpack(hints.entries(0, hints.file.count))
        self.entries += [_ENTRY.pack(name, first + pack, *span) for name, pack, *span in entries]

    def finish(self) -> tuple[HintFile, bytes]:
        """Return the file's record for the index, and its content."""
        self.entries.sort()
        firsts = (bisect_left(self.entries, (n << 4).to_bytes(2)) for n in range(_BUCKETS))
        content = b"".join(
            [
                MAGIC + _COUNTS.pack(len(self._packs), len(self.entries)),
                *(_PACK.pack(bytes.fromhex(p.name), p.size, p.count) for p in self._packs),
                _STARTS.pack(*firsts, len(self.entries)),
                b"".join(self.entries),
            ]
        )
        return HintFile(pack_file.name_for(content), len(content), len(self._packs)), content


def build(contents: Iterable[Contents]) -> Iterator[tuple[HintFile, bytes]]:
    """Yield files of hints for those packs, each as its record and its content."""
    builder = Builder()
    for each in contents:
        builder.add(each)
        if len(builder.entries) >= ENTRIES:
            yield builder.finish()
            builder = Builder()
    if builder.entries:
        yield builder.finish()


class Hints:
    """An open file of hints, in which objects can be looked up.

    `known` is the file's beginning or all of it, and the rest is read as needed. Damaged is raised
    if it does not reach the entries. `is_held` says whether the whole file is in memory.
    """

    def __init__(self, backend: Backend, folder: str, file: HintFile, known: bytes) -> None:
        self._backend = backend
        self._key = file.key(folder)
        self.file = file
        self._known = known
        if len(known) < file.first_entry:
            raise Damaged(self._key)
        starts = file.first_entry - _STARTS.size
        self._starts: Sequence[int] = _STARTS.unpack_from(known, starts)
        listed = _PACK.iter_unpack(known[len(MAGIC) + _COUNTS.size : starts])
        self.packs = [
            Pack(name.hex(), size, min(n, pack_file.MOST_OBJECTS)) for name, size, n in listed
        ]
        self.is_held = len(known) >= file.size

    @classmethod
    def open(
        cls, backend: Backend, folder: str, file: HintFile, *, whole: bool = False
    ) -> "Hints | None":
        """Return the open file, or None if it is absent or found to be damaged.

        It is read whole if it is small or if `whole` is set, and only then checked against its
        name.
        """
        key = file.key(folder)
        whole = whole or file.size <= _HELD_BYTES

        def check(known: bytes) -> "Hints":
            if whole and pack_file.name_for(known) != file.name:
                raise Damaged(key)
            return cls(backend, folder, file, known)

        length = min(file.size if whole else file.first_entry, 4 * ENTRIES * _ENTRY.size)
        with suppress(Damaged):
            return backend.checked(
                key, partial(pack_file.read_span, backend, key, (0, length)), check
            )
        return None

    def entries(self, first: int, end: int) -> bytes:
        """Return the bytes of the entries from number `first` up to `end`."""
        at = self.file.first_entry + first * _ENTRY.size
        length = (end - first) * _ENTRY.size
        if self.is_held or length <= 0:
            return self._known[at : at + max(length, 0)]
        return pack_file.read_span(self._backend, self._key, (at, min(length, 1 << 20))) or b""

    def find(self, name: bytes) -> Iterator[Place]:
        """Yield the places where the object with that name may be.

        Only a prefix of each name is indexed, so the caller checks the digest.
        """
        bucket = int.from_bytes(name[:2]) >> 4
        prefix = name[:_PREFIX]
        entries = self.entries(*self._starts[bucket : bucket + 2])
        at = -1
        for _ in range(_MOST_CANDIDATES):
            at = entries.find(prefix, at + 1)
            if not 0 <= at <= len(entries) - _ENTRY.size:
                return
            _, pack, offset, length = _ENTRY.unpack_from(entries, at)
            if at % _ENTRY.size == 0 and pack < len(self.packs):
                yield Place(self.packs[pack], (offset, length))
