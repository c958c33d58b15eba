"""Runs the trainer so that its terminal, its signals and its exit code are as without polstore."""

import ctypes
import os
import re
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from polstore.errors import UsageError

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
_PASSED_ON = (*_ENDING, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU)
_PR_SET_PDEATHSIG = 1


class _Bystander:
    """An idle process in our group, which shows whether a signal was sent to the whole group.

    It blocks signals, so one that is sent to the whole group or job, as Ctrl-C is, stays pending in
    it. The trainer then has that signal already, and must not get it twice.
    """

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            ["cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: signal.pthread_sigmask(signal.SIG_BLOCK, _PASSED_ON),
        )

    def has_got(self, number: int) -> bool:
        """Whether that signal is pending. Without /proc, assume so of SIGINT on a terminal."""
        with suppress(OSError):
            status = Path(f"/proc/{self._process.pid}/status").read_text()
            if pending := re.search(r"ShdPnd:\s*(\w+)", status):
                return bool(int(pending[1], 16) >> (number - 1) & 1)
        return number == signal.SIGINT and os.isatty(0)

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()


class _Relay(threading.Thread):
    """Copies the trainer's output to ours, to learn whether its last line was ended."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._reading, self.writing = os.pipe()
        self.is_ending = False
        self.ends_a_line = True

    def run(self) -> None:
        with suppress(OSError), open(self._reading, "rb", buffering=0) as pipe:
            # A process that the trainer left behind may keep the pipe open.
            while True:
                is_ready, _, _ = select.select([pipe], [], [], 0.05)
                if is_ready:
                    data = pipe.read(1 << 16)
                    if not data:
                        return
                    self._copy(data)
                elif self.is_ending:
                    return

    def _copy(self, data: bytes) -> None:
        self.ends_a_line = data.endswith(b"\n")
        left = memoryview(data)
        while left:
            select.select([], [1], [])
            with suppress(BlockingIOError):
                left = left[os.write(1, left) :]


class Trainer(ExitStack):
    """The trainer's process, which starts at once. It `was_told_to_end` if `end` was called, or if
    we got a signal that asks for that."""

    def __init__(self, command: Sequence[str], variables: Mapping[str, str]) -> None:
        super().__init__()
        self.was_told_to_end = False
        self._signals: list[int] = []
        self._relay = None if os.isatty(1) else _Relay()
        output = self._relay.writing if self._relay else None
        # One pipe for both keeps their lines in order.
        errors = output if os.path.sameopenfile(1, 2) else None
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def die_with_us() -> None:
            """SIGKILL is the one signal that cannot be passed on."""
            if prctl:
                prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

        self._bystander = _Bystander()
        self.callback(lambda: self._bystander.close())
        if threading.current_thread() is threading.main_thread():
            self._catch_signals()
        try:
            self._process = subprocess.Popen(
                command,
                env=variables,
                stdout=output,
                stderr=errors,
                close_fds=False,
                preexec_fn=die_with_us,
            )
        except OSError as error:
            self.close()
            raise UsageError(f"cannot start {command[0]}: {error.strerror}.") from None
        finally:
            if self._relay:
                os.close(self._relay.writing)
                self._relay.start()

    def _catch_signals(self) -> None:
        """Collect the signals that are to be passed on, except those that this process ignores."""
        for number in _PASSED_ON:
            before = signal.getsignal(number)
            if before != signal.SIG_IGN:
                signal.signal(number, lambda number, _: self._signals.append(number))
                self.callback(signal.signal, number, before)

    def _pass_on_signals(self) -> None:
        time.sleep(0.02)  # A scheduler signals a job's processes one after the other.
        numbers = [*self._signals]
        del self._signals[: len(numbers)]  # The handler may have added one meanwhile.
        for number in numbers:
            self.was_told_to_end |= number in _ENDING
            if not self._bystander.has_got(number):
                self._process.send_signal(number)
        self._bystander.close()
        self._bystander = _Bystander()

    def end(self) -> None:
        """End the trainer and all that it started: first with SIGTERM, and then with SIGKILL."""
        family = [self._process.pid]
        self.was_told_to_end = True
        for pid in family:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                with suppress(OSError):
                    family += map(int, children.read_text().split())
        for number in (signal.SIGTERM, signal.SIGKILL):
            for pid in family:
                with suppress(ProcessLookupError):
                    os.kill(pid, number)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(3)

    def wait(self, must_end: threading.Event) -> int:
        """Wait for the trainer, and return its exit code, or minus the signal that killed it.
        Meanwhile pass signals on, and end it if `must_end` is set."""
        while (code := self._process.poll()) is None:
            if must_end.wait(0.02):
                self.end()
            elif self._signals:
                self._pass_on_signals()
        self.was_told_to_end |= any(number in _ENDING for number in self._signals)
        if self._relay:
            self._relay.is_ending = True
            self._relay.join(5)
        return code

    @property
    def has_ended_its_line(self) -> bool:
        """Whether its output ended with a newline. False if that is not known, as on a terminal."""
        return bool(self._relay and self._relay.ends_a_line)
