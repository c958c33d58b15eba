"""Appending to a ledger beside other writers, with nothing but conditional writes.

Creating `seq/<index>` decides whose entry gets that index. Tiles and heads follow from those
files alone, so all writers derive the same ones, and any of them finishes a dead one's work.
"""

import time
from collections.abc import Sequence
from contextlib import suppress

from polstore import limits
from polstore.errors import Damaged, Missing, Unavailable, UsageError
from polstore.ledger import keys, merkle, pins, statements
from polstore.ledger.notes import Head, Note, Signer
from polstore.ledger.reader import HEAD, KEY, Ledger, index_key, read_key, sequence_key
from polstore.ledger.tiles import ENTRIES, ENTRY_BYTES, WIDTH, Level, Tiles, pack, tile_key
from polstore.store.backends.interface import Backend

_MIRROR = "ledger/mirror"


def check_can_write(backend: Backend) -> None:
    """Fail before anything is written if the store has a ledger and we lack its key."""
    backend.require_writable()
    if key := read_key(backend):
        keys.log_key(key, backend.location)


def open_for_writing(backend: Backend) -> Signer:
    """Return the store's secret log key. A store without a ledger first gets an empty one."""
    # The head is looked for first, since a racing writer makes the key and then the head.
    had_head = backend.exists(HEAD)
    if read_key(backend) is None:
        if had_head:
            raise Missing(f"{KEY} in {backend.location} is missing. Restore it from a copy.")
        if backend.create(KEY, f"{keys.new_log_key().verifier}\n".encode()):
            pins.forget_location(backend.location)
        backend.sync()
    if (key := read_key(backend)) is None:
        raise Unavailable(f"{backend.location} lost {KEY} just after it was written.")
    signer = keys.log_key(key, backend.location)
    if not had_head:
        backend.create(HEAD, Head.sign(signer, 0, merkle.EMPTY).note.encode())
        backend.sync()
    return signer


def _extend(ledger: Ledger, entries: Sequence[bytes], signer: Signer | Head) -> None:
    """Publish the tiles and index hints for `entries`, and then the head over them.

    `signer` is the key that signs a new head, or a head that came with the entries.
    """
    backend = ledger.backend
    old_size = ledger.head.size
    tiles = Tiles(backend, old_size)
    # Signing over edited tiles would turn damage into a fork.
    last = [merkle.leaf_hash(raw) for raw in tiles.tile(ENTRIES, old_size // WIDTH)]
    if tiles.root() != ledger.head.hash or last != tiles.tile(0, old_size // WIDTH):
        raise Damaged(
            f"the ledger in {backend.location} does not match its signed state. "
            "`polstore ledger verify` says where; restore it from a copy."
        )
    changed = list(tiles.extend(entries))
    head = Head.sign(signer, tiles.size, tiles.root()) if isinstance(signer, Signer) else signer
    files = (
        (tile_key(level, index, len(tile)), pack(level, tile)) for level, index, tile in changed
    )
    backend.run_all(lambda file: backend.put(*file), files)
    # In reverse, so that a root with several entries gets the index of its first.
    hints = {
        index_key(statement.root): str(index).encode()
        for index, raw in reversed(list(enumerate(entries, old_size)))
        if (statement := statements.peek(raw))
    }
    backend.run_all(lambda hint: backend.create(*hint), hints.items())
    backend.sync()

    def advance(raw: bytes | None) -> bytes | None:
        is_behind = raw is None or Head.open(raw, ledger.key, HEAD).size < head.size
        return head.note.encode() if is_behind else None

    backend.update(HEAD, advance)
    for level, index, tile in changed:
        if len(tile) == WIDTH:
            _remove_partial_tiles(backend, level, index)


def _remove_partial_tiles(backend: Backend, level: Level, index: int) -> None:
    # The entry is durable by now, and leftovers only take space.
    with suppress(Unavailable):
        partial = [key for key, _ in backend.list(f"{tile_key(level, index)}.p")]
        backend.run_all(backend.delete, partial)


def _claim(backend: Backend, index: int, entry: bytes) -> bytes:
    """Try to give `entry` that index, and return the entry that has the index afterwards.

    Even after a conflict that may be `entry`, if our own request was retried.
    """
    key = sequence_key(index)
    # S3 also reports a conflict with a write that is under way, and that write may yet fail.
    for attempt in range(6):
        found = entry if backend.create(key, entry) else backend.get(key, ENTRY_BYTES)
        if found:
            return found
        time.sleep(0.05 * 2**attempt)
    raise Unavailable(f"{backend.location} neither takes nor serves {key}. Try again.")


def _sequence(backend: Backend, start: int, entries: Sequence[bytes]) -> list[bytes]:
    """Give each entry the next free index, and return all entries from `start` up to our last.

    The result includes those that other writers put in between.
    """
    sequenced: list[bytes] = []
    for entry in entries:
        found: bytes | None = None
        while found != entry:
            found = _claim(backend, start + len(sequenced), entry)
            sequenced.append(found)
    backend.sync()
    return sequenced


def append(backend: Backend, signer: Signer, entries: Sequence[bytes]) -> None:
    """Add entries to the ledger, and return once they are durable under a signed head."""
    ledger = Ledger.open(backend)
    sequenced = _sequence(backend, ledger.head.size, entries)
    for index, raw in enumerate(sequenced, ledger.head.size):
        statements.open_entry(raw, index)
    _extend(ledger, sequenced, signer)


def require_same_history(source: Ledger, copy: Ledger) -> None:
    """Raise Rejected unless one of the two ledgers begins with the other."""
    if not copy.extends(source.head) and not source.extends(copy.head):
        remedy = (
            " Both were written to. No proof is lost: gather them in a new store, with "
            "`polstore push NEW ROOT` for each."
        )
        raise pins.conflict(
            "the two copies of this ledger have forked", source.head, copy.head, remedy
        )


def is_mirror(backend: Backend) -> bool:
    """Return whether the store was made as a copy of another store's ledger."""
    marked = backend.get(_MIRROR, limits.NOTE_BYTES)
    return marked is not None and marked.strip() == str(read_key(backend)).encode()


def require_no_mirror(backend: Backend) -> None:
    if is_mirror(backend):
        raise UsageError(
            f"{backend.location} mirrors another store, and training into it would fork their "
            "ledger. Train into that store and push again, or into a new one. If the mirror has "
            f"taken its place for good, remove the mirror's file {_MIRROR}."
        )


def open_mirror(source: Ledger, backend: Backend) -> None:
    """Prepare a store to mirror `source`, by giving it that ledger's key unless it has it."""
    key = f"{source.key}\n".encode()
    if read_key(backend) is None:
        backend.put(_MIRROR, key)
    if backend.create(KEY, key):
        pins.forget_location(backend.location)
    if read_key(backend) != source.key:
        raise Unavailable(f"{backend.location} got a ledger of its own meanwhile. Push again.")
    backend.sync()
    # An empty head keeps an interrupted copy a sound store, but only the key's holder can sign one.
    with suppress(UsageError):
        open_for_writing(backend)


def mirror(source: Ledger, backend: Backend) -> None:
    """Bring the ledger at `backend`, which `open_mirror` has opened, up to that of `source`."""
    if backend.exists(HEAD):
        copy = Ledger.open(backend)
        require_same_history(source, copy)
        if copy.head.size >= source.head.size:
            return
    else:
        copy = Ledger(backend, source.key, Head(0, merkle.EMPTY, Note("", ())))
    wanted = [entry for bundle in source.bundles() for entry in bundle][copy.head.size :]
    # Taking the indices keeps out anyone who writes to the copy directly at this moment.
    for index, raw in wanted:
        if _claim(backend, index, raw) != raw:
            raise pins.conflict(f"entry {index} differs between the copies", source.head, copy.head)
    backend.sync()
    _extend(copy, [raw for _, raw in wanted], source.head)
