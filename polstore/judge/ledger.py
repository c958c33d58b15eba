"""Checks that a proof is signed, and that the model it is about is all there."""

from polstore.errors import Inconclusive, Rejected
from polstore.judge.evidence import Holds, Signed
from polstore.ledger import witnesses
from polstore.ledger.reader import Ledger
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import is_finite, read_tensor
from polstore.store.dtypes import is_float


def signed(proof: Proof, ledger: Ledger, asked: Options, trust: witnesses.Trust) -> Signed:
    """Return what the ledger says of the proof. Raises if they disagree, or the signer is wrong."""
    header = proof.header
    entry = proof.entry(ledger)
    said = entry.statement
    key = proof.store.run_key
    if said.signer != header.signer:
        raise Rejected(f"the proof belongs to {header.signer}, but {said.signer} signed it.")
    about = header.name, proof.step, proof.tip.final
    if (said.run, said.step, said.final, said.key) != (
        (None, None, None, key.id) if key else (*about, None)
    ):
        raise Rejected("the ledger's entry gives another run, step or finality than the proof.")
    if asked.signer not in (None, said.signer):
        raise Rejected(f"the proof is signed by {said.signer}, not by {asked.signer}.")
    vouched = witnesses.earliest(ledger, entry.position, trust)
    return Signed(
        said.signer,
        *about,
        proof.intervals,
        header.parent,
        said.time,
        vouched[0] if vouched else None,
    )


def require_room(proof: Proof, asked: Options) -> None:
    """Raise unless the first and last checkpoints each fit in memory. A few repeated chunks can
    name terabytes, so sizes are added up before any is read."""
    ends = [link for link in (proof.links[0], proof.links[-1]) if link.kept]
    size = max(sum(a.nbytes for a in proof.checkpoint(link).arrays.values()) for link in ends)
    if size > asked.memory and not asked.ray:
        raise Inconclusive(
            f"a checkpoint takes {size / 2**30:.3g} GB, over the memory limit of "
            f"{asked.memory / 2**30:.3g} GB. Use a larger machine or --max-memory-gb."
        )


def whole_end(proof: Proof, asked: Options) -> Holds:
    """Raise unless the last model can be read and its weights are finite, or it was only hashed."""
    link = proof.tip.links[-1]
    if link.kept or asked.model:
        last = proof.checkpoint(link)
        needed = last.arrays if asked.all else last.model()
        proof.store.prefetch(ref for array in needed.values() for ref in array.refs())
        trained = proof.recipe.trained if proof.recipe else set()
        for name, array in needed.items():
            tensor = read_tensor(proof.store, array)
            is_weight = name.removeprefix("model/") in trained and is_float(array.dtype)
            if is_weight and not is_finite(tensor):
                raise Inconclusive(f"the last checkpoint's {name} holds NaN or infinite values.")
    return Holds()
