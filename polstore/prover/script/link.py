"""What a recording learns from the `polstore run` that started its script."""

import os
from pathlib import Path

import torch
from msgspec.structs import replace

from polstore.errors import UsageError
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.prover.loading import seeding
from polstore.rerun import handover
from polstore.store import canonical
from polstore.store.objects import Store

_VARIABLE = "POLSTORE_SCRIPT"
_has_recorded = False


def is_offered() -> bool:
    """Whether the next recording would belong to a `polstore run`. Only a process's first does."""
    return bool(os.environ.get(_VARIABLE)) and handover.VARIABLE in os.environ and not _has_recorded


def script_seed() -> int:
    """Return the seed that `polstore run` gave this script."""
    return int(os.environ["POLSTORE_SEED"])


def default_seed() -> int:
    """Return the seed of the default generators, unless the script sets its own. Each rank has
    another."""
    return script_seed() + int(os.environ.get("RANK", "0"))


def seed_the_script() -> None:
    """Seed the default generators if this script is under `polstore run` and has yet to record."""
    if is_offered():
        seeding.seed_defaults(default_seed())


def greet() -> handover.Answer:
    """Tell `polstore run` or the auditor that a recording begins, and return the answer. With
    neither, the answer is empty."""
    global _has_recorded
    if not is_offered():
        return handover.Answer()
    _has_recorded = True
    return handover.ask(handover.Hello())


class Link:
    """A recording's connection to the `polstore run` that started its script.

    It has the documents that tie the proof to the script. `spool` is a folder for batches, which
    lasts for this start of the script.
    """

    def __init__(self, documents: handover.Documents, source: t.Source) -> None:
        self.documents = documents
        self.source = source
        self.seed = script_seed()
        self.spool = Path(os.environ[handover.VARIABLE], "batches")
        self.has_own_seed = torch.initial_seed() != default_seed()

    def fields(self, store: Store) -> dict[str, object]:
        """Store the documents, with the source as it is by now, and return the tip's fields that
        name them."""
        given = self.documents
        put = store.put_document
        self.source = handover.ask(handover.Hello(has_documents=True)).source or self.source
        for listing in given.listings:
            put(listing)
        script = t.Script(put(given.trainer), put(given.machine))
        return {"script": put(script), "source": put(self.source)}

    def tell(self, root: str, store: Store) -> None:
        """Tell `polstore run` the newest root, and the store that it is in."""
        handover.ask(handover.Hello(root, store.backend.location))


def require_same_script(proof: Proof, link: Link | None) -> None:
    """Raise UsageError unless this process was started as the run to resume was: by the same
    `polstore run`, or by none. A run's batches follow from its script's seed."""
    ours = canonical.digest_of(link.documents.trainer) if link else None
    theirs = proof.script.trainer if proof.script else None
    if ours == theirs:
        return
    if not (link and proof.started):
        how = "under" if proof.script else "without"
    elif replace(proof.started, seals=()) == replace(link.documents.trainer, seals=()):
        how = "with another source under"
    else:
        how = "with another command, variable or input under"
    raise UsageError(
        f"cannot resume the run {proof.header.name!r}, which was recorded {how} `polstore run`. "
        "Start it in the same way, or start another run with name=."
    )
