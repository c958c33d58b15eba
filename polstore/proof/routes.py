"""Where an interval's waypoints are listed: beside the proof, so that they can be added later."""

from collections.abc import Iterable
from contextlib import suppress

from polstore import limits
from polstore.errors import Damaged
from polstore.proof import documents as d
from polstore.store import canonical
from polstore.store.objects import Store

_LIMIT = 128 * limits.INTERVAL_STEPS


def key(store: Store, end: d.Link) -> str:
    """Return the key of the list of waypoints for the interval that ends at `end`."""
    name = canonical.digest(f"{end.log} {end.state}".encode())
    if run_key := store.run_key:
        return f"sealed/{run_key.id}/routes/{run_key.name('route', name)}"
    return f"routes/{name}"


def read(store: Store, end: d.Link) -> list[d.Waypoint]:
    """Return the waypoints of the interval that ends at `end`, in the order of their steps.

    Nobody has signed the list, so an unreadable one counts as empty.
    """
    place = key(store, end)
    with suppress(Damaged):
        raw = store.backend.get(place, _LIMIT, optional=True)
        if raw and store.run_key:
            raw = store.run_key.open(raw, place)
        if raw:
            listed = {each.step: each for each in canonical.decode(raw, d.Route, place).waypoints}
            return [listed[step] for step in sorted(listed) if step < end.step]
    return []


def write(store: Store, end: d.Link, waypoints: Iterable[d.Waypoint]) -> int:
    """Store the list of an interval's waypoints, and return its size in bytes.

    It replaces any earlier list, once the states that it names are durable.
    """
    place = key(store, end)
    raw = canonical.encode(d.Route((*waypoints,)))
    store.sync()
    store.backend.put(place, store.run_key.seal(raw, place) if store.run_key else raw)
    return len(raw)
