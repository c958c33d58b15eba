"""Lets a listener wrap the calls that no operator shows: a loader's, backward passes, loss scaling
and `tolist`. Torch's functions are replaced only while someone listens."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any
from unittest import mock

import torch
from torch.utils.data import DataLoader

from polstore import torch_private

# The listener's method, and the owner and name of the function that it wraps. The method gets the
# original function, and then its arguments.
_CALLS: list[tuple[str, Any, str]] = [
    ("around_loader", DataLoader, "__iter__"),
    ("around_delivery", torch_private.LoaderIterator, "__next__"),
    ("around_backward", torch.autograd, "backward"),
    ("around_scaling", torch.amp.GradScaler, "scale"),
    ("around_tolist", torch.Tensor, "tolist"),
]
_listeners: list[tuple[int, Any]] = []
_lock = threading.Lock()
_patches = ExitStack()


def _forget_listeners() -> None:
    """Undo the patches in a forked child, which has its parent's thread id but is no part of the
    loop."""
    global _lock
    _lock = threading.Lock()
    _listeners.clear()
    _patches.close()


os.register_at_fork(after_in_child=_forget_listeners)


def _replacement(method: str, original: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that calls `original` through that method of each listener for the calling
    thread."""

    @wraps(original)
    def call(*args: Any, **kwargs: Any) -> Any:
        inner = original
        thread = threading.get_ident()
        for own, listener in (*_listeners,):
            if own == thread or listener.works_for_the_loop():
                inner = partial(getattr(listener, method), inner)
        return inner(*args, **kwargs)

    return call


@contextmanager
def told_to(listener: Any) -> Iterator[None]:
    """Inside the block, send this thread's calls of the `_CALLS` through the listener."""
    entry = threading.get_ident(), listener
    with _lock:
        if not _listeners:
            for method, owner, name in _CALLS:
                replacement = _replacement(method, getattr(owner, name))
                _patches.enter_context(mock.patch.object(owner, name, replacement))
        _listeners.append(entry)
    try:
        yield
    finally:
        with _lock:
            _listeners[:] = [each for each in _listeners if each is not entry]
            if not _listeners:
                _patches.close()
