"""One start of a trainer in a sandbox."""

import os
import re
import shlex
import shutil
import site
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

from polstore.errors import Inconclusive, printable
from polstore.files.checkpoints import saved as saved_files
from polstore.proof import trainers as t
from polstore.rerun import handover, machine, sandbox
from polstore.rerun.job import folders_above
from polstore.rerun.places import Disk
from polstore.rerun.setup import Setup, remove
from polstore.rerun.warden import Launched, Orders, Warden
from polstore.store.arrays import Raw

_OFFLINE = {
    **dict.fromkeys(("HF_HUB_OFFLINE", "HF_HUB_DISABLE_TELEMETRY", "DO_NOT_TRACK"), "1"),
    **dict.fromkeys(("WANDB_MODE", "COMET_MODE", "SWANLAB_MODE"), "disabled"),
    "NEPTUNE_MODE": "debug",
    "CLEARML_OFFLINE_MODE": "1",
    "PYTHONUNBUFFERED": "1",
    "LANG": "C.UTF-8",
    "USER": "trainer",
}
# A message quotes at most so many characters of a trainer's error.
_LAST_WORDS = 600


class Stopped(Inconclusive):
    """The rerun did not get as far as the checkpoint."""


class Failed(Stopped):
    """The trainer ended with an error. `said` is the end of what it printed."""

    said = ""


def _error_line(said: str) -> str:
    """Return the line of a failed trainer's output that best says what went wrong."""
    errors: list[str] = re.findall(r"(?m)^.*(?:Error|Exception): .*$", said)
    if errors:
        # torchrun ends with an error of its own, after that of the worker.
        return errors[0] if "ChildFailedError" in said else errors[-1]
    lines = said.strip().splitlines()
    return lines[-1] if lines else "nothing"


class Stage(ExitStack):
    """One start of a trainer, in a fresh folder. Closing it ends the trainer and removes that.

    The trainer finds the `given` files, and goes on from the checkpoint at `resume`, if any.
    `theirs` is the prover's machine, and `room` the size of all that the trainer is expected to
    save.
    """

    def __init__(
        self,
        setup: Setup,
        seed: int,
        theirs: t.Machine,
        given: Mapping[str, Raw],
        resume: str | None,
        room: int,
    ) -> None:
        super().__init__()
        self._setup = setup
        self._seed = seed
        self._pattern = setup.job.pattern(seed)
        self._scratch = Path(tempfile.mkdtemp(dir=setup.scratch)).resolve()
        self._root = self._scratch / "root"
        self.callback(remove, self._scratch)
        try:
            self._disk = Disk(setup.job.folder, self._root)
            limit = self._disk_limit(room)
            self._furnish(given, limit)
            self._start(theirs, resume, limit)
        except BaseException:
            self.close()
            raise

    def _disk_limit(self, room: int) -> int:
        """Return how many bytes the trainer may write."""
        if wanted := self._setup.asked.max_disk_gb:
            return int(wanted * 2**30)
        # Libraries keep a dataset again in their own form, and compilers keep what they make.
        generous = (4 << 30) + 2 * room + 16 * self._setup.input_bytes
        return min(generous, shutil.disk_usage(self._scratch).free // 2)

    def _furnish(self, given: Mapping[str, Raw], limit: int) -> None:
        """Fill the trainer's root with its source, the `given` files and the folders it expects."""
        setup = self._setup
        disk = self._disk
        if sum(raw.nbytes for raw in given.values()) > limit:
            raise Stopped(f"its checkpoint is over the limit of {limit / 2**30:.3g} GB on disk.")
        texts = {name: content for name, (content, _) in setup.job.source.items()}
        texts |= {path: revision.encode() for path, revision in setup.hub.items()}
        raws = [(name, Raw.of("uint8", (len(text),), text)) for name, text in texts.items()]
        try:
            sandbox.furnish(self._root)
            disk.here("").mkdir(parents=True, exist_ok=True)
            for path, content in (*raws, *given.items()):
                saved_files.write(content, disk.here(path))
            for name, (_, is_executable) in setup.job.source.items():
                disk.here(name).chmod(0o755 if is_executable else 0o644)
            # Some trainers expect the folder for their checkpoints, and some fail if it is there.
            existing = folders_above(setup.job.checkpoints)[setup.job.new_folders :]
            if existing:
                disk.here(existing[0]).mkdir(parents=True, exist_ok=True)
            if setup.asked.sandbox == "none":
                for mount in setup.mounts:
                    disk.here(mount.at).parent.mkdir(parents=True, exist_ok=True)
                    disk.here(mount.at).symlink_to(mount.path)
        except (FileExistsError, NotADirectoryError) as error:
            clash = str(error.filename).removeprefix(str(self._root))
            raise Stopped(f"the proof puts two things at {clash}.") from None

    def _moved_under_root(self, word: str) -> str:
        """Return an argument or a variable's value with the prover's absolute paths moved under our
        root. With no sandbox, nothing can be put at those paths themselves."""
        job = self._setup.job
        paths = [
            job.folder,
            sandbox.OURS,
            *(mount.at for mount in self._setup.mounts),
            *job.outputs,
            folders_above(job.checkpoints)[0],
        ]
        known = "|".join(re.escape(path) for path in paths if path.startswith("/") and path[1:])
        return re.sub(rf"(?<![\w./-])(?=({known})(?![\w.-]))", lambda _: str(self._root), word)

    def _variables(self, theirs: t.Machine) -> dict[str, str]:
        """Return the trainer's environment, with as many threads as the prover had by default."""
        job = self._setup.job
        threads = self._setup.asked.threads
        variables = _OFFLINE | job.environment | machine.thread_variables(theirs, job.command)
        if threads:
            variables |= dict.fromkeys(machine.THREAD_VARIABLES, str(threads))
        variables |= job.variables(self._seed, job.environment.get("PYTHONPATH", ""))
        return variables | {
            "HOME": sandbox.HOME,
            "HF_HOME": sandbox.HUB_CACHE,
            handover.VARIABLE: sandbox.DESK,
        }

    def _start(self, theirs: t.Machine, resume: str | None, limit: int) -> None:
        setup = self._setup
        asked = self._setup.asked
        command = setup.job.arguments(self._seed, resume)
        variables = self._variables(theirs)
        has_network = asked.sandbox != "bubblewrap"
        walls = None
        if asked.sandbox == "none":
            command = [*map(self._moved_under_root, command)]
            variables = {name: self._moved_under_root(value) for name, value in variables.items()}
        else:
            walls = sandbox.arguments(
                self._root, setup.job.folder, setup.mounts, setup.hidden, has_network=has_network
            )
        variables |= {"PATH": sandbox.search_path(), "PYTHONUSERBASE": site.getuserbase()}
        folder = str(self._disk.here(""))
        scratch = str(self._scratch)
        self._orders = Orders(
            command, variables, walls, has_network, folder, scratch, asked.memory, limit
        )
        self._desk = handover.Desk(self._disk, sandbox.DESK)
        self.callback(self._desk.close)
        self._before_start()
        try:
            self._warden: Warden | Launched
            if asked.launcher:
                self._warden = Launched(self._orders, shlex.split(asked.launcher))
            else:
                self._warden = Warden(self._orders)
        except OSError as error:
            raise Stopped(f"its command cannot be started: {error.strerror}.") from None
        self.callback(self._warden.end)
        self._after_start()

    def _before_start(self) -> None:
        """A hook for subclasses, called when all is in place and nothing has run yet."""

    def _after_start(self) -> None:
        """A hook for subclasses, called once the trainer has been started."""

    def _let_it_run(self) -> None:
        """Wait until there may be something new to look at."""
        time.sleep(0.001)

    def _why_it_ended(self, wanted: str) -> Stopped:
        """Return the error for a trainer that has ended without doing what was `wanted`."""
        if cause := self._warden.cause:
            return Stopped(f"the rerun was ended, since {cause}.")
        code = self._warden.code
        if not code:
            return Stopped(f"the trainer ended without {wanted}.")
        with self._orders.log.open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 64 * _LAST_WORDS, 0))
            said = printable(log.read().decode(errors="replace").replace("\r", "\n"))
        last = _error_line(said)
        failed = Failed(f"the trainer failed with exit code {code}, saying: {last[-_LAST_WORDS:]}")
        failed.said = said
        return failed

    def _looks(self, wanted: str) -> Iterator[bool]:
        """Yield whether the trainer has ended, each time that it may have saved something.

        Raises `Stopped` at the time limit, or if the caller goes on after the trainer's end.
        `wanted` says for that message what was awaited, such as "saving its outputs".
        """
        limit = self._setup.asked.max_seconds
        deadline = time.monotonic() + limit
        while True:
            has_ended = self._warden.code is not None
            yield has_ended
            if has_ended:
                raise self._why_it_ended(wanted)
            if time.monotonic() > deadline:
                raise Stopped(
                    f"the rerun passed the time limit of {limit:g} seconds (--max-seconds)."
                )
            self._let_it_run()
