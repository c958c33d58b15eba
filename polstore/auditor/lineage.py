"""How much of the weights' movement a proof's signer made, and how much the other signers did."""

import math
from collections.abc import Container, Sequence
from itertools import groupby

from polstore.judge.counting import published
from polstore.judge.evidence import Evidence
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import read_tensor, slices


def _distance(stretch: Sequence[Proof], keys: Container[str] | None) -> float:
    """Return how far the parameters moved over a stretch of proofs, given newest first.

    Only the two ends count, so that a detour adds nothing. Each parameter begins in the oldest
    proof that has it. `keys`, if given, limits which parameters count.
    """
    newest = stretch[0]
    if not newest.recipe:
        return 0.0
    squares = 0.0
    last = newest.checkpoint([link for link in newest.links if link.kept][-1]).arrays
    firsts = [(each.store, each.checkpoint(each.links[0]).arrays) for each in reversed(stretch)]
    for slot in newest.recipe.tensors:
        if slot.role != "parameter" or slot.same_as or (keys is not None and slot.key not in keys):
            continue
        end = last[slot.key]
        store, start = next(
            (store, arrays[slot.key])
            for store, arrays in firsts
            if slot.key in arrays and arrays[slot.key].shape == end.shape
        )
        if start != end:
            sides = slices(read_tensor(store, start), read_tensor(newest.store, end))
            squares += sum(float((a - b).nan_to_num(0, 0, 0).square().sum()) for a, b in sides)
    return math.sqrt(squares)


def own_share(proof: Proof, e: Evidence) -> float | None:
    """Return the share of the weights' movement that the proof's signer made, or None if unknown.

    The rest is that of its ancestors' other signers. In the signer's latest stretch of proofs, only
    the tensors that are published count.
    """
    if e.counted and e.source:
        return float(e.counted.freedom.values > 0)
    if not (e.counted and e.start and proof.recipe):
        return None
    if not (e.parent and e.other_signers):
        return float(e.counted.freedom.values > 0)
    line = [proof, *(Proof(proof.store, each.root) for each in e.parent.line)]
    held = set[str]().union(*published(e, proof.recipe))
    own = 0.0
    others = 0.0
    for number, (signer, stretch) in enumerate(groupby(line, lambda each: each.header.signer)):
        distance = _distance(list(stretch), held if number == 0 else None)
        if signer == proof.header.signer:
            own += distance
        else:
            others += distance
    return own / (own + others) if 0 < own < math.inf else 0.0
