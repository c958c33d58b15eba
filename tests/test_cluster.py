"""`verify --ray` on a real cluster on loopback."""

import os
from pathlib import Path

import pytest

import polstore
from polstore.auditor import cluster
from tests.models import convnet, train

pytestmark = pytest.mark.filterwarnings("ignore")

# A recipe is the one piece of the auditor's own code that a worker runs.
KILLS_ITS_FIRST_WORKER = """
import os, signal, torch
from torch import nn

def make():
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    calls = []

    def loss_fn(model, batch):
        calls.append(1)
        if len(calls) == 2 and not os.path.exists({mark!r}):
            open({mark!r}, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    return model, torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9), loss_fn
"""


@pytest.fixture(scope="module")
def running():
    with cluster._connected("local:2") as ray:
        yield ray


@pytest.mark.slow
def test_the_cluster_is_on_loopback_and_reports_no_usage(running):
    assert [node["NodeManagerAddress"] for node in running.nodes()] == ["127.0.0.1"]
    assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0"
    assert "dashboard" not in running._private.worker._global_node.all_processes


def test_the_report_is_the_one_that_a_single_process_gives(running):
    from polstore import demo

    root = train("proofs", convnet, every=1, encrypt=True)[0]
    forged = demo.swap_in("proofs", train("proofs", epochs=1)[0], train("proofs", seed=1)[0])
    for proof, verdict in ((root, "verified"), (forged, "rejected")):
        alone, spread = (
            polstore.verify(proof, "proofs", intervals=8, seed=3, ray=ray)
            for ray in (None, "local")
        )
        assert spread.verdict == verdict
        # Each worker reads the index of packs for itself.
        assert spread.requests >= alone.requests
        assert spread.to_dict() | {"requests": alone.requests} == alone.to_dict()


@pytest.mark.slow
def test_a_worker_killed_in_the_middle_of_an_interval_is_retried(running, tmp_path):
    root = train("proofs", capture=False)[0]
    Path("recipe.py").write_text(KILLS_ITS_FIRST_WORKER.format(mark=str(tmp_path / "killed")))
    report = polstore.verify(
        root, "proofs", all=True, exact=True, ray="local", recipe="recipe.py:make"
    )
    assert (report.verdict, len(report.intervals)) == ("verified", 4) and Path("killed").exists()


def test_cuda_asks_for_a_gpu(running):
    if "GPU" in running.cluster_resources():
        pytest.skip("this test is for a machine without a GPU")
    with pytest.raises(polstore.UsageError, match="has no GPU"):
        polstore.verify(train("proofs")[0], "proofs", ray="local", device="cuda")
