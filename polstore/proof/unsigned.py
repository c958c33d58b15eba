"""Small documents that lie beside a proof and outside its root, so that they can be added later.

Nobody has signed them, so one that cannot be read counts as absent.
"""

from contextlib import suppress
from typing import TypeVar

from polstore.errors import Damaged
from polstore.store import canonical
from polstore.store.objects import Store

T = TypeVar("T")


def key(store: Store, about: str) -> str:
    """Return the key of the document whose subject is named by `about`."""
    name = canonical.digest(about.encode())
    if run_key := store.run_key:
        return f"sealed/{run_key.id}/routes/{run_key.name('route', name)}"
    return f"routes/{name}"


def read(store: Store, place: str, kind: type[T], limit: int) -> T | None:
    """Return the document at that key, or None if there is no sound one of up to `limit` bytes."""
    with suppress(Damaged):
        raw = store.backend.get(place, limit, optional=True)
        if raw and store.run_key:
            raw = store.run_key.open(raw, place)
        if raw:
            return canonical.decode(raw, kind, place)
    return None


def write(store: Store, place: str, document: object) -> int:
    """Replace the document at that key, once all that it names is durable. Return its size."""
    raw = canonical.encode(document)
    store.sync()
    store.backend.put(place, store.run_key.seal(raw, place) if store.run_key else raw)
    return len(raw)
