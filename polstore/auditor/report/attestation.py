"""A verdict as in-toto's Simple Verification Result.

Its properties are `POLSTORE_VERIFIED`, and `POLSTORE_ASSURANCE_REPLAYABLE`, `_BOUND` and
`_COMPLETE` as far as they were reached. The field `polstore` has the verdict, the root and the
claims.
"""

import time
from pathlib import Path

from polstore.auditor.report.fields import Report
from polstore.ledger import attestations
from polstore.ledger.statements import format_time
from polstore.options import GRADES, reaches

_KIND = "https://in-toto.io/attestation/svr/v0.1"
_DETAILS = (
    "verdict",
    "assurance",
    "reason",
    "root",
    "model_step",
    "policy",
    "claims",
    "limits",
    "recipe",
    "lineage",
    "own_share",
    "work",
)


def write(report: Report, out: Path) -> None:
    """Write the report to `out` as an in-toto statement about the model's files.

    Only a verified proof gets any properties. They name its grade, and each grade below that.
    """
    passed = []
    if report.verdict == "verified":
        grades = [grade for grade in GRADES if reaches(report.assurance, grade)]
        passed = ["VERIFIED", *(f"ASSURANCE_{grade.upper()}" for grade in grades)]
    fields = report.to_dict()
    predicate = {
        "verifier": {"id": attestations.identity()},
        "timeCreated": format_time(int(time.time())),
        "properties": [f"POLSTORE_{name}" for name in passed],
        # A file may hold several state dicts, and `model` says which one this is about.
        "polstore": {name: fields[name] for name in _DETAILS}
        | {"model": report.explanations.get("model")},
    }
    attestations.write(out, report.model_files, _KIND, predicate)
