"""The keywords of `record`, checked before anything is written."""

from dataclasses import dataclass
from typing import Any, Literal

from polstore import limits
from polstore.errors import UsageError
from polstore.ledger import rfc3161
from polstore.proof.writer import check_name
from polstore.prover.script.link import Link


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `record`, which explains them. Bad values raise UsageError."""

    every: int
    name: str
    parent: str | None
    keep_data: bool
    keep_every: int
    encrypt: bool
    scaler: Any
    resume: bool | Literal["loaded"]
    state: Any
    self_check: bool
    capture: bool
    timestamp: str | None
    timestamp_every: float
    deterministic: bool = False
    portable: bool = False
    checksums: bool | None = None
    # The link to the `polstore run` that started this script, if one did.
    script: Link | None = None

    def __post_init__(self) -> None:
        check_name(self.name)
        for name in ("every", "keep_every"):
            value = getattr(self, name)
            if type(value) is not int or not 1 <= value <= limits.INTERVAL_STEPS:
                raise UsageError(
                    f"{name} must be a whole number from 1 to {limits.INTERVAL_STEPS}, not "
                    f"{value!r}."
                )
        if self.keep_every > 1 and not (self.self_check and self.capture):
            raise UsageError(
                "keep_every needs the self-check and a captured recipe, since checkpoints that "
                "are not kept must be exactly repeatable. Leave out self_check= and capture=."
            )
        if self.parent is not None and not isinstance(self.parent, str):
            raise UsageError(f"parent must be a root, such as run.root, not {self.parent!r}.")
        if self.timestamp:
            rfc3161.check_url(self.timestamp)
