"""How the recorder speaks to the user: notes, and errors or warnings for what it cannot record."""

import sys
import traceback
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from polstore.errors import BreakWarning, NotReplayable
from polstore.prover.users_code import in_users_code
from polstore.recipe.kernels import devices


def say(text: str) -> None:
    """Print a note for the user on stderr."""
    print(f"polstore: {text}", file=sys.stderr, flush=True)


@contextmanager
def if_memory_allows(check: str) -> Iterator[None]:
    """Turn running out of memory in the block into a warning that `check` was left out.

    A check that finds no memory has found nothing wrong with the run.
    """
    try:
        yield
    except Exception as error:
        if not devices.is_out_of_memory(error):
            raise
        warnings.warn(
            f"polstore: there was no memory for {check}, so it was left out. The proof is not "
            "harmed, but verify an early root yourself.",
            RuntimeWarning,
            stacklevel=1,
        )


class Alarms:
    """Reports problems. While the run is `early` they raise, and afterwards they only warn.

    `broken` is the first problem of the current interval, which makes that interval a break: one
    that cannot be replayed. The background thread leaves its warnings in `from_background`.
    """

    def __init__(self, *, early: bool) -> None:
        self.early = early
        self.broken: str | None = None
        self.from_background: deque[str] = deque()
        self._told: set[str] = set()

    def problem(self, step: int, text: str, cause: NotReplayable | None = None) -> None:
        """Mark the interval as broken. Raise NotReplayable if the run is `early`, or else warn."""
        self.broken = self.broken or text
        if self.early:
            raise cause or NotReplayable(text)
        ending = "This interval is marked as a break, so an audit will be inconclusive."
        self.warn(f"at step {step}, {text} {ending}")

    def warn(self, text: str) -> None:
        """Warn at the user's line, once for each cause, whatever the numbers in its text."""
        gist = "".join(filter(str.isalpha, text))
        if gist not in self._told:
            self._told.add(gist)
            files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
            level = next((n for n, file in enumerate(files, 1) if in_users_code(file)), 1)
            warnings.warn(f"polstore: {text}", BreakWarning, stacklevel=level)

    def hear_background(self) -> None:
        """Issue the warnings that the background thread has left."""
        while self.from_background:
            self.warn(self.from_background.popleft())
