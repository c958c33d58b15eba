"""Kills and failing disks. KILLS=200 in the environment makes the long run."""

import errno
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest
import torch

import polstore
from polstore.errors import Unavailable
from polstore.store import objects
from polstore.store.backends.bucket import RemoteBackend
from polstore.store.objects import Store, open_backend
from tests import models
from tests.access.faults import failing
from tests.access.proofs import commit, commits
from tests.access.test_upkeep import litter
from tests.access.training import write_run
from tests.access.victims import record, work
from tests.environment import PROJECT, tool
from tests.servers import s3_url

pytestmark = pytest.mark.usefixtures("layout")
KILLS = int(os.environ.get("KILLS", 4))


@pytest.fixture(scope="module")
def killed_at():
    """Runs commands until they are killed. Gives the roots that they printed, and how many
    changes they made if they lived to the end."""

    def run(moment, commands):
        job = [os.getcwd(), os.environ["POLSTORE_HOME"], commands, moment, objects.NEW_LAYOUT]
        print(json.dumps(job), file=server.stdin, flush=True)
        out = ""
        while not (line := server.stdout.readline() or "exit").startswith("exit"):
            out += line
        lived = re.search(r"changes (\d+)", out)
        assert line == f"exit {0 if lived else -signal.SIGKILL}\n"
        return re.findall(r"^[0-9a-f]{64}$", out, re.MULTILINE), lived and int(lived[1])

    command = [sys.executable, "-m", "tests.access.victims"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=PROJECT) as server:
        yield run


@pytest.fixture(scope="module")
def prepared(tmp_path_factory, module_home):
    """Files to commit, and in each layout a store with a proof and some garbage."""
    folder = tmp_path_factory.mktemp("prepared")
    for layout in (1, 2):
        Store(open_backend(folder / str(layout)), layout=layout).create()
        models.train(folder / str(layout), epochs=1)
        for _ in range(10):
            litter(Store.open(folder / str(layout)))
    return folder, write_run(folder / "files")


def assert_sound(cli, roots, store=".polstore"):
    for root in set(roots):
        report = polstore.verify(root, store, all=True, exact=True)
        # A root of the first checkpoint alone is whole, but has no training to verify.
        assert report or (report.step == 0 and "nothing to replay" in report.reason), report.reason
    if Path(store, "polstore.json").exists():
        assert cli("gc", "--store", store).code == 0
        assert cli("check", "--read-data", "--store", store).code == 0


@pytest.mark.slow(unless="packs-(commit|gc)")
@pytest.mark.parametrize("victim", ["commit", "record", "push", "gc"])
def test_a_kill_at_any_moment_loses_nothing(
    victim, killed_at, prepared, cli, become, module_home, layout
):
    source = prepared[0] / str(layout)
    steps = prepared[1]
    push = ["push", ".polstore", "--store", str(source)]
    commands = {"commit": steps, "push": [push]}.get(victim, [[victim]])

    def start_afresh(trial):
        shutil.rmtree(".polstore", ignore_errors=True)
        home = become(has_key=victim not in ("push", "gc"), name=f"trial {trial}")
        if victim in ("push", "gc"):
            shutil.copytree(module_home, home)
        if victim == "gc":
            shutil.copytree(source, ".polstore")

    def listed():
        exists = Path(".polstore/polstore.json").exists()
        return [row["root"] for row in cli("log", "--json").json] if exists else []

    start_afresh("whole")
    _, changes = killed_at(-1, commands)
    rng = random.Random(victim)
    kills = 0
    trials = count()
    while kills < KILLS // 4:
        start_afresh(next(trials))
        printed, lived = killed_at(rng.randrange(changes), commands)
        kills += not lived
        roots = listed()
        assert set(printed) <= set(roots)
        assert_sound(cli, roots)
        work(commands[len(printed) :] if victim == "commit" else commands)
        last = cli("log", "--json").json[-1]
        assert last["final"] and last["step"] == (6 if victim == "commit" else 7)
        assert_sound(cli, [last["root"]])
        assert cli("ledger", "verify").code == 0


def assert_recovers(cli, printed, store=".polstore"):
    roots = printed + commit(store, [0], seed=1)
    assert cli("gc", "--store", store).code == 0
    health = cli("check", "--read-data", "--json", "--store", store)
    assert health.code == 0, health
    assert set(roots) <= {row["root"] for row in cli("log", "--json", "--store", store).json}


def small(step, seed):
    return {"model/w": torch.full((200,), step + seed / 2).numpy()}


@pytest.mark.slow(unless="packs")
def test_each_write_of_a_commit_fails_in_turn(cli):
    for at in count():
        shutil.rmtree(".polstore", ignore_errors=True)
        printed = []
        error = None
        # Alternately one bad write, and a disk that stays full.
        code = errno.ENOSPC if at % 2 else errno.EIO
        with failing(at, under=".polstore", lasting=at % 2, code=code) as disk:
            try:
                printed += commits(".polstore", [0], state=small)
            except Unavailable as raised:
                error = raised
        if not disk.struck:
            break
        assert os.strerror(code) in str(error) and not printed
        assert_recovers(cli, printed)
    assert at > 30


@pytest.mark.slow
def test_each_write_of_a_push_fails_in_turn(cli):
    commit("source", [0], state=small)
    for at in count():
        shutil.rmtree(".polstore", ignore_errors=True)
        with failing(at, under=".polstore", lasting=True) as disk:
            result = cli("push", ".polstore", "--store", "source")
        if not disk.struck:
            break
        assert result.code == 4 and "Free some space" in result.err
        assert cli("push", ".polstore", "--store", "source").code == 0
        assert cli("check", "--read-data", "--json").json["proofs"] == 1 and cli("check").code == 0
    assert at > 30


def test_a_full_disk_stops_training_and_the_run_resumes(cli):
    with failing(-1, under=".polstore") as disk:
        record()
    shutil.rmtree(".polstore")
    with (
        pytest.raises(Unavailable, match="No space"),
        failing(next(disk.calls) * 3 // 4, under=".polstore", lasting=True),
    ):
        record()
    roots = [row["root"] for row in cli("log", "--json").json]
    record()
    last = cli("log", "--json").json[-1]
    assert roots and last["final"]
    assert_sound(cli, [*roots, last["root"]])


@pytest.mark.slow
def test_each_write_to_s3_loses_its_reply_in_turn(cli, monkeypatch):
    url = s3_url(monkeypatch)
    write = RemoteBackend._write

    @contextmanager
    def losing(at):
        writes = count()
        lost = []

        def unanswered(backend, key, data, mode):
            done = write(backend, key, data, mode)
            if not key.startswith("locks") and next(writes) == at:
                lost.append(key)
                raise Unavailable(f"no reply for {key}")
            return done

        with monkeypatch.context() as patch, suppress(Unavailable):
            patch.setattr(RemoteBackend, "_write", unanswered)
            yield lost

    commit(url, [0], state=small)
    for at in count():
        with losing(at) as lost:
            commit(url, [at + 1], state=small)
        if not lost:
            break
        # The next writer publishes whatever the last one had claimed an index for.
        printed = commit(url, [at + 1], state=small)
    assert at > 8
    assert_recovers(cli, printed, url)


def test_every_name_is_durable_before_anything_that_depends_on_it(tmp_path, layout):
    """A kill leaves the page cache alone, so this reads the system calls as a power cut would."""
    script = (
        "import os; from tests.access.proofs import *; from polstore.cli.main import main\n"
        f"from polstore.store import objects; objects.NEW_LAYOUT = {layout}\n"
        "for encrypt in (False, True):\n"
        "    for root in commits('new/store', [0, 1], encrypt=encrypt): os.write(1, b'done')\n"
        "main(['push', 'copy', '--store', 'new/store'])"
    )
    trace = [
        tool("strace"),
        "-f",
        "-y",
        "-z",
        "-o",
        "trace",
        "-e",
        "trace=%file,fsync,write,writev",
    ]
    env = os.environ | {"PYTHONPATH": str(PROJECT)}
    subprocess.run([*trace, sys.executable, "-c", script], env=env, check=True, capture_output=True)
    flushed = set()
    pending = set()
    seen = []
    for call, arguments in re.findall(
        r"^\d+ +(\w+)\((.*)", Path("trace").read_text(), re.MULTILINE
    ):
        paths = re.findall(
            f'["<]({re.escape(str(tmp_path))}[^">]*)', arguments.replace("AT_FDCWD<", "")
        )
        if call == "fsync" and paths:
            flushed.add(paths[0])
            pending = {path for path in pending if os.path.dirname(path) != paths[0]}
        elif call == "write" and arguments.startswith("1<"):
            assert not pending
            seen.append("printed")
        elif call == "write" and paths:
            flushed.discard(paths[0])
        elif call.startswith("mkdir") and paths:
            pending.add(paths[0])
        elif call.startswith(("link", "rename")) and paths:
            assert paths[0] in flushed
            if paths[1].endswith("/index"):
                assert not [path for path in pending if "/packs/" in path or "/hints/" in path]
            if point := re.search("ledger/(seq|checkpoint)", paths[1]):
                assert all("ledger/seq" in path and point[1] == "seq" for path in pending), paths
                seen.append(point[1])
            pending.add(paths[1])
    assert seen.count("seq") == 8 and seen.count("printed") >= 5 and seen.count("checkpoint") == 7
