"""C2SP signed notes, and the two kinds of signature a ledger's head can carry."""

import base64
import re
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from polstore import limits
from polstore.errors import Damaged, UsageError

# The kinds of key, by their type bytes in a signed note.
LOG = 0x01
COSIGNER = 0x04


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_base64(text: str) -> bytes:
    """Decode base64. Raise ValueError unless the bytes encode back to the same text."""
    data = base64.b64decode(text, validate=True)
    if to_base64(data) != text:
        raise ValueError("base64 is not canonical")
    return data


def signed_by(public: bytes, message: bytes, signature: bytes) -> bool:
    """Return whether `signature` is a valid Ed25519 signature of `message` by the key `public`."""
    try:
        VerifyKey(public).verify(message, signature)
    except (BadSignatureError, ValueError):
        return False
    return True


class Signature(NamedTuple):
    """One signature line of a note."""

    name: str
    # The key's 4-byte id, then a cosigner's 8-byte time if it is one, then the signature itself.
    body: bytes


@dataclass(frozen=True)
class Note:
    """Text with signatures that nobody has checked yet."""

    text: str
    signatures: tuple[Signature, ...]

    @classmethod
    def parse(cls, raw: bytes, what: str) -> "Note":
        """Return the note in `raw`, or raise Damaged. `what` names it in the error."""
        try:
            text, gap, block = raw.decode().rpartition("\n\n")
            *lines, last = block.split("\n")
            if not gap or last or re.search(rb"[\x00-\x09\x0b-\x1f]", raw):
                raise ValueError
            if len(raw) > limits.NOTE_BYTES or not 0 < len(lines) <= limits.NOTE_SIGNATURES:
                raise ValueError
            signatures = []
            for line in lines:
                match = re.fullmatch(r"— ([^\s+]+) (\S{8,})", line)
                if match is None:
                    raise ValueError
                signatures.append(Signature(match[1], from_base64(match[2])))
        except ValueError:
            raise Damaged(f"{what} is not a well-formed signed note.") from None
        return cls(text + "\n", tuple(signatures))

    def encode(self) -> bytes:
        lines = "".join(f"— {name} {to_base64(body)}\n" for name, body in self.signatures)
        return f"{self.text}\n{lines}".encode()


def _cosigned(text: str, time: int) -> bytes:
    """Return the message that a cosigner signs, for a note's text at that time."""
    return f"cosignature/v1\ntime {time}\n{text}".encode()


@dataclass(frozen=True)
class Verifier:
    """A named public key that checks signatures on notes. Its `kind` is LOG or COSIGNER."""

    name: str
    kind: int
    public: bytes

    @classmethod
    def parse(cls, text: str, kind: int = LOG) -> "Verifier":
        """Return the key that is written as `name+id+base64`, or raise UsageError."""
        try:
            name, _, body = text.strip().split("+", 2)
            key = cls(name, kind, from_base64(body)[1:])
            if str(key) == text.strip() and len(key.public) == 32 and re.fullmatch(r"\S+", name):
                return key
        except ValueError:
            pass
        role = "log" if kind == LOG else "cosigner"
        raise UsageError(
            f"{text[:120]!r} is not a {role} key. Give what follows `{role}` in its owner's "
            "`polstore key show`."
        )

    @property
    def id(self) -> bytes:
        """The four bytes with which each signature by this key begins."""
        return sha256(self.name.encode() + bytes([10, self.kind]) + self.public).digest()[:4]

    def __str__(self) -> str:
        return f"{self.name}+{self.id.hex()}+{to_base64(bytes([self.kind]) + self.public)}"

    def check(self, note: Note) -> int | None:
        """Return the earliest time at which this key signed the note, or None if it did not sign.

        A log key's signature has no time, and gives 0. A bad signature raises Damaged.
        """
        times = []
        for name, body in note.signatures:
            if (name, body[:4]) == (self.name, self.id):
                start = 12 if self.kind == COSIGNER else 4
                time = int.from_bytes(body[4:start])
                message = (
                    _cosigned(note.text, time) if self.kind == COSIGNER else note.text.encode()
                )
                if not signed_by(self.public, message, body[start:]):
                    raise Damaged(f"the signature of {self.name} does not match the text it signs.")
                times.append(time)
        return min(times, default=None)


class Signer:
    """A named secret key that signs or cosigns notes."""

    def __init__(self, name: str, secret: bytes, kind: int = LOG) -> None:
        self._key = SigningKey(secret)
        self.verifier = Verifier(name, kind, bytes(self._key.verify_key))

    def sign(self, text: str) -> Note:
        body = self.verifier.id + self._key.sign(text.encode()).signature
        return Note(text, (Signature(self.verifier.name, body),))

    def cosign(self, note: Note, time: int) -> Note:
        """Return the note with this key's cosignature added, dated `time` in Unix seconds."""
        signature = self._key.sign(_cosigned(note.text, time)).signature
        body = self.verifier.id + time.to_bytes(8) + signature
        return Note(note.text, (*note.signatures, Signature(self.verifier.name, body)))


class Head(NamedTuple):
    """A ledger's size and root hash, under a signature that has been checked."""

    size: int
    hash: bytes
    note: Note

    @classmethod
    def open(cls, raw: bytes, key: Verifier, what: str) -> "Head":
        """Return the head in `raw`, or raise Damaged unless `key` signed it.

        `what` names it in the error.
        """
        note = Note.parse(raw, what)
        try:
            if key.check(note) is None:
                raise Damaged(f"it is not signed by the log key {key}.")
        except Damaged as error:
            raise Damaged(f"{what} cannot be trusted: {error}") from None
        match = re.fullmatch(r"(.+)\n(0|[1-9][0-9]{0,17})\n([\w+/]{43}=)\n", note.text, re.ASCII)
        if match is None or match[1] != key.name:
            raise Damaged(f"{what} is not a signed state of the ledger {key.name}.")
        return cls(int(match[2]), base64.b64decode(match[3]), note)

    @classmethod
    def sign(cls, signer: Signer, size: int, hash: bytes) -> "Head":
        return cls(size, hash, signer.sign(f"{signer.verifier.name}\n{size}\n{to_base64(hash)}\n"))
