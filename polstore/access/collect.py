"""`gc`: removing the objects that no root reaches."""

import re
from collections.abc import Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial

from polstore.access.entries import Views, entries
from polstore.errors import Damaged, Missing
from polstore.ledger import reader
from polstore.proof import inventory
from polstore.proof.reader import Locked, Proof
from polstore.store import layouts, scratch
from polstore.store.backends.interface import LeaseCheck, Progress
from polstore.store.layouts import folder_of
from polstore.store.objects import Ref, Store
from polstore.store.packs.repacking import Repacking

# Files of any other name are not ours to remove.
_STAGED = re.compile(r"tmp/[0-9a-f]{24}")


@dataclass
class Collected:
    """What `gc` removed, or would. `busy` means that a writer was at work, so it did nothing."""

    dry_run: bool
    busy: bool = False
    objects: int = 0
    bytes: int = 0
    encrypted_runs_skipped: int = 0


def _tops(store: Store, views: Views) -> list[inventory.Need]:
    """Return the objects from which all proofs in the ledger are reached."""
    said = [entry.statement for entry in entries(store)]
    # A writer may have died after claiming an index. The next one publishes that entry.
    said += reader.unpublished(store.backend, len(said))
    start = []
    for statement in said:
        try:
            start += inventory.tops_and_tracks(Proof(views[statement.key] or store, statement.root))
        except Locked:
            start.append(inventory.Need(store, Ref(statement.root)))
    return start


class _Collection(ExitStack):
    """One run of `gc`: it marks what the roots reach, and then removes the rest."""

    def __init__(
        self, store: Store, result: Collected, check_lease: LeaseCheck, progress: Progress
    ) -> None:
        super().__init__()
        self._store = store
        self._result = result
        self._check_lease = check_lease
        self._progress = progress
        self._reached, self._found, self._repeated = (
            self.enter_context(scratch.names()) for _ in range(3)
        )
        self._tops: list[inventory.Need] = []

    def mark(self, views: Views, folders: list[str]) -> None:
        store = self._store
        reached = self._reached
        if any(any(store.backend.list(folder)) for folder in folders):
            # Objects without a ledger mean that it was lost, not that they are garbage.
            reader.Ledger.open(store.backend)
        self._tops = _tops(store, views)
        total = inventory.estimate(self._tops)
        for need in inventory.walk(self._tops):
            if reached.add(need.key) and reached.count % 256 == 1:
                self._progress(
                    "Reading the proofs", reached.count, total and max(total, reached.count)
                )

    def survey(self, view: Store, folder: str) -> Repacking:
        """Plan a folder's repacking. Raise if a damaged pack may hold a needed object."""
        repacking = Repacking(view, folder, self._reached, self._found, self._repeated)
        repacking.survey(partial(self._progress, "Reading the packs' tables"))
        if not repacking.broken:
            return repacking
        for need in inventory.walk(self._tops):
            if folder_of(need.key) == folder and not need.optional and need.key not in self._found:
                raise Damaged(
                    f"the table of {repacking.broken[0].key(folder)} is damaged, and no other pack "
                    f"has {need.key}. Restore it with `polstore check --repair-from COPY`."
                )
        return repacking

    def repack(self, repacking: Repacking) -> None:
        repacking.run(self._result.dry_run, self._check_lease, partial(self._progress, "Repacking"))
        self._result.objects += repacking.objects
        self._result.bytes += repacking.bytes

    def remove(self, files: Iterable[tuple[str, int]]) -> None:
        def remove(file: tuple[str, int]) -> int:
            if not self._result.dry_run:
                self._check_lease()
                self._store.backend.delete(file[0])
            return file[1]

        garbage = (file for file in files if file[0] not in self._reached)
        for size in self._store.backend.each(remove, garbage):
            self._result.objects += 1
            self._result.bytes += size
            self._progress("Removing", self._result.objects, 0)


def collect(
    store: Store, *, dry_run: bool = False, progress: Progress = lambda *_: None
) -> Collected:
    """Remove the objects that no root reaches, unless a writer is at work."""
    backend = store.backend
    result = Collected(dry_run)
    views = Views(store)
    # A dry run writes nothing, not even a lease.
    with nullcontext(lambda: None) if dry_run else backend.lease(exclusive=True) as check_lease:
        if check_lease is None:
            return Collected(dry_run, busy=True)
        folders = layouts.folders(backend)
        opened = {folder: views[folder.partition("/")[2] or None] for folder in folders}
        readable = {folder: view for folder, view in opened.items() if view}
        with _Collection(store, result, check_lease, progress) as collection:
            try:
                collection.mark(views, folders)
                is_packed = store.layout.version > 1
                surveyed = [collection.survey(v, f) for f, v in readable.items() if is_packed]
            except (Damaged, Missing) as error:
                raise type(error)(
                    f"nothing was removed, because what the proofs need cannot be told: {error}"
                ) from None
            for repacking in surveyed:
                collection.repack(repacking)
            if not is_packed:
                for folder in readable:
                    collection.remove(store.layout.listing(folder))
            collection.remove(file for file in backend.list("tmp") if _STAGED.fullmatch(file[0]))
    result.encrypted_runs_skipped = len(opened) - len(readable)
    return result
