"""Fetches objects into the cache before they are read."""

import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress

from polstore.errors import PolstoreError
from polstore.store.cache import Cache
from polstore.store.layouts import Fetch, Layout


class _Job:
    """Whoever needs it first runs it, and any others wait for that. Errors wait for the read."""

    def __init__(self, fetch: Fetch, cache: Cache) -> None:
        self._fetch: Fetch | None = fetch
        self._cache = cache
        self._lock = threading.Lock()

    def __call__(self) -> None:
        with self._lock, suppress(PolstoreError):
            fetch = self._fetch
            self._fetch = None
            for key, data in fetch.run() if fetch else ():
                self._cache.put(key, data)


class Prefetcher:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._jobs: dict[str, _Job] = {}
        self._started: list[Future[None]] = []

    def start(self, layout: Layout, limits: Mapping[str, int]) -> None:
        wanted = {k: n for k, n in limits.items() if k not in self._jobs and k not in self._cache}
        self._started = [future for future in self._started if not future.done()]
        with suppress(PolstoreError):
            for fetch in layout.plan(wanted):
                self._jobs |= dict.fromkeys(fetch.keys, job := _Job(fetch, self._cache))
                self._started.append(layout.backend.ahead.submit(job))

    def take(self, keys: Iterable[str]) -> list[_Job]:
        """What must be called before those are looked for in the cache."""
        return [*dict.fromkeys(filter(None, (self._jobs.pop(key, None) for key in keys)))]

    def stop(self) -> None:
        wait([future for future in self._started if not future.cancel()])
        self._jobs = {}
        self._started = []
