"""A store in a repository on the Hugging Face Hub. Reading it needs no extra package."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

from urllib3 import BaseHTTPResponse as Response

from polstore.errors import UsageError
from polstore.store.backends import http_requests
from polstore.store.backends.web_server import WebBackend

_ADDRESS = re.compile(r"hf://(datasets/)?([\w.-]+/[\w.-]+)(?:@([^/]+))?(?:/(.*))?")


class Address(NamedTuple):
    """The parts of an hf:// URL.

    `kind` is "model" or "dataset". `path` is a folder or a file in the repository, or is empty.
    """

    kind: str
    repository: str
    revision: str
    path: str

    @classmethod
    def parse(cls, url: str) -> "Address":
        found = _ADDRESS.fullmatch(url.rstrip("/"))
        if not found or ".." in url.split("/"):
            raise UsageError(
                f"{url} is not a store's address. On the Hub that is hf://OWNER/REPO, which "
                "@REVISION and /PATH may follow."
            )
        kind = "dataset" if found[1] else "model"
        return cls(kind, found[2], unquote(found[3] or "main"), found[4] or "")


def _token() -> str | None:
    """Return the user's token from where `hf auth login` and huggingface_hub keep it, or None."""
    if os.environ.get("POLSTORE_CREDENTIALS") == "anonymous":
        return None
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = os.environ.get("HF_HOME") or f"{cache}/huggingface"
    if token := os.environ.get("HF_TOKEN"):
        return token.strip()
    file = Path(os.environ.get("HF_TOKEN_PATH") or f"{folder}/token")
    with suppress(OSError):
        return file.expanduser().read_text().strip()
    return None


def endpoint() -> str:
    return (os.environ.get("HF_ENDPOINT") or "https://huggingface.co").rstrip("/")


class HubBackend(WebBackend):
    """A read-only store on the Hub, which is read as a web server is."""

    # The Hub counts every request, and its CDN takes one range at a time.
    threads = 16
    spans_at_once = 1
    denial = "Check the repository's name. For a private one, run `hf auth login` or set HF_TOKEN."

    def __init__(self, url: str) -> None:
        where = self.where = Address.parse(url)
        repository = f"datasets/{where.repository}" if where.kind == "dataset" else where.repository
        revision = quote(where.revision, safe="")
        super().__init__(f"{endpoint()}/{repository}/resolve/{revision}/{quote(where.path)}")
        self.location = self.address = url.rstrip("/")
        token = _token()
        self._private = {"Authorization": f"Bearer {token}"} if token else {}

    def _send(self, method: str, url: str, headers: dict[str, str]) -> tuple[Response, str]:
        """Make a request, and make it again without the token if the Hub refuses that.

        The Hub refuses a token that has expired even where it would need none.
        """
        had_token = bool(self._private)
        response, final = super()._send(method, url, headers)
        if response.status != 401 or not had_token:
            return response, final
        http_requests.discard(response)
        response, final = self._client.send(method, url, headers, {})
        if response.status not in (401, 403):
            self._private = {}
        return response, final

    def _refusal(self) -> UsageError:
        return UsageError(
            f"{self.location} is read-only but for `polstore push`. Work in a folder or a bucket, "
            "and push that."
        )
