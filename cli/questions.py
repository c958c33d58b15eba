"""`find` and `diff`."""

from typing import TYPE_CHECKING, Annotated

import typer

from polstore.cli import console
from polstore.cli.auditing import Data, Input, Rerun, Sandbox, bullets
from polstore.cli.console import (
    DEFAULT_STORE,
    Commands,
    JsonOption,
    RootArgument,
    StoreOption,
    option,
    say,
)

if TYPE_CHECKING:
    from polstore.access.finding.find import Sample

app = Commands()

_SAMPLES_SHOWN = 20
_PLACES_SHOWN = 3


def _places(sample: "Sample") -> str:
    """Return the first few places where a sample was seen, and in how many more steps it was."""
    shown = sample.places[:_PLACES_SHOWN]
    parts = []
    for each in shown:
        rank = f", rank {each.rank}" if each.rank else ""
        in_dataset = "" if each.dataset_row is None else f" (dataset row {each.dataset_row})"
        parts.append(f"step {each.step}{rank}, row {each.row}{in_dataset}")
    if more := len(set(sample.steps) - {each.step for each in shown}):
        parts.append(f"and {more:,} more steps")
    return "; ".join(parts)


@app.command()
def find(
    root: RootArgument,
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="Rows, as for --data. With --tokenizer, texts."),
    ] = None,
    text: Annotated[list[str] | None, option("TEXT", "A passage. May be repeated.")] = None,
    tokenizer: Annotated[
        str | None, option("NAME", "A model's folder or name, a tokenizer.json, or `bytes`.")
    ] = None,
    column: Annotated[
        str | None, option("NAME", "FILE's column of text. [default: the longest]")
    ] = None,
    store: StoreOption = DEFAULT_STORE,
    data: Data = None,
    rerun: Rerun = False,
    input: Input = None,
    sandbox: Sandbox = None,
    json: JsonOption = False,
) -> None:
    """Find the steps that were fed some samples. Exits with 1 if none, and 3 if it cannot tell."""
    from polstore.access.finding.find import Wanted, find
    from polstore.auditor.options import parse
    from polstore.proof.reader import Proof
    from polstore.store.objects import Store

    asked = parse({"data": data, "rerun": rerun, "input": input, "sandbox": sandbox})
    proof = Proof.find(Store.open(store), root)
    wanted = Wanted(file, text or (), tokenizer, column)
    with console.progress() as progress:
        found = find(proof, wanted, asked, progress)
    if json:
        console.say_json(found.to_dict())
        raise typer.Exit(found.exit_code)
    say(f"{found.answer}: {found.words}")
    shown = sorted(found.seen, key=lambda each: not each.found)[:_SAMPLES_SHOWN]
    if shown:
        rows = ((each.index, f"{each.share:.0%}", _places(each)) for each in shown)
        say()
        console.say_table([("SAMPLE", "SEEN", "WHERE"), *rows], "  ")
    if more := len(found.seen) - len(shown):
        say(f"  and {more:,} more; --json lists them")
    bullets("What a no is worth", found.limits)
    raise typer.Exit(found.exit_code)


@app.command()
def diff(
    root_a: Annotated[str, typer.Argument(metavar="ROOT_A", help="One run's root.")],
    root_b: Annotated[str, typer.Argument(metavar="ROOT_B", help="The other run's root.")],
    store: StoreOption = DEFAULT_STORE,
    store_b: Annotated[str | None, option("PATH|URL", "ROOT_B's store, if it is another.")] = None,
    json: JsonOption = False,
) -> None:
    """Say where two runs first part, and what differed there. Exits with 1 if they do."""
    from polstore.access.diff import compare
    from polstore.proof.reader import Proof
    from polstore.store.objects import Store

    first = Proof.find(Store.open(store), root_a)
    second = Proof.find(Store.open(store_b or store), root_b)
    parting = compare(first, second)
    if json:
        console.say_json(parting.to_dict())
    else:
        say(parting.words)
    raise typer.Exit(0 if parting.cause is None else 1)
