"""Parquet, CSV, folders from `datasets` and folders of images, each read by its own library."""

import codecs
import io
import os
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from polstore.errors import UsageError
from polstore.files import dialect, reading
from polstore.files.records import Block, Records

TEXT_SUFFIXES = (".csv", ".tsv")
_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")
_ROWS_AT_ONCE = 256
ARROW_STREAM, ARROW_FILE = b"\xff\xff\xff\xff", b"ARROW1"
# A CSV's dialect is told from its lines up to about this many characters.
_SAMPLE = 1 << 18
_OTHER_SPLITS = ("test", "val", "valid", "validation", "dev", "eval")


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise UsageError(
            f"this data needs the package {name.partition('.')[0]}. "
            "Install polstore's `data` extra."
        ) from None


def has_word(name: str, word: str) -> bool:
    """train is a word of x_train and of train2, and not of pretrain."""
    after = r"(?!\d)" if word[-1:].isdigit() else r"(?![^\W\d_])"
    return bool(re.search(rf"(?<![^\W\d_]){re.escape(word)}{after}", name))


def require_whole(path: Path, split: str | None, names: Collection[str] = ()) -> None:
    """For data with no part of that name. All of it counts as train, unless it says otherwise."""
    if not split or has_word(path.name, split):
        return
    if split != "train" or any(has_word(n, s) for n in names for s in _OTHER_SPLITS):
        parts = f" It has {', '.join(sorted(names)[:20])}." if names else ""
        raise UsageError(
            f"nothing in {path} has {split} in its name.{parts} Name what it has, or leave "
            f":{split} out."
        )


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _pixels(file: Path | IO[bytes]) -> Block:
    """In RGB, as torchvision's ImageFolder has them."""
    with _library("PIL.Image").open(file) as image:
        return np.asarray(image.convert("RGB"))


def _pictures(cells: list[Any], folder: Path) -> Block | str:
    """`datasets` keeps an image as its bytes or as its path, and a sound in the same way."""
    images = []
    for cell in (each or {} for each in cells):
        file: Path | IO[bytes] | None = io.BytesIO(cell.get("bytes") or b"")
        if not cell.get("bytes") and isinstance(name := cell.get("path"), str):
            file = next(filter(os.path.isfile, (folder / name, Path(name))), None)
        if file is None:
            return f"names the file {name!r:.200}, which is not there"
        try:
            images.append(_pixels(file))
        except OSError:
            return "holds files that are not images"
    if len({image.shape for image in images}) > 1:
        return "has images of several sizes"
    return np.stack(images)


def _numbers(column: Any, folder: Path) -> Block | str | None:
    """An Arrow column's values, or what is wrong with them. None if they are text or the like."""
    types, shape = _library("pyarrow").types, [len(column)]
    while True:
        column = getattr(column, "storage", column)
        if types.is_struct(column.type) and column.type.get_field_index("bytes") >= 0:
            return _pictures(column.to_pylist(), folder)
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


def _blocks(batches: Iterable[Any], folder: Path) -> Iterator[dict[str, Block | str]]:
    for batch in filter(len, batches):
        pairs = zip(batch.schema.names, batch.columns, strict=True)
        found = ((name or "(unnamed)", _numbers(column, folder)) for name, column in pairs)
        yield {name: values for name, values in found if values is not None}


def parquet(paths: list[Path]) -> Records:
    def batches() -> Iterator[Any]:
        for path in paths:
            reading.beginning(path)
            options = {"pre_buffer": False, "buffer_size": 1 << 20}
            with _library("pyarrow.parquet").ParquetFile(path, **options) as file:
                yield from file.iter_batches(_ROWS_AT_ONCE)

    return Records(paths[0], _blocks(batches(), paths[0].parent))


def arrow(path: Path) -> Records:
    library, is_stream = _library("pyarrow"), reading.beginning(path).startswith(ARROW_STREAM)
    with library.OSFile(str(path)) as file:
        if is_stream:
            batches = library.ipc.open_stream(file)
        else:
            reader = library.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        parts = (
            b.slice(at, _ROWS_AT_ONCE) for b in batches for at in range(0, len(b), _ROWS_AT_ONCE)
        )
        return Records(path, _blocks(parts, path.parent))


def csv(path: Path, has_header: bool | None = None) -> Records:
    pyarrow, library = _library("pyarrow"), _library("pyarrow.csv")
    is_wide = reading.beginning(path).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with path.open(encoding="utf-16" if is_wide else "utf-8-sig", errors="replace") as file:
        written = dialect.of([file.readline(), file.readline(), *file.readlines(_SAMPLE)])
    otherwise = None
    if has_header is None:
        has_header = written.has_header
        otherwise = None if written.is_sure else partial(csv, path, not has_header)

    def opened(types: dict[str, Any]) -> Any:
        return library.open_csv(
            path,
            library.ReadOptions(
                autogenerate_column_names=not has_header, encoding="utf-16" if is_wide else "utf8"
            ),
            library.ParseOptions(delimiter=written.delimiter),
            library.ConvertOptions(column_types=types, decimal_point=written.decimal_point),
        )

    # Types are guessed from the first rows, and a column of whole numbers may not stay one.
    whole = [field.name for field in opened({}).schema if pyarrow.types.is_integer(field.type)]
    blocks = _blocks(opened(dict.fromkeys(whole, pyarrow.float64())), path.parent)
    return Records(path, blocks, from_text=True, otherwise=otherwise)


def _saved_dataset(path: Path, split: str | None) -> Records:
    saved = _library("datasets").load_from_disk(str(path))
    if isinstance(saved, dict):
        if (split := split or "train") not in saved:
            raise UsageError(f"name a split of {path}: {', '.join(f'{path}:{s}' for s in saved)}")
        saved = saved[split]
    else:
        require_whole(path, split)
    parts = saved.with_format("arrow").iter(_ROWS_AT_ONCE)
    return Records(path, _blocks((batch for part in parts for batch in part.to_batches()), path))


def _images_in(folder: Path) -> Iterator[Path]:
    """Without the files in which macOS keeps another's attributes."""
    for parent, _, names in sorted(os.walk(folder, followlinks=True)):
        images = (n for n in sorted(names) if n.lower().endswith(_IMAGE_SUFFIXES))
        yield from (Path(parent, name) for name in images if not name.startswith("._"))


def _lies_hidden(file: Path, folder: Path) -> bool:
    return any(map(_is_hidden, file.relative_to(folder).parts))


def _images(path: Path, *, hidden: bool) -> Iterator[dict[str, Block]]:
    """In ImageFolder's order. A label is the number of the subfolder, if there are any."""

    def files(folder: Path) -> Iterator[Path]:
        return (file for file in _images_in(folder) if hidden or not _lies_hidden(file, path))

    folders = sorted(each for each in path.iterdir() if each.is_dir())
    classes = [each for each in folders if not _is_hidden(each.name) or any(files(each))]
    for label, folder in enumerate(classes or [path]):
        for file in files(folder):
            reading.beginning(file)
            yield {"image": _pixels(file)[None]} | ({"label": np.array([label])} if classes else {})


def _image_folder(path: Path, split: str | None) -> Records:
    """ImageFolder reads hidden images too, but Jupyter may have left them after the training."""
    if split and (path / split).is_dir():
        path /= split
    else:
        require_whole(path, split, [each.name for each in path.iterdir() if each.is_dir()])

    def visible() -> Records:
        return Records(path, _images(path, hidden=False))

    has_hidden = any(_lies_hidden(file, path) for file in _images_in(path))
    return Records(path, _images(path, hidden=True), otherwise=visible if has_hidden else None)


def folder(path: Path, split: str | None) -> Records:
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        return _saved_dataset(path, split)
    files = sorted(path.rglob("*.parquet"))
    if not (files := [file for file in files if not _lies_hidden(file, path)] or files):
        return _image_folder(path, split)
    names, word = {file: str(file.relative_to(path)) for file in files}, split or "train"
    chosen = [file for file in files if has_word(names[file], word)]
    # Such as training.parquet.
    chosen = chosen or [file for file in files if word in names[file]]
    if split and not chosen:
        raise ValueError(f"none of its files has {split} in its name")
    return parquet(chosen or files)
