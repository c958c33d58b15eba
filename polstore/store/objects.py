"""Chunks and documents, each stored under its digest and checked against it when read."""

import copy
import json
import operator
import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

from polstore import _native, limits
from polstore.errors import Damaged, Missing, Unavailable, UsageError
from polstore.store import canonical
from polstore.store.backends.interface import MARKER, Backend, Bytes
from polstore.store.backends.local_folder import LocalBackend
from polstore.store.cache import Cache
from polstore.store.encryption import OVERHEAD, RunKey
from polstore.store.layouts import Fetch, Files, Layout, Packs, key_for
from polstore.store.prefetch import Prefetcher

T = TypeVar("T")
Location = str | os.PathLike[str]

# A store's layout and a proof each have their own version. A proof that needs nothing newer is
# written in `FORMAT`, which earlier releases can read too.
FORMAT = 2
NEWEST_FORMAT = 3
LAYOUT = 2
# The layout that a new store gets.
NEW_LAYOUT = LAYOUT
FRAME_HEADER = 16
# Chunks are encoded this many bytes at a time, and a few such rounds wait for the disk at most.
_ROUND_BYTES = 24 << 20
_ROUNDS_IN_FLIGHT = 3
# In a pack, a plain document from this size is a frame, as a chunk is.
_COMPRESSED_FROM = 256
_FRAME = b"\x02"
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
    if text.startswith("hf://"):
        from polstore.store.backends.hub import HubBackend

        return HubBackend(text)
    if text.startswith(("http://", "https://")):
        from polstore.store.backends.web_server import WebBackend

        return WebBackend(text)
    from polstore.store.backends.bucket import RemoteBackend

    return RemoteBackend(text)


def check_format(raw: bytes, what: str, newest: int = NEWEST_FORMAT) -> None:
    """Refuse a newer format before its unknown fields can be taken for damage."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if (found := json.loads(raw)["format"]) > newest:
            raise UsageError(
                f"{what} has format {found}, and this polstore reads up to {newest}. "
                "Upgrade polstore."
            )


def allocate(nbytes: int) -> memoryview:
    """Memory that is not cleared first."""
    import numpy as np  # Here, since importing it takes longer than all of `polstore log`.

    return np.empty(nbytes, np.uint8).data


def _marker(version: int) -> bytes:
    return canonical.encode({"format": version})


def _rounds(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    batch = []
    size = 0
    for piece in pieces:
        batch.append(piece)
        size += piece.size
        if size >= _ROUND_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def digest_pieces(pieces: Iterable[Piece]) -> list[str]:
    return [d for batch in _rounds(pieces) for d in _native.digest([p[:2] for p in batch])]


class Store:
    """The objects at one location: the plain ones, or those of one encrypted run."""

    def __init__(self, backend: Backend, *, cached: bool = True, layout: int | None = None) -> None:
        """`layout` is for a store without a marker."""
        self.backend = backend
        self.run_key: RunKey | None = None
        self.cache = Cache(backend.location) if cached and backend.remote else None
        self._prefetcher = self.cache and Prefetcher(self.cache)
        # Every view of this store shares them.
        self._layouts: dict[int, Layout] = {1: Files(backend), 2: Packs(backend)}
        self._version = [layout]

    @classmethod
    def open(cls, location: Location, *, cached: bool = True) -> "Store":
        store = cls(open_backend(location), cached=cached)
        if not store.exists():
            raise UsageError(
                f"there is no store at {store.backend.location}. "
                "Give its folder or whole URL with --store or POLSTORE_STORE."
            )
        return store

    def _read_marker(self, raw: bytes) -> int:
        check_format(raw, f"the store at {self.backend.location}", LAYOUT)
        for version in self._layouts:
            if raw.strip() == _marker(version):
                return version
        raise Damaged(
            f"{MARKER} at {self.backend.location} does not read {_marker(LAYOUT).decode()}, or "
            f"{_marker(1).decode()} for a store without packs."
        )

    def exists(self) -> bool:
        try:
            version = self.backend.get_checked(MARKER, limits.NOTE_BYTES, self._read_marker)
        except Damaged as error:
            if self.backend.remote:
                raise Unavailable(f"{error} A proxy or a login page may be answering.") from None
            raise Damaged(f"{error} Write that into it again.") from None
        self._version[0] = version or self._version[0]
        return version is not None

    @property
    def layout(self) -> Layout:
        """A new store gets packs, unless someone has put objects there as files."""
        if self._version[0] is None and not self.exists():
            has_files = self.backend.can_list() and any(self._layouts[1].listing("docs"))
            self._version[0] = 1 if has_files else NEW_LAYOUT
        return self._layouts[self._version[0] or LAYOUT]

    def create(self) -> None:
        if not self.backend.create(MARKER, _marker(self.layout.version)):
            self.exists()
        self.backend.sync()

    def sync(self) -> None:
        """Return once all that was written is durable, and can be read by others."""
        self.layout.sync()

    def under(self, run_key: RunKey | None) -> "Store":
        """The same location, seen through a run's key."""
        view = copy.copy(self)
        view.run_key = run_key
        return view

    def key(self, ref: Ref) -> str:
        if self.run_key is None:
            return key_for(ref.kind, ref.digest)
        return key_for(f"sealed/{self.run_key.id}", self.run_key.name(ref.kind, ref.digest))

    # Reading

    def prefetch(self, refs: Iterable[Ref]) -> None:
        """Start fetching objects that will be read soon. Errors wait for that read."""
        if self.cache and self._prefetcher:
            room = self.cache.capacity // 4
            wanted = {}
            for ref in refs:
                if (room := room - (ref.size or 0)) <= 0:
                    break
                wanted[self.key(ref)] = ref.limit
            self._prefetcher.start(self.layout, wanted)

    def stop_prefetching(self) -> None:
        if self._prefetcher:
            self._prefetcher.stop()

    def _unpack(self, ref: Ref, stored: Bytes, out: Bytes | None) -> tuple[Bytes, str | None]:
        """The document or frame in `stored`, and what is wrong with it."""
        plain = self.run_key.open(bytes(stored), self.key(ref)) if self.run_key else stored
        if plain is None:
            return b"", "it does not decrypt"
        if ref.size is not None:
            target = memoryview(bytearray(ref.size)) if out is None else out
            return plain, _native.decode(plain, ref.digest, ref.size, target)
        if plain[:1] == _FRAME and self.layout.version > 1:
            size = min(int.from_bytes(plain[4:8], "little"), limits.DOCUMENT_BYTES)
            problem = _native.decode(plain, ref.digest, size, document := bytearray(size))
            return memoryview(document), problem
        wrong = canonical.digest(bytes(plain)) != ref.digest
        return plain, "its content does not match its digest" if wrong else None

    def is_genuine(self, key: str, stored: Bytes) -> bool:
        """Whether those are the bytes of the object with that key, going by the key alone."""
        if self.run_key:
            return self.run_key.open(bytes(stored), key) is not None
        size = min(int.from_bytes(stored[4:8], "little"), limits.BATCH_BYTES)
        ref = Ref(key[-64:], size if key.startswith("chunks/") else None)
        return self._unpack(ref, stored, None)[1] is None

    def _from_cache(self, ref: Ref, key: str, out: Bytes | None) -> Bytes | None:
        if self.cache and (stored := self.cache.get(key)) is not None:
            plain, problem = self._unpack(ref, stored, out)
            if problem is None:
                return plain
            self.cache.drop(key)
        return None

    def read(self, ref: Ref, out: Bytes | None = None, *, optional: bool = False) -> bytes:
        """A checked document, or a chunk's checked frame. A chunk is decoded into `out`."""
        key = self.key(ref)
        for job in self._prefetcher.take([key]) if self._prefetcher else ():
            job()
        if (cached := self._from_cache(ref, key, out)) is not None:
            return bytes(cached)

        def check(stored: bytes) -> bytes:
            plain, problem = self._unpack(ref, stored, out)
            if problem:
                raise self._damaged(key, problem)
            if self.cache:
                self.cache.put(key, stored)
            return bytes(plain)

        if (found := self.layout.read(key, ref.limit, check, optional)) is None:
            raise self._missing(key)
        return found

    def _run(self, fetches: Sequence[Fetch], take: Callable[[str, Bytes], None], size: int) -> None:
        """Damage is left for `read` to find, which also looks for another copy."""

        def run(fetch: Fetch) -> None:
            with suppress(Damaged):
                for key, stored in fetch.run():
                    take(key, stored)

        if self.backend.remote and len(fetches) > 1:
            self.backend.run_all(run, fetches)
        elif size > max(4 << 20, len(fetches) << 16) and len(fetches) > 1:
            self.backend.share_out(run, fetches)
        else:
            for fetch in fetches:
                run(fetch)

    def sound(self, refs: Iterable[Ref]) -> dict[Ref, Bytes]:
        """What `read` would give, for those that few requests bring whole from the store itself."""
        by_key = {self.key(ref): ref for ref in refs}
        found = {}

        def take(key: str, stored: Bytes) -> None:
            plain, problem = self._unpack(by_key[key], stored, None)
            if problem is None:
                found[by_key[key]] = plain

        fetches = self.layout.plan({key: ref.limit for key, ref in by_key.items()})
        self._run(fetches, take, sum(ref.size or 0 for ref in by_key.values()))
        return found

    def is_whole(self, ref: Ref) -> bool:
        """Whether the store itself, and not the cache, has a sound copy."""
        return ref in self.sound([ref])

    def glance(self, ref: Ref, *, optional: bool = False) -> None:
        """Raise if it is missing, or a chunk plainly of the wrong length, without reading it."""
        key = self.key(ref)
        if (found := self.layout.glance(key, optional)) is None:
            raise self._missing(key)
        size, header = found
        stated = int.from_bytes(header[12:], "little") if header and not self.run_key else size
        if ref.size is not None and (size != stated or not FRAME_HEADER <= size <= ref.limit):
            raise self._damaged(key, "it has the wrong length")

    def _missing(self, key: str) -> Missing:
        hints = "" if self.layout.version == 1 else ", or its pack or the index is damaged"
        return Missing(
            f"{key} in {self.backend.location} is missing{hints}. The store's owner can find the "
            "cause with `polstore check`, and mend it with --repair-from COPY."
        )

    def _damaged(self, key: str, problem: str) -> Damaged:
        return Damaged(
            f"{key} in {self.backend.location} is damaged: {problem}. "
            "The store's owner can restore it with `polstore check --read-data --repair-from COPY`."
        )

    def read_chunks(self, requests: Sequence[tuple[Ref, Bytes]], *, optional: bool = False) -> None:
        left = defaultdict[str, list[tuple[Ref, Bytes]]](list)
        for request in requests:
            left[self.key(request[0])].append(request)
        if self._prefetcher:
            self.backend.run_all(operator.call, self._prefetcher.take(left))
            # Threads pay off while they wait for a server, and so many only slow the cache down.
            for key, same in [*left.items()]:
                if all(self._from_cache(ref, key, out) is not None for ref, out in same):
                    del left[key]

        def take(key: str, stored: Bytes) -> None:
            if not any(self._unpack(ref, stored, out)[1] for ref, out in left[key]):
                del left[key]
                if self.cache:
                    self.cache.put(key, stored)

        fetches = self.layout.plan({key: same[0][0].limit for key, same in left.items()})
        self._run(fetches, take, sum(len(out) for _, out in requests))
        rest = [request for same in left.values() for request in same]
        for _ in self.backend.read_each(lambda each: self.read(*each, optional=optional), rest):
            pass

    def document(self, digest: str, kind: type[T], *, optional: bool = False) -> T:
        raw = self.read(Ref(digest), optional=optional)
        return canonical.decode(raw, kind, f"the document {self.key(Ref(digest))}")

    # Writing

    def _as_stored(self, ref: Ref, plain: Bytes) -> Bytes:
        if self.run_key:
            return self.run_key.seal(plain, self.key(ref))
        if ref.size is None and len(plain) >= _COMPRESSED_FROM and self.layout.version > 1:
            arena = bytearray(len(plain) + FRAME_HEADER)
            [(_, start, end)] = _native.encode([(plain, len(plain), 1)], arena, _NONE_KNOWN)
            return memoryview(arena)[start:end]
        return plain

    def _start_writing(
        self, objects: Sequence[tuple[Ref, Bytes]], *, anew: bool = False
    ) -> list[Future[None]]:
        refs = {self.key(ref): ref for ref, _ in objects}

        def whole(keys: list[str]) -> set[str]:
            return set() if anew else {*map(self.key, self.sound(map(refs.__getitem__, keys)))}

        def stored(each: tuple[Ref, Bytes]) -> tuple[str, Bytes]:
            return self.key(each[0]), self._as_stored(*each)

        is_work = self.run_key and len(objects) > 1
        ready = self.backend.each(stored, objects) if is_work else map(stored, objects)
        return self.layout.write([*ready], whole)

    def write_all(self, objects: Sequence[tuple[Ref, Bytes]], *, anew: bool = False) -> None:
        """Store documents, or else frames. A sound copy is kept unless they are stored `anew`, and
        a damaged one is healed. They are durable after the next `sync`."""
        wait(writes := self._start_writing(objects, anew=anew))
        for write in writes:
            write.result()

    def write(self, ref: Ref, plain: Bytes) -> None:
        self.write_all([(ref, plain)])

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
        in_flight: deque[tuple[memoryview, list[Future[None]]]] = deque()

        def finish_oldest() -> memoryview:
            for future in in_flight[0][1]:
                future.result()
            return in_flight.popleft()[0]

        try:
            for batch in _rounds(pieces):
                arena = finish_oldest() if len(in_flight) >= _ROUNDS_IN_FLIGHT else memoryview(b"")
                if len(arena) < (room := sum(piece.size + FRAME_HEADER for piece in batch)):
                    arena = allocate(room + room // 8)
                encoded = _native.encode(batch, arena, skip)
                frames = {}
                for piece, (digest, start, end) in zip(batch, encoded, strict=True):
                    digests.append(digest)
                    if end > start:
                        frames[Ref(digest, piece.size)] = arena[start:end]
                in_flight.append((arena, self._start_writing([*frames.items()])))
            while in_flight:
                finish_oldest()
        finally:
            wait([write for _, writes in in_flight for write in writes])
        return digests


# Stores chunks, or only hashes them, and returns their digests.
ChunkSink = Callable[[Iterable[Piece]], list[str]]
