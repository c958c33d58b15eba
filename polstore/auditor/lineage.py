"""How much of the weights' movement a proof's signer made, and how much the other signers did."""

import math
from collections.abc import Container, Sequence
from itertools import groupby

from polstore.judge.counting import published
from polstore.judge.evidence import Evidence
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import read_tensor, slices


def _distance(stretch: Sequence[Proof], keys: Container[str] | None) -> float:
    """From where a stretch of proofs began to where it ended, so that a detour adds nothing. They
    are given newest first, and each parameter begins in the oldest that has it."""
    newest = stretch[0]
    squares = 0.0
    last = newest.checkpoint([link for link in newest.links if link.kept][-1]).arrays
    firsts = [(each.store, each.checkpoint(each.links[0]).arrays) for each in reversed(stretch)]
    for slot in newest.recipe.tensors if newest.recipe else ():
        if slot.role != "parameter" or slot.same_as or (keys is not None and slot.key not in keys):
            continue
        end = last[slot.key]
        alike = (
            (s, a[slot.key]) for s, a in firsts if slot.key in a and a[slot.key].shape == end.shape
        )
        store, start = next(alike)
        if start != end:
            sides = slices(read_tensor(store, start), read_tensor(newest.store, end))
            squares += sum(float((a - b).nan_to_num(0, 0, 0).square().sum()) for a, b in sides)
    return math.sqrt(squares)


def own_share(proof: Proof, e: Evidence) -> float | None:
    """Of the proof itself, only the tensors that are published count."""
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
        distance = _distance([*stretch], None if number else held)
        if signer == proof.header.signer:
            own += distance
        else:
            others += distance
    return own / (own + others) if 0 < own < math.inf else 0.0
