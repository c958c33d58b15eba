"""Tells the user's own source files from torch's and ours, so that messages point at theirs."""

import linecache
import os
import sys
import sysconfig
import traceback
from pathlib import Path

import torch

_LIBRARIES = (
    f"{Path(torch.__file__).parent}{os.sep}",
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen",
)
_INSTALLED = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))


def in_users_code(file: str) -> bool:
    return not file.startswith(_LIBRARIES)


def is_installed(file: str) -> bool:
    """Whether it belongs to Python or to any installed package."""
    return not in_users_code(file) or file.startswith(_INSTALLED)


def users_line(stack: traceback.StackSummary) -> str:
    """The innermost line of the user's code in a stack, as a phrase. Empty if there is none."""
    frames = [frame for frame in stack if in_users_code(frame.filename)]
    if not frames:
        return ""
    return f" at {frames[-1].filename}:{frames[-1].lineno} (`{frames[-1].line}`)"


def calling_line() -> str:
    """The same for the stack now, and much faster. It passes over every installed package, and
    names the innermost one's object, such as a transform."""
    within = ""
    for frame, line in traceback.walk_stack(sys._getframe()):
        file = frame.f_code.co_filename
        if not is_installed(file):
            return f"{within} at {file}:{line} (`{linecache.getline(file, line).strip()}`)"
        if not within and in_users_code(file) and "." in frame.f_code.co_qualname:
            within = f" in {frame.f_code.co_qualname.partition('.')[0]}"
    return within
