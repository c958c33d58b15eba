"""Puts a ruling into words: why a proof is not verified, and what would raise its grade."""

from collections import Counter

from msgspec.structs import replace

from polstore.auditor.report import reruns
from polstore.auditor.report.fields import Remedy
from polstore.errors import Inconclusive, Rejected
from polstore.judge.budget import SOURCE
from polstore.judge.counting import INPUTS
from polstore.judge.evidence import Counted, Evidence, Missed, Near, Replayed
from polstore.judge.verdict import ASTRAY, Need, Ruling, is_tight, rule
from polstore.options import Options
from polstore.proof.reader import Withheld, WithheldBatches
from polstore.replay.tolerance import BOUND_CAP


def misses(e: Evidence) -> list[tuple[Replayed, Inconclusive | Rejected]]:
    """Return the replayed intervals that did not pass, each with its cause."""
    return [(each, each.outcome.cause) for each in e.replayed if isinstance(each.outcome, Missed)]


def lacks(cause: Inconclusive | Rejected) -> str | None:
    """Return what the prover withheld, "batches" or "checkpoints", or None for another cause."""
    if isinstance(cause, Withheld):
        return "batches" if isinstance(cause, WithheldBatches) else "checkpoints"
    return None


def leading_cause(e: Evidence) -> Inconclusive | Rejected | None:
    """Return the cause to report for a failed audit, or None if no check failed.

    That is the first rejection, or else the first inconclusive check. An interval that only lacks
    withheld data comes last.
    """
    causes = [each.cause for each in e.objections]
    causes += sorted((cause for _, cause in misses(e)), key=lambda cause: bool(lacks(cause)))
    return min(causes, key=lambda cause: not isinstance(cause, Rejected), default=None)


def first_to_fail(e: Evidence) -> Evidence:
    """Return the evidence of the oldest ancestor that makes this proof fail, or else `e`."""
    parent = next((each.parent for each in e.objections if each.cause is leading_cause(e)), None)
    return first_to_fail(parent) if parent else e


def _largest_part(counted: Counted) -> str:
    """Return the name of the part of the proof that uses most of the prover's freedom."""
    sizes = Counter[str]()
    for part, bits in counted.sizes.items():
        sizes[part.partition(":")[0]] += bits
    freedom = counted.freedom
    source = "the command and the source"
    if freedom.is_source:
        return source if freedom.structure > freedom.numbers else "restarts"
    excess = freedom.structure - freedom.for_structure
    if freedom.bits - freedom.budget <= freedom.source - SOURCE.of(freedom.values):
        return source
    sizes[source if 2 * freedom.source > freedom.structure else "the recipe's structure"] = excess
    sizes[source] = max(sizes[source], freedom.source - SOURCE.of(freedom.values))
    sizes["the length of the traces"] = freedom.for_excess_nodes
    return sizes.most_common(1)[0][0]


def about_freedom(e: Evidence, counted: Counted) -> str:
    """Return sentences on how many bits the prover chose, and how that compares to the budget."""
    found = counted.freedom
    scope = " over this proof and its parents" if e.parent else ""
    text = (
        f"The prover chose {found.bits:,} bits freely{scope}, and the budget for "
        f"{found.values:,} trained values is {found.budget:,} bits."
    )
    if not found.within:
        text += f" Most are in {_largest_part(counted)}."
        text += " That could be enough to steer toward stolen weights."
    return text


def sending(asked: Options) -> str:
    """Return the sentence that tells the auditor what to do with the challenge file."""
    return f"Send {asked.challenge} to the prover, who runs `polstore reveal`, then run this again."


def _withheld(e: Evidence, asked: Options) -> str:
    """Return the reason for an audit that lacks batches or checkpoints, and how to get them."""
    each_lacks = (lacks(cause) for _, cause in misses(e))
    lacking = [what for what in each_lacks if what]
    other = ", or bring --data" if "batches" in lacking else ""
    asking = f"Run this again with --challenge FILE to ask for them{other}."
    return (
        f"the prover withheld {' and '.join(sorted({*lacking}))} that {len(lacking)} of the chosen "
        f"intervals need. {sending(asked) if asked.challenge else asking}"
    )


def _other_recipe(e: Evidence, asked: Options) -> str:
    """Return the reason for a recipe that is not the kind that --require-recipe asks for."""
    text = f"you required the recipe `{asked.require_recipe}`, and this one is `{e.whose_recipe}`"
    if asked.require_recipe == "yours":
        return f"{text}. Give your own trainer with --source, or your own loss with --recipe."
    if e.source:
        return f"{text}: its trainer was run again, and has no graphs to compare."
    if asked.recipe or asked.by_the_paper:
        return f"{text}. Leave out --recipe and --policy."
    return f"{text}: {e.departure}. Read it with `polstore show`, and drop --require-recipe."


def _unmet(e: Evidence, ruling: Ruling, asked: Options) -> str:
    """Return the reason for an audit in which no check failed, but a requirement is unmet."""
    match ruling.unmet[0]:
        case Need.STRICT_START:
            return (
                "--strict needs more than statistical tests of the start. The prover must make "
                "new weights with polstore.build, and you must give others with --base."
            )
        case Need.EXACT_START:
            return (
                "the start rebuilds only up to rounding. Drop --exact, or audit on the prover's "
                "kind of machine."
            )
        case Need.DATA_SIGNER:
            return (
                f"not all of the data is from a dataset signed by {asked.data_signer}. The prover "
                "must train with `run.batches`, and add the provider's signature with `polstore "
                "data attach`."
            )
        case Need.STRICT_DATA if e.source:
            return f"--strict needs a run that depends on its signer's seed. {reruns.TIE}"
        case Need.STRICT_DATA:
            return (
                "--strict needs data and order bound to one dataset, which must be your --data if "
                "you give any. The prover must train with `run.batches`, and augment only in the "
                "loop or its `loss_fn`."
            )
        case Need.EXACT_MODEL if e.model:
            return (
                f"{e.model.words} An average or a part can hide what a sample or a tolerance "
                "would miss. Audit with --all --exact, on the prover's kind of machine."
            )
        case Need.NO_STEERING if e.steering:
            return (
                "the errors are within tolerance, but together they make "
                f"{min(e.steering.beyond_chance, 1):.0%} of the progress from the first weights "
                "to the last, which rounding is unlikely to do. Audit with --exact on the "
                "prover's kind of machine."
            )
        case Need.STRICT_FREEDOM if e.counted:
            counted = about_freedom(e, e.counted)
            return f"--strict needs the prover's freedom within its budget. {counted}"
        case Need.REQUIRED_RECIPE:
            return _other_recipe(e, asked)
        case Need.REQUIRED_GRADE:
            ways = (
                f"{each.who.capitalize()}: {each.action}" for each in to_raise(e, ruling, asked)
            )
            return (
                f"you required the assurance {asked.require}, and this audit reaches only "
                f"{ruling.grade}. {' '.join(ways)}"
            )
    return f"a check of the audit did not finish ({ruling.unmet[0].name}). Please report this."


def why_not_verified(e: Evidence, ruling: Ruling, asked: Options) -> str:
    """Return the report's reason for a proof that is rejected or inconclusive."""
    failed = first_to_fail(e)
    if failed is not e:
        asked = replace(asked, model=None, require=None, require_recipe=None)
        own = rule(failed, asked)
        text = f"the parent proof {failed.root} is {own.verdict}: "
        text += why_not_verified(failed, own, asked)
        if ruling.verdict == "inconclusive":
            text += " If it needs other options, verify it on its own first."
        return text
    cause = leading_cause(e)
    if cause is None:
        return _unmet(e, ruling, asked)
    notes = next((each.notes for each, own in misses(e) if own is cause), None)
    if notes is None:
        return str(cause)
    if lacks(cause):
        return _withheld(e, asked)
    steps = f"steps {notes.first_step} to {notes.last_step}"
    if notes.first_step == notes.last_step != 0:
        steps = f"from step {notes.last_step} to the trainer's outputs"
    return f"interval {notes.index} ({steps}): {cause}"


def _room(e: Evidence) -> str:
    """Return a clause on which inexact result leaves a forger too much room."""
    for each in e.replayed:
        near = each.outcome
        if isinstance(near, Near) and not is_tight(near):
            where = f"interval {each.index}"
            if near.error > BOUND_CAP:
                return f"{where} is off by {near.error:.2g} of its update, above {BOUND_CAP}"
            if near.astray > ASTRAY:
                return f"in {where}, {near.astray:.0%} of the values are far off"
            key = each.notes.loose_state[0]
            return f"{key} reaches the weights, and replays only within tolerance"
    if e.steering and (share := min(e.steering.at_most, 1)):
        return f"the errors could make {share:.0%} of the progress to the last weights"
    return "the start rebuilds only up to rounding, although the steps replay in every bit"


def _for_the_prover(e: Evidence, need: Need) -> str | None:
    """Return what the prover can do to meet a need, or None."""
    assert e.fed and e.counted
    match need:
        case Need.KNOWN_START:
            return (
                "Make the first weights with polstore.build. If they are published ones, the "
                "auditor gives them with --base."
            )
        case Need.SEEDED_ORDER:
            return (
                "Train on run.batches(loader), in a script that `polstore run` starts. Or train on "
                "run.batches(dataset, batch_size), or give an adapter seeded_order=True, and "
                "augment only in the loop or its loss, with torch's own generator. Take each batch "
                "once."
            )
        case Need.TIED_TO_SIGNER if not e.fed.disorder:
            return (
                "Train on one dataset in several steps an epoch, or make the first weights with "
                "polstore.build, so that the run depends on the signer's key."
            )
        case Need.SMALL_FREEDOM:
            part = _largest_part(e.counted)
            if part != INPUTS:
                return (
                    f"Choose less freely: most of the freedom is in {part}. Let settings follow a "
                    "schedule, and keep constants few."
                )
    return None


def _for_the_auditor(e: Evidence, need: Need, asked: Options) -> str | None:
    """Return what the auditor can do to meet a need, or None."""
    assert e.plan
    match need:
        case Need.KNOWN_DATA if e.script:
            return None
        case Need.KNOWN_DATA if e.fed and not (asked.data and e.fed.batches):
            return "Give your copy of the dataset with --data, or its provider with --data-signer."
        case Need.KNOWN_DATA if e.fed and not e.fed.disorder:
            return "Give exactly the dataset that was trained on as --data, in its order of rows."
        case Need.OUR_POLICY:
            return "Leave out --policy."
        case Need.PROGRESS_RULE if asked.intervals:
            asks = f", which takes {e.plan.needed} here" if e.plan.needed else ""
            return (
                f"Leave out --intervals, so that the sample can follow the weights' progress{asks}."
            )
        case Need.PROGRESS_RULE if not asked.by_the_paper:
            return "Use --all, or audit a root whose last checkpoint was kept."
        case Need.FOLLOWED_SOURCE:
            return (
                "Verify the parent proof with --all --exact. Some first weights come from its "
                "optimizer, its buffers or an earlier checkpoint, which a sample does not follow."
            )
        case Need.LITTLE_ROOM:
            can_be_cut = any(each.notes.too_long for each in e.replayed)
            asking = ", or ask for waypoints with --challenge FILE" if can_be_cut else ""
            return f"Replay with --exact on the prover's kind of machine{asking}: {_room(e)}."
        case Need.OWN_WORK:
            others = sorted(e.other_signers - {*asked.parent_signer})
            flags = " ".join(f"--parent-signer {key}" for key in others)
            return f"It continues another signer's run. If you accept that work, give {flags}."
        case Need.ALL_EXACT:
            return "Replay everything with --all --exact, on the prover's kind of machine."
        case Need.BOUND_PARENT | Need.COMPLETE_PARENT if e.parent:
            return (
                f"Verify the parent proof on its own to a grade above {e.parent.grade}. A proof is "
                "worth no more than its parent."
            )
    return None


def to_raise(e: Evidence, ruling: Ruling, asked: Options) -> list[Remedy]:
    """Return what the prover or the auditor can do to reach a higher grade.

    A need gets no remedy of its own if that of another must come first.
    """
    found = []
    for need in ruling.lacking:
        if remedy := reruns.remedy(need, e):
            found.append(remedy)
        elif e.fed and (action := _for_the_prover(e, need)):
            found.append(Remedy(who="prover", action=action))
        elif action := _for_the_auditor(e, need, asked):
            found.append(Remedy(who="auditor", action=action))
    return found
