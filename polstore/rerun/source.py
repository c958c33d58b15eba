"""The files of a working folder that can be source: small text that git does not ignore."""

import os
import posixpath
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from polstore import limits
from polstore.errors import UsageError

_NEVER = {"__pycache__", "node_modules", "wandb", "mlruns"}
# A folder with one of these is a Python environment or a store.
_MARKS = ("pyvenv.cfg", "conda-meta", "polstore.json")


class Candidates(NamedTuple):
    """The files that could be a trainer's source.

    `files` has each file's content, and whether it can be executed. `folders` lists the folders
    that were looked into, and those that were skipped only because git ignores them.
    """

    files: dict[str, tuple[bytes, bool]]
    folders: list[str]


@contextmanager
def _asking_git(folder: Path) -> Iterator[Callable[[list[str]], set[str]]]:
    """Yields a function that says which names git ignores, also outside a repository."""
    git = ["git", "-c", "core.fsmonitor=false"]

    def call(*arguments: str, given: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        return subprocess.run([*git, *arguments], cwd=folder, input=given, capture_output=True)

    def ignored(names: list[str]) -> set[str]:
        given = b"".join(os.fsencode(f"./{name}") + b"\0" for name in names)
        found = call("check-ignore", "--no-index", "-z", "--stdin", given=given).stdout
        return {name[2:] for name in os.fsdecode(found).split("\0")}

    if not shutil.which("git"):
        if (folder / ".gitignore").exists():
            raise UsageError(f"{folder} has a .gitignore, and reading that takes git. Install it.")
        yield lambda names: set()
        return
    with tempfile.TemporaryDirectory(prefix="polstore-git-") as empty:
        # 1 means that the folder is in a repository, which does not ignore it.
        if call("check-ignore", "--quiet", ".").returncode != 1:
            call("init", "--quiet", "--bare", "--template=", empty)
            git += [f"--git-dir={empty}", f"--work-tree={folder}"]
        yield ignored


def read_file(path: Path) -> tuple[bytes, bool] | None:
    """Return a file's content and whether it can be executed, or None unless it is small text. As
    for git, text is whatever has no zero byte."""
    try:
        if path.stat().st_size > limits.SOURCE_FILE_BYTES:
            return None
        with path.open("rb") as file:
            content = file.read(4096)
            if b"\0" not in content:
                content += file.read()
    except OSError:
        return None
    return None if b"\0" in content else (content, os.access(path, os.X_OK))


def _holds_no_source(folder: Path) -> bool:
    """Whether a folder is hidden, or is a cache, a Python environment or a store."""
    is_marked = any(os.path.exists(folder / mark) for mark in _MARKS)
    return folder.name.startswith(".") or folder.name in _NEVER or is_marked


def candidates(folder: Path, apart: Iterable[Path]) -> Candidates:
    """Return the files below `folder` that could be source, without what lies at or below the paths
    in `apart`."""
    skipped = {path.resolve() for path in apart} | {folder}
    found = Candidates({}, [""])
    level = [""]
    with _asking_git(folder) as ignored_by_git:
        while level:
            listed = (parent for parent in level if os.access(folder / parent, os.R_OK))
            names = [posixpath.join(p, n) for p in listed for n in sorted(os.listdir(folder / p))]
            ignored = ignored_by_git(names)
            level = []
            for name in filter(str.isprintable, names):
                path = folder / name
                real = Path(os.path.realpath(path))
                if real in skipped:
                    continue
                if os.path.isdir(path) and not _holds_no_source(path):
                    skipped.add(real)
                    found.folders.append(name)
                    if name not in ignored:
                        level.append(name)
                elif name not in ignored and os.path.isfile(path):
                    file = read_file(path)
                    if file:
                        found.files[name] = file
                if max(len(found.files), len(found.folders)) > limits.SOURCE_FILES:
                    raise UsageError(
                        f"{folder} has over {limits.SOURCE_FILES:,} folders or text files, such as "
                        f"{name}. Start in the trainer's own folder, and give data as --input or "
                        "list it in .gitignore."
                    )
    return found
