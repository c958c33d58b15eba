"""The C2SP tlog-tiles layout: 256 hashes or entries to a file."""

from collections.abc import Iterator, Sequence
from functools import partial

from polstore.errors import Damaged, Missing
from polstore.ledger import merkle
from polstore.store.backends.interface import Backend

# The number of items in a full tile.
WIDTH = 256
ENTRIES = "entries"
# The longest entry, since its length is stored in two bytes.
ENTRY_BYTES = 0xFFFF
# ENTRIES for the entries, 0 for their hashes, and n + 1 for the hashes of level n's full tiles.
Level = int | str


def tile_key(level: Level, index: int, width: int = WIDTH) -> str:
    """Return the key of a tile's file. A `width` below WIDTH names a partial tile."""
    groups = f"{index:,}".split(",")
    path = "/x".join(group.zfill(3) for group in groups[:-1])
    name = (f"x{path}/" if path else "") + groups[-1].zfill(3)
    return f"ledger/tile/{level}/{name}" + (f".p/{width}" if width < WIDTH else "")


def count_at(level: Level, size: int) -> int:
    """Return how many items that level has in a ledger of `size` entries."""
    return size >> 8 * level if isinstance(level, int) else size


def levels(size: int) -> list[Level]:
    """Return the levels that have tiles in a ledger of `size` entries, lowest first."""
    return [ENTRIES, *range(-(-size.bit_length() // 8))]


def pack(level: Level, items: Sequence[bytes]) -> bytes:
    """Return the content of a tile's file: hashes end to end, or entries after their lengths."""
    if level != ENTRIES:
        return b"".join(items)
    return b"".join(len(item).to_bytes(2) + item for item in items)


def unpack(level: Level, raw: bytes, width: int, what: str) -> list[bytes]:
    """Return the items in a tile's file, or raise Damaged unless there are exactly `width`."""
    items = []
    at = 0
    for _ in range(width):
        length = 32
        if level == ENTRIES:
            length = int.from_bytes(raw[at : at + 2])
            at += 2
        items.append(raw[at : at + length])
        at += length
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
        """Read a tile from the store, and return the items that it has at this ledger's size."""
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
        """Return a tile's items as `fetch` does, and keep them for later calls."""
        if (level, index) not in self._read:
            self._read[level, index] = self.fetch(level, index)
        return self._read[level, index]

    def superseded(self) -> Iterator[tuple[str, bytes]]:
        """Yield the key and correct content of each partial tile that older heads may have left."""
        for level in levels(self.size):
            index, width = divmod(count_at(level, self.size), WIDTH)
            for shorter in range(1, width):
                items = self.tile(level, index)[:shorter]
                yield tile_key(level, index, shorter), pack(level, items)

    def subtree(self, height: int, index: int) -> bytes:
        """Return the hash of a complete subtree. This is the `Subtree` reader for `merkle`."""
        level, inner = divmod(height, 8)
        tile, start = divmod(index << inner, WIDTH)
        return merkle.perfect_hash(self.tile(level, tile)[start : start + (1 << inner)])

    def root(self) -> bytes:
        return merkle.range_hash(self.subtree, 0, self.size)

    def extend(self, entries: Sequence[bytes]) -> Iterator[tuple[Level, int, list[bytes]]]:
        """Add `entries` in memory, and yield the level, index and items of each changed tile."""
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
