"""Everything that proofs need, for `check`, `gc` and `push`."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from polstore.errors import Damaged, Missing
from polstore.proof import documents as d
from polstore.proof import routes, tracks
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.store import scratch
from polstore.store.arrays import Array
from polstore.store.layouts import folder_of
from polstore.store.objects import Ref, Store

# Documents are read this many at a time.
_WINDOW = 64
_LOT = 2048
_LOT_BYTES = 32 << 20
_USUAL_DOCUMENT = 1 << 18


class Need(NamedTuple):
    """An object that a proof needs. It is `optional` if a sound store may lack it, as one does
    a withheld batch.

    A document has a `kind`. It and all below it belong to `step`, if that is given.
    """

    store: Store
    ref: Ref
    kind: Any = None
    step: int | None = None
    optional: bool = False
    keep_data: bool = True
    # For a page of pages, how many levels of pages are below it.
    level: int = 0
    # For a log, where its interval ends. That leads to its waypoints.
    end: d.Link | None = None

    @property
    def key(self) -> str:
        return self.store.key(self.ref)

    @property
    def role(self) -> str:
        """A name for the object together with what is needed of it. Two runs can share a
        document and need different things, as one may withhold the data that the other keeps."""
        below = (self.kind, self.keep_data, self.level, self.end) if self.kind else ""
        return f"{self.key} {self.ref.size} {self.optional} {below}"

    def _document(self, digest: str | None, kind: Any, **fields: Any) -> Iterator["Need"]:
        if digest is not None:
            yield Need(self.store, Ref(digest), kind, keep_data=self.keep_data, **fields)

    def _chunks(self, arrays: Iterable[Array]) -> Iterator["Need"]:
        return (Need(self.store, ref) for array in arrays for ref in array.refs())

    def _links(self, links: Iterable[d.Link]) -> Iterator["Need"]:
        for link in links:
            yield from self._document(link.log, d.Log, step=link.step, end=link)
            yield from self._document(
                link.state, d.Checkpoint, step=link.step, optional=not link.kept
            )

    def _pages(self, digests: Iterable[str], level: int) -> Iterator["Need"]:
        for digest in digests:
            yield from self._document(digest, d.Pages if level else d.Links, level=level)

    def _waypoints(self) -> Iterator["Need"]:
        if self.end:
            for each in routes.read(self.store, self.end):
                yield from self._document(each.state, d.Checkpoint, step=each.step, optional=True)

    def _below(self, document: Any) -> Iterator["Need"]:
        """Yield the objects that a decoded document names."""
        match document:
            case d.Tip():
                yield from self._document(document.header, d.Header)
                yield from self._document(document.recipe, d.Recipe)
                yield from self._document(document.resume, d.Resume, step=document.links[-1].step)
                yield from self._document(document.trainer, t.Trainer)
                yield from self._document(document.script, t.Script)
                yield from self._document(document.source, t.Source)
                yield from self._document(document.hint, d.Hint)
                for digest in document.datasets:
                    yield from self._document(digest, d.Dataset)
                for level, digests in enumerate(document.pages):
                    yield from self._pages(digests, level)
                yield from self._links(document.links)
            case d.Header():
                for digest in document.starts:
                    yield from self._document(digest, d.Start)
            case d.Recipe():
                for digest in document.graphs:
                    yield from self._document(digest, d.Graph)
            case d.Start() | d.Graph():
                yield from self._chunks(document.constants)
            case t.Script():
                yield from self._document(document.trainer, t.Trainer)
                yield from self._document(document.machine, t.Machine)
            case t.Trainer():
                for given in document.inputs:
                    yield from self._document(given.listing, t.Listing)
            case d.Checkpoint(saved=t.Saved() as saved):
                yield from self._document(saved.machine, t.Machine)
                yield from self._chunks(file.rest for file in saved.files.values())
                yield from self._chunks(document.arrays.values())
            case d.Checkpoint() | d.Resume():
                yield from self._chunks(document.arrays.values())
            case d.Dataset():
                yield from self._chunks([document.table])
                if self.keep_data:
                    yield from self._chunks(document.columns)
            case tracks.Tracks():
                yield from (Need(self.store, ref) for ref in document.refs())
            case d.Checksums():
                yield from self._chunks([document.sums])
            case d.Log():
                yield from self._document(document.checksums, d.Checksums)
                yield from self._waypoints()
                for batch in (fed.batch for fed in document.fed if not fed.batch.loaded):
                    if not (self.keep_data and batch.source):
                        ref = Ref(batch.digest, batch.nbytes)
                        yield Need(self.store, ref, optional=not self.keep_data)
                    if batch.row_table:
                        yield Need(self.store, Ref(batch.row_table, 32 * batch.rows))
            case tuple() if self.level:
                yield from self._pages(document, self.level - 1)
            case tuple():
                yield from self._links(document)

    def below(self) -> list["Need"]:
        """Return the objects that this one names. Only a document with a `kind` is read."""
        if self.kind is None:
            return []
        try:
            document = self.store.document(self.ref.digest, self.kind, optional=self.optional)
        except Missing:
            if self.optional:
                return []
            raise
        return list(self._below(document))


def tops(proof: Proof) -> list[Need]:
    """Return the objects from which all of a proof is reached."""
    store = proof.store
    found = [Need(store, Ref(proof.tip_digest), d.Tip, keep_data=proof.header.keep_data)]
    if store.run_key:
        found.append(Need(store.under(None), Ref(proof.root)))
    return found


def tops_and_tracks(proof: Proof) -> list[Need]:
    """Return the `tops`, and the list of the proof's tracks if the store has a readable one."""
    digest = tracks.digest_for(proof.store, proof.root) if proof.tip.final else None
    if digest and tracks.read(proof.store, digest):
        return [*tops(proof), Need(proof.store, Ref(digest), tracks.Tracks, optional=True)]
    return tops(proof)


def estimate(start: Iterable[Need]) -> int:
    """Return a total for a progress bar: the objects in those folders, or 0 if unknown."""
    layouts = {folder_of(need.key): need.store.layout for need in start}
    layouts |= {"chunks": layouts["docs"]} if "docs" in layouts else {}
    return sum(layout.count(folder) for folder, layout in layouts.items())


def walk(start: Iterable[Need], below: Callable[[Need], list[Need]] = Need.below) -> Iterator[Need]:
    """Yield every object that is reached from `start`, in about the order in which it is read.

    Memory stays bounded. Each document comes once, and a chunk as often as documents name it.
    """
    start = iter(start)
    waiting = deque[Need]()
    with scratch.names() as seen:
        while waiting or (waiting := deque(islice(start, _WINDOW))):
            window = [waiting.popleft() for _ in range(min(len(waiting), _WINDOW))]
            yield from (window := [need for need in window if seen.add(need.role)])
            documents = [need for need in window if need.kind]
            named: list[Need] = []
            if not documents:
                continue
            for found in documents[0].store.backend.read_each(below, documents):
                named += (need for need in found if need.kind)
                yield from (need for need in found if not need.kind)
            waiting.extendleft(reversed(named))


class Batcher:
    """Gathers needs, and hands them to `handle` in lots of one kind and one run key."""

    def __init__(self, handle: Callable[[list[Need]], None]) -> None:
        self._handle = handle
        self._lots: dict[str, list[Need]] = {}
        self._count = self._bytes = 0

    def add(self, need: Need) -> None:
        run_key = need.store.run_key
        self._lots.setdefault(f"{need.ref.kind} {run_key and run_key.id}", []).append(need)
        self._count, self._bytes = self._count + 1, self._bytes + (need.ref.size or _USUAL_DOCUMENT)
        if self._count >= _LOT or self._bytes >= _LOT_BYTES:
            self.flush()

    def flush(self) -> None:
        lots = self._lots
        self._lots = {}
        self._count = 0
        self._bytes = 0
        for _, lot in sorted(lots.items()):
            self._handle(lot)


class Blame:
    """Finds which of some bad objects a proof needs, and at which steps."""

    def __init__(self, bad: Collection[str]) -> None:
        self._bad = bad
        self._known: dict[str, set[tuple[str, int | None]]] = {}

    def under(self, need: Need) -> set[tuple[str, int | None]]:
        """Return the key and the step of each bad object at or below this one."""
        if need.key in self._bad:
            return {(need.key, need.step)}
        if need.kind and need.role not in self._known:
            self._known[need.role] = set()
            with suppress(Damaged, Missing):
                self._known[need.role] = set().union(*map(self.under, need.below()))
        found = self._known.get(need.role, ())
        return {(key, need.step if step is None else step) for key, step in found}
