"""Two proofs that claim one model: which stands, which derives from which, which came first.

A proof *stands* if it verifies, and is *near* if it ends within a quarter of the contested weights'
norm. The first rule that applies decides:

1. One proof starts from weights that the other trained, the other stands, and either is near: the
   other wins. This is the thief who fine-tunes.
2. Only one proof stands and is near: it wins.
3. Both record the same training, and only one's seeds derive from its signer: it wins.
4. They are separate runs from one start, and only one ends exactly at the weights: it wins, unless
   the other is worth more by the next rule.
5. One is worth more: `bound` or `complete` beats `replayable`, and then freedom within budget beats
   freedom over it.
6. The earlier one wins: by a time that the auditor trusts, or else by its place in a shared ledger.
   A proof with a trusted time beats one with none, and a prover's own clock never counts.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from polstore.auditor.report.fields import Report
from polstore.auditor.verify import verify
from polstore.errors import Inconclusive, Rejected
from polstore.files.checkpoints import state_dicts
from polstore.files.checkpoints import weights as checkpoint_files
from polstore.files.checkpoints.weights import CheckpointFile
from polstore.forms import comparison, saved
from polstore.judge.model import Published
from polstore.ledger.reader import Ledger
from polstore.options import reaches
from polstore.proof.reader import Proof
from polstore.replay.notes import Fields
from polstore.store.arrays import Array
from polstore.store.objects import Location, Store

# Independent runs end about 1 apart. This much nearer means that one model was made from the other.
_NEAR = 0.25


class Side(Fields, kw_only=True):
    """One of the two proofs in a dispute. It `stands` if its audit verified it.

    `distance` is from the proof's last weights to the contested ones, as a share of the latter's
    norm. `derives` is "copy" if it contains the other proof's checkpoints, and "start" if it or an
    ancestor starts from one of them.
    """

    root: str
    stands: bool
    distance: float | None = None
    derives: str | None = None
    shared_checkpoints: int = 0
    bound_to_signer: bool = False
    report: Report


class Dispute(Fields, kw_only=True):
    """The result of a dispute.

    `first` and `winner` are "a", "b", or None if the evidence does not say.
    """

    a: Side
    b: Side
    same_start: bool = False
    first: str | None = None
    first_because: str = ""
    winner: str | None = None
    conclusion: str = ""


def _distance(proof: Proof, contested: CheckpointFile, file: str) -> float | None:
    """Return `Side.distance`, or None if the proof has no model with the file's tensors."""
    if proof.trainer:
        return saved.distance(proof, contested, file)
    candidate = Published(proof, contested, file).candidate(0)
    if candidate is None:
        return None
    return comparison.distance(candidate.last, candidate.file.found)


def _trail(proof: Proof) -> list[set[Array]]:
    """Return the set of tensors in each kept checkpoint, from the start on, without their names.

    An audit does not probe the other checkpoints, so a forger could plant the rival's start among
    them.
    """
    kept = (link for link in proof.links if link.kept)
    checkpoints = proof.store.backend.read_each(proof.checkpoint, kept)
    if not proof.trainer:
        return [set(checkpoint.model().values()) for checkpoint in checkpoints]
    # What a trainer never changed stands for its start, since it saves none.
    trail = [{*each.arrays.values()} for each in checkpoints][1:]
    between = trail[: len(proof.checkpoints().links)]
    link, model = state_dicts.model_of(proof)
    last = {proof.checkpoint(link).arrays[key] for key in model.keys}
    start = between[0] & between[-1] if len(between) > 1 else set()
    return [start, *trail[:-1], last]


def _find_derivation(side: Side, own: list[set[Array]], other: list[set[Array]]) -> None:
    """Set `side.derives` and `side.shared_checkpoints` from its own trail and the other's.

    Only what the other run learned counts, since both may well start from one public model.
    """
    learned = set().union(*other[1:]) - other[0]
    expected = sum(array.nbytes for array in other[-1] - other[0])
    holds = [sum(a.nbytes for a in tensors & learned) > expected / 2 > 0 for tensors in own]
    side.shared_checkpoints = sum(holds)
    # Weights that were rebuilt from their prover's seed are nobody else's, whoever holds them too.
    own_start = side.report.claims.start == "seed"
    if holds[0] and not own_start:
        side.derives = "start"
    elif any(holds[1:]):
        side.derives = "copy"


def _find_first(result: Dispute, proofs: Mapping[str, Proof]) -> None:
    """Set which proof came first and why: by vouched times, or else by a shared ledger."""
    times = {name: result[name].report.vouched_time for name in "ab"}
    ledgers = {name: Ledger.open(proof.store.backend) for name, proof in proofs.items()}
    if result.a.root == result.b.root and result.a.stands and result.b.stands:
        result.first_because = "They are one and the same proof."
    elif all(times.values()) and times["a"] != times["b"]:
        result.first = min("ab", key=lambda name: str(times[name]))
        result.first_because = " ".join(
            f"{n.upper()}: {result[n].report.explanations['time']}" for n in "ab"
        )
    elif bool(times["a"]) != bool(times["b"]):
        result.first = "a" if times["a"] else "b"
        result.first_because = (
            f"{result[result.first].report.explanations['time']} Nobody you trust vouches for the "
            "other's time, so it may be backdated."
        )
    elif len(ledgers) == 2 and ledgers["a"].key == ledgers["b"].key:
        result.first = min("ab", key=lambda name: proofs[name].entry(ledgers[name]).position)
        result.first_because = (
            "It is earlier in their shared ledger, on the word of its log key's holders."
        )
    else:
        result.first_because = (
            "There is only each prover's word for the time, and a ledger can be backdated."
        )


def _strength(side: Side) -> tuple[bool, bool]:
    """Return whether the side's assurance is at least `bound`, and its freedom within budget.

    `complete` counts as `bound`, since it says more of the audit's length than of the proof.
    """
    return reaches(side.report.assurance, "bound"), side.report.claims.freedom == "within budget"


def _stronger(sides: Mapping[str, Side]) -> tuple[str, str] | None:
    """Return the name of the side whose proof is worth more, and why. None if they are equal."""
    weaker, stronger = sorted(sides, key=lambda name: _strength(sides[name]))
    ours = _strength(sides[stronger])
    theirs = _strength(sides[weaker])
    if ours == theirs:
        return None
    if ours[0] != theirs[0]:
        grade = sides[stronger].report.assurance
        return stronger, f"{stronger.upper()}'s assurance is {grade}, and the other's replayable"
    return (
        stronger,
        f"{weaker.upper()}'s prover chose freely enough to steer, and the other did not",
    )


def _decide(result: Dispute) -> tuple[str | None, str]:
    """Return the winner's name or None, and the conclusion in words."""
    sides: dict[str, Side] = {"a": result.a, "b": result.b}
    other = {"a": "b", "b": "a"}
    near = [n for n, s in sides.items() if s.distance is not None and s.distance < _NEAR]
    standing = [name for name in near if sides[name].stands]
    continuing = [name for name in "ab" if sides[name].derives == "start"]
    bound = [name for name in standing if sides[name].bound_to_signer]
    both = "Both stand and lead to the contested weights"
    source = other[continuing[0]] if len(continuing) == 1 else None
    if near and source and sides[source].stands:
        return source, (
            f"{other[source].upper()} starts from weights that {source.upper()} trained, "
            "and only adds to that work."
        )
    if not standing:
        return None, "No proof that stands ends at or near the contested weights."
    if len(standing) == 1:
        winner = standing[0]
        loser = sides[other[winner]]
        why = "ends at another model" if loser.stands else f"is {loser.report.verdict}"
        return winner, (
            f"{winner.upper()} stands and leads to the contested weights. The other proof {why}."
        )
    if result.a.root == result.b.root:
        return None, "Both are one and the same proof, and it leads to the contested weights."
    if len(bound) == 1 and all(side.derives == "copy" for side in sides.values()):
        return bound[0], (
            f"Both record the same training, and its seeds derive from {bound[0].upper()}'s key."
        )
    exact = [name for name in standing if sides[name].distance == 0]
    stronger = _stronger(sides)
    if len(exact) == 1 and result.same_start and not (result.a.derives or result.b.derives):
        separate = (
            "Both stand, as separate runs from one start, and only "
            f"{exact[0].upper()} ends exactly at the contested weights"
        )
        # Either the exact one was steered toward the other, or they are two honest fine-tunings.
        if stronger and stronger[0] != exact[0]:
            return None, f"{separate}. But {stronger[1]}."
        return exact[0], f"{separate}."
    if stronger:
        return stronger[0], f"{both}, but {stronger[1]}."
    if result.first:
        return result.first, f"{both}, and {result.first.upper()} came first."
    return None, f"{both}. Only independent time could tell them apart."


def _conclude(result: Dispute) -> None:
    result.winner, result.conclusion = _decide(result)
    if result.winner and (distance := result[result.winner].distance):
        result.conclusion += (
            f" {result.winner.upper()}'s last weights differ from the contested ones by "
            f"{distance:.2g} of their norm."
        )


def dispute(
    roots: tuple[str, str], stores: tuple[Location, Location], model: Location, **options: Any
) -> Dispute:
    """Audit two proofs, and return which has the better claim to `model`.

    Takes the options of `verify` as keywords.
    """
    contested = checkpoint_files.read(model)
    sides = {}
    proofs = {}
    for name, root, location in zip("ab", roots, stores, strict=True):
        report = verify(root, location, **options)
        side = Side(root=report.root, stands=bool(report), report=report)
        sides[name] = side
        side.bound_to_signer = side.stands and report.bound_to_signer
        with suppress(Inconclusive, Rejected):
            proof = Proof.find(Store.open(location), report.root)
            side.distance = _distance(proof, contested, str(model))
            proofs[name] = proof
    result = Dispute(a=sides["a"], b=sides["b"])
    with suppress(Inconclusive, Rejected, KeyError):
        trails = {name: _trail(proofs[name]) for name in "ab"}
        result.same_start = bool(trails["a"][0]) and trails["a"][0] == trails["b"][0]
        _find_derivation(result.a, trails["a"], trails["b"])
        _find_derivation(result.b, trails["b"], trails["a"])
        # A run that another starts from contains that checkpoint, and derives nothing by it.
        for side, rival in ((result.a, result.b), (result.b, result.a)):
            if side.derives == "copy" and rival.derives == "start":
                side.derives = None
    for side, rival in ((result.a, result.b), (result.b, result.a)):
        if any(each.root == rival.root for each in side.report.lineage):
            side.derives = "start"
            rival.derives = None
    _find_first(result, proofs)
    _conclude(result)
    return result
