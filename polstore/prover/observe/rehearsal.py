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

# How far and how wide the search goes. A running sum is small, and a dataset is not.
_DEPTH = 6
_OBJECTS = 20_000
_ITEMS = 64
_VALUES = 1 << 12
Undo = Callable[[], Any]


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _restore_dict(live: dict[Any, Any], saved: dict[Any, Any]) -> None:
    if live.keys() != saved.keys() or any(live[key] is not saved[key] for key in saved):
        live.clear()
        live.update(saved)


def _restore_items(live: Any, saved: list[Any]) -> None:
    if len(live) != len(saved) or any(a is not b for a, b in zip(live, saved, strict=True)):
        live.clear()
        (live.update if isinstance(live, set) else live.extend)(saved)


def _restore_tensor(live: Tensor, saved: Tensor, version: int) -> None:
    if live._version != version:
        live.detach().copy_(saved)


def _of_function(function: FunctionType, undo: list[Undo]) -> Iterator[Any]:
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
    """Adds how to put it back as it is now, and gives what it refers to."""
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
        yield from _of_function(thing, undo)
    elif isinstance(thing, MethodType):
        yield from (thing.__self__, thing.__func__)
    elif isinstance(thing, partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif not isinstance(thing, ModuleType | type) and _holds_metrics(thing):
        yield vars(thing)
        yield inspect.getattr_static(
            type(thing), "forward" if isinstance(thing, nn.Module) else "__call__", None
        )


def _holds_metrics(thing: Any) -> bool:
    """Our own objects and a logger's are changed by other threads too, and must be left alone."""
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
    """Lists, counters and sums that the `roots` can reach are afterwards as they were before."""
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
                waiting += [(each, depth + 1) for each in found if depth < _DEPTH]
    try:
        yield
    finally:
        for action in undo:
            action()
