"""Chunks and documents, each stored under its digest and checked against it when read."""

import copy
import json
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

from polstore import _native, limits
from polstore.errors import Damaged, Missing, PolstoreError, Unavailable, UsageError
from polstore.store import canonical
from polstore.store.backend import Backend, Bytes
from polstore.store.encryption import OVERHEAD, RunKey
from polstore.store.local import LocalBackend

if TYPE_CHECKING:
    from polstore.store.cache import Cache

T = TypeVar("T")
Location = str | os.PathLike[str]

# The newest version of anything stored. A store's layout and a proof each have their own.
FORMAT = 2
LAYOUT = 1
MARKER = "polstore.json"
FRAME_HEADER = 16
# Chunks are encoded this many bytes at a time, and a few such rounds wait for the disk at most.
_ROUND_BYTES = 8 << 20
_ROUNDS_IN_FLIGHT = 8
_NONE_KNOWN = _native.Known([])


class Ref(NamedTuple):
    """Names an object. `size` is a chunk's length once decoded, and None for a document."""

    digest: str
    size: int | None = None

    @property
    def kind(self) -> Literal["docs", "chunks"]:
        return "docs" if self.size is None else "chunks"

    @property
    def limit(self) -> int:
        return OVERHEAD + (limits.DOCUMENT_BYTES if self.size is None else self.size + FRAME_HEADER)


class Piece(NamedTuple):
    """Bytes that become a chunk of `size` when padded, made of elements `width` bytes wide."""

    data: Bytes
    size: int
    width: int


def open_backend(location: Location) -> Backend:
    text = os.fspath(location)
    if text.startswith("file://"):
        return LocalBackend(unquote(urlsplit(text).path))
    if "://" not in text:
        return LocalBackend(text)
    from polstore.store.remote import RemoteBackend

    return RemoteBackend(text)


def check_format(raw: bytes, what: str, newest: int = FORMAT) -> None:
    """Refuse a newer format before its unknown fields can be taken for damage."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if (found := json.loads(raw)["format"]) > newest:
            raise UsageError(
                f"{what} has format {found}, and this polstore reads up to {newest}. "
                "Upgrade polstore."
            )


def _rounds(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        size += piece.size
        if size >= _ROUND_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def digest_pieces(pieces: Iterable[Piece]) -> list[str]:
    return [d for batch in _rounds(pieces) for d in _native.digest([p[:2] for p in batch])]


class Store:
    """The objects at one location: the plain ones, or those of one encrypted run."""

    def __init__(self, backend: Backend, *, cached: bool = True) -> None:
        self.backend = backend
        self.run_key: RunKey | None = None
        self.cache: Cache | None = None
        self._prefetching: dict[str, Future[None]] = {}
        if cached and backend.remote:
            from polstore.store import cache

            self.cache = cache.Cache(backend.location)

    @classmethod
    def open(cls, location: Location, *, cached: bool = True) -> "Store":
        store = cls(open_backend(location), cached=cached)
        if not store.exists():
            raise UsageError(
                f"there is no store at {store.backend.location}. "
                "Give its folder or whole URL with --store or POLSTORE_STORE."
            )
        return store

    def exists(self) -> bool:
        raw = self.backend.get(MARKER, limits.NOTE_BYTES)
        if raw is None:
            return False
        check_format(raw, f"the store at {self.backend.location}", LAYOUT)
        if raw != canonical.encode({"format": LAYOUT}):
            message = f'{MARKER} at {self.backend.location} does not read {{"format":{LAYOUT}}}.'
            if self.backend.remote:
                raise Unavailable(f"{message} A proxy or a login page may be answering instead.")
            raise Damaged(f"{message} Write that into it again.")
        return True

    def create(self) -> None:
        self.backend.create(MARKER, canonical.encode({"format": LAYOUT}))
        self.backend.sync()

    def under(self, run_key: RunKey | None) -> "Store":
        """The same location, seen through a run's key."""
        view = copy.copy(self)
        view.run_key = run_key
        return view

    def key(self, ref: Ref) -> str:
        if self.run_key is None:
            return f"{ref.kind}/{ref.digest[:2]}/{ref.digest}"
        name = self.run_key.name(ref.kind, ref.digest)
        return f"sealed/{self.run_key.id}/{name[:2]}/{name}"

    def prefetch(self, refs: Iterable[Ref]) -> None:
        """Start fetching objects that will be read soon. Errors wait for that read."""
        if (cache := self.cache) is None:
            return

        def fetch(key: str, limit: int) -> None:
            with suppress(PolstoreError):
                if (data := self.backend.get(key, limit)) is not None:
                    cache.put(key, data)

        room = cache.capacity // 4
        for ref in refs:
            if (room := room - (ref.size or 0)) <= 0:
                return
            if (key := self.key(ref)) not in self._prefetching and key not in cache:
                self._prefetching[key] = self.backend.ahead.submit(fetch, key, ref.limit)

    def stop_prefetching(self) -> None:
        wait([future for future in list(self._prefetching.values()) if not future.cancel()])
        self._prefetching.clear()

    def _unpack(self, ref: Ref, stored: bytes, out: Bytes | None) -> tuple[bytes, str | None]:
        """The document or frame in `stored`, and what is wrong with it."""
        plain = self.run_key.open(stored, self.key(ref)) if self.run_key else stored
        if plain is None:
            return b"", "it does not decrypt"
        if ref.size is None:
            wrong = canonical.digest(plain) != ref.digest
            return plain, "its content does not match its digest" if wrong else None
        target = bytearray(ref.size) if out is None else out
        return plain, _native.decode(plain, ref.digest, ref.size, target)

    def read(self, ref: Ref, out: Bytes | None = None, *, optional: bool = False) -> bytes:
        """A checked document, or a chunk's checked frame. A chunk is decoded into `out`."""
        key = self.key(ref)
        if (pending := self._prefetching.pop(key, None)) and not pending.cancel():
            pending.result()
        if self.cache and (stored := self.cache.get(key)) is not None:
            plain, problem = self._unpack(ref, stored, out)
            if problem is None:
                return plain
            self.cache.drop(key)

        def check(stored: bytes) -> bytes:
            plain, problem = self._unpack(ref, stored, out)
            if problem:
                raise self._damaged(key, problem)
            if self.cache:
                self.cache.put(key, stored)
            return plain

        if (found := self.backend.get_checked(key, ref.limit, check, optional=optional)) is None:
            raise self._missing(key)
        return found

    def glance(self, ref: Ref, *, optional: bool = False) -> None:
        """Raise if a chunk is missing, or plainly of the wrong length, without reading it."""
        key = self.key(ref)
        if (found := self.backend.peek(key, FRAME_HEADER, optional=optional)) is None:
            raise self._missing(key)
        size, header = found
        stated = int.from_bytes(header[12:], "little") if header and not self.run_key else size
        if size != stated or not FRAME_HEADER <= size <= ref.limit:
            raise self._damaged(key, "it has the wrong length")

    def _missing(self, key: str) -> Missing:
        return Missing(
            f"{key} in {self.backend.location} is missing. "
            "Ask the prover for a whole copy of the store."
        )

    def _damaged(self, key: str, problem: str) -> Damaged:
        return Damaged(
            f"{key} in {self.backend.location} is damaged: {problem}. "
            "The store's owner can restore it with `polstore check --read-data --repair-from COPY`."
        )

    def read_chunks(self, requests: Sequence[tuple[Ref, Bytes]], *, optional: bool = False) -> None:
        def read(request: tuple[Ref, Bytes]) -> None:
            self.read(*request, optional=optional)

        if self.backend.remote:
            # Threads pay off while they wait for a server, and so many only slow the cache down.
            waiting = []
            for request in requests:
                if self.cache and self.key(request[0]) in self.cache:
                    read(request)
                else:
                    waiting.append(request)
            self.backend.run_all(read, waiting)
        elif sum(len(out) for _, out in requests) > max(4 << 20, len(requests) << 16):
            self.backend.share_out(read, requests)
        else:
            for request in requests:
                read(request)

    def document(self, digest: str, kind: type[T], *, optional: bool = False) -> T:
        raw = self.read(Ref(digest), optional=optional)
        return canonical.decode(raw, kind, f"the document {self.key(Ref(digest))}")

    def is_whole(self, ref: Ref) -> bool:
        """Whether the backend itself, not the cache, has a sound copy."""
        with suppress(Damaged):
            stored = self.backend.get(self.key(ref), ref.limit)
            return stored is not None and self._unpack(ref, stored, None)[1] is None
        return False

    def write(self, ref: Ref, plain: Bytes) -> None:
        """Store a document or a frame. A damaged object of the same name is healed."""
        key = self.key(ref)
        stored = self.run_key.seal(plain, key) if self.run_key else plain
        if not self.backend.create(key, stored) and not self.is_whole(ref):
            self.backend.put(key, stored)

    def put_document(self, value: Any) -> str:
        raw = canonical.encode(value)
        if len(raw) > limits.DOCUMENT_BYTES:
            raise UsageError(
                f"a document of {len(raw)} bytes is over the limit of {limits.DOCUMENT_BYTES}. "
                "Take checkpoints more often."
            )
        self.write(ref := Ref(canonical.digest(raw)), raw)
        return ref.digest

    def put_chunks(self, pieces: Iterable[Piece], known: Sequence[str] = ()) -> list[str]:
        """Store chunks and return their digests. Those `known` to be stored are only hashed."""
        skip = _native.Known(known) if known else _NONE_KNOWN
        digests: list[str] = []
        written: set[str] = set()
        in_flight: deque[tuple[bytearray, list[Future[None]]]] = deque()

        def finish_oldest() -> bytearray:
            for future in in_flight[0][1]:
                future.result()
            return in_flight.popleft()[0]

        try:
            for batch in _rounds(pieces):
                arena = finish_oldest() if len(in_flight) >= _ROUNDS_IN_FLIGHT else bytearray()
                if len(arena) < (room := sum(piece.size + FRAME_HEADER for piece in batch)):
                    arena = bytearray(room + room // 8)
                in_flight.append((arena, writes := []))
                frames = _native.encode(batch, arena, skip)
                for piece, (digest, start, end) in zip(batch, frames, strict=True):
                    digests.append(digest)
                    if end > start and digest not in written:
                        written.add(digest)
                        ref, frame = Ref(digest, piece.size), memoryview(arena)[start:end]
                        writes.append(self.backend.pool.submit(self.write, ref, frame))
            while in_flight:
                finish_oldest()
        finally:
            wait([f for _, writes in in_flight for f in writes if not f.cancel()])
        return digests


# Stores chunks, or only hashes them, and returns their digests.
ChunkSink = Callable[[Iterable[Piece]], list[str]]
