"""Looking into a store: log, show, export and mount."""

import json
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from polstore.cli.console import (
    DEFAULT_STORE,
    Commands,
    JsonOption,
    RootArgument,
    StoreOption,
    note,
    say,
    say_json,
    say_table,
    size,
)
from polstore.errors import UsageError

app = Commands()

_TENSORS_SHOWN = 24


@app.command()
def log(
    everything: Annotated[
        bool, typer.Option("--all", help="List every entry, one for each checkpoint.")
    ] = False,
    store: StoreOption = DEFAULT_STORE,
    as_json: JsonOption = False,
) -> None:
    """List each run with its newest root, oldest first.

    Into a pipe or a file, and with --json, it lists every entry of the ledger.
    """
    from polstore.access import entries
    from polstore.store.objects import Store

    opened = Store.open(store)
    listed = every_entry = entries.entries(opened)
    if sys.stdout.isatty() and not (everything or as_json):
        listed = entries.newest_of_each_run(opened, every_entry)
    rows = entries.describe(opened, listed)
    if as_json:
        say_json(rows)
    elif not rows:
        note("The ledger has no entries yet.")
    else:
        cells = (
            (
                row["root"],
                row["run"] or "(encrypted)",
                "" if row["step"] is None else row["step"],
                "final" if row["final"] else "",
                row["signer"][:16],
                row["time"],
            )
            for row in rows
        )
        say_table([("ROOT", "RUN", "STEP", "FINAL", "SIGNER", "TIME"), *cells])
        if earlier := len(every_entry) - len(listed):
            note(f"--all also lists the earlier roots of these runs: {earlier} more.")


def _steps(steps: list[int]) -> str:
    """Every step, or first, second and last where they are evenly spaced."""
    if len(steps) > 8 and steps[:-1] == list(range(steps[0], steps[-2] + 1, steps[1] - steps[0])):
        return f"{steps[0]}, {steps[1]}, ... {steps[-2]}, {steps[-1]}"
    return ", ".join(map(str, steps))


def _command_facts(trainer: dict[str, Any]) -> Iterator[tuple[str, object]]:
    yield "command", shlex.join(trainer["command"])
    if trainer["resume"]:
        yield "to resume", shlex.join(trainer["resume"])
    yield "folder", trainer["folder"]
    for name, value in trainer["environment"].items():
        yield "variable", f"{name}={shlex.quote(value)}"
    if trainer["deterministic"]:
        yield "kernels", "deterministic"
    for each in trainer["inputs"]:
        files = "" if each["files"] == 1 else f" in {each['files']:,} files"
        revision = f", revision {each['revision']}" if each["revision"] else ""
        yield "input", f"{each['path']}: {size(each['bytes'])}{files}{revision}"
    source = trainer["source_bytes"]
    yield "source", f"{', '.join(source) or 'no file'}; {size(sum(source.values()))}"


def _trainer_facts(proof: dict[str, Any], trainer: dict[str, Any]) -> Iterator[tuple[str, object]]:
    yield from _command_facts(trainer)
    yield "checkpoints", trainer["checkpoints"] or "given to `polstore commit`"
    if trainer["outputs"]:
        yield "outputs", ", ".join(trainer["outputs"])
    yield "model", f"{proof['model']['tensors']} tensors, {size(proof['model']['bytes'])}"
    yield "kept steps", _steps(proof["steps"])
    machine = trainer["machine"]
    yield (
        "machine",
        ", ".join([machine["processor"], f"{machine['cores']} cores", *machine["gpus"]]),
    )
    yield "recipe", trainer["digest"]


def _say_source(trainer: dict[str, Any]) -> None:
    say("\nPackages:")
    for name, version in sorted(trainer["machine"]["packages"].items()):
        say_table([[f"{name}=={version}"]], "  ")
    for name, text in trainer["source"].items():
        say_table([[f"==> {name} <=="]], "\n")
        # Indented, so that no file can pass for the heading of another.
        for line in text.replace("\r\n", "\n").removesuffix("\n").split("\n"):
            say(f"  {line.expandtabs()}".rstrip())


def _facts(proof: dict[str, Any]) -> Iterator[tuple[str, object]]:
    yield "root", proof["root"]
    yield "run", proof["run"]
    state = "final" if proof["final"] else "not final"
    yield "step", f"{proof['step']} ({state}), after {proof['intervals']} intervals"
    yield "signer", proof["signer"]
    if proof["entry_signer"] != proof["signer"]:
        yield "WARNING", f"its ledger entry is signed by another key, {proof['entry_signer']}"
    yield "time", f"{proof['time']}, on the prover's word"
    yield "encrypted", "yes" if proof["encrypted"] else "no"
    if proof["trainer"]:
        yield from _trainer_facts(proof, proof["trainer"])
        return
    start = []
    if proof["script"]:
        yield from _command_facts(proof["script"])
        start.append("as the script makes it")
    if proof["built_from_seed"]:
        start.append("built from the signer's seed")
    if proof["parent"]:
        start.append(f"the end of {proof['parent']}")
    yield "start", " and ".join(start) or "no seed and no parent"
    if proof["ranks"] > 1:
        yield "ranks", proof["ranks"]
    if proof["arithmetic"]:
        yield "arithmetic", f"portable, version {proof['arithmetic']}"
    yield "model", f"{proof['model']['tensors']} tensors, {size(proof['model']['bytes'])}"
    yield "kept steps", _steps(proof["steps"])
    if proof["withheld_steps"]:
        yield "withheld", f"{len(proof['withheld_steps'])} checkpoints were only hashed"
    for dataset in proof["datasets"]:
        yield "dataset", dataset["digest"]
        yield "", f"{dataset['rows']} rows of {', '.join(dataset['columns'])}"
    if not proof["keep_data"]:
        yield "withheld", "the data: the proof holds only its digests"
    yield "recipe", proof["recipe"]["digest"] if proof["recipe"] else "none: nothing to replay"


def _say_operations(graph: dict[str, Any], whole: bool) -> None:
    used = ", ".join(f"{name} x{count}" for name, count in graph["operators"].items())
    for line in graph["listing"] if whole else [used, "--graph prints every operation"]:
        say_table([[line]], "  ")


def _say_recipe(recipe: dict[str, Any], whole: bool) -> None:
    tensors = recipe["tensors"] if whole else recipe["tensors"][:_TENSORS_SHOWN]
    say(f"\nTensors, with {recipe['trained_weights']:,} trained weights:")
    say_table(
        [
            (t["name"], t["type"], f"= {t['same_as']}" if t["same_as"] else t["role"])
            for t in tensors
        ],
        "  ",
    )
    if more := len(recipe["tensors"]) - len(tensors):
        say(f"  and {more} more; --graph lists them")
    if recipe["default_dtype"] != "float32":
        say(f"\nAn operator that is given no type uses {recipe['default_dtype']}.")
    say("\nOptimizers, as first set; each step logs what changed:")
    say_table(
        (
            (
                optimizer["kind"],
                f"{len(group['parameters'])} tensors",
                " ".join(
                    f"{name}={json.dumps(value)}" for name, value in group["settings"].items()
                ),
            )
            for optimizer in recipe["optimizers"]
            for group in optimizer["groups"]
        ),
        "  ",
    )
    for index, built in enumerate(recipe["constructors"]):
        sizes = f"{built['nodes']} nodes, {built['constant_values']} constant values"
        say(f"\nConstructor {index}: {sizes}:")
        _say_operations(built, whole)
    for index, graph in enumerate(recipe["graphs"]):
        if not graph["captured"]:
            say(f"\nLoss graph {index} was not captured, so an audit needs the prover's code.")
            continue
        sizes = f"{graph['nodes']} nodes, {graph['constant_values']} constant values"
        if graph["traced"]:
            say(f"\nTrace {index}: {sizes}. Each number[] is logged with its step:")
        else:
            say(f"\nLoss graph {index}: {sizes}, {len(graph['frozen'])} frozen tensors:")
        _say_operations(graph, whole)


@app.command()
def show(
    root: RootArgument,
    graph: Annotated[
        bool, typer.Option("--graph", help="Print every tensor, and every operation.")
    ] = False,
    source: Annotated[
        bool, typer.Option("--source", help="Print a trainer's packages, and its source.")
    ] = False,
    card: Annotated[
        bool, typer.Option("--card", help="Print a paragraph for the model's card.")
    ] = False,
    store: StoreOption = DEFAULT_STORE,
    as_json: JsonOption = False,
) -> None:
    """Describe one proof and its recipe, without verifying it."""
    from polstore.access import publishing
    from polstore.access.summary import summary
    from polstore.store.objects import Store

    proof = summary(opened := Store.open(store), root, listing=graph, with_source=source)
    started = proof["trainer"] or proof["script"]
    if source and not started:
        raise UsageError("only a proof from `polstore run` has a source. Use --graph.")
    if card:
        proof["card"] = publishing.card(proof, opened.backend.location if "://" in store else store)
    if as_json:
        say_json(proof)
    elif card:
        say(proof["card"])
        if not opened.backend.remote:
            note("Readers cannot reach this folder. Push it, and give that address as --store.")
    else:
        say_table(_facts(proof))
        if proof["recipe"]:
            _say_recipe(proof["recipe"], graph)
        if source:
            _say_source(started)


@app.command()
def export(
    root: RootArgument,
    out: Annotated[
        Path | None,
        typer.Argument(
            metavar="OUT",
            help="A name that ends in .safetensors, .pt or .zarr. Any other is a folder for the "
            "files that a trainer saved.",
        ),
    ] = None,
    source: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a trainer's source into this folder.")
    ] = None,
    step: Annotated[
        int | None,
        typer.Option(metavar="N", help="Which checkpoint. By default the last, or all for .zarr."),
    ] = None,
    store: StoreOption = DEFAULT_STORE,
) -> None:
    """Write a proof's model to a file, or all its checkpoints as Zarr."""
    from polstore.access.export import export, export_source
    from polstore.proof.reader import Proof
    from polstore.store.objects import Store

    if not (out or source):
        raise UsageError("say what to write: give OUT, or --source DIR.")
    proof = Proof.find(Store.open(store), root)
    if out:
        export(proof, out, step)
        note(f"Wrote {out}.")
    if source:
        export_source(proof, source)
        note(f"Wrote {source}.")


@app.command()
def mount(
    url: Annotated[str, typer.Argument(metavar="URL", help="A store's folder or address.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="An empty or new folder.")],
) -> None:
    """Show a store as read-only files, fetched as they are read.

    Checkpoints appear as DIR/<root>/<step>/model.safetensors, and each proof as
    DIR/<root>/zarr/. Ctrl-C unmounts.
    """
    from polstore.access.filesystem import serve
    from polstore.store.objects import Store

    serve(Store.open(url), folder, note)
