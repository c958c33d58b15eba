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
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
RootArgument = Annotated[
    str, typer.Argument(metavar="ROOT", help="A proof's root, or a unique prefix of it.")
]


class _PlainUsage(TyperCommand):
    """Typer puts a required argument in braces, which reads as if they had to be typed."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}") for piece in super().collect_usage_pieces(ctx)]


class Commands(typer.Typer):
    """A group of commands whose usage lines name arguments plainly."""

    def command(self, name: str | None = None, **settings: Any) -> Callable[[_F], _F]:
        return super().command(name, cls=_PlainUsage, **settings)


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


CosignerOption = Annotated[
    list[str] | None, option("KEY", "A cosigner whose clock you trust. May be repeated.")
]
CertificateOption = Annotated[
    list[str] | None, option("FILE", "Root certificate of a timestamp authority that you trust.")
]


def _print(text: str, stream: TextIO) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # A lost note, or a reader such as `head` that has seen enough, changes no exit code.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            raise


def say(text: str = "") -> None:
    """A result, on stdout."""
    _print(printable(text), sys.stdout)


def note(text: str) -> None:
    """Anything else, on stderr."""
    _print(printable(text), sys.stderr)


def note_push_again() -> None:
    note("If the auditor reads a copy of this store, push again.")


def say_json(value: Any) -> None:
    _print(json.dumps(value, indent=2), sys.stdout)


def say_table(rows: Iterable[Iterable[object]], indent: str = "") -> None:
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        _print(indent + "  ".join(map(str.ljust, row, widths)).rstrip(), sys.stdout)


def size(nbytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} TB"


def lines() -> Callable[[str, int, int], None]:
    """A `report(stage, done, total)` that prints a line for each stage."""
    stages = [""]

    def line(stage: str, done: int, total: int) -> None:
        if stage != stages[-1]:
            stages.append(stage)
            note(f"{stage}...")

    return line


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `report(stage, done, total)`: a bar on a terminal, and a line a stage elsewhere.

    A stage may have more sentences than its name. On a terminal those are printed above the bar.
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
