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
HOME, DESK, HUB_CACHE = (f"{OURS}/{name}" for name in ("home", "desk", "huggingface"))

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
    """The auditor's `path` appears `at` another in the sandbox."""

    path: str
    at: str


def _is_below(path: str, folder: str) -> bool:
    return Path(path).is_relative_to(folder)


def _editable_packages() -> Iterator[str]:
    """Only the packages themselves, since their projects' folders could hold anything."""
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
    return tuple(sorted(p for p in paths if not any(_is_below(p, other) for other in paths - {p})))


def search_path() -> str:
    folders = [os.path.dirname(sys.executable), "/usr/local/cuda/bin"]
    folders += [f"{site.getuserbase()}/bin"] * bool(site.ENABLE_USER_SITE)
    return os.pathsep.join([*folders, "/usr/local/bin", "/usr/bin", "/bin"])


def _basics(*, has_network: bool) -> list[str]:
    arguments = ["--unshare-all", "--unshare-user", "--cap-drop", "ALL", "--die-with-parent"]
    return arguments + (["--share-net"] if has_network else ["--hostname", "localhost"])


@cache
def program() -> tuple[str, ...]:
    """How to call bubblewrap. Raises `NoSandbox` unless it works here."""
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
    """Refuses a prover's paths that would cover the auditor's programs, or lie among them."""
    reserved = (*environment(), "/proc", "/dev", "/etc", OURS)
    if clash := next((path for path in reserved if _is_below(folder, path)), None):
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
    """The files that programs expect of any machine."""
    for folder in ("/etc", "/tmp", "/var/tmp", HOME, DESK, f"{OURS}/shm"):
        (root / folder[1:]).mkdir(parents=True, exist_ok=True)
    user = os.getuid()
    group = os.getgid()
    (root / "etc/passwd").write_text(f"trainer:x:{user}:{group}::{HOME}:/bin/sh\n")
    (root / "etc/group").write_text(f"trainer:x:{group}:\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n::1 localhost\n")


def _masks(mounts: Iterable[Mount], hidden: Sequence[str]) -> Iterator[str]:
    """Covers what must stay unseen although it lies in a folder that the sandbox has."""
    for mount in mounts:
        real = os.path.realpath(mount.path)
        below = {path for path in hidden if _is_below(path, real)}
        for path in sorted(p for p in below if not any(_is_below(p, o) for o in below - {p})):
            at = os.path.normpath(os.path.join(mount.at, os.path.relpath(path, real)))
            if os.path.isdir(path):
                yield from ("--tmpfs", at, "--remount-ro", at)
            elif os.path.exists(path):
                yield from ("--ro-bind", "/dev/null", at)


def arguments(
    root: Path, folder: str, inputs: Sequence[Mount], hidden: Sequence[str], *, has_network: bool
) -> list[str]:
    """`hidden` are real paths of the auditor's, such as the store and the model."""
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
    """The GPUs of the machine that the sandbox starts on. This must follow `arguments`."""
    patterns = [*_GPUS, *["/dev/infiniband"] * has_network]
    paths = [path for pattern in patterns for path in sorted(glob(pattern))]
    return [
        *(word for path in paths for word in ("--dev-bind", path, path)),
        "--remount-ro",
        "/dev",
    ]
