import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.models import digits

_AUDITOR = """
import json, sys, traceback
import polstore
for line in sys.stdin:
    root, store, options = json.loads(line)
    try:
        report = polstore.verify(root, store, **options).to_dict()
        assert not {"tests", "examples", "lightning"} & sys.modules.keys()
    except Exception:
        report = {"verdict": "crashed", "reason": traceback.format_exc()}
    print(json.dumps(report), flush=True)
"""


@pytest.fixture(scope="session")
def auditor_process(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auditor")
    environment = os.environ | {"POLSTORE_HOME": str(folder / "home"), "PYTHONPATH": ""}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", _AUDITOR]
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
        yield process


@pytest.fixture
def audit(auditor_process):
    """Verifies in a stranger's process, which has never seen the model's code."""

    def verify(root, store="proofs", *, expect="verified", **options):
        request = [root, os.path.abspath(store), {"all": True, "exact": True} | options]
        print(json.dumps(request), file=auditor_process.stdin, flush=True)
        report = json.loads(auditor_process.stdout.readline())
        assert report["verdict"] == expect, report["reason"]
        assert expect != "verified" or report["intervals"]
        return report

    return verify


@pytest.fixture
def dataset():
    """The auditor's own copy of the digits."""
    np.savez("digits.npz", *digits().tensors)
    return os.path.abspath("digits.npz")
