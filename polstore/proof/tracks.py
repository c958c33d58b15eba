"""Where a proof's tracks are listed. `polstore.progress.tracks` says what a track is.

The list lies beside the proof and outside its root, since tracks are made after the last step.
"""

from contextlib import suppress

from polstore.errors import Damaged
from polstore.store import canonical
from polstore.store.canonical import Count, Digest, Document
from polstore.store.objects import Ref, Store


class Tracks(Document, frozen=True):
    """For each tensor, the digest and length of each chunk's track, or None if it has none."""

    checkpoints: Count
    tensors: dict[str, tuple[tuple[Digest, Count] | None, ...]]

    def refs(self) -> list[Ref]:
        return [Ref(*track) for tracks in self.tensors.values() for track in tracks if track]


class _Pointer(Document, frozen=True):
    tracks: Digest


def _key(store: Store, root: str) -> str:
    name = canonical.digest(f"tracks {root}".encode())
    if run_key := store.run_key:
        return f"sealed/{run_key.id}/routes/{run_key.name('route', name)}"
    return f"routes/{name}"


def digest_for(store: Store, root: str) -> str | None:
    """Return the digest of the root's `Tracks`, or None if the store names none."""
    place = _key(store, root)
    with suppress(Damaged):
        raw = store.backend.get(place, 1024, optional=True)
        if raw := store.run_key.open(raw, place) if raw and store.run_key else raw:
            return canonical.decode(raw, _Pointer, place).tracks
    return None


def point_to(store: Store, root: str, digest: str) -> None:
    """Name that document as the tracks of the root, once all that it lists is durable."""
    place = _key(store, root)
    raw = canonical.encode(_Pointer(digest))
    store.sync()
    store.backend.put(place, store.run_key.seal(raw, place) if store.run_key else raw)
