"""What takes the package huggingface_hub: pushing to a repository, and fetching a model's files."""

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
_WITH_THE_HEAD = ("ledger/checkpoint", "ledger/witness/")
_ATTEMPTS = 5


@contextmanager
def _explained(doing: str) -> Iterator[None]:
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
    """Without the user's token if the Hub refuses that, since a public repository needs none."""
    api = hub.HfApi(endpoint())
    if hub.get_token() and not hub.constants.HF_HUB_OFFLINE:
        try:
            api.repo_info(where.repository, revision=where.revision, repo_type=where.kind)
        except errors.HfHubHTTPError as error:
            if error.response.status_code == 401:
                return hub.HfApi(endpoint(), token=False)
    return api


def download(url: str, choose: Callable[[list[str]], list[str]]) -> Path:
    """The file or folder at that address. Of a folder's files, `choose` says which to fetch."""
    where = Address.parse(url)
    with _explained(f"fetch {url}"):
        api = _reader(where)
        about = api.repo_info(where.repository, revision=where.revision, repo_type=where.kind)
        names = [each.rfilename for each in getattr(about, "siblings", None) or ()]
        if where.path not in names:
            inside = [Path(name).name for name in names if Path(name).parent == Path(where.path)]
            if not (chosen := choose(inside)):
                raise UsageError(f"{url} has no file of weights. Name one after the address.")
        wanted = [where.path] if where.path in names else [f"{Path(where.path, n)}" for n in chosen]
        files = [
            api.hf_hub_download(where.repository, name, repo_type=where.kind, revision=about.sha)
            for name in wanted
        ]
    return Path(files[0]) if where.path in names else Path(files[0]).parent


def _for_a_trainer(names: list[str]) -> list[str]:
    """Without the copies of a model's weights that are for other programs."""
    unused = (".h5", ".msgpack", ".ot", ".tflite", ".onnx", ".onnx_data", ".gguf", ".mlmodel")
    if any(name.endswith(".safetensors") for name in names):
        unused += (".bin", ".bin.index.json", ".pth")  # type: ignore[assignment]
    folders = (".", "onnx/", "coreml/", "openvino/", "original/", "runs/")
    return [name for name in names if not (name.endswith(unused) or name.startswith(folders))]


def snapshot(url: str) -> tuple[Path, set[str]]:
    """A repository's folder in the Hub's own cache, where a trainer finds it too, and those of
    its files that count. The folder's name is the revision."""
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
    """Writes wait in a temporary folder, and go up in few commits, the ledger's head last.

    Each commit names its parent, so that the Hub refuses it if anyone else has written meanwhile.
    A proof holds the data, so a new repository is private unless it `is_public`.
    """

    def __init__(self, url: str, *, is_public: bool = False) -> None:
        super().__init__(url)
        self._api, where = hub.HfApi(endpoint()), self.where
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
            self._there = self._files()

    def _newest(self) -> str | None:
        where = self.where
        return self._api.repo_info(
            where.repository, revision=where.revision, repo_type=where.kind
        ).sha

    def _files(self) -> dict[str, int]:
        where = self.where
        tree = self._api.list_repo_tree(
            where.repository, recursive=True, revision=where.revision, repo_type=where.kind
        )
        files = (each for each in tree if isinstance(each, hub.RepoFile))
        inside = (each for each in files if each.path.startswith(self._prefix))
        return {each.path.removeprefix(self._prefix): each.size for each in inside}

    def _size(self, key: str) -> int | None:
        return self._waiting.get(key, self._there.get(key))

    def get(self, key: str, limit: int, *, optional: bool = False) -> bytes | None:
        with self._staging:
            if key in self._waiting or key not in self._there:
                return self._stage.get(key, limit)
        return super().get(key, limit)

    def get_spans(self, key: str, spans: Sequence[Span]) -> list[bytes] | None:
        with self._staging:
            if key in self._waiting or key not in self._there:
                return self._stage.get_spans(key, spans)
        return super().get_spans(key, spans)

    def peek(self, key: str, length: int, *, optional: bool = False) -> tuple[int, bytes] | None:
        return None if (size := self._size(key)) is None else (size, b"")

    def require_writable(self) -> None:
        """It is."""

    def can_list(self) -> bool:
        return True

    def put(self, key: str, *parts: Bytes) -> None:
        if key.startswith(_LEFT_OUT):
            return
        with self._staging:
            self._stage.put(key, *parts)
            self._waiting[key] = sum(map(len, parts))
            objects = {k: n for k, n in self._waiting.items() if not k.startswith("ledger/")}
            size = sum(n or 0 for n in objects.values())
            if len(objects) >= _COMMIT_FILES or size >= _COMMIT_BYTES:
                self._commit([*objects], "Add parts of a proof of training")

    def create(self, key: str, data: Bytes) -> bool:
        with self._staging:
            if is_new := self._size(key) is None:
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
            if key in self._there:
                self._waiting[key] = None

    def _commit(self, keys: Sequence[str], message: str) -> None:
        def operation(key: str) -> hub.CommitOperationAdd | hub.CommitOperationDelete:
            if self._waiting[key] is None:
                return hub.CommitOperationDelete(self._prefix + key)
            return hub.CommitOperationAdd(
                self._prefix + key, os.path.join(self._stage.location, key)
            )

        if not keys:
            return
        where = self.where
        with _explained(f"write to {self.location}"):
            self._parent = _despite_limits(
                lambda: (
                    self._api.create_commit(
                        where.repository,
                        [*map(operation, keys)],
                        commit_message=message,
                        repo_type=where.kind,
                        revision=where.revision,
                        parent_commit=self._parent,
                    ).oid
                )
            )
        for key in keys:
            self._stage.delete(key)
            if (size := self._waiting.pop(key)) is None:
                del self._there[key]
            else:
                self._there[key] = size

    @contextmanager
    def lease(self, *, exclusive: bool = False) -> Iterator[LeaseCheck | None]:
        """All that waits is committed when it ends well."""
        yield lambda: None
        is_last = {k: k.startswith(_WITH_THE_HEAD) or n is None for k, n in self._waiting.items()}
        self._commit([key for key, last in is_last.items() if not last], "Add a proof of training")
        with _explained(f"list {self.location}"):
            lacking = sorted(self._there.keys() - self._files().keys()) if is_last else []
        if lacking:
            raise UsageError(
                f"{self.location} did not take {lacking[0]}. Make sure that the repository's "
                ".gitignore does not cover it, and push again."
            )
        self._commit([*self._waiting], "Publish the ledger's head")

    def list(self, prefix: str) -> Iterator[tuple[str, int]]:
        with self._staging:
            sizes = {**self._there, **self._waiting}.items()
        folder = f"{prefix}/" if prefix else ""
        return ((key, size) for key, size in sizes if key.startswith(folder) and size is not None)


def _despite_limits(request: Callable[[], str]) -> str:
    """huggingface_hub waits out a 429 on most requests, but not on a commit."""
    for attempt in range(1, _ATTEMPTS):
        try:
            return request()
        except errors.HfHubHTTPError as error:
            if error.response.status_code != 429:
                raise
            time.sleep(max(http_requests.asked_wait(error.response.headers), attempt))
    return request()
