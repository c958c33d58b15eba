"""What an auditor remembers between audits: proofs already verified, and choices still open."""

import secrets
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from polstore import home
from polstore.auditor.options import Options
from polstore.auditor.report.fields import Claims, Grade, Report, reaches
from polstore.freedom.budget import Freedom


class Verified(msgspec.Struct, frozen=True):
    """How strongly a proof was verified. `demands` are the options that made the audit harder.
    Their values do not count, as a parent may have other data and another recipe than its child.
    But a chain has only one set of bases, here as the digest `base`."""

    intervals: int
    demands: frozenset[str]
    claims: Claims
    parent: str | None = None
    base: str | None = None
    # Earlier releases noted neither. What they verified is audited again.
    assurance: Grade | None = None
    freedom: Freedom | None = None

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
    demands = set(_demands(options))
    if len(report.intervals) == report.intervals_total:
        demands.add("all")
    if report.progress_coverage is not None:
        demands.add("rule")
    about = report.claims, parent, base, report.assurance, freedom
    return Verified(len(report.intervals), frozenset(demands), *about)


def remember(root: str, found: Verified, options: Options) -> None:
    """Keep the stronger of this audit and an earlier one."""
    with home.locked():
        known = recall(root)
        if not (known and known.satisfies(replace(options, require=found.assurance), found.base)):
            home.write(f"verified/{root}.json", msgspec.json.encode(found))


def forget(root: str) -> None:
    home.forget(f"verified/{root}.json")


def recall(root: str) -> Verified | None:
    """A proof counts as verified only while none of its ancestors has been rejected since."""
    found = link = _read(root)
    while link and link.parent:
        link = _read(link.parent)
    return found if link else None


def _read(root: str) -> Verified | None:
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(home.read(f"verified/{root}.json") or b"", type=Verified)
    return None


def open_choice(root: str) -> int:
    """The seed of this root's audit. It stays until the proof verifies: drawing again would let a
    prover withhold forged intervals until a draw missed them."""
    home.write(f"choices/{root}", str(secrets.randbits(53)).encode(), replace=False)
    return int(home.read(f"choices/{root}") or secrets.randbits(53))


def close_choice(root: str) -> None:
    home.forget(f"choices/{root}")
