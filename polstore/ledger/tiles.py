"""The C2SP tlog-tiles layout: 256 hashes or entries to a file."""

from collections.abc import Iterator, Sequence
from functools import partial

from polstore.errors import Damaged, Missing
from polstore.ledger import merkle
from polstore.store.backends.interface import Backend

WIDTH = 256
ENTRIES = "entries"
ENTRY_BYTES = 0xFFFF
Level = int | str


def tile_key(level: Level, index: int, width: int = WIDTH) -> str:
    groups = f"{index:,}".split(",")
    path = "/x".join(group.zfill(3) for group in groups[:-1])
    name = (f"x{path}/" if path else "") + groups[-1].zfill(3)
    return f"ledger/tile/{level}/{name}" + (f".p/{width}" if width < WIDTH else "")


def count_at(level: Level, size: int) -> int:
    """How many items that level has in a ledger of `size` entries."""
    return size >> 8 * level if isinstance(level, int) else size


def levels(size: int) -> list[Level]:
    return [ENTRIES, *range(-(-size.bit_length() // 8))]


def pack(level: Level, items: Sequence[bytes]) -> bytes:
    return b"".join(len(item).to_bytes(2) * (level == ENTRIES) + item for item in items)


def unpack(level: Level, raw: bytes, width: int, what: str) -> list[bytes]:
    items = []
    at = 0
    for _ in range(width):
        start = at + 2 * (level == ENTRIES)
        at = start + (int.from_bytes(raw[at:start]) if level == ENTRIES else 32)
        items.append(raw[start:at])
    if at != len(raw):
        raise Damaged(f"{what} does not hold exactly {width} items. Restore it from a copy.")
    return items


class Tiles:
    """The tiles of a ledger of `size` entries. Nothing read here is trusted until proven."""

    def __init__(self, backend: Backend, size: int) -> None:
        self.backend = backend
        self.size = size
        self._read: dict[tuple[Level, int], list[bytes]] = {}

    def fetch(self, level: Level, index: int) -> list[bytes]:
        width = min(WIDTH, count_at(level, self.size) - index * WIDTH)
        if width <= 0:
            return []
        # Partial tiles are removed once the full one exists.
        for stored in sorted({width, WIDTH}):
            key = tile_key(level, index, stored)
            parse = partial(unpack, level, width=stored, what=f"{key} in {self.backend.location}")
            limit = stored * (ENTRY_BYTES + 2)
            if items := self.backend.get_checked(key, limit, parse, optional=stored < WIDTH):
                return items[:width]
        raise Missing(
            f"{tile_key(level, index, width)} in {self.backend.location} is missing. "
            "Ask the prover for a whole copy of the store."
        )

    def tile(self, level: Level, index: int) -> list[bytes]:
        if (level, index) not in self._read:
            self._read[level, index] = self.fetch(level, index)
        return self._read[level, index]

    def superseded(self) -> Iterator[tuple[str, bytes]]:
        """The partial tiles that earlier heads may have left, and what each must hold."""
        for level in levels(self.size):
            index, width = divmod(count_at(level, self.size), WIDTH)
            for shorter in range(1, width):
                items = self.tile(level, index)[:shorter]
                yield tile_key(level, index, shorter), pack(level, items)

    def subtree(self, height: int, index: int) -> bytes:
        level, inner = divmod(height, 8)
        tile, start = divmod(index << inner, WIDTH)
        return merkle.perfect_hash(self.tile(level, tile)[start : start + (1 << inner)])

    def root(self) -> bytes:
        return merkle.range_hash(self.subtree, 0, self.size)

    def extend(self, entries: Sequence[bytes]) -> Iterator[tuple[Level, int, list[bytes]]]:
        """Grow by `entries`, yielding each tile that changes."""
        leaves = [merkle.leaf_hash(entry) for entry in entries]
        work: list[tuple[Level, Sequence[bytes]]] = [(ENTRIES, entries), (0, leaves)]
        for level, added in work:
            first = count_at(level, self.size) // WIDTH
            items = [*self.tile(level, first), *added]
            above = []
            for index, start in enumerate(range(0, len(items), WIDTH), first):
                tile = self._read[level, index] = items[start : start + WIDTH]
                yield level, index, tile
                if len(tile) == WIDTH and isinstance(level, int):
                    above.append(merkle.perfect_hash(tile))
            if above and isinstance(level, int):
                work.append((level + 1, above))
        self.size += len(entries)
