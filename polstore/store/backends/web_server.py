"""A store behind a web server, which can only be read."""

import os
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import IO, Any, TypeVar
from urllib.parse import quote, urlsplit

from urllib3 import BaseHTTPResponse as Response

from polstore.errors import Unavailable, UsageError
from polstore.store.backends import http_requests, network
from polstore.store.backends.http_requests import Refusal
from polstore.store.backends.interface import MARKER, Backend, Bytes, LeaseCheck, Span, changes

T = TypeVar("T")
# A reply with several ranges has at most this many bytes of headers for each.
_PART_HEADER = 512
# From a server that sends only whole objects, this many bytes of them are kept in temporary files.
_KEPT_WHOLE = 2 << 30
# The most bytes that are read of a reply whose size is not known beforehand.
_LARGEST_WHOLE = 1 << 31


class WebBackend(Backend):
    remote = True
    threads = http_requests.CONNECTIONS
    # The advice that ends the error when access is denied.
    denial = "Access was denied: check your credentials."

    def __init__(self, url: str) -> None:
        super().__init__()
        self.address = url.rstrip("/")
        self.location = network.without_secrets(self.address)
        parts = urlsplit(self.address)
        if not parts.netloc:
            raise network.no_address(url)
        self._base = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self._query = f"?{parts.query}" if parts.query else ""
        login = {"Authorization": http_requests.basic(parts.username, parts.password)}
        self._private = login if parts.username else {}
        self._client = http_requests.Client(self.count_request)
        # By key, the URL at which each object was found after any redirects.
        self._moved: dict[str, str] = {}
        # By key, temporary files of the objects that came whole when only parts were asked for.
        self._whole: dict[str, IO[bytes]] = {}
        self._ignores_ranges: bool | None = None
        self._lock = threading.Lock()
        self._downloading = defaultdict[str, Any](threading.Lock)

    def _call(self, key: str, attempt: Callable[[], T], *, optional: bool = False) -> T | None:
        """Return `attempt()`, with retries, or raise Unavailable.

        For an `optional` object, a denial of access gives None.
        """
        try:
            return http_requests.patiently(attempt)
        except http_requests.FAILURES as error:
            is_denial = isinstance(error, Refusal) and error.is_denial
            if is_denial and optional:
                return None
            remedy = (
                self.denial if is_denial else "Check the address and the network, then try again."
            )
            raise Unavailable(
                f"cannot read {key} at {self.location}: {http_requests.cause(error)}. {remedy}"
            ) from None

    def _send(self, method: str, url: str, headers: dict[str, str]) -> tuple[Response, str]:
        return self._client.send(method, url, headers, self._private)

    def _open(self, method: str, key: str, spans: Sequence[Span] = ()) -> Response | None:
        """Request an object or spans of it, and return the unread reply, or None if absent."""
        headers = {"Cache-Control": "no-cache"} if changes(key) else {}
        if spans:
            headers["Range"] = "bytes=" + ",".join(f"{at}-{at + n - 1}" for at, n in spans)
        url = f"{self._base}/{quote(key)}{self._query}"
        moved = self._moved.get(key, url)
        if spans and moved != url:
            is_ours = urlsplit(moved)[:2] == urlsplit(url)[:2]
            response, _ = self._client.send(
                method, moved, headers, self._private if is_ours else {}
            )
            if response.status in (200, 206):
                return response
            http_requests.discard(response)  # Such an address is often signed for a short time.
        response, final = self._send(method, url, headers)
        if spans:
            self._moved[key] = final
        if response.status == 200 or (spans and response.status in (206, 416)):
            return response
        http_requests.discard(response)
        if response.status not in (404, 410):
            raise Refusal(response)
        return None

    def _stream(self, key: str, response: Response, limit: int) -> Iterator[bytes]:
        """Yield a reply's body in parts, count its bytes, and raise Damaged past `limit`."""
        size = 0
        try:
            for part in response.stream(1 << 20):
                if not size and response.status == 200:
                    network.require_no_web_page(part)
                    self.require_content(key, part)
                size += len(part)
                self.check_size(key, size, limit)
                yield part
        finally:
            self.count(key, response.tell() or size)
            http_requests.discard(response)

    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        def attempt() -> bytes | None:
            response = self._open("GET", key)
            return None if response is None else b"".join(self._stream(key, response, limit))

        return self._call(key, attempt, optional=optional)

    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        def attempt() -> tuple[int, bytes] | None:
            if (response := self._open("HEAD", key)) is None:
                return None
            http_requests.discard(response)
            if "Content-Length" in response.headers and "Content-Encoding" not in response.headers:
                return int(response.headers["Content-Length"]), b""
            if (whole := self._open("GET", key)) is None:
                return None
            return sum(map(len, self._stream(key, whole, _LARGEST_WHOLE))), b""

        return self._call(key, attempt, optional=optional)

    # Parts of objects

    @cached_property
    def spans_at_once(self) -> int:  # type: ignore[override]
        """How many ranges to ask for in one request: 1 unless the server can send several.

        That is tried on the smallest object, since a server that cannot may send a whole one.
        """
        with suppress(*http_requests.FAILURES):
            if (response := self._open("GET", MARKER, [(0, 1), (8, 1)])) is not None:
                body = b"".join(self._stream(MARKER, response, 1 << 16))
                if response.status == 206 and len([*http_requests.ranges_in(response, body)]) == 2:
                    return 48
        return 1

    def _keep_whole(self, key: str, response: Response) -> IO[bytes]:
        """Save a whole object in a temporary file for later reads, and return the file."""
        file = tempfile.TemporaryFile()  # noqa: SIM115 (it closes once nothing holds it)
        file.writelines(self._stream(key, response, _LARGEST_WHOLE))
        file.flush()
        with self._lock:
            self._whole[key] = file
            while len(self._whole) > 256 or (
                len(self._whole) > 1 and sum(f.tell() for f in self._whole.values()) > _KEPT_WHOLE
            ):
                del self._whole[next(iter(self._whole))]
        return file

    def _ask(self, key: str, spans: Sequence[Span]) -> list[tuple[bytes, bool]] | None:
        """Return what one request brings of each span, and whether the object has no more of it.

        Returns None if the object is absent.
        """
        if (file := self._whole.get(key)) is None:
            if (response := self._open("GET", key, spans)) is None:
                return None
            if response.status == 416:
                http_requests.discard(response)
                return [(b"", True)] * len(spans)
            self._ignores_ranges = response.status == 200
            if not self._ignores_ranges:
                return self._cut(key, response, spans)
            file = self._keep_whole(key, response)
        return [(os.pread(file.fileno(), length, offset), True) for offset, length in spans]

    def _cut(self, key: str, response: Response, spans: Sequence[Span]) -> list[tuple[bytes, bool]]:
        """Return what `_ask` does, cut from a reply that holds ranges."""
        reach = max(at + n for at, n in spans) - min(at for at, _ in spans)
        limit = _LARGEST_WHOLE if len(spans) == 1 else reach + _PART_HEADER * (len(spans) + 1)
        parts = [*http_requests.ranges_in(response, b"".join(self._stream(key, response, limit)))]
        found = []
        size = http_requests.whole_size(response)
        for offset, length in spans:
            inside = (part[offset - at :] for at, part in parts if 0 <= offset - at < len(part))
            part = bytes(next(inside, b"")[:length])
            if not part and len(spans) == 1:
                raise ValueError("another range came than was asked for")
            found.append((part, len(part) == length or offset + len(part) == size))
        return found

    def _spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        """Return those spans of an object, asking again for what is lacking, or None if absent.

        A server may join ranges that lie close together, send only the first, or send less of one
        than was asked.
        """
        if (answers := self._ask(key, spans)) is None:
            return None
        found = []
        for (offset, length), (part, is_all) in zip(spans, answers, strict=True):
            parts = [part]
            got = len(part)
            while not is_all:
                if (rest := self._ask(key, [(offset + got, length - got)])) is None:
                    return None
                [(part, is_all)] = rest
                parts.append(part)
                got += len(part)
            found.append(b"".join(parts))
        return found

    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        # An object's first read finds out where it lies, and the others wait for that.
        if self._ignores_ranges is False and key in self._moved:
            return self._call(key, partial(self._spans, key, spans))
        with self._lock:
            alone = self._downloading[key]
        with alone:
            if self._ignores_ranges is not False or key not in self._moved:
                return self._call(key, partial(self._spans, key, spans))
        return self._call(key, partial(self._spans, key, spans))

    def forget(self, key: str) -> None:
        with self._lock:
            self._whole.pop(key, None)

    def can_list(self) -> bool:
        return False

    def _refusal(self) -> UsageError:
        """Return the error for an attempt to write or to list."""
        return UsageError(
            f"{self.location} is a web server, which is read-only and has no listing. "
            "Use the folder or bucket behind it."
        )

    def require_writable(self) -> None:
        raise self._refusal()

    def create(self, key: str, data: Bytes) -> bool:
        raise self._refusal()

    def put(self, key: str, *parts: Bytes) -> None:
        raise self._refusal()

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        raise self._refusal()

    def delete(self, key: str) -> None:
        raise self._refusal()

    def lease(self, *, exclusive: bool = False) -> AbstractContextManager[LeaseCheck | None]:
        raise self._refusal()

    def sync(self) -> None:
        """Do nothing, since nothing is ever written."""

    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        raise self._refusal()
