"""The report's words for a proof from `polstore run`. Nothing here decides anything."""

from collections.abc import Iterator

from polstore.auditor.report.fields import Remedy, Report
from polstore.judge.budget import SOURCE
from polstore.judge.evidence import Evidence, Fed, SourceRan, Tie
from polstore.judge.verdict import Need
from polstore.options import Options

TIE = (
    "Give the trainer {seed} in its command, or read POLSTORE_SEED, so that the first weights or "
    "the order of the data depend on it."
)
_WHERE = {
    "bubblewrap": "in a sandbox",
    "network": "in a sandbox that had the network",
    "none": "with no sandbox",
}


def _whose(source: SourceRan, asked: Options) -> str:
    """Return a sentence on whose source was run, and in which sandbox."""
    where = _WHERE[asked.sandbox]
    if source.is_own:
        return f"The recipe is yours: your own command and source, {asked.source}, ran {where}."
    if asked.source:
        return (
            f"Your own source ran {where}, but with the prover's arguments for resuming, which you "
            "must read or replace with --resume."
        )
    return f"The recipe is the prover's source, which ran {where} and which you must read."


def _given(source: SourceRan) -> str:
    """Return a phrase that names the auditor's inputs, such as "your copy.csv as data.csv"."""
    copies = [name if name == own else f"{own} as {name}" for name, own in source.inputs.items()]
    return f"your {', '.join(copies)}" if copies else "no input"


def first_words(source: SourceRan, asked: Options) -> Iterator[str]:
    """Yield the sentences on a verified trainer's source and bases, for the report's reason."""
    yield _whose(source, asked)
    if source.bases:
        yield f"It builds on {' and '.join(source.bases)}, with weights or data as tensors."


def claim(report: Report, e: Evidence, source: SourceRan, tie: Tie, asked: Options) -> None:
    """Add the claims on the recipe, the start, the data and the order for a trainer's proof."""
    reading = "" if source.is_own else " `polstore show --source` prints it."
    report.claim("recipe", "yours" if source.is_own else "source", _whose(source, asked) + reading)
    if tie.words:
        other = f"With another seed it did not get as far: {tie.words}"
    else:
        other = f"With another seed, {tie.differing:,} of {tie.trained:,} trained values differ."
    made = "The trainer made its first checkpoint from nothing but its source, inputs and seed."
    report.claim("start", "seed" if e.is_tied_to_signer else "source", f"{made} {other}")
    report.claim("data", "your inputs", f"The trainer was given {_given(source)}.")
    report.claim("order", "source", "The trainer's own code orders the data.")


def about_the_script(script: SourceRan, asked: Options) -> str:
    """Return a sentence on whose script gave the start and the batches, and where it ran."""
    where = _WHERE[asked.sandbox]
    if script.is_own:
        return f"Your own script, in {asked.source}, ran {where} for the start and the batches."
    return (
        f"The prover's script ran {where} for the start and the batches, and you must read that "
        "too, with `polstore show --source`."
    )


def claim_batches(report: Report, fed: Fed, script: SourceRan) -> None:
    """Add the claims on the data and its order, where every batch came from the script."""
    text = f"The replay took every batch from the script, which was given {_given(script)}."
    if fed.has_scalars:
        text += " Batches also carry single numbers that the prover chose."
    report.claim("data", "your inputs", text)
    if fed.disorder:
        report.claim("order", "chosen", fed.disorder.value)
    else:
        text = (
            "The script's own loader orders the data, with seeds that derive from the signer's "
            "key. A batch that was skipped counts as freedom."
        )
        report.claim("order", "source", text)


def _limits_of_any_code(source: SourceRan) -> Iterator[str]:
    if not (source.is_confined or source.is_own):
        yield "The code was not confined, and could have read the answers."
    if source.inputs:
        yield (
            "Nothing shows that the inputs are clean. They may be poisoned, labelled by a stolen "
            "model, or hold one. Take them from a source that you trust."
        )


def limits_of_a_script(script: SourceRan, asked: Options) -> Iterator[str]:
    """Yield what running a recorded proof's script does not show."""
    if not (script.is_own or asked.recipe_digest):
        yield (
            "A script can be written to use another signer's seed, to choose or change batches, or "
            "to plant a backdoor. Only reading it rules that out, or running your own with "
            "--source."
        )
    if not asked.recipe_digest:
        yield (
            "The script does not show what the steps computed, since it trained nothing here. Only "
            "`polstore show --graph` does."
        )
    yield from _limits_of_any_code(script)


def limits(e: Evidence, source: SourceRan, asked: Options) -> Iterator[str]:
    """Yield what running a trainer again does not show."""
    if not (source.is_own or asked.recipe_digest):
        yield (
            "A source can be written to use another signer's seed, or to plant a backdoor. Only "
            "reading it rules that out, or running your own with --source."
        )
    if not e.is_all_replayed:
        yield (
            "A sample starts from the prover's checkpoints. A source can be written to read "
            "weights that an unsampled interval planted, also outside any tensor."
        )
    yield from _limits_of_any_code(source)
    more = " and more" if len(source.loose) > 4 else ""
    loose = ", ".join(source.loose[:4]) + more
    if loose:
        yield (
            "Some of the prover's files differ from the rerun's outside any tensor, as times and "
            f"paths do. Nothing vouches for that part of {loose}."
        )
    if asked.data or asked.base or asked.recipe:
        yield "--data, --base and --recipe play no part in a rerun. Give such files as --input."


def _for_a_trainer(need: Need) -> Remedy | None:
    match need:
        case Need.TIED_TO_SIGNER:
            return Remedy(who="prover", action=TIE)
        case Need.SMALL_FREEDOM:
            return Remedy(
                who="auditor",
                action="Run your own copy of the trainer, with --source DIR -- COMMAND. Or the "
                "prover gives data as --input, and keeps the source small beside the model.",
            )
        case Need.CONFINED:
            return Remedy(who="auditor", action="Leave out --sandbox, or run your own --source.")
        case Need.ALL_EXACT:
            return Remedy(who="auditor", action="Run everything again, with --all.")
    return None


def _for_a_script(need: Need, e: Evidence) -> Remedy | None:
    assert e.counted
    freedom = e.counted.freedom
    match need:
        case Need.KNOWN_START:
            action = (
                "The script makes other first weights for the auditor. Import polstore before the "
                "model is made, and draw only from the default generators."
            )
        case Need.SEEDED_ORDER:
            action = (
                "Take every batch from run.batches(loader), in its order, and have the loader make "
                "all that a step is fed."
            )
        case Need.TIED_TO_SIGNER:
            action = "Shuffle the batches, or leave out the script's own seed, or make it {seed}."
        case Need.SMALL_FREEDOM if freedom.source > SOURCE.of(freedom.values):
            return _for_a_trainer(need)
        case Need.CONFINED:
            return _for_a_trainer(need)
        case _:
            return None
    return Remedy(who="prover", action=action)


def remedy(need: Need, e: Evidence) -> Remedy | None:
    """Return the remedy for a need that is special to a trainer or a script.

    Return None where the remedy is the same as for any other proof.
    """
    if e.source:
        return _for_a_trainer(need)
    return _for_a_script(need, e) if e.script else None
