"""What parties give each other: public keys, grants, and the digest of a dataset."""

from pathlib import Path

from polstore.errors import UsageError
from polstore.ledger import keys
from polstore.ledger.reader import Ledger, read_key
from polstore.proof.reader import Locked, Proof
from polstore.store.encryption import recipient, run_key_file
from polstore.store.objects import Location, Store, open_backend


def public_keys(location: Location) -> dict[str, str | None]:
    """Return this user's public keys, and the store's log key, which is None if there is no store.

    Any of the user's keys that does not exist yet is made now.
    """
    store = Store(open_backend(location), cached=False)
    log = read_key(store.backend) if store.exists() else None
    return {
        "signer": keys.signer(),
        "recipient": recipient(),
        "cosigner": str(keys.cosigner().verifier),
        "log": str(log) if log else None,
    }


def grant(store: Store, root: str, to: str) -> Proof:
    """Let the recipient `to` read the encrypted run that `root` belongs to. Return that proof."""
    said = Ledger.open(store.backend).find(root).statement
    try:
        proof = Proof(store, said.root)
    except Locked:
        raise UsageError(
            f"only someone who has a run's key can grant it, and {run_key_file(str(said.key))} is "
            "missing. Restore it from your backup, or ask the prover."
        ) from None
    if proof.store.run_key is None:
        raise UsageError(
            f"{proof.root} is not encrypted, so whoever reads the store needs no grant."
        )
    with store.backend.lease():
        proof.store.run_key.grant(store.backend, to.strip())
    return proof


def dataset_digest(file: Path) -> str:
    """Return the digest by which a proof would name the dataset in `file`."""
    from polstore.files.datasets import sources
    from polstore.proof.data import LocalRows

    return LocalRows(list(sources.read(file).values())).digest
