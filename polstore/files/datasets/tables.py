"""Reads Parquet, Arrow, CSV, JSON, and folders from `datasets` or of images, as tables."""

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
# The first bytes of Arrow's two formats.
ARROW_STREAM = b"\xff\xff\xff\xff"
ARROW_FILE = b"ARROW1"
# A CSV's dialect is told from its lines up to about this many characters.
_SAMPLE = 1 << 18
_OTHER_SPLITS = ("test", "val", "valid", "validation", "dev", "eval")


def _library(name: str) -> Any:
    """Import an optional package, or raise `UsageError` with how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise UsageError(
            f"this data needs the package {name.partition('.')[0]}. "
            "Install polstore's `data` extra."
        ) from None


def has_word(name: str, word: str) -> bool:
    """Whether `word` is a word of `name`: train is one of x_train and train2, and not of
    pretrain."""
    after = r"(?!\d)" if word[-1:].isdigit() else r"(?![^\W\d_])"
    return bool(re.search(rf"(?<![^\W\d_]){re.escape(word)}{after}", name))


def require_whole(path: Path, split: str | None, names: Collection[str] = ()) -> None:
    """Raise `UsageError` unless all of a dataset can count as `split`, although none of its parts,
    the `names`, is called so.

    It can if its own name has that word. It also counts as train unless a part names another split.
    """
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
    """Return an image's pixels in RGB and not turned upright, as torchvision's ImageFolder does."""
    with _library("PIL.Image").open(file) as image:
        return np.asarray(image.convert("RGB"))


class _Pictures:
    """A reader of the images in a table, which turns them upright as `datasets` does.

    It converts them to RGB, as training mostly does, unless `is_native` keeps their own mode.
    `has_others` says whether any was neither RGB nor grey, and so cannot be had from RGB again.
    """

    def __init__(self, folder: Path, *, is_native: bool = False) -> None:
        self.folder = folder
        self._is_native = is_native
        self.has_others = False

    def pixels(self, file: Path | IO[bytes]) -> Block:
        with _library("PIL.Image").open(file) as stored:
            image = _library("PIL.ImageOps").exif_transpose(stored)
            self.has_others |= image.mode not in ("RGB", "L")
            return np.asarray(image if self._is_native else image.convert("RGB"))


def _image_column(cells: list[Any], pictures: _Pictures) -> Block | str:
    """Return a column of images as one array, or what is wrong with it. `datasets` keeps an image
    as its bytes or as its path, and a sound in the same way."""
    images = []
    for cell in (each or {} for each in cells):
        file: Path | IO[bytes] | None = io.BytesIO(cell.get("bytes") or b"")
        name = cell.get("path")
        if not cell.get("bytes") and isinstance(name, str):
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
    """Return cells of text as `Words`. If most but not all are numbers, return a fault that names
    the first other cell."""
    words = ["" if cell is None else cell for cell in cells]
    odd = [word for word in words if not dialect.is_number(word)]
    if odd and 2 * len(odd) < len(words):
        return f"has the cell {odd[0][:40]!r} among its numbers"
    return Words(words)


def _part(column: Any, pictures: _Pictures) -> Part | None:
    """Return an Arrow column's values, or what is wrong with them. None for dates and the like."""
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
            return _image_column(column.to_pylist(), pictures)
        if not hasattr(column.type, "value_type") or types.is_dictionary(column.type):
            break
        if column.null_count:
            return "has empty cells"
        lengths = column.value_lengths().to_numpy()
        shape.append(int(lengths[0]) if len({*lengths.tolist()}) == 1 else -1)
        column = column.flatten()
    kind = column.type
    if not (types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)):
        return None
    if column.null_count:
        return "has empty cells"
    values: Block = column.to_numpy(zero_copy_only=False)
    if -1 in shape:
        return Ragged(values, lengths) if len(shape) == 2 and lengths is not None else SEVERAL
    return values.reshape(shape)


def _blocks(batches: Iterable[Any], pictures: _Pictures) -> Iterator[dict[str, Part]]:
    """Yield each Arrow batch's columns by name. A name that comes again gets its column's number
    added, so that no column is lost."""
    for batch in filter(len, batches):
        block: dict[str, Part] = {}
        for place, (name, column) in enumerate(zip(batch.schema.names, batch.columns, strict=True)):
            if (part := _part(column, pictures)) is not None:
                name = name or "(unnamed)"
                block[f"{name} ({place + 1})" if name in block else name] = part
        yield block


def _table(path: Path, folder: Path, batches: Callable[[], Iterable[Any]]) -> Records:
    """Return the table of the Arrow batches that `batches()` gives. If an image was neither RGB nor
    grey, its `otherwise` reads the images in their own modes."""

    def as_stored() -> Records:
        return Records(path, _blocks(batches(), _Pictures(folder, is_native=True)))

    pictures = _Pictures(folder)
    table = Records(path, _blocks(batches(), pictures))
    table.otherwise = cache(as_stored) if pictures.has_others else None
    return table


def parquet(paths: list[Path]) -> Records:
    def batches() -> Iterator[Any]:
        for path in paths:
            reading.beginning(path)  # Refuses a git-lfs pointer.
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


def _json_values(path: Path) -> Iterator[Any]:
    """Yield the records of a file that is JSON Lines, or one JSON list of objects. A line that is
    no object becomes the field "row".

    Whole numbers are read as floats, since a column that begins with them may go on with fractions.
    """
    with path.open(encoding=reading.encoding_of(reading.beginning(path))) as file:
        lines = iter(partial(file.readline, limits.DOCUMENT_BYTES), "")
        for number, line in enumerate(lines, 1):
            try:
                value = json.loads(line, parse_int=float) if line.strip() else []
            except ValueError as error:
                if number > 1 or not line.lstrip().startswith("["):
                    raise ValueError(f"its line {number} is not JSON: {error}") from None
                value = json.loads(json.dumps(reading.json_in(path)), parse_int=float)
                file.read()
            if isinstance(value, list) and all(isinstance(each, dict) for each in value):
                yield from value
            elif isinstance(value, dict):
                yield value
            else:
                yield {"row": value}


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
    """Return a batch without the rows whose cells are all empty, which a spreadsheet saves as bare
    delimiters."""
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
    """Read a CSV file. By default its first lines tell whether it has a header, and if they leave
    that open, the table's `otherwise` reads it the other way."""
    pyarrow = _library("pyarrow")
    library = _library("pyarrow.csv")
    encoding = reading.encoding_of(reading.beginning(path))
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
                encoding="utf8" if encoding == "utf-8-sig" else encoding,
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
    """Read a folder from `save_to_disk` of `datasets`. Of several splits, the default is train."""
    saved = _library("datasets").load_from_disk(str(path))
    if isinstance(saved, dict):
        split = split or "train"
        if split not in saved:
            raise UsageError(f"name a split of {path}: {', '.join(f'{path}:{s}' for s in saved)}")
        saved = saved[split]
    else:
        require_whole(path, split)

    def batches() -> Iterator[Any]:
        for part in saved.with_format("arrow").iter(_ROWS_AT_ONCE):
            yield from part.to_batches()

    return _table(path, path, batches)


def _images_in(folder: Path) -> Iterator[Path]:
    """Yield the images below a folder in sorted order, without the `._` files in which macOS keeps
    another file's attributes."""
    for parent, _, names in sorted(os.walk(folder, followlinks=True)):
        images = (n for n in sorted(names) if n.lower().endswith(_IMAGE_SUFFIXES))
        yield from (Path(parent, name) for name in images if not name.startswith("._"))


def _lies_hidden(file: Path, folder: Path) -> bool:
    return any(map(_is_hidden, file.relative_to(folder).parts))


def _images(path: Path, *, hidden: bool) -> Iterator[dict[str, Block]]:
    """Yield a row for each image, in ImageFolder's order, and for hidden ones only if `hidden`. Its
    label is the number of its subfolder, if there are any."""

    def files(folder: Path) -> Iterator[Path]:
        return (file for file in _images_in(folder) if hidden or not _lies_hidden(file, path))

    folders = sorted(each for each in path.iterdir() if each.is_dir())
    classes = [each for each in folders if not _is_hidden(each.name) or any(files(each))]
    for label, folder in enumerate(classes or [path]):
        for file in files(folder):
            reading.beginning(file)  # Refuses a git-lfs pointer.
            row = {"image": _pixels(file)[None]}
            if classes:
                row["label"] = np.array([label])
            yield row


def _image_folder(path: Path, split: str | None) -> Records:
    """Read a folder of images, or its subfolder `split`.

    Hidden images are included, as by ImageFolder. Jupyter may have left them after the training, so
    the table's `otherwise` leaves them out.
    """
    if split and (path / split).is_dir():
        path /= split
    else:
        require_whole(path, split, [each.name for each in path.iterdir() if each.is_dir()])

    def visible() -> Records:
        return Records(path, _images(path, hidden=False))

    has_hidden = any(_lies_hidden(file, path) for file in _images_in(path))
    return Records(path, _images(path, hidden=True), otherwise=visible if has_hidden else None)


def folder(path: Path, split: str | None) -> Records:
    """Read one split of a folder that comes from `datasets`, or holds Parquet files or images."""
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        return _saved_dataset(path, split)
    files = sorted(path.rglob("*.parquet"))
    if not files:
        return _image_folder(path, split)
    files = [file for file in files if not _lies_hidden(file, path)] or files
    names = {file: str(file.relative_to(path)) for file in files}
    word = split or "train"
    chosen = [file for file in files if has_word(names[file], word)]
    # A part of a word will do too, as in training.parquet.
    chosen = chosen or [file for file in files if word in names[file]]
    if split and not chosen:
        raise ValueError(f"none of its files has {split} in its name")
    return parquet(chosen or files)
