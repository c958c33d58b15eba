"""A disk that fails on cue."""

import errno
import os
from contextlib import contextmanager
from itertools import count
from types import SimpleNamespace

import pytest


@contextmanager
def failing(at, *, under, lasting=False, code=errno.ENOSPC):
    """The `at`-th system call that changes or flushes something under a folder fails, and if the
    fault is `lasting`, every later one. Yields an object whose `struck` says whether any did."""
    outcome = SimpleNamespace(struck=False, calls=count())
    folder = os.path.realpath(under)

    def guarded(function, path_of):
        def call(*arguments, **keywords):
            if str(path_of(*arguments)).startswith(folder):
                number = next(outcome.calls)
                if number == at or (lasting and number > at):
                    outcome.struck = True
                    raise OSError(code, os.strerror(code))
            return function(*arguments, **keywords)

        return call

    def written(descriptor):
        return os.readlink(f"/proc/self/fd/{descriptor}")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", guarded(os.fsync, written))
        for name in ("link", "replace"):
            patch.setattr(os, name, guarded(getattr(os, name), lambda _, target: target))
        yield outcome
