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

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
# A comment, a Markdown fence, or a bracket around all the objects.
_NO_DATA = re.compile(r"\s*((#(?!.*\bindices\b)|//|```).*|[\[\]]\s*)")
# How torch and NumPy print their values: tensor([5, 17], device='cuda:0'), or np.int64(5).
_PRINTED = re.compile(r"\b(?:tensor|array|(?:np|numpy)\.\w+)\(([^()]*)\)")
_KEYWORD = re.compile(r",\s*(?:device|dtype|grad_fn|requires_grad)=[^,()]*|,\s*shape=\([^()]*\)")


class Row(NamedTuple):
    """Names are in lower case. A row that is not `whole` may still have been being written."""

    line: int
    fields: dict[str, Any]
    whole: bool = True


def at_line(path: Path, line: int, problem: str) -> UsageError:
    return UsageError(f"{path}, line {line}: {problem}")


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # All that is used is ASCII, so a legacy code page can spoil only the columns that are not.
    # Decoding that is not final holds back a character that is still being written.
    text = codecs.getincrementaldecoder(encoding)("replace").decode(raw, final=False)
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\0\x1a")


def _name(text: str) -> str:
    return re.sub(r"[\s-]+", "_", text.strip().strip("\"'").lower())


def _named(path: Path, line: int, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in ((_name(name), value) for name, value in pairs):
        if name and fields.setdefault(name, value) is not value and fields[name] != value:
            raise at_line(path, line, f"{name} is given twice. Keep one.")
    return fields


def _json_rows(path: Path, lines: list[str]) -> Iterator[Row]:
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
    """A number, a list, None if empty, or else the text itself for the caller to refuse."""
    text = _PRINTED.sub(r"\1", _KEYWORD.sub("", text)).strip()
    # 1,234 could be either of two numbers, so it stays text.
    if decimal_comma and not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        text = re.sub(r"^([+-]?\d+),(\d+([eE][+-]?\d+)?)$", r"\1.\2", text)
    try:
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdigit() else float(text)
        if text.startswith(("[", "(")):
            spaced = re.sub(r"(?<=[\d\]])[\s;]+(?=[\d\[])", ",", text.translate({40: "[", 41: "]"}))
            return json.loads(re.sub(r",\s*\]", "]", spaced))
    except (ValueError, RecursionError):
        return text
    return None if text.lower() in ("", "none", "null", "na", "n/a") else text


def _csv_rows(
    path: Path, lines: list[str], required: Collection[str], lists: Collection[str]
) -> Iterator[Row]:
    headers = (
        (number, delimiter)
        for number, line in enumerate(lines[:20])
        for delimiter in ",;\t|"
        if {_name(cell) for cell in line.split(delimiter)} >= set(required)
    )
    start, delimiter = next(headers, (-1, ""))
    if not delimiter:
        first = next(number for number, line in enumerate(lines, 1) if line.strip())
        raise at_line(
            path,
            first,
            f"this is neither a JSON object nor a CSV header with {' and '.join(required)}.",
        )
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
            values = [
                _cell(
                    f"[{cell}]" if name in lists and cell.strip()[:1].isdigit() else cell,
                    delimiter != ",",
                )
                for name, cell in zip(names, cells, strict=False)
            ]
            yield Row(line, _named(path, line, list(zip(names, values, strict=False))), whole)
    except csv.Error as error:
        raise at_line(path, start + reader.line_num, f"this is not CSV ({error}).") from None


def read(path: Path, required: Collection[str], lists: Collection[str]) -> Iterator[Row]:
    """A CSV header is the line with the `required` names. Cells of `lists` need no brackets."""
    lines = ["" if _NO_DATA.fullmatch(line) else line for line in _text(path).split("\n")]
    first = next((line.strip() for line in lines if line.strip()), "{")
    return _json_rows(path, lines) if first[0] in "{[" else _csv_rows(path, lines, required, lists)
