"""The one interface between a store and the place that holds its bytes."""

import os
import re
import threading
import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from itertools import islice
from typing import TypeVar

from polstore.errors import Damaged, Missing, Unavailable
from polstore.store.backends import line_ends

T = TypeVar("T")
R = TypeVar("R")
Bytes = bytes | memoryview
# Raises if the lease it came from has lapsed.
LeaseCheck = Callable[[], None]
# Is called with a long job's stage, how much of that is done, and its total.
Progress = Callable[[str, int, int], None]
# An offset and a length.
Span = tuple[int, int]

# The file that makes a location a store, and states its layout.
MARKER = "polstore.json"
LFS_POINTER = b"version https://git-lfs.github.com/spec/"
# The keys of the objects that are replaced. All others never change.
_CHANGING = re.compile(r"ledger/checkpoint|.*/index|(.*/)?routes/.*")
# The keys of plain text.
_TEXT = re.compile(r"ledger/(checkpoint|key|mirror|index/.*)")
# The keys of JSON.
_JSON = re.compile(r"polstore\.json|.*/index|routes/.*|ledger/(seq|witness)/.*|docs/../.*")


def changes(key: str) -> bool:
    """Return whether the object with that key is ever replaced, so that no cache may serve it."""
    return bool(_CHANGING.fullmatch(key))


def headers_for(key: str) -> dict[str, str]:
    """Return the HTTP headers that a bucket should send with an object."""
    if _TEXT.fullmatch(key):
        kind = "text/plain; charset=utf-8"
    elif _JSON.fullmatch(key):
        kind = "application/json"
    else:
        kind = "application/octet-stream"
    headers = {"Content-Type": kind}
    if changes(key):
        headers["Cache-Control"] = "no-cache"
    return headers


def _as_written(data: bytes, limit: int) -> Iterator[bytes]:
    """Yield what `data` may have been before a server gzipped it, or git changed its line ends."""
    if data.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            yield zlib.decompressobj(31).decompress(data, limit + 1)
    if b"\r\n" in data:
        yield data.replace(b"\r\n", b"\n")


class Backend(ABC):
    """Objects under slash-separated keys. An object is there whole or not at all."""

    # Where the store is, without secrets, for messages and for keys in caches.
    location: str
    # What opens the store again. It may hold a password or a token.
    address: str
    remote: bool
    # How many requests are made at once.
    threads: int
    # How many spans of an object one request can bring.
    spans_at_once = 1

    def __init__(self) -> None:
        self.fetched: dict[str, int] = {}
        self.requests = 0
        self._counting = threading.Lock()

    @abstractmethod
    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        """Return the object, or None if it is absent. One longer than `limit` raises Damaged.

        A bucket that may not be listed denies access to absent keys. For an `optional` object such
        a denial counts as absence.
        """

    @abstractmethod
    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        """Return those parts of the object, as far as it reaches, or None if it is absent."""

    @abstractmethod
    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        """Return the object's size and its first `length` bytes, or None if it is absent.

        The bytes are left out where they would cost more.
        """

    @abstractmethod
    def create(self, key: str, data: Bytes) -> bool:
        """Write the object if it is absent, and return whether that happened.

        False means that some write came first, which may be our own if it was retried.
        """

    @abstractmethod
    def put(self, key: str, *parts: Bytes) -> None:
        """Write the object, replacing any other."""

    @abstractmethod
    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        """Replace the object by `change(object)` atomically, unless that is None."""

    @abstractmethod
    def delete(self, key: str) -> None: ...

    @abstractmethod
    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        """Yield the key and size of each object under a folder, in no order.

        Reading a proof never needs this.
        """

    @abstractmethod
    def sync(self) -> None:
        """Return once everything written so far would survive a power cut."""

    @abstractmethod
    def lease(self, *, exclusive: bool = False) -> AbstractContextManager[LeaseCheck | None]:
        """Return a context that keeps writers and `gc` apart, and gives a check of the lease.

        Writers share the lease, and wait while `gc` has it. `gc` takes it as `exclusive`, and gets
        None if any writer has it.
        """

    def exists(self, key: str) -> bool:
        return self.peek(key, 0) is not None

    def rely_on(self, key: str) -> None:  # noqa: B027
        """Have the next `sync` cover an object whose writer may have died before its own."""

    def forget(self, key: str) -> None:  # noqa: B027
        """Drop any copy of the object, so that the next read asks for it again."""

    def can_list(self) -> bool:
        return True

    def require_writable(self) -> None:  # noqa: B027
        """Raise UsageError if this kind of backend is read-only, as a web server is."""

    def get_checked(
        self, key: str, limit: int, check: Callable[[bytes], R], *, optional: bool = False
    ) -> R | None:
        """Return `check(object)`, or None if the object is absent.

        If `check` raises Damaged, it is tried again with gzip or git's line ends undone.
        """

        def leniently(data: bytes) -> R:
            try:
                return check(data)
            except Damaged:
                for other in _as_written(data, limit):
                    with suppress(Damaged):
                        return check(other)
                raise

        try:
            return self.checked(key, lambda: self.get(key, limit, optional=optional), leniently)
        except Damaged:
            # A text has been tried with its line ends put back, so its damage is real.
            is_text = _TEXT.fullmatch(key) or _JSON.fullmatch(key)
            if not is_text and line_ends.became_crlf(self.sample(key)):
                raise line_ends.converted(key, self.location) from None
            raise

    def sample(self, key: str) -> bytes:
        """Return the beginning of an object that failed a check, or b"" if it cannot be read."""
        with suppress(Damaged, Unavailable):
            return b"".join(self.get_spans(key, [(0, line_ends.SAMPLE)]) or ())
        return b""

    def checked(
        self, key: str, fetch: Callable[[], bytes | None], check: Callable[[bytes], R]
    ) -> R | None:
        """Return `check(fetch())`, or None if `fetch` finds the object absent.

        If `check` raises Damaged for a server's bytes, they are fetched again. Only bytes that come
        twice alike count as damage, and not as a fault on the way.
        """
        previous = None
        for _ in range(4):
            if (data := fetch()) is None:
                return None
            try:
                return check(data)
            except Damaged:
                if data == previous or not self.remote:
                    raise
            previous = data
            self.forget(key)
        raise Unavailable(
            f"{key} in {self.location} arrives different each time. "
            "Check the network and any proxy."
        )

    def require_content(self, key: str, beginning: Bytes) -> None:
        """Raise Missing if an object's `beginning` shows that it is only a Git LFS pointer."""
        if bytes(beginning[: len(LFS_POINTER)]) == LFS_POINTER:
            raise Missing(
                f"{key} in {self.location} is a Git LFS pointer, and not the file itself. Run "
                "`git lfs pull` in that clone."
            )

    def count_request(self, number: int = 1) -> None:
        with self._counting:
            self.requests += number

    def count(self, key: str, size: int) -> None:
        """Add `size` to the bytes fetched for `key`.

        A server sends an object each time it is asked. From a folder, each one counts once.
        """
        with self._counting:
            earlier = self.fetched.get(key, 0) if self.remote else 0
            self.fetched[key] = earlier + size

    @property
    def bytes_fetched(self) -> int:
        with self._counting:
            return sum(self.fetched.values())

    def check_size(self, key: str, size: int, limit: int) -> None:
        """Raise Damaged if an object's `size` is over its `limit`."""
        if size > limit:
            raise Damaged(f"{key} in {self.location} has {size} bytes, over the limit of {limit}.")

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        """The threads for requests whose results are needed now."""
        return ThreadPoolExecutor(self.threads, thread_name_prefix="polstore-io")

    @cached_property
    def ahead(self) -> ThreadPoolExecutor:
        """The threads for prefetching and background writes, which must not hold up `pool`."""
        return ThreadPoolExecutor(self.threads, thread_name_prefix="polstore-ahead")

    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Yield `function(item)` in order, computed in `pool` a bounded way ahead of the caller."""
        started = []
        try:
            for item in items:
                started.append(self.pool.submit(function, item))
                if len(started) > 4 * self.threads:
                    yield started.pop(0).result()
            while started:
                yield started.pop(0).result()
        finally:
            wait([future for future in started if not future.cancel()])

    def run_all(self, function: Callable[[T], object], items: Iterable[T]) -> None:
        """Call `function` on all items in `pool`, and wait for them."""
        for _ in self.each(function, items):
            pass

    def share_out(self, function: Callable[[T], object], items: Sequence[T]) -> None:
        """Do what `run_all` does, for work that keeps cores busy.

        Each core gets two tasks that share the items, so that one computes while the other waits
        for the disk.
        """
        tasks = min(2 * (os.cpu_count() or 1), self.threads)
        shared = iter(items)

        def drain(_: int) -> None:
            try:
                for item in shared:
                    function(item)
            finally:
                deque(shared, 0)  # After an error, the other tasks stop too.

        self.run_all(drain, range(tasks))

    def read_aside(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Yield what `read_each` would, but from threads of its own.

        It is for a caller that the threads of `pool` may be waiting for, which would be a deadlock.
        """
        if not self.remote:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(self.threads, thread_name_prefix="polstore-aside") as pool:
            rest = iter(items)
            while window := [*islice(rest, self.threads)]:
                yield from pool.map(function, window)

    def read_each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Do what `each` does, for small reads. On a disk it uses no threads, as they slow it."""
        return self.each(function, items) if self.remote else map(function, items)
