"""How a trainer talks to whoever runs it: `polstore commit PATH` hands over a checkpoint, and a
script that calls `record` learns its source, or is asked for its start and its batches.

They talk through files in one folder, which also works into a sandbox and between machines.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import msgspec

from polstore import limits
from polstore.errors import UsageError
from polstore.proof import trainers as t
from polstore.proof.trainers import PathText
from polstore.rerun.places import Disk
from polstore.store.canonical import Count, Digest

VARIABLE = "POLSTORE_RUN"
_LISTENING = "listening"
_REQUEST = ".request.json"
_ANSWER = ".answer"


class Request(msgspec.Struct, frozen=True, tag=True):
    """The message of `polstore commit`, which asks to store the checkpoint at `path`."""

    path: PathText
    step: Count | None = None


class Hello(msgspec.Struct, frozen=True, tag=True):
    """The message of `record`, when it begins and around each commit. `root` is its newest root,
    which is in `store`."""

    root: Digest | None = None
    store: str = ""
    has_documents: bool = False


class Ready(msgspec.Struct, frozen=True, tag=True):
    """The message of a script in a sandbox that awaits a question. If it `has_reply`, its reply to
    the last one is in the file of its `rank`."""

    rank: Count
    has_reply: bool = False


Message = Request | Hello | Ready


class Documents(msgspec.Struct, frozen=True):
    """The documents from `polstore run` that a script stores in its proof. `store` is set only for
    a trial, which has a store of its own."""

    trainer: t.Trainer
    listings: list[t.Listing]
    machine: t.Machine
    encrypt: bool
    store: str | None


class Question(msgspec.Struct, frozen=True):
    """What an auditor asks of a script: a `batch` by its loader, epoch and place, or all `tensors`
    of these types and shapes that the script holds, or else the model's first state."""

    batch: tuple[int, int, int] | None = None
    tensors: list[tuple[str, tuple[int, ...]]] | None = None


class Answer(msgspec.Struct, frozen=True):
    """The answer to any message.

    `commit` gets the run's `root`, unless the checkpoint was not stored. `mistake` says what the
    caller did wrong. A script gets its `source`, at first with `documents`, or else learns that it
    `is_audited` and gets one `question` after another.
    """

    root: str | None = None
    mistake: str | None = None
    source: t.Source | None = None
    documents: Documents | None = None
    is_audited: bool = False
    question: Question | None = None


def reply_name(rank: int) -> str:
    """Return the name of the file in which that rank of a script replies to a question."""
    return f"reply-{rank}.safetensors"


def _put(path: Path, message: Message | Answer) -> None:
    """Write a message so that it appears all at once. The folder may be a sandbox's, so no file
    that is already there is ever opened."""
    temporary = path.with_name(f".{os.urandom(8).hex()}")
    with temporary.open("xb") as file:
        file.write(msgspec.json.encode(message))
    temporary.replace(path)


def _is_listening(folder: Path) -> bool:
    """Whether a `Desk` holds its lock in the folder."""
    try:
        with (folder / _LISTENING).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except OSError:
        return True
    return False


def ask(message: Message) -> Answer:
    """Send a message to whoever runs this trainer, and wait for the answer, which is empty if
    nobody listens. Raises `UsageError` if the answer names a mistake."""
    folder = Path(os.environ[VARIABLE])
    name = f"{time.time_ns()}-{os.urandom(4).hex()}"
    with suppress(OSError):
        _put(folder / f"{name}{_REQUEST}", message)
        answered = folder / f"{name}{_ANSWER}"
        while not answered.exists() and _is_listening(folder):
            time.sleep(0.002)
        answer = msgspec.json.decode(answered.read_bytes(), type=Answer)
        answered.unlink()
        if answer.mistake:
            raise UsageError(answer.mistake)
        return answer
    return Answer()


def hand_over(path: str, step: int | None) -> str | None:
    """Waits until the checkpoint has been read, and returns the run's root if there is one."""
    if not os.path.exists(path):
        raise UsageError(f"there is no checkpoint at {path}. Commit it once it has been saved.")
    if step is not None and not 0 <= step < 2**63:
        raise UsageError(f"--step counts from 0, so it cannot be {step}.")
    return ask(Request(os.path.abspath(path), step)).root


class Desk:
    """The listening end, which takes the messages that a trainer leaves in `folder`, a path on its
    `disk`. It holds a lock there until it is closed, so that the trainer knows to wait."""

    def __init__(self, disk: Disk, folder: str) -> None:
        self._disk = disk
        self._folder = folder
        disk.here(folder).mkdir(parents=True, exist_ok=True)
        self._lock: IO[bytes] = (disk.here(folder) / _LISTENING).open("xb")
        with suppress(OSError):
            fcntl.flock(self._lock, fcntl.LOCK_EX)

    def waiting(self) -> Iterator[tuple[str, Message]]:
        """Yield the name and content of each message that has no answer yet, oldest first."""
        paths = self._disk.matches(f"{self._folder}/*{_REQUEST}").get(None, [])
        for path in paths[: limits.RANKS]:
            with suppress(UsageError, msgspec.DecodeError, KeyError):
                content = self._disk.hold(self._disk.checkpoint([path], None))[0].contents
                text = content["checkpoint"].read(0, min(content["checkpoint"].nbytes, 1 << 14))
                yield path, msgspec.json.decode(text, type=Message)

    def answer(self, name: str, answer: Answer) -> None:
        """Answer the message of that name, and remove it."""
        request = self._disk.here(name)
        with suppress(OSError):
            request.unlink()
            _put(request.with_name(request.name.removesuffix(_REQUEST) + _ANSWER), answer)

    def close(self) -> None:
        self._lock.close()
