"""Step 3 of an audit: the explanations of a start in their order, with the audit of its parent."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from polstore import limits
from polstore.auditor import memory
from polstore.auditor.options import Options
from polstore.auditor.policies import Default
from polstore.auditor.report.fields import Report
from polstore.auditor.start.origin import Origin
from polstore.errors import Inconclusive, Rejected, UsageError
from polstore.files.checkpoint import CheckpointFile
from polstore.proof.reader import Proof

# Audits another root of the same store, and returns its report and what is remembered of it.
AuditParent = Callable[[str, Options], tuple[Report, memory.Verified | None]]


class Start(NamedTuple):
    """What explains the first checkpoint. `level` and `text` are the report's claim."""

    level: str = "unexplained"
    text: str = "Nothing shows where the first weights came from."
    # Whether most trained weights come from the signer's seed, and whether only up to rounding.
    seeded: bool = False
    rounded: bool = False
    parent: memory.Verified | None = None
    inherited_values: int = 0
    repurposed: bool = False
    # What the prover set by hand: small tensors, and which of the others has which origin or fill.
    literal_bits: int = 0
    arranging_bits: float = 0


def verified_parent(
    root: str, options: Options, bases: str | None, depth: int, audit: AuditParent
) -> memory.Verified:
    """What is known of the parent, which is audited now unless it has been as thoroughly before."""
    if known := memory.recall(root, options, bases):
        return known
    if depth >= limits.PARENT_CHAIN:
        raise Inconclusive(
            f"the chain of parents is over the limit of {limits.PARENT_CHAIN}. Verify an "
            "ancestor first."
        )
    options = replace(options, model=None, signer=None, html=None, attest=None, require=None)
    try:
        report, found = audit(root, options)
    except UsageError as error:
        raise Inconclusive(f"the parent proof {root} cannot be checked: {error}") from None
    if found:
        return found
    reason = report.reason
    is_from_further_back = reason.startswith("the parent proof")
    if not is_from_further_back:
        reason = f"the parent proof {root} is {report.verdict}: {reason}"
    has_another_recipe = options.recipe_digest not in (None, report.recipe)
    if report.verdict == "rejected" and not has_another_recipe:
        raise Rejected(reason)
    if not is_from_further_back:
        reason += " If it needs other options, verify it on its own first."
    raise Inconclusive(reason)


def _about_parent(proof: Proof, parent: Proof, known: memory.Verified) -> str:
    claims, whose = known.claims, "the same signer"
    if parent.header.signer != proof.header.signer:
        whose = f"ANOTHER signer, {parent.header.signer}"
    return (
        f"come from the parent proof {parent.root} by {whose}, which you verified "
        f"(assurance: {known.assurance}; start: {claims.start}; data: {claims.data}; "
        f"replay: {claims.replay}; coverage: {claims.coverage or 0:.0%})"
    )


def explain(
    proof: Proof,
    policy: Default,
    bases: Mapping[str, CheckpointFile],
    parent_of: Callable[[str], memory.Verified],
) -> Start:
    """Raises unless every tensor of the first checkpoint is accounted for."""
    origin, known, about_parent = Origin(proof, policy.recipe), None, ""
    proof.store.prefetch(ref for array in origin.left.values() for ref in array.refs())
    origin.from_seed()
    if proof.header.parent:
        known = parent_of(proof.header.parent)
        parent = Proof(proof.store, proof.header.parent)
        origin.from_parent(parent, is_all_replayed="all" in known.demands)
        about_parent = _about_parent(proof, parent, known)
    if bases:
        origin.from_bases(bases, required=known is None)
    origin.from_patterns()
    origin.from_copies()
    policy.finish_start(origin)
    level, text = origin.claim(about_parent)
    if known and "statistical" in (known.claims.start or "") and "statistical" not in level:
        level += "+statistical"
    return Start(
        level,
        text,
        origin.seeded and not origin.explained["statistical"],
        origin.rounded,
        known,
        origin.inherited_values,
        origin.repurposed,
        origin.literal_bits,
        origin.arranging_bits,
    )
