"""What real hosts do: caches, compression, limits on writes, and their kinds of credentials."""

import gzip
import json
import time
from base64 import b64encode
from pathlib import Path
from urllib.parse import parse_qs
from urllib.request import urlopen

import pytest

from polstore.errors import UsageError
from polstore.store.backends import credentials
from polstore.store.objects import open_backend
from tests.access.proofs import commit, commits
from tests.servers import KEYS, Server, WebServer, s3_url, seaweed


def test_an_older_head_from_a_cache_is_no_rollback(cli, become):
    run = commits("store")
    roots = [next(run)]
    stale = Path("store/ledger/checkpoint").read_bytes()
    roots += run
    become("auditor")
    with WebServer("store") as server:
        assert cli("ledger", "verify", "--store", server.url).code == 0
        server.fault = lambda r, _: r.key == "ledger/checkpoint" and [r.reply(200, stale)]
        assert cli("ledger", "verify", "--store", server.url).code == 0
        result = cli("verify", roots[-1], "--json", "--store", server.url)
        assert "ledger" not in result.json["reason"] and result.json["verdict"] != "rejected"


@pytest.mark.parametrize("headers", [{"Content-Encoding": "gzip"}, {}], ids=["stated", "unstated"])
def test_entry_bundles_may_come_compressed(cli, headers):
    roots = commit("store")
    with WebServer("store") as server:
        server.fault = lambda request, body: (
            "tile/entries" in request.key
            and body
            and [request.reply(200, gzip.compress(body), headers=headers)]
        )
        assert cli("ledger", "verify", "--store", server.url).code == 0
        assert [row["root"] for row in cli("log", "--json", "--store", server.url).json] == roots


def test_a_bucket_is_told_what_each_object_is_and_what_not_to_cache(monkeypatch):
    commit(url := s3_url(monkeypatch, "public"))
    sent = {}
    for key, _ in open_backend(url).list(""):
        with urlopen(f"{seaweed()}/{url.removeprefix('s3://')}/{key}") as reply:
            sent[key] = reply.headers["Content-Type"], reply.headers["Cache-Control"]
    assert sent["ledger/checkpoint"] == ("text/plain; charset=utf-8", "no-cache")
    assert sent["chunks/index"] == ("application/json", "no-cache")
    packs = {headers for key, headers in sent.items() if "/packs/" in key}
    assert packs == {("application/octet-stream", None)}


class OneWriteASecond(Server):
    """A bucket that, like R2 and GCS, answers a key's faster writes with 429."""

    def __init__(self):
        super().__init__()
        self.objects = {}
        self.written = {}
        self.refused = 0

    def answer(self, request):
        key = request.key
        now = time.monotonic()
        stamp = {"ETag": f'"{self.written.get(key)}"', "Last-Modified": request.date_time_string()}
        if request.command == "GET" and "list-type" in request.path:
            date = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            each = f"<Contents><Key>%s</Key><Size>0</Size><LastModified>{date}</LastModified>"
            listed = "".join(each % name[2:] + "</Contents>" for name in self.objects)
            return request.reply(200, f"<ListBucketResult>{listed}</ListBucketResult>".encode())
        if request.command != "PUT":
            return request.reply(
                200 if key in self.objects else 404, self.objects.get(key, b""), headers=stamp
            )
        if now - self.written.get(key, -9) < 1:
            self.refused += 1
            return request.reply(429)
        is_taken = "If-None-Match" in request.headers and key in self.objects
        if is_taken or request.headers.get("If-Match", stamp["ETag"]) != stamp["ETag"]:
            return request.reply(412)
        self.objects[key] = request.body
        self.written[key] = now
        return request.reply(200, headers={"ETag": f'"{now}"'})


@pytest.mark.slow
def test_one_write_a_second_to_a_key_is_enough(monkeypatch):
    with OneWriteASecond() as server:
        for name, value in {**KEYS, "AWS_ENDPOINT_URL": server.url}.items():
            monkeypatch.setenv(name, value)
        backend = open_backend("s3://b/x")
        with backend.lease():
            for _ in range(3):
                backend.update("n", lambda old: b"%d" % (int(old or 0) + 1))
        assert backend.get("n", 9) == b"3" and server.refused >= 3


class Witness(Server):
    """Has no objects, and gives a token to whoever asks at /token."""

    def answer(self, request):
        if request.key == "token":
            subject = parse_qs(request.body.decode())["subject_token"][0]
            given = {"access_token": f"for-{subject}", "token_type": "Bearer", "expires_in": 3600}
            return request.reply(200, json.dumps(given).encode())
        self.last = request.path, request.headers.get("Authorization")
        return request.reply(404)


def test_googles_federated_credentials_are_exchanged_for_a_token(monkeypatch):
    with Witness() as server:
        Path("subject").write_text("job-7")
        account = {
            "type": "external_account",
            "audience": "test",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": f"{server.url}/token",
            "credential_source": {"file": "subject"},
        }
        Path("account.json").write_text(json.dumps(account))
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", "account.json")
        here = json.loads(credentials._NO_ACCOUNT) | {"gcs_base_url": server.url}
        monkeypatch.setattr(credentials, "_NO_ACCOUNT", json.dumps(here))
        assert open_backend("gs://b/x").get("a", 9) is None
        assert server.last[1] == "Bearer for-job-7"


def test_azures_connection_strings_name_the_host_and_the_key(monkeypatch):
    def request_with(text):
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
        assert open_backend("az://box/x").get("a", 9) is None
        return server.last

    with Witness() as server:
        host = f"BlobEndpoint={server.url}/lab"
        key = b64encode(b"test key").decode()
        path, authorization = request_with(f"AccountName=lab;AccountKey={key};{host};")
        assert path == "/lab/box/x/a" and authorization.startswith("SharedKey lab:")
        path, authorization = request_with(f"{host};SharedAccessSignature=sv=1&sig=test")
        assert path.endswith("?sv=1&sig=test") and authorization is None
        with pytest.raises(UsageError, match="neither AccountName nor BlobEndpoint"):
            request_with(f"AccountKey={key}")


@pytest.mark.parametrize("ranges", [1, 64])
def test_a_server_that_sends_less_of_a_range_is_asked_for_the_rest(cli, ranges):
    commit("store")
    Path("store/file").write_bytes(content := bytes(range(250)) * 8)
    spans = [(0, 700), (800, 5), (1500, 900), (3000, 4)][: None if ranges > 1 else 1]
    with WebServer("store", ranges=ranges, longest=300) as server:
        found = open_backend(server.url).get_spans("file", spans)
        assert found == [content[at:][:length] for at, length in spans]
        assert cli("check", "--read-data", "--store", server.url).code == 0
