"""Work to be killed. Run as a module, this forks a child for each line that it reads.

Importing torch for each child would take too long, and a process that has run a backward pass
cannot fork, so the tests' own cannot do this.
"""

import json
import os
import signal
import sys
import traceback
from importlib import import_module
from itertools import count

import torch

import polstore
from polstore.cli.main import main
from polstore.store import objects
from tests import models

CHANGES = {"os.link", "os.rename", "os.remove", "os.mkdir", "fcntl.flock"}


def record():
    torch.manual_seed(0)
    model = polstore.build(models.mlp)
    optimizer = models.sgd(model)
    options = {"every": 2, "resume": True}
    with polstore.record(".polstore", model, optimizer, models.loss_fn, **options) as run:
        for _ in range(run.epoch, 1):
            for batch in run.batches(models.digits(), batch_size=32):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
                print(run.root, flush=True)
    print(run.root, flush=True)


def work(commands):
    for arguments in commands:
        try:
            record() if arguments == ["record"] else main(arguments)
        except SystemExit as stop:
            assert not stop.code, arguments


def _child(folder, home, commands, moment, layout):
    """Is killed as it is about to make that change to its files, or else says how many it made."""
    changes = count()

    def watch(event, arguments):
        changing = event in CHANGES or (event == "open" and arguments[2] & os.O_CREAT)
        if changing and next(changes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        signal.alarm(300)
        os.chdir(folder)
        os.environ["POLSTORE_HOME"] = home
        objects.NEW_LAYOUT = layout
        sys.addaudithook(watch)
        work(commands)
        print("changes", next(changes), flush=True)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


if __name__ == "__main__":
    import_module("polstore.prover.offline.commit")
    torch.export.export(models.mlp(), (models.digits()[:2][0],), strict=False)
    for line in sys.stdin:
        if (child := os.fork()) == 0:
            _child(*json.loads(line))
        # The child may have died in the middle of a line.
        print("\nexit", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
