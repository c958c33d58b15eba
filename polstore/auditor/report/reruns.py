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
    copies = [p if p == own else f"{own} as {p}" for p, own in source.inputs.items()]
    return f"your {', '.join(copies)}" if copies else "no input"


def first_words(source: SourceRan, asked: Options) -> Iterator[str]:
    yield _whose(source, asked)
    if source.bases:
        yield f"It builds on {' and '.join(source.bases)}, with weights or other tensors."


def claim(report: Report, e: Evidence, source: SourceRan, tie: Tie, asked: Options) -> None:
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
    where = _WHERE[asked.sandbox]
    if script.is_own:
        return f"Your own script, in {asked.source}, ran {where} for the start and the batches."
    return (
        f"The prover's script ran {where} for the start and the batches, and you must read that "
        "too, with `polstore show --source`."
    )


def claim_batches(report: Report, fed: Fed, script: SourceRan) -> None:
    text = f"The replay took every batch from the script, which was given {_given(script)}."
    text += " Batches also carry single numbers that the prover chose." * fed.has_scalars
    report.claim("data", "your inputs", text)
    if fed.disorder:
        report.claim("order", "chosen", fed.disorder.value)
    else:
        text = "The script's own loader orders the data, with seeds that derive from the signer's "
        report.claim("order", "source", f"{text}key. A batch that was skipped counts as freedom.")


def _of_any_code(source: SourceRan) -> dict[str, object]:
    return {
        "The code was not confined, and could have read the answers.": not (
            source.is_confined or source.is_own
        ),
        "Nothing shows that the inputs are clean. They may be poisoned, labelled by a stolen "
        "model, or hold one. Take them from a source that you trust.": source.inputs,
    }


def limits_of_a_script(script: SourceRan, asked: Options) -> dict[str, object]:
    return {
        "A script can be written to use another signer's seed, to choose or change batches, or to "
        "plant a backdoor. Only reading it rules that out, or running your own with "
        "--source.": not (script.is_own or asked.recipe_digest),
        "The script does not show what the steps computed, since it trained nothing here. Only "
        "`polstore show --graph` does.": not asked.recipe_digest,
        **_of_any_code(script),
    }


def limits(e: Evidence, source: SourceRan, asked: Options) -> dict[str, object]:
    is_read = source.is_own or asked.recipe_digest
    loose = ", ".join(source.loose[:4]) + " and more" * (len(source.loose) > 4)
    return {
        "A source can be written to use another signer's seed, or to plant a backdoor. Only "
        "reading it rules that out, or running your own with --source.": not is_read,
        "A sample starts from the prover's checkpoints. A source can be written to read weights "
        "that an unsampled interval planted, also outside any tensor.": not e.is_all_replayed,
        **_of_any_code(source),
        f"Some of the prover's files differ from the rerun's outside any tensor, as times and "
        f"paths do. Nothing vouches for that part of {loose}.": loose,
        "--data, --base and --recipe play no part in a rerun. Give such files as --input.": (
            asked.data or asked.base or asked.recipe
        ),
    }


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
    """None where it is as for any other proof."""
    if e.source:
        return _for_a_trainer(need)
    return _for_a_script(need, e) if e.script else None
