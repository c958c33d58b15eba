"""Finds where the tensors lie in a trainer's files, and whether those files are whole.

It reads safetensors, torch.save, torch.distributed.checkpoint, .npz and .npy. It runs no pickle,
and needs no torch.
"""

import io
import json
import posixpath
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

from blake3 import blake3

from polstore.errors import PolstoreError, UsageError, first_line
from polstore.files import reading
from polstore.files.checkpoints import inert, pickles, safetensors_format
from polstore.proof.documents import usual_strides
from polstore.store.arrays import Raw, checked_nbytes
from polstore.store.dtypes import DTYPES

Kind = Literal["safetensors", "torch", "shards", "numpy", "pickle", "code", "text", "other"]
# The keys that lead to a value in a loaded file, outermost first.
Trail = tuple[str, ...]

# Pickles and JSON files are read whole, up to this size.
_PARSED_BYTES = 16 << 20
# An empty file with one of these suffixes has not been written yet.
_NEVER_EMPTY = (".pt", ".pth", ".ckpt", ".tar", ".npz", ".npy", ".pkl", ".safetensors", ".json")
_LONGEST_NAME = 400
_DEPTH = 64


class Torn(UsageError):
    """A file is damaged, or has not been written to its end yet."""


class View(NamedTuple):
    """A tensor as a loader gets it: some elements of the stored tensor named `of`.

    In a distributed checkpoint it is the part from `corner` of a tensor with the shape `whole`.
    """

    of: str
    dtype: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0
    flags: tuple[str, ...] = ()
    corner: tuple[int, ...] = ()
    whole: tuple[int, ...] | None = None


class Anatomy(NamedTuple):
    """What one file holds, and where.

    `tensors` are the stored tensors, and `places` says at which byte each uncompressed one begins.
    `views` has what a loader gets, by the trail of keys that leads there. `classes` are the names
    that unpickling would import, and `plain` is a digest of the values that are no tensors.
    """

    kind: Kind
    tensors: Mapping[str, Raw] = {}
    places: Mapping[str, int] = {}
    views: tuple[tuple[Trail, View], ...] = ()
    classes: frozenset[str] = frozenset()
    plain: str = ""

    def spans(self) -> list[tuple[int, int]]:
        """Return the first byte and the size of each uncompressed tensor, in the file's order."""
        return sorted((at, self.tensors[name].nbytes) for name, at in self.places.items())


class _ShardItem(NamedTuple):
    """One small archive in a shard of a distributed checkpoint. It begins `at` that byte, and its
    `views` have their trails and corners in the whole checkpoint."""

    label: str
    at: int
    anatomy: Anatomy
    views: list[tuple[Trail, View]]


def _tensor_at(file: Raw, dtype: str, shape: tuple[int, ...], at: int) -> Raw:
    """Return the tensor that begins at the byte `at` of `file`, or raise if it does not fit."""
    if at < 0 or at + checked_nbytes(dtype, shape) > file.nbytes:
        raise ValueError("a tensor reaches past the end")
    return Raw(dtype, shape, lambda start, end: file.read(at + start, at + end))


def _name(trail: Trail) -> str:
    """Return a tensor's name: its keys joined by dots, or their digest if that is too long."""
    name = ".".join(trail) or "tensor"
    return name if len(name) <= _LONGEST_NAME else blake3(name.encode()).hexdigest()


def _safetensors(file: Raw) -> Anatomy:
    entries, metadata = safetensors_format.header(file)
    keys = {name: _name((name,)) for name in entries}
    tensors = {keys[name]: _tensor_at(file, *entry) for name, entry in entries.items()}
    places = {keys[name]: at for name, (_, _, at) in entries.items()}
    views = []
    for name, key in keys.items():
        raw = tensors[key]
        views.append(((name,), View(key, raw.dtype, raw.shape, usual_strides(raw.shape))))
    plain = blake3(json.dumps(metadata, sort_keys=True).encode()).hexdigest()
    return Anatomy("safetensors", tensors, places, tuple(views), plain=plain)


def _leaves(value: Any, trail: Trail, seen: set[int]) -> Iterator[tuple[Trail, Any]]:
    """Yield each value of an unpickled file that holds no others, with the keys that lead to it."""
    if isinstance(value, pickles.Strided) or not isinstance(value, dict | list | tuple):
        yield trail, value
        return
    if id(value) in seen or len(trail) > _DEPTH:
        return
    seen.add(id(value))
    children = [*value.items()] if isinstance(value, dict) else [*enumerate(value)]
    if isinstance(value, inert.Inert):
        children += [("(arguments)", value.args), ("(state)", value.state)]
    for key, child in children:
        yield from _leaves(child, (*trail, _spelled(key)), seen)


def _spelled(value: Any) -> str:
    """Return a value as text that is the same in every process, which its `repr` need not be."""
    if isinstance(value, str | int | float | bytes | bytearray | None):
        return str(value)
    return str(getattr(value, "name", type(value).__name__))


def _torch(path: str, file: Raw, archive: zipfile.ZipFile) -> Anatomy:
    """Return the anatomy of a file from torch.save. Each storage is one stored tensor."""
    unpickler = pickles.Archive(Path(path), archive, file.read, lambda strided: strided)
    leaves = [*_leaves(unpickler.load(), (), set())]
    found = [(trail, leaf) for trail, leaf in leaves if isinstance(leaf, pickles.Strided)]
    # A storage takes its name from the first tensor in it, and its shape if that one fills it.
    owners = {each.storage.entry: (trail, each) for trail, each in reversed(found)}
    names = {}
    tensors: dict[str, Raw] = {}
    places = {}
    for entry, storage in unpickler.storages.items():
        trail, owner = owners.get(entry, (("(storage)", entry.rpartition("/")[2]), None))
        dtype = owner.dtype if owner else storage.dtype
        shape: tuple[int, ...] = (storage.size // DTYPES[dtype].width,)
        if owner and owner.is_plain and prod(owner.shape) == shape[0]:
            shape = owner.shape
        name = _name(trail)
        if name in tensors:
            name = _name((*trail, entry))
        names[entry] = name
        tensors[name] = Raw(dtype, shape, storage.read)
        if storage.at is not None:
            places[name] = storage.at
    views = (
        (trail, View(names[s.storage.entry], s.dtype, s.shape, s.strides, s.offset, s.flags))
        for trail, s in found
    )
    plain = [(trail, _spelled(leaf)) for trail, leaf in leaves]
    digest = blake3(ascii(plain).encode()).hexdigest()
    return Anatomy("torch", tensors, places, tuple(views), frozenset(unpickler.named), digest)


def _array_header(stream: IO[bytes]) -> tuple[str | None, tuple[int, ...], bool]:
    """Return a .npy file's type, its shape and whether it is in Fortran's order. The type is None
    for what no tensor holds, such as objects and texts."""
    shape, is_fortran, dtype = reading.npy_header(stream)
    # NumPy writes bfloat16 as two raw bytes.
    name = "bfloat16" if dtype.str == "|V2" and not dtype.names else dtype.name
    is_known = name in DTYPES and dtype.isnative
    return (name if is_known else None), shape, is_fortran


def _inflated(stream: IO[bytes], dtype: str, shape: tuple[int, ...]) -> Raw:
    """Return the compressed array that begins where `stream` is. It is decompressed on demand."""
    header = stream.tell()

    def read(start: int, end: int) -> bytes:
        with suppress(Exception):
            stream.seek(header + start)
            data = stream.read(end - start)
            if len(data) == end - start:
                return data
        raise Torn("a compressed array is damaged, or changed while it was read.")

    checked_nbytes(dtype, shape)
    return Raw(dtype, shape, read)


def _arrays(file: Raw, streams: Mapping[str, tuple[IO[bytes], int | None]]) -> Anatomy:
    """Return the anatomy of a .npy or .npz file. `streams` has each array's .npy file, and the byte
    of `file` at which that begins, or None if it is compressed."""
    tensors = {}
    places = {}
    views = []
    classes: set[str] = set()
    plain = blake3()
    for name, (stream, at) in streams.items():
        dtype, shape, is_fortran = _array_header(stream)
        if dtype is None:
            content = stream.read(_PARSED_BYTES)
            plain.update(content)
            classes |= _pickle(name, content).classes
            continue
        stored = shape[::-1] if is_fortran else shape
        key = _name((name,))
        if at is None:
            tensors[key] = _inflated(stream, dtype, stored)
        else:
            places[key] = at + stream.tell()
            tensors[key] = _tensor_at(file, dtype, stored, places[key])
        strides = usual_strides(stored)
        views.append(((name,), View(key, dtype, shape, strides[::-1] if is_fortran else strides)))
    return Anatomy("numpy", tensors, places, tuple(views), frozenset(classes), plain.hexdigest())


def _archive(path: str, file: Raw) -> Anatomy:
    """Return the anatomy of a zip archive, which may be a .npz or come from torch.save."""
    archive = zipfile.ZipFile(reading.Stream(file))
    entries = archive.infolist()
    if entries and all(entry.filename.endswith(".npy") for entry in entries):
        if len({entry.filename for entry in entries}) < len(entries):
            return Anatomy("other")
        streams = {
            entry.filename[:-4]: (archive.open(entry), pickles.place_of(entry, file.read))
            for entry in entries
        }
        return _arrays(file, streams)
    try:
        return _torch(path, file, archive)
    except inert.CarriesCode:
        return Anatomy("code")
    except PolstoreError:
        raise
    except Exception:  # The archive is whole, and of some other kind.
        return Anatomy("other")


def _pickle(path: str, content: bytes) -> Anatomy:
    """Return the anatomy of a bare pickle, which lists only the classes that it names."""
    try:
        unpickler = inert.Unpickler(Path(path), content, {})
        unpickler.load()
    except inert.CarriesCode:
        return Anatomy("code", classes=frozenset(["(code)"]))
    except Exception:
        return Anatomy("other")
    kind: Kind = "pickle" if unpickler.has_ended else "other"
    return Anatomy(kind, classes=frozenset(unpickler.named))


def _require_json(content: bytes) -> None:
    """Raise ValueError unless the content is JSON or JSON Lines."""
    try:
        json.loads(content)
    except ValueError:
        for line in content.splitlines():
            json.loads(line)


def _single_file(path: str, file: Raw) -> Anatomy:
    """Return the anatomy of a file that needs no other to be read, or raise if it is not whole."""
    size = file.nbytes
    front = bytes(file.read(0, min(size, 4096)))
    may_be_short_json = size > 0 and path.endswith(".json")
    if size < 4 and path.endswith(_NEVER_EMPTY) and not may_be_short_json:
        raise ValueError("it is empty")
    if front.startswith(b"PK\x03\x04"):
        return _archive(path, file)
    if path.endswith(".safetensors") or (front[8:9] == b"{" and front[5:8] == b"\0\0\0"):
        return _safetensors(file)
    if front.startswith(b"\x93NUMPY"):
        return _arrays(file, {"array": (io.BufferedReader(reading.Stream(file)), 0)})
    if front.startswith(b"\x80") and size <= _PARSED_BYTES:
        content = bytes(file.whole())
        found = _pickle(path, content)
        if found.kind == "other" and path.endswith(".pkl") and not content.endswith(b"."):
            raise ValueError("its pickle does not end")
        return found
    if path.endswith(".json") and size <= _PARSED_BYTES:
        _require_json(bytes(file.whole()))
    return Anatomy("text" if reading.is_text(front) else "other")


def _shards(name: str, files: Mapping[str, Raw]) -> dict[str, Anatomy]:
    """Return the anatomies of a distributed checkpoint's index, `name`, and of the shards that it
    lists. Each shard is many small archives."""
    if files[name].nbytes > 16 * _PARSED_BYTES:
        raise ValueError("it is too large for an index")
    index = inert.Unpickler(Path(name), bytes(files[name].whole()), {"torch.Size": tuple})
    about = index.load().state
    items: dict[str, list[_ShardItem]] = {}
    for item, place in about["storage_data"].items():
        fqn = item.state["fqn"]
        where = place.state
        shard = posixpath.join(posixpath.dirname(name), where["relative_path"])
        piece = _tensor_at(files[shard], "uint8", (where["length"],), where["offset"])
        found = _single_file(shard, piece)
        corner = tuple(item.state.get("offset") or ())
        size = (about["state_dict_metadata"][fqn].state or {}).get("size")
        label = _name((fqn + (str([*corner]) if any(corner) else ""),))
        front = tuple(map(_spelled, (about.get("planner_data") or {}).get(fqn, (fqn,))))
        views = [
            ((*front, *trail), view._replace(corner=corner, whole=tuple(size)) if size else view)
            for trail, view in found.views
        ]
        items.setdefault(shard, []).append(_ShardItem(label, where["offset"], found, views))
    shards = {shard: _joined(own) for shard, own in items.items()}
    return shards | {name: Anatomy("pickle", classes=frozenset(index.named))}


def _joined(items: list[_ShardItem]) -> Anatomy:
    """Return the anatomy of a shard that consists of these items."""
    tensors: dict[str, Raw] = {}
    places: dict[str, int] = {}
    views = []
    classes: set[str] = set()
    plain = blake3()
    for label, at, found, own_views in sorted(items, key=lambda item: item.label):
        names = {n: label if n == "tensor" else _name((label, n)) for n in found.tensors}
        tensors |= {names[name]: raw for name, raw in found.tensors.items()}
        places |= {names[name]: at + place for name, place in found.places.items()}
        views += [(trail, view._replace(of=names[view.of])) for trail, view in own_views]
        classes |= found.classes
        if found.kind != "torch":
            classes.add(f"({found.kind})")
        plain.update(found.plain.encode())
    return Anatomy("shards", tensors, places, tuple(views), frozenset(classes), plain.hexdigest())


def _require_no_overlap(found: Anatomy, size: int) -> None:
    end = 0
    for at, nbytes in found.spans():
        if at < end or at + nbytes > size:
            raise ValueError("its tensors overlap, or reach past its end")
        end = at + nbytes


def dissect(files: Mapping[str, Raw], paths: Mapping[str, str]) -> dict[str, Anatomy]:
    """Return the anatomy of each file of one checkpoint. Raises `Torn` if any is not whole. Both
    arguments and the result go by the files' names."""
    found: dict[str, Anatomy] = {}
    for name in sorted(files, key=lambda name: name.endswith(".distcp")):
        folder = posixpath.dirname(name)
        try:
            if name == posixpath.join(folder, ".metadata"):
                found |= _shards(name, files)
            elif not name.endswith(".distcp"):
                found[name] = _single_file(paths[name], files[name])
            elif posixpath.join(folder, ".metadata") not in files:
                raise ValueError("it has no .metadata beside it")
            _require_no_overlap(found.setdefault(name, Anatomy("other")), files[name].nbytes)
        except inert.CarriesCode:
            found[name] = Anatomy("code")
        except PolstoreError:
            raise
        except Exception as error:
            raise Torn(f"{paths[name]} is not whole ({first_line(error)[:100]}).") from None
    return found
