"""A report as one page that needs no network, no script and no knowledge of polstore."""

import math
import time
from collections.abc import Iterator, Sequence
from html import escape
from importlib.metadata import version

from polstore.auditor.report.fields import GRADE_MEANINGS, Report
from polstore.errors import printable
from polstore.ledger.statements import format_time
from polstore.replay.notes import Interval

_MEANINGS = {
    "verified": "The auditor repeated parts of the training that this proof records, and got the "
    "results that it claims. The findings and their limits follow.",
    "rejected": "The evidence contradicts this proof, or the stored copy is damaged.",
    "inconclusive": "The evidence at hand neither confirms nor contradicts this proof.",
}
_QUESTIONS = {
    "model": "Which model was checked?",
    "signer": "Who made it?",
    "time": "When?",
    "lineage": "Whose work does it continue?",
    "recipe": "Whose recipe was replayed?",
    "start": "Where did the first weights come from?",
    "data": "What was it trained on?",
    "order": "Who chose the order of the data?",
    "replay": "Does the training repeat?",
    "differs": "Where does it not?",
    "work": "How much training was it?",
    "coverage": "What would have been noticed?",
    "freedom": "How much did the prover choose?",
    "challenge": "What is asked of the prover?",
}
# These questions are left out if they have no answer. The others then say "Not reached."
_OPTIONAL = ("model", "lineage", "differs", "challenge")
_SECTIONS = {
    "unusual": "What is unusual",
    "model": "The model",
    "start": "Its first weights",
    "loss": "What training minimised",
    "optimizer": "How the weights were updated",
    "schedule": "The learning rate",
    "data": "The data",
}
_WORDS = {
    "Prover, auditor": "The one who says that they trained the model, and the one who checked.",
    "Proof, root": "The record of the training, and the digest that names it. A digest is a "
    "fingerprint: no two files are known to share one.",
    "Checkpoint, interval": "A saved state of the training, and the steps between two of those.",
    "Replay": "Training an interval again, to see whether it leads to the next checkpoint.",
    "Recipe": "What each step computes. A standard one comes from the auditor's own libraries.",
    "Freedom": "How much the prover could choose, which must be too little to hide a stolen model.",
    "FLOPs": "Floating-point operations, the usual measure of computing.",
}
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2128;max-width:54rem;margin:2rem auto;
padding:0 1rem}
h1{margin-bottom:0}h2{margin-top:2rem;font-size:1.2rem}p,td,li,th[scope]{overflow-wrap:anywhere}
.verdict{border-left:6px solid var(--c);background:#f6f8fa;padding:.6rem 1rem;margin:1rem 0}
.verdict b{font-size:1.5rem;color:var(--c)}.verdict p{margin:.3rem 0;white-space:pre-wrap}
.verified{--c:#1a7f37}.rejected{--c:#cf222e}.inconclusive{--c:#9a6700}
.replayable{--c:#57606a}
table{border-collapse:collapse;width:100%}td,th{text-align:left;vertical-align:top;
padding:.3rem .6rem .3rem 0;border-bottom:1px solid #d8dee4}th[scope]{width:14rem}
.small{font-size:.87rem}.small td{overflow-wrap:normal}td b{color:var(--c)}
pre{margin:0;font:.87rem/1.4 ui-monospace,monospace;white-space:pre-wrap}
@media(max-width:40rem){th[scope]{width:7rem}.small{display:block;overflow-x:auto}}
svg{width:100%;font-size:12px}svg rect{fill:var(--c);opacity:.22}meter{width:5rem}
polyline{fill:none;stroke:#0550ae;stroke-width:1.5}line{stroke:#8c959f}text{fill:#57606a}
"""


def _text(value: object) -> str:
    """Return a value as HTML text. It may come from a hostile proof."""
    return escape(printable(str(value)))


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def _plot(title: str, points: Sequence[tuple[int, float | None]], report: Report) -> str:
    """Return an SVG of values by step, with replayed intervals shaded. Without values it is ""."""
    known = [(x, y) for x, y in points if y is not None and abs(y) < 1e300]
    if not known or not report.step:
        return ""
    low = min(0, *(y for _, y in known))
    high = max(y for _, y in known)
    steps = report.step

    def x_at(step: int) -> float:
        return 60 + 730 * step / steps

    line = " ".join(
        f"{x_at(x):.1f},{150 - 125 * (y - low) / (high - low or 1):.1f}" for x, y in known
    )
    bands = "".join(
        f'<rect class="{i.verdict}" x="{x_at(i.first_step):.1f}" y="22" height="128" '
        f'width="{max(x_at(i.last_step) - x_at(i.first_step), 1.5):.1f}"/>'
        for i in report.intervals
    )
    return (
        f'<svg viewBox="0 0 800 172" role="img" aria-label="{title}"><text x="60" y="14">{title}'
        f'</text>{bands}<polyline points="{line}"/><line x1="60" y1="150" x2="790" y2="150"/>'
        f'<g text-anchor="end"><text x="54" y="30">{high:.3g}</text><text x="54" y="152">{low:.3g}'
        f'</text><text x="790" y="166">step {steps}</text></g>'
        '<text x="60" y="166">step 0</text></svg>'
    )


def _interval_row(interval: Interval) -> str:
    outcome: str = interval.verdict
    if interval.verdict == "verified":
        outcome = "exact" if interval.exact else "within tolerance"
        if interval.legs > 1:
            outcome += f", in {interval.legs} parts"
    used = None
    if interval.error is not None and interval.tolerance:
        used = max(interval.error / interval.tolerance, interval.tolerance_used or 0)
    meter = ""
    if used is not None and math.isfinite(used):
        meter = f'<meter value="{min(used, 1):.3f}"></meter> {used:.0%}'
    cells = (
        f"{interval.first_step} to {interval.last_step}",
        _text(interval.chosen_as),
        f'<b class="{interval.verdict}">{outcome}</b>',
        _number(interval.error),
        _number(interval.tolerance),
        meter,
        _number(interval.loss),
        _number(interval.logged_loss),
    )
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _table(rows: Sequence[tuple[str, object]]) -> str:
    """Return an HTML table of labels and values, without the rows whose value is None."""
    cells = (
        f'<tr><th scope="row">{_text(k)}</th><td>{_text(v)}</td></tr>'
        for k, v in rows
        if v is not None
    )
    return f"<table>{''.join(cells)}</table>"


def _sentence(text: str) -> str:
    """Capitalise the text if it begins with a plain word. A file's name must keep its case."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].isalpha() else text


def _extent(report: Report) -> str:
    """Return which model the verdict is about, and whether the audit ended before the run did."""
    if report.model_step is None:
        return "No model file was matched with the proof, so this page vouches for none."
    files = ", ".join(report.model_files) or "the auditor's model"
    text = f"This is about {files}, which holds the weights after step {report.model_step:,}."
    if report.step and report.model_step < report.step:
        text += (
            f" The run went on to step {report.step:,}. The audit ended at the earlier checkpoint, "
            "and says nothing of the steps after it."
        )
    return text


def _verdict(report: Report, headline: str) -> str:
    meaning = _MEANINGS[report.verdict]
    if report.assurance:
        meaning = f"{GRADE_MEANINGS[report.assurance]} {meaning}"
    # The weakest grade must not look like the others.
    colour = "replayable" if report.assurance == "replayable" else report.verdict
    paragraphs = (meaning, _extent(report), _sentence(report.reason))
    body = "".join(f"<p>{_text(each)}</p>" for each in paragraphs)
    return f'<div class="verdict {colour}"><b>{headline}</b>{body}</div>'


def _findings(report: Report) -> Iterator[str]:
    answers = dict.fromkeys(_OPTIONAL) | report.explanations
    rows = [(question, answers.pop(name, "Not reached.")) for name, question in _QUESTIONS.items()]
    yield "<h2>Findings</h2>"
    yield _table([*rows, *((name.capitalize(), text) for name, text in answers.items())])
    if report.to_raise:
        remedies = [(f"The {each.who}", each.action) for each in report.to_raise]
        yield f"<h2>What would raise the assurance</h2>{_table(remedies)}"
    if report.limits:
        items = "".join(f"<li>{_text(limit)}</li>" for limit in report.limits)
        yield f"<h2>What this does not show</h2><ul>{items}</ul>"


def _training(report: Report) -> Iterator[str]:
    if not (report.overview and report.overview.sections):
        return
    yield "<h2>The training, as the proof describes it</h2><table>"
    for name, lines in report.overview.sections.items():
        text = "\n".join(_text(line.replace("\n", " ")) for line in lines)
        yield f'<tr><th scope="row">{_SECTIONS[name]}</th><td><pre>{text}</pre></td></tr>'
    yield "</table>"


def _run(report: Report) -> Iterator[str]:
    """Yield the plots of the run, and the table of its replayed intervals."""
    if not report.intervals:
        return
    yield "<h2>The run</h2><p>Training was saved at intervals. Shaded ones were repeated.</p>"
    yield _plot("Learning rate", report.overview.rates if report.overview else (), report)
    updates = [(point.step, point.update) for point in report.curve]
    yield _plot("Size of each update, on a sample of the weights", updates, report)
    losses = [(point.step, point.loss) for point in report.curve]
    yield _plot("Loss, as the prover logged it", losses, report)
    yield (
        "<h2>Repeated intervals</h2><p>An exact result equals the proof in every bit. Other "
        "computers round differently, so a small error is honest. It must stay under the cap, "
        "and each part of the model within a tolerance that the auditor measured.</p>"
    )
    headings = "Steps", "Chosen as", "Result", "Error", "Cap", "Tolerance used", "Loss", "Logged"
    yield f'<table class="small"><tr>{"".join(f"<th>{h}</th>" for h in headings)}</tr>'
    yield from map(_interval_row, report.intervals)
    yield "</table>"


def _details(report: Report) -> str:
    ending = {True: ", and the run ended there", False: ", and the run had not ended", None: ""}
    rows = [
        ("Audited on", format_time(int(time.time()))),
        ("Audited with", f"polstore {version('polstore')}"),
        ("Proof (root)", report.root),
        ("Run", report.run),
        ("Steps", None if report.step is None else f"{report.step:,}{ending[report.final]}"),
        *((f"Model {name}", f"SHA-256 {digest}") for name, digest in report.model_files.items()),
        *report.compared.items(),
        *(("The proof's dataset", digest) for digest in report.datasets),
        ("Recipe", report.recipe),
        ("Ledger key", report.log_key),
        ("Policy", report.policy),
        ("Seed, to repeat this audit", report.seed),
        ("Bytes fetched", f"{report.bytes_fetched:,}"),
    ]
    return f"<h2>What was checked</h2>{_table(rows)}"


def render(report: Report) -> str:
    """Return the report as a whole HTML document."""
    headline = report.verdict.capitalize()
    if report.assurance:
        headline += f": assurance {report.assurance}"
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>Audit of a proof of training: {headline}</title><style>{_STYLE}</style>",
        "<h1>Audit of a proof of training</h1>",
        _verdict(report, headline),
        *_findings(report),
        *_training(report),
        *_run(report),
        _details(report),
        f"<h2>Words on this page</h2>{_table([*_WORDS.items()])}",
        "</html>\n",
    ]
    return "\n".join(parts)
