"""Looking into a store: log, export and mount."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from polstore.cli.console import (
    DEFAULT_STORE,
    Commands,
    JsonOption,
    RootArgument,
    StoreOption,
    flag,
    note,
    say_json,
    say_table,
)
from polstore.errors import UsageError

app = Commands()


@app.command()
def log(
    everything: Annotated[
        bool, flag("--all", "List every entry, one for each checkpoint.")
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
    every_entry = entries.entries(opened)
    listed = every_entry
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
