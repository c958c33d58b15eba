"""A pack: many objects in one file, followed by a table of their names and lengths."""

import os
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Annotated, NamedTuple

from msgspec import Meta

from polstore.errors import Damaged
from polstore.store import canonical
from polstore.store.backends import line_ends
from polstore.store.backends.interface import Backend, Bytes, Span

# Its zero byte also tells git that this is no text.
MAGIC = b"polpack\0"
# A pack that we write is no larger, unless it holds one larger object.
BYTES = 63 << 20
# The most objects in a pack that we write.
OBJECTS = 1 << 13
# The most objects in a pack that we read.
MOST_OBJECTS = 1 << 16
# An object's name and length.
_ENTRY = struct.Struct("<32sI")
# What follows the table: random bytes that make the pack's name unique, and the number of objects.
_TRAILER = struct.Struct("<16sI")
_KEY = re.compile(r".*/packs/([0-9a-f])/(\1[0-9a-f]{31})")

FileName = Annotated[str, Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Size = Annotated[int, Meta(ge=0, lt=1 << 32)]
# By each object's name, where it lies in the pack.
Table = dict[bytes, Span]


class Pack(canonical.Document, frozen=True):
    """A pack's name, its size in bytes, and its number of objects, which is 0 if not known.

    The name is a digest of the pack's table and trailer.
    """

    name: FileName
    size: Size
    count: Annotated[int, Meta(ge=0, le=MOST_OBJECTS)]

    def key(self, folder: str) -> str:
        return f"{folder}/packs/{self.name[0]}/{self.name}"


class Contents(NamedTuple):
    """A pack, with the size and count that it was found to have, and its table of objects.

    Unless it `is_sound`, the table is damaged, and has only what could be made out.
    """

    pack: Pack
    table: Table
    is_sound: bool = True


def name_for(content: bytes) -> str:
    """Return the name of a file of hints with that content, or of a pack with that ending."""
    return canonical.digest(content)[:32]


def _parse(ending: bytes) -> Table:
    """Return the table in a pack's ending, which is all that follows its objects."""
    entries = [*_ENTRY.iter_unpack(ending[: -_TRAILER.size])]
    offsets = accumulate((length for _, length in entries), initial=len(MAGIC))
    return {name: (at, length) for (name, length), at in zip(entries, offsets, strict=False)}


def assemble(objects: Sequence[tuple[bytes, Bytes]]) -> tuple[Contents, list[Bytes]]:
    """Return the contents of a new pack of those objects, and the parts of its file in order.

    No two packs have the same name, even if they hold the same objects.
    """
    ending = b"".join(_ENTRY.pack(name, len(data)) for name, data in objects)
    ending += _TRAILER.pack(os.urandom(16), len(objects))
    parts = [MAGIC, *(data for _, data in objects), ending]
    pack = Pack(name_for(ending), sum(map(len, parts)), len(objects))
    return Contents(pack, _parse(ending)), parts


def write(backend: Backend, folder: str, objects: Mapping[bytes, Bytes]) -> Pack:
    """Write objects, given by name, into a new pack, and return it. The index is not changed."""
    contents, parts = assemble(list(objects.items()))
    backend.put(contents.pack.key(folder), *parts)
    return contents.pack


def read_span(backend: Backend, key: str, span: Span) -> bytes | None:
    """Return one span of a file, as far as the file reaches, or None if the file is absent."""
    if not span[1]:
        return b""
    found = backend.get_spans(key, [span])
    return None if found is None else found[0]


def _read_table(backend: Backend, key: str, pack: Pack) -> Contents | None:
    """Return a pack's contents going by its stated size and count, or None if it is absent."""
    length = pack.count * _ENTRY.size + _TRAILER.size
    seen: Table = {}

    def check(ending: bytes) -> Table:
        nonlocal seen
        seen = _parse(ending) if len(ending) == length else {}
        if name_for(ending) != pack.name or len(ending) != length:
            raise Damaged(key)
        return seen

    span = max(pack.size - length, 0), length
    try:
        table = backend.checked(key, partial(read_span, backend, key, span), check)
    except Damaged:
        return Contents(pack, seen, is_sound=False)
    return None if table is None else Contents(pack, table)


def read(backend: Backend, folder: str, pack: Pack) -> Contents | None:
    """Return a pack's contents, or None if it is absent.

    The size and count in `pack` are only hints, and wrong ones merely cost more requests.
    """
    key = pack.key(folder)
    hinted = None
    size = pack.size
    if pack.count:
        hinted = _read_table(backend, key, pack)
        if hinted is None or hinted.is_sound:
            return hinted
        if (found := backend.peek(key, 0)) is None:
            return None
        size = found[0]
    size = min(size, (1 << 32) - 1)
    if (last := read_span(backend, key, (max(size - 4, 0), min(size, 4)))) is None:
        return None
    count = min(int.from_bytes(last, "little"), MOST_OBJECTS)
    actual = _read_table(backend, key, Pack(pack.name, size, count))
    if actual is None or actual.is_sound or hinted is None:
        return actual
    return hinted


def has_other_line_ends(backend: Backend, folder: str, pack: Pack) -> bool:
    """Return whether git has converted a pack's line ends.

    `pack` should have the size and count that the index gives, if the index names it.
    """
    key = pack.key(folder)
    if (found := backend.peek(key, 0)) is None:
        return False
    sample = backend.sample(key)
    size = found[0]
    if line_ends.became_crlf(sample, has_grown=size > pack.size):
        return True
    if size < _TRAILER.size or not line_ends.became_lf(sample, size, pack.size - size):
        return False
    return read_span(backend, key, (size - 4, 4)) == pack.count.to_bytes(4, "little")


def listed(backend: Backend, folder: str) -> Iterator[Pack]:
    """Yield the packs that a listing of the folder shows. Their counts are not known."""
    for key, size in backend.list(f"{folder}/packs"):
        if (found := _KEY.fullmatch(key)) and size < 1 << 32:
            yield Pack(found[2], size, 0)


def read_each(backend: Backend, folder: str, packs: Iterable[Pack]) -> Iterator[Contents]:
    """Return the contents of each of those packs that is still there, in order."""
    return filter(None, backend.read_aside(partial(read, backend, folder), packs))
