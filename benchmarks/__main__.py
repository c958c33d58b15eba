"""Runs all benchmarks, or those named, each in a process and a home of its own."""

import os
import subprocess
import sys
import tempfile

NAMES = (
    "commit",
    "stall",
    "overhead",
    "trace",
    "loading",
    "portable",
    "audit",
    "questions",
    "run",
    "memory",
    "files",
    "scaling",
    "ledger",
    "remote",
    "upkeep",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {' '.join(NAMES)}")
# An installed package has its bytecode, and the commands should not be timed while they compile.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        own = {"POLSTORE_HOME": f"{folder}/home", "TMPDIR": folder, "HF_HUB_DISABLE_TELEMETRY": "1"}
        subprocess.run(
            [sys.executable, "-um", f"benchmarks.{name}"], env=os.environ | own, check=True
        )
