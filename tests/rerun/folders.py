"""A prover's working folder with a trainer in it, and the commands that users type there."""

import os
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import polstore
from polstore.ledger.reader import HEAD
from polstore.proof.reader import Proof
from polstore.rerun import sandbox
from polstore.store.objects import Store, open_backend
from tests.environment import Result, require, tool

TRAINER = Path(__file__).with_name("trainer.py").read_text()
SCRIPT = Path(__file__).with_name("script.py").read_text()
SAVING = '        save(f"out/step-{step}")\n'
LAST_LINE = 'save_file(weights, "final.safetensors")\n'
USUAL = {
    "--input": "digits.csv",
    "--checkpoints": "out/step-{step}",
    "--output": "final.safetensors",
    "--resume": "--resume {checkpoint}",
}
COMMAND = (sys.executable, "train.py", "--seed", "{seed}")


def require_sandbox():
    tool("bwrap", "bubblewrap")
    try:
        sandbox.program()
    except sandbox.NoSandbox as error:
        require(False, f"user namespaces: {error}")


@cache
def digits():
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    rows = ([label, *image.astype(int)] for image, label in zip(images[:300], labels, strict=False))
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def edited(changes, text=TRAINER):
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    return text


def saving(*lines):
    """The change that has the trainer save in another way."""
    return {SAVING: "".join(f"        {line}\n" for line in lines)}


def waiting_at(step):
    """The change that has the trainer wait there, in a start with the variable WAIT."""
    return saving(SAVING.strip(), f'if step == {step} and "WAIT" in os.environ: time.sleep(60)')


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found


class Folder:
    """`options` replace the usual ones of `polstore run`, and None removes one."""

    def __init__(self, path, changes=None, store=None, **options):
        self.path = Path(path).absolute()
        self.path.mkdir(parents=True, exist_ok=True)
        self.store = store or self.path.with_name(f"{self.path.name}-store")
        (self.path / "train.py").write_text(edited(changes or {}))
        (self.path / "digits.csv").write_text(digits())
        self.options = USUAL | {f"--{name}": value for name, value in options.items()}
        self.root = None

    def __truediv__(self, name):
        return self.path / name

    def arguments(self, *more, command=COMMAND, flags=()):
        given = [word for pair in self.options.items() if pair[1] for word in pair]
        return [*map(str, ["run", "--store", self.store, *given, *flags, "--", *command, *more])]

    def start(self, *more, command=COMMAND, flags=(), variables=None, **settings):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        streams = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        }
        return subprocess.Popen(
            [tool("polstore"), *self.arguments(*more, command=command, flags=flags)],
            cwd=self.path,
            env=os.environ | {"PATH": path} | (variables or {}),
            text=True,
            **streams | settings,
        )

    def finish(self, process):
        out, err = process.communicate(timeout=600)
        assert "polstore: unexpected" not in err, err
        self.root = out.splitlines()[-1] if out else None
        return Result(process.returncode, out, err)

    def run(self, *more, **settings):
        return self.finish(self.start(*more, **settings))

    def record(self, *more, **settings):
        result = self.run(*more, **settings)
        assert result.code == 0 and len(self.root or "") == 64, result
        return self

    def killed_at(self, step, *more):
        """For a trainer that is `waiting_at` that step."""
        process = self.start(*more, variables={"WAIT": "1"}, start_new_session=True)
        wait_until(lambda: self.newest_step() == step)
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        return self

    @property
    def proof(self):
        return Proof(Store.open(self.store), self.root)

    @property
    def steps(self):
        return [link.step for link in self.proof.checkpoints().links]

    def newest_step(self):
        """While it is being recorded."""
        if not open_backend(self.store).exists(HEAD):
            return 0
        return max((entry["step"] for entry in polstore.mount(self.store).log()), default=0)

    def audit(self, **options):
        require_sandbox()
        usual = {"rerun": True, "input": [self / "digits.csv"], "seed": 0}
        return polstore.verify(self.root, self.store, **usual | options)


class ScriptFolder(Folder):
    """Its trainer calls `record`, and so has a store of its own."""

    def __init__(self, path, changes=None, text=SCRIPT):
        super().__init__(path, checkpoints=None, output=None, resume=None)
        (self / "train.py").write_text(edited(changes or {}, text))
        self.store = self / "proofs"

    def record(self, *more, command=(sys.executable, "train.py"), **settings):
        self.said = (result := self.run(*more, command=command, **settings)).err
        assert result.code == 0 and len(self.root or "") == 64, result
        return self
