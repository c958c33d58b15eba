"""Writing a proof: chunks, then documents, then the ledger entry."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack

from msgspec.structs import replace

from polstore import disk, home
from polstore.errors import UsageError
from polstore.ledger import keys, statements
from polstore.ledger import writer as ledger_writer
from polstore.ledger.reader import HEAD, Ledger
from polstore.proof import documents as d
from polstore.proof.reader import Locked, Proof
from polstore.store.arrays import Array, Raw, make_arrays
from polstore.store.objects import FORMAT, Location, Piece, Store, digest_pieces, open_backend


def private_store(header: d.Header) -> Store | None:
    """Return the prover's own store for a run's withheld data, or None if none is withheld.

    The data stays there until an auditor asks for some.
    """
    if header.keep_data:
        return None
    return Store(open_backend(disk.make_folder(home.path("withheld"))), layout=1)


def check_name(name: str) -> str:
    """Return `name`, or raise UsageError if it cannot name a run."""
    if not isinstance(name, str) or not 0 < len(name) <= 200 or not name.isprintable():
        raise UsageError(f"{name!r} cannot name a run. Use 1 to 200 printable characters.")
    return name


def open_destination(location: Location) -> Store:
    """Return the store at `location`, which may not exist yet. Raise if we could not add to it."""
    store = Store(open_backend(location), cached=False)
    store.backend.require_writable()
    if store.exists():
        ledger_writer.check_can_write(store.backend)
        ledger_writer.require_no_mirror(store.backend)
    return store


def earlier_proofs(store: Store, name: str) -> Iterator[Proof]:
    """Yield this user's proofs of runs with that name, newest first."""
    if not store.exists() or not store.backend.exists(HEAD):
        return
    ledger = Ledger.open(store.backend)
    signer = keys.signer()
    other_run_keys = set()
    for index, said in ledger.search():
        if said.signer == signer and said.run in (name, None) and said.key not in other_run_keys:
            try:
                proof = Proof(store, ledger.entry(index).statement.root)
            except Locked:
                other_run_keys.add(said.key)
                continue
            if proof.header.name == name:
                yield proof
            elif said.key:
                other_run_keys.add(said.key)


def resolve_parent(store: Store, parent: str | None) -> str | None:
    """Return the whole root of the parent proof, which may be given as a prefix, or None."""
    if parent is None:
        return None
    if not store.exists():
        raise UsageError(
            f"the parent proof must be in the same store, and {store.backend.location} is new. "
            "Copy the parent there first with `polstore push`."
        )
    return Ledger.open(store.backend).find(parent).statement.root


def appended(store: Store, tip: d.Tip, link: d.Link) -> d.Tip:
    """Return the tip with one more link. Full lists move into pages, so that a tip stays small."""
    if len(tip.links) < d.PAGE:
        return replace(tip, links=(*tip.links, link))
    levels = [*tip.pages, ()]
    carry = store.put_document(tip.links)
    for k, level in enumerate(levels):
        levels[k] = (*level, carry)
        if len(levels[k]) < d.PAGE:
            break
        carry = store.put_document(levels[k])
        levels[k] = ()
    return replace(tip, links=(link,), pages=tuple(levels if levels[-1] else levels[:-1]))


class Writer(ExitStack):
    """Adds checkpoints to a run's proof, and signs its roots into the ledger.

    It holds a lease until it is closed, so that `gc` leaves the store alone meanwhile.
    """

    def __init__(self, store: Store, header: d.Header, tip: d.Tip | None = None) -> None:
        super().__init__()
        self.store = store
        self.header = header
        self.tip = tip
        self._known: list[str] = []
        store.create()
        self._log_key = ledger_writer.open_for_writing(store.backend)
        self._check_lease = self.enter_context(store.backend.lease())

    def put_chunks(self, pieces: Iterable[Piece]) -> list[str]:
        """Store one checkpoint's chunks, and return their digests.

        Chunks that the checkpoint before also had are only hashed.
        """
        self._known = self.store.put_chunks(pieces, self._known)
        return self._known

    def arrays(self, raws: Mapping[str, Raw], *, keep: bool = True) -> dict[str, Array]:
        """Return one checkpoint's tensors as arrays. Without `keep`, they are only hashed."""
        sink = self.put_chunks if keep else digest_pieces
        return make_arrays(raws, self.header.chunk_bytes, sink)

    def add(self, link: d.Link) -> None:
        """Add a checkpoint, or replace the last one if it is at the same step."""
        if self.tip is None:
            self.tip = d.Tip(FORMAT, self.store.put_document(self.header), (link,))
        elif (last := self.tip.links[-1]).step == link.step:
            self.tip = replace(self.tip, links=(*self.tip.links[:-1], replace(link, log=last.log)))
        else:
            self.tip = appended(self.store, self.tip, link)

    def commit(self, **fields: object) -> str:
        """Set these fields of the tip, sign it into the ledger, and return the durable root."""
        assert self.tip is not None and self._check_lease is not None
        tip = self.tip = replace(self.tip, **fields)
        root = self.store.put_document(tip)
        backend = self.store.backend
        signer = self.header.signer
        if key := self.store.run_key:
            envelope = d.Envelope(tip.format, signer, key.id, key.seal(bytes.fromhex(root), "tip"))
            root = self.store.under(None).put_document(envelope)
            said = statements.Statement(root, signer, int(time.time()), key=key.id)
        else:
            said = statements.Statement(
                root, signer, int(time.time()), self.header.name, tip.links[-1].step, tip.final
            )
        self.store.sync()
        self._check_lease()
        entry = statements.make_entry(keys.signing_key(), said)
        ledger_writer.append(backend, self._log_key, [entry])
        return root
