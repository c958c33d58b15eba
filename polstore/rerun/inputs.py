"""The files that a trainer reads and that an auditor has too: their digests, and their places."""

import os
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
from blake3 import blake3

from polstore import home
from polstore.errors import UsageError
from polstore.files import reading
from polstore.proof import trainers as t
from polstore.store import canonical

HUB = "hf://"
_STRIDE = 4 << 20
# A file of this size is hashed on several threads.
_LARGE = 64 << 20
_OF_WEIGHTS = (".safetensors", ".pt", ".pth", ".ckpt", ".npz", ".h5", ".gguf", ".onnx", ".msgpack")
# A write within one tick of the file system's clock leaves the times as they were.
_TICK = 20_000_000
# The tick, also in nanoseconds, of a file system whose times are whole seconds.
_COARSE_TICK = 2_000_000_000


class _Known(NamedTuple):
    """A file's digest, and what shows that the file is still the same."""

    stamp: tuple[int, int, int, int]
    digest: str
    has_tensors: bool


class Local(NamedTuple):
    """An input on this machine. `given` is the user's name for it.

    It `is_plain` unless it has links, or holds more than is listed. It `has_tensors` if any of its
    files looks like weights.
    """

    given: str
    path: Path
    listing: t.Listing
    is_plain: bool
    has_tensors: bool
    revision: str | None = None

    @property
    def digest(self) -> str:
        return canonical.digest_of(self.listing)

    @property
    def nbytes(self) -> int:
        return sum(size for size, _ in self.listing.files.values())

    def only_what_is_listed(self, scratch: Path) -> Path:
        """Return a path that holds the listed files and no more: its own if it is plain, or else
        `scratch`, filled by hard links where that is possible."""
        if self.is_plain:
            return self.path
        for name in self.listing.files:
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link((self.path / name).resolve(), scratch / name)
            except OSError:
                shutil.copy(self.path / name, scratch / name)
        return scratch


def _walk(folder: Path, inside: str, above: frozenset[Path]) -> Iterator[str | None]:
    """Yield the names of a folder's files, each after the prefix `inside`.

    None is yielded for anything that two copies need not share: hidden files, Python's caches,
    links and empty folders. A link also counts as what it leads to, unless that is a folder `above`
    it.
    """
    entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    if not entries:
        yield None
    for entry in entries:
        is_listed = not entry.name.startswith(".") and entry.name != "__pycache__"
        if is_listed and entry.is_file():
            yield inside + entry.name
        elif is_listed and entry.is_dir() and (real := Path(entry).resolve()) not in above:
            yield from _walk(real, f"{inside}{entry.name}/", above | {real})
        else:
            yield None
        if entry.is_symlink():
            yield None


def _stamp(path: Path) -> tuple[int, int, int, int]:
    status = path.stat()
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def _hashed(path: Path) -> _Known:
    """Hash a file. Raises `UsageError` if it changes meanwhile."""
    stamp = _stamp(path)
    began = time.time_ns()
    with path.open("rb", buffering=0) as file:
        front = file.read(_STRIDE)
        if stamp[0] >= _LARGE:
            hasher = blake3(max_threads=blake3.AUTO).update_mmap(path)
        else:
            hasher = blake3(front)
            while more := file.read(_STRIDE):
                hasher.update(more)
    if _stamp(path) != stamp:
        raise UsageError(f"the input {path} changed while it was read. Wait until it is written.")
    is_archive = front.startswith(b"PK") and b"data.pkl" in front[:1024]
    is_safetensors = front[5:9] == b"\0\0\0{"
    has_tensors = is_archive or is_safetensors or path.suffix in _OF_WEIGHTS
    changed = stamp[3]
    if began - changed < (_TICK if changed % 10**9 else _COARSE_TICK):
        # A write could have gone unnoticed, so this stamp must not match the next time.
        stamp = (*stamp[:3], 0)
    return _Known(stamp, hasher.hexdigest(), has_tensors)


def _digests(path: Path, names: list[str]) -> dict[str, _Known]:
    """Return the digests of an input's files by name. They are remembered in the user's home, so
    only files that have changed since the last time are read."""
    note = f"inputs/{canonical.digest(os.fsencode(path))}"
    before: dict[str, _Known] = {}
    with suppress(msgspec.DecodeError):
        before = msgspec.msgpack.decode(home.read(note) or b"", type=dict[str, _Known])
    known = {n: before[n] for n in names if n in before and before[n].stamp == _stamp(path / n)}
    if fresh := [name for name in names if name not in known]:
        lots = [fresh[first : first + 64] for first in range(0, len(fresh), 64)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            for lot in pool.map(lambda lot: {name: _hashed(path / name) for name in lot}, lots):
                known |= lot
        home.write(note, msgspec.msgpack.encode(known))
    return known


def read(given: str) -> Local:
    """List and hash an input: a file, a folder, or hf://OWNER/REPO, which is fetched if need be."""
    revision = None
    only = None
    if given.startswith(HUB):
        from polstore.store.backends import hub_library

        path, only = hub_library.snapshot(given)
        revision = path.name
    else:
        path = Path(given).expanduser().resolve()
    with reading.explaining_errors(path):
        found = [*_walk(path, "", frozenset([path]))] if path.is_dir() else [""]
        names = [name for name in found if name is not None and (only is None or name in only)]
        if not names or not (path / names[0]).is_file():
            raise UsageError(f"the input {given} is no file, and no folder with files in it.")
        if odd := [name for name in names if not name.isprintable()]:
            raise UsageError(f"the input {given} has a file with the name {odd[0]!a}. Rename it.")
        known = _digests(path, names)
    listing = t.Listing({name: (known[name].stamp[0], known[name].digest) for name in names})
    has_tensors = any(each.has_tensors for each in known.values())
    return Local(given, path, listing, len(names) == len(found), has_tensors, revision)


def difference(wanted: t.Listing, local: Local) -> str:
    """Describe how an input differs from the wanted one, or return "" if they share no name."""
    theirs = wanted.files
    ours = local.listing.files
    shared = sorted(theirs.keys() & ours.keys())
    if changed := [name for name in shared if theirs[name] != ours[name]]:
        name = changed[0]
        sizes = f"{ours[name][0]:,} bytes, and the prover's {theirs[name][0]:,}"
        return f"{os.path.join(local.given, name).rstrip('/')} has other content ({sizes})"
    if not shared:
        return ""
    if absent := theirs.keys() - ours.keys():
        return f"{local.given} lacks {min(absent)}"
    return f"{local.given} also has {min(ours.keys() - theirs.keys())}"
