"""A faulty network is retried, or ends in exit code 4. It never reads as damage."""

import os
import re
from pathlib import Path

import pytest

from polstore.errors import Unavailable
from polstore.store.objects import Piece, Ref, Store, open_backend
from tests import objects
from tests.access.proofs import commit, flip
from tests.servers import KEYS, Server, WebServer, free_ports

FAULTS = {
    "500": lambda request, body: request.reply(500),
    "503": lambda request, body: request.reply(503),
    "429": lambda request, body: request.reply(429),
    "cut off": lambda request, body: request.reply(200, body, send=len(body) // 2),
    "hung up": lambda request, body: setattr(request, "close_connection", True),
    "silence": lambda request, body: request.server.closed.wait(),
    "garbled": lambda request, body: request.reply(200, body[: -request.attempt]),
}
HOPELESS = {
    "401": lambda request, body: request.reply(401),
    "403": lambda request, body: request.reply(403),
    "login page": lambda request, body: request.reply(200, b"<!DOCTYPE html>" + b"Log in. " * 9999),
}


@pytest.fixture
def server(monkeypatch, layout):
    monkeypatch.setenv("POLSTORE_RETRIES", "2")
    with WebServer("store") as server:
        [server.root] = commit("store", [0])
        yield server


def inject(server, monkeypatch, name, applies):
    if name == "silence":
        monkeypatch.setenv("POLSTORE_TIMEOUT", "0.5")
    fault = (FAULTS | HOPELESS)[name]
    server.fault = lambda request, body: applies(request) and body and [fault(request, body)]


@pytest.mark.slow(unless="packs-(503|cut|garbled|hung)")
@pytest.mark.parametrize("name", FAULTS)
def test_a_passing_fault_is_retried(server, cli, name, monkeypatch):
    struck = ("ledger/checkpoint", "ledger/tile/e", "chunks", "docs")
    if name == "silence":
        struck = "chunks"
    inject(server, monkeypatch, name, lambda r: r.attempt == 1 and r.key.startswith(struck))
    assert cli("export", server.root, "m.zarr", "--store", server.url).code == 0
    assert all(n > 1 for key, n in server.requests.items() if key.startswith("chunks"))


@pytest.mark.slow(unless="packs")
@pytest.mark.parametrize("where", ["ledger/checkpoint", "chunks/"])
@pytest.mark.parametrize("name", FAULTS | HOPELESS)
def test_a_lasting_fault_names_the_object(server, cli, name, where, monkeypatch):
    monkeypatch.setenv("POLSTORE_RETRIES", "0" if name in FAULTS else "2")
    inject(server, monkeypatch, name, lambda request: request.key.startswith(where))
    result = cli("export", server.root, "m.safetensors", "--store", server.url)
    assert result.code == 4 and where in result.err and result.err.count("\n") == 1
    assert name not in ("500", "503", "429", "401", "403") or name in result.err
    assert name != "silence" or "timed out" in result.err
    assert sorted(os.listdir()) == ["homes", "store"]
    if name in HOPELESS and where == "ledger/checkpoint":
        assert server.requests[where] == 1


def test_a_server_that_is_down_is_exit_code_4_and_its_password_is_not_shown(cli, monkeypatch):
    monkeypatch.setenv("POLSTORE_RETRIES", "0")
    result = cli("log", "--store", f"http://me:hunter2@127.0.0.1:{free_ports(1)[0]}/s?t=hunter2")
    assert result.code == 4 and "refused" in result.err and "hunter2" not in result.err


def test_a_bucket_that_denies_absent_keys_still_serves_a_proof(server, cli):
    server.fault = lambda request, body: body is None and [request.reply(403)]
    assert cli("ledger", "verify", "--store", server.url).code == 0
    assert cli("export", server.root, "m.zarr", "--store", server.url).code == 0


def chunk_requests(server):
    return sum(n for key, n in server.requests.items() if re.match("chunks/../|chunks/packs", key))


def test_the_cache_saves_requests_and_is_checked(server, cli, become):
    home = become("auditor")

    def export():
        assert cli("export", server.root, "m.safetensors", "--store", server.url).code == 0
        return Path("m.safetensors").read_bytes(), chunk_requests(server)

    content, requests = export()
    assert requests and export() == (content, requests)
    for path in (home / "cache").iterdir():
        flip(path)
    again, more = export()
    assert again == content and more >= 2 * requests


def test_check_looks_past_the_cache(server, cli):
    assert cli("export", server.root, "m.zarr", "--store", server.url).code == 0
    objects.alter("store", objects.any_chunk("store"))
    assert cli("check", "--read-data", "--store", server.url).code == 1


@pytest.mark.parametrize("megabytes", [0, 0.25])
def test_the_cache_stays_within_its_bound(server, become, monkeypatch, megabytes):
    writer = Store.open("store")
    digests = writer.put_chunks(Piece(os.urandom(9000), 9000, 1) for _ in range(100))
    writer.sync()
    home = become("auditor")
    refs = [Ref(digest, 9000) for digest in digests]
    monkeypatch.setenv("POLSTORE_CACHE_MB", str(megabytes))
    store = Store.open(server.url)
    store.prefetch(refs)
    for ref in refs:
        store.read(ref)
        assert sum(p.stat().st_size for p in home.glob("cache/" + "?" * 64)) <= megabytes * 2**20


class Careless(Server):
    """Takes every write, as S3 servers that ignore conditions do, but answers the first late."""

    def answer(self, request):
        if request.key.endswith("slow") and request.attempt == 1:
            self.closed.wait()
        request.reply(200, headers={"ETag": '"1"'})


@pytest.fixture
def careless(monkeypatch):
    with Careless() as server:
        for name, value in {**KEYS, "AWS_ENDPOINT_URL": server.url}.items():
            monkeypatch.setenv(name, value)
        yield server


def test_a_server_that_ignores_conditions_is_refused(careless):
    with pytest.raises(Unavailable, match="ignores conditional"), open_backend("s3://b/x").lease():
        pass


def test_a_conditional_write_that_times_out_is_sent_again(careless, monkeypatch):
    monkeypatch.setenv("POLSTORE_TIMEOUT", "0.5")
    assert open_backend("s3://b/x").create("slow", b"1")
    assert careless.requests["b/x/slow"] > 1
