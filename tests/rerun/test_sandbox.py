"""Trainers of our own that look around, or take too much. Each gets a verdict, and none leaks."""

import json
import os
import socket
import sys
import tempfile
from pathlib import Path

import pytest

from polstore import home
from polstore.rerun import sandbox, warden
from tests.rerun.folders import SAVING, Folder, require_sandbox, saving

# The prover's own run behaves, and only a rerun does not.
IN_A_RERUN = 'if os.environ["HOME"].startswith("/.polstore"):'
LOOKS_AROUND = f"""
{IN_A_RERUN}
    import glob, socket
    paths, port = json.load(open("targets.json"))
    found = [path for path in paths if os.path.exists(path)]
    found += glob.glob("out/*") + os.listdir(os.environ["HOME"]) + glob.glob("data/.*")
    texts = [open(path, "rb").read() for path in glob.glob("/proc/*/environ") if os.access(path, 4)]
    found += ["a variable" for text in texts if b"of the auditor" in text]
    if socket.socket().connect_ex(("127.0.0.1", port)) == 0:
        found.append("the server")
    for path in ("digits.csv", "data/new", np.__file__, "/usr/bin/new", "/dev/new"):
        found += [f"writes {{path}}"] * (os.system(f"echo >> {{path}}") == 0)
    os.makedirs(os.path.dirname(paths[0]), exist_ok=True)
    open(paths[0] + ".written", "w").close()
    raise SystemExit(f"found {{found}}")
json.load(open("targets.json"))
parser = """


def test_a_rerun_finds_no_answer_and_nothing_of_the_auditors(become, monkeypatch, tmp_path):
    folder = Folder("p", {"parser = ": LOOKS_AROUND})
    (folder / "data").mkdir()
    (folder / "data/rows").write_text("rows")
    (folder / "data/.hidden").write_text("not listed, so not shown")
    Path("notes").write_text("the auditor's")
    with socket.create_server(("127.0.0.1", 0)) as server:
        paths = [tmp_path / "notes", folder.store, folder / "final.safetensors", "/etc/shadow"]
        paths += [tmp_path / "homes/auditor", Path.home() / ".bashrc"]
        (folder / "targets.json").write_text(
            json.dumps([[*map(str, paths)], server.getsockname()[1]])
        )
        folder.record(flags=["--input", "data"])
        become("auditor")
        monkeypatch.setenv("SECRET", "of the auditor")
        inputs = [folder / "digits.csv", folder / "data"]
        report = folder.audit(model=folder / "final.safetensors", input=inputs)
    assert report.verdict == "inconclusive" and "saying: found []" in report.reason
    assert not Path("notes.written").exists()


def test_what_must_stay_unseen_is_covered_even_inside_a_shared_folder(tmp_path):
    require_sandbox()
    for name in ("shared/store/index", "shared/model.pt", "shared/rows"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    sandbox.furnish(root := tmp_path / "root")
    hidden = [str(tmp_path / "shared" / name) for name in ("store", "store/index", "model.pt")]
    mounts = [sandbox.Mount(str(tmp_path / "shared"), "/data")]
    walls = sandbox.arguments(root, "/", mounts, hidden, has_network=False)
    command = ["sh", "-c", "cat /data/* /data/*/* 2>/dev/null"]
    orders = warden.Orders(command, {}, walls, False, str(root), str(tmp_path), 1 << 30, 1 << 30)
    started = warden.Warden(orders)
    while started.code is None:
        pass
    started.end()
    assert orders.log.read_text() == "shared/rows"


MISCHIEF = {
    "forks without end": (
        # Each process forks again. It would stop by itself at 4,096, should the limit fail.
        ['os.system("f() { [ $1 = 0 ] || { f $(($1 - 1)) & f $(($1 - 1)); }; sleep 9; }; f 12")'],
        "it started over 512 processes",
    ),
    "fills the disk": (
        ['for n in range(999): open(f"/tmp/{n}", "wb").write(bytes(1 << 22)); time.sleep(0.002)'],
        "it wrote over 0.05 GB",
    ),
    "fills the disk with deleted files": (
        [
            "import tempfile; files = [tempfile.TemporaryFile() for _ in range(200)]",
            "for file in files: file.write(bytes(1 << 22)); time.sleep(0.005)",
        ],
        "it wrote over 0.05 GB",
    ),
    "never ends": (["time.sleep(60)"], "passed the time limit of 2 seconds"),
    "leaves links": (
        [
            'os.makedirs("out/step-4")',
            'os.symlink("ANSWER/model.safetensors", "out/step-4/model.safetensors")',
            "exit()",
        ],
        "out/step-4 holds no plain file",
    ),
    "leaves a link to a folder": (
        ['os.mkdir("out")', 'os.symlink("ANSWER", "out/step-4")', "exit()"],
        "holds no plain file",
    ),
    "leaves a pipe": (
        ['os.makedirs("out/step-4")', 'os.mkfifo("out/step-4/state.json")', "exit()"],
        "holds no plain file",
    ),
    "leaves a huge file": (
        ['os.makedirs("out/step-4")', 'open("out/step-4/state.json", "w").truncate(1 << 40)'],
        "File too large",
    ),
    "leaves what cannot be removed": (
        ['for _ in range(1500): os.mkdir("a"); os.chdir("a"); os.chmod("..", 0o100)', "exit()"],
        "ended without saving out/step-4",
    ),
}


@pytest.fixture(scope="module")
def mischievous(tmp_path_factory):
    """One trainer that does what the auditor's thread count picks."""
    folder = tmp_path_factory.mktemp("mischief") / "p"
    lines = [IN_A_RERUN]
    for number, (own, _) in enumerate(MISCHIEF.values(), 1):
        lines += [f'    if os.environ["OMP_NUM_THREADS"] == "{number}":']
        lines += [f"        {line.replace('ANSWER', str(folder / 'out/step-4'))}" for line in own]
    return Folder(folder, saving(*lines, SAVING.strip())).record()


@pytest.mark.slow(unless="forks|disk]|never|links|huge")
@pytest.mark.parametrize("name", MISCHIEF)
def test_a_trainer_that_misbehaves_gets_a_verdict_and_leaves_nothing(
    mischievous, name, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := Path("scratch").absolute()))
    scratch.mkdir()
    seconds = 2 if name == "never ends" else 60
    threads = [*MISCHIEF].index(name) + 1
    report = mischievous.audit(threads=threads, max_disk_gb=0.05, max_seconds=seconds)
    assert report.verdict == "inconclusive" and MISCHIEF[name][1] in report.reason
    assert not os.listdir(scratch)


def test_memory_is_limited_over_all_processes(tmp_path):
    require_sandbox()
    sandbox.furnish(root := tmp_path / "root")
    greedy = "import os, time; os.fork(); os.fork(); x = b'x' * (60 << 20); time.sleep(60)"
    walls = sandbox.arguments(root, "/", [], [], has_network=False)
    command = [sys.executable, "-c", greedy]
    started = warden.Warden(
        warden.Orders(command, {}, walls, False, "/", str(tmp_path), 1 << 27, 1 << 30)
    )
    while started.code is None:
        pass
    started.end()
    assert "it took over 0.125 GB of memory" in started.cause


def test_no_input_may_cover_the_auditors_python():
    for at in (f"{sys.prefix}/lib/numpy", "/usr", "/etc/ld.so.preload", sandbox.DESK):
        with pytest.raises(Exception, match="which no input may"):
            sandbox.needed_mounts("/work-of-the-prover", [sandbox.Mount(str(home.path()), at)])


def test_gpus_are_passed_through(monkeypatch):
    for name in ("nvidia0", "nvidiactl"):
        Path(name).touch()
    monkeypatch.setattr(sandbox, "_GPUS", ("nvidia*",))
    passed = " ".join(sandbox.devices(has_network=False))
    assert passed.startswith("--dev-bind nvidia0 nvidia0 --dev-bind nvidiactl nvidiactl")


def test_where_no_sandbox_can_run_the_audit_says_how_to_allow_one(mischievous, cli, monkeypatch):
    monkeypatch.setenv("PATH", str(Path("no-programs").absolute()))
    sandbox.program.cache_clear()
    given = "--store", mischievous.store, "--input", mischievous / "digits.csv"
    result = cli("verify", mischievous.root, "--rerun", *given)
    assert result.code == 4 and "Install the package bubblewrap" in result.err
