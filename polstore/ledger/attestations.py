"""In-toto statements about a model's files, signed with this user's key in a DSSE envelope."""

import hashlib
import json
from base64 import b64encode
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from polstore.ledger import keys

_PAYLOAD_TYPE = b"application/vnd.in-toto+json"


def identity() -> str:
    """Return this user's public key as a URI, the form that in-toto predicates ask for."""
    return f"urn:polstore:{keys.signer()}"


def digests(paths: Iterable[Path]) -> dict[str, str]:
    """Return each file's SHA-256 by its name. Model hubs and other signatures use that hash."""
    found = {}
    for path in paths:
        with path.open("rb") as file:
            found[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def write(out: Path, files: Mapping[str, str], kind: str, predicate: Mapping[str, Any]) -> None:
    """Write to `out` a signed statement that `predicate`, of the type `kind`, holds for `files`.

    `files` has each file's SHA-256 by its name.
    """
    statement = {
        "_type": "https://in-toto.io/Statement/v1",
        "subject": [{"name": name, "digest": {"sha256": each}} for name, each in files.items()],
        "predicateType": kind,
        "predicate": predicate,
    }
    payload = json.dumps(statement).encode()
    signed = b"DSSEv1 %d %b %d %b" % (len(_PAYLOAD_TYPE), _PAYLOAD_TYPE, len(payload), payload)
    signature = keys.signing_key().sign(signed).signature
    envelope = {
        "payloadType": _PAYLOAD_TYPE.decode(),
        "payload": b64encode(payload).decode(),
        # Go's verifier, and so cosign, skips a signature unless it names the key in Go's way or not
        # at all.
        "signatures": [
            {"keyid": name, "sig": b64encode(signature).decode()} for name in (keys.signer(), "")
        ],
    }
    out.write_text(json.dumps(envelope) + "\n")
