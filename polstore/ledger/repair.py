"""Restoring a ledger's files from a copy, without ever moving its head back."""

from contextlib import suppress

from polstore.errors import Damaged, Missing, UsageError
from polstore.ledger.reader import HEAD, KEY, Ledger, read_head, read_key, sequence_key
from polstore.ledger.tiles import ENTRY_BYTES, Tiles, pack, tile_key
from polstore.store.backends.interface import Backend


def _holds(backend: Backend, key: str, content: bytes) -> bool:
    """Return whether the store has exactly `content` under `key`."""
    with suppress(Damaged):
        return backend.get(key, len(content)) == content
    return False


def restore(backend: Backend, copy: Ledger) -> None:
    """Rewrite those files of the store's ledger that are missing or damaged.

    The tiles are derived from the entries of `copy`, and then from any later ones that writers left
    in the store. Nothing is written if `copy` is another ledger, or is too old.
    """
    key = head = None
    with suppress(Damaged):
        key = read_key(backend)
    with suppress(Damaged):
        head = read_head(backend, copy.key)
    entries = [raw for bundle in copy.bundles() for _, raw in bundle]
    first = backend.get(sequence_key(0), ENTRY_BYTES)
    if head is None and (key not in (None, copy.key) or first not in (None, *entries[:1])):
        raise UsageError(
            f"{copy.backend.location} has another ledger, so it cannot restore this one. "
            "Use a mirror, which `polstore push` makes when given no ROOT."
        )
    stale = Missing(
        f"the ledger in {copy.backend.location} lacks entries that this one had, so nothing was "
        "restored. Use a newer copy."
    )
    if head is None and backend.exists(sequence_key(copy.head.size)):
        raise stale
    head = head or copy.head
    for index in range(len(entries), head.size):
        entries.append(backend.get(sequence_key(index), ENTRY_BYTES) or b"")
    tiles = Tiles(backend, 0)
    files = {
        tile_key(level, index, len(items)): pack(level, items)
        for level, index, items in tiles.extend(entries[: head.size])
    }
    if tiles.root() != head.hash:
        raise stale
    files |= {name: content for name, content in tiles.superseded() if backend.exists(name)}
    for name, content in (files | {KEY: f"{copy.key}\n".encode()}).items():
        if not _holds(backend, name, content):
            backend.put(name, content)
    backend.sync()
    if head is copy.head:
        backend.put(HEAD, head.note.encode())
        backend.sync()
