"""Undoes what a loss function does to Python objects when it is called for the recorder's sake."""

import inspect
import random
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from polstore.prover.users_code import is_installed

# The search for objects is bounded, since a running sum is small and a dataset is not.
# How many references it follows from a root.
_DEPTH = 6
# How many objects it visits in all.
_OBJECTS = 20_000
# How many items of a sequence or a set it looks into. A dict gets eight times as many.
_ITEMS = 64
# How many values a tensor may have and still be saved.
_VALUES = 1 << 12
Undo = Callable[[], Any]


def _names(code: CodeType) -> set[str]:
    """Return the global and attribute names that this code, or any nested in it, uses."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _restore_dict(live: dict[Any, Any], saved: dict[Any, Any]) -> None:
    if live.keys() != saved.keys() or any(live[key] is not saved[key] for key in saved):
        live.clear()
        live.update(saved)


def _restore_items(live: Any, saved: list[Any]) -> None:
    if len(live) != len(saved) or any(a is not b for a, b in zip(live, saved, strict=True)):
        live.clear()
        if isinstance(live, set):
            live.update(saved)
        else:
            live.extend(saved)


def _restore_tensor(live: Tensor, saved: Tensor, version: int) -> None:
    if live._version != version:
        live.detach().copy_(saved)


def _look_into_function(function: FunctionType, undo: list[Undo]) -> Iterator[Any]:
    """Yield a function's closure, its defaults and, if it is the user's own, the globals that it
    uses. Add to `undo` how to restore those variables."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is still empty.
            undo.append(partial(setattr, cell, "cell_contents", cell.cell_contents))
            yield cell.cell_contents
    yield from function.__defaults__ or ()
    if not is_installed(function.__code__.co_filename):
        scope = function.__globals__
        used = {name: scope[name] for name in _names(function.__code__) if name in scope}
        undo.append(partial(scope.update, used))
        yield from used.values()


def _look_into(thing: Any, undo: list[Undo]) -> Iterator[Any]:
    """Yield what an object refers to, and add to `undo` how to put the object back as it is now."""
    if isinstance(thing, Tensor):
        is_sum = thing.numel() <= _VALUES and not isinstance(thing, nn.Parameter)
        if is_sum and type(thing) is Tensor and not thing.is_inference():
            undo.append(partial(_restore_tensor, thing, thing.detach().clone(), thing._version))
    elif isinstance(thing, dict):
        undo.append(partial(_restore_dict, thing, dict(thing)))
        yield from [*thing.values()][: _ITEMS * 8]
    elif isinstance(thing, list | deque | set | tuple):
        if not isinstance(thing, tuple):
            undo.append(partial(_restore_items, thing, [*thing]))
        yield from [*thing][:_ITEMS]
    elif isinstance(thing, FunctionType):
        yield from _look_into_function(thing, undo)
    elif isinstance(thing, MethodType):
        yield from (thing.__self__, thing.__func__)
    elif isinstance(thing, partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif not isinstance(thing, ModuleType | type) and _may_hold_metrics(thing):
        yield vars(thing)
        method = "forward" if isinstance(thing, nn.Module) else "__call__"
        yield inspect.getattr_static(type(thing), method, None)


def _may_hold_metrics(thing: Any) -> bool:
    """Whether to save and restore this object's attributes: it is a module, a namespace, one of
    trl's objects, or of the user's own class.

    Our own objects and a logger's are changed by other threads too, and must be left alone.
    """
    if not isinstance(getattr(thing, "__dict__", None), dict):
        return False
    package = type(thing).__module__.partition(".")[0]
    if isinstance(thing, nn.Module) or package in ("types", "argparse", "trl"):
        return True
    with suppress(TypeError, OSError):
        return package != "polstore" and not is_installed(inspect.getfile(type(thing)))
    return package == "__main__"


@contextmanager
def without_effects(*roots: Any) -> Iterator[None]:
    """After the block, restore the lists, counters and sums that the `roots` can reach, and the
    generators of `random` and NumPy."""
    undo: list[Undo] = [
        partial(random.setstate, random.getstate()),
        partial(np.random.set_state, np.random.get_state()),
    ]
    seen: dict[int, Any] = {}
    waiting = deque((root, 0) for root in roots)
    with torch.no_grad():
        while waiting and len(seen) < _OBJECTS:
            thing, depth = waiting.popleft()
            if id(thing) not in seen and not isinstance(thing, str | int | float | None):
                seen[id(thing)] = thing
                found = [*_look_into(thing, undo)]
                if depth < _DEPTH:
                    waiting += [(each, depth + 1) for each in found]
    try:
        yield
    finally:
        for action in undo:
            action()
