"""The small files that parties hand each other: receipts, cosigned heads and signatures."""

from pathlib import Path
from typing import Annotated

import typer

from polstore import limits
from polstore.cli.console import note, say
from polstore.errors import UsageError

OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write to this file, not to stdout."),
]


def read_small(path: Path) -> bytes:
    """Return a small file's bytes with Unix line ends. A file that is far too long is cut short."""
    try:
        with path.open("rb") as file:
            # Mail and editors change line ends, and none of these files holds a carriage return.
            return file.read(4 * limits.NOTE_BYTES).replace(b"\r\n", b"\n")
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def require_writable(path: Path) -> None:
    """Raise UsageError if `path` is a folder, or its parent is not one."""
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"cannot write {path}. Name a file in a folder that exists.")


def write_or_print(path: Path | None, content: bytes) -> None:
    """Write `content` to `path`, or print it on stdout if there is no path."""
    if path is None:
        say(content.decode().removesuffix("\n"))
    else:
        require_writable(path)
        path.write_bytes(content)
        note(f"Wrote {path}.")
