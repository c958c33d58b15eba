"""What a ledger's entry says: a prover's signed statement about a root."""

from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from nacl.signing import SigningKey

from polstore.errors import Damaged
from polstore.ledger import keys
from polstore.ledger.notes import signed_by
from polstore.store import canonical
from polstore.store.canonical import Count, Digest, Document, Name

SignerKey = Annotated[str, msgspec.Meta(pattern=keys.SIGNER_PATTERN)]
LAST_SECOND = 253402300799  # of the year 9999


def format_time(seconds: int) -> str:
    """Return a time in Unix seconds as ISO 8601 text in UTC."""
    return datetime.fromtimestamp(min(seconds, LAST_SECOND), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _message(purpose: str, value: Any) -> bytes:
    return f"polstore 1 {purpose}\n".encode() + canonical.encode(value)


def sign(key: SigningKey, purpose: str, value: Any) -> bytes:
    """Return a signature on `value` as canonical JSON.

    The `purpose` is signed too, so that a signature on one kind of thing cannot pass for another.
    """
    return key.sign(_message(purpose, value)).signature


def is_signed(signer: str, purpose: str, value: Any, signature: bytes) -> bool:
    """Return whether `signature` is what `sign` gives for `value` under the key of `signer`."""
    return signed_by(bytes.fromhex(signer[8:]), _message(purpose, value), signature)


class Statement(Document, frozen=True):
    """A prover's claim to have made the proof `root` by `time`.

    For an encrypted proof it has `key`, the run key's id, in place of `run`, `step` and `final`.
    """

    root: Digest
    signer: SignerKey
    time: Annotated[int, msgspec.Meta(ge=0, le=LAST_SECOND)]
    run: Name | None = None
    step: Count | None = None
    final: bool | None = None
    key: Digest | None = None


class _Entry(Document, frozen=True):
    statement: Statement
    signature: bytes


def make_entry(key: SigningKey, statement: Statement) -> bytes:
    """Return the bytes of a ledger entry: the statement with its signature by `key`."""
    return canonical.encode(_Entry(statement, sign(key, "statement", statement)))


def open_entry(raw: bytes, index: int) -> Statement:
    """Return an entry's statement, or raise Damaged unless the prover that it names signed it."""
    entry = canonical.decode(raw, _Entry, f"ledger entry {index}")
    if not is_signed(entry.statement.signer, "statement", entry.statement, entry.signature):
        raise Damaged(f"ledger entry {index} is not signed by the prover that it names.")
    return entry.statement


_peek = msgspec.json.Decoder(_Entry)


def peek(raw: bytes) -> Statement | None:
    """Return an entry's statement unchecked, for searching, or None if the entry is malformed."""
    try:
        return _peek.decode(raw).statement
    except (ValueError, msgspec.DecodeError):
        return None
