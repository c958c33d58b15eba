"""Writes a large file past the page cache.

Filling that cache costs as much as compressing does, and pushes out a training run's data.
"""

import errno
import fcntl
import mmap
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress

from polstore.store.backends.interface import Bytes

# Files of at least this size are written directly, a block of this size at a time.
BLOCK = 4 << 20
_DIRECT = getattr(os, "O_DIRECT", 0)
_SECTOR = 4096
# Page-aligned blocks that no write is using.
_spare: list[mmap.mmap] = []
os.register_at_fork(after_in_child=_spare.clear)


def _set_direct(descriptor: int, on: bool) -> None:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL) & ~_DIRECT
    with suppress(OSError):  # Not every file system has it.
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | _DIRECT if on else flags)


def _write(descriptor: int, data: memoryview) -> None:
    """Write all of `data`, through the page cache if the file system refuses a direct write."""
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            _set_direct(descriptor, False)
            data = data[os.write(descriptor, data) :]


def _filled(block: mmap.mmap, parts: Sequence[Bytes]) -> Iterator[memoryview]:
    """Copy `parts` into `block`, and yield it each time it is full. Last, yield what is left."""
    import numpy as np  # It copies without the GIL.

    target = np.frombuffer(block, np.uint8)
    used = 0
    for part in parts:
        rest = np.frombuffer(part, np.uint8)
        while length := min(len(rest), BLOCK - used):
            target[used : used + length] = rest[:length]
            rest = rest[length:]
            used += length
            if used == BLOCK:
                yield memoryview(block)
                used = 0
    yield memoryview(block)[:used]


def _new_block() -> mmap.mmap:
    """Return a page-aligned block of shared memory.

    open(2) warns that a fork may corrupt a direct write from private memory, and a loader forks its
    workers at any time. So the block is shared, and no child uses its parent's.
    """
    block = mmap.mmap(-1, BLOCK, flags=mmap.MAP_SHARED)
    with suppress(AttributeError, OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def write(descriptor: int, parts: Sequence[Bytes]) -> None:
    """Write `parts` to a new file, past the page cache as far as possible. It is not flushed."""
    try:
        block = _spare.pop()
    except IndexError:
        block = _new_block()
    _set_direct(descriptor, True)
    for data in _filled(block, parts):
        whole = len(data) - len(data) % _SECTOR
        _write(descriptor, data[:whole])
        if whole < len(data):
            _set_direct(descriptor, False)
            _write(descriptor, data[whole:])
    _spare.append(block)
