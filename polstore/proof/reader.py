"""Reading a proof. Every document is checked against its digest and its limits."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, TypeVar, cast

from msgspec.structs import replace

from polstore import limits
from polstore.errors import Damaged, Inconclusive, Missing, UsageError
from polstore.ledger.reader import Entry, Ledger
from polstore.proof import documents as d
from polstore.proof import trainers as t
from polstore.store import canonical
from polstore.store.encryption import RunKey, recipient
from polstore.store.objects import NEWEST_FORMAT, Ref, Store, check_format

T = TypeVar("T")
_LOGS_AT_ONCE = 256


class Locked(Inconclusive):
    """The proof is encrypted, and this user has no grant."""


class Withheld(Missing):
    """The prover kept a batch or a checkpoint back, and can reveal it."""


class WithheldBatches(Withheld):
    """The prover recorded with keep_data=False, so the store has only the batches' digests."""


def _open_envelope(store: Store, root: str, envelope: d.Envelope) -> tuple[Store, str]:
    """Return the store as seen through an encrypted proof's run key, and the digest of its tip."""
    key = store.run_key
    if key is None or key.id != envelope.key:
        key = RunKey.find(envelope.key, store.backend)
    if key is None:
        raise Locked(
            f"the proof is encrypted and you have no grant. Ask its prover, {envelope.signer}, to "
            f"run: polstore grant {root} --to {recipient()}"
        )
    digest = key.open(envelope.tip, "tip")
    if digest is None or len(digest) != 32:
        raise Damaged(f"the root {root} does not decrypt with the key that it names.")
    return store.under(key), digest.hex()


class Proof:
    """The proof that a root names. Its tip and header are read at once, and the rest as needed.

    If the proof is encrypted, `store` is the view that decrypts it. The ledger is not consulted.
    """

    def __init__(self, store: Store, root: str) -> None:
        self.root = root
        self.store = store.under(None)
        self.tip_digest = root
        top = self._read_top(root)
        if isinstance(top, d.Envelope):
            self.store, self.tip_digest = _open_envelope(store, root, top)
        tip = self._read_top(self.tip_digest) if isinstance(top, d.Envelope) else top
        if not isinstance(tip, d.Tip):
            raise Damaged(f"the root {root} is encrypted twice.")
        self.tip = tip
        self.header = self.store.document(tip.header, d.Header)
        if isinstance(top, d.Envelope) and top.signer != self.header.signer:
            raise Damaged(f"the root {root} names one signer outside and another inside.")
        self._document: Callable[..., Any] = lru_cache(maxsize=8)(self.store.document)

    def _read_top(self, digest: str) -> d.Tip | d.Envelope:
        raw = self.store.read(Ref(digest))
        what = f"the root {self.root}"
        check_format(raw, what)
        top: d.Tip | d.Envelope = canonical.decode(raw, cast(Any, d.Tip | d.Envelope), what)
        if not 1 <= top.format <= NEWEST_FORMAT:
            raise Damaged(f"{what} has format {top.format}, which never existed.")
        return top

    @classmethod
    def find(cls, store: Store, root: str) -> "Proof":
        """Return the proof for a root, or a unique prefix of one, in the store's ledger."""
        return cls(store, Ledger.open(store.backend).find(root).statement.root)

    def entry(self, ledger: Ledger) -> Entry:
        """Return the ledger's entry for this root, preferring the one by the proof's own signer."""
        return ledger.find(self.root, self.header.signer)

    def up_to(self, intervals: int) -> "Proof":
        """Return the proof as if it ended after that many intervals, with the same root.

        The checkpoint there must be in the store, and counts as kept even if it was only revealed.
        """
        if intervals == self.intervals:
            return self
        part = copy.copy(self)
        part.links = [*self.links[:intervals], replace(self.links[intervals], kept=True)]
        part.tip = replace(self.tip, links=(*part.links,), pages=(), final=False)
        return part

    def checkpoints(self) -> "Proof":
        """Return the part of a trainer's proof from its first saved checkpoint to its last.

        That leaves out the empty start and the outputs, unless the outputs are all that it saved.
        """
        part = copy.copy(self)
        links = self.links[1:]
        if len(links) > 1 and self.saved(links[-1]).is_outputs:
            links = links[:-1]
        part.links = links
        part.tip = replace(self.tip, links=(*part.links,), pages=(), final=False)
        return part

    def read_all(self, digests: Sequence[str], kind: type[T]) -> Iterator[T]:
        """Return the documents with those digests in order, fetching them together."""
        self.store.prefetch(map(Ref, digests))
        return self.store.backend.read_each(
            lambda digest: self.store.document(digest, kind), digests
        )

    @property
    def step(self) -> int:
        """The step of the last checkpoint."""
        return self.tip.links[-1].step

    @property
    def intervals(self) -> int:
        """The number of intervals, counted without reading any page."""
        paged = sum(len(level) * d.PAGE ** (k + 1) for k, level in enumerate(self.tip.pages))
        return int(paged) + len(self.tip.links) - 1

    @cached_property
    def links(self) -> list[d.Link]:
        """All checkpoints, oldest first. The pages of a level are fetched together."""
        if self.intervals > limits.INTERVALS:
            raise Damaged(f"the proof is over the limit of {limits.INTERVALS} intervals.")
        digests: list[str] = []
        pages: list[Any] = []
        for level in reversed(range(len(self.tip.pages))):
            digests = [digest for page in pages for digest in page] + list(self.tip.pages[level])
            pages = list(self.read_all(digests, cast(Any, d.Pages if level else d.Links)))
            if any(len(page) != d.PAGE for page in pages):
                raise Damaged("a page of the proof's checkpoints is not full.")
        links: list[d.Link] = [link for page in pages for link in page] + list(self.tip.links)
        # A trainer's start and its outputs may share their step with a checkpoint.
        least = 0 if self.tip.trainer else 1
        if any(later.step - link.step < least for link, later in pairwise(links)):
            raise Damaged("the proof's checkpoints are not in the order of their steps.")
        if links[0].log is not None or not links[0].kept:
            raise Damaged("the proof's first checkpoint is withheld or has steps before it.")
        return links

    @property
    def has_logs(self) -> bool:
        """Whether every interval has a log of its steps."""
        return all(link.log for link in self.links[1:])

    @cached_property
    def recipe(self) -> d.Recipe | None:
        return self.store.document(self.tip.recipe, d.Recipe) if self.tip.recipe else None

    @cached_property
    def hint(self) -> d.Hint | None:
        return self.store.document(self.tip.hint, d.Hint) if self.tip.hint else None

    @cached_property
    def trainer(self) -> t.Trainer | None:
        """The trainer whose own checkpoints this proof holds, or None for any other proof."""
        return self.store.document(self.tip.trainer, t.Trainer) if self.tip.trainer else None

    @cached_property
    def script(self) -> t.Script | None:
        return self.store.document(self.tip.script, t.Script) if self.tip.script else None

    @cached_property
    def started(self) -> t.Trainer | None:
        """The trainer that `polstore run` started, whether or not it called `record` itself."""
        return self.store.document(self.script.trainer, t.Trainer) if self.script else self.trainer

    @cached_property
    def source(self) -> t.Source:
        return self.store.document(self.tip.source, t.Source) if self.tip.source else t.Source({})

    def saved(self, link: d.Link) -> t.Saved:
        """Return the files that the trainer saved at that checkpoint."""
        if (saved := self.checkpoint(link).saved) is None:
            raise Damaged(f"the checkpoint at step {link.step} holds no files of its trainer.")
        return saved

    def machine(self, link: d.Link) -> t.Machine:
        """Return the machine that a trainer or a script is said to have made a checkpoint on."""
        return self.store.document((self.script or self.saved(link)).machine, t.Machine)

    @cached_property
    def graphs(self) -> list[d.Graph]:
        return list(self.read_all(self.recipe.graphs if self.recipe else (), d.Graph))

    @cached_property
    def starts(self) -> list[d.Start]:
        return list(self.read_all(self.header.starts, d.Start))

    @property
    def recipe_digest(self) -> str | None:
        """A digest of the recipe, the constructors and the source, or None if there are none.

        It leaves out what differs between two runs of the same code.
        """
        parts: list[Any] = []
        if self.tip.recipe:
            parts += [self.tip.recipe, [replace(s, nonce=0, generator="") for s in self.starts]]
        if self.started:
            files = {name: file.content for name, file in self.source.files.items()}
            parts += [replace(self.started, seals=()), files]
        return canonical.digest_of(parts) if parts else None

    @cached_property
    def datasets(self) -> list[d.Dataset]:
        return list(self.read_all(self.tip.datasets, d.Dataset))

    def checkpoint(self, link: d.Link) -> d.Checkpoint:
        """Return a link's checkpoint. Raise Withheld if it was neither kept nor revealed."""
        try:
            found: d.Checkpoint = self._document(link.state, d.Checkpoint, optional=not link.kept)
        except Missing:
            if link.kept:
                raise
            raise Withheld(
                f"the checkpoint at step {link.step} was hashed but not kept (keep_every). "
                "`polstore show` lists the steps that were."
            ) from None
        if not found.is_on_grid(self.header.chunk_bytes):
            raise Damaged(f"the checkpoint at step {link.step} is not on its run's grid.")
        return found

    def link_at(self, step: int | None) -> d.Link:
        """Return the link of the checkpoint at `step`, or the last link if `step` is None."""
        if step is None:
            return self.tip.links[-1]
        saved = self.links[1:] if self.tip.trainer else self.links
        for link in saved:
            if link.step == step:
                return link
        nearest = sorted((link.step for link in saved), key=lambda other: abs(other - step))[:2]
        raise UsageError(
            f"the proof has no checkpoint at step {step}. The nearest: "
            f"{', '.join(map(str, sorted(nearest)))}."
        )

    def log(self, interval: int) -> d.Log:
        """Return the log of an interval, counted from 0. Raise Inconclusive if it has none."""
        start, end = self.links[interval : interval + 2]
        if end.log is None:
            raise Inconclusive(
                f"there is nothing to replay from step {start.step} to {end.step}: the checkpoint "
                "was committed without --recipe, --data and --steps. It is only signed and dated."
            )
        log: d.Log = self._document(end.log, d.Log)
        if len(log.steps) != end.step - start.step:
            raise Damaged(
                f"interval {interval} claims steps {start.step} to {end.step}, "
                f"but its log has {len(log.steps)}."
            )
        return log

    def logs(self, *, with_states: bool = False) -> Iterator[d.Log]:
        """Yield each interval's log, in order.

        `with_states` also prefetches the checkpoints' documents, which are stored between the logs.
        """
        for first in range(0, len(self.links) - 1, _LOGS_AT_ONCE):
            links = self.links[first + 1 :][:_LOGS_AT_ONCE]
            wanted = [link.log for link in links if link.log]
            if with_states:
                wanted += [link.state for link in links if link.kept]
            self.store.prefetch(map(Ref, wanted))
            yield from self.store.backend.read_each(self.log, range(first, first + len(links)))
