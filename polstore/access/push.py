"""`push`: copying proofs to another store. The objects go first, and then the ledger.

Without a root, a new place becomes a mirror, and a mirror of this store catches up. With a root, a
new place gets a ledger of its own. A store with its own ledger has the roots appended, if this user
has its log key. Adding to a mirror of another store is refused, since auditors reject a forked
ledger. A mirror that has taken its source's place for good can drop its file `ledger/mirror`.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass

from polstore.access.transfer import Transfer
from polstore.errors import UsageError
from polstore.ledger import reader, witnesses, writer
from polstore.ledger.reader import Entry, Ledger
from polstore.proof.reader import Proof
from polstore.store import scratch
from polstore.store.backends.interface import Backend, Progress
from polstore.store.objects import Location, Store, open_backend


@dataclass
class Pushed:
    """What `push` sent. `mirror` means that the other store holds this very ledger."""

    mirror: bool
    log_key: str = ""
    roots: int = 0
    new_roots: int = 0
    objects: int = 0
    bytes: int = 0


def _lineage(source: Store, ledger: Ledger, entries: list[Entry], root: str | None) -> list[Entry]:
    """Return the entries of a root and of its run up to then, and the same for its parents."""
    chosen: dict[int, Entry] = {}
    # Each root is a digest that covers its parent's, so the chain has no loop.
    while root is not None:
        proof = Proof(source, ledger.find(root).statement.root)
        last = proof.entry(ledger)
        states = {link.state for link in proof.links}
        run = (last.statement.signer, last.statement.run, last.statement.key)
        for entry in entries[: last.position + 1]:
            if ((said := entry.statement).signer, said.run, said.key) == run:
                # Another run may have had the same name.
                tip = Proof(proof.store, said.root).tip
                if tip.header == proof.tip.header and tip.links[-1].state in states:
                    chosen[entry.position] = entry
        root = proof.header.parent
    return [chosen[position] for position in sorted(chosen)]


def _open_target(destination: Location, *, is_public: bool) -> Backend:
    if os.fspath(destination).startswith("hf://"):
        from polstore.store.backends.hub_library import HubUpload

        return HubUpload(os.fspath(destination), is_public=is_public)
    return open_backend(destination)


def _warn_of_other_things(target: Store, warn: Callable[[str], None]) -> None:
    """Warn if the target holds files but no store. On the Hub that is usual, beside a model."""
    there = target.backend
    if not (target.exists() or there.location.startswith("hf://")):
        others = (key for key, _ in there.list("") if not key.startswith(("tmp/", "locks/")))
        if other := next(others, None):
            warn(
                f"{there.location} is not empty, and not a store. It holds {other}, for one. The "
                "store's folders will lie among those files, which are left alone."
            )


def _new_entries(ledger: Ledger, target: Backend, chosen: list[Entry], mirror: bool) -> list[Entry]:
    """Return the chosen entries that the target's ledger lacks."""
    if not target.exists(reader.HEAD):
        return chosen
    theirs = Ledger.open(target)
    if mirror:
        writer.require_same_history(ledger, theirs)
    known = {raw for bundle in theirs.bundles() for _, raw in bundle}
    return [entry for entry in chosen if entry.raw not in known]


def push(
    source: Store,
    destination: Location,
    root: str | None,
    progress: Progress,
    warn: Callable[[str], None],
    *,
    is_public: bool = False,
) -> Pushed:
    """Copy the proof with that root, or all proofs, sending only what the destination lacks."""
    target = Store(_open_target(destination, is_public=is_public), cached=False)
    here = source.backend
    there = target.backend
    there.require_writable()
    if there.location == here.location:
        raise UsageError(f"{there.location} is this very store. Name another one to push to.")
    # Read before the head, so that none of them is for a later one.
    records = list(witnesses.stored(here))
    ledger = Ledger.open(here)
    entries = list(ledger.entries())
    chosen = entries if root is None else _lineage(source, ledger, entries, root)
    their_key = reader.read_key(there) if target.exists() else None
    mirror = their_key == ledger.key or (their_key is None and root is None)
    new = _new_entries(ledger, there, entries if mirror else chosen, mirror)
    if mirror and (others := {e.position for e in new} - {e.position for e in chosen}):
        if any(entry.position not in others for entry in new):
            raise UsageError(
                f"{there.location} is a copy of this store's ledger, and can only follow it whole. "
                "Push without ROOT, or push this root to another store."
            )
        new = []
    if not mirror and their_key and writer.is_mirror(there):
        raise UsageError(
            f"{there.location} mirrors another store, and adding to it would fork that store's "
            "ledger. Push to a place of its own, or to the store that it mirrors."
        )
    if not mirror:
        writer.check_can_write(there)
    if plain := sum(entry.statement.key is None for entry in new):
        warn(
            f"{plain} of these roots {'is' if plain == 1 else 'are'} not encrypted. Anyone who can "
            f"read {there.location} gets the model's weights, and any data that was kept."
        )
    if records and new and not mirror:
        warn(
            f"timestamps and cosignatures hold only for this store's ledger, and {there.location} "
            "has its own. `polstore ledger receipt` carries them."
        )
    if not (listable := here.can_list()):
        warn(f"{here.location} cannot be listed, so its grants and data signatures stay behind.")
    _warn_of_other_things(target, warn)

    result = Pushed(mirror, roots=len(chosen), new_roots=len(new))
    target.create()
    with there.lease() as check_lease:
        assert check_lease is not None
        if mirror:
            writer.open_mirror(ledger, there)
        signer = None if mirror else writer.open_for_writing(there)
        with scratch.names() as names:
            transfer = Transfer(source, target, names, progress)
            transfer.run(chosen, with_attachments=listable)
        result.objects = transfer.objects
        result.bytes = transfer.bytes
        check_lease()
        if signer and new:
            writer.append(there, signer, [entry.raw for entry in new])
        elif mirror and (new or root is None):
            writer.mirror(ledger, there)
            witnesses.add_missing(ledger, there, records)
    result.log_key = str(signer.verifier if signer else ledger.key)
    return result
