"""Puts into words what an audit showed, and what it did not."""

import math

from polstore.auditor.choice.sample import CONFIDENCE, Plan
from polstore.auditor.model.search import Found
from polstore.auditor.options import Options
from polstore.auditor.report.fields import Report
from polstore.auditor.survey import Survey
from polstore.files.checkpoint import CheckpointFile
from polstore.files.names import is_extra_state
from polstore.freedom.budget import Freedom
from polstore.ledger.statements import format_time
from polstore.ledger.witnesses import Vouched
from polstore.proof.data import LocalRows


def signer(report: Report, key: str, *, required: bool, bound: bool | None = None) -> None:
    text = f"Signed by {key}" + (", as you required." if required else ". Check whose key that is.")
    if bound is not None:
        text += (
            " The run's seeds derive from this key, so it was trained for this key."
            if bound
            else " Too little of the run depends on this key to rule out a signed copy."
        )
    report.claim("signer", key, text)


def time(report: Report, claimed: int, vouched: Vouched | None) -> None:
    if vouched:
        report.vouched_time = format_time(vouched.time)
        report.claim(
            "time", "vouched", f"The proof existed by {report.vouched_time}, says {vouched.by}."
        )
    else:
        text = f"There is only the prover's word for the time, {format_time(claimed)}."
        report.claim("time", "prover's word", text)


def model(report: Report, found: Found, file: CheckpointFile) -> None:
    report.model_step, report.intervals_total = found.step, found.intervals
    report.explanations["model"] = found.text
    if any(map(is_extra_state, file.weights)):
        report.limits.append("The model file's _extra_state is no part of the training.")
    if configs := [path.name for path in file.published if path not in file.paths]:
        report.limits.append(
            f"Only weights were compared. {' and '.join(configs)} could load them into another "
            "architecture than the one that was trained."
        )
    if file.classes:
        report.limits.append(
            f"The model file also names Python objects, such as {file.classes[0][:80]}. They were "
            "neither run nor checked, and loading it with weights_only=False would run them."
        )


def data(report: Report, survey: Survey, own: LocalRows | None, endorser: str | None) -> None:
    if not survey.batches:
        level, text = "batches", "The steps take no batch. Any data is a constant of the recipe."
    elif survey.unbound:
        level = "batches"
        text = (
            f"{survey.unbound} of {survey.batches} batches are logged as they were fed, and bound "
            "to no dataset."
        )
    else:
        level = "dataset"
        text = f"Every batch is bound to rows of the dataset {' or '.join(report.datasets)}."
        text += f" {endorser} signed that digest." if endorser else ""
    if own and level == "dataset" and report.datasets == [own.digest]:
        level, text = "your dataset", f"{text} That is your --data."
    elif own and survey.batches:
        level, text = "your rows", f"{text} Every replayed batch is made of rows of your --data."
    if survey.scalars:
        text += " Batches also carry single numbers that the prover chose."
    report.claim("data", level, text)
    seeded = "The order derives from the signer's key and the dataset's digest."
    report.claim("order", "chosen" if survey.disorder else "seeded", survey.disorder or seeded)


def replay(report: Report, plan: Plan, options: Options) -> None:
    passed = [interval for interval in report.intervals if interval.verdict == "verified"]
    exact = sum(interval.exact for interval in passed)
    withheld = sum(bool(interval.lacks) for interval in report.intervals)
    total, replayed = report.intervals_total, len(report.intervals) - withheld
    noun, verb = "interval" if total == 1 else "intervals", "was" if replayed == 1 else "were"
    text = f"Of {total} {noun}, {replayed} {verb} replayed"
    text += f": {exact} matched exactly" if replayed else ""
    if len(passed) > exact:
        worst = max(interval.error or 0 for interval in passed)
        text += f", {len(passed) - exact} within tolerance (largest error {worst:.2g})"
        if cut := sum(interval.legs > 1 for interval in passed):
            text += f", {cut} of them by way of waypoints"
    if rejected := sum(interval.verdict == "rejected" for interval in report.intervals):
        text += f", {rejected} did not pass"
    if undecided := replayed - len(passed) - rejected:
        text += f", {undecided} could not be decided"
    if withheld:
        text += f". The prover withheld what {withheld} more need"
    failed = len(report.intervals) > len(passed)
    text += f". The replay ran your own code, {options.recipe}." if options.recipe else "."
    report.claim(
        "replay", "failed" if failed else "tolerance" if len(passed) > exact else "exact", text
    )
    if not failed:
        _coverage(report, plan)


def _percent(share: float) -> str:
    return f"{math.ceil(round(100 * share, 6))}%"


def _coverage(report: Report, plan: Plan) -> None:
    if len(report.intervals) == report.intervals_total:
        report.progress_coverage = 0.0
        report.claim("coverage", 0.0, "Every interval was replayed.")
        return
    report.progress_coverage = plan.progress_coverage
    text = (
        f"With {CONFIDENCE:.0%} probability, this audit would have replayed a forged interval if "
        f"{_percent(plan.coverage)} or more of the intervals were forged"
    )
    if plan.progress_coverage is None:
        text += (
            ". It did not follow the weights' progress, so one unseen interval could make it all."
        )
    else:
        text += (
            f", or if forged ones made {_percent(plan.progress_coverage or 0.01)} or more of the "
            "progress from the first weights to the last, as the probes measure it."
        )
    report.claim("coverage", plan.coverage, text)


def freedom(report: Report, found: Freedom, largest: str, *, chained: bool) -> None:
    report.freedom_bits, report.freedom_budget = found.bits, found.budget
    scope = " over this proof and its parents" if chained else ""
    text = (
        f"The prover chose {found.bits:,} bits freely{scope}, and the budget for "
        f"{found.values:,} trained values is {found.budget:,} bits."
    )
    if not found.within:
        text += f" Most are in {largest}. That could be enough to steer toward stolen weights."
    report.claim("freedom", "within budget" if found.within else "over budget", text)


def limits(report: Report, options: Options, counted: Freedom) -> list[str]:
    claims, bound = report.claims, report.bound_to_signer
    applicable = {
        "A sample can miss a single small forged interval, and one is enough to plant a backdoor. "
        "Only the assurance `complete` rules that out, which takes --all --exact.": bool(
            claims.coverage
        ),
        "The model is so small that the least freedom budget could spell out its weights, so a "
        "thief could stay within it.": counted.could_spell_the_model,
        f"The prover's {counted.bits:,} free bits could spell out a stolen model of about "
        f"{counted.bits // 8:,} weights inside this one. Check with `polstore show --graph` that "
        "the other weights are no dummies.": counted.could_spell_a_part,
        "A tolerance can hide a small change in each interval, and a loss crafted to magnify one "
        "could carry in a whole stolen model. Read the loss, or allow none with --exact.": (
            claims.replay == "tolerance"
        ),
        "Data crafted to steer toward someone else's weights replays perfectly. Check it against "
        "a dataset that you know, with --data.": not (options.data or options.data_signer),
        "A loss crafted to steer replays perfectly. Read it with `polstore show --graph`.": not (
            options.recipe_digest or options.recipe
        ),
        "The prover chose the batches, and could have picked them to steer or to plant a "
        "backdoor.": (claims.order == "chosen"),
        "Statistical tests of the start can be fooled.": "statistical" in (claims.start or ""),
        "A copy of this proof signed by someone else would verify too; only time tells whose it "
        "is.": not bound,
        "The prover's own ledger gives order, not trustworthy time.": claims.time != "vouched",
        "The signer was not compared with a key that you know; use --signer.": not options.signer,
        "No model file was compared with the proof; use --model.": not options.model,
        "The run was not finished at this root.": not report.final,
    }
    return [text for text, applies in applicable.items() if applies]
