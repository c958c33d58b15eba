"""Turns a trainer's files into a checkpoint's arrays, and back again byte for byte."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from polstore.errors import Damaged, Inconclusive
from polstore.files.checkpoints.anatomy import Anatomy, Torn, dissect
from polstore.proof import documents as d
from polstore.proof import trainers as t
from polstore.store.arrays import Array, Raw, Reader, holds
from polstore.store.backends.interface import Bytes
from polstore.store.objects import Store

_STRIDE = 8 << 20
_KEPT_BYTES = 2 << 20


class Files(NamedTuple):
    """The files of a checkpoint by their names: where each lies, its bytes, and what it holds."""

    paths: Mapping[str, str]
    contents: Mapping[str, Raw]
    anatomies: Mapping[str, Anatomy]

    @property
    def tensors(self) -> dict[str, Raw]:
        """The tensors of all the files, by their keys among a checkpoint's arrays."""
        return {
            t.tensor_key(name, tensor): raw
            for name, found in self.anatomies.items()
            for tensor, raw in found.tensors.items()
        }

    @property
    def by_path(self) -> dict[str, Raw]:
        """The bytes of each file, by its path."""
        return {path: self.contents[name] for name, path in self.paths.items()}


def _joined(parts: Sequence[tuple[Raw, int, int]]) -> Raw:
    """Return several ranges of bytes as one. Each part is a source, a start and an end."""
    starts = [0, *accumulate(end - start for _, start, end in parts)]

    def read(start: int, end: int) -> Bytes:
        pieces = []
        index = bisect_right(starts, start) - 1
        while index < len(parts) and starts[index] < end:
            raw, first, last = parts[index]
            shift = first - starts[index]
            pieces.append(raw.read(max(start + shift, first), min(end + shift, last)))
            index += 1
        return b"".join(pieces)

    return Raw("uint8", (starts[-1],), read)


def rest_of(file: Raw, found: Anatomy) -> Raw:
    """The bytes of a file that belong to no tensor."""
    gaps = []
    end = 0
    for at, size in found.spans():
        gaps.append((file, end, at))
        end = at + size
    return _joined([*gaps, (file, end, file.nbytes)])


def take_apart(
    files: Files, make_arrays: Callable[[Mapping[str, Raw]], dict[str, Array]]
) -> tuple[dict[str, Array], dict[str, t.File]]:
    """Return the files' tensors as a checkpoint's arrays, and for each file the document from which
    it can be restored."""
    rests = {f"rest/{n}": rest_of(files.contents[n], found) for n, found in files.anatomies.items()}
    arrays = make_arrays(files.tensors | rests)
    documents = {
        name: t.File(
            files.paths[name],
            arrays.pop(f"rest/{name}"),
            {tensor: found.places.get(tensor) for tensor in found.tensors},
        )
        for name, found in files.anatomies.items()
    }
    return arrays, documents


def _stored(store: Store, array: Array, keep_bytes: int = 0) -> Raw:
    """Return a stored array as a `Raw` that fetches what is read."""
    reader = Reader(store, array, keep_bytes)
    return Raw(array.dtype, array.shape, lambda start, end: reader.read([(start, end)]))


def _content(store: Store, arrays: Mapping[str, Array], name: str, file: t.File) -> Raw:
    """Return the bytes of one saved file: its other bytes, with its tensors put back in place."""
    if any(t.tensor_key(name, tensor) not in arrays for tensor in file.tensors):
        raise Damaged(f"the file {file.path} names a tensor that its checkpoint lacks.")
    placed = (
        (at, arrays[t.tensor_key(name, n)]) for n, at in file.tensors.items() if at is not None
    )
    rest = _stored(store, file.rest, _KEPT_BYTES)
    parts = []
    used = 0
    end = 0
    for at, array in sorted(placed, key=lambda each: (each[0], each[1].nbytes)):
        gap = at - end
        if not 0 <= gap <= rest.nbytes - used:
            raise Damaged(f"the tensors of the file {file.path} do not fit into it.")
        parts += [(rest, used, used + gap), (_stored(store, array), 0, array.nbytes)]
        used += gap
        end = at + array.nbytes
    return _joined([*parts, (rest, used, rest.nbytes)])


def contents(store: Store, checkpoint: d.Checkpoint) -> dict[str, Raw]:
    """Return the bytes of each saved file by its name. They are fetched as they are read."""
    files = checkpoint.saved.files if checkpoint.saved else {}
    return {name: _content(store, checkpoint.arrays, name, file) for name, file in files.items()}


def read(store: Store, checkpoint: d.Checkpoint) -> Files:
    """Return a stored checkpoint's files. Raises `Inconclusive` unless its arrays are the tensors
    that those files hold, since the prover could call any bytes a tensor."""
    documents = checkpoint.saved.files if checkpoint.saved else {}
    paths = {name: file.path for name, file in documents.items()}
    store.prefetch(ref for file in documents.values() for ref in file.rest.refs()[:8])
    raws = contents(store, checkpoint)
    try:
        files = Files(paths, raws, dissect(raws, paths))
        if files.tensors.keys() != checkpoint.arrays.keys():
            raise Torn("its files hold other tensors than it lists.")
        for name, found in files.anatomies.items():
            for tensor, raw in found.tensors.items():
                array = checkpoint.arrays[t.tensor_key(name, tensor)]
                at = found.places.get(tensor)
                if at is None:
                    is_there = holds(array, raw)
                else:  # The file's bytes at a tensor's place were made from its array.
                    is_there = (array.dtype, array.shape) == (raw.dtype, raw.shape)
                if not is_there or documents[name].tensors.get(tensor, -1) != at:
                    raise Torn(f"{paths[name]} does not hold {tensor} where it says.")
    except Torn as error:
        raise Inconclusive(f"a checkpoint of the proof cannot be used: {error}") from None
    return files


def in_strides(content: Raw) -> Iterator[Bytes]:
    """Yield all the bytes of `content`, a few megabytes at a time."""
    size = content.nbytes
    return (content.read(at, min(at + _STRIDE, size)) for at in range(0, size, _STRIDE))


def require_whole(store: Store, checkpoint: d.Checkpoint) -> None:
    """Raise unless every byte of a checkpoint's files can be read and matches its digest."""
    store.prefetch(ref for array in checkpoint.arrays.values() for ref in array.refs())
    for content in contents(store, checkpoint).values():
        for _ in in_strides(content):
            pass


def write(content: Raw, path: Path) -> None:
    """Writes a new file, and the folders that lead to it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.writelines(in_strides(content))
