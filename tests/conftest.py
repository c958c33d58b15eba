import gc
import os

import pytest

from polstore.cli.main import main
from polstore.store import objects
from tests.environment import Result

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
# Test processes run side by side, and the models are too small to gain from more threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
for name in list(os.environ):
    if name.startswith(("POLSTORE_", "AWS_", "GOOGLE_", "AZURE_")):
        del os.environ[name]
os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = "/nonexistent"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


SLOWEST = (
    "test_thefts.py",
    "test_traces.py",
    "test_examples.py",
    "test_forgeries.py",
    "test_distributed.py",
    "test_crashes.py",
)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that both test processes end at about the same time."""
    items.sort(key=lambda item: item.path.name not in SLOWEST)
    # Otherwise every full collection walks all of torch and transformers again.
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def module_home(tmp_path_factory):
    """The home of whoever makes the proofs that a module's tests share."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLSTORE_HOME", str(home := tmp_path_factory.mktemp("home")))
        yield home


@pytest.fixture(autouse=True)
def become(tmp_path, monkeypatch, module_home):
    """Each test starts in an empty folder as a new user. `become(name)` switches to another one,
    and `become(module_home)` to the module's prover."""

    def switch(name):
        monkeypatch.setenv("POLSTORE_HOME", str(home := tmp_path / "homes" / name))
        return home

    monkeypatch.chdir(tmp_path)
    switch("me")
    return switch


@pytest.fixture
def cli(capfd):
    """Runs a command in this process."""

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
