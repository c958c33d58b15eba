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
from polstore.store.layouts import FRAME_HEADER, Fetch, Files, Layout, Packs, key_for
from polstore.store.prefetch import Prefetcher

T = TypeVar("T")
Location = str | os.PathLike[str]

# The format of a proof that needs nothing newer, so that earlier releases can read it too.
FORMAT = 2
# The newest format of proof that this release reads.
NEWEST_FORMAT = 3
# The newest layout of store that this release reads. It is numbered apart from the formats.
LAYOUT = 2
# The layout that a new store gets.
NEW_LAYOUT = LAYOUT
# Chunks are encoded in rounds of this many bytes.
_ROUND_BYTES = 24 << 20
# At most this many rounds wait for the disk.
_ROUNDS_IN_FLIGHT = 3
# In a pack, a plain document of at least this size is compressed into a Blosc frame, as a chunk is.
_COMPRESSED_FROM = 256
# The first byte of a frame, with which no JSON begins.
_FRAME = b"\x02"
_NONE_KNOWN = _native.Known([])


class Ref(NamedTuple):
    """A reference to a chunk or a document. `size` is a chunk's decoded length, or else None."""

    digest: str
    size: int | None = None

    @property
    def kind(self) -> Literal["docs", "chunks"]:
        return "docs" if self.size is None else "chunks"

    @property
    def limit(self) -> int:
        """The most bytes that the object can take in a store, with its header and encryption."""
        return OVERHEAD + (limits.DOCUMENT_BYTES if self.size is None else self.size + FRAME_HEADER)


class Piece(NamedTuple):
    """Bytes that become a chunk of `size` when padded, made of elements `width` bytes wide."""

    data: Bytes
    size: int
    width: int


def open_backend(location: Location) -> Backend:
    """Return the backend for a folder, or for the URL of a bucket, a web server or the Hub."""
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
    """Raise UsageError if a JSON document states a format above `newest`.

    Call it before decoding, which would take the newer format's unknown fields for damage.
    """
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if (found := json.loads(raw)["format"]) > newest:
            raise UsageError(
                f"{what} has format {found}, and this polstore reads up to {newest}. "
                "Upgrade polstore."
            )


def allocate(nbytes: int) -> memoryview:
    """Return a buffer of that size, whose memory is not cleared first."""
    import numpy as np  # Here, since importing it takes longer than all of `polstore log`.

    return np.empty(nbytes, np.uint8).data


def _marker(version: int) -> bytes:
    """Return the content of the file that marks a store with that layout."""
    return canonical.encode({"format": version})


def _rounds(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    """Yield the pieces in lists of about `_ROUND_BYTES` each."""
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
    """Return the digest of the chunk that each piece would become, without storing any."""
    digests = []
    for batch in _rounds(pieces):
        digests += _native.digest([piece[:2] for piece in batch])
    return digests


class Store:
    """The objects at one location: the plain ones, or those of one encrypted run."""

    def __init__(self, backend: Backend, *, cached: bool = True, layout: int | None = None) -> None:
        """Wrap a backend, where there need not be a store yet.

        `layout` is the version to use where no marker file states one. With `cached`, a remote
        store's objects are kept on disk once they are read.
        """
        self.backend = backend
        self.run_key: RunKey | None = None
        self.cache = Cache(backend.location) if cached and backend.remote else None
        self._prefetcher = self.cache and Prefetcher(self.cache)
        # The views that `under` makes share these two, which is why the version is in a list.
        self._layouts: dict[int, Layout] = {1: Files(backend), 2: Packs(backend)}
        self._version = [layout]

    @classmethod
    def open(cls, location: Location, *, cached: bool = True) -> "Store":
        """Return the store at `location`, or raise UsageError if there is none."""
        store = cls(open_backend(location), cached=cached)
        if not store.exists():
            raise UsageError(
                f"there is no store at {store.backend.location}. "
                "Give its folder or whole URL with --store or POLSTORE_STORE."
            )
        return store

    def _read_marker(self, raw: bytes) -> int:
        """Return the version of layout that the marker file states."""
        check_format(raw, f"the store at {self.backend.location}", LAYOUT)
        for version in self._layouts:
            if raw.strip() == _marker(version):
                return version
        raise Damaged(
            f"{MARKER} at {self.backend.location} does not read {_marker(LAYOUT).decode()}, or "
            f"{_marker(1).decode()} for a store without packs."
        )

    def exists(self) -> bool:
        """Return whether the location has a store's marker file, and note its layout if so."""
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
        """How this store holds objects. A new one gets packs, unless it already has files."""
        if self._version[0] is None and not self.exists():
            has_files = self.backend.can_list() and any(self._layouts[1].listing("docs"))
            self._version[0] = 1 if has_files else NEW_LAYOUT
        return self._layouts[self._version[0] or LAYOUT]

    def create(self) -> None:
        """Write the marker file that makes the location a store, unless it is there."""
        if not self.backend.create(MARKER, _marker(self.layout.version)):
            self.exists()
        self.backend.sync()

    def sync(self) -> None:
        """Return once all that was written is durable, and can be read by others."""
        self.layout.sync()

    def under(self, run_key: RunKey | None) -> "Store":
        """Return a view of this store through a run's key, or of its plain objects for None."""
        view = copy.copy(self)
        view.run_key = run_key
        return view

    def key(self, ref: Ref) -> str:
        """Return the key under which this view keeps an object."""
        if self.run_key is None:
            return key_for(ref.kind, ref.digest)
        return key_for(f"sealed/{self.run_key.id}", self.run_key.name(ref.kind, ref.digest))

    # Reading

    def prefetch(self, refs: Iterable[Ref]) -> None:
        """Start fetching objects that will be read soon into the cache, if there is one.

        Errors are raised only by the later read.
        """
        if self.cache and self._prefetcher:
            room = self.cache.capacity // 4
            wanted = {}
            for ref in refs:
                room -= ref.size or 0
                if room <= 0:
                    break
                wanted[self.key(ref)] = ref.limit
            self._prefetcher.start(self.layout, wanted)

    def stop_prefetching(self) -> None:
        if self._prefetcher:
            self._prefetcher.stop()

    def _unpack(self, ref: Ref, stored: Bytes, out: Bytes | None) -> tuple[Bytes, str | None]:
        """Check an object's stored bytes, and return its content and what is wrong, if anything.

        The content is a document's JSON, or a chunk's frame. A chunk is also decoded into any
        `out`.
        """
        plain = self.run_key.open(bytes(stored), self.key(ref)) if self.run_key else stored
        if plain is None:
            return b"", "it does not decrypt"
        if ref.size is not None:
            target = memoryview(bytearray(ref.size)) if out is None else out
            return plain, _native.decode(plain, ref.digest, ref.size, target)
        if plain[:1] == _FRAME and self.layout.version > 1:
            size = min(int.from_bytes(plain[4:8], "little"), limits.DOCUMENT_BYTES)
            document = bytearray(size)
            problem = _native.decode(plain, ref.digest, size, document)
            return memoryview(document), problem
        wrong = canonical.digest(bytes(plain)) != ref.digest
        return plain, "its content does not match its digest" if wrong else None

    def is_genuine(self, key: str, stored: Bytes) -> bool:
        """Return whether `stored` is a sound copy of the object with that key, without its Ref."""
        if self.run_key:
            return self.run_key.open(bytes(stored), key) is not None
        size = min(int.from_bytes(stored[4:8], "little"), limits.BATCH_BYTES)
        ref = Ref(key[-64:], size if key.startswith("chunks/") else None)
        return self._unpack(ref, stored, None)[1] is None

    def _from_cache(self, ref: Ref, key: str, out: Bytes | None) -> Bytes | None:
        """Return an object's content from the cache, or None. A damaged copy is dropped."""
        if self.cache and (stored := self.cache.get(key)) is not None:
            plain, problem = self._unpack(ref, stored, out)
            if problem is None:
                return plain
            self.cache.drop(key)
        return None

    def read(self, ref: Ref, out: Bytes | None = None, *, optional: bool = False) -> bytes:
        """Return a document's JSON or a chunk's frame, checked. A chunk is also decoded into `out`.

        Raises Missing or Damaged. An object that is `optional` may well be absent, so it is sought
        less hard, and a denial of access counts as its absence.
        """
        key = self.key(ref)
        if self._prefetcher:
            for job in self._prefetcher.take([key]):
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
        """Make the requests, in parallel if that pays, and pass each key and its bytes to `take`.

        `size` is the bytes that they decode to. Damage is left for `read` to find, which also looks
        for another copy.
        """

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
        """Return the checked content of many objects, fetched in few requests and past the cache.

        An object is left out if the first place in which it is sought has no sound copy.
        """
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
        """Return whether the store itself, and not the cache, has a sound copy of an object."""
        return ref in self.sound([ref])

    def glance(self, ref: Ref, *, optional: bool = False) -> None:
        """Raise if an object is missing, or is a chunk of plainly the wrong length.

        The object's content is not read.
        """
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
        """Decode each chunk into the buffer beside it, checked, using few requests."""
        left = defaultdict[str, list[tuple[Ref, Bytes]]](list)
        for request in requests:
            left[self.key(request[0])].append(request)
        if self._prefetcher:
            self.backend.run_all(operator.call, self._prefetcher.take(left))
            # The cache is read in this thread. A pool pays off only while it waits for a server.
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
        """Return the document with that digest, checked and decoded as a `kind`."""
        raw = self.read(Ref(digest), optional=optional)
        return canonical.decode(raw, kind, f"the document {self.key(Ref(digest))}")

    # Writing

    def _as_stored(self, ref: Ref, plain: Bytes) -> Bytes:
        """Return the bytes to store for an object: encrypted, compressed, or as they are."""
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
        """Start what `write_all` does, and return the writes that are under way."""
        refs = {self.key(ref): ref for ref, _ in objects}

        def whole(keys: list[str]) -> set[str]:
            if anew:
                return set()
            return {self.key(ref) for ref in self.sound(refs[key] for key in keys)}

        def stored(each: tuple[Ref, Bytes]) -> tuple[str, Bytes]:
            ref, plain = each
            return self.key(ref), self._as_stored(ref, plain)

        encrypts_several = self.run_key is not None and len(objects) > 1
        ready = self.backend.each(stored, objects) if encrypts_several else map(stored, objects)
        return self.layout.write([*ready], whole)

    def write_all(self, objects: Sequence[tuple[Ref, Bytes]], *, anew: bool = False) -> None:
        """Store objects, either all documents or all chunks' frames.

        They are durable after the next `sync`. One that has a sound copy is skipped unless it is to
        be stored `anew`, and a damaged one is written again.
        """
        writes = self._start_writing(objects, anew=anew)
        wait(writes)
        for write in writes:
            write.result()

    def write(self, ref: Ref, plain: Bytes) -> None:
        self.write_all([(ref, plain)])

    def put_document(self, value: Any) -> str:
        """Store `value` as canonical JSON, and return its digest."""
        raw = canonical.encode(value)
        if len(raw) > limits.DOCUMENT_BYTES:
            raise UsageError(
                f"a document of {len(raw)} bytes is over the limit of {limits.DOCUMENT_BYTES}. "
                "Take checkpoints more often."
            )
        ref = Ref(canonical.digest(raw))
        self.write(ref, raw)
        return ref.digest

    def put_chunks(self, pieces: Iterable[Piece], known: Sequence[str] = ()) -> list[str]:
        """Store chunks and return their digests. Those `known` to be stored are only hashed."""
        skip = _native.Known(known) if known else _NONE_KNOWN
        digests: list[str] = []
        in_flight: deque[tuple[memoryview, list[Future[None]]]] = deque()

        def finish_oldest() -> memoryview:
            """Wait for the oldest round's writes, and return its buffer for reuse."""
            for future in in_flight[0][1]:
                future.result()
            return in_flight.popleft()[0]

        try:
            for batch in _rounds(pieces):
                arena = finish_oldest() if len(in_flight) >= _ROUNDS_IN_FLIGHT else memoryview(b"")
                room = sum(piece.size + FRAME_HEADER for piece in batch)
                if len(arena) < room:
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
