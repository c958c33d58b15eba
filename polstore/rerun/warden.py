"""Starts a rerun, and ends it if it takes too much memory, too many processes or too much disk.

Under a launcher each machine has its own warden: `python -m polstore.rerun.warden ORDERS`.

The limits are checked 50 times a second, so a rerun can briefly pass them. A cgroup would be exact,
but an ordinary user often cannot make one.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from polstore import limits
from polstore.rerun import sandbox

# What a scheduler tells each of its tasks, and which GPUs the auditor allows.
_PASSED_ON = re.compile(
    r"(CUDA|HIP|ROCR)_VISIBLE_DEVICES|LD_LIBRARY_PATH|(NODE_|LOCAL_|GROUP_)?RANK|WORLD_SIZE|NNODES"
    r"|MASTER_(ADDR|PORT)|PET_(NNODES|NODE_RANK|MASTER_\w+)|(GLOO|NCCL)_SOCKET_IFNAME"
    r"|SLURM_(PROCID|LOCALID|NODEID|NTASKS|NNODES|NODELIST|JOB_ID|NTASKS_PER_NODE)"
)
# The seconds between two checks of the limits.
_PAUSE = 0.02
# A launched warden ends the trainer if its orders are not renewed for so many seconds.
_SILENCE = 120.0
# The trainer is ended if the machine has fewer bytes of memory left.
_LAST_MEMORY = 128 << 20


class Orders(msgspec.Struct, frozen=True):
    """What a warden is to start, and under which limits.

    `walls` are bubblewrap's arguments, if there is a sandbox. All that the trainer writes and
    prints goes under `scratch`. The limits `memory` and `disk` are in bytes.
    """

    command: list[str]
    variables: dict[str, str]
    walls: list[str] | None
    has_network: bool
    folder: str
    scratch: str
    memory: int
    disk: int

    @property
    def log(self) -> Path:
        return Path(self.scratch, "log")


def _command(orders: Orders) -> list[str]:
    """Return the whole command: the trainer's in a clean environment, inside any sandbox."""
    passed = {name: value for name, value in os.environ.items() if _PASSED_ON.fullmatch(name)}
    variables = (f"{name}={value}" for name, value in (orders.variables | passed).items())
    command = ["/usr/bin/env", "-i", *variables, *orders.command]
    if orders.walls is None:
        return command
    # The kernel does not hold root to a number of processes, so the warden also counts them.
    bounds = [f"--nproc={2 * limits.PROCESSES}", f"--fsize={orders.disk}", "--core=0"]
    walls = [*orders.walls, *sandbox.devices(has_network=orders.has_network)]
    return [*sandbox.program(), *walls, "/usr/bin/prlimit", *bounds, *command]


def _total(process: Path, file: str, names: str) -> int:
    """Return the sum of the fields that match `names` in a file of /proc, or 0 if it is gone."""
    with suppress(OSError):
        found = re.findall(rf"(?m)^(?:{names}):\s+(\d+)", (process / file).read_text("latin-1"))
        return sum(map(int, found))
    return 0


def _written(folder: str) -> Iterator[os.stat_result]:
    """Yield the status of everything below a folder, without following links."""
    waiting = [folder]
    while waiting:
        with suppress(OSError), os.scandir(waiting.pop()) as entries:
            for entry in entries:
                yield entry.stat(follow_symlinks=False)
                if entry.is_dir(follow_symlinks=False):
                    waiting.append(entry.path)


class Warden:
    """Starts a trainer, and ends it from a thread if it passes a limit. `cause` then says which."""

    def __init__(self, orders: Orders) -> None:
        self._orders = orders
        self.cause: str | None = None
        self._free = shutil.disk_usage(orders.scratch).free
        with orders.log.open("ab") as log:
            # In a session of its own it has no terminal to type into. Its first process can be
            # read from inside, so that gets no environment.
            self._process = subprocess.Popen(
                _command(orders),
                cwd=orders.folder,
                env={},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.group: int | None = self._process.pid
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    @property
    def code(self) -> int | None:
        """The trainer's exit code, or None while it runs. It is not reaped until `end`, so that its
        process id stays ours to signal."""
        if (code := self._process.returncode) is not None:
            return int(code)
        ended = os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        if ended is None:
            return None
        return ended.si_status + (0 if ended.si_code == os.CLD_EXITED else 128)

    def _processes(self) -> list[Path]:
        """Return the folder of each process in the sandbox's own /proc. Empty with no sandbox."""
        pid = self._process.pid
        with suppress(OSError, IndexError):
            first = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]
            inside = Path(f"/proc/{first}/root/proc")
            if self._orders.walls and inside.stat().st_dev != Path("/proc").stat().st_dev:
                return [inside / name for name in os.listdir(inside) if name.isdigit()]
        return []

    def _uses_too_much_disk(self, processes: list[Path]) -> bool:
        """Whether the trainer has written more than it may, or the disk is nearly full."""
        orders = self._orders
        system = os.statvfs(orders.scratch)
        free = system.f_bavail * system.f_frsize
        if free < self._free // 10 or (system.f_files and system.f_favail < 1000):
            return True
        if self._free - free <= orders.disk:
            return False
        # Others write to this disk too, so now count. A file that is deleted may still be open.
        files = {status.st_ino: status.st_blocks for status in _written(orders.scratch)}
        for process in processes:
            with suppress(OSError):
                opened = (path.stat() for path in (process / "fd").iterdir())
                files |= {each.st_ino: each.st_blocks for each in opened if not each.st_nlink}
        return 512 * sum(files.values()) > orders.disk

    def _excess(self) -> str | None:
        """Describe the limit that the trainer has passed, if any."""
        orders = self._orders
        processes = self._processes()
        if len(processes) > limits.PROCESSES // 4:
            return f"it started over {limits.PROCESSES // 4} processes"
        if sum(_total(each, "status", "Threads") for each in processes) > limits.PROCESSES:
            return f"it started over {limits.PROCESSES} threads"
        # The first sum is quick, but counts what a fork shares twice.
        sums = (("status", "RssAnon|RssShmem"), ("smaps_rollup", "Pss_Anon|Pss_Shmem"))
        if all(sum(_total(each, *how) for each in processes) << 10 > orders.memory for how in sums):
            return f"it took over {orders.memory / 2**30:.3g} GB of memory (--max-memory-gb)"
        # Some memory belongs to no process, such as a file that lives only there.
        if 0 < _total(Path("/proc"), "meminfo", "MemAvailable") << 10 < _LAST_MEMORY:
            return "this machine was about to run out of memory"
        if self._uses_too_much_disk(processes):
            return f"it wrote over {orders.disk / 2**30:.3g} GB (--max-disk-gb)"
        return None

    def _kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)

    def _watch(self) -> None:
        while not self._ending.wait(_PAUSE):
            if cause := self._excess():
                self.cause = cause
                self._kill()
                return

    def end(self) -> None:
        """Stop watching, and kill the trainer's group of processes."""
        self._ending.set()
        self._thread.join()
        if self._process.returncode is None:
            self._kill()
            self._process.wait()


class Launched:
    """A stand-in for a `Warden` that has a launcher, such as srun, start one on each machine. Those
    wardens end when the file of their orders is removed, or is no longer renewed."""

    # Its processes may be elsewhere, and cannot be paused.
    group: int | None = None

    def __init__(self, orders: Orders, launcher: list[str]) -> None:
        self._file = Path(orders.scratch, "orders")
        self._file.write_bytes(msgspec.json.encode(orders))
        with orders.log.open("ab") as log:
            command = [*launcher, sys.executable, "-P", "-m", __name__, str(self._file)]
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        threading.Thread(target=self._renew, daemon=True).start()

    def _renew(self) -> None:
        """Touch the file of orders every second, until it is removed."""
        with suppress(OSError):
            while True:
                os.utime(self._file)
                time.sleep(1)

    @property
    def code(self) -> int | None:
        return self._process.poll()

    @property
    def cause(self) -> str | None:
        file = self._file.with_name("cause")
        return file.read_text() if file.exists() else None

    def end(self) -> None:
        self._file.unlink(missing_ok=True)
        for stop in (self._process.terminate, self._process.kill):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            stop()
        self._process.wait()


def _follow(file: Path) -> int:
    """Run a warden by the orders in `file` for as long as they are renewed, and return the exit
    code."""
    warden = Warden(msgspec.json.decode(file.read_bytes(), type=Orders))
    renewed = 0
    heard = time.monotonic()
    with suppress(FileNotFoundError):
        while warden.code is None and time.monotonic() - heard < _SILENCE:
            modified = file.stat().st_mtime_ns
            if modified != renewed:
                renewed = modified
                heard = time.monotonic()
            time.sleep(_PAUSE)
    code = warden.code
    warden.end()
    if warden.cause:
        file.with_name("cause").write_text(warden.cause)
    return 1 if code is None else code


if __name__ == "__main__":
    sys.exit(_follow(Path(sys.argv[1])))
