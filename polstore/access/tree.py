"""A proof as folders and files that are fetched when read: a Zarr hierarchy, and model files."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache, partial
from itertools import product
from typing import Any
from urllib.parse import quote

from polstore.access import models
from polstore.files.checkpoints import saved
from polstore.files.checkpoints.safetensors_format import Virtual
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.store import canonical
from polstore.store.arrays import Array, Raw, zarr_metadata
from polstore.store.objects import Ref, allocate

# A file is its bytes. A folder says how to make each of its members.
Folder = dict[str, Callable[[], "Node"]]
Node = Folder | Raw

_METADATA = "zarr.json"
_LONGEST_NAME = 200
_CHUNKS_AHEAD = 4


def segment(name: str) -> str:
    """A name as one harmless part of a path. Different names stay different."""
    quoted = quote(name, safe="")
    if quoted.startswith((".", "__")) or quoted == _METADATA:
        quoted = f"%{ord(quoted[0]):02X}{quoted[1:]}"
    if len(quoted) > _LONGEST_NAME:
        return f"{quoted[:100]}%%{canonical.digest(name.encode())}"
    return quoted


def _path(key: str) -> list[str]:
    """Depth depends only on the first part, so no array's path leads through another array."""
    if key.startswith("file/"):
        return ["file", segment(key.removeprefix("file/").replace("/", ":") or "-")]
    known = re.fullmatch(r"(model|transient)/(.+)|(optimizer)/([^/]+)/(.+)/([^/]+)", key, re.DOTALL)
    return [segment(part) for part in (known.groups() if known else ("other", key)) if part]


def find(folder: Folder, path: str) -> Node | None:
    node: Node = folder
    for name in filter(None, path.split("/")):
        if isinstance(node, Raw) or name not in node:
            return None
        node = node[name]()
    return node


def files(folder: Folder, prefix: str = "") -> Iterator[tuple[str, Raw]]:
    for name, make in folder.items():
        if isinstance(node := make(), Raw):
            yield prefix + name, node
        else:
            yield from files(node, f"{prefix}{name}/")


def _file(data: bytes) -> Raw:
    return Raw.of("uint8", (len(data),), data)


def _metadata(value: Any) -> Folder:
    return {_METADATA: lambda: _file(json.dumps(value, indent=1).encode())}


def _group(**attributes: Any) -> Folder:
    return _metadata({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _folder_of(members: Iterable[tuple[list[str], Raw]]) -> Folder:
    folder: Folder = {}
    below: dict[str, list[tuple[list[str], Raw]]] = {}
    for (name, *rest), content in members:
        if rest:
            below.setdefault(name, []).append((rest, content))
        else:
            folder[name] = partial(Raw, *content)
    return folder | {name: cache(partial(_folder_of, own)) for name, own in below.items()}


class Tree:
    """Chunks are served decoded, as checking one decodes it and its size is then known without
    fetching it. With `compressed` they are the stored frames, and each is fetched when found."""

    def __init__(self, proof: Proof, *, compressed: bool = False) -> None:
        self._proof = proof
        self._compressed = compressed
        self._chunk = lru_cache(32)(self._decode)
        self._step = lru_cache(8)(self._step_group)
        self._model = lru_cache(8)(self._model_folder)

    def _decode(self, ref: Ref) -> memoryview:
        self._proof.store.read(ref, out := allocate(ref.size or 0))
        return out

    def _chunk_file(self, ref: Ref) -> Raw:
        if self._compressed:
            return _file(self._proof.store.read(ref))
        return Raw("uint8", (ref.size or 0,), lambda start, end: self._chunk(ref)[start:end])

    def _array(self, array: Array) -> Folder:
        folder = _metadata(zarr_metadata(array, compressed=self._compressed))
        if array.inline:
            folder["c" + ".0" * len(array.shape)] = partial(_file, array.inline)
        elif array.chunks:
            counts = (-(-n // c) for n, c in zip(array.shape, array.grid.chunk_shape, strict=True))
            for place, ref in zip(product(*map(range, counts)), array.refs(), strict=True):
                folder[".".join(["c", *map(str, place)])] = partial(self._chunk_file, ref)
        return folder

    def _nested(self, members: Iterable[tuple[list[str], Array]]) -> Folder:
        folder: Folder = {}
        groups: dict[str, list[tuple[list[str], Array]]] = {}
        for (name, *rest), array in members:
            if rest:
                groups.setdefault(name, []).append((rest, array))
            else:
                folder[name] = cache(partial(self._array, array))
        return _group() | folder | {n: cache(partial(self._nested, g)) for n, g in groups.items()}

    def _step_group(self, link: d.Link) -> Folder:
        checkpoint = self._proof.checkpoint(link)
        if self._compressed:
            self._proof.store.prefetch(r for a in checkpoint.arrays.values() for r in a.refs())
        arrays = self._nested((_path(key), array) for key, array in checkpoint.arrays.items())
        return arrays | _group(step=link.step, values=checkpoint.values)

    def zarr(self, links: Iterable[d.Link] | None = None) -> Folder:
        """Arrays are at `<step>/model/<name>` and `<step>/optimizer/<index>/<name>/<field>`."""
        proof = self._proof
        header = self._proof.header
        chosen = models.kept(proof) if links is None else links
        steps: Folder = {models.label(proof, link): partial(self._step, link) for link in chosen}
        return _group(root=proof.root, run=header.name, signer=header.signer) | steps

    def _tensor(self, array: Array) -> Raw:
        if array.inline is not None:
            return Raw.of(array.dtype, array.shape, array.inline)
        grid = array.grid
        refs = array.refs()

        def read(start: int, end: int) -> bytes:
            wanted = grid.covering(start, end)
            # Whoever reads past a tensor's first chunk probably wants all of it.
            ahead = _CHUNKS_AHEAD if wanted.stop > 1 else 0
            self._proof.store.prefetch(refs[wanted.start : wanted.stop + ahead])
            return b"".join(
                self._chunk(refs[index])[max(start - first, 0) : min(end, last) - first]
                for index in wanted
                for first, last in [grid.span(index)]
            )

        return Raw(array.dtype, array.shape, read)

    def _model_file(self, link: d.Link) -> Virtual:
        is_outputs = models.label(self._proof, link) == "outputs"
        return Virtual(models.tensors(self._proof, None if is_outputs else link.step, self._tensor))

    def _saved_files(self, link: d.Link) -> Folder:
        contents = saved.contents(self._proof.store, self._proof.checkpoint(link))
        paths = models.file_paths(self._proof, link)
        return _folder_of((path.split("/"), contents[name]) for name, path in paths.items())

    def _model_folder(self, link: d.Link) -> Folder:
        """Under `files` a trainer's own files lie at their own paths."""
        file = self._model_file(link)
        folder: Folder = {"model.safetensors": lambda: Raw("uint8", (file.size,), file.read)}
        if self._proof.trainer:
            folder["files"] = cache(partial(self._saved_files, link))
        return folder

    def everything(self) -> Folder:
        proof = self._proof
        steps: Folder = {
            models.label(proof, x): partial(self._model, x) for x in models.kept(proof)
        }
        return steps | {"zarr": cache(self.zarr)}
