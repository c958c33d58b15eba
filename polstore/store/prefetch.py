"""Fetches objects into the cache before they are read."""

import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress

from polstore.errors import PolstoreError
from polstore.store.cache import Cache
from polstore.store.layouts import Fetch, Layout


class _Job:
    """A fetch into the cache that runs once: the first caller runs it, and any others wait.

    Errors are dropped, since the read that follows meets them again.
    """

    def __init__(self, fetch: Fetch, cache: Cache) -> None:
        self._fetch: Fetch | None = fetch
        self._cache = cache
        self._lock = threading.Lock()

    def __call__(self) -> None:
        with self._lock, suppress(PolstoreError):
            fetch = self._fetch
            self._fetch = None
            if fetch is None:
                return
            for key, data in fetch.run():
                self._cache.put(key, data)


class Prefetcher:
    """The fetches into the cache that a store runs in the background."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._jobs: dict[str, _Job] = {}
        self._started: list[Future[None]] = []

    def start(self, layout: Layout, limits: Mapping[str, int]) -> None:
        """Start fetching objects, given each one's key and longest length.

        Those that are cached or on their way already are left out.
        """
        wanted = {
            key: limit
            for key, limit in limits.items()
            if key not in self._jobs and key not in self._cache
        }
        self._started = [future for future in self._started if not future.done()]
        with suppress(PolstoreError):
            for fetch in layout.plan(wanted):
                job = _Job(fetch, self._cache)
                self._jobs |= dict.fromkeys(fetch.keys, job)
                self._started.append(layout.backend.ahead.submit(job))

    def take(self, keys: Iterable[str]) -> list[_Job]:
        """Return the jobs that fetch those keys, each once. Call them before asking the cache."""
        jobs = (self._jobs.pop(key, None) for key in keys)
        return list(dict.fromkeys(job for job in jobs if job is not None))

    def stop(self) -> None:
        """Cancel the fetches that have not begun, and wait for the others."""
        wait([future for future in self._started if not future.cancel()])
        self._jobs = {}
        self._started = []
