"""A run's key: it encrypts the run's objects, hides their digests, and is granted to auditors."""

import os
import re
from pathlib import Path

from blake3 import blake3
from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox
from nacl.secret import Aead

from polstore import home
from polstore.errors import UsageError
from polstore.store import canonical
from polstore.store.backends.interface import Backend, Bytes

OVERHEAD = Aead.NONCE_SIZE + Aead.MACBYTES


def _derive(secret: bytes, purpose: str) -> bytes:
    return blake3(secret, derive_key_context=f"polstore 1 run key: {purpose}").digest()


def recipient() -> str:
    """This user's public key for receiving grants."""
    return "x25519:" + bytes(PrivateKey(home.secret("recipient.key")).public_key).hex()


def _secret_name(key_id: str) -> str:
    return f"run-keys/{key_id}.key"


def run_key_file(key_id: str) -> Path:
    return home.path(_secret_name(key_id))


def _grant_key(key_id: str, to: str) -> str:
    return f"grants/{key_id}/{canonical.digest(to.encode())}"


class RunKey:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        # The id commits to the key, so two auditors cannot be handed keys to different proofs.
        self.id = _derive(secret, "id").hex()
        self._names = _derive(secret, "names")
        self._cipher = Aead(_derive(secret, "objects"))

    def __reduce__(self) -> tuple[type["RunKey"], tuple[bytes]]:
        """Ranks and cluster workers are handed the key."""
        return RunKey, (self._secret,)

    @classmethod
    def generate(cls) -> "RunKey":
        key = cls(os.urandom(32))
        home.secret(_secret_name(key.id), key._secret)
        return key

    @classmethod
    def find(cls, key_id: str, backend: Backend) -> "RunKey | None":
        """The key, if this user made it or was granted it."""
        where = str(run_key_file(key_id))
        secret = home.read_secret(_secret_name(key_id))
        if secret is None and (private := home.read_secret("recipient.key")):
            where = _grant_key(key_id, recipient())
            if (grant := backend.get(where, 1024, optional=True)) is not None:
                try:
                    secret = SealedBox(PrivateKey(private)).decrypt(grant)
                except CryptoError:
                    secret = b""
        if secret is None:
            return None
        if (key := cls(secret)).id != key_id:
            # That says nothing against the proof.
            raise UsageError(
                f"{where} does not hold this proof's key. Restore it, or ask for a new grant."
            )
        return key

    def grant(self, backend: Backend, to: str) -> None:
        try:
            if not re.fullmatch("x25519:[0-9a-f]{64}", to):
                raise ValueError
            sealed = SealedBox(PublicKey(bytes.fromhex(to[7:]))).encrypt(self._secret)
        except (ValueError, CryptoError):
            raise UsageError(
                f"{to!r} is not a recipient key. Give what follows `recipient` in the auditor's "
                "`polstore key show`; it starts with x25519:."
            ) from None
        backend.put(_grant_key(self.id, to), sealed)
        backend.sync()

    def name(self, kind: str, digest: str) -> str:
        return blake3(f"{kind} {digest}".encode(), key=self._names).hexdigest()

    def seal(self, plain: Bytes, label: str) -> bytes:
        return bytes(self._cipher.encrypt(bytes(plain), label.encode()))

    def open(self, sealed: bytes, label: str) -> bytes | None:
        try:
            return self._cipher.decrypt(sealed, label.encode())
        except (CryptoError, ValueError):
            return None
