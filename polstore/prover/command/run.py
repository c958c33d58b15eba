"""`polstore run`: starts a trainer, and stores what it saves. A failure to store never ends it."""

import os
import queue
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from polstore import home
from polstore.errors import first_line
from polstore.files.checkpoints import saved
from polstore.files.checkpoints.anatomy import Torn
from polstore.files.reading import Changed
from polstore.ledger import keys
from polstore.proof import seeds
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.proof.writer import check_name, open_destination
from polstore.prover.command import advice, going_on, watching
from polstore.prover.command.describing import Settings, describe, words_of
from polstore.prover.command.keeping import Keeper
from polstore.prover.command.opening import Opened, Secret
from polstore.prover.command.process import Trainer
from polstore.prover.command.watching import Pattern, Whole
from polstore.rerun import handover, inputs, machine
from polstore.rerun.job import Job
from polstore.rerun.places import Disk, Stamp
from polstore.store import canonical

# At most this many whole checkpoints wait to be stored. Others stay on the disk meanwhile.
_WAITING = 3
# A secret that shows later than this many seconds is only left out, and the run goes on.
_FIRST_SECONDS = 300
# The shortest time between two looks at the disk, in seconds.
_PAUSE = 0.01


class Ending(NamedTuple):
    """How a start of the trainer ended.

    `code` is its exit code, or minus the signal that killed it. `root` is None if nothing is
    stored. `has_ended_its_line` says that its output is known to end with a newline.
    """

    code: int
    root: str | None
    has_ended_its_line: bool


class Recording(ExitStack):
    """Records one start of the trainer, in a new run or in one that the same command began.

    `say` prints a message. With `limit`, the trainer is ended after that many checkpoints.
    """

    def __init__(self, settings: Settings, say: Callable[[str], None], limit: int = 0) -> None:
        super().__init__()
        self._settings = settings
        self._say = say
        self._limit = limit
        check_name(settings.name)
        self._store = open_destination(settings.store)
        described = describe(settings)
        self._begun = begun = going_on.find(self._store, settings, described)
        self.described = described._replace(trainer=begun.trainer) if begun else described
        trainer = self.described.trainer
        earlier = begun.proof if begun else None
        self.seed = seeds.for_trainer(keys.signer(), canonical.digest_of(trainer))
        self.disk = Disk(trainer.folder)
        self.job = Job.of(trainer, t.Source({}))
        self._machine = machine.describe(machine.python_of(settings.command[0]))
        self._keeper = Keeper(settings, self.described, earlier)
        self.callback(self._keeper.close)
        source = begun.source if begun else t.Source({})
        self._opened = Opened(self.described, source, self._is_input_or_saved, say)
        self.callback(self._opened.close)
        self._last = earlier.saved(earlier.links[-1]) if earlier else None
        # How often the trainer has been started before in this run.
        self._launch = self._last.launch + 1 if self._last else int(bool(begun))
        self._watcher = self._make_watcher()
        # The files that an earlier start of the trainer left.
        self._left: set[Stamp] = set()
        self._waiting: queue.Queue[Whole | None] = queue.Queue()
        self._must_end = threading.Event()
        self._has_ended = threading.Event()
        self._noting = threading.Lock()
        self._refusal: Secret | None = None
        self._failures: set[str] = set()
        self._began = time.monotonic()
        self._last_path = self._last.path if self._last else None
        # The checkpoints that this start has stored.
        self.paths: list[str] = []
        # The newest root of a script that calls `record`.
        self._recorded: handover.Hello | None = None

    def _make_watcher(self) -> watching.Watcher | None:
        if not (pattern := self.job.pattern(self.seed)):
            return None
        proof = self._begun.proof if self._begun else None
        known = None
        if proof:
            known = Pattern.of(saved.read(proof.store, proof.checkpoint(proof.links[-1])))
        return watching.watcher(
            self.disk, pattern, known, self._last.number if self._last else None
        )

    def _is_input_or_saved(self, name: str) -> bool:
        """Whether a file is part of one of the trainer's inputs, outputs or checkpoints."""
        pattern = self.job.pattern(self.seed)
        found = self.disk.matches(pattern).values() if pattern else ()
        paths = [path for paths in found for path in paths]
        paths += [*self.job.outputs, *(path for path, _ in self.job.inputs)]
        if self._last and self._last.path:
            paths.append(self._last.path)
        return any(self.disk.here(name).is_relative_to(self.disk.here(path)) for path in paths)

    @contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        """Catch any error in the block, and print it after `what`. While the trainer runs, each
        type of error is printed only once."""
        try:
            yield
        except Exception as error:
            kind = type(error).__name__
            if kind not in self._failures or self._has_ended.is_set():
                self._say(f"{what}: {first_line(error)}")
            self._failures.add(kind)

    # Storing

    def _remember(self) -> None:
        """Update the note in POLSTORE_HOME from which a later start gets this run's seed. It is
        removed once the store has a checkpoint."""
        trainer = self.described.trainer
        source = self._opened.source
        with self._noting:
            if self._keeper.root:
                going_on.forget(self._store, self._settings.name)
            elif self._recorded:
                going_on.remember_script(trainer, source)
            else:
                going_on.remember(self._store, self._settings.name, trainer, source)

    def _notice_reads(self) -> None:
        """Add the files that the trainer has read to its source.

        A secret in one of them ends the trainer if the run has only just begun, and is else left
        out.
        """
        try:
            before = self._opened.source
            self._opened.look(is_under_way=bool(self.paths or self._recorded))
            if self._opened.source is not before:
                self._remember()
        except Secret as secret:
            is_late = time.monotonic() - self._began > _FIRST_SECONDS
            if self._keeper.root or self._recorded or is_late:
                self._say(f"{secret} That file is left out, so a rerun will not have it.")
            else:
                self._refusal = secret
                self._must_end.set()

    def _store_one(self, whole: Whole) -> None:
        """Store a checkpoint or the outputs, unless the run was refused or is at its limit."""
        if self._refusal or 0 < self._limit <= len(self.paths):
            return
        is_left = bool(self._left) and {*whole.seen.stamps.values()} <= self._left
        is_first = self._keeper.root is None
        source = self._opened.source
        launch = self._launch - 1 if is_left else self._launch
        self._keeper.add(whole, source, self._machine, launch)
        self._last_path = whole.seen.path
        if whole.seen.path:
            self.paths.append(whole.seen.path)
        if is_first:
            self._remember()
            for text in advice.after_first(Job.of(self.described.trainer, source), whole.files):
                self._say(text)
        if 0 < self._limit == len(self.paths):
            self._must_end.set()

    def _store_waiting(self) -> None:
        """Store the checkpoints in the queue until None comes. This is the storing thread."""
        while whole := self._waiting.get():
            # One that the trainer overwrites meanwhile is simply missed.
            failure = f"{whole.seen.path} was not stored, and training goes on"
            with self._surviving(failure), suppress(Changed):
                self._store_one(whole)
            del whole  # So that its files are not held open while waiting for the next.

    def _answer(self, desk: handover.Desk) -> None:
        """Answer the waiting messages from `polstore commit` and from `record`."""
        for name, message in desk.waiting():
            if isinstance(message, handover.Request):
                self._store_committed(desk, name, message)
            elif isinstance(message, handover.Hello):
                desk.answer(name, self._answer_script(message))

    def _answer_script(self, hello: handover.Hello) -> handover.Answer:
        """Return the answer for a script that calls `record`: its source so far, and at first the
        documents too. Such a script stores its own proof, with our documents in it."""
        self._notice_reads()
        if self._refusal:
            return handover.Answer(mistake=str(self._refusal))
        if hello.root:
            self._recorded = hello
            self._remember()
            if self._limit:
                self._must_end.set()
        documents = None
        if not (hello.root or hello.has_documents):
            listings = [local.listing for local in self.described.inputs]
            trial_store = self._settings.store if self._limit else None
            about = self.described.trainer, listings, self._machine
            documents = handover.Documents(*about, self._settings.encrypt, trial_store)
        return handover.Answer(source=self._opened.source, documents=documents)

    def _store_committed(self, desk: handover.Desk, name: str, request: handover.Request) -> None:
        """Store a checkpoint that the trainer gave to `polstore commit`, which waits meanwhile."""
        path = self.disk.relative(request.path)
        step = request.step
        answer = handover.Answer()
        try:
            if self._watcher:
                raise Torn("this run has --checkpoints, so its trainer needs no `polstore commit`.")
            if step is not None and self._keeper.step is not None and step <= self._keeper.step:
                self._say(f"{path} was left out, since the run is at step {self._keeper.step}.")
            else:
                seen = self.disk.checkpoint([path], step)
                whole = Whole(seen, self.disk.hold(seen)[0])
                if not whole.files.tensors:
                    raise Torn(advice.no_tensors(path))
                self._notice_reads()
                with self._surviving(f"{path} was not stored, and training goes on"):
                    self._store_one(whole)
            answer = handover.Answer(self._keeper.root)
        except Torn as error:
            answer = handover.Answer(mistake=str(error))
        finally:
            desk.answer(name, answer)

    def _watch(self, desk: handover.Desk) -> None:
        """Watch for checkpoints, for files being read and for messages, until the trainer has
        ended. This is the watching thread."""
        pause = _PAUSE
        has_told = False
        while not self._has_ended.wait(pause):
            began = time.thread_time()
            with self._surviving("cannot look for checkpoints"):
                room = max(_WAITING - self._waiting.qsize(), 0)
                found = [*self._watcher.look(room)] if self._watcher else []
                self._notice_reads()
                # Looking takes a small share of one core, however many files there are.
                spent = time.thread_time() - began
                pause = _PAUSE if found else min(max(_PAUSE, 20 * spent), 1.0)
                for whole in found:
                    self._waiting.put(whole)
                self._answer(desk)
                if self._watcher and self._watcher.has_no_tensors and not has_told:
                    has_told = True
                    self._say(advice.no_tensors(self._watcher.has_no_tensors))

    def _store_the_rest(self, code: int) -> None:
        """Store each checkpoint that is whole, given that the trainer has exited with `code`."""
        if not self._watcher:
            return
        while found := [*self._watcher.look(1, code)]:
            with self._surviving(f"{found[0].seen.path} was not stored"):
                self._store_one(found[0])

    # Before and after the trainer

    def _catch_up(self, proof: Proof | None) -> None:
        """Store the whole checkpoints that an earlier start left, and see that the trainer has the
        newest on its disk."""
        pattern = self.job.pattern(self.seed)
        there = self.disk.matches(pattern) if pattern else {}
        sightings = (self.disk.checkpoint(paths, number) for number, paths in there.items())
        self._left = {stamp for seen in sightings for stamp in seen.stamps.values()}
        is_intact = proof is not None and going_on.is_on_disk(proof, self.disk)
        # Several files that are overwritten could be of two saves, and nothing would show it.
        if None not in there or (not is_intact and self.disk.here(pattern or "").is_file()):
            self._store_the_rest(code=1)
        # A loop that only commits may have moved on from its last checkpoint, and know so.
        is_needed = pattern or self.job.resume or not self.disk.here(self._last_path or "").exists()
        if proof and is_needed and not (self.paths or is_intact):
            going_on.put_back(proof, self.disk, self._say)
        if self._last_path:
            self._say(f"going on with the run {self._settings.name!r} from {self._last_path}.")

    def _prepare(self) -> None:
        """Deal with the checkpoints that are on the disk before the trainer starts."""
        if self._begun:
            self._catch_up(self._begun.proof)
        if not self._watcher:
            return
        there = self.disk.matches(self.job.pattern(self.seed) or "")
        if there:
            if not self._begun:
                self._say(advice.about_old_checkpoints(next(iter(there.values()))[0]))
            if not self._begun or None in there:
                self._watcher.ignore_what_is_there()

    def _finish(self) -> None:
        """Store the outputs of a trainer that ended well, and make the proof final. Warn of inputs
        that changed and outputs that are missing."""
        job = self.job
        source = self._opened.source
        for local in self.described.inputs:
            if not local.revision and inputs.read(str(local.path)).listing != local.listing:
                self._say(
                    f"the input {local.given} changed during the run. An auditor needs the old one."
                )
        if self._recorded and not self._keeper.root:
            return
        for output in job.outputs:
            if not self.disk.outputs([output], None, self.seed).paths:
                self._say(f"the trainer left nothing at --output {output}.")
        seen = self.disk.outputs(job.outputs, job.pattern(self.seed), self.seed)
        if seen.paths:
            self._store_one(Whole(seen, self.disk.hold(seen)[0]))
        else:
            self._keeper.finish(source)

    def _variables(self, desk: str) -> dict[str, str]:
        """Return the trainer's environment. `desk` is the folder in which it can leave messages."""
        variables = os.environ | self.job.variables(self.seed, os.environ.get("PYTHONPATH", ""))
        if not shutil.which("polstore"):
            path = variables.get("PATH", os.defpath)
            variables["PATH"] = f"{path}{os.pathsep}{os.path.dirname(sys.executable)}"
        return variables | {handover.VARIABLE: desk}

    def run(self) -> Ending:
        """Run the trainer to its end, and store what it saves. Raise `Secret` if it was ended
        because it read one."""
        settings = self._settings
        self._opened.start(is_elsewhere=bool(settings.launcher))
        self._prepare()
        resume = self._last_path
        self._remember()
        is_checked = self._limit or home.read(advice.checked_note(self.described.trainer))
        job = Job.of(self.described.trainer, self._opened.source)
        for text in advice.at_the_start(job, self.seed, is_checked=bool(is_checked or resume)):
            self._say(text)
        # Under a launcher, only the working folder is sure to be shared.
        where = self.job.folder if settings.launcher else None
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix=".polstore-", dir=where))
        folder = str(Path(folder).resolve())
        desk = handover.Desk(self.disk, folder)
        typed = replace(self.job, command=tuple(settings.command)).arguments(self.seed, resume)
        command = [*words_of(settings.launcher, "--launcher"), *typed]
        looking = threading.Thread(target=self._watch, args=[desk], daemon=True)
        storing = threading.Thread(target=self._store_waiting, daemon=True)
        with Trainer(command, self._variables(folder)) as trainer:
            looking.start()
            storing.start()
            code = trainer.wait(self._must_end)
        self._has_ended.set()
        looking.join()
        self._waiting.put(None)
        storing.join()
        desk.close()
        with self._surviving("the proof was not finished. Mend that, and run this command again"):
            self._notice_reads()
            self._store_the_rest(code)
            if not (code or trainer.was_told_to_end or self._refusal):
                self._finish()
        if self._refusal:
            going_on.forget(self._store, settings.name)
            raise self._refusal
        if self._recorded and not self._keeper.root:
            if not self._limit:
                self._say(advice.script_recorded(self.job, self._recorded.store))
            return Ending(code, self._recorded.root, trainer.has_ended_its_line)
        if not self._keeper.root:
            without_tensors = self._watcher.has_no_tensors if self._watcher else None
            self._say(advice.nothing_stored(self.job, without_tensors, code))
        return Ending(code, self._keeper.root, trainer.has_ended_its_line)
