"""After a kill or a pre-emption, finds the run that the same command began.

The run goes on from its newest whole checkpoint, which is restored from the store if the disk has
lost it. A torn file in its place is moved to `.polstore-torn`. A changed command, input or source
is refused.
"""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from polstore import home
from polstore.errors import UsageError
from polstore.files.checkpoints import saved
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.proof.writer import earlier_proofs
from polstore.prover.command.describing import Described, Settings
from polstore.rerun.places import SEED, Disk
from polstore.store import canonical
from polstore.store.arrays import make_arrays
from polstore.store.objects import Store

# The fields of a `Trainer` that must stay the same for a run to go on, and their words in messages.
_PARTS = {
    "command": "command",
    "inputs": "--input, or its content",
    "environment": "environment",
    "folder": "working folder",
    "checkpoints": "--checkpoints",
    "outputs": "--output",
    "resume": "--resume",
    "deterministic": "--deterministic",
}


class Begun(NamedTuple):
    """A run to go on with. It has no `proof` if it was killed before anything was stored, or if its
    script stores that itself."""

    trainer: t.Trainer
    source: t.Source
    proof: Proof | None = None


def _note(store: Store, name: str) -> str:
    """Return the name of the file in POLSTORE_HOME that `remember` writes for this run."""
    return f"begun/{canonical.digest_of([store.backend.location, name])}.json"


def remember(store: Store, name: str, trainer: t.Trainer, source: t.Source) -> None:
    """Note in POLSTORE_HOME what gives a run its seed, until its first checkpoint is stored. The
    trainer may save one before that, and be killed."""
    home.write(_note(store, name), msgspec.json.encode([trainer, source]))


def _scripts_note(trainer: t.Trainer) -> str:
    return f"scripts/{canonical.digest_of(replace(trainer, seals=()))}.json"


def _scripts(trainer: t.Trainer) -> list[tuple[t.Trainer, t.Source]]:
    """Return the trainer and source of each script that has recorded itself under this command, the
    newest first."""
    with suppress(msgspec.DecodeError):
        noted = home.read(_scripts_note(trainer)) or b""
        return msgspec.json.decode(noted, type=list[tuple[t.Trainer, t.Source]])
    return []


def remember_script(trainer: t.Trainer, source: t.Source) -> None:
    """Note for good what gives a script its seed, since it may resume from a store that only the
    script knows."""
    others = (each for each in _scripts(trainer) if each[0] != trainer)
    home.write(_scripts_note(trainer), msgspec.json.encode([(trainer, source), *others]))


def forget(store: Store, name: str) -> None:
    """Remove the note that `remember` wrote."""
    home.forget(_note(store, name))


def _change(begun: Begun, now: Described) -> str | None:
    """Return what differs between the run that was begun and the command `now`, as words for a
    message, or None."""
    for field, words in _PARTS.items():
        if getattr(begun.trainer, field) != getattr(now.trainer, field):
            return f"another {words}"
    for name, file in begun.source.files.items():
        if name not in now.files or replace(now.files[name], salt=file.salt) != file:
            return f"another {name}"
    return None


def find(store: Store, settings: Settings, now: Described) -> Begun | None:
    """Return the run that this command is to go on with, or None if a new run begins.

    Raise UsageError if a new run would spoil one that can still go on.
    """
    for trainer, source in _scripts(now.trainer):
        script = Begun(trainer, source)
        if not _change(script, now):
            return script
    proofs = earlier_proofs(store, settings.name)
    newest = next(proofs, None)
    with suppress(msgspec.DecodeError):
        noted = home.read(_note(store, settings.name)) or b""
        begun = Begun(*msgspec.json.decode(noted, type=tuple[t.Trainer, t.Source]))
        pattern = (begun.trainer.checkpoints or "").replace(SEED, "*")
        # With nothing saved there is nothing to go on from, and the source may have been mended.
        if pattern and Disk(now.trainer.folder).matches(pattern) and not _change(begun, now):
            return begun
    if not (newest and newest.trainer):
        return None
    # A trainer may end well before it is done, when its time is up. It goes on from a checkpoint.
    proof: Proof | None = newest
    if newest.tip.final:
        same_run = (each for each in proofs if each.tip.trainer == newest.tip.trainer)
        proof = next((each for each in same_run if not each.tip.final), None)
    if proof is None:
        return None
    path = proof.saved(proof.links[-1]).path or ""
    is_there = Disk(now.trainer.folder).here(path).exists()
    begun = Begun(newest.trainer, newest.source, proof)
    change = _change(begun, now)
    if change and is_there and not newest.tip.final:
        raise UsageError(
            f"the run {settings.name!r} is at step {proof.step}, and began with {change}. To go on "
            f"with it, change that back. To begin anew, move its checkpoints away, such as {path}."
        )
    if change or (newest.tip.final and not is_there):
        return None
    if settings.encrypt and not proof.store.run_key:
        raise UsageError(f"the run {settings.name!r} began unencrypted. Start another with --run.")
    return begun


def is_on_disk(proof: Proof, disk: Disk) -> bool:
    """Whether the trainer still has the proof's last checkpoint, as it was stored."""
    link = proof.links[-1]
    checkpoint = proof.checkpoint(link)
    about = proof.saved(link)
    with suppress(UsageError):
        seen = disk.named({name: file.path for name, file in about.files.items()})
        made = saved.take_apart(
            disk.hold(seen)[0], lambda raws: make_arrays(raws, proof.header.chunk_bytes)
        )
        return made == (checkpoint.arrays, about.files)
    return False


def put_back(proof: Proof, disk: Disk, warn: Callable[[str], None]) -> None:
    """Write the proof's last checkpoint back to the trainer's disk. Any file in its place is moved
    to .polstore-torn."""
    link = proof.links[-1]
    about = proof.saved(link)
    moved = []
    ending = f".{os.urandom(3).hex()}.torn"
    for name, content in saved.contents(proof.store, proof.checkpoint(link)).items():
        path = disk.here(about.files[name].path)
        staged = path.with_name(f".polstore-{os.urandom(6).hex()}")
        saved.write(content, staged)
        if os.path.lexists(path):
            aside = disk.here(".polstore-torn") / f"{about.files[name].path.lstrip('/')}{ending}"
            aside.parent.mkdir(parents=True, exist_ok=True)
            moved.append(shutil.move(path, aside))
        staged.replace(path)
    kept = " What was in its place is now in .polstore-torn." if moved else ""
    warn(f"restored {about.path} from the store.{kept}")
