"""A store as a read-only FUSE file system."""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from polstore.access import entries, tree
from polstore.errors import PolstoreError, Unavailable, UsageError
from polstore.proof.reader import Locked, Proof
from polstore.store.arrays import Raw
from polstore.store.objects import Store

# A root that is added to the store shows within this time.
_LEDGER_SECONDS = 1.0
_INSTALL = "the system package fuse3 (on macOS, macFUSE)"


class _Operations:
    """The methods that libfuse calls. An errno cannot hold the cause of a failed read, so that goes
    to `report`."""

    use_ns = True

    def __init__(self, store: Store, folder: Path, report: Callable[[str], None]) -> None:
        self._store = store
        self._folder = folder
        # Cached, so that a failure which repeats is reported once.
        self._report = lru_cache(64)(report)
        self._proof = lru_cache(16)(self._open)
        self._since = time.time_ns()
        self._read_ledger()

    def _open(self, root: str) -> tree.Folder:
        return tree.Tree(Proof(self._store, root)).everything()

    def _read_ledger(self) -> None:
        roots = (entry.statement.root for entry in entries.entries(self._store))
        self._roots: tree.Folder = {root: partial(self._proof, root) for root in roots}
        self._read_at = time.monotonic()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Report any of polstore's errors in the block, and raise it as an OSError for libfuse."""
        try:
            yield
        except PolstoreError as error:
            self._report(f"polstore: {error}")
            code = errno.EACCES if isinstance(error, Locked) else errno.EIO
            raise OSError(code, os.strerror(code)) from None

    def _find(self, path: str, *, opening: bool) -> tree.Node:
        """Return the file or folder at `path`, or raise ENOENT. Unless `opening`, a proof's own
        folder is given as empty."""
        root, _, rest = path.strip("/").partition("/")
        if root not in self._roots and time.monotonic() - self._read_at > _LEDGER_SECONDS:
            self._read_ledger()
        # Listing the roots must not open every proof.
        if root in self._roots and not rest and not opening:
            return {}
        if (node := tree.find(self._roots, path)) is None:
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
        return node

    def init(self, path: str) -> None:
        self._report(f"Mounted on {self._folder}. Ctrl-C unmounts.")

    def getattr(self, path: str, fh: int | None = None) -> dict[str, int]:
        with self._explained():
            node = self._find(path, opening=False)
        if isinstance(node, Raw):
            mode = stat.S_IFREG | 0o444
            size = node.nbytes
        else:
            mode = stat.S_IFDIR | 0o555
            size = 0
        return {
            "st_mode": mode,
            "st_size": size,
            "st_blocks": -(-size // 512),
            "st_nlink": 1,
            "st_uid": os.getuid(),
            "st_gid": os.getgid(),
            **dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), self._since),
        }

    def readdir(self, path: str, fh: int) -> list[str]:
        with self._explained():
            node = self._find(path, opening=True)
        return [".", "..", *(() if isinstance(node, Raw) else node)]

    def read(self, path: str, size: int, offset: int, fh: int) -> bytes:
        with self._explained():
            file = self._find(path, opening=True)
            if not isinstance(file, Raw):
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
            return bytes(file.read(min(offset, file.nbytes), min(offset + size, file.nbytes)))


def _library() -> Any:
    """Return the module mfusepy, or raise UsageError with what to install."""
    try:
        import mfusepy
    except (ImportError, OSError) as error:
        lacking = _INSTALL
        if isinstance(error, ImportError):
            lacking = f"polstore's `fuse` extra and {lacking}"
        raise UsageError(
            f"mounting needs FUSE. Install {lacking}, or use `polstore export` instead."
        ) from None
    return mfusepy


def serve(store: Store, folder: Path, report: Callable[[str], None]) -> None:
    """Mount the store on `folder`, and block until it is unmounted. An interrupt unmounts it."""
    fuse = _library()
    operations = _Operations(store, folder, report)
    with suppress(FileExistsError):
        folder.mkdir(parents=True)
    if not folder.is_dir() or any(folder.iterdir()):
        raise UsageError(f"{folder} is not an empty folder. Name one that is, or a new one.")
    # libfuse 3.14 complains about its own default.
    threads = {"max_idle_threads": 10} if fuse.fuse_version_major == 3 else {}
    try:
        where = str(folder.resolve())
        fuse.FUSE(operations, where, foreground=True, ro=True, fsname="polstore", **threads)
    except RuntimeError as error:
        # libfuse 3 reports the signal that ended its loop as a failure of this number.
        if error.args not in ((7,), (8,)):
            raise Unavailable(
                f"cannot mount on {folder}. Install {_INSTALL}; in a container, also allow "
                "/dev/fuse. `polstore export` needs neither."
            ) from None
    finally:
        store.stop_prefetching()
