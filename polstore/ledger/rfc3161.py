"""Asking a timestamp authority for a token, and checking one."""

from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from polstore import limits
from polstore.errors import Unavailable, UsageError, first_line

_SECONDS_TO_ANSWER = 10


def library() -> Any:
    """Return the module rfc3161_client, or raise UsageError if the extra is not installed."""
    try:
        import asn1crypto  # noqa: F401
        import rfc3161_client
    except ImportError:
        raise UsageError(
            "timestamps need rfc3161-client and asn1crypto. Install polstore's `timestamp` extra."
        ) from None
    return rfc3161_client


def _decode(token: bytes) -> Any:
    """Return an authority's response, parsed.

    Its certificates are sorted first. rfc3161-client demands that, as DER does, but authorities
    send them in the order of their chain. No signature covers that order.
    """
    client = library()
    from asn1crypto import tsp

    with suppress(KeyError, TypeError, ValueError):  # The client says what is wrong with it.
        content = tsp.TimeStampResp.load(token)["time_stamp_token"]["content"]
        chain = [each.dump() for each in content["certificates"]]
        token = token.replace(b"".join(chain), b"".join(sorted(chain)), 1)
    return client.decode_timestamp_response(token)


def check_url(url: str) -> None:
    """Raise UsageError unless `url` is an HTTP address and the timestamp extra is installed."""
    library()
    if not url.startswith(("http://", "https://")):
        raise UsageError(f"{url!r} is not a timestamp authority's http(s):// address.")


def request(url: str, message: bytes) -> tuple[bytes, int]:
    """Have the authority at `url` stamp `message`, and return its response and the time in it."""
    import http.client
    import urllib.request

    check_url(url)
    client = library()
    builder = client.TimestampRequestBuilder().data(message).cert_request(cert_request=True)
    query = builder.hash_algorithm(client.HashAlgorithm.SHA256).build()
    post = urllib.request.Request(
        url, query.as_bytes(), {"Content-Type": "application/timestamp-query"}
    )
    try:
        with urllib.request.urlopen(post, timeout=_SECONDS_TO_ANSWER) as reply:
            token: bytes = reply.read(limits.NOTE_BYTES)
        response = _decode(token)
        if response.status != 0:
            raise ValueError(f"it refused with status {response.status}")
        info = response.tst_info
        if (info.message_imprint.message, info.nonce) != (sha256(message).digest(), query.nonce):
            raise ValueError("its answer is to another request")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise Unavailable(
            f"the timestamp authority {url} gave no token: {first_line(error)}. Try again later."
        ) from None
    return token, int(info.gen_time.timestamp())


class Authority:
    """A certificate that an auditor trusts as the root of timestamps."""

    def __init__(self, certificate: Any, intermediates: Sequence[Any] = ()) -> None:
        self.name: str = certificate.subject.rfc4514_string()
        builder = library().VerifierBuilder(roots=[certificate], intermediates=[*intermediates])
        self._verifier = builder.build()

    def check(self, token: bytes, message: bytes) -> int | None:
        """Return the token's time, or None unless this authority issued it for `message`."""
        try:
            response = _decode(token)
            self._verifier.verify_message(response, message)
            return int(response.tst_info.gen_time.timestamp())
        except Exception:  # A stranger's ASN.1 fails in many ways, and all mean "not vouched".
            return None


def load_authorities(files: Sequence[str | Path]) -> list[Authority]:
    """Return an authority for each root certificate in those PEM files.

    A file's other certificates serve as intermediates for its roots.
    """
    library()
    from cryptography import x509

    authorities = []
    for file in files:
        try:
            found = x509.load_pem_x509_certificates(Path(file).read_bytes())
            issued = [each for each in found if each.issuer != each.subject]
            if len(issued) == len(found):
                raise ValueError("none of them is a root")
            authorities += [Authority(each, issued) for each in found if each not in issued]
        except (OSError, ValueError) as error:
            raise UsageError(
                f"cannot read {file} as PEM certificates: {first_line(error)}. "
                "Get the root certificate from the timestamp authority."
            ) from None
    return authorities
