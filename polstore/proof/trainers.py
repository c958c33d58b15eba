"""The documents of a proof that `polstore run` made. They belong to format 3.

Such a proof has a trainer where others have a recipe, and saved files where others have logs. If
the trainer records itself, the proof is an ordinary one that also has a script.
"""

from pathlib import PurePosixPath
from typing import Annotated

from blake3 import blake3
from msgspec import Meta

from polstore import limits
from polstore.store.arrays import Array
from polstore.store.canonical import Count, Digest, Document, Name

FORMAT = 3

Word = Annotated[str, Meta(max_length=limits.ARGUMENT_LENGTH, pattern=r"\A[^\x00]*\Z")]
Words = Annotated[tuple[Word, ...], Meta(max_length=limits.ARGUMENTS)]
PathText = Annotated[str, Meta(max_length=limits.NAME_LENGTH, pattern=r"\A[^\x00]+\Z")]
Variable = Annotated[str, Meta(max_length=256, pattern=r"\A[A-Za-z_][A-Za-z0-9_]*\Z")]
Threads = Annotated[int, Meta(ge=1, le=1 << 16)]


def is_inside(name: str) -> bool:
    """Return whether a relative name stays inside its folder, and has only one spelling."""
    path = PurePosixPath(name)
    return bool(path.parts) and str(path) == name and not (path.root or ".." in path.parts)


class SourceFile(Document, frozen=True):
    content: bytes
    salt: Digest
    executable: bool = False


def seal(name: str, file: SourceFile) -> str:
    """Return a digest that commits to a source file's name and content.

    It is keyed with the file's salt, without which nobody can test a guess against it.
    """
    about = f"{name}\0{file.executable:d}".encode()
    return blake3(about + file.content, key=bytes.fromhex(file.salt)).hexdigest()


class Source(Document, frozen=True):
    """The files of the working folder that the trainer has opened."""

    files: Annotated[dict[PathText, SourceFile], Meta(max_length=limits.SOURCE_FILES)]

    def __post_init__(self) -> None:
        if not all(map(is_inside, self.files)):
            raise ValueError("a source file lies outside the working folder")


class Listing(Document, frozen=True):
    """The size and digest of each file of an input. An input that is one file has the name ""."""

    files: dict[str, tuple[Count, Digest]]


class Input(Document, frozen=True):
    """A file, folder or Hub repository that the trainer reads.

    `path` is where the trainer finds it. A repository on the Hub also has its `revision`.
    """

    path: PathText
    listing: Digest
    revision: Annotated[str, Meta(pattern=r"\A[0-9a-f]{40}\Z")] | None = None


class Trainer(Document, frozen=True):
    """The command that `polstore run` started, with all else that is fixed at its first start.

    The seed derives from it. `seals` has one digest for each file that could become part of the
    source. Paths are relative to `folder`, or absolute. `new_folders` is how many of the folders
    above the checkpoints did not exist yet.
    """

    folder: PathText
    command: Words
    environment: dict[Variable, Word]
    seals: Annotated[tuple[Digest, ...], Meta(max_length=limits.SOURCE_FILES)]
    inputs: Annotated[tuple[Input, ...], Meta(max_length=limits.INPUTS)] = ()
    checkpoints: PathText | None = None
    outputs: Annotated[tuple[PathText, ...], Meta(max_length=limits.INPUTS)] = ()
    resume: Words = ()
    deterministic: bool = False
    new_folders: Count = 0

    def __post_init__(self) -> None:
        if not self.command or not self.folder.startswith("/"):
            raise ValueError("a trainer has no command, or no working folder")


class Machine(Document, frozen=True):
    """The packages and hardware that the prover says it trained on.

    It helps a rerun to match, and never excuses one that does not. `threads` has the environment
    variables for thread counts that were set.
    """

    packages: dict[Name, Name]
    processor: Name
    cores: Threads
    threads: dict[Variable, Threads] = {}  # noqa: RUF012 (msgspec copies empty defaults)
    gpus: tuple[Name, ...] = ()


class Script(Document, frozen=True):
    """A trainer that called `record`. It can make the run's start and batches again."""

    trainer: Digest
    machine: Digest


class File(Document, frozen=True):
    """A file that a trainer saved, taken apart into its tensors and the `rest` of its bytes.

    `tensors` says at which byte each one begins. A tensor that the file holds compressed has no
    such place, and `rest` includes its bytes.
    """

    path: PathText
    rest: Array
    tensors: dict[Name, Count | None] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if self.rest.dtype != "uint8" or len(self.rest.shape) != 1:
            raise ValueError("the rest of a file is not a row of bytes")


def tensor_key(file: str, tensor: str) -> str:
    """Return the name of a file's tensor among the arrays of its checkpoint."""
    return f"file/{file}/{tensor}"


class Saved(Document, frozen=True):
    """The files of a checkpoint, under names that stay the same from one checkpoint to the next.

    `path` is where the checkpoint was saved, and `number` is the {step} in that path. The trainer's
    outputs have neither. `launch` counts how often the trainer had been started again, and
    `seconds` is the time since the checkpoint before. `gone` has the positions of the earlier
    checkpoints that the trainer has deleted since then.
    """

    files: Annotated[dict[Name, File], Meta(min_length=1, max_length=limits.SAVED_FILES)]
    machine: Digest
    path: PathText | None = None
    number: Count | None = None
    launch: Count = 0
    seconds: Annotated[float, Meta(ge=0, le=1e9)] = 0.0
    gone: tuple[Count, ...] = ()

    @property
    def is_outputs(self) -> bool:
        """Whether these files are the trainer's final outputs, and not a checkpoint."""
        return self.path is None

    def step_after(self, earlier: int) -> int:
        """Return this checkpoint's step in the proof, given the step of the one before.

        A checkpoint without a number gets the next step, and the outputs repeat the last.
        """
        if self.is_outputs:
            return earlier
        return earlier + 1 if self.number is None else self.number
