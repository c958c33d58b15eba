"""`polstore run --check`: trains to the second checkpoint, audits that, and says what to change."""

import dataclasses
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from polstore import home
from polstore.auditor import diagnosis
from polstore.auditor.report.fields import Report
from polstore.auditor.verify import verify
from polstore.errors import UsageError
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.prover.command import advice
from polstore.prover.command.describing import Settings
from polstore.prover.command.run import Ending, Recording
from polstore.rerun import sandbox, setup
from polstore.rerun.intervals import Reruns
from polstore.rerun.job import Job
from polstore.rerun.places import SEED, Disk
from polstore.store.backends.interface import Progress
from polstore.store.objects import Store


class Trial(NamedTuple):
    """The result of `polstore run --check`.

    `report` is None if the trainer saved nothing. `sampling` says in words whether an auditor can
    rerun a sample of the intervals, or must rerun all.
    """

    ending: Ending
    report: Report | None = None
    sampling: str = ""


@contextmanager
def _home_of_its_own(folder: Path) -> Iterator[None]:
    """Make `folder` POLSTORE_HOME within the block, so that no key or note of the trial stays.

    Only the remembered digests of inputs are shared with the real home.
    """
    before = os.environ.get("POLSTORE_HOME")
    shared = home.path("inputs")
    shared.mkdir(parents=True, exist_ok=True)
    folder.mkdir()
    (folder / "inputs").symlink_to(shared.resolve())
    os.environ["POLSTORE_HOME"] = str(folder)
    try:
        yield
    finally:
        del os.environ["POLSTORE_HOME"]
        if before:
            os.environ["POLSTORE_HOME"] = before


def _places(settings: Settings, disk: Disk) -> list[str]:
    """Return the existing paths that match the trainer's checkpoints or outputs, under any seed."""
    found: list[str] = []
    for pattern in (settings.checkpoints, *settings.outputs):
        if pattern:
            for paths in disk.matches(os.path.expanduser(pattern).replace(SEED, "*")).values():
                found += paths
    return found


def _remove_what_it_saved(paths: list[str], disk: Disk, began: int) -> None:
    """Remove the files under `paths` that were written since `began`, and any empty folders.

    Otherwise the real run could go on from the trial's checkpoints.
    """
    for top in paths:
        seen = disk.checkpoint([top], None)
        for name, path in seen.paths.items():
            if seen.stamps[name].modified >= began:
                disk.here(path).unlink(missing_ok=True)
        for folder, _, _ in os.walk(disk.here(top), topdown=False):
            with suppress(OSError):
                os.rmdir(folder)


def _contents(folders: list[str], disk: Disk) -> set[str]:
    """Return the paths directly in those folders, apart from Python's caches and empty folders."""
    paths = (path for folder in folders for path in disk.here(folder).glob("*"))
    filled = (path for path in paths if not path.is_dir() or any(path.iterdir()))
    return {disk.relative(str(path)) for path in filled if path.name != "__pycache__"}


def _try_resuming(proof: Proof, recording: Recording, asked: Options) -> str:
    """Rerun the trainer from its first checkpoint, and return in words how well it resumes."""
    trainer = recording.described.trainer
    own = recording.described.inputs
    with setup.Grounds(proof.store, ()) as grounds:
        made = setup.make(Job.of(trainer, proof.source), own, own, grounds, asked)
        reruns = Reruns(proof, made, recording.seed)
        if reruns.through(range(1))[-1].problem or not diagnosis.resumes_exactly(reruns):
            return diagnosis.INEXACT_RESUME
    if reruns.has_started_over:
        return (
            "The trainer starts over when it should resume, so a sample costs more than --all. Say "
            "with --resume how it goes on from {checkpoint}."
        )
    return "The trainer resumes exactly, so a sample can audit it."


def check(settings: Settings, say: Callable[[str], None], progress: Progress) -> Trial:
    """Run the trainer up to its second checkpoint, and audit that by running it again.

    The trial's store and checkpoints are removed. A passed check is noted in POLSTORE_HOME, so that
    the real run does not ask for one.
    """
    sandbox.program()
    disk = Disk(os.getcwd())
    there = [path for path in _places(settings, disk) if disk.checkpoint([path], None).paths]
    if there:
        raise UsageError(
            f"a trial could overwrite {there[0]}, or go on from it. Move it away first."
        )
    with tempfile.TemporaryDirectory(prefix="polstore-check-") as scratch:
        store = f"{scratch}/store"
        # The clock that stamps files can lag behind this one.
        began = time.time_ns() - 20_000_000
        trial = dataclasses.replace(settings, store=store, encrypt=False, apart=[home.path()])
        with _home_of_its_own(Path(scratch, "home")), Recording(trial, say, limit=2) as recording:
            before = _contents(recording.described.folders, disk)
            try:
                ending = recording.run()
            finally:
                _remove_what_it_saved([*_places(settings, disk), *recording.paths], disk, began)
            if left := sorted(_contents(recording.described.folders, disk) - before):
                say(
                    f"the trial also left {', '.join(left[:8])}. Remove what the trainer would "
                    "read again, such as a cache, since a rerun will not have it."
                )
            if ending.root is None:
                return Trial(ending)
            inputs = [each.given for each in recording.described.inputs]
            options = {"rerun": True, "input": inputs, "launcher": settings.launcher}
            report = verify(ending.root, store, progress=progress, all=True, **options)
            proof = Proof(Store.open(store), ending.root)
            sampling = "It saved only one checkpoint, so an audit will rerun all of it."
            if proof.script:
                sampling = (
                    "The script makes its start and its batches again, so a sample can audit it."
                )
            elif report and proof.checkpoints().intervals:
                progress("Going on from the first checkpoint", 0, 0)
                sampling = _try_resuming(proof, recording, Options(launcher=settings.launcher))
    if report:
        home.write(advice.checked_note(recording.described.trainer), b"checked\n")
    return Trial(ending, report, sampling)
