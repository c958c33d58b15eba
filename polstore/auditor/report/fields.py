"""What an audit found. These fields are those of `polstore verify --json`."""

from typing import Any, Literal

import msgspec
from msgspec import field

from polstore.errors import Inconclusive, Rejected

Verdict = Literal["verified", "rejected", "inconclusive"]
Grade = Literal["replayable", "bound", "complete"]
GRADES: tuple[Grade, ...] = ("replayable", "bound", "complete")
GRADE_MEANINGS: dict[Grade, str] = {
    "replayable": "The replayed steps are real, but someone holding stolen weights could have made "
    "this proof.",
    "bound": "The start, the data and its order are accounted for, and the sample followed the "
    "weights' progress.",
    "complete": "The start, the data and its order are accounted for, and every interval replayed "
    "exactly.",
}


def reaches(grade: Grade | None, required: Grade) -> bool:
    return grade is not None and GRADES.index(grade) >= GRADES.index(required)


class Fields(msgspec.Struct, kw_only=True):
    """Readable both as `report.verdict` and as `report["verdict"]`."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.__struct_fields__:
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in self.__struct_fields__

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with None for anything that is not finite."""
        found: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return found


class Distances(Fields, kw_only=True):
    l1: float | None = 0.0
    l2: float | None = 0.0
    linf: float | None = 0.0
    cosine: float | None = 0.0


class Interval(Fields, kw_only=True):
    """`error` and `drift` are relative to the interval's own update. `tensor` is the one that came
    closest to its tolerance, and `tolerance_used` says how close: above 1 fails. `pull` is the
    error's share of the way from the run's first weights to its last, and `sign_pull` its share of
    the signs that differ between them. `astray` is the share of values whose error is larger than
    their update or than they are. With several `legs`, the pulls are their sums and the rest
    their largest, and `error` is no less than that of all their errors added up."""

    index: int
    first_step: int
    last_step: int
    verdict: Verdict = "verified"
    reason: str = ""
    chosen_as: str = ""
    device: str = ""
    exact: bool = False
    error: float | None = None
    drift: float | None = None
    tolerance: float | None = None
    tensor: str | None = None
    tolerance_used: float | None = None
    pull: float | None = None
    sign_pull: float | None = None
    astray: float | None = None
    # State that can reach the weights and that differs from the replay, a stock optimizer's apart.
    loose_state: list[str] = field(default_factory=list)
    # The steps that a GradScaler skipped.
    overflows: list[int] = field(default_factory=list)
    distances: Distances | None = None
    loss: float | None = None
    logged_loss: float | None = None
    # What the prover would have to reveal: "batches" or "checkpoints".
    lacks: str | None = None
    legs: int = 1
    # The first and last steps of the legs that waypoints would have to cut, to pass or for `bound`.
    too_long: list[tuple[int, int]] = field(default_factory=list)


class Claims(Fields, kw_only=True):
    """How strongly each part is shown; docs/auditing.md lists the values. None is "not reached"."""

    signer: str | None = None
    time: str | None = None
    start: str | None = None
    data: str | None = None
    order: str | None = None
    replay: str | None = None
    coverage: float | None = None
    freedom: str | None = None


class Remedy(Fields, kw_only=True):
    """Something that would raise a verdict's assurance, and who can do it."""

    who: Literal["prover", "auditor"]
    action: str


class Point(Fields, kw_only=True):
    """An interval on the plot of a run. `update` is measured on the probes."""

    step: int
    loss: float | None = None
    update: float | None = None


class Report(Fields, kw_only=True):
    verdict: Verdict = "inconclusive"
    assurance: Grade | None = None
    reason: str = ""
    to_raise: list[Remedy] = field(default_factory=list)
    root: str
    run: str | None = None
    step: int | None = None
    final: bool | None = None
    model_step: int | None = None
    # With --attest, the SHA-256 of each of the model's files.
    model_files: dict[str, str] = field(default_factory=dict)
    policy: str = "default"
    seed: int | None = None
    log_key: str | None = None
    recipe: str | None = None
    datasets: list[str] = field(default_factory=list)
    bound_to_signer: bool = False
    vouched_time: str | None = None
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
        setattr(self.claims, name, value)
        self.explanations[name] = explanation

    @property
    def exit_code(self) -> int:
        codes = {"verified": 0, "rejected": Rejected.exit_code}
        return codes.get(self.verdict, Inconclusive.exit_code)

    def __bool__(self) -> bool:
        """So that `if polstore.verify(...)` cannot pass a proof that did not."""
        return self.verdict == "verified"
