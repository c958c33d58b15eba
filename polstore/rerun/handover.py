"""How `polstore commit PATH`, called by a trainer, hands a checkpoint to whoever runs that trainer.

They talk through files in one folder, which also works into a sandbox and between machines.
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

import msgspec

from polstore.errors import UsageError
from polstore.proof.trainers import PathText
from polstore.rerun.places import Disk
from polstore.store.canonical import Count

VARIABLE = "POLSTORE_RUN"
_LISTENING, _REQUEST, _ANSWER = "listening", ".request.json", ".answer"


class Request(msgspec.Struct, frozen=True):
    path: PathText
    step: Count | None = None


class Answer(msgspec.Struct, frozen=True):
    """The run's root, unless the checkpoint was not stored. A `mistake` is the caller's."""

    root: str | None = None
    mistake: str | None = None


def _put(path: Path, message: Request | Answer) -> None:
    """All at once. The folder may be a sandbox's, so no file that is there is ever opened."""
    temporary = path.with_name(f".{os.urandom(8).hex()}")
    with temporary.open("xb") as file:
        file.write(msgspec.json.encode(message))
    temporary.replace(path)


def _is_listening(folder: Path) -> bool:
    try:
        with (folder / _LISTENING).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except OSError:
        return True
    return False


def hand_over(path: str, step: int | None) -> str | None:
    """Waits until the checkpoint has been read, and returns the run's root if there is one."""
    folder, name = Path(os.environ[VARIABLE]), f"{time.time_ns()}-{os.urandom(4).hex()}"
    if not os.path.exists(path):
        raise UsageError(f"there is no checkpoint at {path}. Commit it once it has been saved.")
    if step is not None and not 0 <= step < 2**63:
        raise UsageError(f"--step counts from 0, so it cannot be {step}.")
    with suppress(OSError):
        _put(folder / f"{name}{_REQUEST}", Request(os.path.abspath(path), step))
        answered = folder / f"{name}{_ANSWER}"
        while not answered.exists() and _is_listening(folder):
            time.sleep(0.005)
        answer = msgspec.json.decode(answered.read_bytes(), type=Answer)
        answered.unlink()
        if answer.mistake:
            raise UsageError(answer.mistake)
        return answer.root
    return None


class Desk:
    """Takes the requests that a trainer leaves in `folder`, which is a path on its `disk`."""

    def __init__(self, disk: Disk, folder: str) -> None:
        self._disk, self._folder = disk, folder
        disk.here(folder).mkdir(parents=True, exist_ok=True)
        self._lock: IO[bytes] = (disk.here(folder) / _LISTENING).open("xb")
        with suppress(OSError):
            fcntl.flock(self._lock, fcntl.LOCK_EX)

    def next(self) -> tuple[str, Request] | None:
        """The oldest request and its name. It stays the oldest until it is answered."""
        for path in self._disk.matches(f"{self._folder}/*{_REQUEST}").get(None, [])[:1]:
            with suppress(UsageError, msgspec.DecodeError, KeyError):
                content = self._disk.hold(self._disk.checkpoint([path], None))[0].contents
                text = content["checkpoint"].read(0, min(content["checkpoint"].nbytes, 1 << 14))
                return path, msgspec.json.decode(text, type=Request)
        return None

    def answer(self, name: str, answer: Answer) -> None:
        request = self._disk.here(name)
        with suppress(OSError):
            request.unlink()
            _put(request.with_name(request.name.removesuffix(_REQUEST) + _ANSWER), answer)

    def close(self) -> None:
        self._lock.close()
