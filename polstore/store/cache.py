"""A bounded cache on disk for a remote store's objects. Readers check whatever it returns."""

import os
import threading
from contextlib import suppress

from polstore import disk, home
from polstore.store import canonical
from polstore.store.backends.network import setting


class Cache:
    """The cached objects of the store at `location`. All stores share one folder and its capacity.

    The least recently used objects are dropped first. A cache that cannot be written is merely
    empty.
    """

    def __init__(self, location: str) -> None:
        self.capacity = int(setting("POLSTORE_CACHE_MB", 4096) * 2**20)
        self._location = location
        self._folder = home.path("cache")
        self._lock = threading.Lock()
        # The bytes that may be added before the folder is counted again.
        self._room = 0

    def _path(self, key: str) -> str:
        return f"{self._folder}/{canonical.digest(f'{self._location} {key}'.encode())}"

    def __contains__(self, key: str) -> bool:
        return os.path.exists(self._path(key))

    def get(self, key: str) -> bytes | None:
        with suppress(OSError), open(self._path(key), "rb", buffering=0) as file:
            os.utime(file.fileno())
            return file.read()
        return None

    def drop(self, key: str) -> None:
        with suppress(OSError):
            os.unlink(self._path(key))

    def put(self, key: str, data: bytes | memoryview) -> None:
        """Keep an object, unless it is larger than a quarter of the capacity."""
        if len(data) > self.capacity // 4:
            return
        with suppress(OSError):
            with self._lock:
                if len(data) > self._room:
                    self._make_room()
                self._room -= len(data)
            staged = f"{self._path(key)}.{os.urandom(4).hex()}"
            with open(staged, "wb") as file:
                file.write(data)
            os.replace(staged, self._path(key))

    def _make_room(self) -> None:
        """Drop the oldest objects until a quarter of the capacity is free.

        The folder is counted afresh each time, which also accounts for other processes.
        """
        files = []
        for entry in os.scandir(disk.make_folder(self._folder)):
            with suppress(FileNotFoundError):
                files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        used = sum(size for _, size, _ in files)
        for _, size, path in sorted(files):
            if used <= self.capacity * 3 // 4:
                break
            with suppress(FileNotFoundError):
                os.unlink(path)
            used -= size
        self._room = self.capacity // 4
