"""Requests to a web server: redirects, proxies, retries, and replies with several ranges."""

import base64
import re
import time
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import TypeVar
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import BaseHTTPResponse as Response

from polstore.store.backends import network

T = TypeVar("T")
CONNECTIONS = 64
_REDIRECTS = 8
# The Hugging Face Hub counts requests in windows of five minutes.
_LONGEST_ASKED_WAIT = 330
_RANGE = re.compile(rb"content-range: *bytes (\d+)-(\d+)/", re.IGNORECASE)


def asked_wait(headers: Mapping[str, str]) -> int:
    """Return how many seconds a reply's headers ask us to wait, up to a limit, or 0."""
    asked = re.fullmatch(r"(\d{1,9})", headers.get("Retry-After", "").strip())
    asked = asked or re.search(r"\bt=(\d{1,9})", headers.get("RateLimit", ""))
    return min(int(asked[1]), _LONGEST_ASKED_WAIT) if asked else 0


class Refusal(Exception):
    """A reply that is neither the object nor its absence.

    `may_pass` says whether trying again could help, and `wait` is the seconds to wait before that.
    """

    def __init__(self, response: Response) -> None:
        super().__init__(f"the server answered {response.status} {response.reason}")
        self.is_denial = response.status in (401, 403)
        self.may_pass = response.status in (408, 429) or response.status >= 500
        self.wait = max(asked_wait(response.headers), 1 if response.status == 429 else 0)


FAILURES = (Refusal, urllib3.exceptions.HTTPError, OSError, ValueError)


def basic(user: str | None, password: str | None) -> str:
    """Return the header value for HTTP basic authentication, from a URL's user and password."""
    pair = f"{unquote(user or '')}:{unquote(password or '')}"
    return f"Basic {base64.b64encode(pair.encode()).decode()}"


def cause(error: Exception) -> str:
    """Return a short account of why a request failed, without secrets."""
    is_refused = isinstance(error, urllib3.exceptions.NewConnectionError)
    if isinstance(error, urllib3.exceptions.TimeoutError) and not is_refused:
        return "the request timed out (POLSTORE_TIMEOUT sets how many seconds to wait)"
    if isinstance(error, urllib3.exceptions.ProtocolError):
        return "the reply was cut off"
    return network.without_secrets(" ".join(str(error.__cause__ or error).split()))[:400]


def patiently(attempt: Callable[[], T]) -> T:
    """Return `attempt()`, retrying with growing waits after each failure that may pass."""
    for number in range(network.retries()):
        try:
            return attempt()
        except (Refusal, urllib3.exceptions.HTTPError) as error:
            is_final = isinstance(error, Refusal) and not error.may_pass
            if is_final or "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise
            time.sleep(max(min(0.1 * 2**number, network.LONGEST_WAIT), getattr(error, "wait", 0)))
    return attempt()


class Client:
    """An HTTP client that uses the environment's proxies and follows redirects.

    `on_request` is called for each request that goes out.
    """

    def __init__(self, on_request: Callable[[], None]) -> None:
        self._on_request = on_request
        self._timeout = network.timeout()
        self._pool_for = cache(self._make_pool)

    def _make_pool(self, scheme: str, host: str) -> urllib3.PoolManager:
        proxy = None if proxy_bypass(host) else getproxies().get(scheme) or getproxies().get("all")
        if not proxy:
            return urllib3.PoolManager(maxsize=2 * CONNECTIONS)
        if "://" not in proxy:
            proxy = f"http://{proxy}"
        parts = urlsplit(proxy)
        login = {"Proxy-Authorization": basic(parts.username, parts.password)}
        return urllib3.ProxyManager(
            proxy, proxy_headers=login if parts.username else {}, maxsize=2 * CONNECTIONS
        )

    def send(
        self, method: str, url: str, headers: dict[str, str], private: dict[str, str]
    ) -> tuple[Response, str]:
        """Make a request, and return the unread reply and the URL that it finally came from.

        The `private` headers follow no redirect to another host.
        """
        origin = urlsplit(url)[:2]
        for _ in range(_REDIRECTS):
            parts = urlsplit(url)
            self._on_request()
            response = self._pool_for(parts.scheme, parts.netloc).request(
                method,
                url,
                headers=headers | private if parts[:2] == origin else headers,
                timeout=self._timeout,
                retries=False,
                redirect=False,
                preload_content=False,
            )
            if not (target := response.get_redirect_location()):
                return response, url
            discard(response)
            url = urljoin(url, target)
        raise ValueError("it is redirected again and again")


def discard(response: Response) -> None:
    """Release a reply. A short one is read to its end, so that its connection can be reused."""
    if response.length_remaining is not None and response.length_remaining < 1 << 16:
        response.drain_conn()
    else:
        response.close()
    response.release_conn()


def whole_size(response: Response) -> int | None:
    """Return the size of the object that a reply with one range is part of, if the server says."""
    stated = re.search(r"/(\d{1,19})\s*$", response.headers.get("Content-Range", ""))
    return int(stated[1]) if stated else None


def ranges_in(response: Response, body: bytes) -> Iterator[tuple[int, memoryview]]:
    """Yield the offset and the bytes of each range in a partial reply."""
    if stated := _RANGE.match(f"content-range: {response.headers.get('Content-Range')}".encode()):
        yield int(stated[1]), memoryview(body)
        return
    at = 0
    while (end := body.find(b"\r\n\r\n", at)) >= 0 and (stated := _RANGE.search(body, at, end)):
        at = end + 4 + max(int(stated[2]) - int(stated[1]) + 1, 0)
        yield int(stated[1]), memoryview(body)[end + 4 : at]
