"""`check`: finding what is missing or damaged in a store, and restoring it from a copy."""

from bisect import insort
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import TypeVar

from polstore.errors import Damaged, Inconclusive, Missing
from polstore.ledger import reader, repair
from polstore.ledger.reader import Ledger
from polstore.proof import inventory
from polstore.proof.inventory import Batcher, Need
from polstore.proof.reader import Locked, Proof
from polstore.store import scratch
from polstore.store.backends.interface import Bytes, Progress
from polstore.store.layouts import Packs, folder_of
from polstore.store.objects import Ref, Store
from polstore.store.packs import index
from polstore.store.packs.lookup import Finder

T = TypeVar("T")


@dataclass
class Problem:
    """An object that is "missing" or "damaged", with the roots and steps that need it."""

    object: str
    state: str
    cause: str
    repaired: bool = False
    roots: list[str] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)


@dataclass
class Health:
    """What `check` found. `locked` counts encrypted proofs whose key this user lacks."""

    read_data: bool
    proofs: int = 0
    objects: int = 0
    locked: int = 0
    problems: list[Problem] = field(default_factory=list)

    @property
    def exit_code(self) -> int:
        states = {problem.state for problem in self.problems if not problem.repaired}
        if "damaged" in states:
            return Damaged.exit_code
        return Inconclusive.exit_code if states or self.locked else 0


def _problem(key: str, error: Exception, cause: str = "") -> Problem:
    return Problem(key, "missing" if isinstance(error, Missing) else "damaged", cause)


class _Watched(Store):
    """A store that notes each object that cannot be read, and restores it if there is a copy."""

    def __init__(self, store: Store, copy: Store | None) -> None:
        super().__init__(store.backend, cached=False, layout=store.layout.version)
        self._copy = copy
        self.problems: dict[str, Problem] = {}
        self.unreadable: list[Need] = []

    def _restore(self, ref: Ref) -> bool:
        if self._copy is None:
            return False
        with suppress(Damaged, Missing):
            self.write_all([(ref, self._copy.under(self.run_key).read(ref))], anew=True)
            return True
        return False

    def _finders(self) -> dict[str, Finder]:
        shelves = self.layout.shelves if isinstance(self.layout, Packs) else {}
        return {folder: shelf.finder for folder, shelf in shelves.items()}

    def _explained(self, key: str, error: Exception) -> Problem:
        finder = self._finders().get(folder_of(key))
        if finder and finder.damaged:
            return Problem(key, "damaged", f"the table of {min(finder.damaged)} is damaged")
        is_of_git = "LFS" in str(error) or "line ends" in str(error)
        return _problem(key, error, str(error) if is_of_git else "")

    def check_indexes(self) -> None:
        """Report each index that misled a read. A listing made up for it here, but a web server
        has no listing."""
        for folder in (name for name, finder in self._finders().items() if finder.was_misled):
            cause = "it does not lead to all objects. `polstore gc` makes it again"
            key = index.key(folder)
            can_mend = self._copy is not None
            self.problems[key] = Problem(key, "damaged", cause, repaired=can_mend)
            if can_mend:
                index.rebuild(self.backend, folder)

    def _watch(self, ref: Ref, optional: bool, read: Callable[[], T]) -> T:
        try:
            return read()
        except (Damaged, Missing) as error:
            if optional and isinstance(error, Missing):
                raise
            problem = self.problems[self.key(ref)] = self._explained(self.key(ref), error)
            problem.repaired = self._restore(ref)
            if not problem.repaired:
                self.unreadable.append(Need(self, ref))
                raise
        return read()

    def read(self, ref: Ref, out: Bytes | None = None, *, optional: bool = False) -> bytes:
        return self._watch(ref, optional, partial(super().read, ref, out, optional=optional))

    def glance(self, ref: Ref, *, optional: bool = False) -> None:
        self._watch(ref, optional, partial(super().glance, ref, optional=optional))

    def below(self, need: Need) -> list[Need]:
        try:
            return need.below()
        except (Damaged, Missing) as error:
            self.problems.setdefault(need.key, _problem(need.key, error, str(error)))
            return []

    def tops(self, root: str) -> list[Need]:
        """Return a proof's first objects, or the unreadable one if the proof does not open."""
        self.unreadable.clear()
        try:
            return inventory.tops_and_tracks(Proof(self, root))
        except (Damaged, Missing) as error:
            need = self.unreadable[-1] if self.unreadable else Need(self, Ref(root))
            self.problems.setdefault(need.key, _problem(need.key, error, str(error)))
            return [need]

    def roots(self) -> list[str]:
        backend = self.backend
        if reader.is_unused(backend) and not (backend.can_list() and any(backend.list("docs"))):
            return []
        try:
            return [entry.statement.root for entry in Ledger.open(backend).check_everything()]
        except (Damaged, Missing) as error:
            self.problems["ledger"] = _problem("ledger", error, str(error).splitlines()[0])
        if self._copy:
            repair.restore(backend, Ledger.open(self._copy.backend))
            self.problems["ledger"].repaired = True
        with suppress(Damaged, Missing):
            return [entry.statement.root for entry in Ledger.open(backend).entries()]
        return []


def _blame(problems: dict[str, Problem], tops: dict[str, list[Need]]) -> None:
    """Note on each problem the roots and steps that need its object."""
    blame = inventory.Blame({key for key, problem in problems.items() if not problem.repaired})
    for root, top in tops.items():
        for key, step in set().union(*map(blame.under, top)):
            problem = problems[key]
            if problem.roots[-1:] != [root]:
                problem.roots.append(root)
            if step is not None and step not in problem.steps:
                insort(problem.steps, step)


def _look_at(needs: list[Need], *, read_data: bool) -> None:
    store = needs[0].store
    reads = read_data and needs[0].ref.kind == "chunks"
    sound = store.sound(need.ref for need in needs) if reads else {}
    # A pack must also list what it holds, or `gc` and a lost index would lose that.
    is_packed = store.layout.version > 1

    def look(need: Need) -> None:
        with suppress(Damaged, Missing):
            if reads and need.ref not in sound:
                store.read(need.ref, optional=need.optional)
            if is_packed or (need.ref.kind == "chunks" and not reads):
                store.glance(need.ref, optional=need.optional)

    deque(map(look, needs) if is_packed else store.backend.read_each(look, needs), maxlen=0)


def check(
    store: Store, progress: Progress, *, read_data: bool = False, copy: Store | None = None
) -> Health:
    """Find what is missing or damaged, and restore it from `copy` if that is given.

    Documents are always read and checked. Chunks are only looked for, unless `read_data`.
    """
    health = Health(read_data)
    watched = _Watched(store, copy)
    with ExitStack() as stack:
        if copy:
            stack.enter_context(store.backend.lease())
            stack.callback(watched.sync)
        progress("Checking the ledger", 0, 0)
        tops: dict[str, list[Need]] = {}
        for root in dict.fromkeys(watched.roots()):
            try:
                tops[root] = watched.tops(root)
            except Locked:
                health.locked += 1
        stage = "Reading objects" if read_data else "Looking for objects"
        total = inventory.estimate(chain(*tops.values()))
        seen = stack.enter_context(scratch.names())
        lots = Batcher(partial(_look_at, read_data=read_data))
        for need in inventory.walk(chain(*tops.values()), watched.below):
            if seen.add(f"{need.key} {need.ref.size} {need.optional}"):
                lots.add(need)
                health.objects += not need.optional
                if seen.count % 256 == 1:
                    progress(stage, seen.count, total and max(total, seen.count))
        lots.flush()
        watched.check_indexes()
    health.proofs = len(tops)
    health.problems = sorted(watched.problems.values(), key=lambda problem: problem.object)
    if not all(problem.repaired for problem in health.problems):
        _blame(dict(watched.problems), tops)
    return health
