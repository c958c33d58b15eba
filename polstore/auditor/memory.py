"""What an auditor remembers between audits: proofs already verified, and choices still open."""

import secrets
from contextlib import suppress

import msgspec

from polstore import home
from polstore.auditor.options import Options
from polstore.auditor.report.fields import GRADES, Claims, Grade, Report, reaches
from polstore.freedom.budget import Freedom

_AUDITS_KEPT = 16


class Verified(msgspec.Struct, frozen=True):
    """How strongly a proof was verified. `demands` are the options that made the audit harder.
    Their values do not count, as a parent may have other data and another recipe than its child.
    But a chain has only one set of bases, here as the digest `base`."""

    intervals: int
    demands: frozenset[str]
    claims: Claims
    parent: str | None
    base: str | None
    assurance: Grade
    freedom: Freedom

    def satisfies(self, options: Options, base: str | None) -> bool:
        enough = "all" in self.demands or (
            self.intervals >= options.intervals if options.intervals else "rule" in self.demands
        )
        graded = reaches(self.assurance, options.require or "replayable")
        thorough = self.demands >= _demands(options)
        return enough and graded and thorough and base in (None, self.base)


def _demands(options: Options) -> frozenset[str]:
    names = ("all", "exact", "strict", "data", "data_signer", "recipe_digest")
    return frozenset(name for name in names if getattr(options, name))


def summarise(
    report: Report, options: Options, parent: str | None, base: str | None, freedom: Freedom
) -> Verified:
    assert report.assurance is not None
    demands = set(_demands(options))
    if len(report.intervals) == report.intervals_total:
        demands.add("all")
    if report.progress_coverage is not None:
        demands.add("rule")
    about = report.claims, parent, base, report.assurance, freedom
    return Verified(len(report.intervals), frozenset(demands), *about)


def remember(root: str, found: Verified) -> None:
    """Audits differ in several ways, so the last few of the highest grades are all kept."""
    with home.locked():
        audits = [found, *(each for each in _read(root) if each != found)]
        audits.sort(key=lambda each: -GRADES.index(each.assurance))
        home.write(f"verified/{root}.json", msgspec.json.encode(audits[:_AUDITS_KEPT]))


def forget(root: str) -> None:
    home.forget(f"verified/{root}.json")


def recall(root: str, options: Options, base: str | None) -> Verified | None:
    """The best audit of that root which was at least as thorough as these options ask.

    A proof counts as verified only while no replay has contradicted one of its ancestors since.
    """
    audits = ancestors = _read(root)
    while ancestors and ancestors[0].parent:
        ancestors = _read(ancestors[0].parent)
    fitting = (each for each in audits if each.satisfies(options, base))
    return next(fitting, None) if ancestors else None


def _read(root: str) -> list[Verified]:
    """Release 0.1 noted no grade, so what it verified reads as nothing and is audited again."""
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(home.read(f"verified/{root}.json") or b"", type=list[Verified])
    return []


def open_choice(root: str) -> int:
    """The seed of this root's audit. It stays until the proof verifies: drawing again would let a
    prover withhold forged intervals until a draw missed them."""
    home.write(f"choices/{root}", str(secrets.randbits(53)).encode(), replace=False)
    return int(home.read(f"choices/{root}") or secrets.randbits(53))


def close_choice(root: str) -> None:
    home.forget(f"choices/{root}")
