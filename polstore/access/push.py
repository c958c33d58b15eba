"""`push`: copying proofs to another store. Chunks go first, then documents, then the ledger."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from polstore import limits
from polstore.access.entries import Views
from polstore.errors import Damaged, Missing, UsageError
from polstore.ledger import reader, witnesses, writer
from polstore.ledger.reader import Entry, Ledger
from polstore.proof import documents as d
from polstore.proof import inventory, routes
from polstore.proof.inventory import Need
from polstore.proof.reader import Locked, Proof
from polstore.store.backend import Backend, Progress
from polstore.store.objects import Location, Ref, Store, open_backend

# Copies one object, and returns how many bytes that took, or None if there was nothing to copy.
Transfer = Callable[[], int | None]


@dataclass
class Pushed:
    """`mirror` means that the other store holds this very ledger, and not one of its own."""

    mirror: bool
    log_key: str = ""
    roots: int = 0
    new_roots: int = 0
    objects: int = 0
    bytes: int = 0


def _lineage(source: Store, ledger: Ledger, entries: list[Entry], root: str | None) -> list[Entry]:
    """The entries of a root, of its run up to then, and of its parents in the same way."""
    chosen: dict[int, Entry] = {}
    for _ in range(limits.PARENT_CHAIN + 1):
        if root is None:
            break
        proof = Proof(source, ledger.find(root).statement.root)
        last, states = proof.entry(ledger), {link.state for link in proof.links}
        run = (last.statement.signer, last.statement.run, last.statement.key)
        for entry in entries[: last.position + 1]:
            if ((said := entry.statement).signer, said.run, said.key) == run:
                # Another run may have had the same name.
                tip = Proof(proof.store, said.root).tip
                if tip.header == proof.tip.header and tip.links[-1].state in states:
                    chosen[entry.position] = entry
        root = proof.header.parent
    return [chosen[position] for position in sorted(chosen)]


def _copy_checked(need: Need, target: Store) -> int | None:
    try:
        plain = need.store.read(need.ref, optional=need.optional)
    except Missing:
        if need.optional:
            return None
        raise
    target.under(need.store.run_key).write(need.ref, plain)
    return len(plain)


def _copy_as_is(source: Backend, target: Backend, key: str, size: int) -> int | None:
    if (data := source.get(key, size)) is None:
        return None
    target.put(key, data)
    return len(data)


def _copy_route(source: Store, target: Store, end: d.Link) -> int | None:
    """The target keeps any waypoints that were revealed there."""
    target = target.under(source.run_key)
    theirs = routes.read(target, end) if (ours := routes.read(source, end)) else []
    joined = {each.step: each for each in (*theirs, *ours)}
    route = [joined[step] for step in sorted(joined)]
    return None if route == theirs else routes.write(target, end, route)


def _plan(source: Store, target: Store, chosen: list[Entry]) -> tuple[list[Transfer], ...]:
    """What the target lacks: chunks, documents, and lists of waypoints."""
    views, start, locked = Views(source), [], set()
    for said in (entry.statement for entry in chosen):
        try:
            start += inventory.tops(Proof(views[said.key] or source, said.root))
        except Locked:
            start.append(Need(source, Ref(said.root)))
            locked.add(said.key)
    there = {key for top in ("chunks", "docs", "sealed") for key, _ in target.backend.list(top)}
    lacking: dict[str, Need] = {}
    lists: list[Transfer] = []
    for need in inventory.walk(start):
        if need.end:
            lists.append(partial(_copy_route, need.store, target, need.end))
        if need.key not in there and (need.key not in lacking or not need.optional):
            lacking[need.key] = need
    transfers: dict[str, list[Transfer]] = {"chunks": [], "docs": []}
    for need in lacking.values():
        transfers[need.ref.kind].append(partial(_copy_checked, need, target))
    # Without its key a run can be neither walked nor checked, so all of its folder goes.
    transfers["chunks"] += [
        partial(_copy_as_is, source.backend, target.backend, key, size)
        for key_id in locked
        for key, size in source.backend.list(f"sealed/{key_id}")
        if key not in there
    ]
    return transfers["chunks"], transfers["docs"], lists


def _attachments(source: Backend, target: Backend, chosen: list[Entry]) -> Iterator[Transfer]:
    """Grants and endorsements, which no document names."""
    key_ids = {entry.statement.key for entry in chosen} - {None}
    for folder in ("endorsements", *(f"grants/{key_id}" for key_id in key_ids)):
        for key, size in source.list(folder):
            with suppress(Damaged):
                if target.get(key, 1024) != source.get(key, 1024):
                    yield partial(_copy_as_is, source, target, key, size)


def _new_entries(ledger: Ledger, target: Backend, chosen: list[Entry], mirror: bool) -> list[Entry]:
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
) -> Pushed:
    target = Store(open_backend(destination), cached=False)
    here, there = source.backend, target.backend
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

    result = Pushed(mirror, roots=len(chosen), new_roots=len(new))
    target.create()
    with there.lease() as check_lease:
        assert check_lease is not None
        if mirror:
            writer.open_mirror(ledger, there)
        signer = None if mirror else writer.open_for_writing(there)
        progress("Comparing the stores", 0, 0)
        chunks, documents, lists = _plan(source, target, chosen)
        documents += _attachments(here, there, chosen) if listable else ()
        done, total = 0, len(chunks) + len(documents) + len(lists)
        for transfers in (chunks, documents, lists):
            for sent in there.each(lambda transfer: transfer(), transfers):
                result.objects += sent is not None
                result.bytes += sent or 0
                progress("Sending", done := done + 1, total)
            there.sync()
        check_lease()
        if signer and new:
            writer.append(there, signer, [entry.raw for entry in new])
        elif mirror and (new or root is None):
            writer.mirror(ledger, there)
            witnesses.add_missing(ledger, there, records)
    result.log_key = str(signer.verifier if signer else ledger.key)
    return result
