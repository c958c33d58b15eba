"""The `polstore` command: its subcommands, and how errors become messages and exit codes."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from polstore.cli import (
    auditing,
    browsing,
    doctor,
    keys,
    ledger,
    proving,
    questions,
    running,
    showing,
    upkeep,
)
from polstore.cli.console import note, say
from polstore.errors import PolstoreError, Unavailable

app = typer.Typer(
    name="polstore",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 verified or done, 1 rejected or damaged, 2 wrong usage or input, "
    "3 inconclusive, 4 could not run.",
)
for module in (
    running,
    proving,
    doctor,
    auditing,
    showing,
    questions,
    browsing,
    upkeep,
    keys,
    ledger,
):
    app.add_typer(module.app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"polstore {version('polstore')}")
        raise typer.Exit


@app.callback()
def _polstore(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Prove that you trained a model, and let a stranger check it cheaply."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its code. Any error becomes a message on stderr."""
    try:
        app(arguments, prog_name="polstore")
    except SystemExit as stop:
        # Typer ends with 1 on a broken pipe or an abandoned prompt, which would read as "rejected".
        if stop.code != 1 or isinstance(stop.__context__, typer.Exit):
            raise
        note(f"polstore: stopped early by {stop.__context__ or stop!r}. Run the command again.")
        sys.exit(Unavailable.exit_code)
    except PolstoreError as error:
        note(f"polstore: {error}")
        sys.exit(error.exit_code)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        note(f"polstore: {where}{error.strerror or error}. Mend that and try again.")
        sys.exit(Unavailable.exit_code)
    except Exception as error:
        # Python's own exit code, 1, would read as "rejected".
        if os.environ.get("POLSTORE_DEBUG"):
            raise
        note(f"polstore: unexpected {error!r}. Set POLSTORE_DEBUG=1 to see where, and report it.")
        sys.exit(Unavailable.exit_code)
