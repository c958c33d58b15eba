"""Puts into words where replays part from a proof."""

from polstore.auditor.report.fields import Remedy, Report
from polstore.overview.differences import named
from polstore.replay.notes import Interval

_SHOWN = 3
_SAME_MACHINE = "the prover's kind of machine"


def _sentence(interval: Interval) -> str:
    """Return what is known of where an interval differs from its replay."""
    text = f"Interval {interval.index} (steps {interval.first_step} to {interval.last_step})"
    found = interval.first_difference
    if found is None:
        most = f", most in {interval.tensor}" if interval.tensor else ""
        return f"{text} differs from its replay{most}."
    tensors = named(found.tensors) or "its state"
    looks = found.looks_like
    if found.step is None:
        return f"{text} differs in {tensors}. {looks[:1].upper()}{looks[1:]}."
    where = f"in step {found.step}, in {tensors}"
    return f"{text} first differs {where}. What the difference shows: {looks}."


def _without_blame(text: str) -> str:
    """Return the text without its sentences that suspect the auditor's machine."""
    advice = (_SAME_MACHINE, "audit on the same", "no replay may be exact")
    sentences = text.removesuffix(".").split(". ")
    return ". ".join(s for s in sentences if not any(each in s for each in advice)) + "."


def _remedies(remedies: list[Remedy], odd: Interval) -> list[Remedy]:
    """Return the remedies, with the advice to use another machine replaced by advice to the prover
    to train again from before the `odd` interval."""
    kept = [each for each in remedies if _SAME_MACHINE not in each.action]
    if len(kept) == len(remedies):
        return remedies
    findings = (each.action.partition(": ")[2] for each in remedies if each not in kept)
    why = next((f": {text}" for text in findings if text), ".")
    action = f"Train again from before interval {odd.index}, which does not repeat{why}"
    return [*kept, Remedy(who="prover", action=action)]


def add_to(report: Report, differing: list[int]) -> None:
    """Add to the report where the intervals with the `differing` indices part from the proof.

    If at least as many others were exact, the auditor's machine computes as the prover's did. The
    advice to use another one is then taken out.
    """
    odd = [each for each in report.intervals if each.index in differing]
    exact = sum(each.exact for each in report.intervals)
    if not (exact and odd) and not any(each.first_difference for each in odd):
        return
    sentences = [_sentence(each) for each in odd[:_SHOWN]]
    if len(odd) > _SHOWN:
        sentences.append(f"So do the intervals {', '.join(str(x.index) for x in odd[_SHOWN:])}.")
    if exact >= len(odd):
        others = f"{exact} other intervals match" if exact > 1 else "Another interval matches"
        sentences.append(f"{others} in every bit, so your machine is unlikely to be the cause.")
        report.reason = _without_blame(report.reason)
        for each in odd:
            if each.reason:
                each.reason = _without_blame(each.reason)
        report.to_raise = _remedies(report.to_raise, odd[0])
    report.explanations["differs"] = " ".join(sentences)
    if exact:
        report.reason += f" {report.explanations['differs']}"
