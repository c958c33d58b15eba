import gc
import logging
import os
import random
import re
import secrets
import sys
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3

from polstore.auditor import isolation
from polstore.cli.main import main
from polstore.home import secret
from polstore.store import objects
from tests.environment import IS_THOROUGH, Result
from tests.hub import TOKEN, Hub
from tests.servers import WebServer, start_seaweed

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
# Test processes run side by side, and the models are too small to gain from more threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
for name in list(os.environ):
    if name.startswith(("POLSTORE_", "AWS_", "GOOGLE_", "AZURE_")):
        del os.environ[name]
os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = "/nonexistent"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Importing and exporting with torch make many objects, and little garbage.
gc.set_threshold(200_000)

SLOWEST = (
    "test_thefts.py",
    "test_forgeries.py",
    "test_runs.py",
    "test_traces.py",
    "test_examples.py",
    "test_scripts.py",
    "test_distributed.py",
    "test_cluster.py",
    "test_wheel.py",
)
ISOLATED = ("test_command.py", "test_hostile.py", "test_cluster.py", "test_examples.py")


def is_slow(item):
    """`slow(unless=PATTERN)` spares the cases whose parameters match."""
    mark = item.get_closest_marker("slow")
    spared = mark and mark.kwargs.get("unless")
    return bool(mark) and not (spared and re.search(spared, item.name.partition("[")[2]))


def pytest_collection_modifyitems(config, items):
    """The slowest files go first, so that all test processes end at about the same time."""
    items.sort(key=lambda item: item.path.name not in SLOWEST)
    if not IS_THOROUGH:
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]
    # Otherwise every full collection walks all of torch and transformers again.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def s3_server_in_good_time(request):
    uses_it = any(item.path.name == "test_credentials.py" for item in request.session.items)
    if uses_it and Path(sys.executable).with_name("weed").exists():
        start_seaweed()


def move_into(home, patch, key_of):
    """Makes that folder the user's home. A run's seeds derive from the signer's key, so a new user
    gets a fixed one, and a failure can be repeated."""
    patch.setenv("POLSTORE_HOME", str(home))
    if key_of and not home.exists():
        secret("signer.key", blake3(key_of.encode()).digest())
    return home


def seed_everything(patch):
    import torch  # Only now, once OMP_NUM_THREADS is set.

    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(0)
    patch.setattr(secrets, "randbits", random.Random(0).getrandbits)


@pytest.fixture(scope="module", autouse=True)
def module_home(tmp_path_factory):
    """The home of whoever makes the proofs that a module's tests share."""
    with pytest.MonkeyPatch.context() as patch:
        seed_everything(patch)
        yield move_into(
            tmp_path_factory.mktemp("module") / "home", patch, key_of="the module's prover"
        )


@pytest.fixture(autouse=True)
def become(tmp_path, monkeypatch, module_home):
    """Each test starts in an empty folder as a new user. `become(name)` switches to another one,
    and `become(module_home)` to the module's prover."""

    def switch(name, has_key=True):
        return move_into(tmp_path / "homes" / name, monkeypatch, key_of=has_key and str(name))

    monkeypatch.chdir(tmp_path)
    seed_everything(monkeypatch)
    switch("me")
    return switch


@pytest.fixture
def cli(capfd, monkeypatch, request):
    """Runs a command in this process. An audit's child takes seconds to import torch, so
    `make test` starts one only in the files that are about it."""
    if not IS_THOROUGH and request.path.name not in ISOLATED:
        monkeypatch.setattr(isolation, "in_child", isolation.here)

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        result = Result(stop.value.code or 0, *capfd.readouterr())
        assert "Traceback" not in result.err and "unexpected" not in result.err, result.err
        return result

    return run


@pytest.fixture(params=[1, 2], ids=["files", "packs"])
def layout(request, monkeypatch):
    """The layout that new stores get."""
    monkeypatch.setattr(objects, "NEW_LAYOUT", request.param)
    return request.param


@pytest.fixture(scope="session")
def scene(tmp_path_factory):
    """A victim's run, for forgers to steal from."""
    from evaluation.forgeries import Scene

    return Scene(tmp_path_factory.mktemp("scene"))


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A stand-in for the Hugging Face Hub, which the library and the environment point to."""
    from huggingface_hub import constants

    (tmp_path / "cdn").mkdir()
    with WebServer(tmp_path / "cdn", ranges=1) as cdn, Hub(tmp_path / "repo", cdn) as server:
        for name, value in {"ENDPOINT": server.url, "TOKEN": TOKEN, "HOME": "hf"}.items():
            monkeypatch.setenv(f"HF_{name}", value)
        # The library read its address when it was imported.
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, server.url)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", server.url)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hf"))
        # Its handler holds the first test's standard error, which is closed by now.
        monkeypatch.setattr(logging.getLogger("huggingface_hub"), "handlers", [])
        yield server
