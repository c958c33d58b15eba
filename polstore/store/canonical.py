"""Canonical JSON: one spelling for each value, so that one digest names it."""

import json
import re
from typing import Annotated, Any, TypeVar

import msgspec
from blake3 import blake3

from polstore import limits
from polstore.errors import Damaged, first_line

Digest = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Name = Annotated[str, msgspec.Meta(min_length=1, max_length=limits.NAME_LENGTH)]

T = TypeVar("T")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
# Printable ASCII without the backslash, which msgspec and json spell alike.
_USUAL = bytes(set(range(32, 127)) - set(b"\\"))
_FLOAT = re.compile(rb"[0-9][.eE]")


class Document(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A JSON object with fixed fields. Defaults are left out, so new fields keep old digests."""


def encode(value: Any) -> bytes:
    """Return `value` as canonical JSON: ASCII, with sorted keys and no spaces."""
    plain = msgspec.to_builtins(value)
    return json.dumps(plain, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def digest(raw: bytes) -> str:
    """Return the BLAKE3 digest of `raw`, in hex."""
    return blake3(raw).hexdigest()


def digest_of(value: Any) -> str:
    """Return the digest of `value` as canonical JSON."""
    return digest(encode(value))


def _outside_strings(raw: bytes) -> bytes:
    """Return JSON text with all its strings removed."""
    return b"".join(raw.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])


def _nests_properly(skeleton: bytes) -> bool:
    """Return whether the brackets in JSON without strings pair up within the limit on depth."""
    brackets = skeleton.translate(bytes.maketrans(b"{}", b"[]"), _NOT_BRACKETS)
    for _ in range(limits.DOCUMENT_DEPTH):
        brackets = brackets.replace(b"[]", b"")
    return not brackets


def _spelled_again(value: Any, raw: bytes, skeleton: bytes) -> bytes:
    """Return what `encode` gives for `value`, which was parsed from `raw`.

    msgspec does that several times faster, and is used unless `raw` has floats or unusual
    characters, which it spells differently.
    """
    if raw.translate(None, _USUAL) or _FLOAT.search(skeleton):
        return encode(value)
    return msgspec.json.encode(msgspec.to_builtins(value), order="sorted")


def decode(raw: bytes, kind: type[T], what: str) -> T:
    """Return the value of type `kind` in `raw`, or raise Damaged, naming `what`.

    `raw` must be spelled exactly as `encode` would spell it.
    """
    try:
        skeleton = _outside_strings(raw)
        if not _nests_properly(skeleton):
            raise ValueError(
                f"it is not JSON, or nests deeper than the limit of {limits.DOCUMENT_DEPTH}"
            )
        value = msgspec.json.decode(raw, type=kind)
        if _spelled_again(value, raw, skeleton) != raw:
            raise ValueError("it is not canonical JSON")
    except (ValueError, msgspec.DecodeError) as error:
        raise Damaged(f"{what} is malformed: {first_line(error)}.") from None
    return value
