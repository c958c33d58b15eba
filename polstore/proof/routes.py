"""Where an interval's waypoints are listed: beside the proof, so that they can be added later."""

from collections.abc import Iterable

from polstore import limits
from polstore.proof import documents as d
from polstore.proof import unsigned
from polstore.store.objects import Store

_LIMIT = 128 * limits.INTERVAL_STEPS


def key(store: Store, end: d.Link) -> str:
    """Return the key of the list of waypoints for the interval that ends at `end`."""
    return unsigned.key(store, f"{end.log} {end.state}")


def read(store: Store, end: d.Link) -> list[d.Waypoint]:
    """Return the waypoints of the interval that ends at `end`, in the order of their steps."""
    route = unsigned.read(store, key(store, end), d.Route, _LIMIT)
    if route is None:
        return []
    listed = {each.step: each for each in route.waypoints}
    return [listed[step] for step in sorted(listed) if step < end.step]


def write(store: Store, end: d.Link, waypoints: Iterable[d.Waypoint]) -> int:
    """Replace the list of an interval's waypoints, and return its size in bytes."""
    return unsigned.write(store, key(store, end), d.Route(tuple(waypoints)))
