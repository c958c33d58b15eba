"""What an audit found. These fields are those of `polstore verify --json`."""

from typing import Any, Literal

import msgspec
from msgspec import field

from polstore.errors import Inconclusive, Rejected

Verdict = Literal["verified", "rejected", "inconclusive"]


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
    error's share of the way from the run's first weights to its last."""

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
    distances: Distances | None = None
    loss: float | None = None
    logged_loss: float | None = None
    # What the prover would have to reveal: "batches" or "checkpoints".
    lacks: str | None = None


class Claims(Fields, kw_only=True):
    """How strongly each part is shown; docs/auditing.md lists the values. None is "not reached"."""

    signer: str | None = None
    time: str | None = None
    start: str | None = None
    data: str | None = None
    order: str | None = None
    replay: str | None = None
    coverage: float | None = None


class Point(Fields, kw_only=True):
    """An interval on the plot of a run. `update` is measured on the probes."""

    step: int
    loss: float | None = None
    update: float | None = None


class Report(Fields, kw_only=True):
    verdict: Verdict = "inconclusive"
    reason: str = ""
    root: str
    run: str | None = None
    step: int | None = None
    final: bool | None = None
    policy: str = "default"
    seed: int | None = None
    log_key: str | None = None
    recipe: str | None = None
    datasets: list[str] = field(default_factory=list)
    bound_to_signer: bool = False
    vouched_time: str | None = None
    intervals_total: int = 0
    intervals: list[Interval] = field(default_factory=list)
    bytes_fetched: int = 0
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
