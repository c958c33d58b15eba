import json
import os
import pickle
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import zarr
from safetensors.numpy import load_file
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.sync import sync

import polstore
from polstore.access import tree
from polstore.errors import Damaged, Missing
from tests import objects
from tests.access.proofs import commit, commits, files, state
from tests.environment import python, require, tool
from tests.release import surface
from tests.servers import WebServer

HOSTILE = [
    *("../../escape", "..", ".", "/etc/passwd", "a/b", "a", "a%2Fb", "a\\b", "zarr.json", "__x"),
    *("\x1b[2J\x07", "new\nline", "\u202egnp.exe", "nul\0", "x" * 900, "x" * 900 + "y"),
]


def varied(step, seed):
    rng = np.random.default_rng(step)
    kinds = ("bool", "int8", "uint16", "int64", "float16", "float32", "float64", "complex64")
    shapes = ((), (0, 3), (5,), (37, 61), (2, 3, 2501))
    return {
        f"model/{kind}-{len(shape)}-{sum(shape)}": np.array(rng.integers(0, 2, shape), kind)
        for kind in kinds
        for shape in shapes
    }


def chunk_requests(server):
    return sum(n for key, n in server.requests.items() if key.startswith("chunks"))


def test_log_lists_entries_oldest_first(cli):
    roots = commit(".polstore", name="first run")
    signer = cli("key", "show", "--json").json["signer"]
    rows = cli("log", "--json").json
    assert [list(row) for row in rows] == [["root", "run", "step", "final", "signer", "time"]] * 3
    assert [[*row.values()][:5] for row in rows] == [
        [root, "first run", step, step == 20, signer]
        for root, step in zip(roots, (0, 10, 20), strict=True)
    ]
    assert [line.split()[0] for line in cli("log").out.splitlines()] == ["ROOT", *roots]


def test_quick_commands_import_nothing_heavy():
    root = commit(".polstore")[-1]
    script = (
        "import contextlib, sys; from polstore.cli.main import main\n"
        f"for command in (['--help'], ['log'], ['show', '{root}'], ['key', 'show'], ['check']):\n"
        "    with contextlib.suppress(SystemExit): main(command)\n"
        "print(sys.modules.keys() & {'torch', 'zarr', 'scipy', 'obstore'})"
    )
    out = python("-c", script).out
    assert "kept steps  0, 10, 20" in out and out.endswith("set()\n")


def test_key_show_needs_no_store_and_makes_none(cli):
    keys = cli("key", "show", "--json").json
    assert keys["log"] is None and keys["signer"] in cli("key", "show").out
    assert not Path(".polstore").exists()


def test_exports_and_the_view_hold_every_kind_of_array(cli):
    [root] = commit(".polstore", [5], state=varied)
    expected = varied(5, 0)
    assert cli("export", root, "m.zarr").code == cli("export", root, "m.safetensors").code == 0
    groups = (
        zarr.open("m.zarr", mode="r"),
        zarr.open(polstore.mount(".polstore").zarr(root), mode="r"),
    )
    loaded = load_file("m.safetensors")
    for key, array in expected.items():
        spec = {
            "driver": "zarr3",
            "kvstore": {"driver": "file", "path": f"{Path.cwd()}/m.zarr/5/{key}"},
        }
        found = [group[f"5/{key}"][...] for group in groups]
        found += [loaded[key[6:]], tensorstore.open(spec).result().read().result()]
        for each in found:
            np.testing.assert_array_equal(each, array, strict=True)


def test_the_view_lists_like_the_export_and_is_read_only(cli):
    root = commit(".polstore")[-1]
    cli("export", root, "m.zarr")
    view = polstore.mount(".polstore").zarr(root[:12])

    async def listed(keys):
        return sorted([key async for key in keys])

    assert sync(listed(view.list())) == sorted(files("m.zarr"))
    assert sync(listed(view.list_prefix("1"))) == sorted(k for k in files("m.zarr") if k[0] == "1")
    group = zarr.open_group(pickle.loads(pickle.dumps(view)), mode="r")
    assert sorted(group) == ["0", "10", "20"] and group.attrs["root"] == root
    assert group["10/optimizer/0/head.weight/step"][()] == 10
    key = "0/model/head.bias/c.0"
    whole = state(0)["model/head.bias"].tobytes()
    parts = RangeByteRequest(4, 99), OffsetByteRequest(20), SuffixByteRequest(3)
    found = [sync(view.get(key, None, part)).to_bytes() for part in parts]
    assert found == [whole[4:], whole[20:], whole[-3:]] and sync(view.getsize(key)) == 28
    assert sync(view.get("7/zarr.json")) is None and not sync(view.exists("0/model"))
    with pytest.raises(ValueError, match="read-only"):
        group["0/model/head.bias"][0] = 1


def test_slicing_fetches_only_those_chunks(layout):
    root = commit("store")[-1]
    with WebServer("store") as server:
        array = zarr.open(polstore.mount(server.url).zarr(root), mode="r")["10/model/head.weight"]
        assert chunk_requests(server) == 0
        assert np.array_equal(array[0], state(10)["model/head.weight"][0])
        requests = chunk_requests(server)
        sent = server.bytes_sent
        assert np.array_equal(array[12:14], state(10)["model/head.weight"][12:14])
        assert chunk_requests(server) == requests + 1 and server.bytes_sent - sent < 4200


@pytest.mark.parametrize(("harm", "error"), [(objects.alter, Damaged), (objects.remove, Missing)])
def test_a_bad_chunk_is_never_zeros_and_leaves_no_partial_export(cli, harm, error, layout):
    root = commit(".polstore")[-1]
    for key in objects.stored(".polstore"):
        if key.startswith("chunks"):
            harm(".polstore", key)
    with pytest.raises(error):
        zarr.open(polstore.mount(".polstore").zarr(root), mode="r")["0/model/frozen"][:]
    Path("m.safetensors").write_text("earlier")
    assert {cli("export", root, n).code for n in ("m.zarr", "m.safetensors")} == {error.exit_code}
    assert sorted(os.listdir()) == [".polstore", "homes", "m.safetensors"]
    assert Path("m.safetensors").read_text() == "earlier"


def test_export_explains_bad_arguments(cli):
    root = commit(".polstore")[-1]
    assert cli("export", root, "one.zarr", "--step", 10).code == 0
    assert sorted(os.listdir("one.zarr")) == ["10", "zarr.json"]
    for arguments, complaint in (
        ((root, "one.zarr"), "exists already"),
        ((root, "m.bin"), "must end in"),
        ((root, "no/m.pt"), "no folder"),
        ((root, "m.pt", "--step", 14), "nearest: 10, 20"),
        (("f" * 64, "m.pt"), "no root"),
    ):
        result = cli("export", *arguments)
        assert result.code == 2 and complaint in result.err


def test_no_name_becomes_a_path_or_steers_a_terminal(cli, tmp_path):
    def hostile(step, seed):
        keys = [*(f"model/{name}" for name in HOSTILE), *HOSTILE, "model", "optimizer/../../x/.."]
        return {key: np.array([number]) for number, key in enumerate(keys)}

    [root] = commit(".polstore", [0], name="\x1b]0;x\x07\nfake\u202e", state=hostile)
    (tmp_path / "a/b").mkdir(parents=True)
    before = set(files("."))
    assert cli("export", root, "a/b/m.zarr").code == 0
    assert all(name.startswith("a/b/m.zarr/") for name in files(".").keys() - before)
    group = zarr.open("a/b/m.zarr", mode="r")
    found = [member[0] for _, member in group.members(None) if isinstance(member, zarr.Array)]
    assert sorted(found) == list(range(2 * len(HOSTILE) + 2))
    assert group[f"0/model/{tree.segment('../../escape')}"][0] == 0
    for command in (["log"], ["show", root], ["log", "--json"], ["show", root, "--json"]):
        out = cli(*command).out
        assert "fake" in out and "\nfake" not in out and out.replace("\n", "").isprintable()


@pytest.mark.parametrize("error", [ImportError, OSError])
def test_without_fuse_mount_says_what_to_install(cli, monkeypatch, error):
    commit(".polstore")
    Path("mfusepy.py").write_text(f"raise {error.__name__}")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "mfusepy", raising=False)
    result = cli("mount", ".polstore", "mnt")
    assert result.code == 2 and "fuse3" in result.err
    assert ("`fuse` extra" in result.err) == (error is ImportError)


def test_a_mounted_store_is_read_lazily_and_unmounts_on_interrupt():
    tool("fusermount3", "fuse3")
    require(os.access("/dev/fuse", os.R_OK | os.W_OK), "access to /dev/fuse")
    roots = commit("store")
    with WebServer("store") as server:
        command = [sys.executable, "-m", "polstore.cli", "mount", server.url, "mnt"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert "Mounted" in process.stderr.readline()
                assert sorted(os.listdir("mnt")) == sorted(roots)
                proof = Path("mnt", roots[-1])
                assert sorted(os.listdir(proof)) == ["0", "10", "20", "zarr"]
                assert all(path.stat().st_nlink for path in proof.rglob("*"))
                assert chunk_requests(server) == 0
                # Elsewhere, since a page fault here would hold the GIL that the server needs.
                resave = "from safetensors.numpy import *; save_file(load_file('%s'), 'loaded')"
                assert python("-c", resave % (proof / "10/model.safetensors")).code == 0
                loaded = load_file("loaded")
                assert all(np.array_equal(v, state(10)[f"model/{k}"]) for k, v in loaded.items())
                # The index, three tables, and two runs of chunks.
                assert len(loaded) == 3 and chunk_requests(server) == 6
                array = zarr.open(proof / "zarr", mode="r")["20/model/head.weight"]
                assert np.array_equal(array[:], state(20)["model/head.weight"])
                assert json.loads((proof / "zarr/zarr.json").read_text())["zarr_format"] == 3
                with pytest.raises(OSError, match="Read-only"):
                    (proof / "new").touch()
                server.fault = lambda request, _: "chunks" in request.key and [request.reply(404)]
                with pytest.raises(OSError, match="Input/output"):
                    zarr.open(proof / "zarr", mode="r")["0/model/head.weight"][0]
                assert "is missing" in process.stderr.readline()
            finally:
                process.send_signal(signal.SIGINT)
    assert process.returncode == 0 and os.listdir("mnt") == []


def at_a_terminal(*arguments):
    """What a command prints when its output is a terminal."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "polstore.cli", *arguments]
    subprocess.run(command, stdout=theirs, stderr=theirs, check=True)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as screen:
        return screen.read(1 << 16).decode()


def test_at_a_terminal_log_shows_each_run_once_even_if_two_share_a_name(cli):
    side_by_side = zip(*(commits(".polstore", seed=n, nonce=n) for n in (1, 2)), strict=True)
    first, second = zip(*side_by_side, strict=True)
    sealed = commit(".polstore", encrypt=True)

    def roots(text):
        return re.findall("[0-9a-f]{64}", text)

    screen = at_a_terminal("log")
    assert roots(screen) == [first[-1], second[-1], sealed[-1]] and "6 more" in screen
    assert roots(at_a_terminal("log", "--all")) == roots(cli("log").out)
    assert len(roots(cli("log").out)) == len(json.loads(at_a_terminal("log", "--json"))) == 9


def test_no_usage_line_has_braces(cli):
    for command in surface.commands():
        assert "{" not in cli(*command.split()[1:], "--help").out.splitlines()[0]
    assert "Usage: polstore export [OPTIONS] ROOT [OUT]\n" in cli("export").err
    assert cli("export", "ab12").code == 2
