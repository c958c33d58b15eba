"""What tests need from the machine: system tools, public test data, and other processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

PROJECT = Path(__file__).parents[1]
# Set by `make test-all`, which adds repetitions and long runs.
IS_THOROUGH = bool(os.environ.get("ALL_TESTS"))


def repetitions(count):
    """That many for `make test-all`, and otherwise one."""
    return range(count if IS_THOROUGH else 1)


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def require(present, what):
    """Skip on a user's machine, and fail in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {what}")


def tool(name, package=None):
    found = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    require(found, f"`{name}`, from the package {package or name}")
    return found


def vectors(name):
    """Other projects' test vectors, which are not ours to distribute."""
    path = PROJECT.parent / "shared" / "vectors" / name
    if not path.exists():
        pytest.skip(f"the public test vectors {name} are not on this machine")
    return json.loads(path.read_text())


def python(*arguments, timeout=600, **env):
    """Runs Python in a fresh process that can import the tests' modules."""
    environment = os.environ | {"PYTHONPATH": str(PROJECT)} | {k: str(v) for k, v in env.items()}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=environment,
        stdin=subprocess.DEVNULL,
    )
    return Result(done.returncode, done.stdout, done.stderr)
