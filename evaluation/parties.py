"""Who takes part in an experiment: users with fixed keys, and an auditor with other kernels."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from blake3 import blake3

from polstore import home
from polstore.recipe.kernels import switches


@contextmanager
def acting_as(name: str, folder: Path) -> Iterator[None]:
    """Act as the user `name` within the block, with a home in `folder` and a fixed key.

    Seeds derive from the signer's key, so only a fixed key makes an experiment repeatable.
    """
    with mock.patch.dict(os.environ, POLSTORE_HOME=str(folder / "homes" / name)):
        home.secret("signer.key", blake3(name.encode()).digest())
        yield


def with_other_kernels(module: str, function: str, folder: Path) -> None:
    """Call `module.function(folder)` with CPU kernels that round differently.

    That takes a new process, since torch picks its kernels when it loads.
    """
    code = f"import sys, pathlib, {module} as m; m.{function}(pathlib.Path(sys.argv[1]))"
    command = [sys.executable, "-c", code, str(folder.resolve())]
    subprocess.run(
        command, check=True, env=os.environ | switches.others(), cwd=Path(__file__).parents[1]
    )
