"""What all remote stores share: the user's settings, and care with what is shown or believed."""

import os
import re

from polstore.errors import UsageError
from polstore.store.backends.interface import Bytes

# The seconds before the first retry. R2 and GCS take one write a second to a key, so two waits
# must outlast that.
FIRST_WAIT = 0.6
# The most seconds between two attempts.
LONGEST_WAIT = 8.0
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)


def without_secrets(text: str) -> str:
    """Return `text` without the logins and query strings of any URLs in it."""
    return re.sub(r"(://\S*?)\?\S*", r"\1", re.sub(r"://[^/\s]*@", "://", text))


def setting(name: str, default: float) -> float:
    """Return the number in an environment variable, or `default` if it is unset or empty."""
    try:
        value = float(os.environ.get(name) or default)
    except ValueError:
        value = -1
    if not 0 <= value < 1e9:
        raise UsageError(f"{name} must be a number from 0 up, not {os.environ[name]!r}.")
    return value


def retries() -> int:
    return int(setting("POLSTORE_RETRIES", 8))


def timeout() -> float:
    """Return how many seconds a server may stay silent.

    That does not bound a whole request, which may be large on a slow line.
    """
    return setting("POLSTORE_TIMEOUT", 30) or 30


def no_address(url: str) -> UsageError:
    """Return the error for a URL that cannot be a store's."""
    return UsageError(
        f"{without_secrets(url)} is not a store's address. "
        "Give a folder, or s3://, gs://, az://, hf:// or http(s)://."
    )


def require_no_web_page(beginning: Bytes) -> None:
    """Raise ValueError if a reply begins as HTML does, which no object of a store does."""
    if _WEB_PAGE.match(bytes(beginning[:64])):
        raise ValueError("a web page, perhaps a proxy's or a login page, came in its place")
