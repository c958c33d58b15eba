"""What an auditor remembers between audits: proofs already verified, and choices still open."""

import secrets
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from polstore import home
from polstore.judge.description.reading import Parts
from polstore.judge.evidence import Ancestor, Evidence, Verified
from polstore.judge.verdict import rule
from polstore.options import GRADES, Options
from polstore.store import canonical

_AUDITS_KEPT = 16


class _Audit(msgspec.Struct, frozen=True):
    """How thoroughly a proof was verified. `demands` says which stricter options were given. Their
    values do not count, as a parent may have other data and another recipe than its child. But a
    chain has only one set of bases, whose digest is `base`."""

    found: Verified
    intervals: int
    met_the_progress_rule: bool
    demands: tuple[bool, ...]
    base: str | None

    def satisfies(self, asked: Options, base: str | None) -> bool:
        """Whether this audit was at least as thorough as one with these options would be."""
        by_sample = (
            self.intervals >= asked.intervals if asked.intervals else self.met_the_progress_rule
        )
        is_enough = self.found.is_all_replayed or (by_sample and not asked.all)
        pairs = zip(self.demands, _demands(asked), strict=True)
        return (
            is_enough and all(had >= wanted for had, wanted in pairs) and base in (None, self.base)
        )


def _demands(asked: Options) -> tuple[bool, ...]:
    options = asked.exact, asked.strict, asked.data, asked.data_signer, asked.recipe_digest
    return tuple(map(bool, options))


def summary(e: Evidence, asked: Options) -> Verified | None:
    """Return what a child's audit needs to know of a proof, or None unless the proof verified. All
    ancestors' signers are accepted here, since each child's audit asks about them anew."""
    lenient = replace(asked, require=None, require_recipe=None, parent_signer=(*e.other_signers,))
    grade = rule(e, lenient).grade
    if not (grade and e.signed and e.start and e.counted):
        return None
    line = (Ancestor(e.root, e.signed.signer, e.signed.step), *(e.parent.line if e.parent else ()))
    freedom = e.counted.freedom
    parts = e.counted.parts if freedom.within else Parts()
    flags = e.is_all_replayed, e.is_statistical, bool(e.own_code)
    return Verified(line, grade, *flags, e.bases, freedom, parts, bool(e.standard))


def remember(e: Evidence, asked: Options, base: str | None) -> None:
    """Save the audit if the whole proof verified, and drop its seed once that has served.

    Audits differ in several ways, so the last few of the highest grades are all kept.
    """
    # An audit of a part says nothing of the end, from which a child would start.
    is_whole = e.signed and e.intervals == e.signed.intervals
    if is_whole and not asked.by_the_paper and (found := summary(e, asked)):
        audit = _Audit(found, len(e.replayed), e.met_the_progress_rule, _demands(asked), base)
        with home.locked():
            audits = [audit, *(each for each in _read(e.root) if each != audit)]
            audits.sort(key=lambda each: -GRADES.index(each.found.grade))
            home.write(f"verified/{e.root}.json", msgspec.json.encode(audits[:_AUDITS_KEPT]))
        awaits_waypoints = asked.challenge and any(each.notes.too_long for each in e.replayed)
        if rule(e, asked).verdict == "verified" and not awaits_waypoints:
            home.forget(_tracks_file(e.root, e.seed))
            if asked.seed is None:
                home.forget(f"choices/{e.root}")


def forget(root: str) -> None:
    home.forget(f"verified/{root}.json")


def recall(root: str, asked: Options, base: str | None) -> Verified | None:
    """Return the best earlier audit of a root that was as thorough as these options ask, or None.

    A proof counts as verified only while no replay has contradicted one of its ancestors since.
    """
    found = next((each.found for each in _read(root) if each.satisfies(asked, base)), None)
    return found if found and all(_read(each.root) for each in found.line) else None


def _read(root: str) -> list[_Audit]:
    """Return a root's saved audits. Earlier releases graded otherwise, so theirs read as none."""
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(home.read(f"verified/{root}.json") or b"", type=list[_Audit])
    return []


def open_choice(root: str) -> int:
    """Return the secret seed of this root's audit. It is kept until the proof verifies: drawing
    again would let a prover withhold forged intervals until a draw missed them."""
    home.write(f"choices/{root}", str(secrets.randbits(53)).encode(), replace=False)
    return int(home.read(f"choices/{root}") or secrets.randbits(53))


def _tracks_file(root: str, seed: int | None) -> str:
    return f"choices/{canonical.digest(f'tracks {root} {seed}'.encode())}"


def fix_tracks(root: str, seed: int, digest: str | None) -> str | None:
    """Return the digest of the tracks that this root had when it was first audited with this seed.

    Tracks are outside the root. A prover who has seen an audit's requests could otherwise write
    new ones, which lead the same seed past a forged interval.
    """
    home.write(_tracks_file(root, seed), (digest or "").encode(), replace=False)
    return (home.read(_tracks_file(root, seed)) or b"").decode() or None
