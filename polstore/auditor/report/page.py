"""A report as one page that needs no network, no script and no knowledge of polstore."""

import math
from collections.abc import Sequence
from html import escape

from polstore.auditor.report.fields import GRADE_MEANINGS, Report
from polstore.errors import printable
from polstore.replay.notes import Interval

_MEANINGS = {
    "verified": "The auditor repeated parts of the training that this proof records, and got the "
    "results that it claims. The findings and their limits follow.",
    "rejected": "The evidence contradicts this proof, or the stored copy is damaged.",
    "inconclusive": "The evidence at hand neither confirms nor contradicts this proof.",
}
_QUESTIONS = {
    "signer": "Who made it?",
    "time": "When?",
    "lineage": "Whose work does it continue?",
    "recipe": "Whose recipe was replayed?",
    "start": "Where did the first weights come from?",
    "data": "What was it trained on?",
    "order": "Who chose the order of the data?",
    "replay": "Does the training repeat?",
    "coverage": "What would have been noticed?",
    "freedom": "How much did the prover choose?",
}
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2128;max-width:54rem;margin:2rem auto;
padding:0 1rem}
h1{margin-bottom:0}h2{margin-top:2rem;font-size:1.2rem}p,td,li{overflow-wrap:anywhere}
.verdict{border-left:6px solid var(--c);background:#f6f8fa;padding:.6rem 1rem;margin:1rem 0}
.verdict b{font-size:1.5rem;color:var(--c)}.verdict p{margin:.3rem 0;white-space:pre-wrap}
.verified{--c:#1a7f37}.rejected{--c:#cf222e}.inconclusive{--c:#9a6700}
.replayable{--c:#57606a}
table{border-collapse:collapse;width:100%}td,th{text-align:left;vertical-align:top;
padding:.3rem .6rem .3rem 0;border-bottom:1px solid #d8dee4}th[scope]{width:14rem}
.small{font-size:.87rem}.small td{overflow-wrap:normal}td b{color:var(--c)}
svg{width:100%;font-size:12px}svg rect{fill:var(--c);opacity:.22}meter{width:5rem}
polyline{fill:none;stroke:#0550ae;stroke-width:1.5}line{stroke:#8c959f}text{fill:#57606a}
"""


def _text(value: object) -> str:
    return escape(printable(str(value)))


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def _plot(title: str, points: Sequence[tuple[int, float | None]], report: Report) -> str:
    known = [(x, y) for x, y in points if y is not None and abs(y) < 1e300]
    if not known or not report.step:
        return ""
    low, high, steps = min(0, *(y for _, y in known)), max(y for _, y in known), report.step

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
    outcome = {"verified": "exact" if interval.exact else "within tolerance"}
    if interval.legs > 1:
        outcome["verified"] += f", in {interval.legs} legs"
    used = None
    if interval.error is not None and interval.tolerance:
        used = max(interval.error / interval.tolerance, interval.tolerance_used or 0)
    meter = ""
    if used is not None and math.isfinite(used):
        meter = f'<meter value="{min(used, 1):.3f}"></meter> {used:.0%}'
    cells = (
        f"{interval.first_step} to {interval.last_step}",
        _text(interval.chosen_as),
        f'<b class="{interval.verdict}">{outcome.get(interval.verdict, interval.verdict)}</b>',
        *map(_number, (interval.error, interval.tolerance)),
        meter,
        *map(_number, (interval.loss, interval.logged_loss)),
    )
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _table(rows: Sequence[tuple[str, object]]) -> str:
    cells = (
        f'<tr><th scope="row">{k}</th><td>{_text(v)}</td></tr>' for k, v in rows if v is not None
    )
    return f"<table>{''.join(cells)}</table>"


def _sentence(text: str) -> str:
    """It may begin with a file's name, whose case matters."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].isalpha() else text


def render(report: Report) -> str:
    headline, meaning = report.verdict.capitalize(), _MEANINGS[report.verdict]
    if report.assurance:
        headline += f": assurance {report.assurance}"
        meaning = f"{GRADE_MEANINGS[report.assurance]} {meaning}"
    # The weakest grade must not look like the others.
    colour = "replayable" if report.assurance == "replayable" else report.verdict
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>Audit of a proof of training: {headline}</title><style>{_STYLE}</style>",
        f'<h1>Audit of a proof of training</h1><div class="verdict {colour}">',
        f"<b>{headline}</b><p>{meaning}</p>",
        f"<p>{_text(_sentence(report.reason))}</p></div>",
        "<h2>Findings</h2>",
        _table(
            [
                (q, ({"lineage": None} | report.explanations).get(name, "Not reached."))
                for name, q in _QUESTIONS.items()
            ]
        ),
    ]
    if report.to_raise:
        remedies = [(f"The {each.who}", each.action) for each in report.to_raise]
        parts.append(f"<h2>What would raise the assurance</h2>{_table(remedies)}")
    if report.limits:
        items = "".join(f"<li>{_text(limit)}</li>" for limit in report.limits)
        parts.append(f"<h2>What this does not show</h2><ul>{items}</ul>")
    if report.intervals:
        headings = (
            "Steps",
            "Chosen as",
            "Result",
            "Error",
            "Cap",
            "Tolerance used",
            "Loss",
            "Logged",
        )
        parts += [
            "<h2>The run</h2><p>Training was saved at intervals. Shaded ones were repeated.</p>",
            _plot(
                "Size of each update, on a sample of the weights",
                [(p.step, p.update) for p in report.curve],
                report,
            ),
            _plot(
                "Loss, as the prover logged it", [(p.step, p.loss) for p in report.curve], report
            ),
            "<h2>Repeated intervals</h2><p>An exact result equals the proof in every bit. Other "
            "computers round differently, so a small error is honest. It must stay under the cap, "
            "and each part of the model within a tolerance that the auditor measured.</p>",
            f'<table class="small"><tr>{"".join(f"<th>{h}</th>" for h in headings)}</tr>',
            *map(_interval_row, report.intervals),
            "</table>",
        ]
    details = [
        *[("Proof (root)", report.root), ("Run", report.run), ("Steps", report.step)],
        *[("Recipe", report.recipe), ("Ledger key", report.log_key), ("Policy", report.policy)],
        *[
            ("Seed, to repeat this audit", report.seed),
            ("Bytes fetched", f"{report.bytes_fetched:,}"),
        ],
    ]
    return "\n".join([*parts, "<h2>Details</h2>", _table(details), "</html>\n"])
