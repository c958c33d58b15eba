"""Reads and restores `torch.set_flush_denormal`, which changes results.

Torch cannot tell how it is set, and sets it only for the calling thread. Its workers keep what that
thread had when they were started.
"""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import torch

from polstore import torch_private
from polstore.arithmetic.known_answers import flushes_denormals

HERE = "flush_denormal"
IN_WORKERS = "flush_denormal_in_workers"
# Each of torch's threads takes at least this many values.
_SHARE = 1 << 15
# OpenMP's omp_pause_hard, which ends the worker threads.
_HARD_PAUSE = 2


def _workers_flush() -> bool:
    """Whether torch's worker threads flush denormals, measured by a product that they share."""
    if (threads := torch.get_num_threads()) == 1:
        return False
    with torch_private.without_dispatch():
        smallest = torch.ones(threads * _SHARE, dtype=torch.int32, device="cpu").view(torch.float32)
        return not (smallest * 2).view(torch.int32)[-1].item()


def switches() -> dict[str, bool]:
    """Return HERE if this thread flushes denormals, and IN_WORKERS too if the workers also do.

    The names are keys with the value True, as a proof's environment has them.
    """
    if not flushes_denormals():
        return {}
    return dict.fromkeys([HERE, IN_WORKERS] if _workers_flush() else [HERE], True)


def _set(wanted: Mapping[str, bool]) -> None:
    """Set flushing for this thread and for the workers, which must be restarted to change it."""
    torch.set_flush_denormal(wanted.get(IN_WORKERS, False))
    with suppress(AttributeError):  # A torch without OpenMP keeps its workers.
        ctypes.CDLL(None).omp_pause_resource_all(_HARD_PAUSE)
    _workers_flush()  # This starts new workers, which inherit the setting.
    torch.set_flush_denormal(wanted.get(HERE, False))


@contextmanager
def like(recorded: Mapping[str, bool]) -> Iterator[None]:
    """Flush denormals inside the block as the `recorded` switches say."""
    before = switches()
    wanted = {name: True for name in (HERE, IN_WORKERS) if recorded.get(name)}
    if before != wanted:
        _set(wanted)
    try:
        yield
    finally:
        if before != wanted:
            _set(before)
