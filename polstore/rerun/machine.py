"""Describes the machine and the packages that a trainer runs on."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from polstore.proof import trainers as t

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
_INSTRUCTIONS = ("avx2", "avx512f", "avx512_bf16", "amx_tile", "sve")
_ABOUT_PYTHON = "import json, sys; print(json.dumps([sys.version.split()[0], sys.path[1:]]))"


def python_of(program: str) -> str:
    """Return the Python that a program probably uses: the program itself if it is one, or the one
    beside it, or else the first on the PATH."""
    found = shutil.which(program)
    if found and os.path.basename(found).startswith("python"):
        return found
    beside = None
    if found and os.path.dirname(found) not in ("/bin", "/usr/bin"):
        beside = shutil.which("python", path=os.path.dirname(found))
    return beside or shutil.which("python") or sys.executable


def _packages(python: str, *, is_isolated: bool) -> dict[str, str]:
    """Return the versions of an interpreter and its packages, by name. They are taken from the
    names of folders, since reading each package's metadata takes a second."""
    version = platform.python_version()
    folders = sys.path
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        options = ["-E"] if is_isolated else []
        command = [python, *options, "-c", _ABOUT_PYTHON]
        version, folders = json.loads(subprocess.check_output(command, stdin=subprocess.DEVNULL))
    packages = {"python": version}
    for folder in folders:
        for path in Path(folder).glob("*-*.dist-info"):
            name, _, release = path.stem.partition("-")
            packages.setdefault(name.lower().replace("_", "-"), release)
    return packages


def _processor() -> str:
    """Return the processor's name, and the vector instructions that it has."""
    with suppress(OSError):
        about = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        name = re.search(r"model name\s*: (.*)", about)
        known = [flag for flag in _INSTRUCTIONS if flag in about.split()]
        return f"{name[1] if name else platform.machine()} ({' '.join(known) or 'plain'})"
    return platform.machine() or "unknown"


def _cores() -> int:
    """Count the physical cores that this process may use. Most libraries start a thread for
    each."""
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    allowed = os.sched_getaffinity(0)
    with suppress(OSError):
        lists = (f"/sys/devices/system/cpu/cpu{n}/topology/thread_siblings_list" for n in allowed)
        return len({Path(path).read_text() for path in lists})
    return len(allowed)


def _gpus() -> tuple[str, ...]:
    found = []
    for path in sorted(Path("/proc/driver/nvidia/gpus").glob("*/information")):
        with suppress(OSError):
            found += re.findall(r"Model:\s*(.+)", path.read_text())
    return tuple(found)


def describe(python: str, *, is_isolated: bool = False) -> t.Machine:
    """Describe this machine, and the packages of the interpreter `python`. If that `is_isolated`,
    it ignores PYTHONPATH, as the one in a sandbox does."""
    given = {name: os.environ.get(name, "") for name in THREAD_VARIABLES}
    threads = {name: int(n) for name, n in given.items() if re.fullmatch(r"[1-9]\d{0,3}", n)}
    packages = _packages(python, is_isolated=is_isolated)
    return t.Machine(packages, _processor(), _cores(), threads, _gpus())


def thread_variables(theirs: t.Machine, command: tuple[str, ...]) -> dict[str, str]:
    """Return the variables that make a trainer start as many threads as it did for the prover."""
    counts = {name: theirs.threads[name] for name in THREAD_VARIABLES if name in theirs.threads}
    # torchrun gives each of several workers one thread, unless the variable is set.
    chooses_itself = re.search(r"torchrun|torch\.distributed", " ".join(command))
    if "OMP_NUM_THREADS" not in counts and theirs.cores != _cores() and not chooses_itself:
        counts["OMP_NUM_THREADS"] = theirs.cores
    variables = {name: str(count) for name, count in counts.items()}
    if theirs.cores > _cores():
        variables["MKL_DYNAMIC"] = "FALSE"  # Otherwise it starts no more threads than cores.
    return variables
