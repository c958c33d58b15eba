"""Where a proof's tracks are listed. `polstore.progress.tracks` says what a track is.

The list lies beside the proof and outside its root, since tracks are made after the last step.
"""

from contextlib import suppress
from typing import Annotated

from msgspec import Meta

from polstore import limits
from polstore.errors import Damaged, Missing
from polstore.proof import unsigned
from polstore.store.canonical import Count, Digest, Document
from polstore.store.objects import Ref, Store

_Length = Annotated[int, Meta(gt=0, le=limits.BATCH_BYTES)]


class Tracks(Document, frozen=True):
    """The list of a proof's tracks: by tensor, the digest and length of each chunk's, or None.

    The tracks run through that many kept `checkpoints`, of which the `last` has that digest.
    """

    checkpoints: Count
    last: Digest
    tensors: dict[str, tuple[tuple[Digest, _Length] | None, ...]]

    def refs(self) -> list[Ref]:
        return [Ref(*track) for tracks in self.tensors.values() for track in tracks if track]


class _Pointer(Document, frozen=True):
    tracks: Digest


def _key(store: Store, root: str) -> str:
    return unsigned.key(store, f"tracks {root}")


def digest_for(store: Store, root: str) -> str | None:
    """Return the digest of the root's `Tracks`, or None if the store names none."""
    pointer = unsigned.read(store, _key(store, root), _Pointer, 1024)
    return pointer.tracks if pointer else None


def read(store: Store, digest: str | None) -> Tracks | None:
    """Return that list of tracks. Nobody has signed it, so an unreadable one counts as absent."""
    with suppress(Damaged, Missing):
        if digest:
            return store.document(digest, Tracks, optional=True)
    return None


def point_to(store: Store, root: str, digest: str) -> None:
    """Name that document as the tracks of the root."""
    unsigned.write(store, _key(store, root), _Pointer(digest))
