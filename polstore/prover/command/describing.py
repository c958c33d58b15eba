"""Turns what the user typed into the `Trainer` that a run is fixed to."""

import os
import posixpath
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
from blake3 import blake3

from polstore import home
from polstore.errors import UsageError, first_line
from polstore.ledger import keys
from polstore.proof import trainers as t
from polstore.prover.command import secrets
from polstore.rerun import inputs, machine, source
from polstore.rerun.inputs import HUB, Local
from polstore.rerun.job import folders_above, listed_variables
from polstore.rerun.places import CHECKPOINT, SEED, Disk, check_pattern
from polstore.store import canonical

REMEDY = (
    "Keep it in an environment variable, as only listed ones are stored, and read it from there."
)


@dataclass(frozen=True)
class Settings:
    """The options of `polstore run`. No file in the folders `apart` counts as source."""

    command: Sequence[str]
    store: str
    name: str = "default"
    inputs: Sequence[str] = ()
    checkpoints: str | None = None
    outputs: Sequence[str] = ()
    resume: str | None = None
    variables: Sequence[str] = ()
    launcher: str | None = None
    deterministic: bool = False
    encrypt: bool = False
    apart: Sequence[Path] = ()


class Described(NamedTuple):
    """A command as the proof will hold it (`trainer`), and what it has on this machine.

    `files` are all that could be its source, and `folders` the ones to watch for reads of them.
    """

    trainer: t.Trainer
    files: dict[str, t.SourceFile]
    folders: list[str]
    inputs: list[Local]


def words_of(text: str | None, option: str) -> list[str]:
    """Split the value of `option` into words as a shell would, or raise UsageError."""
    try:
        return shlex.split(text or "")
    except ValueError as error:
        raise UsageError(f"cannot read {option} {text}: {first_line(error).lower()}.") from None


def _portable(word: str, python: str) -> str:
    """Return a word of the command without its folder if it is a program in the prover's Python
    environment, since the auditor's lies elsewhere."""
    folder, name = os.path.split(word)
    is_ours = folder and os.path.abspath(folder) == os.path.dirname(os.path.abspath(python))
    return name if is_ours and os.access(word, os.X_OK) else word


def _variables(settings: Settings, folder: Path) -> dict[str, str]:
    """Return the environment variables to store: the listed ones, and those given with --env."""
    if unset := [name for name in settings.variables if name not in os.environ]:
        raise UsageError(f"--env {unset[0]} names no variable that is set. Give only its name.")
    named = {name: os.environ[name] for name in settings.variables}
    return listed_variables(os.environ, folder) | named


def _require_no_secret(settings: Settings, variables: dict[str, str]) -> None:
    texts = {"the command": [*settings.command, settings.resume or ""]}
    texts |= {f"the variable {name}": [f"{name}={value}"] for name, value in variables.items()}
    for where, words in texts.items():
        if kind := secrets.in_words(words):
            raise UsageError(f"{where} seems to hold {kind}, and would be stored. {REMEDY}")


def _require_apart(local: Local, written: Sequence[Path]) -> None:
    """Raise UsageError if an input holds one of the paths that are `written` during the run."""
    for path in written:
        if path.resolve().is_relative_to(local.path):
            raise UsageError(
                f"the input {local.given} holds {path}, and an input must not change. Name only "
                "the files or folders that the trainer reads."
            )


def _salted(name: str, content: bytes, is_executable: bool, key: bytes) -> t.SourceFile:
    """Return a source file with a salt that derives from its name, its content and the secret
    `key`."""
    salt = blake3(os.fsencode(name) + b"\0" + content, key=key).hexdigest()
    return t.SourceFile(content, salt, is_executable)


def _check(settings: Settings) -> None:
    if not settings.command:
        raise UsageError("give the trainer's command at the end: polstore run ... -- COMMAND")
    program = settings.command[0]
    if not settings.launcher and not shutil.which(program):
        raise UsageError(f"there is no program {program}. Give the command as you would type it.")
    if any(CHECKPOINT in word for word in settings.command):
        raise UsageError(f"{CHECKPOINT} belongs in --resume, since the first start has none.")
    check_pattern(settings.checkpoints or "")


def describe(settings: Settings) -> Described:
    """Return the description of the command, its inputs and its possible source. Raise UsageError
    if they cannot be recorded. Nothing is started or stored."""
    _check(settings)
    folder = Path.cwd()
    disk = Disk(str(folder))
    variables = _variables(settings, folder)
    _require_no_secret(settings, variables)

    def relative(path: str) -> str:
        return path if path.startswith(HUB) else disk.relative(os.path.expanduser(path))

    pattern = settings.checkpoints
    if pattern:
        pattern = relative(pattern)
    outputs = [*dict.fromkeys(map(relative, settings.outputs))]
    ours = [home.path(), *settings.apart]
    if "://" not in settings.store:
        ours.append(Path(settings.store))
    own = {path: inputs.read(path) for path in sorted({*map(relative, settings.inputs)})}
    for local in own.values():
        _require_apart(local, [folder, *ours, *map(disk.here, [*outputs, pattern or "."])])
    saved = disk.matches(pattern.replace(SEED, "*")).values() if pattern else ()
    checkpoints = [path for paths in saved for path in paths]
    apart = [*ours, *map(disk.here, [*outputs, *checkpoints])]
    found = source.candidates(folder, [*apart, *(local.path for local in own.values())])
    key = blake3(bytes(keys.signing_key()), derive_key_context="polstore 3 source salts").digest()
    files = {name: _salted(name, *file, key) for name, file in found.files.items()}
    python = machine.python_of(settings.command[0])
    trainer = t.Trainer(
        folder=posixpath.normpath(folder),
        command=tuple(_portable(word, python) for word in settings.command),
        environment=variables,
        seals=tuple(sorted(t.seal(name, file) for name, file in files.items())),
        inputs=tuple(t.Input(path, local.digest, local.revision) for path, local in own.items()),
        checkpoints=pattern,
        outputs=tuple(outputs),
        resume=tuple(words_of(settings.resume, "--resume")),
        deterministic=settings.deterministic,
        new_folders=sum(not disk.here(path).exists() for path in folders_above(pattern)),
    )
    try:
        msgspec.json.decode(canonical.encode(trainer), type=t.Trainer)
    except msgspec.DecodeError as error:
        raise UsageError(f"a proof cannot hold this command: {first_line(error)}.") from None
    return Described(trainer, files, found.folders, [*own.values()])
