"""Reads the texts to look for, and turns them into tokens with the auditor's tokenizer."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from polstore.errors import UsageError, first_line

Tokenizer = Callable[[list[str]], list[list[int]]]


def _decoded(path: Path) -> str:
    """Return the text of a UTF-8 file, or of a marked UTF-16 one, with Unix line ends."""
    content = path.read_bytes()
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise UsageError(f"{path} is not text in UTF-8. Save it in that encoding.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _records(path: Path) -> list[Any]:
    """Return a table's records, the values in a JSON file, or any other file's non-blank lines."""
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        return list(import_module("pyarrow.parquet").read_table(path).to_pylist())
    text = _decoded(path)
    if suffix in (".csv", ".tsv"):
        heading = text.partition("\n")[0]
        delimiter = "\t" if suffix == ".tsv" else max(",;\t", key=heading.count)
        return [*csv.DictReader(io.StringIO(text), delimiter=delimiter)]
    lines = [line for line in text.split("\n") if line.strip()]
    if suffix == ".json" and text.lstrip().startswith("["):
        return list(json.loads(text))
    if suffix in (".json", ".jsonl", ".ndjson"):
        return [json.loads(line) for line in lines]
    return lines


def _longest_column(path: Path, records: Sequence[dict[str, Any]]) -> str:
    """Return the name of the column with the most text."""
    names = [name for name, value in records[0].items() if isinstance(value, str)]
    if not names:
        raise UsageError(f"{path} has no column of text. For rows of numbers, drop --tokenizer.")
    return max(names, key=lambda name: sum(len(str(each.get(name) or "")) for each in records))


def read(path: Path, column: str | None) -> tuple[list[str], str]:
    """Return the texts at `path`, and what a message calls them, such as "lines".

    A text is a line of a text file, a file of a folder, or a record's value in `column`, which by
    default is the one with the most text.
    """
    if path.is_dir():
        files = sorted(each for each in path.rglob("*") if each.is_file())
        return [*map(_decoded, files)], "files"
    try:
        records = _records(path)
    except ImportError:
        raise UsageError(f"reading {path} needs polstore's `data` extra. Install it.") from None
    except (ValueError, csv.Error) as error:
        raise UsageError(f"cannot read {path}: {first_line(error)}. Mend the file.") from None
    if all(isinstance(each, str) for each in records):
        return records, "lines"
    if not all(isinstance(each, dict) for each in records):
        raise UsageError(f"{path} must hold texts, or records that all have fields.")
    column = column or _longest_column(path, records)
    for number, each in enumerate(records, 1):
        if not isinstance(each.get(column), str):
            raise UsageError(
                f"record {number} of {path} has no text in {column}. Choose a --column of: "
                f"{', '.join(map(str, each))}."
            )
    return [each[column] for each in records], f"texts in the column {column}"


def tokenizer(name: str) -> Tokenizer:
    """Return a function that turns texts into tokens, and adds no special ones.

    `name` is `bytes`, a tokenizer.json, or whatever transformers loads without remote code.
    """
    if name == "bytes":
        return lambda texts: [[*text.encode()] for text in texts]
    try:
        import transformers
    except ImportError:
        raise UsageError("--tokenizer needs polstore's `transformers` extra. Install it.") from None
    try:
        loaded: Any = (
            transformers.PreTrainedTokenizerFast(tokenizer_file=name)
            if Path(name).is_file()
            else transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        )
    except Exception as error:  # The library tokenizers raises no narrower kind.
        raise UsageError(
            f"cannot load the tokenizer {name}: {first_line(error)} Give a model's folder or "
            "name, a tokenizer.json, or `bytes`."
        ) from None
    return lambda texts: loaded(texts, add_special_tokens=False, verbose=False)["input_ids"]
