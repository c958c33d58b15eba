"""Keeps a library that follows a hostile hint from the network, and from building without end."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from torch.nn.modules import module

from polstore.standard import Departs

_OUTWARD = ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto")


class _Thread(threading.local):
    is_offline = False


_thread = _Thread()


def _refuse_the_network(event: str, _: object) -> None:
    if event in _OUTWARD and _thread.is_offline:
        raise Departs("its model would download something")


@cache
def _listen() -> None:
    """Install the hook that refuses the network, once, since Python cannot remove an audit hook."""
    sys.addaudithook(_refuse_the_network)


@contextmanager
def offline() -> Iterator[None]:
    """Make this thread's use of the network raise `Departs`. Others may go on reading the store."""
    _listen()
    before = _thread.is_offline
    _thread.is_offline = True
    try:
        yield
    finally:
        _thread.is_offline = before


@contextmanager
def at_most(parts: int) -> Iterator[None]:
    """Stop a constructor with `Departs` once this thread has registered more than `parts` modules,
    parameters and buffers."""
    thread = threading.get_ident()
    registered = 0

    def count(*_: Any) -> None:
        nonlocal registered
        if threading.get_ident() == thread:
            registered += 1
        if registered > parts:
            raise Departs("it names a far larger model than it holds")

    with ExitStack() as stack:
        for register in (
            module.register_module_module_registration_hook,
            module.register_module_parameter_registration_hook,
            module.register_module_buffer_registration_hook,
        ):
            stack.callback(register(count).remove)
        yield
