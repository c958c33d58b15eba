"""Reading a ledger. Every entry handed out is proven to be under the signed head."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from polstore import limits
from polstore.errors import Damaged, Missing, UsageError
from polstore.ledger import merkle, statements
from polstore.ledger.notes import Head, Verifier
from polstore.ledger.statements import Statement
from polstore.ledger.tiles import ENTRIES, ENTRY_BYTES, WIDTH, Tiles, levels, tile_key
from polstore.store.backends.interface import Backend

KEY = "ledger/key"
HEAD = "ledger/checkpoint"


def index_key(root: str) -> str:
    """Return the key of the file that hints at the position of a root's entry."""
    return f"ledger/index/{root[:2]}/{root}"


def sequence_key(index: int) -> str:
    """Return the key of the file whose creation gives an entry that index."""
    return f"ledger/seq/{index}"


class Entry(NamedTuple):
    """A ledger entry that has been checked against the head and against its prover's signature."""

    position: int
    raw: bytes
    statement: Statement


def read_key(backend: Backend) -> Verifier | None:
    """Return the key that the store says its heads are signed with, or None if it has none."""

    def parse(raw: bytes) -> Verifier:
        with suppress(UsageError, ValueError):
            key = Verifier.parse(raw.decode())
            if f"{key}\n".encode() == raw:
                return key
        raise Damaged(f"{KEY} in {backend.location} is not a log key. Restore it from a copy.")

    return backend.get_checked(KEY, 1024, parse)


def read_head(backend: Backend, key: Verifier) -> Head | None:
    """Return the store's head, checked against `key`, or None if it has none."""
    what = f"{HEAD} in {backend.location}"
    return backend.get_checked(HEAD, limits.NOTE_BYTES, lambda raw: Head.open(raw, key, what))


def is_unused(backend: Backend) -> bool:
    """Return whether the store's first writer has yet to make a head, or died before it could."""
    return not backend.exists(HEAD) and not backend.exists(sequence_key(0))


def unpublished(backend: Backend, size: int) -> Iterator[Statement]:
    """Yield the statements that have an index beyond a head of that size.

    The next writer will put them under its head.
    """
    for index in count(size):
        if (raw := backend.get(sequence_key(index), ENTRY_BYTES)) is None:
            return
        yield statements.open_entry(raw, index)


class Ledger:
    """A ledger as of one head."""

    def __init__(self, backend: Backend, key: Verifier, head: Head) -> None:
        self.backend = backend
        self.key = key
        self.head = head
        self.tiles = Tiles(backend, head.size)

    @classmethod
    def open(cls, backend: Backend) -> "Ledger":
        """Return the store's ledger as of its current head, trusting the key that it names.

        `pins.open_pinned` also compares it with what this user has seen before.
        """
        key = read_key(backend)
        if key is None or (head := read_head(backend, key)) is None:
            raise Missing(
                f"{KEY if key is None else HEAD} in {backend.location} is missing. "
                "Ask the prover for a whole copy of the store."
            )
        return cls(backend, key, head)

    def _edited(self, what: str) -> Damaged:
        """Return the error which says that `what` does not match the signed head."""
        return Damaged(
            f"the ledger in {self.backend.location} was edited or damaged: {what} does not match "
            f"its signed state. Restore it from a copy. That state:\n{self.head.note.text}"
        )

    def check_tiles(self) -> None:
        """Raise Damaged unless the partial hash tiles give the head's root hash."""
        if self.tiles.root() != self.head.hash:
            raise self._edited("a file of hashes")

    def prove(self, index: int, raw: bytes) -> list[bytes]:
        """Return the proof that `raw` is the entry at `index`, or raise Damaged if it is not."""
        proof = merkle.prove_inclusion(self.tiles.subtree, index, self.head.size)
        if not merkle.includes(self.head.hash, self.head.size, index, merkle.leaf_hash(raw), proof):
            raise self._edited(f"entry {index}, or a file of hashes above it,")
        return proof

    def extends(self, old: Head) -> bool:
        """Return whether this ledger begins with all the entries under the head `old`."""
        if not 0 < old.size <= self.head.size:
            return old.size == 0
        proof = merkle.prove_consistency(self.tiles.subtree, old.size, self.head.size)
        return merkle.extends(self.head.hash, self.head.size, old.hash, old.size, proof)

    def entry(self, index: int) -> Entry:
        """Return the entry at `index`, checked against the head and its prover's signature."""
        raw = self.tiles.tile(ENTRIES, index // WIDTH)[index % WIDTH]
        self.prove(index, raw)
        return Entry(index, raw, statements.open_entry(raw, index))

    def bundles(self, *, newest_first: bool = False) -> Iterator[list[tuple[int, bytes]]]:
        """Yield all entries with their positions, a tile at a time.

        They are checked against the head, but not yet as signed statements.
        """
        self.check_tiles()
        indices = range(-(-self.head.size // WIDTH))
        if newest_first:
            indices = indices[::-1]
        fetched = self.backend.read_each(lambda index: self.tiles.fetch(ENTRIES, index), indices)
        for index, bundle in zip(indices, fetched, strict=True):
            self._check_bundle(index, bundle)
            yield list(enumerate(bundle, index * WIDTH))

    def _check_bundle(self, index: int, bundle: list[bytes]) -> None:
        """Raise Damaged unless a tile of entries is under the head.

        Full hash tiles are followed up to a partial one, which `check_tiles` has tied to the head.
        """
        tile = self.tiles.fetch(0, index) if len(bundle) == WIDTH else self.tiles.tile(0, index)
        if tile != [merkle.leaf_hash(raw) for raw in bundle]:
            raise self._edited(f"{tile_key(ENTRIES, index, len(bundle))} or its file of hashes")
        for level in levels(self.head.size)[2:]:
            if len(tile) < WIDTH:
                return
            hashed = merkle.perfect_hash(tile)
            tile = self.tiles.tile(level, index // WIDTH)
            if tile[index % WIDTH] != hashed:
                raise self._edited(f"a file of hashes below level {level}")
            index //= WIDTH

    def entries(self) -> Iterator[Entry]:
        """Yield all entries, oldest first. That checks every tile and every signature."""
        for bundle in self.bundles():
            for index, raw in bundle:
                yield Entry(index, raw, statements.open_entry(raw, index))

    def check_everything(self) -> list[Entry]:
        """Return all entries, after also checking the partial tiles that older heads left."""
        found = list(self.entries())

        def check(earlier: tuple[str, bytes]) -> None:
            key, expected = earlier

            def compare(found: bytes) -> None:
                if found != expected:
                    raise self._edited(key)

            self.backend.get_checked(key, 2 * len(expected) + 64, compare, optional=True)

        for _ in self.backend.read_each(check, self.tiles.superseded()):
            pass
        return found

    def search(self) -> Iterator[tuple[int, Statement]]:
        """Yield positions and statements, newest first, without checking their signatures.

        Pass a position to `entry` before relying on its statement.
        """
        for bundle in self.bundles(newest_first=True):
            for index, raw in reversed(bundle):
                if statement := statements.peek(raw):
                    yield index, statement

    def _hinted(self, root: str) -> Entry | None:
        """Return the entry for `root` that the index points to, or None.

        The index is only a hint, so a wrong one merely costs a search.
        """
        with suppress(Damaged):
            hint = self.backend.get(index_key(root), 20, optional=True)
            if hint and hint.isdigit() and int(hint) < self.head.size:
                entry = self.entry(int(hint))
                return entry if entry.statement.root == root else None
        return None

    def find(self, root: str, signer: str | None = None) -> Entry:
        """Return the entry for a root, or for a unique prefix of one.

        Of several entries for that root, the one by `signer` is preferred.
        """
        root = root.strip().lower()
        if not re.fullmatch("[0-9a-f]{1,64}", root):
            raise UsageError(
                f"{root[:80]!r} is not a root. A root is 64 hex digits, or the first few of them; "
                "`polstore log` lists the roots."
            )
        hinted = self._hinted(root) if len(root) == 64 else None
        if hinted and signer in (None, hinted.statement.signer):
            return hinted
        found = [(index, said) for index, said in self.search() if said.root.startswith(root)]
        roots = sorted({statement.root for _, statement in found})
        if not roots:
            raise UsageError(
                f"no root in the ledger of {self.backend.location} starts with {root}. "
                "`polstore log` lists the roots."
            )
        if len(roots) > 1:
            raise UsageError(
                f"{root} is ambiguous: {len(roots)} roots start with it, such as {roots[0]} and "
                f"{roots[1]}. Give more digits."
            )
        by_signer = [index for index, said in found if said.signer == signer]
        return self.entry(min(by_signer or [index for index, _ in found]))
