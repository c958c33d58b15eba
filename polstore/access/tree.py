"""A proof as folders and files that are fetched when read: a Zarr hierarchy, and model files."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache, partial
from itertools import product
from typing import Any, TypeVar
from urllib.parse import quote

from polstore.access import models
from polstore.files.checkpoints import saved
from polstore.files.checkpoints.safetensors_format import Virtual
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.store import canonical
from polstore.store.arrays import Array, Raw, zarr_metadata
from polstore.store.objects import Ref, allocate

# A folder maps each member's name to a function that makes it, so nothing is fetched until needed.
Folder = dict[str, Callable[[], "Node"]]
# A file is a `Raw` of its bytes.
Node = Folder | Raw

_T = TypeVar("_T")
# Things to put into a folder, each with the parts of its path.
_Members = list[tuple[list[str], _T]]

_METADATA = "zarr.json"
_LONGEST_NAME = 200
_CHUNKS_AHEAD = 4


def segment(name: str) -> str:
    """Return a name escaped as one harmless part of a path. Different names stay different."""
    quoted = quote(name, safe="")
    if quoted.startswith((".", "__")) or quoted == _METADATA:
        quoted = f"%{ord(quoted[0]):02X}{quoted[1:]}"
    if len(quoted) > _LONGEST_NAME:
        return f"{quoted[:100]}%%{canonical.digest(name.encode())}"
    return quoted


def _path(key: str) -> list[str]:
    """Return the parts of the Zarr path for a checkpoint's key.

    A path's depth depends only on its first part, so no array's path leads through another array.
    """
    if key.startswith("file/"):
        return ["file", segment(key.removeprefix("file/").replace("/", ":") or "-")]
    known = re.fullmatch(r"(model|transient)/(.+)|(optimizer)/([^/]+)/(.+)/([^/]+)", key, re.DOTALL)
    parts = known.groups() if known else ("other", key)
    return [segment(part) for part in parts if part]


def find(folder: Folder, path: str) -> Node | None:
    """Return the file or folder at `path` below `folder`, or None if there is none."""
    node: Node = folder
    for name in filter(None, path.split("/")):
        if isinstance(node, Raw) or name not in node:
            return None
        node = node[name]()
    return node


def files(folder: Folder, prefix: str = "") -> Iterator[tuple[str, Raw]]:
    """Yield every file below `folder`, with its path after `prefix`."""
    for name, make in folder.items():
        node = make()
        if isinstance(node, Raw):
            yield prefix + name, node
        else:
            yield from files(node, f"{prefix}{name}/")


def _file(data: bytes) -> Raw:
    return Raw.of("uint8", (len(data),), data)


def _metadata(value: Any) -> Folder:
    """Return a folder whose only file is a zarr.json with that content."""
    return {_METADATA: lambda: _file(json.dumps(value, indent=1).encode())}


def _group(**attributes: Any) -> Folder:
    """Return an empty Zarr group with those attributes."""
    return _metadata({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _split(members: _Members[_T]) -> tuple[dict[str, _T], dict[str, _Members[_T]]]:
    """Return the members that lie directly in a folder, and the others by their subfolder."""
    here: dict[str, _T] = {}
    below: dict[str, _Members[_T]] = {}
    for (name, *rest), member in members:
        if rest:
            below.setdefault(name, []).append((rest, member))
        else:
            here[name] = member
    return here, below


def _folder_of(members: _Members[Raw]) -> Folder:
    """Return a folder with each file at its path."""
    here, below = _split(members)
    folder: Folder = {name: partial(Raw, *content) for name, content in here.items()}
    return folder | {name: cache(partial(_folder_of, own)) for name, own in below.items()}


class Tree:
    """One proof as folders and files, whose content is fetched only when it is read.

    Chunks are served decoded: checking one decodes it anyway, and its size is then known without
    fetching it. With `compressed` they are served as stored, and fetched when they are looked up.
    """

    def __init__(self, proof: Proof, *, compressed: bool = False) -> None:
        self._proof = proof
        self._compressed = compressed
        self._chunk = lru_cache(32)(self._decode)
        self._step = lru_cache(8)(self._step_group)
        self._model = lru_cache(8)(self._model_folder)

    def _decode(self, ref: Ref) -> memoryview:
        out = allocate(ref.size or 0)
        self._proof.store.read(ref, out)
        return out

    def _chunk_file(self, ref: Ref) -> Raw:
        if self._compressed:
            return _file(self._proof.store.read(ref))
        return Raw("uint8", (ref.size or 0,), lambda start, end: self._chunk(ref)[start:end])

    def _array(self, array: Array) -> Folder:
        """Return a Zarr array: its metadata, and a file for each chunk."""
        folder = _metadata(zarr_metadata(array, compressed=self._compressed))
        if array.inline:
            folder["c" + ".0" * len(array.shape)] = partial(_file, array.inline)
        elif array.chunks:
            sides = zip(array.shape, array.grid.chunk_shape, strict=True)
            counts = (-(-length // chunk) for length, chunk in sides)
            for place, ref in zip(product(*map(range, counts)), array.refs(), strict=True):
                folder[".".join(["c", *map(str, place)])] = partial(self._chunk_file, ref)
        return folder

    def _nested(self, members: _Members[Array]) -> Folder:
        """Return a Zarr group with each array at its path."""
        here, below = _split(members)
        arrays: Folder = {name: cache(partial(self._array, array)) for name, array in here.items()}
        groups: Folder = {name: cache(partial(self._nested, own)) for name, own in below.items()}
        return _group() | arrays | groups

    def _step_group(self, link: d.Link) -> Folder:
        """Return a checkpoint as a Zarr group."""
        checkpoint = self._proof.checkpoint(link)
        if self._compressed:
            self._proof.store.prefetch(
                ref for array in checkpoint.arrays.values() for ref in array.refs()
            )
        arrays = self._nested([(_path(key), array) for key, array in checkpoint.arrays.items()])
        return arrays | _group(step=link.step, values=checkpoint.values)

    def zarr(self, links: Iterable[d.Link] | None = None) -> Folder:
        """Return a Zarr hierarchy of the checkpoints in `links`, by default all that were kept.

        Arrays are at `<step>/model/<name>` and `<step>/optimizer/<index>/<name>/<field>`.
        """
        proof = self._proof
        header = proof.header
        chosen = models.kept(proof) if links is None else links
        steps: Folder = {models.label(proof, link): partial(self._step, link) for link in chosen}
        return _group(root=proof.root, run=header.name, signer=header.signer) | steps

    def _tensor(self, array: Array) -> Raw:
        """Return an array's bytes, whose chunks are fetched as they are read."""
        if array.inline is not None:
            return Raw.of(array.dtype, array.shape, array.inline)
        grid = array.grid
        refs = array.refs()

        def read(start: int, end: int) -> bytes:
            wanted = grid.covering(start, end)
            # Whoever reads past a tensor's first chunk probably wants all of it.
            ahead = _CHUNKS_AHEAD if wanted.stop > 1 else 0
            self._proof.store.prefetch(refs[wanted.start : wanted.stop + ahead])
            pieces = []
            for index in wanted:
                first, last = grid.span(index)
                chunk = self._chunk(refs[index])
                pieces.append(chunk[max(start - first, 0) : min(end, last) - first])
            return b"".join(pieces)

        return Raw(array.dtype, array.shape, read)

    def _model_file(self, link: d.Link) -> Virtual:
        is_outputs = models.label(self._proof, link) == "outputs"
        return Virtual(models.tensors(self._proof, None if is_outputs else link.step, self._tensor))

    def _saved_files(self, link: d.Link) -> Folder:
        contents = saved.contents(self._proof.store, self._proof.checkpoint(link))
        paths = models.file_paths(self._proof, link)
        return _folder_of([(path.split("/"), contents[name]) for name, path in paths.items()])

    def _model_folder(self, link: d.Link) -> Folder:
        """Return a checkpoint's folder. It has model.safetensors and, for a trainer, the files that
        it saved, at their own paths under `files`."""
        file = self._model_file(link)
        folder: Folder = {"model.safetensors": lambda: Raw("uint8", (file.size,), file.read)}
        if self._proof.trainer:
            folder["files"] = cache(partial(self._saved_files, link))
        return folder

    def everything(self) -> Folder:
        """Return the proof's folder in a mount: a folder for each kept checkpoint, and `zarr`."""
        proof = self._proof
        steps: Folder = {
            models.label(proof, link): partial(self._model, link) for link in models.kept(proof)
        }
        return steps | {"zarr": cache(self.zarr)}
