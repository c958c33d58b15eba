"""One start of a trainer in a sandbox, and the checkpoints that it saves there."""

import os
import re
import shlex
import shutil
import site
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from polstore.errors import Inconclusive, printable
from polstore.files import saved as saved_files
from polstore.files.anatomy import Torn
from polstore.files.saved import Files
from polstore.proof import trainers as t
from polstore.rerun import handover, machine, sandbox
from polstore.rerun.pausing import Pauser
from polstore.rerun.places import Disk, Sighting, Stamp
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
# A checkpoint that has not changed for this many seconds is as it will stay.
_SETTLED = 5.0
_LAST_WORDS = 600


class Stopped(Inconclusive):
    """The rerun did not get as far as the checkpoint."""


class Failed(Stopped):
    """The trainer ended with an error. `said` is the end of what it printed."""

    said = ""


class Offer(NamedTuple):
    """A checkpoint that the rerun saved."""

    path: str | None
    files: Files


class Stage(ExitStack):
    """The trainer finds the `given` files, and goes on from the one named `resume`, if any.

    `room` is the size of all that it is expected to save.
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
        self._setup, self._seed, self._pattern = setup, seed, setup.job.pattern(seed)
        self._scratch = Path(tempfile.mkdtemp(dir=setup.scratch)).resolve()
        self._root = self._scratch / "root"
        self.callback(remove, self._scratch)
        try:
            self._disk = Disk(setup.job.folder, self._root)
            self._furnish(given, limit := self._disk_limit(room))
            self._start(theirs, resume, limit)
        except BaseException:
            self.close()
            raise

    def _disk_limit(self, room: int) -> int:
        if wanted := self._setup.asked.max_disk_gb:
            return int(wanted * 2**30)
        # Libraries keep a dataset again in their own form, and compilers keep what they make.
        generous = (4 << 30) + 2 * room + 16 * self._setup.input_bytes
        return min(generous, shutil.disk_usage(self._scratch).free // 2)

    def _furnish(self, given: Mapping[str, Raw], limit: int) -> None:
        setup, disk = self._setup, self._disk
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
            # Trainers expect the folder that their checkpoints go into.
            disk.here(os.path.dirname(re.split(r"[*{]", self._pattern or "")[0])).mkdir(
                parents=True, exist_ok=True
            )
            for mount in setup.mounts if setup.asked.sandbox == "none" else ():
                disk.here(mount.at).parent.mkdir(parents=True, exist_ok=True)
                disk.here(mount.at).symlink_to(mount.path)
        except (FileExistsError, NotADirectoryError) as error:
            clash = str(error.filename).removeprefix(str(self._root))
            raise Stopped(f"the proof puts two things at {clash}.") from None

    def _without_walls(self, word: str) -> str:
        """With no sandbox to put files at the prover's paths, those paths move into ours."""
        job = self._setup.job
        paths = [
            job.folder,
            sandbox.OURS,
            *(mount.at for mount in self._setup.mounts),
            *job.outputs,
        ]
        paths.append(os.path.dirname(re.split(r"[*{]", job.checkpoints or "")[0]))
        known = "|".join(re.escape(path) for path in paths if path.startswith("/") and path[1:])
        return re.sub(rf"(?<![\w./-])(?=({known})(?![\w.-]))", lambda _: str(self._root), word)

    def _variables(self, theirs: t.Machine) -> dict[str, str]:
        job, threads = self._setup.job, self._setup.asked.threads
        variables = _OFFLINE | job.environment | machine.thread_variables(theirs, job.command)
        variables |= dict.fromkeys(machine.THREAD_VARIABLES, str(threads)) if threads else {}
        variables |= job.variables(self._seed, job.environment.get("PYTHONPATH", ""))
        return variables | {
            "HOME": sandbox.HOME,
            "HF_HOME": sandbox.HUB_CACHE,
            handover.VARIABLE: sandbox.DESK,
        }

    def _start(self, theirs: t.Machine, resume: str | None, limit: int) -> None:
        setup, asked = self._setup, self._setup.asked
        command, variables = setup.job.arguments(self._seed, resume), self._variables(theirs)
        has_network, walls = asked.sandbox != "bubblewrap", None
        if asked.sandbox == "none":
            command = [*map(self._without_walls, command)]
            variables = {name: self._without_walls(value) for name, value in variables.items()}
        else:
            walls = sandbox.arguments(
                self._root, setup.job.folder, setup.mounts, setup.hidden, has_network=has_network
            )
        variables |= {"PATH": sandbox.search_path(), "PYTHONUSERBASE": site.getuserbase()}
        folder, scratch = str(self._disk.here("")), str(self._scratch)
        self._orders = orders = Orders(
            command, variables, walls, has_network, folder, scratch, asked.memory, limit
        )
        self._desk, self._pauser = handover.Desk(self._disk, sandbox.DESK), Pauser()
        self.callback(self._desk.close)
        self.callback(self._pauser.close)
        self._waiting: str | None = None
        self._disk.entering = self._pauser.watch
        self._before = self._in_place()
        # A checkpoint that the trainer was given must never pass for one that it made.
        given = self._disk.matches(self._pattern) if self._pattern else {}
        self._highest_given = max((n for n in given if n is not None), default=-1)
        self._given = self._stamps_of(given.get(self._highest_given, []))
        # Whether it has saved that one again, and so did not go on from it.
        self.has_started_over = False
        try:
            self._warden = (
                Launched(orders, shlex.split(asked.launcher)) if asked.launcher else Warden(orders)
            )
        except OSError as error:
            raise Stopped(f"its command cannot be started: {error.strerror}.") from None
        self.callback(self._warden.end)
        self._pauser.hold(self._warden.group)

    def _why_it_ended(self, wanted: str) -> Stopped:
        if cause := self._warden.cause:
            return Stopped(f"the rerun was ended, since {cause}.")
        if not (code := self._warden.code):
            return Stopped(f"the trainer ended without saving {wanted}.")
        with self._orders.log.open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 64 * _LAST_WORDS, 0))
            said = printable(log.read().decode(errors="replace").replace("\r", "\n"))
        errors = re.findall(r"(?m)^.*(?:Error|Exception): .*$", said)
        last = (errors[0] if "ChildFailedError" in said and errors else None) or (
            (errors or said.strip().splitlines() or ["nothing"])[-1]
        )
        failed = Failed(f"the trainer failed with exit code {code}, saying: {last[-_LAST_WORDS:]}")
        failed.said = said
        return failed

    def _looks(self, wanted: str) -> Iterator[bool]:
        """Yields whenever the trainer may have saved something, and says whether it has ended."""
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
            self._pauser.go_on()

    def _held(self, seen: Sighting, *, is_final: bool) -> Offer | None:
        try:
            files, is_being_written = self._disk.hold(seen)
            # The kernel reports that a file is closed a moment before it is.
            for pause in (0.001, 0.01, 0.1) if not is_final else ():
                if is_being_written:
                    time.sleep(pause)
                    files, is_being_written = self._disk.hold(seen)
        except Torn as error:
            if is_final and not (self._warden.code or self._warden.cause):
                raise Stopped(f"what the rerun saved cannot be used: {error}") from None
            return None
        return Offer(seen.path, files) if is_final or not is_being_written else None

    def _stamps_of(self, paths: list[str]) -> set[Stamp]:
        return {*self._disk.checkpoint(paths, None).stamps.values()} if paths else set()

    def _numbered(self, wanted: t.Saved, pattern: str, number: int) -> Iterator[Offer]:
        if number <= self._highest_given:
            raise Stopped("the proof's checkpoints are not in the order of their numbers.")
        tried, last, since = None, None, time.monotonic()
        for has_ended in self._looks(wanted.path or ""):
            found = self._disk.matches(pattern)
            seen = self._disk.checkpoint(found[number], number) if number in found else None
            later = sorted(n for n in found if n is not None and n > number)
            again = self._stamps_of(found.get(self._highest_given, []))
            self.has_started_over |= not again <= self._given
            if seen != last:
                last, since = seen, time.monotonic()
            is_settled = bool(later or tried) and time.monotonic() - since > _SETTLED
            is_final = has_ended or is_settled
            is_ready = seen and seen != tried and (is_final or wanted.files.keys() <= {*seen.paths})
            if seen and is_ready and (offer := self._held(seen, is_final=is_final)):
                tried = seen
                yield offer
            if is_final and tried:
                return
            if is_final and later and not seen:
                raise Stopped(
                    f"the rerun saved checkpoint {later[0]}, and none numbered {number} was seen. "
                    "A trainer that saves by the clock cannot be audited."
                )

    def _in_place(self) -> Sighting | None:
        paths = self._disk.matches(self._pattern).get(None) if self._pattern else None
        return self._disk.checkpoint(paths, None) if paths else None

    def _overwritten(self, wanted: t.Saved, *, has_ended: bool) -> Offer | None:
        seen = self._in_place()
        if not seen or seen == self._before:
            return None
        if not has_ended and not wanted.files.keys() <= seen.paths.keys():
            return None
        if offer := self._held(seen, is_final=has_ended):
            self._before = seen
        return offer

    def _next_request(self) -> handover.Request | None:
        """The trainer that made it waits until the next call."""
        if self._waiting:
            self._desk.answer(self._waiting, handover.Answer())
        self._waiting, request = self._desk.next() or (None, None)
        return request

    def _handed_over(self, number: int | None) -> Offer | None:
        request = self._next_request()
        if request is None or request.step != number:
            return None
        path = self._disk.relative(request.path.removeprefix(str(self._root)))
        with suppress(Torn):
            return Offer(path, self._disk.hold(self._disk.checkpoint([path], request.step))[0])
        return None

    def _unnumbered(self, wanted: t.Saved) -> Iterator[Offer]:
        """The prover may have missed some, so the wanted one need not be the next."""
        offered, deadline = 0, 0.0
        for has_ended in self._looks(wanted.path or ""):
            if self._pattern:
                offer = self._overwritten(wanted, has_ended=has_ended)
            else:
                offer = self._handed_over(wanted.number)
            if offer:
                yield offer
                offered, deadline = (
                    offered + 1,
                    deadline or time.monotonic() + 4 * wanted.seconds + 1,
                )
            if offered and (has_ended or (offered > 2 and time.monotonic() > deadline)):
                return

    def _outputs(self) -> Iterator[Offer]:
        self._disk.entering = lambda folder: None
        for has_ended in self._looks("its outputs"):
            self._next_request()
            if has_ended and not (self._warden.code or self._warden.cause):
                seen = self._disk.outputs(self._setup.job.outputs, self._pattern, self._seed)
                if offer := self._held(seen, is_final=True):
                    yield offer
                    return

    def offers(self, wanted: t.Saved) -> Iterator[Offer]:
        """Runs on, and yields what could be the wanted checkpoint. The trainer is held meanwhile.

        Raises `Stopped` if there is nothing.
        """
        if wanted.is_outputs:
            return self._outputs()
        if self._pattern and wanted.number is not None:
            return self._numbered(wanted, self._pattern, wanted.number)
        return self._unnumbered(wanted)

    def earlier(self, number: int | None) -> dict[str, Raw]:
        """The files of the checkpoints before that one which the trainer still has."""
        files: dict[str, Raw] = {}
        for own, paths in (self._disk.matches(self._pattern) if self._pattern else {}).items():
            if own is not None and number is not None and own < number:
                with suppress(Torn):
                    files |= self._disk.hold(self._disk.checkpoint(paths, own))[0].by_path
        return files
