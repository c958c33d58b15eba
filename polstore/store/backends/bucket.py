"""A store in a bucket."""

import os
import random
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

import obstore
from obstore import exceptions

from polstore import limits
from polstore.errors import Unavailable
from polstore.store import leases
from polstore.store.backends.credentials import connect
from polstore.store.backends.interface import Backend, Bytes, LeaseCheck, Span, headers_for
from polstore.store.backends.network import require_no_web_page, retries, without_secrets

T = TypeVar("T")

_Errors = tuple[type[Exception], ...]
_DENIED: _Errors = (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError)
_CONFLICT = (exceptions.AlreadyExistsError, exceptions.PreconditionError)
_ABSENT: _Errors = (FileNotFoundError, exceptions.NotFoundError)
# How obstore describes a request that got no reply.
_UNANSWERED = re.compile(r"kind: (Timeout|Interrupted)")
# Above this size an upload goes in parts, each of which has the time-out to itself.
_IN_PARTS = 8 << 20


def _absences(optional: bool) -> _Errors:
    """Return the errors which mean that an object is absent. For an optional one, a denial does."""
    return _ABSENT + _DENIED if optional else _ABSENT


def _is_denial(error: Exception) -> bool:
    """Return whether an error is a denial of access. For a listing, only its text says so."""
    return isinstance(error, _DENIED) or bool(re.search("401 Unauth|403 Forbidden", str(error)))


def _cause(error: Exception) -> str:
    """Return a short account of one of obstore's errors, without secrets.

    Only the error's debugging text says why a request got no reply.
    """
    text, _, debug = str(error).partition("\n\nDebug source")
    if "kind: Timeout" in debug:
        return "the request timed out (POLSTORE_TIMEOUT sets how many seconds to wait)"
    text = " ".join(text.split())
    if status := re.search(r"status code: (\d+ [^:]*)(?:.*?<Code>(\w+)<)?", text):
        return f"the server answered {status[1]}" + (f" ({status[2]})" if status[2] else "")
    reasons = re.findall(
        r'(?:message|error): "(.*?)"|(InvalidCertificate|IncompleteMessage)', debug
    )
    text = ": ".join([text.rpartition(" - ")[2], *map("".join, reasons[-1:])])
    return without_secrets(text)[:400]


class RemoteBackend(Backend):
    """A store in S3, Google Cloud Storage or Azure. It is also the board for its own leases."""

    remote = True
    threads = 64

    def __init__(self, url: str) -> None:
        super().__init__()
        url = self.address = url.rstrip("/")
        self.location = without_secrets(url)
        self._retries = retries()
        self._client = connect(url)
        self._probed = False
        # When each of our leases was last written.
        self._renewed: dict[str, float] = {}
        # The time-out covers a whole upload, so too many at once would all fail on a slow line.
        self._large_uploads = threading.Semaphore(12)

    def _call(self, doing: str, key: str, request: Callable[[], T]) -> T:
        """Return `request()`, and turn a failure into an error that says what we were `doing`."""
        self.count_request()
        try:
            return request()
        except (exceptions.BaseError, OSError, ValueError) as error:
            remedy = "Check the address and the network, then try again."
            if "redirect without LOCATION" in str(error):
                remedy = "Set AWS_REGION to the bucket's region."
            elif _is_denial(error):
                remedy = (
                    "Access was denied: check your credentials. POLSTORE_CREDENTIALS=instance uses "
                    "this machine's cloud role."
                )
            raise Unavailable(
                f"cannot {doing} {key} at {self.location}: {_cause(error)}. {remedy}"
            ) from None

    def _body(self, key: str, limit: int, response: Any) -> bytes:
        """Return the body of a reply, once it is clear that it is the object's, and is complete."""
        parts: list[bytes] = []
        stated = response.range[1] - response.range[0]
        size = 0
        for part in response.stream(1 << 20):
            self.count(key, len(part))
            if not parts and not response.range[0]:
                require_no_web_page(part)
                self.require_content(key, part)
            parts.append(part)
            size += len(part)
            self.check_size(key, max(size, stated), limit)
        if size != stated:
            raise OSError("the reply was cut off")
        return b"".join(parts)

    def _download(
        self, key: str, limit: int, optional: bool, options: Any = None
    ) -> tuple[bytes, Any] | None:
        """Return an object's bytes and metadata, or None if it is absent."""
        # obstore retries requests itself, but resumes a cut-off body only if it has an ETag.
        attempts_left = self._retries
        absent = _absences(optional)
        while True:
            try:
                response = obstore.get(self._client, key, options=options)
            except absent:
                return None
            try:
                meta = response.meta
                return self._body(key, limit, response), meta
            except (exceptions.BaseError, OSError):
                if attempts_left <= 0:
                    raise
                attempts_left -= 1
                time.sleep(0.1)

    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        found = self._call("read", key, lambda: self._download(key, limit, optional))
        return found[0] if found else None

    def _span(self, key: str, offset: int, length: int) -> bytes | None:
        """Return part of an object, as far as the object reaches, or None if it is absent."""
        try:
            found = self._download(key, length, False, {"range": (offset, offset + length)})
        except exceptions.BaseError as error:
            if not re.search("416|non-partial|NotPartial|StartTooLarge", str(error)):
                raise
            # The object ends before that, or the server sends only whole ones.
            self.count_request()
            found = self._download(key, 1 << 32, False)
            return found[0][offset : offset + length] if found else None
        return found[0] if found else None

    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        found = [self._call("read", key, partial(self._span, key, *span)) for span in spans]
        return None if None in found else [part or b"" for part in found]

    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        def head() -> tuple[int, bytes] | None:
            with suppress(*_absences(optional)):
                return obstore.head(self._client, key)["size"], b""
            return None

        return self._call("read", key, head)

    def _write(self, key: str, data: Bytes, mode: Any) -> bool:
        """Write an object, and return False if the condition in `mode` does not hold.

        `mode` is obstore's: "overwrite", "create", or the version that the object must have now.
        """

        def put() -> bool:
            attempts_left = self._retries
            while True:
                try:
                    with self._large_uploads if len(data) > 1 << 16 else nullcontext():
                        obstore.put(
                            self._client,
                            key,
                            bytes(data),
                            mode=mode,
                            attributes=headers_for(key),
                            use_multipart=mode == "overwrite" and len(data) > _IN_PARTS,
                        )
                    return True
                except _CONFLICT:
                    return False
                except exceptions.GenericError as error:
                    # obstore gives up on a conditional write that may have arrived. Our callers
                    # all allow for a conflict with their own request.
                    unanswered = mode != "overwrite" and _UNANSWERED.search(str(error))
                    if not unanswered or attempts_left <= 0:
                        raise
                    attempts_left -= 1

        return self._call("write", key, put)

    def create(self, key: str, data: Bytes) -> bool:
        return self._write(key, data, "create")

    def put(self, key: str, *parts: Bytes) -> None:
        if not self._write(key, b"".join(parts), "overwrite"):
            raise Unavailable(f"{self.location} refused to replace {key}. Try again.")

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        for _ in range(1000):
            found = self._call("read", key, lambda: self._download(key, limits.NOTE_BYTES, False))
            before = None
            mode: Any = "create"
            if found:
                before, meta = found
                mode = {field: meta[field] for field in ("e_tag", "version") if meta.get(field)}
            data = change(before)
            if data is None or self._write(key, data, mode):
                return
            time.sleep(random.Random().uniform(0, 0.05))
        raise Unavailable(f"{self.location} keeps refusing a conditional write of {key}.")

    def delete(self, key: str) -> None:
        def remove() -> None:
            with suppress(*_ABSENT):
                obstore.delete(self._client, key)

        self._call("remove", key, remove)

    def _listing(self, prefix: str) -> Iterator[Any]:
        """Yield obstore's metadata for each object under a folder."""
        pages = obstore.list(self._client, prefix, chunk_size=1000)
        while page := self._call("list", prefix, lambda: next(pages, None)):
            yield from page

    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        return ((meta["path"], meta["size"]) for meta in self._listing(prefix))

    def can_list(self) -> bool:
        def attempt() -> bool:
            try:
                obstore.list(self._client, "locks").collect()
            except exceptions.BaseError as error:
                if _is_denial(error):
                    return False
                raise
            return True

        return self._call("list", "locks", attempt)

    def sync(self) -> None:
        """Do nothing, since an acknowledged request is durable already."""

    def _probe(self, key: str) -> None:
        """Raise Unavailable if an S3 server ignores conditional writes to `key`, which must exist.

        Some do so silently, and writers would then overwrite each other.
        """
        if self._probed or not self.location.startswith("s3:"):
            return
        if self.create(key, b"") or self._write(key, b"", {"e_tag": '"0"'}):
            raise Unavailable(
                f"{self.location} ignores conditional writes, which the ledger needs. Record into "
                "a folder and copy its files there, or use a server that supports them."
            )
        self._probed = True

    def lease(self, *, exclusive: bool = False) -> AbstractContextManager[LeaseCheck | None]:
        return leases.held(self, exclusive)

    # As a board for leases

    def announce(self, kind: str) -> str:
        name = f"{kind}-{os.urandom(8).hex()}"
        self._renewed[name] = time.time()
        self.put(f"locks/{name}")
        return name

    def require_held(self, name: str) -> None:
        if time.time() - self._renewed[name] > leases.SECONDS[name.partition("-")[0]] / 2:
            raise Unavailable(f"lost touch with {self.location} for too long. Start again.")

    def renew(self, name: str) -> None:
        self.require_held(name)
        began = time.time()
        self.put(f"locks/{name}")
        self._renewed[name] = began

    def has_any(self, kind: str, own: str) -> bool:
        key = f"locks/{own}"
        self._probe(key)
        # Ages are measured on the server's clock, against the lease just written.
        times = {meta["path"]: meta["last_modified"] for meta in self._listing("locks")}
        if key not in times:
            raise Unavailable(f"{self.location} does not list what was just written to it.")
        ages = (
            times[key] - written
            for name, written in times.items()
            if name.startswith(f"locks/{kind}-")
        )
        return any(age.total_seconds() < leases.SECONDS[kind] for age in ages)

    def withdraw(self, name: str) -> None:
        self.delete(f"locks/{name}")
