"""What an audit found. These fields are those of `polstore verify --json`."""

from typing import Literal

from msgspec import field

from polstore.errors import Inconclusive, Rejected
from polstore.options import Grade, Verdict
from polstore.overview.sections import Overview
from polstore.overview.work import Work
from polstore.replay.notes import Fields, Interval, Point

GRADE_MEANINGS: dict[Grade, str] = {
    "replayable": "The replayed steps are real, but someone holding stolen weights could have made "
    "this proof.",
    "bound": "The start, the data and its order are accounted for, and the sample followed the "
    "weights' progress.",
    "complete": "The start, the data and its order are accounted for, and every interval replayed "
    "exactly.",
}


class Claims(Fields, kw_only=True):
    """How strongly the audit showed each part of a proof, or None for a part that it did not reach.
    docs/report.md lists the values."""

    signer: str | None = None
    time: str | None = None
    start: str | None = None
    data: str | None = None
    order: str | None = None
    replay: str | None = None
    coverage: float | None = None
    freedom: str | None = None
    recipe: str | None = None


class Remedy(Fields, kw_only=True):
    """Something that would raise a verdict's assurance, and who can do it."""

    who: Literal["prover", "auditor"]
    action: str


class Ancestor(Fields, kw_only=True):
    """A proof that the audited one continues, directly or through others."""

    root: str
    signer: str
    steps: int


class Report(Fields, kw_only=True):
    """The result of an audit: the verdict and its reason, what was shown, and what was not.

    It is true only if the verdict is "verified".
    """

    verdict: Verdict = "inconclusive"
    assurance: Grade | None = None
    reason: str = ""
    to_raise: list[Remedy] = field(default_factory=list)
    root: str
    run: str | None = None
    step: int | None = None
    # Whether the run ended at that step.
    final: bool | None = None
    model_step: int | None = None
    # With --attest or --html, the SHA-256 of each of the model's files.
    model_files: dict[str, str] = field(default_factory=dict)
    # With --html, the digests of the auditor's other files, and what the proof says of itself.
    compared: dict[str, str] = field(default_factory=dict)
    overview: Overview | None = None
    work: Work | None = None
    policy: str = "default"
    seed: int | None = None
    log_key: str | None = None
    # The digests of the recipe and of the datasets.
    recipe: str | None = None
    datasets: list[str] = field(default_factory=list)
    bound_to_signer: bool = False
    # The proofs that this one continues, its parent first.
    lineage: list[Ancestor] = field(default_factory=list)
    own_share: float | None = None
    vouched_time: str | None = None
    # How many intervals there are up to the model, and those that were replayed.
    intervals_total: int = 0
    intervals: list[Interval] = field(default_factory=list)
    progress_coverage: float | None = None
    freedom_bits: int | None = None
    freedom_budget: int | None = None
    bytes_fetched: int = 0
    requests: int = 0
    claims: Claims = field(default_factory=Claims)
    # The claims in words, and what this verdict does not show.
    explanations: dict[str, str] = field(default_factory=dict)
    limits: list[str] = field(default_factory=list)
    curve: list[Point] = field(default_factory=list)

    def claim(self, name: str, value: str | float, explanation: str) -> None:
        """Set one of the `claims`, and its explanation in words."""
        setattr(self.claims, name, value)
        self.explanations[name] = explanation

    @property
    def exit_code(self) -> int:
        codes = {"verified": 0, "rejected": Rejected.exit_code}
        return codes.get(self.verdict, Inconclusive.exit_code)

    def __bool__(self) -> bool:
        """Whether the proof is verified, so that `if polstore.verify(...)` passes no other."""
        return self.verdict == "verified"
