"""Has the ledger timestamped now and then. An authority that is down never holds training up."""

import threading
import time
from collections.abc import Callable

from polstore.errors import PolstoreError
from polstore.ledger import witnesses
from polstore.ledger.reader import Ledger
from polstore.store.objects import open_backend


class Stamps:
    """Asks the timestamp authority at `url` to stamp the ledger, at most once in `seconds`, and
    after the last commit."""

    def __init__(self, address: str, url: str, seconds: float, warn: Callable[[str], None]) -> None:
        self._address = address
        self._url = url
        self._seconds = seconds
        self._warn = warn
        self._thread: threading.Thread | None = None
        self._due = 0.0

    def _stamp(self) -> None:
        try:
            witnesses.timestamp(Ledger.open(open_backend(self._address)), self._url)
            self._due = time.monotonic() + self._seconds
        except PolstoreError as error:
            self._warn(f"no timestamp: {error} `polstore ledger timestamp` gets one afterwards.")

    def after_commit(self, *, final: bool) -> None:
        """Get a timestamp in a thread of its own if one is due, or at once after the `final`
        commit."""
        if final:
            if self._thread:
                self._thread.join()
            self._stamp()
        elif time.monotonic() >= self._due and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._stamp, daemon=True)
            self._thread.start()
