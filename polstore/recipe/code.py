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
    """What a user's recipe function returns, with the optimizers always in a list."""

    model: nn.Module
    optimizers: list[torch.optim.Optimizer]
    loss_fn: Any


def as_list(optimizer: Any) -> list[torch.optim.Optimizer]:
    """Return one optimizer or several as a list, without Lightning's and accelerate's wrappers."""
    found = []
    given = optimizer if isinstance(optimizer, list | tuple) else [optimizer]
    for each in given:
        if not isinstance(each, torch.optim.Optimizer):
            raise UsageError(f"expected a torch.optim optimizer, not {type(each).__name__}.")
        wrapped = type(each).__name__.startswith(("Accelerated", "Lightning"))
        found.append(getattr(each, "optimizer", each) if wrapped else each)
    return found


def load(reference: str, around: AbstractContextManager[Any] | None = None) -> Code:
    """Run the file of a `FILE.py:NAME` reference, and return what its function NAME builds.

    The function, but not the rest of the file, runs inside the context manager `around`.
    """
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise UsageError(f"--recipe must read FILE.py:NAME, not {reference!r}.")
    file = os.path.expanduser(file)
    if not Path(file).is_file():
        raise UsageError(f"there is no recipe file {file}.")
    # Like a script, the file may import its neighbours.
    folder = str(Path(file).resolve().parent)
    sys.path.insert(0, folder)
    try:
        function = runpy.run_path(file, run_name="polstore_recipe").get(name)
        with around or nullcontext():
            made = function() if callable(function) else None
    except Exception as error:
        line = traceback.extract_tb(error.__traceback__)[-1]
        raise UsageError(
            f"the recipe {reference} raised {type(error).__name__} at "
            f"{line.filename}:{line.lineno}: {first_line(error)}"
        ) from error
    finally:
        sys.path.remove(folder)
    match made:
        case [nn.Module() as model, optimizer, loss_fn] if callable(loss_fn):
            return Code(model, as_list(optimizer), loss_fn)
    raise UsageError(
        f"{file} must define a function {name} that returns (model, optimizer, loss_fn)."
    )
