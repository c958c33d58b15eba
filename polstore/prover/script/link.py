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
    return int(os.environ["POLSTORE_SEED"])


def default_seed() -> int:
    """The seed of the default generators, unless the script sets its own. Ranks still differ."""
    return script_seed() + int(os.environ.get("RANK", "0"))


def seed_the_script() -> None:
    if is_offered():
        seeding.seed_defaults(default_seed())


def greet() -> handover.Answer:
    """Tell `polstore run` or the auditor that a recording begins. With neither, nobody answers."""
    global _has_recorded
    if not is_offered():
        return handover.Answer()
    _has_recorded = True
    return handover.ask(handover.Hello())


class Link:
    """The documents that make a proof a script's. `spool` is a folder that lasts for this start."""

    def __init__(self, documents: handover.Documents, source: t.Source) -> None:
        self.documents = documents
        self.source = source
        self.seed = script_seed()
        self.spool = Path(os.environ[handover.VARIABLE], "batches")
        self.has_own_seed = torch.initial_seed() != default_seed()

    def fields(self, store: Store) -> dict[str, object]:
        """Stores the documents, with the source as it is by now, and returns the tip's fields."""
        given = self.documents
        put = store.put_document
        self.source = handover.ask(handover.Hello(has_documents=True)).source or self.source
        for listing in given.listings:
            put(listing)
        script = t.Script(put(given.trainer), put(given.machine))
        return {"script": put(script), "source": put(self.source)}

    def tell(self, root: str, store: Store) -> None:
        handover.ask(handover.Hello(root, store.backend.location))


def require_same_script(proof: Proof, link: Link | None) -> None:
    """A run's batches follow from its script's seed, so it can go on only under that one."""
    ours = link and canonical.digest_of(link.documents.trainer)
    if ours == (proof.script and proof.script.trainer):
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
