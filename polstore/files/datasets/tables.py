"""Parquet, CSV, folders from `datasets` and folders of images, each read by its own library."""

import codecs
import io
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from polstore import limits
from polstore.errors import UsageError
from polstore.files import reading
from polstore.files.datasets import dialect
from polstore.files.datasets.records import SEVERAL, Block, Part, Ragged, Records, Words

TEXT_SUFFIXES = (".csv", ".tsv")
_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")
_ROWS_AT_ONCE = 256
ARROW_STREAM = b"\xff\xff\xff\xff"
ARROW_FILE = b"ARROW1"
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


def _pixels(file: Path) -> Block:
    """In RGB and as stored, which is how torchvision's ImageFolder has them."""
    with _library("PIL.Image").open(file) as image:
        return np.asarray(image.convert("RGB"))


class _Pictures:
    """Reads images as `datasets` does: turned upright, and in their own mode if `is_native`.
    Training mostly converts them to RGB after that. `has_others` says if any was neither that nor
    grey, which can be had from RGB again."""

    def __init__(self, folder: Path, *, is_native: bool = False) -> None:
        self.folder = folder
        self._is_native = is_native
        self.has_others = False

    def pixels(self, file: Path | IO[bytes]) -> Block:
        with _library("PIL.Image").open(file) as stored:
            image = _library("PIL.ImageOps").exif_transpose(stored)
            self.has_others |= image.mode not in ("RGB", "L")
            return np.asarray(image if self._is_native else image.convert("RGB"))


def _pictures(cells: list[Any], pictures: _Pictures) -> Block | str:
    """`datasets` keeps an image as its bytes or as its path, and a sound in the same way."""
    images = []
    for cell in (each or {} for each in cells):
        file: Path | IO[bytes] | None = io.BytesIO(cell.get("bytes") or b"")
        if not cell.get("bytes") and isinstance(name := cell.get("path"), str):
            file = next(filter(os.path.isfile, (pictures.folder / name, Path(name))), None)
        if file is None:
            return f"names the file {name!r:.200}, which is not there"
        try:
            images.append(pictures.pixels(file))
        except OSError:
            return "holds files that are not images"
    if len({image.shape for image in images}) > 1:
        return "has images of several sizes"
    return np.stack(images)


def _words(cells: list[Any]) -> Part:
    """A column of text may be one of numbers with a dirty cell."""
    words = ["" if cell is None else cell for cell in cells]
    odd = [word for word in words if not dialect.is_number(word)]
    if odd and 2 * len(odd) < len(words):
        return f"has the cell {odd[0][:40]!r} among its numbers"
    return Words(words)


def _part(column: Any, pictures: _Pictures) -> Part | None:
    """An Arrow column's values, or what is wrong with them. None for dates and the like."""
    types = _library("pyarrow").types
    shape = [len(column)]
    lengths = None
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_string(column.type) or types.is_large_string(column.type):
        return _words(column.to_pylist())
    while True:
        column = getattr(column, "storage", column)
        if types.is_struct(column.type) and column.type.get_field_index("bytes") >= 0:
            return _pictures(column.to_pylist(), pictures)
        if not hasattr(column.type, "value_type") or types.is_dictionary(column.type):
            break
        if column.null_count:
            return "has empty cells"
        lengths = column.value_lengths().to_numpy()
        shape.append(int(lengths[0]) if len({*lengths.tolist()}) == 1 else -1)
        column = column.flatten()
    if not any(
        test(column.type) for test in (types.is_integer, types.is_floating, types.is_boolean)
    ):
        return None
    if column.null_count:
        return "has empty cells"
    values: Block = column.to_numpy(zero_copy_only=False)
    if -1 in shape:
        return Ragged(values, lengths) if len(shape) == 2 and lengths is not None else SEVERAL
    return values.reshape(shape)


def _blocks(batches: Iterable[Any], pictures: _Pictures) -> Iterator[dict[str, Part]]:
    """Two columns may have one name, and neither may get lost."""
    for batch in filter(len, batches):
        block: dict[str, Part] = {}
        for place, (name, column) in enumerate(zip(batch.schema.names, batch.columns, strict=True)):
            if (part := _part(column, pictures)) is not None:
                name = name or "(unnamed)"
                block[f"{name} ({place + 1})" if name in block else name] = part
        yield block


def _table(path: Path, folder: Path, batches: Callable[[], Iterable[Any]]) -> Records:
    def as_stored() -> Records:
        return Records(path, _blocks(batches(), _Pictures(folder, is_native=True)))

    table = Records(path, _blocks(batches(), pictures := _Pictures(folder)))
    table.otherwise = cache(as_stored) if pictures.has_others else None
    return table


def parquet(paths: list[Path]) -> Records:
    def batches() -> Iterator[Any]:
        for path in paths:
            reading.beginning(path)
            options = {"pre_buffer": False, "buffer_size": 1 << 20}
            with _library("pyarrow.parquet").ParquetFile(path, **options) as file:
                yield from file.iter_batches(_ROWS_AT_ONCE)

    return _table(paths[0], paths[0].parent, batches)


def arrow(path: Path) -> Records:
    library = _library("pyarrow")
    is_stream = reading.beginning(path).startswith(ARROW_STREAM)

    def batches() -> Iterator[Any]:
        with library.OSFile(str(path)) as file:
            if is_stream:
                stored = library.ipc.open_stream(file)
            else:
                reader = library.ipc.open_file(file)
                stored = map(reader.get_batch, range(reader.num_record_batches))
            for batch in stored:
                starts = range(0, len(batch), _ROWS_AT_ONCE)
                yield from (batch.slice(at, _ROWS_AT_ONCE) for at in starts)

    return _table(path, path.parent, batches)


def _encoding(path: Path) -> str:
    is_wide = reading.beginning(path).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if is_wide else "utf-8-sig"


def _json_values(path: Path) -> Iterator[Any]:
    """Whole numbers are read as floats, since a column of them may not stay one."""
    with path.open(encoding=_encoding(path)) as file:
        lines = iter(partial(file.readline, limits.DOCUMENT_BYTES), "")
        for number, line in enumerate(lines, 1):
            try:
                value = json.loads(line, parse_int=float) if line.strip() else []
            except ValueError as error:
                if number > 1 or not line.lstrip().startswith("["):
                    raise ValueError(f"its line {number} is not JSON: {error}") from None
                value = json.loads(json.dumps(reading.json_in(path)), parse_int=float)
                file.read()
            # A file may also be one list of records.
            is_all = isinstance(value, list) and all(isinstance(each, dict) for each in value)
            yield from value if is_all else [value if isinstance(value, dict) else {"row": value}]


def json_records(path: Path) -> Records:
    pyarrow = _library("pyarrow")
    values = _json_values(path)

    def batches() -> Iterator[Any]:
        while rows := [*islice(values, _ROWS_AT_ONCE)]:
            names = {name: None for row in rows for name in row}
            try:
                yield pyarrow.record_batch({n: [row.get(n) for row in rows] for n in names})
            except pyarrow.ArrowException as error:
                raise ValueError(f"a field of its JSON has several types: {error}") from None

    return Records(path, _blocks(batches(), _Pictures(path.parent)), from_text=True)


def _without_blank_rows(batch: Any) -> Any:
    """A spreadsheet saves an empty row as its delimiters."""
    is_string = _library("pyarrow").types.is_string
    is_blank = np.ones(len(batch), bool)
    for column in batch.columns:
        if is_string(column.type):
            is_blank &= column.to_numpy(zero_copy_only=False) == ""
        else:
            is_blank &= column.is_null().to_numpy(zero_copy_only=False)
        if not is_blank.any():
            return batch
    return batch.filter(~is_blank)


def csv(path: Path, has_header: bool | None = None) -> Records:
    pyarrow = _library("pyarrow")
    library = _library("pyarrow.csv")
    encoding = _encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        written = dialect.of([file.readline(), file.readline(), *file.readlines(_SAMPLE)])
    otherwise = None
    if has_header is None:
        has_header = written.has_header
        otherwise = None if written.is_sure else partial(csv, path, not has_header)

    def opened(types: dict[str, Any]) -> Any:
        return library.open_csv(
            path,
            library.ReadOptions(
                autogenerate_column_names=not has_header,
                encoding="utf-16" if encoding == "utf-16" else "utf8",
            ),
            library.ParseOptions(
                delimiter=written.delimiter,
                invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
            ),
            library.ConvertOptions(column_types=types, decimal_point=written.decimal_point),
        )

    # Types are guessed from the first rows, and a column of whole numbers may not stay one.
    whole = [field.name for field in opened({}).schema if pyarrow.types.is_integer(field.type)]
    batches = opened(dict.fromkeys(whole, pyarrow.float64()))
    blocks = _blocks(map(_without_blank_rows, batches), _Pictures(path.parent))
    return Records(path, blocks, from_text=True, otherwise=otherwise)


def _saved_dataset(path: Path, split: str | None) -> Records:
    saved = _library("datasets").load_from_disk(str(path))
    if isinstance(saved, dict):
        if (split := split or "train") not in saved:
            raise UsageError(f"name a split of {path}: {', '.join(f'{path}:{s}' for s in saved)}")
        saved = saved[split]
    else:
        require_whole(path, split)

    def batches() -> Iterator[Any]:
        for part in saved.with_format("arrow").iter(_ROWS_AT_ONCE):
            yield from part.to_batches()

    return _table(path, path, batches)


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
    names = {file: str(file.relative_to(path)) for file in files}
    word = split or "train"
    chosen = [file for file in files if has_word(names[file], word)]
    # Such as training.parquet.
    chosen = chosen or [file for file in files if word in names[file]]
    if split and not chosen:
        raise ValueError(f"none of its files has {split} in its name")
    return parquet(chosen or files)
