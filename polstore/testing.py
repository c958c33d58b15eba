"""Forged proofs, for testing that your own checks drop them. `verify` rejects both kinds."""

from msgspec.structs import replace

from polstore.ledger import keys
from polstore.proof import inventory
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, open_destination
from polstore.store.objects import Location, Store


def swap_in(store: Location, own: str, stolen: str) -> str:
    """Sign the proof `own` again, ending with the last weights of `stolen`, and return the root.

    A thief's recorder would notice the swap and say so in the proof, so this writes directly.
    """
    proof = Proof.find(Store.open(store), own)
    victim = Proof.find(Store.open(store), stolen)
    with Writer(proof.store, proof.header, proof.tip) as writer:
        writer.add(replace(proof.tip.links[-1], state=victim.tip.links[-1].state))
        return writer.commit(final=True)


def sign_a_copy(root: str, source: Location, store: Location) -> str:
    """Copy someone's proof from `source` into `store` under this user's key. Returns the root."""
    proof = Proof.find(Store.open(source), root)
    header = replace(proof.header, signer=keys.signer())
    target = open_destination(store)
    with Writer(target, header, proof.tip) as writer:
        for need in inventory.walk(inventory.tops(proof)):
            if not need.optional:
                target.write(need.ref, need.store.read(need.ref))
        return writer.commit(header=target.put_document(header))
