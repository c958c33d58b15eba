"""Copies the objects that proofs need into another store, whatever the layouts of the two."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from polstore.access.entries import Views
from polstore.errors import Damaged, Missing
from polstore.ledger.reader import Entry
from polstore.proof import documents as d
from polstore.proof import inventory, routes, tracks
from polstore.proof.inventory import Need
from polstore.proof.reader import Locked, Proof
from polstore.store.backends.interface import Bytes, Progress
from polstore.store.objects import Ref, Store
from polstore.store.packs import pack_file
from polstore.store.scratch import Names

_UNCHECKED_AT_ONCE = 32
# With fewer kept checkpoints, an audit makes few requests even without tracks.
_TRACKED_FROM = 64


class Transfer:
    """One copy from `source` to `target`. `objects` and `bytes` count what it has sent.

    `there` is an empty set, which it fills with the names of the objects that the target has.
    """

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
        """Read and check one lot of objects, and write those that the target lacks."""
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
        """Copy an encrypted run's whole folder. Without its key it cannot be walked or checked."""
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
        """Copy each interval's list of waypoints, keeping any that were revealed in the target."""
        read = self._source.backend.read_each(lambda each: routes.read(*each), ends)
        for (store, end), ours in zip(ends, read, strict=True):
            if not ours:
                continue
            target = self._target.under(store.run_key)
            theirs = routes.read(target, end)
            joined = {each.step: each for each in (*theirs, *ours)}
            if (route := [joined[step] for step in sorted(joined)]) != theirs:
                self.objects += 1
                self.bytes += routes.write(target, end, route)

    def _add_tracks(self, proof: Proof) -> None:
        """Make a finished proof's tracks in the target, if it is long or has some in the source.

        They are never copied, so that damaged ones neither stop a push nor spread.
        """
        target = self._target.under(proof.store.run_key)
        ours = tracks.digest_for(proof.store, proof.root)
        if not ours and sum(link.kept for link in proof.links) < _TRACKED_FROM:
            return
        theirs = tracks.digest_for(target, proof.root)
        listed = tracks.read(target, theirs) if ours in (None, theirs) else None
        if listed and all(target.key(ref) in self._there for ref in listed.refs()):
            return
        # Imported here, since it loads torch.
        from polstore.access.tracking import write_tracks

        sizes = [ref.size or 0 for ref in write_tracks(proof, target, self._progress).refs()]
        self.objects += len(sizes)
        self.bytes += sum(sizes)

    def _attachments(self, chosen: list[Entry], locked: set[str]) -> Iterator[tuple[str, int]]:
        """Yield the key and size of each file that no document names, such as a grant."""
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
        """Copy all that the chosen roots need. It is durable when this returns."""
        source = self._source
        target = self._target
        views = Views(self._source)
        start: list[Need] = []
        finished: dict[str, Proof] = {}
        locked: set[str] = set()
        for said in (entry.statement for entry in chosen):
            try:
                proof = Proof(views[said.key] or source, said.root)
                start += inventory.tops(proof)
                if proof.tip.final:
                    finished[proof.root] = proof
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
            if need.end:
                ends.append((need.store, need.end))
            if need.key in self._there:
                continue
            if need.optional and need.kind:
                later.append(need)
            else:
                lots.add(need)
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
        for proof in finished.values():
            self._add_tracks(proof)
        if with_attachments:
            for key, size in self._attachments(chosen, locked):
                self._copy_file(key, size)
        target.sync()
