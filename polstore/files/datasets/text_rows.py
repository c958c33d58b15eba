"""JSON Lines and CSV files as rows, however people and spreadsheets have saved them."""

import codecs
import csv
import io
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from polstore.errors import UsageError
from polstore.files import reading

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
# A comment, a Markdown fence, or a bracket around all the objects.
_NO_DATA = re.compile(r"\s*((#(?!.*\bindices\b)|//|```).*|[\[\]]\s*)")
# How torch and NumPy print their values: tensor([5, 17], device='cuda:0'), or np.int64(5).
_PRINTED = re.compile(r"\b(?:tensor|array|(?:np|numpy)\.\w+)\(([^()]*)\)")
_KEYWORD = re.compile(r",\s*(?:device|dtype|grad_fn|requires_grad)=[^,()]*|,\s*shape=\([^()]*\)")


class Row(NamedTuple):
    """The `fields` on one `line` of a file, with their names in lower case. A row is not `whole` if
    no newline ends it, so that it may still have been being written."""

    line: int
    fields: dict[str, Any]
    whole: bool = True


def at_line(path: Path, line: int, problem: str) -> UsageError:
    """Return the error for a problem on one line of a file."""
    return UsageError(f"{path}, line {line}: {problem}")


def _text(path: Path) -> str:
    """Return a file's text with plain newlines, and without byte order marks or padding at its
    end."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    # All that is used is ASCII, so a legacy code page can spoil only the columns that are not.
    # Decoding that is not final holds back a character that is still being written.
    text = codecs.getincrementaldecoder(reading.encoding_of(raw))("replace").decode(
        raw, final=False
    )
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\0\x1a")


def _name(text: str) -> str:
    """Return a field's name in lower case, unquoted, and with underscores between its words."""
    return re.sub(r"[\s-]+", "_", text.strip().strip("\"'").lower())


def _named(path: Path, line: int, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a row's values by their tidied names. Raises if one name has two different values."""
    fields: dict[str, Any] = {}
    for spelled, value in pairs:
        name = _name(spelled)
        if not name:
            continue
        first = fields.setdefault(name, value)
        if first is not value and first != value:
            raise at_line(path, line, f"{name} is given twice. Keep one.")
    return fields


def _json_rows(path: Path, lines: list[str]) -> Iterator[Row]:
    """Yield the object on each line. A last line that is not JSON is dropped, since it may still
    have been being written."""

    class Pairs(list[tuple[str, Any]]): ...

    for number, line in enumerate(lines, 1):
        try:
            pairs = json.loads(line.rstrip(", "), object_pairs_hook=Pairs) if line.strip() else None
        except (ValueError, RecursionError) as error:
            if number == len(lines):
                return
            cause = getattr(error, "msg", "it is too large")
            raise at_line(
                path, number, f"this is not JSON ({cause}). Write each object on one line."
            ) from None
        if isinstance(pairs, Pairs):
            values = [(n, _cell(v, False) if isinstance(v, str) else v) for n, v in pairs]
            yield Row(number, _named(path, number, values))
        elif line.strip():
            raise at_line(path, number, "this is not an object. Write one object a line.")


def _cell(text: str, decimal_comma: bool) -> Any:
    """Return a cell as a number or a list, as None if it is empty, or else as text for the caller
    to refuse."""
    text = _PRINTED.sub(r"\1", _KEYWORD.sub("", text)).strip()
    # 1,234 could be either of two numbers, so it stays text.
    if decimal_comma and not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        text = re.sub(r"^([+-]?\d+),(\d+([eE][+-]?\d+)?)$", r"\1.\2", text)
    try:
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdigit() else float(text)
        if text.startswith(("[", "(")):
            bracketed = text.replace("(", "[").replace(")", "]")
            with_commas = re.sub(r"(?<=[\d\]])[\s;]+(?=[\d\[])", ",", bracketed)
            return json.loads(re.sub(r",\s*\]", "]", with_commas))
    except (ValueError, RecursionError):
        return text
    return None if text.lower() in ("", "none", "null", "na", "n/a") else text


def _find_header(path: Path, lines: list[str], required: Collection[str]) -> tuple[int, str]:
    """Return the index of the first line that has the `required` names, and its delimiter."""
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            if {_name(cell) for cell in line.split(delimiter)} >= set(required):
                return index, delimiter
    first = next(number for number, line in enumerate(lines, 1) if line.strip())
    raise at_line(
        path,
        first,
        f"this is neither a JSON object nor a CSV header with {' and '.join(required)}.",
    )


def _csv_rows(
    path: Path, lines: list[str], required: Collection[str], lists: Collection[str]
) -> Iterator[Row]:
    """Yield the rows below the header, without comments, repeated headers and a last line that is
    cut short."""
    start, delimiter = _find_header(path, lines, required)
    text = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))
    try:
        names = [_name(cell) for cell in next(reader)]
        for cells in reader:
            line = start + reader.line_num
            filled = [cell for cell in cells if cell.strip()]
            whole = line < len(lines)
            if not filled or filled[0].startswith("#") or [*map(_name, cells)] == names:
                continue
            if not whole and len(cells) < len(names):
                return
            if any(cell.strip() for cell in cells[len(names) :]) or any(names[len(cells) :]):
                raise at_line(
                    path,
                    line,
                    f"it has {len(cells)} cells and the header {len(names)}. Put quotes around "
                    f"a cell that holds a {delimiter!r}.",
                )
            pairs = []
            for name, cell in zip(names, cells, strict=False):
                lacks_brackets = name in lists and cell.strip()[:1].isdigit()
                value = _cell(f"[{cell}]" if lacks_brackets else cell, delimiter != ",")
                pairs.append((name, value))
            yield Row(line, _named(path, line, pairs), whole)
    except csv.Error as error:
        raise at_line(path, start + reader.line_num, f"this is not CSV ({error}).") from None


def read(path: Path, required: Collection[str], lists: Collection[str]) -> Iterator[Row]:
    """Yield the rows of a JSON Lines or CSV file.

    A CSV file's header is the line with the `required` names, and its cells in the columns named by
    `lists` need no brackets.
    """
    lines = ["" if _NO_DATA.fullmatch(line) else line for line in _text(path).split("\n")]
    first = next((line.strip() for line in lines if line.strip()), "{")
    return _json_rows(path, lines) if first[0] in "{[" else _csv_rows(path, lines, required, lists)
