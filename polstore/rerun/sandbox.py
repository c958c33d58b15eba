"""The sandbox of a rerun, as arguments for bubblewrap. docs/security.md says what it keeps out.

Its root is an empty folder, so a trainer can write wherever it did for the prover. Over that lie,
read-only, the inputs, the system's programs and libraries, and the auditor's Python.
"""

import os
import shutil
import site
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from glob import glob
from pathlib import Path
from typing import NamedTuple

from polstore.errors import Inconclusive, Unavailable, first_line

# What polstore itself keeps in a sandbox.
OURS = "/.polstore"
HOME = f"{OURS}/home"
DESK = f"{OURS}/desk"
HUB_CACHE = f"{OURS}/huggingface"

_SYSTEM = (
    *("/bin", "/sbin", "/lib", "/lib32", "/lib64", "/sys", "/opt/rocm"),
    *(f"/usr/{name}" for name in ("bin", "sbin", "lib", "lib32", "lib64", "libexec")),
    *(f"/usr/{name}" for name in ("include", "share", "local")),
    *(f"/etc/{name}" for name in ("alternatives", "ld.so.cache", "os-release", "fonts")),
    *("/etc/ssl/certs", "/etc/protocols", "/etc/services", "/etc/mime.types"),
)
_GPUS = ("/dev/nvidia*", "/dev/kfd", "/dev/dri", "/dev/dxg")
_HOW_TO_ALLOW = (
    "Install the package bubblewrap, and allow it user namespaces: on Ubuntu 24.04 with `sysctl "
    "kernel.apparmor_restrict_unprivileged_userns=0` or an AppArmor profile, and in Docker with "
    "`--security-opt seccomp=unconfined --security-opt apparmor=unconfined --security-opt "
    "systempaths=unconfined`. On a machine that you can throw away, --sandbox none runs the code "
    "with all your rights."
)


class NoSandbox(Unavailable):
    """Bubblewrap is not installed, or may not run."""


class Mount(NamedTuple):
    """A `path` of the auditor's, and the path `at` which it appears in the sandbox."""

    path: str
    at: str


def _is_below(path: str, folder: str) -> bool:
    return Path(path).is_relative_to(folder)


def _outermost(paths: set[str]) -> list[str]:
    """Return the paths that lie below none of the others, sorted."""
    return sorted(p for p in paths if not any(_is_below(p, other) for other in paths - {p}))


def _editable_packages() -> Iterator[str]:
    """Yield the paths of packages that are installed as editable. Their projects' folders are left
    out, since they could hold anything."""
    for folder in site.getsitepackages():
        for file in Path(folder).glob("*.pth"):
            for line in file.read_text(errors="replace").splitlines():
                if line.startswith("/") and os.path.isdir(line):
                    yield from (str(found.parent) for found in Path(line).glob("*/__init__.py"))
    for name, module in [*sys.modules.items()]:
        if name.startswith("__editable___"):
            yield from getattr(module, "MAPPING", {}).values()


@cache
def environment() -> tuple[str, ...]:
    """The paths that a sandbox shares with this machine."""
    own = {sys.prefix, sys.base_prefix, os.path.realpath(sys.base_prefix)} - {"/", "/usr"}
    own |= {str(Path(__file__).parents[1]), *_editable_packages()}
    if site.ENABLE_USER_SITE:
        own |= {site.getusersitepackages(), f"{site.getuserbase()}/bin"}
    paths = {path for path in (*_SYSTEM, *own) if os.path.exists(path)}
    return tuple(_outermost(paths))


def search_path() -> str:
    """Return the PATH of a rerun, with the auditor's Python first."""
    folders = [os.path.dirname(sys.executable), "/usr/local/cuda/bin"]
    if site.ENABLE_USER_SITE:
        folders.append(f"{site.getuserbase()}/bin")
    return os.pathsep.join([*folders, "/usr/local/bin", "/usr/bin", "/bin"])


def _basics(*, has_network: bool) -> list[str]:
    """Return bubblewrap's arguments for new namespaces and no capabilities."""
    arguments = ["--unshare-all", "--unshare-user", "--cap-drop", "ALL", "--die-with-parent"]
    return arguments + (["--share-net"] if has_network else ["--hostname", "localhost"])


@cache
def program() -> tuple[str, ...]:
    """Return the start of a command that calls bubblewrap. Raises `NoSandbox` unless it works."""
    if not (bwrap := shutil.which("bwrap")):
        raise NoSandbox(f"a rerun needs a sandbox, and there is no `bwrap` here. {_HOW_TO_ALLOW}")
    trial = [bwrap, *_basics(has_network=False), "--ro-bind", "/", "/", "--proc", "/proc"]
    # Older versions cannot keep a sandbox from making namespaces of its own.
    for more in (["--disable-userns"], []):
        done = subprocess.run([*trial, *more, "true"], capture_output=True, text=True)
        if done.returncode == 0:
            return bwrap, *more
    cause = first_line(OSError(done.stderr)).rstrip(".")
    raise NoSandbox(f"a rerun needs a sandbox, which cannot start here ({cause}). {_HOW_TO_ALLOW}")


def needed_mounts(folder: str, inputs: Iterable[Mount]) -> list[Mount]:
    """Return the inputs that must be mounted, without those that the sandbox already shares at the
    same path.

    Raises `Inconclusive` if the prover's `folder` or an input would cover the auditor's programs,
    or lie among them.
    """
    reserved = (*environment(), "/proc", "/dev", "/etc", OURS)
    clash = next((path for path in reserved if _is_below(folder, path)), None)
    if clash:
        raise Inconclusive(
            f"the trainer's folder, {folder}, lies in your {clash}, which a rerun cannot change. "
            "Audit with a Python environment that is elsewhere, or with --source."
        )
    needed = []
    for each in inputs:
        overlapping = (p for p in reserved if _is_below(each.at, p) or _is_below(p, each.at))
        clash = next(overlapping, None)
        if not clash or _is_below(each.at, f"{HUB_CACHE}/hub"):
            needed.append(each)
        elif clash not in environment() or os.path.realpath(each.at) != each.path:
            raise Inconclusive(
                f"the input at {each.at} would cover your {clash}, which no input may. If it is "
                "only data, put your copy at that very path."
            )
    return sorted(needed, key=lambda each: each.at)


def furnish(root: Path) -> None:
    """Make the folders and files under `root` that programs expect of any machine."""
    for folder in ("/etc", "/tmp", "/var/tmp", HOME, DESK, f"{OURS}/shm"):
        (root / folder[1:]).mkdir(parents=True, exist_ok=True)
    user = os.getuid()
    group = os.getgid()
    (root / "etc/passwd").write_text(f"trainer:x:{user}:{group}::{HOME}:/bin/sh\n")
    (root / "etc/group").write_text(f"trainer:x:{group}:\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n::1 localhost\n")


def _masks(mounts: Iterable[Mount], hidden: Sequence[str]) -> Iterator[str]:
    """Yield bubblewrap's arguments that cover each `hidden` path inside a mounted folder."""
    for mount in mounts:
        real = os.path.realpath(mount.path)
        below = {path for path in hidden if _is_below(path, real)}
        for path in _outermost(below):
            at = os.path.normpath(os.path.join(mount.at, os.path.relpath(path, real)))
            if os.path.isdir(path):
                yield from ("--tmpfs", at, "--remount-ro", at)
            elif os.path.exists(path):
                yield from ("--ro-bind", "/dev/null", at)


def arguments(
    root: Path, folder: str, inputs: Sequence[Mount], hidden: Sequence[str], *, has_network: bool
) -> list[str]:
    """Return bubblewrap's arguments for a sandbox in `root` that starts in `folder`. `hidden` are
    real paths of the auditor's that must not be seen, such as the store and the model."""
    found = [*_basics(has_network=has_network), "--bind", str(root), "/", "--proc", "/proc"]
    found += ["--dev", "/dev", "--bind", f"{root}{OURS}/shm", "/dev/shm"]
    # A folder that is mounted cannot be swapped for a link, which our answers would follow.
    for path in (OURS, DESK):
        found += ["--bind", f"{root}{path}", path]
    shared = [*environment()]
    if has_network:
        shared += [path for path in ("/etc/hosts", "/etc/resolv.conf") if os.path.exists(path)]
    mounts = [*inputs, *(Mount(path, path) for path in shared)]
    for mount in mounts:
        found += ["--ro-bind", mount.path, mount.at]
    return [*found, *_masks(mounts, hidden), "--chdir", folder]


def devices(*, has_network: bool) -> list[str]:
    """Return bubblewrap's arguments that share this machine's GPUs. They must follow those from
    `arguments`, and be made on the machine that the sandbox starts on."""
    patterns = [*_GPUS, "/dev/infiniband"] if has_network else [*_GPUS]
    found = []
    for pattern in patterns:
        for path in sorted(glob(pattern)):
            found += ["--dev-bind", path, path]
    return [*found, "--remount-ro", "/dev"]
