"""POLSTORE_HOME: secret keys, withheld data, and what an auditor remembers."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from polstore import disk
from polstore.errors import Unavailable, UsageError


def path(*parts: str) -> Path:
    """Return the path of a file or folder inside POLSTORE_HOME."""
    return Path(os.environ.get("POLSTORE_HOME") or "~/.polstore-home").expanduser().joinpath(*parts)


@contextmanager
def _explained() -> Iterator[None]:
    """Turn an OSError into an error that tells the user to choose another home folder."""
    try:
        yield
    except OSError as error:
        raise Unavailable(
            f"cannot use {error.filename or path()}: {error.strerror}. "
            "Set POLSTORE_HOME to a folder that you can write to."
        ) from error


def read(name: str) -> bytes | None:
    """Return the content of a file in the home folder, or None if it is absent."""
    with _explained():
        try:
            return path(name).read_bytes()
        except FileNotFoundError:
            return None


def write(name: str, content: bytes, *, replace: bool = True) -> None:
    """Write a file durably, all at once, readable by its owner only.

    Without `replace`, a file that exists already is left as it is.
    """
    with _explained():
        target = path(name)
        descriptor, temporary = tempfile.mkstemp(dir=disk.make_folder(target.parent), prefix=".")
        try:
            with open(descriptor, "wb") as file:
                file.write(content)
                file.flush()
                disk.flush(descriptor)
            if replace:
                os.replace(temporary, target)
            else:
                disk.name_if_new(temporary, target, path("naming.lock"))
        finally:
            Path(temporary).unlink(missing_ok=True)
        disk.sync_folder(target.parent)


def forget(name: str) -> None:
    """Remove a file from the home folder, if it is there."""
    with _explained():
        path(name).unlink(missing_ok=True)


def read_secret(name: str) -> bytes | None:
    """Return the 32-byte secret in a key file, or None if the file is absent."""
    text = read(name)
    if text is None:
        return None
    try:
        secret = bytes.fromhex(text.decode())
    except ValueError:
        secret = b""
    if len(secret) != 32:
        raise UsageError(f"the key file {path(name)} is damaged. Restore it from your backup.")
    return secret


def secret(name: str, value: bytes | None = None) -> bytes:
    """Return the 32-byte secret of that name. On first use it becomes `value`, or a random one."""
    while (found := read_secret(name)) is None:
        write(name, (value or os.urandom(32)).hex().encode() + b"\n", replace=False)
    return found


@contextmanager
def locked() -> Iterator[None]:
    """Keep this user's other processes from updating the home folder meanwhile."""
    with ExitStack() as stack:
        with _explained():
            stack.enter_context(disk.locked(disk.make_folder(path()) / "lock"))
        yield
