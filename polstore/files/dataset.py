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
from polstore.files import pickled_rows, pickles, reading, safetensors_format, tables
from polstore.files.records import Records, as_raw
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

_FORMATS = (
    "safetensors, .npz, .npy, .pt, Parquet, Arrow, CSV, a folder from `datasets`, or one of images"
)


def _chosen(path: Path, names: Collection[str], key: str | None) -> list[str]:
    """Keras calls its arrays x_train and the like."""
    if not (named := [name for name in names if key in re.split(r"[\W_]", name)]):
        tables.require_whole(path, key, names)
    return named or [*names]


def _npy(path: Path, file: IO[bytes]) -> Raw | None:
    """None for text, which is left out as a table's is."""
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    )
    shape, is_fortran, dtype = read_header(file)
    if dtype.kind in "SU":
        return None
    if dtype.name not in DTYPES:
        raise ValueError(f"it holds an array of {dtype}, and not of numbers")
    opened, at = reading.File(path, file), file.tell()
    if (raw := opened.tensor(dtype.name, shape, at)).nbytes > opened.size - at:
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
    columns, named = {}, {file.stem: file for file in files}
    for name in _chosen(path, named, key):
        reading.beginning(named[name])
        with named[name].open("rb") as file:
            if raw := _npy(named[name], file):
                columns[name] = raw
    return columns


def _picked(path: Path, columns: dict[str, Raw], key: str | None) -> dict[str, Raw]:
    return {name: columns[name] for name in _chosen(path, columns, key)}


def _pickled(path: Path, key: str | None) -> dict[str, Raw]:
    content = pickles.load(path).content
    if isinstance(content, Mapping) and key in content:
        return pickled_rows.columns(content[key])
    return _picked(path, pickled_rows.columns(content), key)


def _open(path: Path, key: str | None) -> dict[str, Raw] | Records:
    if path.is_dir():
        arrays = sorted(path.glob("*.npy"))
        return _npy_files(path, arrays, key) if arrays else tables.folder(path, key)
    if safetensors_format.looks_like(path) and path.suffix not in tables.TEXT_SUFFIXES:
        return _picked(path, safetensors_format.read(path), key)
    start = reading.beginning(path)
    if start.startswith(b"\x93NUMPY"):
        return _npy_files(path, [path], key)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            is_pickled = any(name.endswith("/data.pkl") for name in archive.namelist())
        return _pickled(path, key) if is_pickled else _npz(path, key)
    tables.require_whole(path, key)
    if start.startswith(b"PAR1"):
        return tables.parquet([path])
    if start.startswith((tables.ARROW_STREAM, tables.ARROW_FILE)):
        return tables.arrow(path)
    if path.suffix.lower() in tables.TEXT_SUFFIXES:
        return tables.csv(path)
    raise ValueError("it is truncated, or in no format that is known here")


def load(file: str | os.PathLike[str]) -> dict[str, Raw] | Records:
    """Arrays have the very types and shapes that training saw. A table leaves those open."""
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
