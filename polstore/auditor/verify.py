"""`verify`: the audit in this process or in one of its own, and the files it writes."""

from pathlib import Path
from typing import Any

from polstore.auditor import isolation
from polstore.auditor.options import parse
from polstore.auditor.report import attestation, page
from polstore.auditor.report.fields import Report
from polstore.errors import UsageError
from polstore.store.backends.interface import Progress
from polstore.store.objects import Location


def verify(
    root: str, store: Location, *, progress: Progress | None = None, **options: Any
) -> Report:
    """Audit a proof. Takes the options of `polstore verify` as keywords.

    Every verdict comes back as a report. Wrong arguments raise `UsageError`, and a failing disk
    or network raises `Unavailable`. With `isolate=True`, as on the command line, the audit runs
    in a process of its own, so that a hostile proof cannot crash or exhaust this one.
    """
    parsed = parse(options)
    if not isinstance(root, str):
        raise UsageError(f"a root is a string of hex digits, not {root!r}.")
    audit = isolation.in_child if parsed.isolate or parsed.max_memory_gb else isolation.here
    report = audit(root, store, parsed, progress or (lambda *_: None))
    if parsed.attest and report.model_files:
        attestation.write(report, Path(parsed.attest))
    elif parsed.attest:
        report.explanations["attest"] = f"The audit stopped too early to write {parsed.attest}."
    if parsed.html:
        Path(parsed.html).write_text(page.render(report), encoding="utf-8")
    return report
