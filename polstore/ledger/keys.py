"""This user's signing keys, made on first use."""

import re
from base64 import b64encode

from nacl.signing import SigningKey

from polstore import home
from polstore.errors import UsageError
from polstore.ledger.notes import COSIGNER, Signer, Verifier

SIGNER_PATTERN = r"\Aed25519:[0-9a-f]{64}\Z"


def signing_key() -> SigningKey:
    """Return the key with which this user signs proofs, and make it on first use."""
    if (secret := home.read_secret("signer.key")) is not None:
        return SigningKey(secret)
    # A new key would quietly make this user another prover, who cannot go on with their runs.
    if home.read("signer.pub") and home.read_secret("signer.key") is None:
        raise UsageError(
            f"your signing key, {home.path('signer.key')}, is missing. Restore it from your "
            f"backup, or remove {home.path('signer.pub')} to start again as another prover."
        )
    key = SigningKey(home.secret("signer.key"))
    home.write("signer.pub", f"{public_text(key)}\n".encode())
    return key


def public_text(key: SigningKey) -> str:
    return "ed25519:" + bytes(key.verify_key).hex()


def signer() -> str:
    """Return this user's public key as a prover, which an auditor requires with `signer=`."""
    return public_text(signing_key())


def as_pem(signer: str) -> str:
    """Return a signer's public key as PEM: RFC 8410's prefix for Ed25519, and then its bytes."""
    encoded = b64encode(bytes.fromhex("302a300506032b6570032100" + signer.partition(":")[2]))
    return f"-----BEGIN PUBLIC KEY-----\n{encoded.decode()}\n-----END PUBLIC KEY-----"


def parse_signer(text: str) -> str:
    """Return a signer's key as a user gave it, stripped. Raise UsageError if it is not one."""
    text = text.strip()
    if not re.match(SIGNER_PATTERN, text):
        raise UsageError(
            f"{text[:120]!r} is not a signer key. Give what follows `signer` in its owner's "
            "`polstore key show`; it starts with ed25519:."
        )
    return text


def _short_id(secret: bytes) -> str:
    """Return the first 32 hex digits of the public key that belongs to `secret`."""
    return bytes(SigningKey(secret).verify_key).hex()[:32]


def cosigner() -> Signer:
    """Return the key with which this user cosigns ledgers' heads, and make it on first use."""
    secret = home.secret("cosigner.key")
    return Signer(f"polstore-cosigner/{_short_id(secret)}", secret, COSIGNER)


def new_log_key() -> Signer:
    """Make a key for signing a new ledger's heads, keep it in the home folder, and return it.

    Each store has a key of its own, so sharing it with a co-writer gives away no other.
    """
    secret = bytes(SigningKey.generate())
    home.secret(f"log-keys/{_short_id(secret)}.key", secret)
    return Signer(f"polstore/{_short_id(secret)}", secret)


def log_key(verifier: Verifier, location: str) -> Signer:
    """Return this user's secret key for `verifier`, the log key of the store at `location`.

    Raises UsageError if the home folder lacks it.
    """
    name = f"log-keys/{verifier.public.hex()[:32]}.key"
    secret = home.read_secret(name)
    if secret is None or (key := Signer(verifier.name, secret)).verifier != verifier:
        raise UsageError(
            f"writing to {location} needs its log key, and {home.path(name)} "
            f"{'is missing' if secret is None else 'holds another key'}. Copy that file from "
            "whoever made the store or from your backup, or write to a new store."
        )
    return key
