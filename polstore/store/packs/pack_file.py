"""A pack: many objects in one file, followed by a table of their names and lengths."""

import os
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Annotated, NamedTuple

from msgspec import Meta

from polstore.errors import Damaged
from polstore.store import canonical
from polstore.store.backends.interface import Backend, Bytes, Span
from polstore.store.packs import line_ends

# Its zero byte also tells git that this is no text.
MAGIC = b"polpack\0"
# A pack that we write is no larger, unless it holds one larger object.
BYTES = 63 << 20
# The most objects in a pack that we write, and in one that we read.
OBJECTS = 1 << 13
MOST_OBJECTS = 1 << 16
_ENTRY = struct.Struct("<32sI")
_TRAILER = struct.Struct("<16sI")
_KEY = re.compile(r".*/packs/([0-9a-f])/(\1[0-9a-f]{31})")

FileName = Annotated[str, Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Size = Annotated[int, Meta(ge=0, lt=1 << 32)]
Table = dict[bytes, Span]


class Pack(canonical.Document, frozen=True):
    """It is named after its table. The `count` is 0 if that is not known."""

    name: FileName
    size: Size
    count: Annotated[int, Meta(ge=0, le=MOST_OBJECTS)]

    def key(self, folder: str) -> str:
        return f"{folder}/packs/{self.name[0]}/{self.name}"


class Contents(NamedTuple):
    """Unless it `is_sound`, the table is only what could be made out. `pack` is as it was found."""

    pack: Pack
    table: Table
    is_sound: bool = True


def name_for(content: bytes) -> str:
    return canonical.digest(content)[:32]


def _parse(ending: bytes) -> Table:
    entries = [*_ENTRY.iter_unpack(ending[: -_TRAILER.size])]
    offsets = accumulate((length for _, length in entries), initial=len(MAGIC))
    return {name: (at, length) for (name, length), at in zip(entries, offsets, strict=False)}


def assemble(objects: Sequence[tuple[bytes, Bytes]]) -> tuple[Contents, list[Bytes]]:
    """Also returns the file's parts. No two packs have one name, even if they are alike."""
    ending = b"".join(_ENTRY.pack(name, len(data)) for name, data in objects)
    ending += _TRAILER.pack(os.urandom(16), len(objects))
    parts = [MAGIC, *(data for _, data in objects), ending]
    pack = Pack(name_for(ending), sum(map(len, parts)), len(objects))
    return Contents(pack, _parse(ending)), parts


def read_span(backend: Backend, key: str, span: Span) -> bytes | None:
    if not span[1]:
        return b""
    found = backend.get_spans(key, [span])
    return None if found is None else found[0]


def _read_table(backend: Backend, key: str, pack: Pack) -> Contents | None:
    length = pack.count * _ENTRY.size + _TRAILER.size
    seen = [Table()]

    def check(ending: bytes) -> Table:
        seen[0] = _parse(ending) if len(ending) == length else {}
        if name_for(ending) != pack.name or len(ending) != length:
            raise Damaged(key)
        return seen[0]

    span = max(pack.size - length, 0), length
    try:
        table = backend.checked(key, partial(read_span, backend, key, span), check)
    except Damaged:
        return Contents(pack, seen[0], is_sound=False)
    return None if table is None else Contents(pack, table)


def read(backend: Backend, folder: str, pack: Pack) -> Contents | None:
    """None if it is absent. Its size and count are hints, and wrong ones only cost requests."""
    key = pack.key(folder)
    hinted = _read_table(backend, key, pack) if pack.count else Contents(pack, {}, is_sound=False)
    if hinted is None or hinted.is_sound:
        return hinted
    if (found := backend.peek(key, 0) if pack.count else (pack.size,)) is None:
        return None
    size = min(found[0], (1 << 32) - 1)
    if (last := read_span(backend, key, (max(size - 4, 0), min(size, 4)))) is None:
        return None
    count = min(int.from_bytes(last, "little"), MOST_OBJECTS)
    actual = _read_table(backend, key, Pack(pack.name, size, count))
    return actual if actual is None or actual.is_sound or not pack.count else hinted


def has_other_line_ends(backend: Backend, folder: str, pack: Pack) -> bool:
    """`pack` is as the index names it, if it does."""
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
    for key, size in backend.list(f"{folder}/packs"):
        if (found := _KEY.fullmatch(key)) and size < 1 << 32:
            yield Pack(found[2], size, 0)


def read_each(backend: Backend, folder: str, packs: Iterable[Pack]) -> Iterator[Contents]:
    """Those that are still there."""
    return filter(None, backend.read_aside(partial(read, backend, folder), packs))
