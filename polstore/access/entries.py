"""A store's roots, as its ledger lists them."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

from polstore.errors import Inconclusive, Rejected
from polstore.ledger import reader
from polstore.ledger.reader import Entry, Ledger
from polstore.ledger.statements import Statement, format_time
from polstore.proof.documents import Tip
from polstore.proof.reader import Proof
from polstore.store.encryption import RunKey
from polstore.store.objects import Store


def entries(store: Store) -> list[Entry]:
    """Return the ledger's entries, oldest first, checked against their signatures and the head."""
    if reader.is_unused(store.backend):
        return []
    return list(Ledger.open(store.backend).entries())


class Views:
    """The store as seen through each run key, looked up by the key's id.

    The id None gives the plain store. A key that this user does not hold gives None.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._views: dict[str | None, Store | None] = {None: store}

    def __getitem__(self, key_id: str | None) -> Store | None:
        if key_id is not None and key_id not in self._views:
            key = RunKey.find(key_id, self._store.backend)
            self._views[key_id] = self._store.under(key) if key else None
        return self._views[key_id]


def newest_of_each_run(store: Store, listed: Sequence[Entry]) -> list[Entry]:
    """Return each run's last entry, in the ledger's order. Runs may share a name, so headers and
    run keys tell them apart."""

    def run_of(entry: Entry) -> Hashable:
        said = entry.statement
        header = None
        if not said.key:
            with suppress(Inconclusive, Rejected):
                header = store.document(said.root, Tip).header
        return said.signer, said.run, said.key, header

    newest = dict(zip(store.backend.read_each(run_of, listed), listed, strict=True))
    return sorted(newest.values(), key=lambda entry: entry.position)


def describe(store: Store, listed: Sequence[Entry]) -> list[dict[str, Any]]:
    """Return the entries as `polstore log --json` gives them. An encrypted proof's run, step and
    finality are None unless this user can open it."""
    views = Views(store)

    def row(said: Statement) -> dict[str, Any]:
        run = said.run
        step = said.step
        final = said.final
        with suppress(Inconclusive, Rejected):
            if said.key and (view := views[said.key]):
                proof = Proof(view, said.root)
                run = proof.header.name
                step = proof.step
                final = proof.tip.final
        return {
            "root": said.root,
            "run": run,
            "step": step,
            "final": final,
            "signer": said.signer,
            "time": format_time(said.time),
        }

    return list(store.backend.read_each(row, (entry.statement for entry in listed)))


def log(store: Store) -> list[dict[str, Any]]:
    """Return all of the ledger's entries, as `polstore log --json` gives them."""
    return describe(store, entries(store))
