"""Pins a release: `python -m tests.release.pin VERSION`, run on that release's code.

It writes a folder of that name here, with the interface and the stores that every later release
must still honour. Never change an earlier release's folder.
"""

import json
import os
import sys
import tempfile
from base64 import b64encode
from contextlib import chdir
from pathlib import Path

import torch

from polstore.proof import challenge
from tests.access.proofs import files
from tests.environment import python
from tests.release import runs, surface


def cli(*arguments):
    return python("-m", "polstore.cli", *arguments)


def recorded(kind):
    stop_at = 7 if kind == "unfinished" else None
    run, _ = runs.train(runs.STORE, 2, stop_at, **runs.RECORDED[kind])
    if kind == "packed":
        assert cli("gc").code == 0
    if kind == "waypoints":
        challenge.write("ask.json", run.root, [], [], [(0, 2), (4, 6)])
        assert cli("reveal", "ask.json").code == 0
    return run.root


def committed():
    runs.save_files(2)
    cli("commit", "0.pt", "--recipe", f"{runs.__file__}:recipe", "--data", "data.npz")
    return cli("commit", "2.pt", "--step", 2, "--steps", "steps.jsonl").out.strip()


def kept(kind):
    """A store with its prover's home. The secret keys in that guard nothing."""
    root = committed() if kind == "committed" else recorded(kind)
    cli("export", root, "model.pt")
    return {
        "root": root,
        "recipe": cli("show", root, "--json").json["recipe"]["digest"],
        "weights": torch.load("model.pt")["weight"].flatten().tolist(),
        "files": {
            f"{folder}/{name}": b64encode(content).decode()
            for folder in (runs.STORE, "home")
            for name, content in sorted(files(folder).items())
        },
    }


def interface():
    return {
        "names": surface.names(),
        "commands": surface.commands(),
        "outcomes": surface.outcomes(cli),
    }


def main(version):
    folder = Path(__file__).with_name(version)
    folder.mkdir()
    for kind in ("interface", *runs.RECORDED, "committed"):
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            os.environ["POLSTORE_HOME"] = f"{scratch}/home"
            content = interface() if kind == "interface" else kept(kind)
        (folder / f"{kind}.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
