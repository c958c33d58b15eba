"""Tells a listener of the calls in its own thread that no operator shows: a loader's, backward
passes and `tolist`. Torch's functions are replaced only while someone listens."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any

import torch
from torch.utils.data import DataLoader

from polstore import torch_private

# By the name of the listener's method that runs each: it gets the original, and the arguments.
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
    """A forked child has its parent's thread id, and is no part of the loop."""
    global _lock
    _lock = threading.Lock()
    _listeners.clear()
    _patches.close()


os.register_at_fork(after_in_child=_forget_listeners)


def _replacement(method: str, original: Callable[..., Any]) -> Callable[..., Any]:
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
    entry = threading.get_ident(), listener
    with _lock:
        for method, owner, name in () if _listeners else _CALLS:
            original = getattr(owner, name)
            if name in vars(owner):
                _patches.callback(setattr, owner, name, original)
            else:
                _patches.callback(delattr, owner, name)
            setattr(owner, name, _replacement(method, original))
        _listeners.append(entry)
    try:
        yield
    finally:
        with _lock:
            _listeners[:] = [each for each in _listeners if each is not entry]
            if not _listeners:
                _patches.close()
