"""The one background thread. Its first failure stops its work and is raised in the loop."""

import queue
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from polstore.prover.alarms import say

T = TypeVar("T")
# After this many seconds of waiting for the store, the user is told why training stands still.
PATIENCE = 15.0
# Batches waiting to be written may take this much memory. Then the loop waits for the store.
_WAITING_BYTES = 64 << 20


class Worker:
    """Runs jobs in order. `submit` waits while too many bytes are queued, which bounds memory.

    If it is `inline`, each job runs at once in the caller's thread.
    """

    def __init__(self, location: str, *, inline: bool = False) -> None:
        self._location = location
        self._inline = inline
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = (
            queue.SimpleQueue()
        )
        self._waiting: deque[tuple[Future[Any], int]] = deque()
        self.failure: BaseException | None = None
        # A daemon, so that a rank whose peers have vanished can still exit.
        self._thread = threading.Thread(target=self._work, name="polstore-commit", daemon=True)
        self._thread.start()

    def _run(self, job: Callable[[], T], future: Future[T]) -> None:
        try:
            if self.failure:
                raise self.failure
            future.set_result(job())
        except BaseException as error:
            self.failure = error
            future.set_exception(error)

    def _work(self) -> None:
        while job := self._jobs.get():
            self._run(*job)
            del job  # It may hold large tensors, and the next one may be long in coming.

    def wait_for(self, future: Future[Any]) -> None:
        """Wait until the future is done, and tell the user why at doubling intervals."""
        waited = 0.0
        while not wait([future], waited or PATIENCE).done:
            waited += waited or PATIENCE
            say(
                f"training has waited {waited:.0f} s for a write to {self._location}. If that "
                "store has stalled, POLSTORE_TIMEOUT sets when a request is given up."
            )

    def submit(self, job: Callable[[], T], nbytes: int = 0) -> Future[T]:
        while self._waiting and (
            self._waiting[0][0].done() or sum(size for _, size in self._waiting) > _WAITING_BYTES
        ):
            self.wait_for(self._waiting.popleft()[0])
        future = Future[T]()
        self._waiting.append((future, nbytes))
        if self._inline:
            self._run(job, future)
        else:
            self._jobs.put((job, future))
        return future

    def close(self, seconds: float | None = None) -> None:
        """Let the jobs that were submitted finish, waiting for them at most `seconds`, if given."""
        self._jobs.put(None)
        self._thread.join(seconds)
