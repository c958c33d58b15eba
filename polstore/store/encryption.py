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

# The bytes that encryption adds to an object.
OVERHEAD = Aead.NONCE_SIZE + Aead.MACBYTES


def _derive(secret: bytes, purpose: str) -> bytes:
    return blake3(secret, derive_key_context=f"polstore 1 run key: {purpose}").digest()


def recipient() -> str:
    """Return this user's public key for receiving grants, and make it on first use."""
    return "x25519:" + bytes(PrivateKey(home.secret("recipient.key")).public_key).hex()


def _secret_name(key_id: str) -> str:
    return f"run-keys/{key_id}.key"


def run_key_file(key_id: str) -> Path:
    """Return the path at which a prover keeps the run key with that id."""
    return home.path(_secret_name(key_id))


def _grant_key(key_id: str, to: str) -> str:
    """Return the key in a store of the grant of that run key to the recipient `to`."""
    return f"grants/{key_id}/{canonical.digest(to.encode())}"


class RunKey:
    """The secret key of one encrypted run. Its `id` is public."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        # The id commits to the key, so two auditors cannot be handed keys to different proofs.
        self.id = _derive(secret, "id").hex()
        self._names = _derive(secret, "names")
        self._cipher = Aead(_derive(secret, "objects"))

    def __reduce__(self) -> tuple[type["RunKey"], tuple[bytes]]:
        """Pickle only the secret, so that ranks and cluster workers can be handed the key."""
        return RunKey, (self._secret,)

    @classmethod
    def generate(cls) -> "RunKey":
        """Make a new key, keep it in the home folder, and return it."""
        key = cls(os.urandom(32))
        home.secret(_secret_name(key.id), key._secret)
        return key

    @classmethod
    def find(cls, key_id: str, backend: Backend) -> "RunKey | None":
        """Return the key with that id if this user made it or was granted it, or else None."""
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
            # A wrong key file or grant says nothing against the proof, so this is not Damaged.
            raise UsageError(
                f"{where} does not hold this proof's key. Restore it, or ask for a new grant."
            )
        return key

    def grant(self, backend: Backend, to: str) -> None:
        """Store this key, encrypted so that only the recipient `to` can read it."""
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
        """Return the name under which an object is stored. Without the key it hides the digest."""
        return blake3(f"{kind} {digest}".encode(), key=self._names).hexdigest()

    def seal(self, plain: Bytes, label: str) -> bytes:
        """Return `plain` encrypted. It decrypts only under the same `label`."""
        return bytes(self._cipher.encrypt(bytes(plain), label.encode()))

    def open(self, sealed: bytes, label: str) -> bytes | None:
        """Return what `seal` encrypted under that `label`, or None if it does not decrypt."""
        try:
            return self._cipher.decrypt(sealed, label.encode())
        except (CryptoError, ValueError):
            return None
