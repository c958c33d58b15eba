"""Runs an audit in a child process under limits, so that whatever happens ends in a verdict.

The child sends pairs of a kind and its content. "opening" says that it is opening the auditor's
files, and has read nothing of the proof. That lasts until the first "progress". The last message is
a "report", an "error" for the parent to raise, or an unexpected "failure".
"""

import gc
import os
import resource
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

import msgspec

from polstore import errors
from polstore.auditor.report.fields import Report
from polstore.errors import Damaged, Missing, PolstoreError, first_line
from polstore.options import Options
from polstore.store.backends.interface import Progress
from polstore.store.objects import Location, Store

# An inexact interval is replayed up to this often, and each replay has the whole time limit.
_REPLAYS = 15
# Beyond its replays' time, the child may be silent for this long in a stage that counts nothing.
_START_SECONDS = 120


def here(
    root: str,
    location: Location,
    options: Options,
    progress: Progress,
    on_opening: Callable[[], None] = lambda: None,
) -> Report:
    """Audit in this process. `on_opening` is called just before the auditor's files are opened."""
    try:
        store = Store.open(location)
    except Damaged as error:
        return Report(root=root, verdict="rejected", reason=str(error), policy=options.policy)
    except Missing as error:
        return Report(root=root, reason=str(error), policy=options.policy)
    from polstore.auditor import audit

    on_opening()
    report = audit.run(store, root, options, progress)
    report.bytes_fetched = store.backend.bytes_fetched
    report.requests = store.backend.requests
    return report


def _limit_memory(options: Options) -> None:
    if options.ray and not options.max_memory_gb:
        return  # A local cluster would inherit the limit, and it reserves far more than it uses.
    wanted = options.memory
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (wanted if soft < 0 else min(wanted, soft), hard))


def _child(parent: Connection) -> None:
    """Run the audit that the parent asks for, and send it the progress and the result."""

    def send(kind: str, content: Any = None) -> None:
        parent.send_bytes(msgspec.json.encode((kind, content)))

    def progress(stage: str, done: int, total: int) -> None:
        send("progress", (stage, done, total))

    def leave_with_parent() -> None:
        parent.poll(None)  # The parent sends nothing more, so this waits until its end is closed.
        os.kill(os.getpid(), signal.SIGKILL)

    root, location, options = msgspec.json.decode(
        parent.recv_bytes(), type=tuple[str, str, Options]
    )
    threading.Thread(target=leave_with_parent, daemon=True).start()
    _limit_memory(options)
    try:
        send("report", here(root, location, options, progress, lambda: send("opening")))
    except PolstoreError as error:
        send("error", [type(error).__name__, str(error)])
    except OSError as error:
        send("error", ["Unavailable", f"{error}. Mend that and try again."])
    except Exception as error:
        send("failure", f"{type(error).__name__}: {first_line(error)}")


def in_child(root: str, location: Location, options: Options, progress: Progress) -> Report:
    """Audit in a child process. If that dies or hangs, return an inconclusive report.

    While it opens the auditor's own files the proof cannot be to blame, so a failure there raises
    `UsageError`.
    """
    ours, theirs = Pipe()
    # -P keeps the working folder, which may be the prover's, off the import path.
    command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
    child = subprocess.Popen(
        command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL, stdout=2
    )
    theirs.close()
    stage = "Starting"
    is_opening = False
    patience = _START_SECONDS
    try:
        ours.send_bytes(msgspec.json.encode([root, os.fspath(location), options]))
        cause = f"it passed the time limit ({options.max_seconds:g} seconds for one replay)"
        while ours.poll(min(patience + _REPLAYS * options.max_seconds, 2e6)):
            kind, content = msgspec.json.decode(ours.recv_bytes())
            if kind == "report":
                return msgspec.convert(content, Report)
            if kind == "error":
                name, message = content
                raise getattr(errors, name, PolstoreError)(message)
            if kind == "failure":
                cause = content
                break
            is_opening = kind == "opening"
            if kind == "progress":
                stage, done, total = content
                patience = 5 if total else _START_SECONDS
                progress(stage, done, total)
    except (EOFError, ConnectionError):
        code = child.wait()
        cause = f"its process died ({signal.strsignal(-code) if code < 0 else f'exit code {code}'})"
    finally:
        with suppress(subprocess.TimeoutExpired):
            child.wait(0.05)
        child.kill()
        child.wait()
        ours.close()
    if is_opening:
        files = (options.model, options.data, *options.base, *options.input)
        given = [file for file in files if file]
        raise errors.UsageError(
            f"the audit stopped while opening {', '.join(given) or 'your files'}: {cause}. Check "
            "each of them, or raise --max-memory-gb."
        )
    reason = (
        f"the audit stopped while {stage.lower()}: {cause}. The proof may be built to exhaust or "
        "crash an auditor. If you believe it is only large, raise --max-memory-gb or --max-seconds."
    )
    return Report(root=root, policy=options.policy, reason=reason)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(500_000)  # Importing torch makes many objects and little garbage.
    _child(Connection(int(sys.argv[1])))
