"""A data provider's signature on a dataset's digest."""

from polstore.errors import Damaged, UsageError
from polstore.ledger import keys, statements
from polstore.ledger.statements import SignerKey
from polstore.proof.reader import Proof
from polstore.store import canonical
from polstore.store.objects import Store


class Endorsement(canonical.Document, frozen=True):
    dataset: canonical.Digest
    signer: SignerKey
    signature: bytes


def sign(dataset: str) -> bytes:
    """Return a signature file in which this user endorses the dataset with that digest."""
    signature = statements.sign(keys.signing_key(), "dataset", dataset)
    return canonical.encode(Endorsement(dataset, keys.signer(), signature))


def _key(store: Store, dataset: str, signer: str) -> str:
    name = canonical.digest(f"{dataset} {signer}".encode())
    return f"endorsements/{store.run_key.name('endorsement', name) if store.run_key else name}"


def attach(proof: Proof, raw: bytes) -> Endorsement:
    """Check a provider's signature file, keep it in the proof's store, and return its content."""
    try:
        found = canonical.decode(raw.strip(), Endorsement, "the signature file")
    except Damaged as error:
        raise UsageError(f"{error} Make one with `polstore data sign`.") from None
    if not statements.is_signed(found.signer, "dataset", found.dataset, found.signature):
        raise UsageError("the signature in that file is not valid. Ask the provider for it again.")
    if found.dataset not in [dataset.digest for dataset in proof.datasets]:
        raise UsageError(
            f"the proof did not use the dataset {found.dataset}. `polstore show` lists its "
            "datasets."
        )
    store = proof.store
    key = _key(proof.store, found.dataset, found.signer)
    stored = store.run_key.seal(found.signature, key) if store.run_key else found.signature
    store.backend.put(key, stored)
    store.backend.sync()
    return found


def is_endorsed(store: Store, dataset: str, signer: str) -> bool:
    """Return whether the store has a valid signature by `signer` on that dataset's digest."""
    key = _key(store, dataset, signer)
    signature = store.backend.get(key, 1024, optional=True)
    if signature and store.run_key:
        signature = store.run_key.open(signature, key)
    return signature is not None and statements.is_signed(signer, "dataset", dataset, signature)
