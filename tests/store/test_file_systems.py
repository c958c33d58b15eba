"""Stores and homes on file systems that lack something, and stores that went through git."""

import errno
import fcntl
import os
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from polstore import disk
from polstore.store import leases
from polstore.store.backends import direct_writes
from polstore.store.objects import open_backend
from tests.access.proofs import commit, commits, files
from tests.environment import tool
from tests.servers import WebServer


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def only_for_files(descriptor, fsync=os.fsync):
    (failing(errno.EINVAL) if stat.S_ISDIR(os.fstat(descriptor).st_mode) else fsync)(descriptor)


LACKS = {
    "no flock": [(fcntl, "flock", failing(errno.ENOSYS))],
    "no locks left": [(fcntl, "flock", failing(errno.ENOLCK))],
    "no links": [(os, "link", failing(errno.EPERM))],
    "no synced folders": [(os, "fsync", only_for_files)],
}
LACKS["none of them"] = [*LACKS["no flock"], *LACKS["no links"], *LACKS["no synced folders"]]


@pytest.mark.slow(unless="packs-none")
@pytest.mark.parametrize("lack", LACKS)
def test_racing_writers_and_upkeep_work_without_it(cli, monkeypatch, lack, layout):
    for patch in LACKS[lack]:
        monkeypatch.setattr(*patch)
    with ThreadPoolExecutor(3) as pool:
        made = pool.map(lambda n: commit(".polstore", name=f"run{n}", seed=n), range(3))
        roots = {root for run in made for root in run}
    assert {row["root"] for row in cli("log", "--json").json} == roots
    for command in (["gc"], ["check", "--read-data"], ["ledger", "verify"], ["push", "copy"]):
        assert cli(*command).code == 0


def test_gc_stays_away_from_a_writer_whose_flock_it_cannot_see(cli, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(leases, "_this_machine", lambda: "another")
        next(run := commits(".polstore"))
    before = files(".polstore")
    assert cli("gc", "--json").json["busy"] and files(".polstore") == before
    assert len([*run]) == 2 and not cli("gc", "--json").json["busy"]
    assert cli("check", "--read-data").code == 0


def test_a_dead_writer_on_another_machine_holds_gc_up_only_for_a_while(cli):
    commit(".polstore")
    (lease := Path(".polstore/locks/write-another-1-00")).touch()
    assert cli("gc", "--json").json["busy"]
    os.utime(lease, (0, lease.stat().st_mtime - 2 * leases.SECONDS["write"]))
    assert not cli("gc", "--json").json["busy"]


def test_macos_gets_the_flush_that_reaches_the_drive(monkeypatch):
    flushed = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: flushed.append(command))
    monkeypatch.setattr(os, "fsync", lambda _: flushed.append("fsync"))
    open_backend("store").put("a", b"1")
    assert set(flushed) == {51}
    monkeypatch.setattr(fcntl, "fcntl", failing(errno.ENOTSUP))
    disk.flush(0)
    assert flushed[-1] == "fsync"


def git(*arguments):
    who = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    subprocess.run([tool("git"), *who, *arguments], check=True, capture_output=True)


def with_line_ends(step, seed):
    """Values that do not compress, with a few CRLFs of their own."""
    data = np.random.default_rng([seed, step]).bytes(4093)
    return {"model/weight": np.frombuffer(data[:99] + b"\r\n." + data[99:], "uint8")}


@pytest.mark.parametrize(
    ("layout", "eol"), [(1, "crlf"), (2, "crlf"), (2, "lf")], indirect=["layout"]
)
def test_a_store_that_git_took_for_text_is_inconclusive_and_can_be_mended(cli, layout, eol):
    root = commit("repo/store", state=with_line_ends)[-1]
    Path("repo/.gitattributes").write_text(f"* text eol={eol}\n")
    git("init", "repo")
    git("-C", "repo", "add", ".")
    git("-C", "repo", "commit", "-m", "A proof")
    git("clone", "repo", "clone")
    with WebServer("clone/store") as server:
        for store in ("clone/store", server.url):
            result = cli("export", root, "m.safetensors", "--store", store)
            assert result.code == 3 and "line ends" in result.err and "* -text" in result.err
    assert cli("check", "--read-data", "--store", "clone/store").code == 3
    Path("repo/store/.gitattributes").write_text("* -text\n")
    git("-C", "repo", "add", "store/.gitattributes")
    git("-C", "repo", "add", "--renormalize", ".")
    git("-C", "repo", "commit", "-m", "As it was")
    git("clone", "repo", "mended")
    assert cli("check", "--read-data", "--store", "mended/store").code == 0


def test_a_store_that_git_gave_other_line_ends_is_whole(cli, become, layout):
    roots = commit("repo/store")
    git("init", "repo")
    git("-C", "repo", "add", ".")
    git("-C", "repo", "commit", "-m", "A proof")
    git("clone", "-c", "core.autocrlf=true", "repo", "clone")
    assert b"\r\n" in Path("clone/store/ledger/checkpoint").read_bytes()
    become("auditor")
    at = ("--store", "clone/store")
    assert [row["root"] for row in cli("log", "--json", *at).json] == roots
    assert cli("ledger", "verify", *at).code == cli("check", "--read-data", *at).code == 0


@pytest.mark.parametrize("where", ["chunks/*/**/*", "docs/*/**/*", "ledger/tile/**/*"])
def test_lfs_pointers_are_named_and_no_sign_of_forgery(cli, where, layout):
    root = commit(".polstore")[-1]
    for path in filter(Path.is_file, Path(".polstore").glob(where)):
        path.write_text(f"version https://git-lfs.github.com/spec/v1\noid sha256:{root}\nsize 9\n")
    result = cli("export", root, "m.safetensors")
    assert result.code == 3 and "git lfs pull" in result.err


@pytest.mark.parametrize("refusal", [None, "at once", "when written"])
def test_a_large_file_is_whole_with_or_without_direct_writes(monkeypatch, refusal):
    def write(descriptor, data, real=os.write):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & direct_writes._DIRECT:
            failing(errno.EINVAL)()
        return real(descriptor, data[:1_000_001])

    def control(descriptor, command, *rest, real=fcntl.fcntl):
        return (failing(errno.EINVAL) if command == fcntl.F_SETFL else real)(descriptor, command)

    if refusal:
        monkeypatch.setattr(
            *((os, "write", write) if "written" in refusal else (fcntl, "fcntl", control))
        )
    for sizes in (
        [8, 5 << 20, 0, 3 << 20, 77],
        [direct_writes.BLOCK],
        [direct_writes.BLOCK - 1, 4097],
    ):
        parts = [memoryview(os.urandom(size)) for size in sizes]
        open_backend("store").put("file", *parts)
        assert Path("store/file").read_bytes() == b"".join(parts)
