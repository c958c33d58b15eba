"""Parquet, CSV, folders from `datasets` and folders of images, each read by its own library."""

import codecs
import io
import os
import re
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from polstore.errors import UsageError
from polstore.files import reading
from polstore.files.records import Block, Records

TEXT_SUFFIXES = (".csv", ".tsv")
_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")
_ROWS_AT_ONCE = 256
_NUMBER = re.compile(r"""["' ]*[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?["' ]*""", re.IGNORECASE)


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise UsageError(
            f"this data needs the package {name.partition('.')[0]}. "
            "Install polstore's `data` extra."
        ) from None


def _pixels(file: Path | IO[bytes]) -> Block:
    """In RGB, as torchvision's ImageFolder has them."""
    with _library("PIL.Image").open(file) as image:
        return np.asarray(image.convert("RGB"))


def _numbers(column: Any) -> Block | str | None:
    """An Arrow column's values, or what is wrong with them. None if they are text or the like."""
    types, shape = _library("pyarrow").types, [len(column)]
    while True:
        column = getattr(column, "storage", column)
        if types.is_struct(column.type) and column.type.get_field_index("bytes") >= 0:
            images = [
                _pixels(io.BytesIO(each or b"")) for each in column.field("bytes").to_pylist()
            ]
            if len({image.shape for image in images}) > 1:
                return "has images of several sizes"
            return np.stack(images)
        if not hasattr(column.type, "value_type") or types.is_dictionary(column.type):
            break
        lengths = column.value_lengths().unique().to_pylist()
        shape.append(lengths[0] if len(lengths) == 1 and lengths[0] is not None else -1)
        column = column.flatten()
    if not any(
        test(column.type) for test in (types.is_integer, types.is_floating, types.is_boolean)
    ):
        return None
    if column.null_count or -1 in shape:
        return "has empty cells, or rows of several lengths"
    values: Block = column.to_numpy(zero_copy_only=False)
    return values.reshape(shape)


def _blocks(batches: Iterable[Any]) -> Iterator[dict[str, Block | str]]:
    for batch in filter(len, batches):
        pairs = zip(batch.schema.names, batch.columns, strict=True)
        found = ((name or "(unnamed)", _numbers(column)) for name, column in pairs)
        yield {name: values for name, values in found if values is not None}


def parquet(paths: list[Path]) -> Records:
    def batches() -> Iterator[Any]:
        for path in paths:
            reading.beginning(path)
            options = {"pre_buffer": False, "buffer_size": 1 << 20}
            with _library("pyarrow.parquet").ParquetFile(path, **options) as file:
                yield from file.iter_batches(_ROWS_AT_ONCE)

    return Records(paths[0], _blocks(batches()))


def csv(path: Path) -> Records:
    arrow, library = _library("pyarrow"), _library("pyarrow.csv")
    is_wide = reading.beginning(path).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with path.open(encoding="utf-16" if is_wide else "utf-8-sig", errors="replace") as file:
        first, second = file.readline().strip("\n"), file.readline()
    delimiter = next((each for each in "\t;" if each in first), ",")
    cells = first.split(delimiter)
    is_numbered = cells == [*map(str, range(len(cells)))]
    has_header = is_numbered or not all(map(_NUMBER.fullmatch, cells))

    def opened(types: dict[str, Any]) -> Any:
        return library.open_csv(
            path,
            library.ReadOptions(
                autogenerate_column_names=not has_header, encoding="utf-16" if is_wide else "utf8"
            ),
            library.ParseOptions(delimiter=delimiter),
            library.ConvertOptions(
                column_types=types, decimal_point="," if delimiter != "," and "," in second else "."
            ),
        )

    # Types are guessed from the first rows, and a column of whole numbers may not stay one.
    whole = [field.name for field in opened({}).schema if arrow.types.is_integer(field.type)]
    return Records(path, _blocks(opened(dict.fromkeys(whole, arrow.float64()))), from_text=True)


def _saved_dataset(path: Path, split: str | None) -> Records:
    saved = _library("datasets").load_from_disk(str(path))
    if isinstance(saved, dict):
        if (split := split or "train") not in saved:
            raise UsageError(f"name a split of {path}: {', '.join(f'{path}:{s}' for s in saved)}")
        saved = saved[split]
    parts = saved.with_format("arrow").iter(_ROWS_AT_ONCE)
    return Records(path, _blocks(batch for part in parts for batch in part.to_batches()))


def _images_in(folder: Path) -> Iterator[Path]:
    for parent, _, names in sorted(os.walk(folder, followlinks=True)):
        yield from (Path(parent, n) for n in sorted(names) if n.lower().endswith(_IMAGE_SUFFIXES))


def _images(path: Path) -> Iterator[dict[str, Block]]:
    """In ImageFolder's order. A label is the number of the subfolder, if there are any."""
    classes = sorted(each for each in path.iterdir() if each.is_dir())
    for label, folder in enumerate(classes or [path]):
        for file in _images_in(folder):
            reading.beginning(file)
            yield {"image": _pixels(file)[None]} | ({"label": np.array([label])} if classes else {})


def folder(path: Path, split: str | None) -> Records:
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        return _saved_dataset(path, split)
    if not (files := sorted(path.rglob("*.parquet"))):
        return Records(path, _images(path))
    chosen = [file for file in files if (split or "train") in str(file.relative_to(path))]
    if split and not chosen:
        raise ValueError(f"none of its files has {split} in its name")
    return parquet(chosen or files)
