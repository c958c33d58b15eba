"""Running a recipe function from a Python file that the user names. Never one from a store."""

import os
import runpy
import sys
import traceback
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from polstore.errors import UsageError, first_line


class Code(NamedTuple):
    model: nn.Module
    optimizers: list[torch.optim.Optimizer]
    loss_fn: Any


def as_list(optimizer: Any) -> list[torch.optim.Optimizer]:
    """One optimizer or several, without the wrappers of Lightning and accelerate."""
    found = []
    for each in optimizer if isinstance(optimizer, list | tuple) else [optimizer]:
        if not isinstance(each, torch.optim.Optimizer):
            raise UsageError(f"expected a torch.optim optimizer, not {type(each).__name__}.")
        wrapped = type(each).__name__.startswith(("Accelerated", "Lightning"))
        found.append(getattr(each, "optimizer", each) if wrapped else each)
    return found


def load(reference: str, around: AbstractContextManager[Any] | None = None) -> Code:
    """The function is called inside `around`."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise UsageError(f"--recipe must read FILE.py:NAME, not {reference!r}.")
    file = os.path.expanduser(file)
    if not Path(file).is_file():
        raise UsageError(f"there is no recipe file {file}.")
    # Like a script, the file may import its neighbours.
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        function = runpy.run_path(file, run_name="polstore_recipe").get(name)
        with around or nullcontext():
            made = function() if callable(function) else None
    except Exception as error:
        line = traceback.extract_tb(error.__traceback__)[-1]
        raise UsageError(
            f"the recipe {reference} raised {type(error).__name__} at "
            f"{line.filename}:{line.lineno}: "
            f"{first_line(error)}"
        ) from error
    finally:
        sys.path.remove(str(Path(file).resolve().parent))
    match made:
        case [nn.Module() as model, optimizer, loss_fn] if callable(loss_fn):
            return Code(model, as_list(optimizer), loss_fn)
    raise UsageError(
        f"{file} must define a function {name} that returns (model, optimizer, loss_fn)."
    )
