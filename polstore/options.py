"""What an auditor can ask for: the options of `polstore verify`, and the keywords of `verify`."""

import os
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from polstore import limits
from polstore.store.canonical import Count, Digest

Verdict = Literal["verified", "rejected", "inconclusive"]
Grade = Literal["replayable", "bound", "complete"]
GRADES: tuple[Grade, ...] = ("replayable", "bound", "complete")
Positive = Annotated[int, Meta(ge=1)]
Distance = Literal["l1", "l2", "linf", "cosine"]


def reaches(grade: Grade | None, required: Grade) -> bool:
    """Return whether `grade` is at least as high as the `required` one."""
    return grade is not None and GRADES.index(grade) >= GRADES.index(required)


class Options(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The options of one audit. `polstore verify --help` describes each."""

    intervals: Positive | None = None
    all: bool = False
    exact: bool = False
    strict: bool = False
    require: Grade | None = None
    require_recipe: Literal["standard", "yours"] | None = None
    locate: bool = False
    seed: Count | None = None
    policy: Literal["default", "paper"] = "default"
    # What the auditor brings.
    model: str | None = None
    base: tuple[str, ...] = ()
    data: str | None = None
    recipe: str | None = None
    # For a proof from `polstore run`. `source`, `command` and `resume` are the auditor's own.
    rerun: bool = False
    input: tuple[str, ...] = ()
    source: str | None = None
    command: tuple[str, ...] = ()
    resume: str | None = None
    sandbox: Literal["bubblewrap", "network", "none"] = "bubblewrap"
    launcher: str | None = None
    max_disk_gb: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    # What the auditor requires or trusts.
    signer: str | None = None
    parent_signer: tuple[str, ...] = ()
    log_key: str | None = None
    data_signer: str | None = None
    recipe_digest: Digest | None = None
    cosigner: tuple[str, ...] = ()
    tsa_cert: tuple[str, ...] = ()
    # Where and how the replay runs.
    device: str = "auto"
    threads: Annotated[int, Meta(ge=1, le=limits.THREADS)] | None = None
    ray: str | None = None
    isolate: bool = False
    max_seconds: Annotated[float, Meta(gt=0)] = limits.INTERVAL_SECONDS
    max_memory_gb: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    # Files to write.
    challenge: str | None = None
    html: str | None = None
    attest: str | None = None
    # The paper's policy.
    q: Positive | None = None
    distance: Distance | None = None
    delta: Annotated[float, Meta(ge=0)] | None = None
    steps_per_epoch: Positive | None = None

    @property
    def by_the_paper(self) -> bool:
        return self.policy == "paper"

    @property
    def memory(self) -> int:
        """The most bytes of memory that an audit may use.

        By default that is all the machine has, so that an allocation fails before the machine does.
        """
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return int(self.max_memory_gb * 2**30) if self.max_memory_gb else machine
