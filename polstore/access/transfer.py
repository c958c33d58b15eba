"""Copies the objects that proofs need into another store, whatever the layouts of the two."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from polstore.access.entries import Views
from polstore.errors import Damaged, Missing
from polstore.ledger.reader import Entry
from polstore.proof import documents as d
from polstore.proof import inventory, routes
from polstore.proof.inventory import Need
from polstore.proof.reader import Locked, Proof
from polstore.store.backends.interface import Bytes, Progress
from polstore.store.objects import Ref, Store
from polstore.store.packs import pack_file
from polstore.store.scratch import Names

_UNCHECKED_AT_ONCE = 32


class Transfer:
    """`there` is an empty set for its use. `objects` and `bytes` count what it has sent."""

    def __init__(self, source: Store, target: Store, there: Names, progress: Progress) -> None:
        self._source = source
        self._target = target
        self._there = there
        self._progress = progress
        self.objects = self.bytes = self._total = 0
        target.layout.pack_bytes = pack_file.BYTES

    def _count(self, sent: Sequence[Bytes]) -> None:
        self.objects += len(sent)
        self.bytes += sum(map(len, sent))
        self._progress("Sending", self.objects, self._total and max(self._total, self.objects))

    def _copy(self, needs: list[Need]) -> None:
        store = needs[0].store
        found = store.sound(need.ref for need in needs)
        ordered: dict[Ref, Bytes] = {}
        for need in needs:
            try:
                ordered[need.ref] = found.get(need.ref) or store.read(
                    need.ref, optional=need.optional
                )
            except Missing:
                if not need.optional:
                    raise
        new = [(ref, plain) for ref, plain in ordered.items() if self._there.add(store.key(ref))]
        self._target.under(store.run_key).write_all(new, anew=True)
        self._count([plain for _, plain in new])

    def _copy_unchecked(self, folder: str) -> None:
        """Without its key a run can be neither walked nor checked, so all of its folder goes."""
        source = self._source.layout
        lacking = (each for each in source.listing(folder) if self._there.add(each[0]))
        while lot := dict(islice(lacking, _UNCHECKED_AT_ONCE)):
            read = source.backend.read_each(
                lambda key: source.read(key, 1 << 32, bytes, False), lot
            )
            objects = [(key, data) for key, data in zip(lot, read, strict=True) if data is not None]
            for write in self._target.layout.write(objects, lambda _: set()):
                write.result()
            self._count([data for _, data in objects])

    def _copy_routes(self, ends: Sequence[tuple[Store, d.Link]]) -> None:
        """The target keeps any waypoints that were revealed there."""
        read = self._source.backend.read_each(lambda each: routes.read(*each), ends)
        for (store, end), ours in zip(ends, read, strict=True):
            theirs = routes.read(target := self._target.under(store.run_key), end) if ours else []
            joined = {each.step: each for each in (*theirs, *ours)}
            if (route := [joined[step] for step in sorted(joined)]) != theirs:
                self.objects += 1
                self.bytes += routes.write(target, end, route)

    def _attachments(self, chosen: list[Entry], locked: set[str]) -> Iterator[tuple[str, int]]:
        """Grants and endorsements, which no document names."""
        grants = {f"grants/{each.statement.key}" for each in chosen if each.statement.key}
        for folder in ("endorsements", *grants, *(f"{folder}/routes" for folder in locked)):
            yield from self._source.backend.list(folder)

    def _copy_file(self, key: str, size: int) -> None:
        theirs = None
        with suppress(Damaged):
            theirs = self._target.backend.get(key, size)
        if (data := self._source.backend.get(key, size)) not in (None, theirs):
            self._target.backend.put(key, data or b"")
            self._count([data or b""])

    def run(self, chosen: list[Entry], *, with_attachments: bool) -> None:
        """All is durable when it returns."""
        source = self._source
        target = self._target
        views = Views(self._source)
        start: list[Need] = []
        locked: set[str] = set()
        for said in (entry.statement for entry in chosen):
            try:
                start += inventory.tops(Proof(views[said.key] or source, said.root))
            except Locked:
                start.append(Need(source, Ref(said.root)))
                locked.add(f"sealed/{said.key}")
        self._progress("Comparing the stores", 0, 0)
        runs = {f"sealed/{entry.statement.key}" for entry in chosen if entry.statement.key}
        for folder in ("chunks", "docs", *runs):
            target.layout.adopt_strays(folder)
            for key, _ in target.layout.listing(folder):
                self._there.add(key)
        self._total = max(inventory.estimate(start) - self._there.count, 0)
        # A revealed checkpoint or a waypoint counts as whole once its document is there.
        lots = inventory.Batcher(self._copy)
        later: list[Need] = []
        ends = []
        for need in inventory.walk(start):
            ends += [(need.store, need.end)] if need.end else []
            if need.key not in self._there:
                (later.append if need.optional and need.kind else lots.add)(need)
        lots.flush()
        for folder in locked:
            self._copy_unchecked(folder)
        if later:
            target.sync()
        for need in later:
            lots.add(need)
        lots.flush()
        self._copy_routes(ends)
        target.sync()
        for key, size in self._attachments(chosen, locked) if with_attachments else ():
            self._copy_file(key, size)
        target.sync()
