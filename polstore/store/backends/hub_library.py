"""The work that needs huggingface_hub: pushing to a repository, and fetching a model's files."""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from polstore.errors import PolstoreError, Unavailable, UsageError, first_line
from polstore.store.backends import http_requests
from polstore.store.backends.hub import Address, HubBackend, endpoint
from polstore.store.backends.interface import Bytes, LeaseCheck, Span
from polstore.store.backends.local_folder import LocalBackend

try:
    import huggingface_hub as hub
    from huggingface_hub import errors
except ImportError:
    raise UsageError(
        "this needs the package huggingface_hub. Install polstore's `hub` extra."
    ) from None

# A commit is made once this much waits. That bounds the disk used, and what an interruption loses.
_COMMIT_FILES = 100
_COMMIT_BYTES = 4 << 30
# These serve only racing writers and fast searches, and would be a file for each entry.
_LEFT_OUT = ("ledger/seq/", "ledger/index/")
# These go up in the last commit, once all that they name is there.
_WITH_THE_HEAD = ("ledger/checkpoint", "ledger/witness/")
_ATTEMPTS = 5


@contextmanager
def _explained(doing: str) -> Iterator[None]:
    """Turn huggingface_hub's errors into one that says what we were `doing`, and what may help."""
    try:
        yield
    except PolstoreError:
        raise
    except Exception as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        remedy = "Check the network, then try again."
        if status in (409, 412):
            remedy = "The repository changed meanwhile. Try again."
        elif status in (401, 403, 404):
            remedy = "Check the name, and your token's rights. `hf auth login` sets one."
        raise Unavailable(f"cannot {doing}: {first_line(error).rstrip('.')}. {remedy}") from None


def _reader(where: Address) -> hub.HfApi:
    """Return a client for reading a repository.

    It goes without the user's token if the Hub refuses that, since a public repository needs none.
    """
    api = hub.HfApi(endpoint())
    if hub.get_token() and not hub.constants.HF_HUB_OFFLINE:
        try:
            api.repo_info(where.repository, revision=where.revision, repo_type=where.kind)
        except errors.HfHubHTTPError as error:
            if error.response.status_code == 401:
                return hub.HfApi(endpoint(), token=False)
    return api


def download(url: str, choose: Callable[[list[str]], list[str]]) -> Path:
    """Fetch the file or folder at an hf:// URL, and return its path in the Hub's cache.

    Given the names of a folder's files, `choose` returns those to fetch.
    """
    where = Address.parse(url)
    with _explained(f"fetch {url}"):
        api = _reader(where)
        about = api.repo_info(where.repository, revision=where.revision, repo_type=where.kind)
        names = [each.rfilename for each in getattr(about, "siblings", None) or ()]
        if where.path in names:
            wanted = [where.path]
        else:
            inside = [Path(name).name for name in names if Path(name).parent == Path(where.path)]
            if not (chosen := choose(inside)):
                raise UsageError(f"{url} has no file of weights. Name one after the address.")
            wanted = [str(Path(where.path, name)) for name in chosen]
        files = [
            api.hf_hub_download(where.repository, name, repo_type=where.kind, revision=about.sha)
            for name in wanted
        ]
    return Path(files[0]) if where.path in names else Path(files[0]).parent


def _for_a_trainer(names: list[str]) -> list[str]:
    """Return the files that a trainer may read, without copies of weights for other programs."""
    unused: tuple[str, ...]
    unused = (".h5", ".msgpack", ".ot", ".tflite", ".onnx", ".onnx_data", ".gguf", ".mlmodel")
    if any(name.endswith(".safetensors") for name in names):
        unused += (".bin", ".bin.index.json", ".pth")
    folders = (".", "onnx/", "coreml/", "openvino/", "original/", "runs/")
    return [name for name in names if not (name.endswith(unused) or name.startswith(folders))]


def snapshot(url: str) -> tuple[Path, set[str]]:
    """Fetch a repository, and return its folder and the names of the files that a trainer may read.

    The folder is in the Hub's own cache, where a trainer finds it too. Its name is the revision.
    """
    where = Address.parse(url)
    if where.path:
        raise UsageError(f"an input is a whole repository. Leave /{where.path} out of {url}.")
    which = {"repo_type": where.kind, "revision": where.revision}
    with _explained(f"fetch {url}"):
        api = _reader(where)
        if hub.constants.HF_HUB_OFFLINE:
            folder = Path(api.snapshot_download(where.repository, **which))  # type: ignore[call-overload]
            names = [str(path.relative_to(folder)) for path in folder.rglob("*")]
            return folder, {*_for_a_trainer(names)}
        names = _for_a_trainer(api.list_repo_files(where.repository, **which))
        folder = Path(api.snapshot_download(where.repository, allow_patterns=names, **which))  # type: ignore[call-overload]
    return folder, {*names}


class HubUpload(HubBackend):
    """A store on the Hub that `polstore push` can write to.

    Writes wait in a temporary folder, and go up in few commits, the ledger's head last. Each commit
    names its parent, so that the Hub refuses it if anyone else has written meanwhile. A proof holds
    the data, so a new repository is private unless it `is_public`.
    """

    def __init__(self, url: str, *, is_public: bool = False) -> None:
        super().__init__(url)
        where = self.where
        self._api = hub.HfApi(endpoint())
        self._prefix = f"{where.path}/" if where.path else ""
        self._folder = tempfile.TemporaryDirectory(prefix="polstore-push-")
        self._stage = LocalBackend(self._folder.name)
        self._staging = threading.RLock()
        # The keys that wait, with their sizes. None stands for a removal.
        self._waiting: dict[str, int | None] = {}
        with _explained(f"open {self.location}"):
            try:
                self._parent = self._newest()
            except errors.RepositoryNotFoundError:
                self._api.create_repo(
                    where.repository, private=not is_public, repo_type=where.kind, exist_ok=True
                )
                self._parent = self._newest()
            self._committed = self._files()

    def _newest(self) -> str | None:
        """Return the id of the revision's newest commit."""
        where = self.where
        return self._api.repo_info(
            where.repository, revision=where.revision, repo_type=where.kind
        ).sha

    def _files(self) -> dict[str, int]:
        """Return the size of each file that the store has on the Hub, by its key."""
        where = self.where
        tree = self._api.list_repo_tree(
            where.repository, recursive=True, revision=where.revision, repo_type=where.kind
        )
        files = (each for each in tree if isinstance(each, hub.RepoFile))
        inside = (each for each in files if each.path.startswith(self._prefix))
        return {each.path.removeprefix(self._prefix): each.size for each in inside}

    def _size(self, key: str) -> int | None:
        """Return the size that an object will have once all is committed, or None if absent."""
        return self._waiting.get(key, self._committed.get(key))

    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        with self._staging:
            if key in self._waiting or key not in self._committed:
                return self._stage.get(key, limit)
        return super().get(key, limit)

    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        with self._staging:
            if key in self._waiting or key not in self._committed:
                return self._stage.get_spans(key, spans)
        return super().get_spans(key, spans)

    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        return None if (size := self._size(key)) is None else (size, b"")

    def require_writable(self) -> None:
        """Do nothing, since this backend can be written to."""

    def can_list(self) -> bool:
        return True

    def put(self, key: str, *parts: Bytes) -> None:
        if key.startswith(_LEFT_OUT):
            return
        with self._staging:
            self._stage.put(key, *parts)
            self._waiting[key] = sum(map(len, parts))
            objects = [each for each in self._waiting if not each.startswith("ledger/")]
            size = sum(self._waiting[each] or 0 for each in objects)
            if len(objects) >= _COMMIT_FILES or size >= _COMMIT_BYTES:
                self._commit(objects, "Add parts of a proof of training")

    def create(self, key: str, data: Bytes) -> bool:
        with self._staging:
            is_new = self._size(key) is None
            if is_new:
                self.put(key, data)
        return is_new

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        with self._staging:
            if (data := change(self.get(key, 1 << 20))) is not None:
                self.put(key, data)

    def delete(self, key: str) -> None:
        with self._staging:
            self._stage.delete(key)
            self._waiting.pop(key, None)
            if key in self._committed:
                self._waiting[key] = None

    def _commit(self, keys: Sequence[str], message: str) -> None:
        """Send the waiting writes and removals of those keys to the Hub, as one commit."""

        def operation(key: str) -> hub.CommitOperationAdd | hub.CommitOperationDelete:
            if self._waiting[key] is None:
                return hub.CommitOperationDelete(self._prefix + key)
            return hub.CommitOperationAdd(
                self._prefix + key, os.path.join(self._stage.location, key)
            )

        def request() -> str:
            return self._api.create_commit(
                self.where.repository,
                [operation(key) for key in keys],
                commit_message=message,
                repo_type=self.where.kind,
                revision=self.where.revision,
                parent_commit=self._parent,
            ).oid

        if not keys:
            return
        with _explained(f"write to {self.location}"):
            self._parent = _despite_limits(request)
        for key in keys:
            self._stage.delete(key)
            if (size := self._waiting.pop(key)) is None:
                del self._committed[key]
            else:
                self._committed[key] = size

    @contextmanager
    def lease(self, *, exclusive: bool = False) -> Iterator[LeaseCheck | None]:
        """Take no lease, but commit all that waits once the block ends without an error.

        The head, the witness records and the removals go last, after a check that the Hub kept the
        rest.
        """
        yield lambda: None
        has_changes = bool(self._waiting)
        first = [
            key
            for key, size in self._waiting.items()
            if size is not None and not key.startswith(_WITH_THE_HEAD)
        ]
        self._commit(first, "Add a proof of training")
        with _explained(f"list {self.location}"):
            lacking = sorted(self._committed.keys() - self._files().keys()) if has_changes else []
        if lacking:
            raise UsageError(
                f"{self.location} did not take {lacking[0]}. Make sure that the repository's "
                ".gitignore does not cover it, and push again."
            )
        self._commit([*self._waiting], "Publish the ledger's head")

    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        with self._staging:
            sizes = {**self._committed, **self._waiting}.items()
        folder = f"{prefix}/" if prefix else ""
        return ((key, size) for key, size in sizes if key.startswith(folder) and size is not None)


def _despite_limits(request: Callable[[], str]) -> str:
    """Return `request()`, waiting and trying again a few times if the Hub answers 429.

    huggingface_hub does that itself for most requests, but not for a commit.
    """
    for attempt in range(1, _ATTEMPTS):
        try:
            return request()
        except errors.HfHubHTTPError as error:
            if error.response.status_code != 429:
                raise
            time.sleep(max(http_requests.asked_wait(error.response.headers), attempt))
    return request()
