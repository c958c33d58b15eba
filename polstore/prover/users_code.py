"""Tells the user's own source files from torch's and ours, so that messages point at theirs."""

import linecache
import os
import sys
import sysconfig
import traceback
from pathlib import Path

import torch

# How the paths of torch's, polstore's and Python's frozen modules begin.
_LIBRARIES = (
    f"{Path(torch.__file__).parent}{os.sep}",
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen",
)
_INSTALLED = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))


def in_users_code(file: str) -> bool:
    """Whether a source file is outside torch and polstore. Other packages count as the user's."""
    return not file.startswith(_LIBRARIES)


def is_installed(file: str) -> bool:
    """Whether a source file belongs to Python or to any installed package."""
    return not in_users_code(file) or file.startswith(_INSTALLED)


def users_line(stack: traceback.StackSummary) -> str:
    """Return a phrase such as " at train.py:12 (`code`)" for the innermost line of the user's code
    in a stack, or "" if there is none."""
    frames = [frame for frame in stack if in_users_code(frame.filename)]
    if not frames:
        return ""
    return f" at {frames[-1].filename}:{frames[-1].lineno} (`{frames[-1].line}`)"


def calling_line() -> str:
    """Return a phrase that names the user's line which led to this call.

    It is much faster than `users_line`, and skips all installed packages. If the call came through
    a class of such a package, such as a transform, the phrase names the innermost one too.
    """
    within = ""
    for frame, line in traceback.walk_stack(sys._getframe()):
        file = frame.f_code.co_filename
        if not is_installed(file):
            return f"{within} at {file}:{line} (`{linecache.getline(file, line).strip()}`)"
        if not within and in_users_code(file) and "." in frame.f_code.co_qualname:
            within = f" in {frame.f_code.co_qualname.partition('.')[0]}"
    return within
