"""Measurements that an audit notes for its report. They decide nothing."""

from typing import Any, Literal

import msgspec
from msgspec import field


class Fields(msgspec.Struct, kw_only=True):
    """A struct whose fields can be read both as `report.verdict` and as `report["verdict"]`."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.__struct_fields__:
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in self.__struct_fields__

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain JSON values, with None for any number that is not finite."""
        found: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return found


class Distances(Fields, kw_only=True):
    """The 2021 paper's four distances between the replayed weights and the claimed ones."""

    l1: float | None = 0.0
    l2: float | None = 0.0
    linf: float | None = 0.0
    cosine: float | None = 0.0


class Difference(Fields, kw_only=True):
    """Where a replay first parts from the proof.

    `step` counts the steps taken by then. If the run kept no checksums it is None, and `tensors`
    names the tensors that are furthest off at the end.
    """

    step: int | None = None
    tensors: list[str] = field(default_factory=list)
    looks_like: str = ""


class Interval(Fields, kw_only=True):
    """What an audit found when it replayed one interval.

    `error` and `drift` are relative to the interval's own update. `tensor` is the one that came
    closest to its tolerance, and `tolerance_used` says how close: above 1 fails.

    `pull` is the error's share of the way from the run's first weights to its last, and `sign_pull`
    its share of the signs that differ between them. `astray` is the share of values whose error is
    larger than their update or than they are.

    With several `legs`, the pulls are their sums and the rest their largest, and `error` is no less
    than that of all their errors added up.
    """

    index: int
    first_step: int
    last_step: int
    verdict: Literal["verified", "rejected", "inconclusive"] = "inconclusive"
    reason: str = ""
    chosen_as: str = ""
    device: str = ""
    exact: bool = False
    error: float | None = None
    drift: float | None = None
    # The cap on `error`. Under the paper's policy the two are its distance and its delta.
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
    first_difference: Difference | None = None
    legs: int = 1
    # The first and last steps of the legs that waypoints would have to cut, to pass or for `bound`.
    too_long: list[tuple[int, int]] = field(default_factory=list)


class Point(Fields, kw_only=True):
    """An interval on the plot of a run. `update` is measured on the probes."""

    step: int
    loss: float | None = None
    update: float | None = None
