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
from polstore.store.packs import line_ends

T = TypeVar("T")
R = TypeVar("R")
Bytes = bytes | memoryview
# Raises if the lease it came from has lapsed.
LeaseCheck = Callable[[], None]
# Hears a long job's stage, how much of it is done, and its total.
Progress = Callable[[str, int, int], None]
# An offset and a length.
Span = tuple[int, int]

MARKER = "polstore.json"
LFS_POINTER = b"version https://git-lfs.github.com/spec/"
# The objects that are replaced. All others never change.
_CHANGING = re.compile(r"ledger/checkpoint|.*/index|(.*/)?routes/.*")
_TEXT = re.compile(r"ledger/(checkpoint|key|mirror|index/.*)")
_JSON = re.compile(r"polstore\.json|.*/index|routes/.*|ledger/(seq|witness)/.*|docs/../.*")


def changes(key: str) -> bool:
    return bool(_CHANGING.fullmatch(key))


def headers_for(key: str) -> dict[str, str]:
    """What a bucket should send with an object."""
    kind = "application/json" if _JSON.fullmatch(key) else "application/octet-stream"
    kind = "text/plain; charset=utf-8" if _TEXT.fullmatch(key) else kind
    return {"Content-Type": kind} | ({"Cache-Control": "no-cache"} if changes(key) else {})


def _as_written(data: bytes, limit: int) -> Iterator[bytes]:
    """What it may have been before a server compressed it, or git changed its line ends."""
    if data.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            yield zlib.decompressobj(31).decompress(data, limit + 1)
    if b"\r\n" in data:
        yield data.replace(b"\r\n", b"\n")


class Backend(ABC):
    """Objects under slash-separated keys. An object is there whole or not at all."""

    # The location is for messages and keys. The address may also hold a password or a token.
    location: str
    address: str
    remote: bool
    threads: int
    # How many spans of an object one request can bring.
    spans_at_once = 1

    def __init__(self) -> None:
        self.fetched: dict[str, int] = {}
        self.requests = 0
        self._counting = threading.Lock()

    @abstractmethod
    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        """The object, or None if absent. One longer than `limit` is damaged, and is not read.

        A bucket that may not be listed denies access to absent keys. For an `optional` object
        that counts as absent.
        """

    @abstractmethod
    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        """Those parts of the object, as far as it reaches. None if it is absent."""

    @abstractmethod
    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        """The object's size and, if they cost nothing more, its first bytes. None if absent."""

    @abstractmethod
    def create(self, key: str, data: Bytes) -> bool:
        """Write the object if it is absent. False means that some write, maybe ours, came first."""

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
        """Keys and sizes under a folder, in no order. Reading a proof never needs this."""

    @abstractmethod
    def sync(self) -> None:
        """Return once everything written so far would survive a power cut."""

    @abstractmethod
    def lease(self, *, exclusive: bool = False) -> AbstractContextManager[LeaseCheck | None]:
        """Writers share a lease and wait for it. `gc` takes it alone, or else gets None."""

    def exists(self, key: str) -> bool:
        return self.peek(key, 0) is not None

    def rely_on(self, key: str) -> None:  # noqa: B027
        """Have the next `sync` cover an object whose writer may have died before its own."""

    def forget(self, key: str) -> None:  # noqa: B027
        """Drop any copy of the object, so that the next read asks for it again."""

    def can_list(self) -> bool:
        return True

    def require_writable(self) -> None:  # noqa: B027
        """A web server can be neither written to nor listed."""

    def get_checked(
        self, key: str, limit: int, check: Callable[[bytes], R], *, optional: bool = False
    ) -> R | None:
        """`check(object)`, or None if absent."""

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
        """The beginning of an object that is amiss, or nothing if that cannot be had."""
        with suppress(Damaged, Unavailable):
            return b"".join(self.get_spans(key, [(0, line_ends.SAMPLE)]) or ())
        return b""

    def checked(
        self, key: str, fetch: Callable[[], bytes | None], check: Callable[[bytes], R]
    ) -> R | None:
        """Only bytes that a server sends twice alike count as damage, and not as a fault on the
        way."""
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
        if bytes(beginning[: len(LFS_POINTER)]) == LFS_POINTER:
            raise Missing(
                f"{key} in {self.location} is a Git LFS pointer, and not the file itself. Run "
                "`git lfs pull` in that clone."
            )

    def count_request(self, number: int = 1) -> None:
        with self._counting:
            self.requests += number

    def count(self, key: str, size: int) -> None:
        """A server sends an object each time it is asked. From a folder, each one counts once."""
        with self._counting:
            self.fetched[key] = size + self.fetched.get(key, 0) * self.remote

    @property
    def bytes_fetched(self) -> int:
        with self._counting:
            return sum(self.fetched.values())

    def check_size(self, key: str, size: int, limit: int) -> None:
        if size > limit:
            raise Damaged(f"{key} in {self.location} has {size} bytes, over the limit of {limit}.")

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads, thread_name_prefix="polstore-io")

    @cached_property
    def ahead(self) -> ThreadPoolExecutor:
        """For what can wait. In one queue, what is needed now would wait behind it."""
        return ThreadPoolExecutor(self.threads, thread_name_prefix="polstore-ahead")

    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """`map` with requests in parallel, a bounded distance ahead of the consumer."""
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
        for _ in self.each(function, items):
            pass

    def share_out(self, function: Callable[[T], object], items: Sequence[T]) -> None:
        """Like `run_all`, for work that keeps cores busy. Each gets two tasks that share the items,
        so that one computes while the other waits for the disk."""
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
        """Like `read_each`, in threads of its own, for a caller that the pool may wait for."""
        if not self.remote:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(self.threads, thread_name_prefix="polstore-aside") as pool:
            rest = iter(items)
            while window := [*islice(rest, self.threads)]:
                yield from pool.map(function, window)

    def read_each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Like `each`, for small reads, which threads only slow down on a local disk."""
        return self.each(function, items) if self.remote else map(function, items)
