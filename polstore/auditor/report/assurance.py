"""What a verified proof is worth: its grade, and what would raise it."""

from collections.abc import Iterator
from typing import NamedTuple

from polstore.auditor.choice.sample import Plan
from polstore.auditor.freedom import INPUTS
from polstore.auditor.options import Options
from polstore.auditor.report.fields import GRADES, Grade, Remedy, Report
from polstore.auditor.start.explain import Start
from polstore.replay.tolerance import BOUND_CAP

# In a replay that is not exact, `bound` allows each leg this share of values astray. All errors
# together may make this much of the way to the last weights.
ASTRAY, STEERING = 0.1, 0.3


class Evidence(NamedTuple):
    """What the grade depends on, beside the report's own claims."""

    options: Options
    plan: Plan
    # Whether all batches are bound to a dataset that the auditor's provider signed.
    endorsed: bool
    # The part of the proof that takes most of its freedom.
    largest_part: str
    steering: float
    start: Start


def _of_the_run(report: Report, evidence: Evidence) -> Iterator[Remedy]:
    claims = report.claims
    if "statistical" in (claims.start or ""):
        yield Remedy(
            who="prover",
            action="Make the first weights with polstore.build. If they are published ones, the "
            "auditor gives them with --base.",
        )
    if claims.order != "seeded":
        yield Remedy(
            who="prover",
            action="Train on run.batches, or give an adapter seeded_order=True. Take whole epochs, "
            "and augment only in the loop or its loss, with torch's own generator.",
        )
    elif not report.bound_to_signer:
        yield Remedy(
            who="prover",
            action="Train on one dataset in several steps an epoch, or make the first weights with "
            "polstore.build, so that the run depends on the signer's key.",
        )
    if claims.data != "your dataset" and not evidence.endorsed:
        if claims.data != "your rows":
            action = (
                "Give your copy of the dataset with --data, or its provider with --data-signer."
            )
            yield Remedy(who="auditor", action=action)
        # Otherwise --data was given and fits, and it is the prover who must order the batches.
        elif claims.order == "seeded":
            action = "Give exactly the dataset that was trained on as --data, in its order of rows."
            yield Remedy(who="auditor", action=action)
    if claims.freedom != "within budget" and evidence.largest_part != INPUTS:
        yield Remedy(
            who="prover",
            action=f"Choose less freely: most of the freedom is in {evidence.largest_part}. Let "
            "settings follow a schedule, and keep constants few.",
        )


def _of_the_sample(report: Report, evidence: Evidence) -> Iterator[Remedy]:
    options, plan = evidence.options, evidence.plan
    if options.policy != "default":
        yield Remedy(who="auditor", action="Leave out --policy.")
    elif report.progress_coverage is None:
        needed = f", which asks for {plan.needed} here" if plan.needed else ""
        action = f"Leave out --intervals, so that the sample can follow the progress rule{needed}."
        if not options.intervals:
            action = "Use --all, or audit a root whose last checkpoint was kept."
        yield Remedy(who="auditor", action=action)


def _room_in_the_tolerance(report: Report, evidence: Evidence) -> str | None:
    if evidence.start.rounded and report.claims.replay == "exact":
        return "the start rebuilds only up to rounding, although the steps replay in every bit"
    for each in report.intervals:
        if (each.error or 0) > BOUND_CAP:
            return (
                f"interval {each.index} is off by {each.error:.2g} of its update, above {BOUND_CAP}"
            )
        if (each.astray or 0) > ASTRAY:
            return f"in interval {each.index}, {each.astray:.0%} of the values are far off"
        if each.loose_state:
            return f"{each.loose_state[0]} reaches the weights, and replays only within tolerance"
    if evidence.steering > STEERING:
        return (
            f"the errors could make {min(evidence.steering, 1):.0%} of the way to the last weights"
        )
    return None


def grade(report: Report, evidence: Evidence) -> tuple[Grade, list[Remedy]]:
    """The grade of a proof that verified, and what it lacks for the next one."""
    start = evidence.start
    parent = start.parent.assurance if start.parent else "complete"
    lacking = [*_of_the_run(report, evidence), *_of_the_sample(report, evidence)]
    if start.repurposed and parent != "complete":
        action = (
            "Verify the parent proof with --all --exact. Some first weights come from its "
            "optimizer, its buffers or an earlier checkpoint, which a sample does not follow."
        )
        lacking.append(Remedy(who="auditor", action=action))
    if room := _room_in_the_tolerance(report, evidence):
        can_be_cut = any(each.too_long for each in report.intervals)
        asking = ", or ask for waypoints with --challenge FILE" if can_be_cut else ""
        action = f"Replay with --exact on the prover's kind of machine{asking}: {room}."
        lacking.append(Remedy(who="auditor", action=action))
    own: Grade = "replayable" if lacking else "bound"
    if not lacking:
        if sum(each.exact for each in report.intervals) == report.intervals_total:
            own = "complete"
        else:
            action = "Replay everything with --all --exact, on the prover's kind of machine."
            lacking.append(Remedy(who="auditor", action=action))
    if parent != "complete" and GRADES.index(parent) <= GRADES.index(own):
        action = (
            f"Verify the parent proof on its own to a grade above {parent}. A proof is worth no "
            "more than its parent."
        )
        return parent, [*(lacking if parent == own else []), Remedy(who="auditor", action=action)]
    return own, lacking
