"""What an auditor remembers between audits: proofs already verified, and choices still open."""

import secrets
from contextlib import suppress

import msgspec

from polstore import home
from polstore.auditor.options import Options
from polstore.auditor.report.fields import Claims, Report


class Verified(msgspec.Struct, frozen=True):
    """How strongly a proof was verified. `demands` are the options that made the audit harder.
    Their values do not count, as a parent may have other data and another recipe than its child.
    But a chain has only one `base`, here as a digest."""

    intervals: int
    demands: frozenset[str]
    claims: Claims
    parent: str | None = None
    base: str | None = None

    def satisfies(self, options: Options, base: str | None) -> bool:
        enough = "all" in self.demands or self.intervals >= options.sample
        return enough and self.demands >= _demands(options) and base in (None, self.base)


def _demands(options: Options) -> frozenset[str]:
    names = ("all", "exact", "strict", "data", "data_signer", "recipe_digest")
    return frozenset(name for name in names if getattr(options, name))


def remember(report: Report, options: Options, parent: str | None, base: str | None) -> None:
    whole = {"all"} if len(report.intervals) == report.intervals_total else set()
    found = Verified(len(report.intervals), _demands(options) | whole, report.claims, parent, base)
    with home.locked():
        known = recall(report.root)
        if known is None or not known.satisfies(options, base):
            home.write(f"verified/{report.root}.json", msgspec.json.encode(found))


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
