"""Options that commands share, and printing. Whatever a proof names is printed as plain text."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TextIO, TypeVar

import typer
from typer.core import TyperCommand

from polstore.errors import printable

_F = TypeVar("_F", bound=Callable[..., Any])

DEFAULT_STORE = ".polstore"
StoreOption = Annotated[
    str,
    typer.Option(
        "--store",
        envvar="POLSTORE_STORE",
        metavar="PATH|URL",
        help="A folder, or an s3://, gs://, az://, hf:// or http(s):// address.",
    ),
]
RootArgument = Annotated[
    str, typer.Argument(metavar="ROOT", help="A proof's root, or a unique prefix of it.")
]


class _PlainUsage(TyperCommand):
    """A command whose usage line has no braces. Typer puts them around a required argument, which
    reads as if they had to be typed."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}") for piece in super().collect_usage_pieces(ctx)]


class Commands(typer.Typer):
    """A group of commands whose usage lines name arguments plainly."""

    def command(self, name: str | None = None, **settings: Any) -> Callable[[_F], _F]:
        return super().command(name, cls=_PlainUsage, **settings)


def flag(name: str, text: str) -> Any:
    """Return an option that takes no value, with `text` as its help."""
    return typer.Option(name, help=text)


def option(metavar: str, text: str, *names: str) -> Any:
    """Return an option that takes a value. Its default is shown only if `text` says it."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


JsonOption = Annotated[bool, flag("--json", "Print the result as JSON.")]
CosignerOption = Annotated[
    list[str] | None, option("KEY", "A cosigner whose clock you trust. May be repeated.")
]
CertificateOption = Annotated[
    list[str] | None, option("FILE", "Root certificate of a timestamp authority that you trust.")
]


def _print(text: str, stream: TextIO) -> None:
    """Print a line. If the stream fails, discard all that is written to it from then on."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # A lost note, or a reader such as `head` that has seen enough, changes no exit code.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            raise


def say(text: str = "") -> None:
    """Print a result on stdout, with unprintable characters made harmless."""
    _print(printable(text), sys.stdout)


def note(text: str) -> None:
    """Print a remark that is no part of the result, on stderr."""
    _print(printable(text), sys.stderr)


def note_push_again() -> None:
    note("If the auditor reads a copy of this store, push again.")


def say_json(value: Any) -> None:
    _print(json.dumps(value, indent=2), sys.stdout)


def say_table(rows: Iterable[Iterable[object]], indent: str = "") -> None:
    """Print rows on stdout in aligned columns. A cell cannot break its line."""
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        _print(indent + "  ".join(map(str.ljust, row, widths)).rstrip(), sys.stdout)


def size(nbytes: float) -> str:
    """Return a number of bytes for a person to read, such as "1.5 MB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} TB"


def lines() -> Callable[[str, int, int], None]:
    """Return a `report(stage, done, total)` that prints a line as each stage begins."""
    current = ""

    def line(stage: str, done: int, total: int) -> None:
        nonlocal current
        if stage != current:
            current = stage
            note(f"{stage}...")

    return line


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a `report(stage, done, total)` that shows progress on stderr.

    On a terminal it draws a bar, and elsewhere it prints a line for each stage. The bar's label is
    the stage's first sentence. A stage with more sentences is also printed whole, above the bar.
    """
    if not sys.stderr.isatty():
        yield lines()
        return
    from rich import progress as rich
    from rich.console import Console

    counted = rich.TextColumn("{task.fields[count]}")
    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), counted
    with rich.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None, count="")

        def draw(stage: str, done: int, total: int) -> None:
            count = f"{done}/{total}" if total else str(done or "")
            name, _, more = stage.partition(". ")
            if more and bar.tasks[0].description != name:
                bar.console.print(f"{stage}.", markup=False, highlight=False)
            bar.update(task, description=name, completed=done, total=total or 1, count=count)

        yield draw
