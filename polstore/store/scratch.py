"""A set too large for memory, for work on all of a store's objects."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b

from polstore.errors import Unavailable

_CACHE_KIB = 32 << 10


def _short(text: str) -> bytes:
    return blake2b(text.encode(), digest_size=16).digest()


class Names:
    """A set of strings that spills to disk, for use by one thread. Only their hashes are kept."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._run = database.execute
        self.count = 0

    def add(self, text: str) -> bool:
        """Add `text`, and return whether it is new."""
        is_new = self._run("INSERT OR IGNORE INTO names VALUES (?)", (_short(text),)).rowcount > 0
        self.count += is_new
        return is_new

    def __contains__(self, text: str) -> bool:
        return bool(self._run("SELECT 1 FROM names WHERE name = ?", (_short(text),)).fetchone())


@contextmanager
def names() -> Iterator[Names]:
    """Yield an empty set. If it outgrows its cache, SQLite moves it to a temporary file."""
    database = sqlite3.connect("", check_same_thread=False)
    try:
        database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("CREATE TABLE names (name BLOB PRIMARY KEY) WITHOUT ROWID")
        yield Names(database)
    except sqlite3.OperationalError as error:
        raise Unavailable(
            f"cannot keep a temporary list of objects: {error}. Set TMPDIR to a folder with room."
        ) from None
    finally:
        database.close()
