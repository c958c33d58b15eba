"""One repository of the Hugging Face Hub on loopback, with the requests that huggingface_hub makes
when it does without Xet. Binary files lie on a second host, behind a redirect."""

import hashlib
import json
import re
from base64 import b64decode
from pathlib import Path

from tests.servers import WebServer

NAME = "lab/model"
TOKEN = "hf_test"


class Hub(WebServer):
    """`commits` has the paths that each one changed. The first request to each path that `limited`
    matches is answered with 429."""

    def __init__(self, folder, cdn):
        super().__init__(folder, ranges=1)
        self.cdn = cdn
        self.commits = []
        self.exists = False
        self.is_private = False
        self.limited = None
        self.ignored = ()
        self.before_commit = lambda: None
        self._large = {}

    @property
    def head(self):
        return f"{len(self.commits):040x}"

    @property
    def files(self):
        found = (path for path in Path(self.folder).rglob("*") if path.is_file())
        return {str(path.relative_to(self.folder)): path for path in found}

    def add(self, contents):
        """A commit, in which None removes a file."""
        for name, content in contents.items():
            (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.unlink() if content is None else path.write_bytes(content)
            self._large.pop(name, None)
        self.exists = True
        self.commits.append([*contents])

    def answer(self, request):
        is_known = request.headers.get("Authorization") == f"Bearer {TOKEN}"
        if self.limited and re.search(self.limited, request.key) and request.attempt == 1:
            return request.reply(429, b"{}", headers={"RateLimit": '"api";r=0;t=1'})
        if request.key.startswith("upload/"):
            (self.cdn.folder / request.key[7:]).write_bytes(request.body)
            return request.reply(200)
        has_token = "Authorization" in request.headers
        if not is_known and (has_token or self.is_private or request.command == "POST"):
            return request.reply(401, b"{}")
        if request.key == "api/repos/create":
            asked = json.loads(request.body)
            self.exists = True
            self.is_private = asked.get("private") or asked.get("visibility") == "private"
            return self._json(request, {"url": f"{self.url}/{NAME}"})
        if not self.exists or NAME not in request.key:
            return request.reply(404, b"{}", headers={"X-Error-Code": "RepoNotFound"})
        if found := re.fullmatch(f"{NAME}/resolve/[^/]+/(.*)", request.key):
            return self._resolve(request, found[1])
        if request.key.endswith("lfs/objects/batch"):
            return self._json(request, self._batch(json.loads(request.body)))
        action = request.key.removeprefix(f"api/models/{NAME}").split("/")[1:] or ["revision"]
        return getattr(self, f"_{action[0]}")(request)

    def _json(self, request, value):
        request.reply(200, json.dumps(value).encode(), headers={"Content-Type": "application/json"})

    def _resolve(self, request, name):
        if not (path := self.folder / name).is_file():
            return request.reply(404, headers={"X-Error-Code": "EntryNotFound"})
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        about = {"X-Repo-Commit": self.head, "ETag": f'"{digest}"'}
        if name not in self._large:
            return self.send_file(request, path, about)
        about |= {"X-Linked-Etag": f'"{digest}"', "X-Linked-Size": path.stat().st_size}
        return request.reply(302, headers=about | {"Location": f"{self.cdn.url}/{digest}?sign=1"})

    def _revision(self, request):
        siblings = [{"rfilename": name} for name in self.files]
        self._json(request, {"id": NAME, "sha": self.head, "siblings": siblings})

    def _tree(self, request):
        sizes = {name: path.stat().st_size for name, path in self.files.items()}
        listed = [{"type": "file", "path": p, "size": n, "oid": "0"} for p, n in sizes.items()]
        self._json(request, listed)

    def _preupload(self, request):
        files = json.loads(request.body)["files"]
        for file in files:
            file["uploadMode"] = "lfs" if b"\0" in b64decode(file["sample"]) else "regular"
            file["shouldIgnore"] = file["path"].startswith(self.ignored)
        self._json(request, {"files": files})

    def _batch(self, asked):
        for each in asked["objects"]:
            each["actions"] = {"upload": {"href": f"{self.url}/upload/{each['oid']}"}}
        return {"objects": asked["objects"]}

    def _commit(self, request):
        self.before_commit()
        header, *lines = map(json.loads, request.body.splitlines())
        if header["value"].get("parentCommit", self.head) != self.head:
            return request.reply(412, b'{"error": "A commit has happened since."}')
        contents = {}
        large = {}
        for line in lines:
            value = line["value"]
            if line["key"] == "lfsFile":
                large[value["path"]] = (self.cdn.folder / value["oid"]).read_bytes()
            else:
                is_added = line["key"] == "file"
                contents[value["path"]] = b64decode(value["content"]) if is_added else None
        self.add(contents | large)
        self._large |= dict.fromkeys(large)
        url = f"{self.url}/{NAME}/commit/{self.head}"
        return self._json(request, {"commitUrl": url, "commitOid": self.head})
