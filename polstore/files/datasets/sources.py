"""A dataset as its holder has it: equally long arrays, a table, or a folder of images.

None is held in memory. What cannot be read in place goes through a temporary file.
"""

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from polstore.errors import UsageError, first_line
from polstore.files import formats, reading
from polstore.files.checkpoints import pickles, safetensors_format
from polstore.files.datasets import pickled_rows, tables, token_files
from polstore.files.datasets.records import Records, as_raw
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_FORMATS = (
    "safetensors, .npz, .npy, .pt, Parquet, Arrow, CSV, JSON Lines, a .bin of tokens, a folder "
    "from `datasets`, or one of images"
)


def _chosen(path: Path, names: Collection[str], key: str | None) -> list[str]:
    """Return the names that have `key` as a word, as Keras's x_train has train. If none has, return
    all, provided that the whole dataset can count as that split."""
    named = [name for name in names if key in re.split(r"[\W_]", name)]
    if named:
        return named
    tables.require_whole(path, key, names)
    return [*names]


def _npy(path: Path, file: IO[bytes]) -> Raw | None:
    """Return the array in an open .npy file. None if it is text, which is left out as in a
    table."""
    shape, is_fortran, dtype = reading.npy_header(file)
    if dtype.kind in "SU":
        return None
    if dtype.name not in DTYPES:
        raise ValueError(f"it holds an array of {dtype}, and not of numbers")
    opened = reading.File(path, file)
    at = file.tell()
    raw = opened.tensor(dtype.name, shape, at)
    if raw.nbytes > opened.size - at:
        raise ValueError("it is truncated")
    if not is_fortran and dtype.byteorder != ">":
        return raw
    mapped = np.memmap(file, dtype, "r", at, shape, "F" if is_fortran else "C")
    return as_raw(dtype.name, shape, lambda start, end: mapped[start:end])


def _npz(path: Path, key: str | None) -> dict[str, Raw]:
    columns = {}
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        for name in _chosen(path, members, key):
            with archive.open(members[name]) as member, tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(member, copy)
                copy.seek(0)
                if raw := _npy(path, copy):
                    columns[name] = raw
    return columns


def _npy_files(path: Path, files: list[Path], key: str | None) -> dict[str, Raw]:
    columns = {}
    named = {file.stem: file for file in files}
    for name in _chosen(path, named, key):
        reading.beginning(named[name])  # Refuses a git-lfs pointer.
        with named[name].open("rb") as file:
            if raw := _npy(named[name], file):
                columns[name] = raw
    return columns


def _picked(path: Path, columns: dict[str, Raw], key: str | None) -> dict[str, Raw]:
    return {name: columns[name] for name in _chosen(path, columns, key)}


def _pickled(path: Path, key: str | None) -> dict[str, Raw]:
    """Return the columns of a file from torch.save. `key` is an entry of its dict, or else a word
    in the columns' names."""
    content = pickles.load(path).content
    if isinstance(content, Mapping) and key in content:
        return pickled_rows.columns(content[key])
    return _picked(path, pickled_rows.columns(content), key)


def _is_token_file(path: Path) -> bool:
    """Whether a file that looks like safetensors is a bare file of tokens. A token can look like
    the brace that begins a header, but the header's length then does not fit the file."""
    length = int.from_bytes(reading.beginning(path)[:8], "little")
    return path.suffix.lower() in token_files.SUFFIXES and length > path.stat().st_size


def _open(path: Path, key: str | None) -> dict[str, Raw] | Records:
    """Read a dataset with the reader that its first bytes and its name call for."""
    if path.is_dir():
        arrays = sorted(path.glob("*.npy"))
        return _npy_files(path, arrays, key) if arrays else tables.folder(path, key)
    is_named_otherwise = path.suffix.lower() in (*tables.TEXT_SUFFIXES, *_JSON_SUFFIXES)
    if safetensors_format.looks_like(path) and not is_named_otherwise and not _is_token_file(path):
        return _picked(path, safetensors_format.read(path), key)
    start = reading.beginning(path)
    if start.startswith(b"\x93NUMPY"):
        return _npy_files(path, [path], key)
    if start.startswith(b"PK") and pickles.is_archive(path):
        return _pickled(path, key)
    if start.startswith(b"PK") and path.suffix.lower() not in (".xlsx", ".ods"):
        return _npz(path, key)
    tables.require_whole(path, key)
    if start.startswith(b"PAR1"):
        return tables.parquet([path])
    if start.startswith((tables.ARROW_STREAM, tables.ARROW_FILE)):
        return tables.arrow(path)
    if path.suffix.lower() in tables.TEXT_SUFFIXES:
        return tables.csv(path)
    if name := formats.name_of(path):
        remedy = formats.remedy_for(name, f"Save it as one of these: {_FORMATS}.")
        raise UsageError(f"{path} is in the format {name}, which cannot be data. {remedy}")
    if path.suffix.lower() in _JSON_SUFFIXES or start.lstrip()[:2] == b'{"':
        return tables.json_records(path)
    if path.suffix.lower() in token_files.SUFFIXES and not reading.is_text(start):
        return token_files.Tokens(path)
    kind = "plain text, and not rows of numbers" if reading.is_text(start) else "in no known format"
    raise ValueError(f"it is {kind}" if start else "it is empty")


def load(file: str | os.PathLike[str]) -> dict[str, Raw] | Records:
    """Return the dataset at FILE or FILE:KEY, as equally long arrays by name or as a table.

    Arrays have the very types and shapes that training saw. A table leaves those open.
    """
    path, key = reading.file_and_key(file)
    try:
        with reading.explaining_errors(path):
            found = _open(path, key)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise UsageError(
            f"cannot use {path} as data: {first_line(error).rstrip('.')}. It may be {_FORMATS}."
        ) from None
    if isinstance(found, Records):
        return found
    # A single number is no column.
    found = {name: raw for name, raw in found.items() if raw.shape}
    lengths = {name: raw.shape[0] for name, raw in found.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise UsageError(
            f"the arrays in {path} must have equally many rows, and at least one. They have: "
            f"{', '.join(f'{name} {rows}' for name, rows in lengths.items()) or 'none'}. "
            "FILE:WORD takes those with that word in their names."
        )
    return dict(sorted(found.items()))


def read(file: str | os.PathLike[str]) -> dict[str, Raw]:
    """The dataset's columns, sorted by name."""
    found = load(file)
    return found.columns() if isinstance(found, Records) else found
