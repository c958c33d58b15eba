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
    return f"ledger/index/{root[:2]}/{root}"


def sequence_key(index: int) -> str:
    return f"ledger/seq/{index}"


class Entry(NamedTuple):
    position: int
    raw: bytes
    statement: Statement


def read_key(backend: Backend) -> Verifier | None:
    """The key that the store says its heads are signed with."""

    def parse(raw: bytes) -> Verifier:
        with suppress(UsageError, ValueError):
            if f"{(key := Verifier.parse(raw.decode()))}\n".encode() == raw:
                return key
        raise Damaged(f"{KEY} in {backend.location} is not a log key. Restore it from a copy.")

    return backend.get_checked(KEY, 1024, parse)


def read_head(backend: Backend, key: Verifier) -> Head | None:
    what = f"{HEAD} in {backend.location}"
    return backend.get_checked(HEAD, limits.NOTE_BYTES, lambda raw: Head.open(raw, key, what))


def is_unused(backend: Backend) -> bool:
    """Whether the store's first writer has yet to make a head, or died before it could."""
    return not backend.exists(HEAD) and not backend.exists(sequence_key(0))


def unpublished(backend: Backend, size: int) -> Iterator[Statement]:
    """Statements that have an index past a head of that size, and will be under a later head."""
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
        key = read_key(backend)
        if key is None or (head := read_head(backend, key)) is None:
            raise Missing(
                f"{KEY if key is None else HEAD} in {backend.location} is missing. "
                "Ask the prover for a whole copy of the store."
            )
        return cls(backend, key, head)

    def _edited(self, what: str) -> Damaged:
        return Damaged(
            f"the ledger in {self.backend.location} was edited or damaged: {what} does not match "
            f"its signed head. Restore it from a copy. The head:\n{self.head.note.text}"
        )

    def check_tiles(self) -> None:
        if self.tiles.root() != self.head.hash:
            raise self._edited("a hash tile")

    def prove(self, index: int, raw: bytes) -> list[bytes]:
        proof = merkle.prove_inclusion(self.tiles.subtree, index, self.head.size)
        if not merkle.includes(self.head.hash, self.head.size, index, merkle.leaf_hash(raw), proof):
            raise self._edited(f"entry {index}, or a hash tile above it,")
        return proof

    def extends(self, old: Head) -> bool:
        if not 0 < old.size <= self.head.size:
            return old.size == 0
        proof = merkle.prove_consistency(self.tiles.subtree, old.size, self.head.size)
        return merkle.extends(self.head.hash, self.head.size, old.hash, old.size, proof)

    def entry(self, index: int) -> Entry:
        raw = self.tiles.tile(ENTRIES, index // WIDTH)[index % WIDTH]
        self.prove(index, raw)
        return Entry(index, raw, statements.open_entry(raw, index))

    def bundles(self, *, newest_first: bool = False) -> Iterator[list[tuple[int, bytes]]]:
        """All entries with their positions, a tile at a time, not yet checked as statements."""
        self.check_tiles()
        indices = range(-(-self.head.size // WIDTH))[:: -1 if newest_first else 1]
        fetched = self.backend.read_each(lambda index: self.tiles.fetch(ENTRIES, index), indices)
        for index, bundle in zip(indices, fetched, strict=True):
            self._check_bundle(index, bundle)
            yield list(enumerate(bundle, index * WIDTH))

    def _check_bundle(self, index: int, bundle: list[bytes]) -> None:
        """Follow full tiles up to a partial one, which `check_tiles` has tied to the head."""
        tile = self.tiles.fetch(0, index) if len(bundle) == WIDTH else self.tiles.tile(0, index)
        if tile != [merkle.leaf_hash(raw) for raw in bundle]:
            raise self._edited(f"{tile_key(ENTRIES, index, len(bundle))} or its hash tile")
        for level in levels(self.head.size)[2:]:
            if len(tile) < WIDTH:
                return
            hashed = merkle.perfect_hash(tile)
            tile = self.tiles.tile(level, index // WIDTH)
            if tile[index % WIDTH] != hashed:
                raise self._edited(f"a hash tile below level {level}")
            index //= WIDTH

    def entries(self) -> Iterator[Entry]:
        """Oldest first. Going through them checks every tile and every signature."""
        for bundle in self.bundles():
            for index, raw in bundle:
                yield Entry(index, raw, statements.open_entry(raw, index))

    def check_everything(self) -> list[Entry]:
        """All entries, having also checked the partial tiles that readers of older heads use."""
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
        """Unchecked statements, newest first. Pass a position to `entry` before relying on it."""
        for bundle in self.bundles(newest_first=True):
            for index, raw in reversed(bundle):
                if statement := statements.peek(raw):
                    yield index, statement

    def _hinted(self, root: str) -> Entry | None:
        """The index is only a hint: a wrong one costs a search."""
        with suppress(Damaged):
            hint = self.backend.get(index_key(root), 20, optional=True)
            if hint and hint.isdigit() and int(hint) < self.head.size:
                entry = self.entry(int(hint))
                return entry if entry.statement.root == root else None
        return None

    def find(self, root: str, signer: str | None = None) -> Entry:
        """The entry for a root or a unique prefix of one; the one by `signer`, if there is one."""
        root = root.strip().lower()
        if not re.fullmatch("[0-9a-f]{1,64}", root):
            raise UsageError(
                f"{root[:80]!r} is not a root. A root is 64 hex digits, or the first few of them; "
                "`polstore log` lists the roots."
            )
        hinted = self._hinted(root) if len(root) == 64 else None
        if hinted and signer in (None, hinted.statement.signer):
            return hinted
        found = [(i, s) for i, s in self.search() if s.root.startswith(root)]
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
        return self.entry(min((s.signer != signer, i) for i, s in found)[1])
