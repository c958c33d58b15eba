"""Prove that you trained a model, and let a stranger check it cheaply.

The prover records training:

    with polstore.record("proofs", model, optimizer) as run:
        for x, y in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()

The auditor checks it with `polstore.verify(run.root, "proofs")`, and browses it with
`polstore.mount("proofs")`.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from polstore.errors import (
    BreakWarning,
    Damaged,
    Inconclusive,
    Missing,
    NotReplayable,
    PolstoreError,
    Rejected,
    Unavailable,
    UsageError,
)

# Loaded on first use, so that commands which need no torch do not wait for it.
_LAZY = {
    "build": "polstore.prover.build",
    "record": "polstore.prover.record",
    "Run": "polstore.prover.run",
    "LightningRecorder": "polstore.prover.adapters.lightning",
    "record_trainer": "polstore.prover.adapters.transformers",
    "mount": "polstore.access.mount",
    "verify": "polstore.auditor.verify",
    "Report": "polstore.auditor.report.fields",
    "signer": "polstore.ledger.keys",
}

if TYPE_CHECKING:
    from polstore.access.mount import mount
    from polstore.auditor.report.fields import Report
    from polstore.auditor.verify import verify
    from polstore.ledger.keys import signer
    from polstore.prover.adapters.lightning import LightningRecorder as LightningRecorder
    from polstore.prover.adapters.transformers import record_trainer as record_trainer
    from polstore.prover.build import build
    from polstore.prover.record import record
    from polstore.prover.run import Run
else:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'polstore' has no attribute {name!r}")
        return getattr(import_module(_LAZY[name]), name)


# Under `polstore run`, a script's first draws must come again in an audit. polstore's own commands
# draw nothing.
if os.environ.get("POLSTORE_SCRIPT") and os.path.basename(sys.argv[0]) not in ("polstore", "-m"):
    import_module("polstore.prover.script.link").seed_the_script()

__all__ = [
    "BreakWarning",
    "Damaged",
    "Inconclusive",
    "Missing",
    "NotReplayable",
    "PolstoreError",
    "Rejected",
    "Report",
    "Run",
    "Unavailable",
    "UsageError",
    "build",
    "mount",
    "record",
    "signer",
    "verify",
]
